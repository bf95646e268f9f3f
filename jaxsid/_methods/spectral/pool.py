"""Simulated Jacobians are noisy and costly, so those of earlier points count too, if near."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Complex, Float

from jaxsid._compile.compiled import compiled, compiled_with_static
from jaxsid._core.types import Array, Scalar, Vector

_SIMILAR = 0.4  # the relative change of the lines over which their relative Jacobian holds
_ENOUGH = 5  # points' worth of Jacobians

Spectra = Complex[Array, "line channel channel"]
# A Jacobian and a sample of its noise, relative to the sizes of the lines.
Relative = Complex[Array, "2 line channel channel unknown"]


class Pool(NamedTuple):
    mean: Relative
    weight: float  # in points

    @staticmethod
    def extended(
        old: "Pool | None", parts: Sequence[tuple[Array, Array]], count: int, width: int
    ) -> tuple[Spectra, "Pool"]:
        """The mean spectrum of `count` batches of runs, and the pool with their Jacobian added.

        Each part stacks some batches' spectra and Jacobians. `width` lines are averaged.
        """
        spectrum, new = _summarized(parts, count, width)
        if old is None:
            return spectrum, Pool(new, 1.0)
        return spectrum, Pool(_weighted_mean(old.mean, old.weight, new), old.weight + 1)

    @property
    def is_ample(self) -> bool:
        return self.weight >= _ENOUGH

    def after(self, step: Vector) -> "Pool":
        """With less weight, as far as this step changes the spectrum."""
        change = float(_mean_square_change(self.mean, step))
        return Pool(self.mean, self.weight * math.exp(-change / _SIMILAR**2))

    def jacobian_and_noise(self, spectrum: Spectra) -> tuple[Array, Array]:
        return _absolute(self.mean, spectrum)


def _line_sizes(spectrum: Spectra) -> Float[Array, "line channel channel 1"]:
    amplitudes = jnp.sqrt(jnp.einsum("kaa->ka", spectrum).real)
    return (amplitudes[:, :, None] * amplitudes[:, None])[..., None] + 1e-300


@compiled_with_static("count", "width")
def _summarized(
    parts: Sequence[tuple[Array, Array]], count: int, width: int
) -> tuple[Spectra, Relative]:
    """The difference between two halves of the batches is a sample of their mean's noise."""
    spectra, jacobians = (jnp.concatenate(each)[:count] for each in zip(*parts, strict=True))
    spectrum, half = spectra.mean(0), count // 2
    difference = jacobians[:half].sum(0) - jacobians[half : 2 * half].sum(0)
    noise = difference / math.sqrt(max(1, 2 * half) * count)
    relative = jnp.stack([jacobians.mean(0), noise]) / _line_sizes(spectrum)
    padding = [(0, 0), (width // 2, width // 2), (0, 0), (0, 0), (0, 0)]
    padded, window = jnp.pad(relative, padding, "symmetric"), (1, width, 1, 1, 1)
    sums = jax.lax.reduce_window(padded, 0j, jax.lax.add, window, (1,) * 5, "VALID")
    return spectrum, sums / width


@compiled
def _weighted_mean(old: Relative, weight: Scalar, new: Relative) -> Relative:
    return (weight * old + new) / (weight + 1)


@compiled
def _mean_square_change(mean: Relative, step: Vector) -> Scalar:
    return jnp.mean(jnp.abs(mean[0] @ step) ** 2)


@compiled
def _absolute(mean: Relative, spectrum: Spectra) -> tuple[Array, Array]:
    jacobian, noise = mean * _line_sizes(spectrum)
    return jacobian, noise
