"""Nonlinear links. Below, `d` is a link's stretch and `w` its rate; the force resists both."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from jaxsid._errors import InputError, whole_number
from jaxsid._models.parts.base import Dof, Link, Motion, Value, evaluate
from jaxsid._trees import Array


class Law(NamedTuple):
    """A force that is `coefficient` times `shape(d, w, p)`."""

    coefficient: Value
    shape: Callable[[Array, Array, Mapping[str, Any]], Array]


@dataclass(frozen=True, eq=False, repr=False)
class Nonlinear(Link):
    def _laws(self) -> list[Law]:
        raise NotImplementedError

    def _force(self, d: Array, w: Array, motion: Motion) -> Array:
        first, *rest = (evaluate(c, motion.p) * shape(d, w, motion.p) for c, shape in self._laws())
        return sum(rest, first)

    def _forces(self, motion: Motion) -> Iterable[tuple[Dof, Array]]:
        force = self._force(self._stretch(motion.q), self._stretch(motion.v), motion)
        return (self.a, -force), (self.b, force)

    @property
    def _is_linear(self) -> bool:
        return False


@dataclass(frozen=True, eq=False, repr=False)
class Cubic(Nonlinear):
    """A spring with the force `k3 d^3`."""

    k3: Value

    _values: ClassVar = ("k3",)

    def _laws(self) -> list[Law]:
        return [Law(self.k3, lambda d, w, p: d**3)]


@dataclass(frozen=True, eq=False, repr=False)
class CubicDamper(Nonlinear):
    """A damper with the force `c3 w^3`."""

    c3: Value

    _values: ClassVar = ("c3",)

    def _laws(self) -> list[Law]:
        return [Law(self.c3, lambda d, w, p: w**3)]


@dataclass(frozen=True, eq=False, repr=False)
class _Polynomial(Nonlinear):
    coefficients: Mapping[int, Value]

    _of: ClassVar[int]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.coefficients, Mapping) or not self.coefficients:
            raise InputError(f"{self!r} needs coefficients by power, as in {{2: 'k2', 3: 'k3'}}.")
        powers = {
            whole_number(n, f"a power in {self!r}", 2): c for n, c in self.coefficients.items()
        }
        object.__setattr__(self, "coefficients", powers)

    def _laws(self) -> list[Law]:
        def power(n: int) -> Callable[..., Array]:
            return lambda *motion: motion[self._of] ** n

        return [Law(value, power(n)) for n, value in self.coefficients.items()]


class PolynomialSpring(_Polynomial):
    """A spring with the force `sum(c d^n)`, from `{n: c}` with powers of 2 or more."""

    _of = 0


class PolynomialDamper(_Polynomial):
    """A damper with the force `sum(c w^n)`, from `{n: c}` with powers of 2 or more."""

    _of = 1


@dataclass(frozen=True, eq=False, repr=False)
class Drag(Nonlinear):
    """Quadratic drag, with the force `c2 w |w|`."""

    c2: Value

    _values: ClassVar = ("c2",)

    def _laws(self) -> list[Law]:
        return [Law(self.c2, lambda d, w, p: w * jnp.abs(w))]


@dataclass(frozen=True, eq=False, repr=False)
class Friction(Nonlinear):
    """Dry friction, smoothed to `force tanh(w / smoothing)`.

    `smoothing` is a speed, below which the link creeps instead of sticking. A thousandth of the
    peak speed is close to true friction; smaller values need more substeps.
    """

    force: Value
    smoothing: Value

    _values: ClassVar = ("force", "smoothing")
    _positive: ClassVar = ("smoothing",)

    def _laws(self) -> list[Law]:
        return [Law(self.force, lambda d, w, p: jnp.tanh(w / evaluate(self.smoothing, p)))]


@dataclass(frozen=True, eq=False, repr=False)
class Clearance(Nonlinear):
    """A spring `k` that acts only once the stretch exceeds `gap` in either direction."""

    k: Value
    gap: Value

    _values: ClassVar = ("k", "gap")
    _not_negative: ClassVar = ("gap",)

    def _laws(self) -> list[Law]:
        def overlap(d: Array, w: Array, p: Mapping[str, Any]) -> Array:
            gap = evaluate(self.gap, p)
            return d - jnp.clip(d, -gap, gap)

        return [Law(self.k, overlap)]


@dataclass(frozen=True, eq=False, repr=False)
class ForceLaw(Nonlinear):
    """Your own force, `coefficient * law(d, w, p)`, for a pure JAX function `law`.

    Keep the unknown factor in `coefficient` if `nifo` is to estimate it.
    """

    law: Callable[[Array, Array, Mapping[str, Any]], Array]
    coefficient: Value = 1.0

    _values: ClassVar = ("coefficient",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.law):
            raise InputError(f"In {self!r}, `law` must be a function of (d, w, p).")

    def _laws(self) -> list[Law]:
        return [Law(self.coefficient, self.law)]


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
