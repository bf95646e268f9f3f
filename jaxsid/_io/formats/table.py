"""Find the data, names and units in a grid of text cells, from a text file or a spreadsheet."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jaxsid._core.errors import InputError
from jaxsid._io.formats.cells import is_blank, is_marker, is_number, is_value
from jaxsid._io.formats.column import (
    SECONDS,
    agreed_step,
    check_size,
    stated_start,
    stated_step,
)
from jaxsid._io.formats.stamps import is_stamp

Row = Sequence[str]

COMMENT = re.compile(
    r"\s*(#(?!n/?a\b|nv\b|div/0|(?:num|zahl|value|wert|ref|bezug)!|name\?)"
    r"|%|//|!|\*(?!\*\*+\s*$)|;(?=\s*(?:[^\W\d]|$)))+\s*",
    re.IGNORECASE,
)
TIME_NAME = re.compile(r"(t|time|timestamp|zeit|temps|tiempo)\b.*", re.IGNORECASE)
_BASE = r"[munkMGc\u00b5\u03bc]?(?:m|s|g|N|V|A|Pa|Hz|rad|deg|lbf?|in|ft|Nm|bar|strain|\u03b5|G|sec)"
_UNIT = re.compile(
    rf"[(\[].*[)\]]|-|%|1|\u00b0.?|(?i:volts?|counts?|sequence|samples?|rpm|newtons?|psi|dB)"
    rf"|(?:1|{_BASE})(?:\^?-?\d|[\u00b2\u00b3]|[ ./*\u00b7]+{_BASE})*"
)
_LIST_OF_NAMES = re.compile(r"(headers?|fields?|columns?|names?|labels?)\s*(:\s*|$)", re.IGNORECASE)
_UNITS_LABEL = re.compile(r"units?:?", re.IGNORECASE)
_NOTE = re.compile(
    r"\W*(.*?[^\W\d].*?)[\s:=,;]+([-+]?[\d.,]*\d(?:[eE][-+]?\d+)?)[\s,;]*([^\s,;]*)[\s,;]*"
)
_LONGEST_HEADER = 60  # rows


def cell_at(row: Row, i: int) -> str:
    return row[i] if i < len(row) else ""


def is_skipped(row: Row) -> bool:
    return not any(cell.strip() for cell in row) or bool(COMMENT.match(row[0]))


class Headings(NamedTuple):
    names: Row = ()
    units: Row = ()
    aliases: Row = ()  # a further row of names


@dataclass(frozen=True)
class TableLayout:
    start: int  # the first row of data
    core: tuple[int, ...]  # the columns that hold data in most rows
    width: int  # the usual count of cells
    headings: Headings
    stamped: frozenset[int] = frozenset()  # the columns of clock stamps
    worded: frozenset[int] = frozenset()  # and those of text
    dt: float | None = None
    t0: float = 0.0


def find_layout(rows: Sequence[Row], spaced: bool = False) -> TableLayout:
    """`rows` are the first of the table. If `spaced`, names may have been split at spaces."""
    filled = [row for row in rows if not is_skipped(row) and any(map(is_value, row))]
    if not filled:
        raise InputError("It has no rows of numbers. Check that it is the right file.")
    body = filled[len(filled) // 2 :][-100:]
    widest = max(map(len, body))
    check_size(0, widest)
    core = tuple(
        i for i in range(widest)
        if 2 * sum(is_value(cell_at(row, i)) for row in body) > len(body)
    ) or tuple(i for i in range(widest) if is_value(cell_at(body[-1], i)))  # fmt: skip
    stamped, worded = set(), set()
    for i in range(widest):
        cells = [cell for row in body if not is_blank(cell := cell_at(row, i))]
        if 2 * sum(map(is_stamp, cells)) > len(cells):
            stamped.add(i)
        elif cells and not any(is_value(cell) or is_marker(cell) for cell in cells):
            worded.add(i)

    def fits(row: Row, i: int) -> bool:
        return is_stamp(row[i]) if i in stamped else is_number(row[i])

    def is_data(row: Row) -> bool:
        return (
            not is_skipped(row)
            and len(row) > core[-1]
            and any(fits(row, i) or is_marker(row[i]) for i in core)
            and all(fits(row, i) or is_blank(row[i]) or is_marker(row[i]) for i in core)
        )

    def is_heading(row: Row) -> bool:
        return not is_skipped(row) and not any(is_value(cell_at(row, i)) for i in core)

    start = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
    # A note with numbers in it can pass for data, but then more of the header follows soon.
    for i in range(start + 1, min(start + 30, len(rows) - 1)):
        partial = start < len(rows) and not all(cell_at(rows[start], c).strip() for c in core)
        lone = len(core) > 1 and i == start + 1 and all(cell_at(rows[i], c).strip() for c in core)
        if i > start and is_heading(rows[i]) and not is_data(rows[i]) and (partial or lone):
            start = next((j for j in range(i, len(rows)) if is_data(rows[j])), start)
    above = [row for row in rows[:start] if any(cell.strip() for cell in row)]
    last = above[-1] if above else [""]
    if len(core) > 1 and not is_skipped(last) and len(last) > core[0]:
        headed = len(above) > 1 and _has_time(above[-2])
        numbers_follow = len(last) > core[-1] and all(fits(last, i) for i in core[1:])
        bad_time = headed and numbers_follow and re.search(r"\d", last[core[0]])
        if fits(last, core[0]) or bad_time:  # a first row of data, with a bad cell
            start = max(i for i in range(start) if rows[i] is last)
            above.pop()
    width = sorted(map(len, body))[len(body) // 2]
    headings = find_headings(above, core, widest, spaced)
    dt, t0 = _stated_clock(above, rows[start : start + 30], core)
    return TableLayout(start, core, width, headings, frozenset(stamped), frozenset(worded), dt, t0)


def _as_names(row: Row, core: Sequence[int], width: int, spaced: bool) -> list[str] | None:
    """Its cells, if they could head the columns."""
    cells = [cell.strip() for cell in row]
    if COMMENT.match(row[0]):
        cells[0] = COMMENT.sub("", row[0], 1).strip()
        if spaced and not cells[0] and len(cells) > 1:
            del cells[0]
        if label := _LIST_OF_NAMES.match(cells[0]):
            rest = cells[0][label.end() :]
            cells = [rest, *cells[1:]] if rest else cells[1:]
    parted_otherwise = len(core) > 1 and sum(map(bool, cells)) == 1 and bool(cells[0])
    if spaced and not parted_otherwise:
        cells = _join_units([cell for cell in cells if cell], width)
        return cells if len(cells) == width else None
    if parted_otherwise:  # than the data are; or a title, which would not start with a time
        for pattern in (r"\s*[,;\t]\s*", r"\s{2,}", r"\s+"):
            parts = _join_units(re.split(pattern, cells[0]), core[-1] + 1)
            headed = TIME_NAME.fullmatch(parts[0]) or all(part[-1:] in ")]" for part in parts)
            if len(parts) == core[-1] + 1 and headed:
                return parts
        return None
    words = sum(bool(cell_at(cells, i)) and not is_value(cells[i]) for i in core)
    named = sum(bool(cell_at(cells, i)) for i in core)
    unnamed_index = named == len(core) - 1 and not cell_at(cells, core[0])
    return cells if words and (named > 1 or len(core) == 1 or unnamed_index) else None


def _are_units(row: Row, core: Sequence[int]) -> bool:
    cells = [cell for i in core if (cell := cell_at(row, i))]
    known = sum(bool(_UNIT.fullmatch(cell)) or cell.casefold() in SECONDS for cell in cells)
    return 2 * known >= len(cells) and not _has_time(row)


def _has_time(row: Row) -> bool:
    return any(TIME_NAME.fullmatch(cell) for cell in row)


def find_headings(above: Sequence[Row], core: Sequence[int], width: int, spaced: bool) -> Headings:
    """The names are the last row that could be, unless units follow an earlier one."""
    rows = [_as_names(row, core, width, spaced) for row in above[-_LONGEST_HEADER:]]
    found = [row for row in rows if row]
    near = [row for row in rows[-4:] if row]
    if len(near) > 1 and _are_units(near[-1], core):
        at = len(found) - 1
    else:
        pairs = range(len(found) - 1, 0, -1) if len(core) > 1 else ()
        at = next((i for i in pairs if _are_units(found[i], core) and _has_time(found[i - 1])), 0)
        if len(near) > 1 and len(core) > 1 and not at and _has_time(near[-2]):
            at = len(found) - 1
        if near and _has_time(near[-1]):
            at = 0
    if not at:
        return Headings(near[-1] if near else ())
    if _UNITS_LABEL.fullmatch(found[at][0]) and len(core) > 1:
        return _labelled_headings(found[:at], found[at], core)
    aliases = found[at - 2] if at > 1 and _has_time(found[at - 2]) else ()
    return Headings(found[at - 1], [cell.strip("()[] ") for cell in found[at]], aliases)


def _labelled_headings(rows: Sequence[Row], units: Row, core: Sequence[int]) -> Headings:
    """Each row starts with its label, as "Offset" or "Unit". Those of numbers are not the names."""
    worded = [row for row in rows if not any(is_value(cell_at(row, i)) for i in core)]
    names = (worded or rows)[-1]
    first = names[0] if _has_time(names[:1]) else ""
    return Headings([first, *names[1:]], ["", *(cell.strip("()[] ") for cell in units[1:])])


def _join_units(cells: list[str], width: int) -> list[str]:
    """Rejoin "Time", "(s)", which splitting at spaces took apart."""
    joined: list[str] = []
    for cell in cells:
        if len(cells) > width and joined and cell[:1] in ("(", "["):
            joined[-1] += " " + cell
        else:
            joined.append(cell)
    return joined


def _stated_clock(
    above: Sequence[Row], beside: Sequence[Row], core: Sequence[int]
) -> tuple[float | None, float]:
    """The step and the start that notes give."""
    notes = [" ".join(row) for row in above] + [" ".join(row[: core[0]]) for row in beside]
    for keys, values in itertools.pairwise(above):  # names in one row, values below
        notes += [f"{key} {value}" for key, value in zip(keys, values, strict=False)]
    steps, starts = [], set()
    for note in notes:
        match = _NOTE.fullmatch(note) if len(note) < 200 else None
        # 1,000 or 1.000 is ambiguous.
        if match and is_number(match[2]) and not re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", match[2]):
            stated = match[1], match[2].replace(",", "."), match[3]
            steps.append(stated_step(*stated))
            starts.add(stated_start(*stated))
    known = [start for start in starts if start is not None]
    return agreed_step(steps), known[0] if len(known) == 1 else 0.0
