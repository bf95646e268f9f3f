"""The kinds of term that a search tries. Each is a coefficient times a shape of force."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxsid._core.types import Vector
from jaxsid._models.values import Value
from jaxsid._structures.elements.base import Dof, Element
from jaxsid._structures.elements.distortion import Distortion
from jaxsid._structures.elements.hysteretic import BoucWen, Elastoplastic, Hysteretic
from jaxsid._structures.elements.joints import Dahl
from jaxsid._structures.elements.linear import Damper, Spring
from jaxsid._structures.elements.nonlinear import (
    Clearance,
    Contact,
    Cubic,
    CubicDamper,
    Drag,
    Friction,
    PolynomialSpring,
)


class ShapeValue(NamedTuple):
    """A value that sets a law's shape. Its numbers are in units of the motion's size."""

    name: str
    starts: tuple[float, ...]  # the most typical first
    bounds: tuple[float, float]
    power: int = 1  # of that size, that is its unit


class Kind(NamedTuple):
    element: type[Element]
    of: Literal["stretch", "rate", "channel"]  # what it is a law of
    coefficient: str
    shape: tuple[ShapeValue, ...] = ()
    is_positive: bool = False  # whether a negative coefficient would make energy, or pull on a stop
    power: int | None = None  # of a polynomial's one term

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

    @property
    def is_linear(self) -> bool:
        return self.element in (Spring, Damper) or self.power == 0

    def build(self, a: Dof, b: Dof, values: Sequence[Value], name: str | None = None) -> Element:
        """From the element's own values. `name` is that of its state. A channel is given as `a`."""
        ends = (a,) if self.of == "channel" else (a, b)
        arguments = values if self.power is None else [{self.power: values[0]}]
        options = {"name": name} if self.has_state else {}
        return self.element(*ends, *arguments, **options)

    def element_values(self, values: Vector) -> Vector:
        """From the coefficient and the shape. A search takes Dahl's law as Bouc and Wen's."""
        return np.array([values[0], values[0] / values[1]]) if self.element is Dahl else values

    def shapes(self, size: float) -> list[tuple[float, ...]]:
        """Those from which a search starts, for a motion of this size."""
        starts = [[start * size**value.power for start in value.starts] for value in self.shape]
        return list(zip(*starts, strict=True)) or [()]

    def bounds(self, size: float) -> tuple[Vector, Vector]:
        """Of the coefficient and the shape."""
        of_shape = [np.array(value.bounds) * size**value.power for value in self.shape]
        lower, upper = np.array([[0 if self.is_positive else -np.inf, np.inf], *of_shape]).T
        return lower, upper


# The size of a motion is about 0.9 of a sine's amplitude, or 1.8 times a random one's RMS. A corner
# that is sharper than the least bounds would need many more steps, and change little. Beyond the
# greatest, a law is all but linear or cubic.
_GAP = ShapeValue("gap", (0.55, 0.22, 1.05), (0.0, np.inf))
_SMOOTHING = ShapeValue("smoothing", (0.04, 0.3), (0.005, 1.0))
_LIMIT = ShapeValue("limit", (0.3, 0.08, 0.8), (0.005, np.inf))
_SLIDING = ShapeValue("force", (2.0, 10.0), (0.05, 200.0), -1)  # as `k` over the force
_BETA = ShapeValue("beta", (1.5,), (0.0, 200.0), -1)
_GAMMA = ShapeValue("gamma", (-1.0,), (-200.0, 200.0), -1)

SPRING = Kind(Spring, "stretch", "k", is_positive=True)
DAMPER = Kind(Damper, "rate", "c", is_positive=True)
COUPLING = Kind(Damper, "rate", "c")  # between two modes; either sign is possible
CUBIC = Kind(Cubic, "stretch", "k3")
CUBIC_DAMPER = Kind(CubicDamper, "rate", "c3", is_positive=True)
DAHL = Kind(Dahl, "stretch", "k", (_SLIDING,), is_positive=True)
BOUC_WEN = Kind(BoucWen, "stretch", "alpha", (_BETA, _GAMMA), is_positive=True)
LINK_KINDS = (
    SPRING,
    DAMPER,
    CUBIC,
    Kind(PolynomialSpring, "stretch", "k2", power=2),
    Kind(Clearance, "stretch", "k", (_GAP,)),
    Kind(Contact, "stretch", "k", (_GAP._replace(starts=(0.45, 0.0, 1.0)),), is_positive=True),
    Kind(Drag, "rate", "c2", is_positive=True),
    CUBIC_DAMPER,
    Kind(Friction, "rate", "force", (_SMOOTHING,), is_positive=True),
    Kind(Elastoplastic, "stretch", "k", (_LIMIT,), is_positive=True),
    DAHL,
    BOUC_WEN,
)
CHANNEL_KINDS = tuple(
    Kind(Distortion, "channel", name, power=power)
    for power, name in ((0, "offset"), (2, "c2"), (3, "c3"))
)
