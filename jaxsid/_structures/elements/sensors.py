"""Sensors. Each reads `gain * motion + offset`."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from jaxsid._core.internal import internal
from jaxsid._core.types import Scalar
from jaxsid._models.values import Value
from jaxsid._structures.elements.base import Dof, Element, Motion


@internal("order", "further_terms")
@dataclass(frozen=True, eq=False, repr=False)
class Sensor(Element):
    dof: str
    relative_to: Dof = None
    _: KW_ONLY
    absolute: bool = False
    gain: Value = 1.0
    offset: Value = 0.0

    _values: ClassVar = ("gain", "offset")
    order: ClassVar[int]  # of the derivative that it reads

    def acts_on(self) -> Iterable[Dof]:
        return self.dof, self.relative_to

    def further_terms(self, motion: Motion) -> Iterable[Scalar]:
        """What it reads beside its own motion, as in a model of complex modes."""
        return ()


class Displacement(Sensor):
    """The displacement of `dof`, less that of `relative_to` or of the ground.

    With `absolute` it includes the base's own motion, which adds the states `"<source>.q"` and
    `"<source>.v"`. It reads `gain` times that, plus `offset`.
    """

    order = 0


class Velocity(Sensor):
    """The velocity of `dof`; the options are those of `Displacement`."""

    order = 1


@dataclass(frozen=True, eq=False, repr=False)
class Acceleration(Sensor):
    """The acceleration of `dof`. Like an accelerometer, it is `absolute` by default."""

    _: KW_ONLY
    absolute: bool = True

    order: ClassVar = 2
