"""Masses, springs, dampers and damping models."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar, cast

import jax.numpy as jnp
from jaxtyping import Float

from jaxsid._core.internal import internal
from jaxsid._core.types import Array, Params
from jaxsid._models.values import Value, evaluate
from jaxsid._structures.elements.base import Dof, Element, Link, MatrixElement, Nodes, Piece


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
