"""Plane frames. A node's degrees of freedom are `"<node>.x"`, `"<node>.y"` and `"<node>.rz"`."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from jaxsid._core.errors import InputError, one_of, unknown_name
from jaxsid._core.internal import internal
from jaxsid._models.values import Value
from jaxsid._structures.elements.base import Dof, Element, MatrixElement, Nodes, Piece

AXES = ("x", "y", "rz")

# Gauss points integrate the squared shape functions exactly, so each is one piece of mass.
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)


@dataclass(frozen=True, eq=False, repr=False)
class Node(Element):
    """A point of a frame."""

    name: str
    x: float
    y: float

    def __post_init__(self) -> None:
        try:
            finite = math.isfinite(self.x + self.y)
        except TypeError:
            finite = False
        if not isinstance(self.name, str) or not finite:
            raise InputError(f"{self!r} needs a string for its name and numbers for its position.")


@dataclass(frozen=True, eq=False, repr=False)
class Support(Element):
    """Holds some of a node's `"x"`, `"y"` and `"rz"`: all by default; `("x", "y")` is a pin."""

    node: str
    fixed: Sequence[str] = AXES

    def __post_init__(self) -> None:
        fixed = (self.fixed,) if isinstance(self.fixed, str) else tuple(self.fixed)
        for axis in fixed:
            one_of(axis, f"an axis of {self!r}", AXES)
        object.__setattr__(self, "fixed", fixed)


@internal("shape_functions")
@dataclass(frozen=True, eq=False, repr=False)
class Beam(MatrixElement):
    """An Euler-Bernoulli member between two nodes, at any angle.

    Args:
        a: The first node.
        b: The second node.
        modulus: Young's modulus.
        area: The area of the section.
        inertia: Its second moment of area.
        mass: The mass per length.
        consistent: Use the consistent mass matrix. By default half the mass goes to each end,
            and none to the rotations.
    """

    a: str
    b: str
    _: KW_ONLY
    modulus: Value
    area: Value
    inertia: Value
    mass: Value = 0.0
    consistent: bool = False

    _values: ClassVar = ("modulus", "area", "inertia", "mass")
    _not_negative: ClassVar = _values

    def acts_on(self) -> list[Dof]:
        return [f"{node}.{axis}" for node in (self.a, self.b) for axis in AXES]

    def _geometry(self, nodes: Nodes) -> tuple[float, float, float]:
        """Its length, and the cosine and sine of its angle."""
        for name in (self.a, self.b):
            if name not in nodes:
                raise InputError(f"In {self!r}: {unknown_name(name, nodes, 'node', 'the frame')}")
        (x0, y0), (x1, y1) = nodes[self.a], nodes[self.b]
        length = math.hypot(x1 - x0, y1 - y0)
        if length <= 1e-12 * max(map(abs, (x0, y0, x1, y1))):
            raise InputError(f"{self!r} has zero length: its nodes coincide. Move or merge them.")
        return length, (x1 - x0) / length, (y1 - y0) / length

    def shape_functions(self, nodes: Nodes, s: float) -> Float[np.ndarray, "2 6"]:
        """The displacement in x and y a share `s` along it, per unit of each degree of freedom."""
        length, c, n = self._geometry(nodes)
        rise = s * s * (3 - 2 * s)
        along = np.array([c * (1 - s), n * (1 - s), 0, c * s, n * s, 0])
        across = np.array(
            [
                -n * (1 - rise),
                c * (1 - rise),
                length * s * (1 - s) ** 2,
                -n * rise,
                c * rise,
                -length * s * s * (1 - s),
            ]
        )
        return np.array([c * along - n * across, n * along + c * across])

    def pieces(self, nodes: Nodes) -> Iterable[Piece]:
        length, c, n = self._geometry(nodes)

        def weights(values: Iterable[float]) -> dict[Dof, float]:
            return {dof: w for dof, w in zip(self.acts_on(), values, strict=True) if w}

        # It stores energy by stretching, by bending into an arc, and by bending into an S.
        sway = 2 * np.array([-n, c]) / length
        bending = (self.modulus, self.inertia)
        yield Piece("K", weights([-c, -n, 0, c, n, 0]), (self.modulus, self.area), 1 / length)
        yield Piece("K", weights([0, 0, 1, 0, 0, -1]), bending, 1 / length)
        yield Piece("K", weights([*sway, 1, *-sway, 1]), bending, 3 / length)
        if not self.consistent:
            for node in (self.a, self.b):
                yield from (
                    Piece("M", {f"{node}.{axis}": 1.0}, (self.mass,), length / 2) for axis in "xy"
                )
            return
        for point, share in zip(_POINTS, _WEIGHTS, strict=True):
            for row in self.shape_functions(nodes, (point + 1) / 2):
                yield Piece("M", weights(row), (self.mass,), length * share / 2)
