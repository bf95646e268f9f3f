"""Strong-motion records in text: PEER AT2, CSMIP V2, and K-NET or KiK-net."""

import contextlib
import datetime
import re
from pathlib import Path

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._io.formats.column import Column, Dialect, nanoseconds
from jaxsid._io.formats.lines import read_lines
from jaxsid._io.formats.wrapped import fields, numbers

V2_BLOCK = re.compile(
    r"(\d+)\s+points of (accel|veloc|displ) data equally spaced at\s*([\d.]+)\s*sec", re.IGNORECASE
)
_QUANTITIES = {
    "accel": ("acceleration", "cm/sec2"),
    "veloc": ("velocity", "cm/sec"),
    "displ": ("displacement", "cm"),
}
_KNET_DELAY = 15  # seconds by which the header's time follows the first sample
_JAPAN = 9 * 3600  # seconds ahead of UTC


def _stated_count(values: np.ndarray, count: int, dialect: Dialect) -> np.ndarray:
    if len(values) < count:
        dialect.incomplete(f"It has {len(values)} of its {count} points.")
        return values[:-1]  # the last may have lost digits
    return values[:count]


def read_at2(path: Path, dialect: Dialect) -> list[Column]:
    lines = read_lines(path, dialect.encoding)
    at = next((i for i, line in enumerate(lines[:20]) if "NPTS" in line.upper()), None)
    sizes = re.findall(r"\d*\.?\d+(?:[eE][-+]?\d+)?", lines[at]) if at else []
    if not at or len(sizes) < 2:
        raise InputError("It has no line with NPTS and DT, as a PEER record does. Check the file.")
    rows = fields(lines[at + 1 :])
    if "E" in rows[0][0].upper() and re.fullmatch(r"[-\d.]+([eE][-+]?\d?)?", rows[-1][-1]):
        rows[-1] = [*rows[-1][:-1], ""]  # the file ends within that number
    values = _stated_count(numbers(rows, at + 2), int(sizes[0]), dialect)
    kind = re.search(
        r"(\w+) TIME (?:SERIES|HISTORY) IN UNITS OF (\S+?)\.?(\s|$)", lines[at - 1].upper()
    )
    name, unit = (kind[1].lower(), kind[2].lower()) if kind else ("acceleration", "")
    return [Column(name, values, unit, float(sizes[1]))]


def read_v2(path: Path, dialect: Dialect) -> list[Column]:
    """Each channel has a header, and then blocks of acceleration, velocity and displacement."""
    lines, found = read_lines(path, dialect.encoding), []
    channel, epoch = "", None
    for at, line in enumerate(lines):
        if named := re.search(r"\bchan\s*(\d+)\s*:", line, re.IGNORECASE):
            channel = f"chan {named[1]}"
        if dated := re.search(r"start time:\s*([\d/]+),\s*([\d:. ]+\d)", line, re.IGNORECASE):
            epoch = _date(f"{dated[1]} {dated[2].replace(' ', '0')}", "%m/%d/%y %H:%M:%S.%f")
        if not (block := V2_BLOCK.search(line)):
            continue
        form = re.search(r"\((\d+)[fe](\d+)\.\d+\)", line, re.IGNORECASE)
        per_line, width = map(int, form.groups()) if form else (8, 10)
        count, rest = int(block[1]), line[block.end() :]
        rows = fields(lines[at + 1 : at + 1 + -(-count // per_line)], width)
        values = _stated_count(numbers([row[:per_line] for row in rows], at + 2), count, dialect)
        name, unit = _QUANTITIES[block[2].lower()]
        stated = re.search(r"(?:\bin|units:)\s+([\w/^]+)", rest, re.IGNORECASE)
        found.append(
            (channel, name, values, stated[1].lower() if stated else unit, block[3], epoch)
        )
    if not found:
        raise InputError("It has no equally spaced data, as a corrected (V2) record does.")
    several = len({channel for channel, *_ in found}) > 1
    return [
        Column(f"{channel}/{name}" if several else name, values, unit, float(dt), epoch=epoch)
        for channel, name, values, unit, dt, epoch in found
    ]


def read_knet(path: Path, dialect: Dialect) -> list[Column]:
    """Counts, which the header's scale factor turns into gal. They keep the sensor's offset."""
    lines = read_lines(path, dialect.encoding)
    end = next((i for i, line in enumerate(lines[:30]) if line.startswith("Memo")), 0)
    notes = {line[:18].strip(): line[18:].strip() for line in lines[:end]}
    rate = re.match(r"[\d.]+", notes.get("Sampling Freq(Hz)", ""))
    scale = re.fullmatch(r"([\d.]+)\((\S+)\)/([\d.]+)", notes.get("Scale Factor", ""))
    if not rate or not scale:
        raise InputError("Its header lacks the rate or the scale factor of a K-NET record.")
    values = numbers(fields(lines[end + 1 :]), end + 2)
    if duration := notes.get("Duration Time(s)"):  # in whole seconds
        least = round((float(duration) - 1) * float(rate[0])) + 1
        if len(values) < least:
            values = _stated_count(values, round(float(duration) * float(rate[0])), dialect)
    epoch = _date(notes.get("Record Time", ""), "%Y/%m/%d %H:%M:%S")
    column = Column(
        notes.get("Dir.") or "acceleration",
        values * float(scale[1]) / float(scale[3]),
        scale[2],
        1 / float(rate[0]),
        epoch=None if epoch is None else epoch - (_JAPAN + _KNET_DELAY) * 10**9,
        aliases=("acceleration",),
    )
    return [column]


def _date(text: str, form: str) -> int | None:
    with contextlib.suppress(ValueError):
        return nanoseconds(datetime.datetime.strptime(text, form))
    return None
