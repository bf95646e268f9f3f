"""The kinds of nonlinear link that a search tries. Each is a coefficient times a shape of force."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxsid._core.types import Vector
from jaxsid._models.values import Value
from jaxsid._structures.elements.base import Dof
from jaxsid._structures.elements.hysteretic import BoucWen, Elastoplastic, Hysteretic
from jaxsid._structures.elements.joints import Dahl
from jaxsid._structures.elements.nonlinear import (
    Clearance,
    Contact,
    Cubic,
    CubicDamper,
    Drag,
    Friction,
    Nonlinear,
    PolynomialSpring,
)


class ShapeValue(NamedTuple):
    """A value that sets a law's shape. Its numbers are in units of the motion's size."""

    name: str
    starts: tuple[float, ...]
    lower: float = 0.0
    power: int = 1  # of that size, that is its unit


class Kind(NamedTuple):
    element: type[Nonlinear]
    of: Literal["stretch", "rate"]  # which sets the size of its motion
    coefficient: str
    shape: tuple[ShapeValue, ...] = ()
    is_positive: bool = False  # whether a negative coefficient would make energy
    # The element's values from the coefficient and the shape, where they are not those.
    natural: Callable[[Vector], Vector] = np.asarray

    @property
    def name(self) -> str:
        return self.element.__name__

    @property
    def value_names(self) -> tuple[str, ...]:
        return self.coefficient, *(value.name for value in self.shape)

    @property
    def has_state(self) -> bool:
        return issubclass(self.element, Hysteretic)

    @property
    def has_sides(self) -> bool:
        """Whether it is another law once its ends are exchanged."""
        return self.element is Contact

    def build(self, a: Dof, b: Dof, values: Sequence[Value], name: str | None = None) -> Nonlinear:
        """From its natural values. `name` is that of its state."""
        if self.element is PolynomialSpring:
            return PolynomialSpring(a, b, {2: values[0]})
        options = {"name": name} if self.has_state else {}
        return self.element(a, b, *values, **options)

    def shapes(self, size: float) -> list[tuple[float, ...]]:
        """Those from which a search starts, for a motion of this size."""
        starts = [[start * size**value.power for start in value.starts] for value in self.shape]
        return list(zip(*starts, strict=True)) or [()]


def _with_sliding_force(values: Vector) -> Vector:
    return np.array([values[0], values[0] * values[1]])


# The size of a motion is about 0.9 of a sine's amplitude, or 1.8 times a random one's RMS.
_LIMITS = (0.08, 0.3, 0.8)
_NARROWEST = 0.005  # a sharper corner would need many more steps, and change little
KINDS = (
    Kind(Cubic, "stretch", "k3"),
    Kind(PolynomialSpring, "stretch", "k2"),
    Kind(Clearance, "stretch", "k", (ShapeValue("gap", (0.15, 0.35, 0.6, 0.9, 1.25)),)),
    Kind(Contact, "stretch", "k", (ShapeValue("gap", (0.0, 0.3, 0.6, 1.0)),)),
    Kind(Drag, "rate", "c2"),
    Kind(CubicDamper, "rate", "c3"),
    Kind(Friction, "rate", "force", (ShapeValue("smoothing", (0.04, 0.3), _NARROWEST),), True),
    Kind(Elastoplastic, "stretch", "k", (ShapeValue("limit", _LIMITS, _NARROWEST),), True),
    Kind(
        Dahl, "stretch", "k", (ShapeValue("force", _LIMITS, _NARROWEST),), True, _with_sliding_force
    ),
    Kind(
        BoucWen,
        "stretch",
        "alpha",
        (ShapeValue("beta", (2.0, 1.0), 0.0, -1), ShapeValue("gamma", (2.0, -1.0), -np.inf, -1)),
        True,
    ),
)
