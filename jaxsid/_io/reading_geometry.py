"""Read a test's geometry, or its table of points, from a file."""

from pathlib import Path

import numpy as np

from jaxsid._core.errors import InputError, listed, one_of
from jaxsid._core.types import FilePath
from jaxsid._data.directions import AXES, point_and_axis
from jaxsid._data.geometry import Geometry
from jaxsid._io.files import opened, table_cells
from jaxsid._io.formats.point_table import PointRow, PointTable, point_table
from jaxsid._io.formats.uff import geometry as uff
from jaxsid._io.formats.uff.data_sets import Units, whole_data_sets
from jaxsid._io.formats.uff.functions import describe


def read_geometry(
    path: FilePath, *, decimal: str | None = None, sheet: str | int | None = None
) -> Geometry:
    """Read a `Geometry` from a Universal File, or from a table with a row for each point.

    A Universal File gives its nodes with their own axes, its trace lines and its elements. A table
    has the columns `x`, `y` and `z`, and may have `point`, `direction` (or `nx`, `ny` and `nz`),
    `file`, `channel`, `line`, `face` and `note`. Points without names are numbered from 1.

    Args:
        path: The file.
        decimal: As for `read`.
        sheet: As for `read`.
    """
    one_of(decimal, "decimal", (None, ".", ","))
    with opened(path) as (file, kind):
        if kind == "Universal File":
            geometry = _from_universal(file)
        else:
            geometry = _from_table(point_table(*table_cells(file, kind, decimal, sheet)))
    geometry.source = str(path)
    return geometry


def read_points(path: FilePath) -> PointTable | None:
    """None for a Universal File, which does not say what other files hold."""
    with opened(path) as (file, kind):
        return None if kind == "Universal File" else point_table(*table_cells(file, kind))


def _from_universal(file: Path) -> Geometry:
    sets = whole_data_sets(file)
    places, axes = uff.nodes(sets)
    if not places:
        raise InputError(f"It holds {describe(sets)}, not nodes (data set 15 or 2411).")
    beams, faces = uff.elements(sets)
    points: dict[str | int, np.ndarray] = {str(node): place for node, place in places.items()}
    geometry = Geometry(points, lines=[*uff.trace_lines(sets), *beams], faces=faces)
    geometry.node_axes = {str(node): own for node, own in axes.items()}
    geometry.unit = Units.of(sets).length
    return geometry


def _from_table(table: PointTable) -> Geometry:
    points: dict[str | int, np.ndarray] = {}
    for row in table.rows:
        if row.place is not None and (points.setdefault(row.point, row.place) != row.place).any():
            raise InputError(f"It gives the point {row.point!r} two places. Rename one.")
    if unplaced := dict.fromkeys(row.point for row in table.rows if row.point not in points):
        raise InputError(f"It gives no place for the point {listed(unplaced, 6)}. Add x, y and z.")
    geometry = Geometry(
        points,
        lines=[(row.point, other) for row in table.rows for other in row.line],
        faces=[(row.point, *row.face) for row in table.rows if row.face],
        channels=_channels(table.rows),
    )
    geometry.unit = table.unit
    return geometry


def _channels(rows: list[PointRow]) -> dict[str, tuple[str, str | np.ndarray]]:
    """Data may be named by a row's channel, file or point too, where that fits no other row."""
    by_name: dict[str, list[tuple[str, str | np.ndarray]]] = {}
    for row in rows:
        if row.direction is None:
            continue
        axis = point_and_axis(row.name)
        sign = "-" if row.sign < 0 else ""
        along = sign + AXES[axis[1]] if axis else row.direction[:3]
        names = {row.channel or Path(row.file).stem, row.point, row.name} - {""}
        for name in sorted(names - {row.name} if axis else names):
            by_name.setdefault(name, []).append((row.point, along))
    return {name: at[0] for name, at in by_name.items() if len({*map(str, at)}) == 1}
