"""Stationary random inputs that were not measured. Densities are one-sided, per Hz."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Float

from jaxsid._core.errors import InputError
from jaxsid._core.internal import contract
from jaxsid._core.types import Array, Params
from jaxsid._models.values import Parametrized, Value, evaluate


@contract
@dataclass(frozen=True, eq=False, repr=False)
class Excitation(Parametrized, ABC):
    @abstractmethod
    def density(self, f: Float[Array, " line"], p: Params) -> Float[Array, " line"]:
        """The one-sided spectral density per Hz, at the frequencies `f` in Hz."""

    def shaping_filter(self, p: Params) -> tuple[Array, Array, Array, Array] | None:
        """`(A, b, c, d)` of a filter that makes this excitation from white noise of density 1."""
        return None


@dataclass(frozen=True, eq=False, repr=False)
class WhiteNoise(Excitation):
    """White noise of density `psd`, a number or a parameter's name.

    That is 4 pi times the two-sided density per rad/s.
    """

    psd: Value

    _values: ClassVar = ("psd",)
    _not_negative: ClassVar = _values

    def density(self, f: Float[Array, " line"], p: Params) -> Float[Array, " line"]:
        return evaluate(self.psd, p) * jnp.ones_like(f)

    def shaping_filter(self, p: Params) -> tuple[Array, Array, Array, Array]:
        return jnp.zeros((0, 0)), jnp.zeros(0), jnp.zeros(0), jnp.sqrt(evaluate(self.psd, p))


@dataclass(frozen=True, eq=False, repr=False)
class KanaiTajimi(Excitation):
    """Ground acceleration: white noise of density `psd` at the bedrock, under a layer of soil.

    The soil has this `frequency` in Hz and `damping` ratio. Each may be a parameter's name.
    """

    psd: Value
    frequency: Value
    damping: Value

    _values: ClassVar = ("psd", "frequency", "damping")
    _not_negative: ClassVar = ("psd",)
    _positive: ClassVar = ("frequency", "damping")

    def density(self, f: Float[Array, " line"], p: Params) -> Float[Array, " line"]:
        psd, frequency, damping = (evaluate(getattr(self, name), p) for name in self._values)
        ratio = (f / frequency) ** 2
        return psd * (1 + 4 * damping**2 * ratio) / ((1 - ratio) ** 2 + 4 * damping**2 * ratio)

    def shaping_filter(self, p: Params) -> tuple[Array, Array, Array, Array]:
        psd, frequency, damping = (evaluate(getattr(self, name), p) for name in self._values)
        w = 2 * math.pi * frequency
        a = w * jnp.array([[0, 1], [-1, -2 * damping]])
        return a, jnp.array([0, w * jnp.sqrt(psd)]), jnp.array([1, 2 * damping]), jnp.zeros(())


@dataclass(frozen=True, eq=False, repr=False)
class CustomSpectrum(Excitation):
    """Your own density, `psd(f, p)`, a pure JAX function of an array of frequencies in Hz.

    It is taken to end at half the sampling rate.
    """

    psd: Callable[[Array, Params], Array]

    def __post_init__(self) -> None:
        if not callable(self.psd):
            raise InputError(
                "CustomSpectrum needs a function psd(f, p). For a constant, use WhiteNoise."
            )

    def density(self, f: Float[Array, " line"], p: Params) -> Float[Array, " line"]:
        try:
            inspect.signature(self.psd).bind(f, p)
        except TypeError:
            raise InputError(
                "CustomSpectrum's function must take two arguments: psd(f, p)."
            ) from None
        return self.psd(f, p) * jnp.ones_like(f)
