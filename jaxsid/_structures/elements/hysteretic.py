"""Links with a state of their own. `d` is the stretch and `w` its rate."""

from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import jax.numpy as jnp

from jaxsid._core.internal import contract
from jaxsid._core.types import Array, Params, Scalar
from jaxsid._models.values import Value, evaluate
from jaxsid._structures.elements.base import Motion
from jaxsid._structures.elements.nonlinear import Nonlinear


@contract
@dataclass(frozen=True, eq=False, repr=False)
class Hysteretic(Nonlinear):
    """A link with a state of its own, `"<name>.z"`. The default name is `"<a>-<b>"`, or `"<a>"`."""

    _: KW_ONLY
    name: str | None = None

    @property
    def state(self) -> str:
        return (self.name or "-".join(filter(None, (self.a, self.b)))) + ".z"

    @property
    def states(self) -> tuple[str, ...]:
        """If there are several, their rates and values are vectors."""
        return (self.state,)

    @property
    def limited_states(self) -> tuple[str, ...]:
        """Those that slip at a limit."""
        return ()

    @abstractmethod
    def state_rate(self, motion: Motion, trial: bool) -> Scalar:
        """The rate of its state. A `trial` rate may overshoot, for `admissible_state` to mend."""

    def admissible_state(self, z: Scalar, p: Params) -> Scalar:
        """Its state, put back within its limits if it has any."""
        return z

    @abstractmethod
    def initial_stiffness(self, p: Params) -> Scalar:
        """Its stiffness in small motions from rest."""


def within_limit(z: Scalar, limit: Scalar) -> Array:
    """On the limit, its derivatives are the limit's alone; `clip` would share them out."""
    return jnp.where(z >= limit, limit, jnp.where(z <= -limit, -limit, z))


def elastic_rate(z: Scalar, w: Scalar, limit: Scalar) -> Array:
    """That of an elastic stretch `z`, which is zero while it slips."""
    return jnp.where((jnp.abs(z) >= limit) & (z * w > 0), 0.0, w)


@dataclass(frozen=True, eq=False, repr=False)
class Elastoplastic(Hysteretic):
    """A spring `k` that yields at the stretch `limit`; its state `z` is the elastic stretch.

    After yielding its stiffness is `hardening * k`, so any `hardening` above 0 makes it bilinear.
    """

    k: Value
    limit: Value
    hardening: Value = 0.0

    _values: ClassVar = ("k", "limit", "hardening")
    _positive: ClassVar = ("limit",)

    @property
    def limited_states(self) -> tuple[str, ...]:
        return self.states

    def _force(self, d: Scalar, w: Scalar, motion: Motion) -> Scalar:
        share, z = evaluate(self.hardening, motion.p), motion.z[self.state]
        return evaluate(self.k, motion.p) * (
            share * d + (1 - share) * self.admissible_state(z, motion.p)
        )

    def state_rate(self, motion: Motion, trial: bool) -> Scalar:
        w, z = self._stretch(motion.v), motion.z[self.state]
        return w if trial else elastic_rate(z, w, evaluate(self.limit, motion.p))

    def admissible_state(self, z: Scalar, p: Params) -> Scalar:
        return within_limit(z, evaluate(self.limit, p))

    def initial_stiffness(self, p: Params) -> Scalar:
        return evaluate(self.k, p)


@dataclass(frozen=True, eq=False, repr=False)
class BoucWen(Hysteretic):
    """A hysteretic force `z`, with `z' = alpha w - beta |w| |z|^(n-1) z - gamma w |z|^n`."""

    alpha: Value
    beta: Value
    gamma: Value
    n: Value = 1.0

    _values: ClassVar = ("alpha", "beta", "gamma", "n")
    _positive: ClassVar = ("n",)

    def _force(self, d: Scalar, w: Scalar, motion: Motion) -> Scalar:
        return motion.z[self.state]

    def state_rate(self, motion: Motion, trial: bool) -> Scalar:
        w, z = self._stretch(motion.v), motion.z[self.state]
        alpha, beta, gamma, n = (evaluate(getattr(self, name), motion.p) for name in self._values)
        size = jnp.abs(z) if self.n == 1 else jnp.abs(z) ** n
        signed = z if self.n == 1 else jnp.sign(z) * size
        return alpha * w - beta * jnp.abs(w) * signed - gamma * w * size

    def initial_stiffness(self, p: Params) -> Scalar:
        return evaluate(self.alpha, p)
