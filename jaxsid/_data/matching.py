"""Shapes as motions of a geometry's points, and two sets of modes matched with each other."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._data.geometry import Geometry
from jaxsid._data.modes import Modes

Shapes = Complex[np.ndarray, "channel mode"]

_IN_SPAN = 0.02  # of a direction, that may lie outside those measured: about a degree
_PARALLEL = 0.05  # the singular value under which a point's directions count as one
_ALIKE = 0.5  # the MAC from which two shapes may be one mode's
_DETUNING = 0.1  # how much of a MAC a factor e in frequency is worth, so that it only breaks ties
_NEAR = 0.2  # without shapes, the logarithm of the frequencies' ratio up to which modes pair


class AtPoint(NamedTuple):
    """The channels of one point."""

    directions: Float[np.ndarray, "channel 6"]
    values: Shapes

    def motion(self) -> Complex[np.ndarray, "6 mode"]:
        """The least motion that gives the values: none in directions that were not measured."""
        motion = np.full((6, self.values.shape[1]), complex(np.nan))
        is_known = ~np.isnan(self.values)
        for known in np.unique(is_known, axis=1).T:
            modes = (is_known == known[:, None]).all(0)
            if known.any():
                inverse = np.linalg.pinv(self.directions[known], _PARALLEL)
                motion[:, modes] = inverse @ self.values[known][:, modes]
        return motion

    def reaches(self, directions: Float[np.ndarray, "other 6"]) -> np.ndarray:
        """For each direction, whether these channels give the motion along it."""
        within = directions @ np.linalg.pinv(self.directions, _PARALLEL) @ self.directions
        return np.linalg.norm(directions - within, axis=1) < _IN_SPAN


def turned_shapes(modes: Modes) -> dict[str, np.ndarray]:
    """The complex shapes, turned so that their real parts are the real ones."""
    if not modes.shapes:
        return {}
    given, real = (np.array(list(each.values())) for each in (modes.complex_shapes, modes.shapes))
    turn = np.exp(-1j * np.angle(np.nansum(given * real, axis=0)))
    return dict(zip(modes.shapes, given * turn, strict=True))


def by_point(modes: Modes, geometry: Geometry) -> dict[str, AtPoint]:
    """Channels that the geometry does not place are left out."""
    grouped: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    for name, values in turned_shapes(modes).items():
        if place := geometry.locate(name, modes.in_global_axes):
            grouped.setdefault(place.point, []).append((place.direction, values))
    return {
        point: AtPoint(*map(np.array, zip(*channels, strict=True)))
        for point, channels in grouped.items()
    }


def common_shapes(a: Modes, b: Modes, geometry: Geometry | None) -> tuple[Shapes, Shapes]:
    """The values of each at the channels that both have, or that follow from those it has."""
    ours, theirs = turned_shapes(a), turned_shapes(b)
    names = [name for name in ours if name in theirs and not (geometry and geometry.locate(name))]
    rows = [(ours[name], theirs[name]) for name in names]
    if geometry is not None:
        at_a, at_b = by_point(a, geometry), by_point(b, geometry)
        for point in (point for point in at_a if point in at_b):
            own, other = at_a[point], at_b[point]
            forward, backward = other.reaches(own.directions), own.reaches(other.directions)
            if forward.sum() >= backward.sum():
                along = own.directions[forward] @ other.motion()
                rows += zip(own.values[forward], along, strict=True)
            else:
                along = other.directions[backward] @ own.motion()
                rows += zip(along, other.values[backward], strict=True)
    first, second = ([row[side] for row in rows] for side in (0, 1))
    return np.reshape(first, (len(rows), len(a))), np.reshape(second, (len(rows), len(b)))


def mac_matrix(a: Shapes, b: Shapes) -> Float[np.ndarray, "mode other"]:
    """The modal assurance criterion of each pair, over the channels that both its shapes have.

    It is NaN where those are under two, since any two shapes agree at one.
    """
    has_a, has_b = 1.0 * ~np.isnan(a), 1.0 * ~np.isnan(b)
    a, b = np.nan_to_num(a), np.nan_to_num(b)
    lengths = (np.abs(a.T) ** 2 @ has_b) * (has_a.T @ np.abs(b) ** 2)
    mac = np.abs(a.conj().T @ b) ** 2 / np.where(lengths > 0, lengths, np.inf)
    return np.where(has_a.T @ has_b > 1, mac.clip(max=1), np.nan)


def paired(
    mac: Float[np.ndarray, "mode other"], ours: np.ndarray, theirs: np.ndarray
) -> list[tuple[int, int]]:
    """One to one, by shape; or by the frequencies `ours` and `theirs` where there is no MAC."""
    from scipy.optimize import linear_sum_assignment

    with np.errstate(divide="ignore", invalid="ignore"):
        detuning = np.abs(np.log(theirs / ours[:, None]))
    detuning = np.where(theirs == ours[:, None], 0, detuning)
    by_shape = 1 - mac + _DETUNING * np.nan_to_num(detuning).clip(max=1)
    costs = np.where(np.isnan(mac), detuning, by_shape)
    is_possible = np.where(np.isnan(mac), detuning < _NEAR, mac >= _ALIKE)
    rows, columns = linear_sum_assignment(np.where(is_possible, costs, 1.0))
    return [(int(i), int(j)) for i, j in zip(rows, columns, strict=True) if is_possible[i, j]]
