"""The rows of a table as columns of numbers. They come in pieces, so that little text is held."""

import contextlib
import io
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._data.units import split_unit
from jaxsid._io.formats.cells import MISSING, is_blank, is_marker, is_number, is_value, to_number
from jaxsid._io.formats.column import Column, Dialect
from jaxsid._io.formats.lines import split
from jaxsid._io.formats.stamps import LONGEST, STAMPS, parse_stamps, stamp_column
from jaxsid._io.formats.table import (
    TIME_NAME,
    Headings,
    Row,
    TableLayout,
    cell_at,
    find_headings,
    is_skipped,
)

_SMALL = 1 << 15  # characters, below which text that pandas refuses is read row by row
_PARTS = 8  # into which longer text is cut, to find where pandas fails
_LONGEST_FOOTER = 100  # rows


class TextLine(NamedTuple):
    number: int
    row: Row


@dataclass
class _Part:
    """Rows under one set of headings."""

    headings: Headings
    length: int = 0
    pieces: dict[int, list[tuple[int, np.ndarray]]] = field(default_factory=dict)  # with offsets
    problems: dict[int, str] = field(default_factory=dict)
    breaks: list[int] = field(default_factory=list)


class Body:
    """Add all the rows from the first of data on, and then take the `columns`."""

    def __init__(self, layout: TableLayout, dialect: Dialect, decimal: str) -> None:
        self._layout, self._dialect, self._decimal = layout, dialect, decimal
        self._spaced = dialect.delimiter == " "
        self._parts = [_Part(layout.headings)]
        self._held: list[TextLine] = []  # rows of words: a footer, unless data follow
        self._short: list[TextLine] = []  # the first few with too few cells; and too many
        self._long: list[TextLine] = []
        self._long_count, self._last = 0, 0

    def add_text(self, text: str, first: int, quickly: bool = True) -> None:
        """Whole lines, of which the first has that number. `quickly` lets pandas try them."""
        if quickly and (found := self._read_quickly(text)) is not None:
            self._end_headings()
            self._append(found)
            self._last = first
        elif not quickly or len(text) <= _SMALL or text.count("\n") <= _PARTS:
            self.add_rows(split(text.split("\n"), self._dialect.delimiter or ","), first)
        else:
            cuts = {text.rfind("\n", 0, len(text) * i // _PARTS) + 1 for i in range(_PARTS)}
            for a, b in itertools.pairwise([*sorted(cuts), len(text)]):
                self.add_text(text[a:b], first)
                first += text.count("\n", a, b)

    def _read_quickly(self, text: str) -> dict[int, np.ndarray] | None:
        """None if the text needs a closer look."""
        import pandas as pd

        layout, delimiter = self._layout, self._dialect.delimiter or ","
        kinds = {i: f"S{LONGEST}" if i in layout.stamped else "f8" for i in range(layout.width)}
        data = text.encode("utf-8", "replace")
        try:
            frame = pd.read_csv(
                io.BytesIO(data),
                sep=r"\s+" if self._spaced else delimiter,
                decimal=self._decimal,
                header=None,
                dtype=kinds | dict.fromkeys(layout.worded, "S1"),
                na_values=list(MISSING),
            )
            if len(frame.columns) != layout.width:
                return None
            found = {i: frame[i].to_numpy() for i in frame.columns if i not in layout.worded}
            stamps = {
                i: parse_stamps(found[i].astype(f"S{LONGEST}", copy=False)) for i in layout.stamped
            }
        except (ValueError, KeyError):
            return None
        last = frame[layout.width - 1]
        if last.dtype.kind != "f" or last.isna().any():  # pandas pads short rows
            expected = len(frame) * (layout.width - 1)
            if self._spaced or text.count(delimiter) != expected:
                return None
        numbers = [found[i] for i in layout.core if i in found and i not in stamps]
        if not stamps and np.isnan(numbers[0]).any() and np.isnan(numbers).all(0).any():
            return None  # it keeps rows of empty cells too
        return found | stamps

    def add_rows(self, rows: Sequence[Row], first: int) -> None:
        data: list[TextLine] = []
        for number, row in enumerate(rows, first):
            if self._is_data(row):
                if self._held:
                    self._convert(data)
                    data = []
                    self._end_headings()
                data.append(TextLine(number, row))
            elif any(cell.strip() for cell in row):
                self._held.append(TextLine(number, row))
        self._convert(data)

    def _is_data(self, row: Row) -> bool:
        """Rows that start with a word are not, such as "Mean, 0.2"."""
        lead = cell_at(row, self._layout.core[0]).strip()
        if is_skipped(row):
            return False
        if not lead:
            cells = [cell for cell in row if not is_blank(cell)]
            return not cells or any(map(is_value, cells)) or any(map(is_marker, cells))
        if lead[0] in "+-.0123456789" and lead[-1].isdigit():
            return True
        return is_value(lead) or is_blank(lead) or is_marker(lead) or lead[0].isdigit()

    def _end_headings(self) -> None:
        """More data follow the rows that were held."""
        if not self._held:
            return
        held, self._held, part, core = self._held, [], self._parts[-1], self._layout.core
        rows = [row for _, row in held if not any(is_value(cell_at(row, i)) for i in core)]
        headings = find_headings(rows, core, self._layout.width, self._spaced)
        same = list(headings.names) == list(part.headings.names)
        uncommented = [line for line in held if not is_skipped(line.row)]
        if headings.names and same:
            part.breaks.append(part.length)
        elif len(core) > 1 and _names_all(headings.names, core) and uncommented:
            self._parts.append(_Part(headings))
        else:
            notes = [line for line in uncommented if len(core) > 1 and line.row in rows]
            part.breaks += [part.length] * bool(notes)
            self._convert([line for line in uncommented if line not in notes])

    def _convert(self, lines: list[TextLine]) -> None:
        if not lines:
            return
        layout, part = self._layout, self._parts[-1]
        usual, self._last = max(layout.width, len(part.headings.names)), lines[-1].number
        self._short += [line for line in lines if len(line.row) <= layout.core[-1]][:3]
        long = [line for line in lines if any(map(is_number, line.row[usual:]))]
        self._long, self._long_count = self._long or long[:1], self._long_count + len(long)
        found = {}
        for c in range(max(len(line.row) for line in lines)):
            cells = [cell_at(line.row, c) for line in lines]
            try:
                found[c] = _values(cells, self._decimal, c in layout.stamped)
            except ValueError as error:
                at = cells.index(error.args[0]) if error.args[0] in cells else 0
                name = cell_at(part.headings.names, c) or c
                part.problems.setdefault(c, _not_a_number(lines[at].number, cells[at], name))
        self._append(found, len(lines))

    def _append(self, found: dict[int, np.ndarray], count: int | None = None) -> None:
        part = self._parts[-1]
        for c, values in found.items():
            part.pieces.setdefault(c, []).append((part.length, values))
        part.length += len(next(iter(found.values()))) if count is None else count

    def columns(self) -> list[Column]:
        if sum(not is_skipped(line.row) for line in self._held) > _LONGEST_FOOTER:
            self._end_headings()
        if not self._parts[0].length:
            raise InputError("It has no complete row of numbers. Check that it is the right file.")
        self._check_widths()
        return [
            replace(column, part=i)
            for i, part in enumerate(self._parts)
            for column in _named(self._layout, part, self._joined(part))
        ]

    def _check_widths(self) -> None:
        """Channels of different length leave many rows short. One or two have lost a cell."""
        layout, rows = self._layout, sum(part.length for part in self._parts)
        if self._short and (self._spaced or len(self._short) < 3):
            number, row = self._short[0]
            symptom = (
                f"Line {number} has {len(row)} cells where the others have {layout.core[-1] + 1}: "
                f"{' '.join(row)[:60]!r}."
            )
            if number != self._last:
                raise InputError(f"{symptom} A value is missing there. Mend or delete that line.")
            if not layout.headings.names:
                symptom += " If one channel's values run on from line to line, give wrapped=True."
            self._dialect.incomplete(symptom)
            self._parts[-1].length -= 1
        if self._long and layout.core[0] == 0 and self._long_count < 0.2 * rows:
            number, row = self._long[0]
            raise InputError(
                f"Line {number} has {len(row)} cells where the others have {layout.width}. Two "
                "lines may have run together. Mend or delete that line."
            )

    def _joined(self, part: _Part) -> dict[int, Column]:
        layout, found = self._layout, {}
        for c in sorted({*part.pieces, *part.problems, *layout.core}):
            pieces, problem = part.pieces.pop(c, []), part.problems.get(c)
            if problem is None:
                blank = np.array((np.nan, -1), STAMPS) if c in layout.stamped else np.nan
                values = np.full(part.length, blank)
                while pieces:
                    first, piece = pieces.pop()
                    values[first : first + len(piece)] = piece[: part.length - first]
                try:
                    found[c] = stamp_column(values) if c in layout.stamped else Column("", values)
                    values.flags.writeable = False  # so that a record need not copy it
                    continue
                except ValueError as error:
                    problem = f"The date {error} does not exist. Mend it."
            words = c not in layout.core and (c in layout.worded or not pieces)
            found[c] = Column(
                "", np.broadcast_to(np.nan, part.length), problem=problem, words=words
            )
        return found


def _names_all(names: Row, core: Sequence[int]) -> bool:
    return all(cell_at(names, i) for i in core)


def _not_a_number(line: int, cell: str, column: str | int) -> str:
    return (
        f"Line {line} has {cell.strip()[:40]!r} in column {column!r}, which is not a number. Mend "
        "it, or leave the cell empty if nothing was measured; `skip_lines`, `delimiter` and "
        "`decimal` settle a table that was read wrongly."
    )


def _values(cells: list[str], decimal: str, stamped: bool) -> np.ndarray:
    """Raises ValueError with a cell that is neither a value nor blank."""
    if stamped:
        return parse_stamps(np.array([b"" if is_blank(c) else c.encode() for c in cells]))
    joined = "\n".join(cells)
    if "_" not in joined and (decimal == "." or "." not in joined):
        plain = joined.replace(decimal, ".").replace("D", "e").replace("d", "e").split("\n")
        with contextlib.suppress(ValueError):
            if len(plain) == len(cells):
                return np.array([cell or "nan" for cell in plain], float)
    return np.array([to_number(cell, decimal) for cell in cells])


def _counts_rows(column: Column) -> bool:
    return column.values[0] in (0, 1) and bool((np.diff(column.values) == 1).all())


def _named(layout: TableLayout, part: _Part, found: dict[int, Column]) -> list[Column]:
    """Give the columns, by position, their names, units and step."""
    names, units, aliases = part.headings
    # R writes no name above its row numbers.
    if len(names) == layout.core[-1] > 0 and 0 in found and _counts_rows(found[0]):
        next_rises = 1 in found and bool((np.diff(found[1].values) > 0).all())
        if next_rises or not TIME_NAME.fullmatch(names[0]):
            names, units, aliases = (["", *row] for row in part.headings)
    columns: list[Column] = []
    for i, column in found.items():
        name = cell_at(names, i)
        empty = not column.problem and np.isnan(column.values[0]) and np.isnan(column.values).all()
        counter = not name and names and i == 0 and (np.diff(column.values) == 1).all()
        if counter or (i not in layout.core and (empty or column.words) and not name):
            continue
        named = replace(
            column,
            name=name or str(len(columns)),
            unit=cell_at(units, i) or split_unit(name)[1],
            dt=layout.dt,
            t0=layout.t0,
            problem=f"Column {name!r} is empty." if empty else column.problem,
            words=column.words or bool(empty),
            aliases=tuple(filter(None, [cell_at(aliases, i)])),
            breaks=tuple(part.breaks),
        )
        columns.append(named)
    return columns
