"""Modal data in files. Each reader gives frequencies, and shapes by the file's own names."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple
from urllib.parse import quote, unquote

import numpy as np

from jaxsid._core.errors import InputError, listed, unknown_name
from jaxsid._data.units import split_unit
from jaxsid._io.formats.cells import decimal_mark, is_blank, is_number, to_number
from jaxsid._io.formats.column import Variable
from jaxsid._io.formats.headings import in_hertz, split_frequency
from jaxsid._io.formats.table import COMMENT, Row, cell_at

FIRST_COLUMNS = ("mode", "frequency [Hz]")
WRITTEN_COLUMNS = ("frequency_sigma", "damping", "damping_sigma", "shape_sigma")
MASS_COLUMN = "modal_mass"

_FREQUENCY = re.compile(r"(.*freq.*|f|f_?n|hz|omega.*|w_?n?)", re.IGNORECASE)
_NOT_A_SHAPE = re.compile(
    r"(modes?|mode\W?(no|nr|number)\.?|no\.?|#|n|index|.*damp.*|zeta|xi|period|eta|loss.?factor"
    r"|(modal|effective|generali[sz]ed)[\W_].*|.*(complexity|participation|quality|eigenvalue).*"
    r"|q.?factor|mpc|mpd|mcf|mov|mif|mac|phase.?(scatter|collinearity)|(log\w*\W*)?decrement"
    r"|decay.*|half.?power.*|bandwidth|confidence|)",
    re.IGNORECASE,
)
_SPREAD = re.compile(r".*(sigma|std|\bsd\b|dev\b|deviation|error|uncert|\bcov\b).*", re.IGNORECASE)
# A formula; what would part or end a cell; and spaces that a reader would drop.
_UNSAFE = re.compile(r"^[-=+@\s]|[;\t\"\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]|\s$|^$")
_ESCAPED = re.compile(r"[%;,\"\x00-\x1f\x7f-\x9f\u2028\u2029]|\s+$")


class ModalFile(NamedTuple):
    frequencies: np.ndarray
    shapes: dict[str, np.ndarray]
    more: dict[str, np.ndarray]  # further arguments of `Modes`
    other_rows: Mapping[
        str, np.ndarray
    ] = {}  # further shapes, which are read only if they are asked for
    in_global_axes: bool = False  # although the file gives nodes axes of their own


def as_heading(name: str) -> str:
    """A name that would be a formula, or be misread, gets an apostrophe and percent escapes."""
    if not _needs_escaping(name):
        return name
    return "'" + _ESCAPED.sub(lambda found: quote(found[0]), name)


def _needs_escaping(name: str) -> bool:
    is_reserved = name in (*FIRST_COLUMNS, *WRITTEN_COLUMNS, MASS_COLUMN)
    return is_reserved or bool(_UNSAFE.search(name)) or _from_heading(name) != name


def _from_heading(heading: str) -> str:
    """An apostrophe that no escape needs is a part of the name."""
    name = unquote(heading[1:])
    return name if heading.startswith("'") and _needs_escaping(name) else heading


def _frequency_name(names: list[str], wanted: str | None, bare: list[str]) -> int:
    if wanted is not None:
        found = [
            i
            for i, name in enumerate(names)
            if wanted.casefold() in (name.casefold(), bare[i].casefold())
        ]
        if not found:
            raise unknown_name(wanted, names, "entry", "It")
    else:
        found = [
            i
            for i, name in enumerate(bare)
            if _FREQUENCY.fullmatch(name) and not _SPREAD.fullmatch(name)
        ]
    if len(found) != 1:
        raise InputError(
            f"It is not clear which of {listed(names)} holds the frequencies. Name it with "
            "`frequencies`."
        )
    return found[0]


def from_table(rows: list[Row], wanted: str | None, decimal: str | None) -> ModalFile:
    """A row per mode under a line of names, or a column per mode beside a column of names."""
    rows = [[cell.strip() for cell in row] for row in rows if any(cell.strip() for cell in row)]
    exported = [*FIRST_COLUMNS, *WRITTEN_COLUMNS]
    for at, row in enumerate(rows):
        if list(row[: len(exported)]) == exported and wanted in (None, "frequency", exported[1]):
            return _from_export(row, rows[at + 1 :], decimal)
    first = next(
        (
            i
            for i, row in enumerate(rows)
            if any(map(is_number, row[1:] or row)) and not COMMENT.match(row[0])
        ),
        None,
    )
    if first is None:
        raise InputError("It has no rows of numbers. Check that it is the right file.")
    body = [row for row in rows[first:] if not COMMENT.match(row[0])]
    while not any(map(is_number, body[-1])):  # a footer
        body.pop()
    width = max(map(len, body))
    grid = [[*row, *[""] * (width - len(row))] for row in body]
    labels = [split_frequency(row[0])[0] for row in grid]
    if any(_FREQUENCY.fullmatch(label) or label == wanted for label in labels):
        names, units, cells = [row[0] for row in grid], [""] * len(grid), [row[1:] for row in grid]
    else:
        above = [[*row, *[""] * width][:width] for row in rows[:first][-2:]]
        last = {cell.strip("()[]").lower() for cell in above[-1]} if len(above) == 2 else {"none"}
        has_units = bool(last & {"hz", "khz", "rad/s"}) or last <= {"-", ""}
        if not above:
            raise InputError("It has no line of names. Add one, such as: frequency,x1,x2")
        names = [
            COMMENT.sub("", name, 1) if COMMENT.match(name) else name
            for name in above[0 if has_units else -1]
        ]
        units = [cell.strip("()[]") for cell in above[1]] if has_units else [""] * width
        cells = [list(column) for column in zip(*grid, strict=True)]
    decimal = decimal or decimal_mark([cell for row in cells for cell in row])
    bare = [split_unit(name)[0] for name in names]
    units = [unit or split_unit(name)[1] for name, unit in zip(names, units, strict=True)]
    at = _frequency_name(names, wanted, [split_frequency(name)[0] for name in names])
    kept = [
        i for i, cell in enumerate(cells[at]) if cell or not all(is_blank(row[i]) for row in cells)
    ]

    def numbers(i: int) -> np.ndarray:
        return _numbers(names[i], [cells[i][j] for j in kept], decimal)

    # Other tables may give damping in per cent, or errors of another kind, without saying so.
    words = [name.lower().replace(" ", "_") for name in bare]
    is_ours = set(WRITTEN_COLUMNS) <= set(words)
    shapes, other_rows = {}, {}
    for i, name in enumerate(names if is_ours else bare):
        if i == at or _is_remarks(cells[i]) or words[i] == MASS_COLUMN:
            continue
        if is_ours:  # its points may have any name
            is_shape = words[i] not in ("", "mode", *WRITTEN_COLUMNS)
        else:
            is_shape = not (
                _NOT_A_SHAPE.fullmatch(name) or _SPREAD.fullmatch(name) or units[i] == "%"
            )
        if is_shape and name in shapes:
            raise InputError(f"Two of its columns are called {name!r}. Rename one.")
        if is_shape:
            shapes[name] = numbers(i)
        elif all(is_number(cell) or is_blank(cell) for cell in cells[i]):
            other_rows[name] = numbers(i)
    if not is_ours and "Q" in shapes and _is_quality_factor(shapes["Q"], shapes):
        other_rows["Q"] = shapes.pop("Q")
    read = (*WRITTEN_COLUMNS, MASS_COLUMN) if is_ours else (MASS_COLUMN,)
    more = {name: numbers(words.index(name)) for name in read if name in words}
    return ModalFile(in_hertz(numbers(at), names[at], units[at]), shapes, more, other_rows)


def _is_quality_factor(values: np.ndarray, shapes: Mapping[str, np.ndarray]) -> bool:
    """Q may also name a point, but then others have letters too, and its values have any sign."""
    is_lettered = any(len(name) == 1 and name.isalpha() for name in shapes.keys() - {"Q"})
    return not is_lettered and bool((values > 0.5).all())


def _numbers(name: str, cells: Sequence[str], decimal: str) -> np.ndarray:
    try:
        return np.array([to_number(cell, decimal) for cell in cells])
    except ValueError as error:
        raise InputError(
            f"{name!r} has {error.args[0]!r}, which is not a number. Mend it."
        ) from None


def _from_export(headings: Row, rows: Sequence[Row], decimal: str | None) -> ModalFile:
    """What `FoundModes.export` wrote. Its columns go by position, so a point may have any name."""
    body = [row for row in rows if is_number(cell_at(row, 1)) and not COMMENT.match(row[0])]
    if not body:
        raise InputError("It has no rows of numbers. Check that it is the right file.")
    mark = decimal or decimal_mark([cell for row in body for cell in row])
    columns = [
        (name, [cell_at(row, i) for row in body])
        for i, name in enumerate(headings)
        if name and (i < 2 or not _is_remarks([cell_at(row, i) for row in body]))
    ]
    first = len(FIRST_COLUMNS) + len(WRITTEN_COLUMNS)
    first += cell_at(headings, first) == MASS_COLUMN
    frequencies, *values = (_numbers(name, cells, mark) for name, cells in columns[1:])
    named = list(zip((name for name, _ in columns[2:]), values, strict=True))
    shapes = {_from_heading(name): shape for name, shape in named[first - 2 :]}
    return ModalFile(frequencies, shapes, dict(named[: first - 2]))


def _is_remarks(cells: Sequence[str]) -> bool:
    return not any(map(is_number, cells)) and not all(map(is_blank, cells))


def from_arrays(variables: list[Variable], wanted: str | None, matrix: str | None) -> ModalFile:
    """A vector of frequencies, and a matrix with a column per mode."""
    arrays = {
        name: np.squeeze(value)
        for name, value, _, _ in variables
        if value.dtype.kind in "iufc" and value.size
    }
    vectors = [name for name, value in arrays.items() if value.ndim <= 1]
    last = [re.split(r"[./]", name)[-1] for name in vectors]
    bare = last if wanted else [split_frequency(name)[0] for name in last]
    at = _frequency_name(vectors, wanted, bare)
    frequencies = in_hertz(np.atleast_1d(arrays[vectors[at]]), last[at])
    fitting = [
        name
        for name, value in arrays.items()
        if value.ndim == 2 and len(frequencies) in value.shape
    ]
    if matrix is not None and matrix not in fitting:
        raise unknown_name(matrix, fitting, f"matrix of {len(frequencies)} modes", "It")
    if matrix is None and len(fitting) > 1:
        raise InputError(f"Any of {listed(fitting)} may hold the shapes. Name it with `shapes`.")
    if not fitting:
        return ModalFile(frequencies, {}, {})
    rows = arrays[matrix or fitting[0]]
    rows = rows if rows.shape[1] == len(frequencies) else rows.T
    return ModalFile(frequencies, {f"x{i}": row for i, row in enumerate(rows, 1)}, {})
