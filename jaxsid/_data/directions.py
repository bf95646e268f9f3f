"""Directions, and the names of channels that give a point and an axis, as "12.z" does."""

import re

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsid._core.errors import InputError

AXES = ("x", "y", "z", "rx", "ry", "rz")

Direction = Float[np.ndarray, "6"]  # of unit length: three translations, and then three rotations

_SIGNED_AXIS = re.compile(r"([-+]?)(r?[xyz])([-+]?)")


def as_direction(given: str | ArrayLike, owner: str) -> Direction:
    """From an axis such as "z", "-z" or "Z+", or from the components of a translation."""
    direction = np.zeros(len(AXES))
    if isinstance(given, str):
        axis = _SIGNED_AXIS.fullmatch(given.replace("\u2212", "-").replace(" ", "").lower())
        if axis and not (axis[1] and axis[3]):
            direction[AXES.index(axis[2])] = -1 if "-" in axis[1] + axis[3] else 1
    else:
        try:
            components = np.asarray(given, float)
        except (TypeError, ValueError):
            components = np.zeros(0)
        if components.shape in ((2,), (3,)):
            direction[: len(components)] = components
    if not 0 < (length := np.linalg.norm(direction)) < np.inf:
        raise InputError(
            f"The direction of {owner} is {given!r}. Give an axis such as 'z' or '-z', or three "
            "components that are not all zero."
        )
    return direction / length


def point_and_axis(name: str) -> tuple[str, int] | None:
    """If the name gives them. The axis is its place in `AXES`."""
    point, _, axis = name.rpartition(".")
    return (point, AXES.index(axis.lower())) if point and axis.lower() in AXES else None
