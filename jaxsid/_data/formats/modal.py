"""Modal data in files. Each reader gives frequencies, and shapes by the file's own names."""

import re

import numpy as np

from jaxsid._data.formats.arrays import Variable
from jaxsid._data.formats.cells import decimal_mark, is_blank, is_number, to_number
from jaxsid._data.formats.column import split_unit
from jaxsid._data.formats.table import COMMENT, Row
from jaxsid._errors import InputError, listed, unknown_name

# Frequencies, shapes, and further arguments of `Modes`.
Found = tuple[np.ndarray, dict[str, np.ndarray], dict[str, np.ndarray]]

WRITTEN_COLUMNS = ("frequency_sigma", "damping", "damping_sigma", "shape_sigma")
MASS_COLUMN = "modal_mass"

_FREQUENCY = re.compile(r"(.*freq.*|f|f_?n|f_?hz|omega.*|w_?n?)", re.IGNORECASE)
_NOT_A_SHAPE = re.compile(
    r"(modes?|mode\W?(no|nr|number)\.?|no\.?|#|n|index|.*damp.*|zeta|xi|period|)",
    re.IGNORECASE,
)
_SPREAD = re.compile(r".*(sigma|std|\bsd\b|dev\b|deviation|error|uncert|\bcov\b).*", re.IGNORECASE)


def _in_hertz(values: np.ndarray, name: str, unit: str) -> np.ndarray:
    unit = unit.lower().replace(" ", "").strip("-")
    if "rad" in unit or "rad" in name.lower():
        return values / (2 * np.pi)
    if unit not in ("", "hz", "khz") or (
        not unit and re.fullmatch(r"omega.*|w_?n?", name, re.IGNORECASE)
    ):
        raise InputError(f"{name!r} may not be in Hz. Convert it, and name it 'frequency'.")
    return values * (1e3 if unit == "khz" else 1)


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


def from_table(rows: list[Row], wanted: str | None, decimal: str | None) -> Found:
    """A row per mode under a line of names, or a column per mode beside a column of names."""
    rows = [[cell.strip() for cell in row] for row in rows if any(cell.strip() for cell in row)]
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
    labels = [split_unit(row[0])[0] for row in grid]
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
    at = _frequency_name(names, wanted, bare)
    kept = [
        i for i, cell in enumerate(cells[at]) if cell or not all(is_blank(row[i]) for row in cells)
    ]

    def numbers(i: int) -> np.ndarray:
        try:
            return np.array([to_number(cells[i][j], decimal) for j in kept])
        except ValueError as error:
            raise InputError(
                f"{names[i]!r} has {error.args[0]!r}, which is not a number. Mend it."
            ) from None

    # Other tables may give damping in per cent, or errors of another kind, without saying so.
    words = [name.lower().replace(" ", "_") for name in names]
    is_ours = set(WRITTEN_COLUMNS) <= set(words)

    def is_shape(i: int) -> bool:
        remarks = not any(map(is_number, cells[i])) and not all(map(is_blank, cells[i]))
        if words[i] == MASS_COLUMN:
            return False
        if is_ours:  # its points may have any name
            return not (i == at or remarks or words[i] in ("", "mode", *WRITTEN_COLUMNS))
        return not (
            i == at or remarks or _NOT_A_SHAPE.fullmatch(bare[i]) or _SPREAD.fullmatch(bare[i])
        )

    shapes = {name: numbers(i) for i, name in enumerate(names if is_ours else bare) if is_shape(i)}
    more = {name: numbers(words.index(name)) for name in WRITTEN_COLUMNS if is_ours}
    if MASS_COLUMN in words:
        more[MASS_COLUMN] = numbers(words.index(MASS_COLUMN))
    return _in_hertz(numbers(at), bare[at], units[at] or split_unit(names[at])[1]), shapes, more


def from_arrays(variables: list[Variable], wanted: str | None, matrix: str | None) -> Found:
    """A vector of frequencies, and a matrix with a column per mode."""
    arrays = {
        name: np.squeeze(value)
        for name, value, _, _ in variables
        if value.dtype.kind in "iufc" and value.size
    }
    vectors = [name for name, value in arrays.items() if value.ndim <= 1]
    bare = [re.split(r"[./]", name)[-1] for name in vectors]
    at = _frequency_name(vectors, wanted, bare)
    frequencies = _in_hertz(np.atleast_1d(arrays[vectors[at]]), bare[at], "")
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
        return frequencies, {}, {}
    rows = arrays[matrix or fitting[0]]
    rows = rows if rows.shape[1] == len(frequencies) else rows.T
    return frequencies, {f"x{i}": row for i, row in enumerate(rows, 1)}, {}
