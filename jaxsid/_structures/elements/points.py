"""Points that move as a combination of degrees of freedom."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._models.values import Value
from jaxsid._structures.elements.base import Dof, Element


@dataclass(frozen=True, eq=False, repr=False)
class Point(Element):
    """A name for `sum(weight * dof)`, on which sensors, forces, masses and links can act.

    It may be a direction, as in `Point("s", {"3.x": 0.6, "3.y": 0.8})`, or a place on a model in
    modal coordinates. A force on it is shared out by the same weights, which may be parameters.
    """

    name: str
    weights: Mapping[str, Value]

    def __post_init__(self) -> None:
        usable = isinstance(self.name, str) and isinstance(self.weights, Mapping) and self.weights
        if not usable or not all(isinstance(dof, str) for dof in self.weights):
            raise InputError(
                "A Point needs a name, and weights by degree of freedom, as in "
                "Point('s', {'3.x': 0.6, '3.y': 0.8})."
            )
        weights = {dof: self._checked(weight, "weights") for dof, weight in self.weights.items()}
        if not any(isinstance(w, str) or callable(w) or np.any(w) for w in weights.values()):
            raise InputError(f"Every weight of {self!r} is zero. Give it one that is not.")
        object.__setattr__(self, "weights", weights)

    def __repr__(self) -> str:
        return f"Point({self.name!r})"

    def acts_on(self) -> Iterable[Dof]:
        return self.weights
