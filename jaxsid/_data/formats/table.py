"""Find the data, names and units in a grid of text cells, from a text file or a spreadsheet."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxsid._data.formats.cells import (
    is_blank,
    is_number,
    is_stamp,
    is_value,
    stamps_to_seconds,
    to_number,
)
from jaxsid._data.formats.column import (
    SECONDS,
    Column,
    agreed_step,
    check_size,
    split_unit,
    stated_step,
)
from jaxsid._errors import InputError

Row = Sequence[str]

COMMENT = re.compile(r"\s*(#(?!n/?a\b|nv\b|num!|div/0|value!|ref!)|%|//|!|\*)+\s*", re.IGNORECASE)
_BASE = r"[munkMGc\u00b5\u03bc]?(?:m|s|g|N|V|A|Pa|Hz|rad|deg|lbf?|in|ft|Nm|bar|strain|\u03b5|G|sec)"
_UNIT = re.compile(
    rf"[(\[].*[)\]]|-|%|1|\u00b0.?|(?i:volts?|counts?|sequence|samples?|rpm|newtons?|psi|dB)"
    rf"|(?:1|{_BASE})(?:\^?-?\d|[\u00b2\u00b3]|[ ./*\u00b7]+{_BASE})*"
)
_TIME_NAME = re.compile(r"(t|time|zeit|temps|tiempo)\b.*", re.IGNORECASE)
_NOTE = re.compile(
    r"\W*(.*?[^\W\d].*?)[\s:=,;]+([-+]?[\d.,]*\d(?:[eE][-+]?\d+)?)[\s,;]*([^\s,;]*)[\s,;]*"
)
_LONGEST_FOOTER = 30


def _cell(row: Row, i: int) -> str:
    return row[i] if i < len(row) else ""


def _is_skipped(row: Row) -> bool:
    return not any(cell.strip() for cell in row) or bool(COMMENT.match(row[0]))


@dataclass(frozen=True)
class Layout:
    start: int  # the first row of data
    core: tuple[int, ...]  # the columns that hold data in most rows
    names: Row
    units: Row
    dt: float | None


def find_layout(rows: Sequence[Row], spaced: bool = False) -> Layout:
    """`rows` are the first of the table. If `spaced`, names may have been split at spaces."""
    filled = [row for row in rows if not _is_skipped(row) and any(map(is_value, row))]
    if not filled:
        raise InputError("It has no rows of numbers. Check that it is the right file.")
    body = filled[len(filled) // 2 :][-100:]
    width = max(map(len, body))
    check_size(0, width)
    core = tuple(
        i for i in range(width)
        if 2 * sum(is_value(_cell(row, i)) for row in body) > len(body)
    ) or tuple(i for i in range(width) if is_value(_cell(body[-1], i)))  # fmt: skip

    def is_data(row: Row) -> bool:
        return (
            not _is_skipped(row)
            and len(row) > core[-1]
            and is_value(row[core[0]]) | any(is_value(row[i]) for i in core)
            and all(is_value(row[i]) or is_blank(row[i]) for i in core)
        )

    def is_heading(row: Row) -> bool:
        return not _is_skipped(row) and not any(is_value(_cell(row, i)) for i in core)

    start = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
    # A note with numbers in it can pass for data, but then the names follow soon after.
    for i in range(start + 1, min(start + 30, len(rows) - 1)):
        if is_heading(rows[i]) and not all(_cell(rows[start], c).strip() for c in core):
            start = next((j for j in range(i, len(rows)) if is_data(rows[j])), start)
    above = [row for row in rows[:start] if any(cell.strip() for cell in row)]
    if (
        above
        and len(core) > 1
        and not _is_skipped(above[-1])
        and is_value(_cell(above[-1], core[0]))
    ):
        start = max(i for i in range(start) if rows[i] is above[-1])  # a damaged first row
        above.pop()
    names, units = _headings(above, core, width, spaced)
    return Layout(start, core, names, units, _stated_step(above, rows[start : start + 30], core))


def _headings(
    above: Sequence[Row], core: Sequence[int], width: int, spaced: bool
) -> tuple[Row, Row]:
    found = []
    for row in above[-4:]:
        cells = [
            cell.strip()
            for cell in (COMMENT.sub("", row[0], 1) if COMMENT.match(row[0]) else row[0], *row[1:])
        ]
        if spaced:
            cells = _join_units([cell for cell in cells if cell], width)
        words = sum(bool(_cell(cells, i)) and not is_value(cells[i]) for i in core)
        named = sum(bool(_cell(cells, i)) for i in core)
        if (
            len(cells) == width
            if spaced
            else (
                words
                and (
                    named > 1
                    or len(core) == 1
                    or (named == len(core) - 1 and not _cell(cells, core[0]))
                )
            )
        ):
            found.append(cells)
    if len(found) > 1:
        last = [cell for i in core if (cell := _cell(found[-1], i))]
        known = sum(bool(_UNIT.fullmatch(cell)) or cell.casefold() in SECONDS for cell in last)
        timed = [any(_TIME_NAME.fullmatch(cell) for cell in row) for row in found[-2:]]
        if not timed[1] and (2 * known >= len(last) or (timed[0] and len(core) > 1)):
            return found[-2], [cell.strip("()[] ") for cell in found[-1]]
    return (found[-1] if found else []), []


def _join_units(cells: list[str], width: int) -> list[str]:
    """Rejoin "Time", "(s)", which splitting at spaces took apart."""
    joined: list[str] = []
    for cell in cells:
        if len(cells) > width and joined and cell[0] in "([":
            joined[-1] += " " + cell
        else:
            joined.append(cell)
    return joined


def _stated_step(above: Sequence[Row], beside: Sequence[Row], core: Sequence[int]) -> float | None:
    notes = [" ".join(row) for row in above] + [" ".join(row[: core[0]]) for row in beside]
    for keys, values in itertools.pairwise(above):  # names in one row, values below
        notes += [f"{key} {value}" for key, value in zip(keys, values, strict=False)]
    steps = []
    for note in notes:
        match = _NOTE.fullmatch(note) if len(note) < 200 else None
        # 1,000 or 1.000 is ambiguous.
        if match and is_number(match[2]) and not re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", match[2]):
            steps.append(stated_step(match[1], match[2].replace(",", "."), match[3]))
    return agreed_step(steps)


def name_columns(layout: Layout, found: Mapping[int, Column]) -> list[Column]:
    """Give the columns, by position, their names, units and step."""
    columns: list[Column] = []
    for i, column in found.items():
        name = _cell(layout.names, i)
        empty = not column.words and not column.problem and bool(np.isnan(column.values).all())
        counter = not name and layout.names and i == 0 and (np.diff(column.values) == 1).all()
        if counter or (i not in layout.core and (empty or column.words) and not name):
            continue
        columns.append(
            Column(
                name or str(len(columns)),
                column.values,
                _cell(layout.units, i) or split_unit(name)[1],
                layout.dt,
                stamps=column.stamps,
                problem=column.problem or (f"Column {name!r} is empty." if empty else None),
                words=column.words or empty,
            )
        )
    return columns


def read_rows(
    rows: Sequence[Row], layout: Layout, decimal: str, first: int = 1, spaced: bool = False
) -> list[Column]:
    """The columns of a whole table. `first` is the line number of `rows[0]`."""
    lines = [i for i in range(layout.start, len(rows)) if not _is_skipped(rows[i])]
    for _ in range(_LONGEST_FOOTER):
        last = _cell(rows[lines[-1]], layout.core[0]) if len(lines) > 1 else ""
        if is_blank(last) or is_value(last) or last.strip()[0] in "+-.0123456789":
            break
        lines.pop()
    if not lines:
        raise InputError("It has no complete row of numbers. It may have been cut short.")
    short = [i for i in lines if len(rows[i]) <= layout.core[-1]]
    # Channels of different length leave many rows short; one or two mean that a cell was lost.
    if short and (spaced or len(short) < 3):
        raise InputError(
            f"Line {first + short[0]} has {len(rows[short[0]])} cells where the others have "
            f"{layout.core[-1] + 1}: {' '.join(rows[short[0]])[:60]!r}. The file may have been "
            "cut short or damaged. Mend or delete that line."
        )
    widths = np.array([len(rows[i]) for i in lines])
    usual = max(int(np.median(widths)), len(layout.names))
    for i in np.array(lines)[widths > usual] if layout.core[0] == 0 else ():
        if any(map(is_number, rows[i][usual:])) and (widths > usual).mean() < 0.2:
            raise InputError(
                f"Line {first + i} has {len(rows[i])} cells where the others have {usual}. Two "
                "lines may have run together. Mend or delete that line."
            )
    found = {}
    for c in range(widths.max()):
        cells = [_cell(rows[i], c) for i in lines]
        try:
            found[c] = _column(cells, decimal)
        except ValueError as error:
            at, name = (
                cells.index(error.args[0]) if error.args[0] in cells else 0,
                _cell(layout.names, c) or c,
            )
            problem = (
                f"Line {first + lines[at]} has {cells[at].strip()[:40]!r} in column "
                f"{name!r}, which is not a number. Mend it, or leave the cell empty if "
                "nothing was measured; `skip`, `delimiter` and `decimal` settle a "
                "table that was read wrongly."
            )
            numbers = sum(map(is_number, cells[:200]))
            words = c not in layout.core and (
                2 * numbers < min(len(cells), 200) or not layout.names
            )
            found[c] = Column("", np.full(len(cells), np.nan), problem=problem, words=words)
    return name_columns(layout, found)


def _column(cells: list[str], decimal: str) -> Column:
    if is_stamp(cells[0]):
        return Column("", stamps_to_seconds(cells), stamps=True)
    joined = "\n".join(cells)
    if "_" not in joined and (decimal == "." or "." not in joined):
        try:
            plain = joined.replace(decimal, ".").replace("D", "e").replace("d", "e").split("\n")
            if len(plain) == len(cells):
                return Column("", np.array([cell or "nan" for cell in plain], float))
        except ValueError:
            pass
    return Column("", np.array([to_number(cell, decimal) for cell in cells]))
