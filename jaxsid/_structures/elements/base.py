"""What a structure asks of each of its elements."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxsid._errors import InputError
from jaxsid._models.values import Value
from jaxsid._trees import Array

Dof = str | None


class Piece(NamedTuple):
    """A rank-one part of a matrix: `scale * prod(factors) * w w'`, `w` being the weights."""

    matrix: str  # "M", "C" or "K"
    weights: Mapping[Dof, float]
    factors: tuple[Value, ...]
    scale: float = 1.0


class Motion(NamedTuple):
    """The state of a structure at an instant. `q` and `v` are functions of a degree of freedom."""

    t: Array
    q: Callable[[Dof], Array]
    v: Callable[[Dof], Array]
    z: Mapping[str, Array]  # the elements' own states
    u: Mapping[str, Array]
    p: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Element:
    """Any part of a structure."""

    _values: ClassVar[tuple[str, ...]] = ()  # the fields that hold a `Value`
    _not_negative: ClassVar[tuple[str, ...]] = ()
    _positive: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name in self._values:
            value = getattr(self, name)
            if isinstance(value, str) or callable(value):
                continue
            try:
                number = float(value)
            except (TypeError, ValueError):
                number = np.nan
            if np.isnan(number) or isinstance(value, bool):
                raise InputError(
                    f"In {self!r}, `{name}` must be a number, a parameter's name or a function of "
                    "p. Bounds and priors go in `params`, under that name."
                )
            object.__setattr__(self, name, number)
            self._check_sign(name, number)

    def __repr__(self) -> str:
        shown = (getattr(self, field.name) for field in fields(self) if not field.kw_only)
        texts = ("..." if callable(v) or np.ndim(v) > 1 else repr(v) for v in shown)
        return f"{type(self).__name__}({', '.join(texts)})"

    def _check_sign(self, name: str, number: float) -> None:
        if (name in self._not_negative and number < 0) or (name in self._positive and number <= 0):
            found = "negative" if number < 0 else "zero"
            raise InputError(
                f"In {self!r}, `{name}` is {found} ({number:g}). Give a positive value."
            )

    def _check(self, value_of: Callable[[Value], float]) -> None:
        for name in (*self._not_negative, *self._positive):
            self._check_sign(name, value_of(getattr(self, name)))

    def _dofs(self) -> Iterable[Dof]:
        """The degrees of freedom that it acts on."""
        return ()

    def _inputs(self) -> Iterable[str]:
        return ()

    def _pieces(self, nodes: Mapping[str, tuple[float, float]]) -> Iterable[Piece]:
        """Its part of the mass, damping and stiffness matrices."""
        return ()

    def _forces(self, motion: Motion) -> Iterable[tuple[Dof, Array]]:
        """The other forces that it applies."""
        return ()

    @property
    def _is_linear(self) -> bool:
        """Whether `_forces` is independent of the motion."""
        return True


@dataclass(frozen=True, eq=False, repr=False)
class Link(Element):
    """An element between two degrees of freedom. It stretches by `a - b`; None is the ground."""

    a: Dof
    b: Dof

    def __post_init__(self) -> None:
        if self.a == self.b or not all(isinstance(end, str | None) for end in (self.a, self.b)):
            raise InputError(
                f"{self!r} must join two different degrees of freedom, named by strings. Use None "
                "for the ground."
            )
        super().__post_init__()

    def _dofs(self) -> Iterable[Dof]:
        return self.a, self.b

    def _stretch(self, of: Callable[[Dof], Array]) -> Array:
        return of(self.a) if self.b is None else of(self.a) - of(self.b)
