"""Links with a state of their own. `d` is the stretch and `w` its rate."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import jax.numpy as jnp

from jaxsid._models.values import Value, evaluate
from jaxsid._structures.elements.base import Motion
from jaxsid._structures.elements.nonlinear import Nonlinear
from jaxsid._trees import Array


@dataclass(frozen=True, eq=False, repr=False)
class Hysteretic(Nonlinear):
    """A link with a state of its own, `"<name>.z"`. The default name is `"<a>-<b>"`, or `"<a>"`."""

    _: KW_ONLY
    name: str | None = None

    @property
    def _state(self) -> str:
        return (self.name or "-".join(filter(None, (self.a, self.b)))) + ".z"

    def _rate(self, motion: Motion, trial: bool) -> Array:
        """The rate of its state. A `trial` rate may overshoot, for `_admissible` to mend."""
        raise NotImplementedError

    def _admissible(self, z: Array, p: Mapping[str, Any]) -> Array:
        return z

    def _initial_stiffness(self, p: Mapping[str, Any]) -> Array:
        raise NotImplementedError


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

    def _force(self, d: Array, w: Array, motion: Motion) -> Array:
        share, z = evaluate(self.hardening, motion.p), motion.z[self._state]
        return evaluate(self.k, motion.p) * (
            share * d + (1 - share) * self._admissible(z, motion.p)
        )

    def _rate(self, motion: Motion, trial: bool) -> Array:
        w, z = self._stretch(motion.v), motion.z[self._state]
        return (
            w
            if trial
            else jnp.where((jnp.abs(z) >= evaluate(self.limit, motion.p)) & (z * w > 0), 0.0, w)
        )

    def _admissible(self, z: Array, p: Mapping[str, Any]) -> Array:
        limit = evaluate(self.limit, p)
        return jnp.where(z >= limit, limit, jnp.where(z <= -limit, -limit, z))

    def _initial_stiffness(self, p: Mapping[str, Any]) -> Array:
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

    def _force(self, d: Array, w: Array, motion: Motion) -> Array:
        return motion.z[self._state]

    def _rate(self, motion: Motion, trial: bool) -> Array:
        w, z = self._stretch(motion.v), motion.z[self._state]
        alpha, beta, gamma, n = (evaluate(getattr(self, name), motion.p) for name in self._values)
        size = jnp.abs(z) if self.n == 1 else jnp.abs(z) ** n
        signed = z if self.n == 1 else jnp.sign(z) * size
        return alpha * w - beta * jnp.abs(w) * signed - gamma * w * size

    def _initial_stiffness(self, p: Mapping[str, Any]) -> Array:
        return evaluate(self.alpha, p)
