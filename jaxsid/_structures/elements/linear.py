"""Masses, springs, dampers, damping models and whole matrices."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsid._compile.tracing import is_traced
from jaxsid._errors import InputError, listed
from jaxsid._internal import internal
from jaxsid._models.values import Value, evaluate
from jaxsid._structures.elements.base import Dof, Element, Link, MatrixElement, Nodes, Piece
from jaxsid._types import Array, Params


@dataclass(frozen=True, eq=False, repr=False)
class Mass(MatrixElement):
    """A mass or rotary inertia on a degree of freedom. On a frame's node it acts in x and y."""

    dof: str
    mass: Value

    _values: ClassVar = ("mass",)
    _not_negative: ClassVar = ("mass",)

    def acts_on(self) -> Iterable[Dof]:
        return (self.dof,)

    def pieces(self, nodes: Nodes) -> Iterable[Piece]:
        dofs = [f"{self.dof}.x", f"{self.dof}.y"] if self.dof in nodes else [self.dof]
        return [Piece("M", {dof: 1.0}, (self.mass,)) for dof in dofs]


@dataclass(frozen=True, eq=False, repr=False)
class Spring(Link, MatrixElement):
    """A linear spring, with the force `k d` for a stretch `d`. Between rotations it is a torque."""

    k: Value

    _values: ClassVar = ("k",)

    def pieces(self, nodes: Nodes) -> Iterable[Piece]:
        return [Piece("K", {self.a: 1.0, self.b: -1.0}, (self.k,))]


@dataclass(frozen=True, eq=False, repr=False)
class Damper(Link, MatrixElement):
    """A viscous damper, with the force `c w` for a rate of stretch `w`."""

    c: Value

    _values: ClassVar = ("c",)

    def pieces(self, nodes: Nodes) -> Iterable[Piece]:
        return [Piece("C", {self.a: 1.0, self.b: -1.0}, (self.c,))]


@dataclass(frozen=True, eq=False, repr=False)
class Rayleigh(Element):
    """Damping `alpha M + beta K`, with the whole structure's mass and linear stiffness."""

    alpha: Value = 0.0
    beta: Value = 0.0

    _values: ClassVar = ("alpha", "beta")


@internal("ratios_at")
@dataclass(frozen=True, eq=False, repr=False)
class ModalDamping(Element):
    """Damping ratios of the undamped modes: one for all, or a list from the lowest mode up.

    Modes beyond the list take its last ratio.
    """

    ratios: Value | Sequence[Value]

    def ratios_at(self, p: Params) -> Float[Array, " mode"]:
        given = self.ratios if isinstance(self.ratios, list | tuple) else [cast(Value, self.ratios)]
        return jnp.concatenate(
            [jnp.ravel(jnp.asarray(evaluate(r, p, scalar=False), float)) for r in given]
        )


# An array, a parameter's name, or a function of `p`.
MatrixValue = ArrayLike | Callable[[Params], ArrayLike]


@internal("matrix", "massed")
@dataclass(frozen=True, eq=False, repr=False)
class Matrices(Element):
    """Mass, damping and stiffness matrices, as from another finite-element program.

    Args:
        dofs: The names of the rows. Other elements can attach to them.
        M: An array, a parameter's name, or a function of `p`. It must be symmetric.
        C: The same for damping, which need not be symmetric.
        K: The same for stiffness, which must be.
        massless: The rows of `M` that are zero, if it is not a plain array.
    """

    dofs: Sequence[str]
    M: MatrixValue | None = None
    C: MatrixValue | None = None
    K: MatrixValue | None = None
    _: KW_ONLY
    massless: Sequence[str] = ()

    def __post_init__(self) -> None:
        names = () if isinstance(self.dofs, str) else tuple(self.dofs)
        if not names or len(set(names)) < len(names) or not all(isinstance(n, str) for n in names):
            raise InputError("Matrices needs a list of distinct names for its degrees of freedom.")
        object.__setattr__(self, "dofs", names)

    def __repr__(self) -> str:
        return f"Matrices([{listed(self.dofs, 3)}])"

    def acts_on(self) -> Iterable[Dof]:
        return self.dofs

    def matrix(self, kind: str, p: Params) -> Float[Array, "dof dof"]:
        matrix = evaluate(getattr(self, kind), p, scalar=False)
        matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix
        matrix = (jnp if is_traced(matrix) else np).asarray(matrix, float)
        if matrix.shape != (len(self.dofs),) * 2:
            raise InputError(
                f"In {self!r}, {kind} has shape {matrix.shape}. Give it a row and a column for "
                f"each of the {len(self.dofs)} degrees of freedom."
            )
        return matrix

    def massed(self) -> list[str]:
        if self.M is None or isinstance(self.M, str) or callable(self.M):
            return [dof for dof in self.dofs if self.M is not None and dof not in self.massless]
        return [dof for dof, row in zip(self.dofs, self.matrix("M", {}), strict=True) if row.any()]
