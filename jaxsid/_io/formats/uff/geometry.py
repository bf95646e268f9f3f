"""A Universal File's nodes with their own axes, its trace lines and its elements."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsid._core.errors import InputError
from jaxsid._io.formats.uff.data_sets import UniversalDataSet, integers, reals

Axes = Float[np.ndarray, "global local"]  # each column is one of them

_CARTESIAN, _CYLINDRICAL = 0, 1  # and 2 is spherical
_LAST_BEAM = 32  # the codes of rods, beams and pipes run up to this
_SHELLS = range(41, 100)
# The corners of a solid's faces, by its code. A parabolic one has a node between each two corners.
_TETRAHEDRON = (0, 1, 2), (0, 1, 3), (1, 2, 3), (0, 2, 3)
_WEDGE = (0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)
_BRICK = (0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)
_SOLIDS = {
    111: (_TETRAHEDRON, range(4)),
    118: (_TETRAHEDRON, (0, 2, 4, 9)),
    112: (_WEDGE, range(6)),
    113: (_WEDGE, (0, 2, 4, 9, 11, 13)),
    115: (_BRICK, range(8)),
    116: (_BRICK, (0, 2, 4, 6, 12, 14, 16, 18)),
}


class CoordinateSystem(NamedTuple):
    kind: int = _CARTESIAN
    axes: Axes = np.eye(3)
    origin: Float[np.ndarray, "3"] = np.zeros(3)

    def place(self, coordinates: np.ndarray) -> np.ndarray:
        """In global axes. Angles are in degrees."""
        r, (second, third) = coordinates[0], np.radians(coordinates[1:])
        if self.kind == _CARTESIAN:
            local = coordinates
        elif self.kind == _CYLINDRICAL:
            local = np.array([r * np.cos(second), r * np.sin(second), coordinates[2]])
        else:
            across = r * np.sin(second)
            local = np.array([across * np.cos(third), across * np.sin(third), r * np.cos(second)])
        return self.origin + self.axes @ local

    def axes_at(self, place: np.ndarray) -> Axes:
        if self.kind == _CARTESIAN:
            return self.axes
        x, y, z = self.axes.T @ (place - self.origin)
        around, down = np.arctan2(y, x), np.arctan2(np.hypot(x, y), z)
        outward = np.array([np.cos(around), np.sin(around), 0])
        tangent, up = np.array([-np.sin(around), np.cos(around), 0]), np.array([0, 0, 1])
        if self.kind == _CYLINDRICAL:
            return self.axes @ np.column_stack([outward, tangent, up])
        radial = np.sin(down) * outward + np.cos(down) * up
        return self.axes @ np.column_stack([radial, np.cross(tangent, radial), tangent])


class Nodes(NamedTuple):
    places: dict[int, np.ndarray]
    axes: dict[int, Axes]  # of those whose own are not the global ones


def _systems(sets: Sequence[UniversalDataSet]) -> dict[int, CoordinateSystem]:
    """Data set 2420's first three rows take local components to global ones."""
    found: dict[int, CoordinateSystem] = {}
    for lines in (one.lines for one in sets if one.kind == 2420):
        for at in range(3, len(lines) - 5, 6):
            label, kind = integers(lines[at])[:2]
            matrix = reals(lines[at + 2 : at + 6]).reshape(4, 3)
            found[label] = CoordinateSystem(kind, matrix[:3], matrix[3])
    for lines in (one.lines for one in sets if one.kind == 18):
        for at in range(1, len(lines) - 3, 4):
            label, kind, reference = integers(lines[at])[:3]
            outer = _system(found, reference)
            origin, on_x, in_xz = map(outer.place, reals(lines[at + 2 : at + 4]).reshape(3, 3))
            x, y = on_x - origin, np.cross(in_xz - origin, on_x - origin)
            axes = np.column_stack([x, y, np.cross(x, y)])
            found[label] = CoordinateSystem(kind, axes / np.linalg.norm(axes, axis=0), origin)
    return found


def _system(systems: Mapping[int, CoordinateSystem], label: int) -> CoordinateSystem:
    """A file that defines none has only the global one, whatever it calls that."""
    if label not in systems and label > 1 and systems:
        raise InputError(
            f"It uses coordinate system {label}, but does not define it. Export all of them."
        )
    return systems.get(label, CoordinateSystem())


def nodes(sets: Sequence[UniversalDataSet]) -> Nodes:
    """From data sets 2411, whose places are global, and 15, whose places are in any system."""
    systems, found = _systems(sets), Nodes({}, {})

    def add(node: int, place: np.ndarray, displacement_system: int) -> None:
        found.places[node] = place
        axes = _system(systems, displacement_system).axes_at(place)
        if np.abs(axes - np.eye(3)).max() > 1e-9:
            found.axes[node] = axes

    for kind, lines, _ in sets:
        if kind == 2411:
            for head, place in zip(lines[1::2], lines[2::2], strict=True):
                node, _, own = integers(head)[:3]
                add(node, reals([place]), own)
        elif kind == 15:
            for line in lines[1:]:
                node, definition, own = integers(line[:40])[:3]
                add(node, _system(systems, definition).place(reals([line[40:]])), own)
    return found


def trace_lines(sets: Sequence[UniversalDataSet]) -> Iterator[list[int]]:
    """Data set 82. A zero lifts the pen."""
    for lines in (one.lines for one in sets if one.kind == 82):
        count, stroke = integers(lines[1])[1], []
        for node in [*[node for line in lines[3:] for node in integers(line)][:count], 0]:
            if node:
                stroke.append(node)
            else:
                yield from [stroke] * (len(stroke) > 1)
                stroke = []


def elements(sets: Sequence[UniversalDataSet]) -> tuple[list[list[int]], list[list[int]]]:
    """Data set 2412's beams; and its shells, with the faces of its solids that lie outside."""
    beams, shells = [], []
    outside: dict[frozenset[int], list[int]] = {}
    for lines in (one.lines for one in sets if one.kind == 2412):
        at = 1
        while at < len(lines):
            _, code, *_, count = integers(lines[at])
            first = at + (2 if code <= _LAST_BEAM else 1)  # a beam has a line for its section
            at = first + -(-count // 8)
            own = [node for line in lines[first:at] for node in integers(line)]
            if code <= _LAST_BEAM:
                beams.append(own)
            elif code in _SHELLS and count > 2:
                shells.append(own)
            faces, corners = _SOLIDS.get(code, ((), ()))
            for face in ([own[corners[i]] for i in face] for face in faces):
                if outside.pop(frozenset(face), None) is None:
                    outside[frozenset(face)] = face
    return beams, [*shells, *outside.values()]
