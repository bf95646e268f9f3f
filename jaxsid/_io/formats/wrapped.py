"""One channel whose values run on from line to line, as in strong-motion records."""

import re
from collections.abc import Sequence

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._io.formats.cells import is_number, to_number
from jaxsid._io.formats.column import Column, Dialect
from jaxsid._io.formats.lines import split
from jaxsid._io.formats.table import Row, TableLayout, is_skipped

_FEWEST_VALUES = 48
_CLOSER = 0.7  # than values one row apart, for those that follow each other


def looks_wrapped(rows: Sequence[Row], decimal: str) -> bool:
    """Whether each value is nearer the next one, also across a line's end, than the one below."""
    width = len(rows[0]) if rows else 0
    whole = [row for row in rows[:1000] if len(row) == width and all(map(is_number, row))]
    if width < 2 or len(whole) < max(4, _FEWEST_VALUES / width):
        return False
    try:
        table = np.array([[to_number(cell, decimal) for cell in row] for row in whole])
    except ValueError:
        return False
    with np.errstate(all="ignore"):
        onward = np.column_stack([np.diff(table, axis=1)[:-1], table[1:, 0] - table[:-1, -1]])
        below = np.abs(np.diff(table, axis=0)).mean(0)
        return bool(np.abs(onward).mean(0).max() < _CLOSER * below.min())


def numbers(rows: Sequence[Row], first: int, decimal: str = ".") -> np.ndarray:
    """Their cells, row after row. Words may follow them. `first` is the first row's line."""
    values: list[float] = []
    ended = None
    for number, row in enumerate(rows, first):
        cells = [cell for cell in row if cell.strip()]
        if is_skipped(row):
            continue
        try:
            found = [to_number(cell, decimal) for cell in cells]
        except ValueError as error:
            ended = ended or f"Line {number} has {error.args[0]!r}, which is not a number."
            if not is_number(cells[0]):
                continue
        if ended:
            raise InputError(f"{ended} Mend it.")
        values += found
    return np.array(values)


def fields(lines: Sequence[str], width: int | None = None) -> list[Row]:
    """Cut at a fixed `width`, or else at spaces and at the minus sign of a number that touches."""
    if width is None:
        return [re.sub(r"(?<![eEdD\s])-", " -", line).split() or [""] for line in lines]
    return [[line[i : i + width] for i in range(0, len(line), width)] or [""] for line in lines]


def read_wrapped(
    text: str, first: int, layout: TableLayout, dialect: Dialect, decimal: str
) -> list[Column]:
    values = numbers(split(text.split("\n"), dialect.delimiter or " "), first, decimal)
    return [Column("0", values, dt=layout.dt, t0=layout.t0)]
