"""A term that is added to a structure."""

from typing import NamedTuple

import numpy as np

from jaxsid._core.types import Vector
from jaxsid._inference.discovery.places import Place
from jaxsid._structures.kinds import BOUC_WEN, DAHL, Kind

_AT_ONCE = 0.01  # of the motion's size: a joint that slips within less is never seen to stick


class Addition(NamedTuple):
    kind: Kind
    place: Place
    values: Vector  # its coefficient and its shape
    size: float = 1.0  # of the motion there: of its stretch or its rate, as the kind has it
    speed: float = 1.0  # the size of its rate
    side: float = 1.0  # -1 if its ends are exchanged
    weights: Vector | None = None  # as fitted, if they are unknown
    pivot: int = 0  # the one of those that is held, since it sets their scale

    @property
    def key(self) -> tuple[Kind, Place]:
        return self.kind, self.place

    @property
    def is_within_modes(self) -> bool:
        """Whether measured modes hold its stiffness at rest already, so that it must add none."""
        return self.place.is_shaped and self.kind.has_state

    @property
    def slip(self) -> float:
        """About the stretch at which a hysteretic law slips."""
        if self.kind in (DAHL, BOUC_WEN):
            return 1 / max(self.values[1:].sum(), 0.3 / self.size)
        return self.values[1]

    @property
    def hides_a_spring(self) -> bool:
        """Within modes, a joint that never sticks is dry friction beside a negative spring.

        That spring can mimic damping between modes, while it moves their frequencies at rest to
        where no data are.
        """
        return self.is_within_modes and self.slip < _AT_ONCE * self.size

    @property
    def unknowns(self) -> Vector:
        if self.weights is None:
            return self.values
        return np.append(self.values, np.delete(self.weights, self.pivot))

    def with_unknowns(self, unknowns: Vector) -> "Addition":
        values, others = np.split(unknowns, [len(self.values)])
        if self.weights is None:
            return self._replace(values=values)
        weights = np.insert(others, self.pivot, self.weights[self.pivot])
        return self._replace(values=values, weights=weights)
