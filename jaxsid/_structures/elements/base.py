"""The contract of an element."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from jaxsid._core.errors import InputError
from jaxsid._core.internal import contract
from jaxsid._core.types import Params, Scalar
from jaxsid._models.values import Parametrized, Value

Dof = str | None  # None is the ground
Nodes = Mapping[str, tuple[float, float]]


class Piece(NamedTuple):
    """A rank-one part of a matrix: `scale * prod(factors) * w w'`, `w` being the weights."""

    matrix: str  # "M", "C" or "K"
    weights: Mapping[Dof, float]
    factors: tuple[Value, ...]
    scale: float = 1.0


class Motion(NamedTuple):
    """The state of a structure at an instant. `q` and `v` are functions of a degree of freedom."""

    t: Scalar
    q: Callable[[Dof], Scalar]
    v: Callable[[Dof], Scalar]
    # The elements' own states. One that has several gets a vector, under all their names.
    z: Mapping[str | tuple[str, ...], Scalar]
    u: Mapping[str, Scalar]
    p: Params


@contract
@dataclass(frozen=True, eq=False, repr=False)
class Element(Parametrized):
    """Any part of a structure. To act on it, it is also a `MatrixElement` or a `ForceElement`."""

    def acts_on(self) -> Iterable[Dof]:
        """The degrees of freedom that it touches."""
        return ()

    def parts(self) -> Iterable["Element"]:
        """Itself, and any simpler elements that act for it."""
        return (self,)


@contract
class MatrixElement(Element, ABC):
    """An element with a share in the mass, damping or stiffness matrix."""

    @abstractmethod
    def pieces(self, nodes: Nodes) -> Iterable[Piece]:
        """That share, as rank-one pieces. `nodes` gives the position of each node of a frame."""


@contract
class ForceElement(Element, ABC):
    """An element that applies forces."""

    @abstractmethod
    def forces(self, motion: Motion) -> Iterable[tuple[Dof, Scalar]]:
        """Each force at this instant, with the degree of freedom that it pushes."""

    @property
    @abstractmethod
    def is_linear(self) -> bool:
        """Whether the forces are independent of the motion, so that the structure stays linear."""


@contract
class DrivenElement(Element, ABC):
    """An element that reads inputs, which so become the structure's."""

    @abstractmethod
    def input_names(self) -> Iterable[str]:
        """The inputs that it reads from `Motion.u`."""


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

    def acts_on(self) -> Iterable[Dof]:
        return self.a, self.b

    def _stretch(self, of: Callable[[Dof], Scalar]) -> Scalar:
        return of(self.a) if self.b is None else of(self.a) - of(self.b)
