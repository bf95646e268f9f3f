"""A table of points: their places, their directions, and the files and channels that hold them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsid._core.errors import InputError, listed
from jaxsid._data.directions import AXES, Direction, as_direction
from jaxsid._data.units import split_unit
from jaxsid._io.formats.cells import decimal_mark, is_blank, is_number, to_number
from jaxsid._io.formats.table import COMMENT, Row, cell_at
from jaxsid._io.times import plain

_HEADINGS = {
    "point": r"(point|node)( ?(name|number|no|nr|id))?|name|id|label|no|nr|#",
    **{axis: rf"((pos|position|coord|coordinate) )?{axis}( (pos|coord\w*))?" for axis in "xyz"},
    "direction": r"direction|dir|axis",
    **{f"n{axis}": rf"(n|d|dir|direction|normal) ?{axis}" for axis in "xyz"},
    "file": r"file ?(name)?",
    "channel": r"channel|ch",
    "line": r"lines?( to)?|to",
    "face": r"face",
    "note": r"notes?|remarks?|comments?|description",
}
_UNIT_AFTER = re.compile(r"(.+?)(?:_|\s+in\s+|\s*/\s*|\s+)([cmu\u03bc]?m|in|ft)")
_BARE_UNIT = re.compile(r"\W?(-|[^\W\d]{1,4})\W?")
_KNOWN = "point, x, y, z, direction (or nx, ny and nz), file, channel, line, face and note"


class PointRow(NamedTuple):
    point: str
    place: np.ndarray | None
    direction: Direction | None
    file: str
    channel: str
    line: list[str]  # the points to which lines run from this one
    face: list[str]  # the further corners of a face that starts here
    name: str = ""  # of its degree of freedom, if it has a direction
    sign: float = 1.0  # -1 if it was measured against the axis in that name


class PointTable(NamedTuple):
    rows: list[PointRow]
    unit: str


def _heading(cell: str) -> tuple[str | None, str]:
    """What the column holds, if that is known, and its unit."""
    name, unit = split_unit(plain(cell))
    if not unit and (spelt := _UNIT_AFTER.fullmatch(name)):
        name, unit = spelt[1], spelt[2]
    name = re.sub(r"[-_. ]+", " ", name).strip()
    known = (key for key, pattern in _HEADINGS.items() if re.fullmatch(pattern, name))
    return next(known, None), unit


def _columns(rows: Sequence[Row]) -> tuple[dict[str, int], str, Sequence[Row]]:
    """Each one's position by what it holds, the unit of length, and the rows of points."""
    for at, row in enumerate(rows):
        cells = [row[0] if row[0] == "#" else COMMENT.sub("", row[0], 1), *row[1:]]
        headings = [_heading(cell) for cell in cells]
        keys = [key for key, _ in headings if key]
        if "x" in keys or {"point", "direction"} <= set(keys) or {"point", "nx"} <= set(keys):
            body = rows[at + 1 :]
            break
    else:
        widths = {len([cell for cell in row if cell]) for row in rows}
        if widths != {3} or not all(is_number(cell) for row in rows for cell in row if cell):
            raise InputError(f"It has no headings that say what its columns are. Use: {_KNOWN}.")
        return {"x": 0, "y": 1, "z": 2}, "", rows
    if unknown := [
        cell for cell, (key, _) in zip(cells, headings, strict=True) if cell and not key
    ]:
        raise InputError(f"The column {listed(unknown)} is not understood. Use only: {_KNOWN}.")
    if len(set(keys)) < len(keys):
        raise InputError(f"Two of the columns {listed(cells)} hold the same. Remove one.")
    columns = {key: i for i, (key, _) in enumerate(headings) if key}
    lengths = [i for key, i in columns.items() if key in ("x", "y", "z")]
    units = {headings[i][1] for i in lengths}
    if body and lengths and all(_BARE_UNIT.fullmatch(cell_at(body[0], i)) for i in lengths):
        units, body = {cell_at(body[0], i).strip("()[]-") for i in lengths}, body[1:]
    if len(units - {""}) > 1:
        raise InputError(f"Its coordinates are in {listed(sorted(units))}. Convert them to one.")
    return columns, max(units, default=""), body


def _name(cell: str) -> str:
    """A spreadsheet may give the number 12 as 12.0."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", cell)


def point_table(rows: Sequence[Row], decimal: str | None) -> PointTable:
    rows = [[cell.strip() for cell in row] for row in rows if any(cell.strip() for cell in row)]
    columns, unit, body = _columns(rows)
    body = [row for row in body if not COMMENT.match(row[0])]
    while (
        body and len(columns) > 1 and sum(map(bool, body[-1])) == 1 and not is_number(body[-1][0])
    ):
        body.pop()  # a footer
    if not body:
        raise InputError("It has no rows of points. Check that it is the right file.")
    numeric = [i for key, i in columns.items() if re.fullmatch("n?[xyz]", key)]
    mark = decimal or decimal_mark([cell_at(row, i) for row in body for i in numeric])
    found = []
    for number, row in enumerate(body, 1):
        cells = {key: cell_at(row, i) for key, i in columns.items()}
        point = _name(cells.get("point", str(number)))
        if not point:
            raise InputError(f"Row {number} of its points has no name. Give it one.")
        given = cells.get("direction") or _vector(cells, "n", mark, point)
        names = (re.split(r"[\s,;]+", cells.get(key, "")) for key in ("line", "face"))
        line, face = ([_name(name) for name in each if name] for each in names)
        one = PointRow(
            point,
            _vector(cells, "", mark, point),
            None if given is None else as_direction(given, f"the point {point!r}"),
            cells.get("file", ""),
            _name(cells.get("channel", "")),
            line,
            face,
        )
        found.append(one)
    return PointTable(_with_names(found), unit)


def _vector(cells: dict[str, str], prefix: str, decimal: str, point: str) -> np.ndarray | None:
    """None if all its cells are empty. A column that the table lacks is zero."""
    given = {axis: cells[prefix + axis] for axis in "xyz" if prefix + axis in cells}
    if all(map(is_blank, given.values())):
        return None
    for axis, cell in given.items():
        if not is_number(cell):
            raise InputError(f"The point {point!r} has {cell!r} as {prefix}{axis}. Give a number.")
    return np.array([to_number(given.get(axis, "0"), decimal) for axis in "xyz"])


def _with_names(rows: Sequence[PointRow]) -> list[PointRow]:
    """Along an axis it is "12.z". A point's other directions are "12.n", "12.n2" and so on."""
    oblique: dict[str, list[Direction]] = {}
    found = []
    for row in rows:
        if row.direction is None:
            found.append(row)
        elif np.count_nonzero(row.direction) == 1:
            axis = int(np.abs(row.direction).argmax())
            found.append(row._replace(name=f"{row.point}.{AXES[axis]}", sign=row.direction[axis]))
        else:
            earlier = oblique.setdefault(row.point, [])
            if not any(np.allclose(row.direction, other) for other in earlier):
                earlier.append(row.direction)
            count = next(
                i for i, other in enumerate(earlier, 1) if np.allclose(row.direction, other)
            )
            found.append(row._replace(name=f"{row.point}.n{count if count > 1 else ''}"))
    return found
