"""Where a test's points are, how they are joined, and along what each channel measures."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsid._core.errors import InputError, listed, unknown_name
from jaxsid._core.internal import internal
from jaxsid._data.directions import AXES, Direction, as_direction, point_and_axis

Name = str | int


class Place(NamedTuple):
    point: str
    direction: Direction


@internal("locate", "unit", "source", "node_axes")
class Geometry:
    """Points in space, on which mode shapes are drawn.

    Args:
        points: By name, each one's x, y and z. Coordinates that are left out are zero.
        lines: Each is two or more names of points, which are joined in turn.
        faces: Each is three or more names, in order around it. With neither lines nor faces,
            a drawing joins each point to its nearest neighbours.
        channels: By the name of a channel, its point and its direction: an axis such as `"-z"`, or
            three components. A name such as `"12.z"` needs no entry.
    """

    def __init__(
        self,
        points: Mapping[Name, ArrayLike],
        *,
        lines: Iterable[Sequence[Name]] = (),
        faces: Iterable[Sequence[Name]] = (),
        channels: Mapping[str, tuple[Name, str | ArrayLike]] | None = None,
    ) -> None:
        if not hasattr(points, "items") or not len(points):
            raise InputError("`points` must map names to places, as in {'1': (0, 0.5, 0)}.")
        self._points = {str(name): _place(place, name) for name, place in points.items()}
        self._lines = tuple(self._chain(names, "line", 2) for names in lines)
        self._faces = tuple(self._chain(names, "face", 3) for names in faces)
        if not isinstance(channels, Mapping | None):
            raise InputError("`channels` must map names to places, as in {'a1': ('12', '-z')}.")
        self._channels = {name: self._channel(name, at) for name, at in (channels or {}).items()}
        self.unit, self.source = "", ""  # of length, and the file, if one says
        self.node_axes: Mapping[str, Float[np.ndarray, "global local"]] = {}

    def _known(self, name: Name, owner: str) -> str:
        if str(name) not in self._points:
            raise unknown_name(str(name), self._points, f"point (named by {owner})", "The geometry")
        return str(name)

    def _chain(self, names: Sequence[Name], kind: str, fewest: int) -> tuple[str, ...]:
        if isinstance(names, str) or not isinstance(names, Iterable) or len(names) < fewest:
            raise InputError(
                f"A {kind} is {names!r}. Give a list of {kind}s, each with the names of {fewest} "
                "or more points."
            )
        return tuple(self._known(name, f"a {kind}") for name in names)

    def _channel(self, name: str, at: tuple[Name, str | ArrayLike]) -> Place:
        if not isinstance(at, tuple | list) or len(at) != 2:
            raise InputError(
                f"The channel {name!r} is at {at!r}. Give a point and a direction, as in "
                "('12', 'z')."
            )
        return Place(self._known(at[0], repr(name)), as_direction(at[1], repr(name)))

    @property
    def points(self) -> dict[str, Float[np.ndarray, "3"]]:
        """By name, each one's place."""
        return dict(self._points)

    @property
    def lines(self) -> tuple[tuple[str, ...], ...]:
        """The names along each."""
        return self._lines

    @property
    def faces(self) -> tuple[tuple[str, ...], ...]:
        """The names around each."""
        return self._faces

    @property
    def channels(self) -> dict[str, tuple[str, str | Float[np.ndarray, "3"]]]:
        """By channel, its point and a unit vector, or for a rotation its axis.

        It also has those such as `"12.z"` at nodes that a file gives axes of their own.
        """
        local = [f"{point}.{axis}" for point in self.node_axes for axis in AXES[:3]]
        places = {name: self.locate(name) for name in [*local, *self._channels]}
        return {name: (at.point, _as_given(at.direction)) for name, at in places.items() if at}

    def locate(self, channel: str, in_global_axes: bool = False) -> Place | None:
        """An axis in a name is its node's own, unless the values are `in_global_axes`."""
        if channel in self._channels:
            return self._channels[channel]
        named = point_and_axis(channel)
        if named is None or named[0] not in self._points:
            return None
        point, direction = named[0], np.eye(len(AXES))[named[1]]
        if point in self.node_axes and not in_global_axes:
            direction = np.kron(np.eye(2), self.node_axes[point]) @ direction
        return Place(point, direction)

    def __repr__(self) -> str:
        parts = [f"{len(self._points):,} points" + (f" in {self.unit}" if self.unit else "")]
        parts += [f"{len(self._lines):,} lines", f"{len(self._faces):,} faces"]
        if self.node_axes:
            parts.append(f"own axes at: {listed(self.node_axes, 6)}")
        return f"Geometry({', '.join(parts)}; channels: {listed(self._channels, 6)})"


class HasGeometry(Protocol):
    @property
    def geometry(self) -> Geometry | None: ...


GeometryLike = Geometry | HasGeometry


def _place(given: ArrayLike, name: Name) -> np.ndarray:
    try:
        place = np.atleast_1d(np.array(given, float))
    except (TypeError, ValueError):
        place = np.zeros(0)
    if place.shape not in ((1,), (2,), (3,)) or not np.isfinite(place).all():
        raise InputError(f"The point {name!r} is at {given!r}. Give up to three finite numbers.")
    place = np.pad(place, (0, 3 - len(place)))
    place.flags.writeable = False
    return place


def _as_given(direction: Direction) -> str | np.ndarray:
    axis = int(np.abs(direction).argmax())
    return direction[:3] if axis < 3 else ("-" if direction[axis] < 0 else "") + AXES[axis]


def require_geometry(given: object) -> Geometry:
    """A structure stands for its own."""
    geometry = getattr(given, "geometry", given)
    if geometry is None and given is not None:
        raise InputError("The structure has no Node, so it has no geometry. Make a Geometry.")
    if not isinstance(geometry, Geometry):
        raise InputError(
            f"`geometry` is a {type(given).__name__}. Give a Geometry, as from read_geometry, or a "
            "Structure with nodes."
        )
    return geometry


def require_placed(geometry: Geometry, channels: Iterable[str]) -> None:
    channels = list(channels)
    if not any(map(geometry.locate, channels)):
        raise InputError(
            f"The geometry places none of the channels {listed(channels, 5)}; its points are "
            f"{listed(geometry.points, 5)}. Name each by its point and axis, as in '12.z', or give "
            "their points and directions: as `channels`, or in the columns 'direction', 'file' and "
            "'channel' of a table of points."
        )
