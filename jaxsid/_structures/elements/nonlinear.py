"""Nonlinear links. Below, `d` is a link's stretch and `w` its rate; the force resists both."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Literal, NamedTuple

import jax.numpy as jnp

from jaxsid._core.errors import InputError, one_of, whole_number
from jaxsid._core.internal import contract
from jaxsid._core.types import Array, Params, Scalar
from jaxsid._models.values import Value, evaluate, is_constant
from jaxsid._structures.elements.base import Dof, ForceElement, Link, Motion


class Law(NamedTuple):
    """A force that is `coefficient` times `shape(d, w, p)`."""

    coefficient: Value
    shape: Callable[[Scalar, Scalar, Params], Scalar]


@dataclass(frozen=True, eq=False, repr=False)
class Nonlinear(Link, ForceElement):
    """A link whose force is nonlinear in its motion."""

    @abstractmethod
    def _force(self, d: Scalar, w: Scalar, motion: Motion) -> Scalar:
        """The force with which it resists the stretch `d` and the rate `w`."""

    def forces(self, motion: Motion) -> Iterable[tuple[Dof, Scalar]]:
        force = self._force(self._stretch(motion.q), self._stretch(motion.v), motion)
        return (self.a, -force), (self.b, force)

    @property
    def is_linear(self) -> bool:
        return False


@contract
class Memoryless(Nonlinear):
    """A link whose force follows from its present motion alone, so that NIFO can estimate it."""

    @abstractmethod
    def laws(self) -> list[Law]:
        """The terms whose sum is its force."""

    def _force(self, d: Scalar, w: Scalar, motion: Motion) -> Scalar:
        first, *rest = (evaluate(c, motion.p) * shape(d, w, motion.p) for c, shape in self.laws())
        return sum(rest, first)


@dataclass(frozen=True, eq=False, repr=False)
class Cubic(Memoryless):
    """A spring with the force `k3 d^3`."""

    k3: Value

    _values: ClassVar = ("k3",)

    def laws(self) -> list[Law]:
        return [Law(self.k3, lambda d, w, p: d**3)]


@dataclass(frozen=True, eq=False, repr=False)
class CubicDamper(Memoryless):
    """A damper with the force `c3 w^3`."""

    c3: Value

    _values: ClassVar = ("c3",)

    def laws(self) -> list[Law]:
        return [Law(self.c3, lambda d, w, p: w**3)]


@dataclass(frozen=True, eq=False, repr=False)
class _Polynomial(Memoryless):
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

    def laws(self) -> list[Law]:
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
class Drag(Memoryless):
    """Quadratic drag, with the force `c2 w |w|`."""

    c2: Value

    _values: ClassVar = ("c2",)

    def laws(self) -> list[Law]:
        return [Law(self.c2, lambda d, w, p: w * jnp.abs(w))]


@dataclass(frozen=True, eq=False, repr=False)
class Friction(Memoryless):
    """Dry friction, smoothed to `force tanh(w / smoothing)`.

    `smoothing` is a speed, below which the link creeps instead of sticking. A thousandth of the
    peak speed is close to true friction; smaller values need more substeps.
    """

    force: Value
    smoothing: Value

    _values: ClassVar = ("force", "smoothing")
    _positive: ClassVar = ("smoothing",)

    def laws(self) -> list[Law]:
        return [Law(self.force, lambda d, w, p: jnp.tanh(w / evaluate(self.smoothing, p)))]


@dataclass(frozen=True, eq=False, repr=False)
class Clearance(Memoryless):
    """A spring `k` that acts only once the stretch exceeds `gap` in either direction."""

    k: Value
    gap: Value

    _values: ClassVar = ("k", "gap")
    _not_negative: ClassVar = ("gap",)

    def laws(self) -> list[Law]:
        def overlap(d: Scalar, w: Scalar, p: Params) -> Scalar:
            gap = evaluate(self.gap, p)
            return d - jnp.clip(d, -gap, gap)

        return [Law(self.k, overlap)]


@dataclass(frozen=True, eq=False, repr=False)
class Contact(Memoryless):
    """A stop on one side, with the force `k (d - gap)^exponent` once the stretch exceeds `gap`.

    Exchange its ends for the other side. Hertz's contact has the exponent 1.5.
    """

    k: Value
    gap: Value = 0.0
    exponent: Value = 1.0

    _values: ClassVar = ("k", "gap", "exponent")
    _positive: ClassVar = ("exponent",)

    def laws(self) -> list[Law]:
        def overlap(d: Scalar, w: Scalar, p: Params) -> Scalar:
            depth = d - evaluate(self.gap, p)
            if is_constant(self.exponent, 1):
                return jnp.maximum(depth, 0)
            return jnp.where(
                depth > 0, jnp.where(depth > 0, depth, 1) ** evaluate(self.exponent, p), 0
            )

        return [Law(self.k, overlap)]


@dataclass(frozen=True, eq=False, repr=False)
class ForceLaw(Memoryless):
    """Your own force, `coefficient * law(d, w, p)`, for a pure JAX function `law`.

    Keep the unknown factor in `coefficient` if `nifo` is to estimate it.
    """

    law: Callable[[Scalar, Scalar, Params], Scalar]
    coefficient: Value = 1.0

    _values: ClassVar = ("coefficient",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.law):
            raise InputError(f"In {self!r}, `law` must be a function of (d, w, p).")

    def laws(self) -> list[Law]:
        return [Law(self.coefficient, self.law)]


@dataclass(frozen=True, eq=False, repr=False)
class Learned(Memoryless):
    """A link whose law is learned: any smooth function of its `"stretch"` or its `"rate"`.

    It needs no entry in `params`, and `fit.curve(name)` shows it. It has no force at rest. Beside a
    free spring or damper it leaves the linear part to that.
    """

    name: str
    _: KW_ONLY
    of: Literal["stretch", "rate"] = "stretch"

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of(self.of, "of", ("stretch", "rate"))
        if not isinstance(self.name, str):
            raise InputError(f"{self!r} needs a name for its law, as in Learned('x', None, 'g').")

    def laws(self) -> list[Law]:
        return [Law(1.0, lambda d, w, p: p[self.name](d if self.of == "stretch" else w))]
