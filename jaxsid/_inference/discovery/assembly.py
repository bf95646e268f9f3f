"""The structure with the terms that were found, built from the library's own elements."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsid._core.types import ParamDict, Params
from jaxsid._inference.discovery.addition import Addition
from jaxsid._inference.discovery.places import Ends, Places
from jaxsid._models.parameters import Fixed, Param
from jaxsid._models.values import Monomial, Value
from jaxsid._structures.elements.base import Element
from jaxsid._structures.elements.linear import Spring
from jaxsid._structures.elements.points import Point
from jaxsid._structures.kinds import DAHL
from jaxsid._structures.structure import Structure


class Assembled(NamedTuple):
    """One term."""

    element: Element
    link: Ends  # as the user is told it
    stiffness: str | None  # the parameter that is its stiffness at rest, if modes hold that already
    point: Point | None  # of a link whose shape is unknown
    params: ParamDict  # their starts
    name: str  # with which those of its own values begin

    @property
    def parts(self) -> list[Element]:
        less = [Spring(self.link[0], None, _negative(self.stiffness))] if self.stiffness else []
        return [*filter(None, [self.point]), self.element, *less]


def _negative(name: str) -> Value:
    return Monomial(-1.0, {name: 1})


def assembled(
    terms: Sequence[Addition], places: Places, structure: Structure, params: Params
) -> list[Assembled]:
    """They are numbered, from the first number that leaves the user's names alone."""
    taken = {*params, *structure.states, *structure.mechanics.layout.points}
    stems = {part for name in taken for part in name.split(".")}
    found, number = [], 1
    for term in terms:
        while {f"{term.kind.name.lower()}{number}", f"link{number}"} & stems:
            number += 1
        found.append(_one(term, places, number))
        number += 1
    return found


def _one(term: Addition, places: Places, number: int) -> Assembled:
    kind, name = term.kind, f"{term.kind.name.lower()}{number}"
    names = [f"{name}.{value}" for value in kind.value_names]
    lower, upper = (np.array(x) for x in kind.bounds(term.size))
    values = kind.element_values(term.values)
    if kind is DAHL:
        lower[1], upper[1] = 1e-3 * values[1], np.inf
    params: ParamDict = {
        key: bounded(*numbers) for key, *numbers in zip(names, values, lower, upper, strict=True)
    }
    # A shape at its limit, such as a gap of zero or the sharpest friction, stays there.
    for i in range(1, len(names)):
        if term.values[i] in np.array(kind.bounds(term.size))[:, i]:
            params[names[i]] = Fixed(float(values[i]))
    link, point = term.place.ends, None
    if term.weights is not None:
        link, point, of_shape = _shape(term, places, f"link{number}")
        params |= of_shape
    a, b = link if term.side > 0 else link[::-1]
    link = link if a is None else (a, b)
    stiffness = names[0] if term.is_within_modes else None
    return Assembled(kind.build(a, b, names, name), link, stiffness, point, params, name)


def bounded(value: float, lower: float, upper: float) -> float | Param:
    if np.isinf(lower) and np.isinf(upper):
        return float(value)
    ends = [float(end) if np.isfinite(end) else None for end in (lower, upper)]
    return Param(float(value), lower=ends[0], upper=ends[1])


def _shape(term: Addition, places: Places, name: str) -> tuple[Ends, Point | None, ParamDict]:
    names = {mode: f"phi{mode.removeprefix('mode')}.{name}" for mode in places.points}
    params: ParamDict = {
        key: Fixed(weight) if i == term.pivot else weight
        for i, (key, weight) in enumerate(
            zip(names.values(), np.asarray(term.weights).tolist(), strict=True)
        )
    }
    return (name, None), Point(name, names), params


def with_terms(structure: Structure, terms: Sequence[Assembled]) -> Structure:
    parts = [part for term in terms for part in term.parts]
    return structure.with_elements([*structure.elements, *parts]) if parts else structure
