"""LabVIEW measurement files. Each segment may have a header, with its own start and step."""

import contextlib
import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._io.formats.body import Body
from jaxsid._io.formats.cells import decimal_mark, is_number, to_number
from jaxsid._io.formats.column import Column, Dialect, check_size, nanoseconds
from jaxsid._io.formats.lines import HEAD, count_lines, read_lines, split
from jaxsid._io.formats.table import Headings, Row, TableLayout

# Rates of common converters, which a step of six decimals cannot tell from their neighbours.
_USUAL_RATES = np.append(np.outer([1, 5, 25, 125], 2.0 ** np.arange(4, 18)), [44100, 48000, 96000])
_HEADER_LINES = 100  # at most


def read_lvm(path: Path, dialect: Dialect) -> list[Column]:
    rows = count_lines(path) - _HEADER_LINES
    check_size(rows, 1, rows)
    lines = [line.rstrip(" ") for line in read_lines(path, dialect.encoding)]
    delimiter = "," if any(re.match(r"Separator\WComma", line) for line in lines[:30]) else "\t"
    dialect = replace(dialect, delimiter=delimiter)
    heads = [i for i, line in enumerate(lines) if line.startswith("X_Value")]
    if not heads:
        raise InputError("It has a header but no data. Export it again.")
    if lines[-1].strip():
        dialect.incomplete("It ends within a line.")
        lines.pop()
    check_size(len(lines) * lines[heads[0]].count(delimiter))
    notes: dict[str, Row] = {}
    runs: list[list[list[Column]]] = []
    header = range(heads[0])
    for head, following in itertools.pairwise([*heads, len(lines)]):
        notes |= {row[0]: row for row in split([lines[i] for i in header], delimiter)}
        words = (i for i in range(head + 1, following) if lines[i].startswith("Channels"))
        header = range(next(words, following), following)
        segment = _segment(lines[head : header.start], head + 1, notes, dialect)
        if runs and _continues(runs[-1], segment):
            runs[-1].append(segment)
        else:
            runs.append([segment])
        notes = {key: row for key, row in notes.items() if key != "Samples"}
    return _on_one_clock([_joined(run, part) for part, run in enumerate(runs)])


def _segment(lines: list[str], first: int, notes: dict[str, Row], dialect: Dialect) -> list[Column]:
    """From its line of names on."""
    names, *rows = split(lines[:200], dialect.delimiter or "\t")
    core = tuple(i for i, name in enumerate(names) if name and name not in ("X_Value", "Comment"))
    decimal = (
        dialect.decimal
        or notes.get("Decimal_Separator", [""])[-1].strip()
        or decimal_mark([cell for row in [*rows, notes.get("Delta_X", [])] for cell in row])
    )
    text = "\n".join(lines[1:])
    special = re.compile(r"\*\*\*Start_Special.*?End_Special[^\n]*", re.DOTALL)
    text = special.sub(lambda block: "\n" * block[0].count("\n"), text)
    width = max(core[-1] + 1, len(rows[0]) if rows else 0)
    positions = Headings([str(i) for i in range(len(names))])
    body = Body(TableLayout(0, core, width, positions), dialect, decimal)
    body.add_text(text, first + 1, quickly=len(text) > HEAD)
    found = {int(column.name): column for column in body.columns()}

    def note(key: str, i: int) -> str:
        cells = [cell for cell in notes.get(key, [])[1:] if cell.strip()]
        aligned = notes.get(key, [])[i : i + 1]
        return cells[core.index(i)] if len(cells) == len(core) else "".join(aligned)

    columns = []
    for i in core:
        if (axis := note("X_Dimension", i)) not in ("", "Time"):
            raise InputError(f"It holds {names[i]!r} against {axis.lower()}, not a time record.")
        x = found.get(max(j for j in range(i) if names[j] == "X_Value"))
        dt, t0 = (to_number(note(key, i), decimal) for key in ("Delta_X", "X0"))
        column = replace(
            found[i],
            name=names[i],
            unit=note("Y_Unit_Label", i),
            dt=dt if dt > 0 else None,
            t0=float(np.nan_to_num(t0)),
            t=None if x is None or x.words else x.values,
            epoch=_date(note("Date", i), note("Time", i)),
            doubt=_rounding(note("Delta_X", i), dt),
            breaks=(),
        )
        if is_number(note("Samples", i)):
            stated, length = int(note("Samples", i)), len(column.values)
            if length < stated:
                dialect.incomplete(f"{names[i]!r} has {length} of its {stated} samples.")
            elif np.isnan(column.values[stated:]).all():  # another channel is longer
                column = column.cut(0, stated)
        columns.append(column)
    return columns


def _date(day: str, time: str) -> int | None:
    with contextlib.suppress(ValueError):
        if day.strip() and time.strip():
            return nanoseconds(
                f"{day.strip().replace('/', '-')}T{time.strip().replace(',', '.')[:18]}"
            )
    return None


def _rounding(text: str, dt: float) -> str | None:
    """LabVIEW writes a step with six decimals, which may leave it only two or three digits."""
    if not (dt > 0 and re.fullmatch(r"\s*\d+[.,]\d{6}\s*", text)):
        return None
    share, rate = 0.5e-6 / dt, 1 / dt
    gaps = np.abs(_USUAL_RATES / rate - 1)
    rivals = _USUAL_RATES[(gaps <= 1.001 * share) & (gaps > 1e-9)]
    if share < 1e-4 or not (len(rivals) or abs(rate - round(rate)) > 1e-6):
        return None
    guess = f"; it may be {rivals[0]:g} Hz" if len(rivals) else ""
    return (
        f"The file gives its step as {text.strip()} s, so its rate of {rate:.5g} Hz is known to "
        f"{100 * share:.1g}% only{guess}. Give the true one as `fs`."
    )


def _continues(run: Sequence[list[Column]], segment: list[Column]) -> bool:
    """Whether a segment starts where the run so far ends, as far as the file says."""
    if [(c.name, c.dt) for c in run[0]] != [(c.name, c.dt) for c in segment]:
        return False
    last, new = run[-1][0], segment[0]
    if last.t is not None and new.t is not None:
        return bool(0 < new.t[0] - last.t[-1] < 20 * (last.dt or np.inf))
    later = new.t0 - last.t0 or ((new.epoch or 0) - (last.epoch or 0)) / 1e9
    if not later or not last.dt:
        return True
    return abs(later - len(last.values) * last.dt) <= last.dt / 2 + 0.5e-6 * len(last.values)


def _joined(run: Sequence[list[Column]], part: int) -> list[Column]:
    columns = []
    for pieces in zip(*run, strict=True):
        times = [piece.t for piece in pieces if piece.t is not None]
        column = replace(
            pieces[0],
            values=np.concatenate([piece.values for piece in pieces]),
            t=np.concatenate(times) if len(times) == len(pieces) else None,
            problem=next((piece.problem for piece in pieces if piece.problem), None),
            part=part,
        )
        columns.append(column)
    return columns


def _on_one_clock(runs: list[list[Column]]) -> list[Column]:
    """A header's date is that of its first sample. Later runs count from the first one's zero."""
    first, columns = runs[0][0], []
    for column in itertools.chain(*runs):
        if column.epoch is None or first.epoch is None:
            columns.append(column)
            continue
        start, origin = (c.t0 if c.t is None else float(c.t[0]) for c in (column, first))
        shift = (column.epoch - first.epoch) / 1e9 if start == origin else 0.0
        t = None if column.t is None else column.t + shift
        epoch = first.epoch - round(1e9 * origin)
        columns.append(replace(column, t0=column.t0 + shift, t=t, epoch=epoch))
    return columns
