"""The formats of test instruments: Universal File, LabVIEW LVM and TDMS, and PEER AT2."""

import dataclasses
import logging
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from jaxsid._data.formats.cells import decimal_mark, is_number, to_number
from jaxsid._data.formats.column import SECONDS, Column, Dialect, check_size, needs
from jaxsid._data.formats.table import Layout, read_rows
from jaxsid._data.formats.text import read_lines, split
from jaxsid._errors import InputError, listed

_CUT_SHORT = "The file seems to have been cut short; copy or export it again."
_FUNCTIONS = {
    2: "an auto spectrum",
    3: "a cross spectrum",
    4: "a frequency response function",
    5: "a transmissibility",
    6: "a coherence",
    7: "an autocorrelation",
    8: "a cross-correlation",
    9: "a power spectral density",
    12: "a spectrum",
}
_AXES = ("", "x", "y", "z", "rx", "ry", "rz")


UffSet = dict[str, Any]  # as pyuff gives it


def uff_sets(path: Path) -> list[UffSet]:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 200))
        if not file.read().rstrip().endswith(b"    -1"):
            raise InputError(f"Its last data set has no end. {_CUT_SHORT}")
    sets = needs("pyuff", "uff").UFF(str(path)).read_sets()
    return [sets] if isinstance(sets, dict) else sets


def describe_sets(sets: list[UffSet]) -> str:
    def describe(item: UffSet) -> str:
        if item["type"] == 58:
            kind = (
                "a time record"
                if _is_history(item)
                else _FUNCTIONS.get(item["func_type"], "a spectrum or other function")
            )
            return f"{kind} of {item['num_pts']} points"
        return (
            "mode shapes, which read_modes reads"
            if item["type"] == 55
            else f"data set {item['type']}"
        )

    return "; ".join(dict.fromkeys(map(describe, sets))) or "no data set"


def _is_history(item: UffSet) -> bool:
    return (
        item["type"] == 58
        and (
            item["func_type"] == 1
            or (item["func_type"] == 0 and item["abscissa_spec_data_type"] in (0, 17))
        )
        and item["abscissa_axis_units_lab"].strip().lower() != "hz"
        and not np.iscomplexobj(item["data"])
    )


def read_uff(path: Path, _: Dialect) -> list[Column]:
    sets = uff_sets(path)
    if not (histories := list(filter(_is_history, sets))):
        raise InputError(
            f"It holds {describe_sets(sets)}, not a time record. Export the time histories."
        )

    def given(text: str) -> str:
        return "" if text.strip().upper() == "NONE" else text.strip()

    columns, titles = [], Counter(given(item["id1"]) for item in histories)
    for item in histories:
        if len(item["data"]) != item["num_pts"]:
            raise InputError(
                f"A record has {len(item['data'])} of its {item['num_pts']} points. {_CUT_SHORT}"
            )
        name = given(item["id1"])
        if not name or titles[name] > 1:
            axis = "-" * (item["rsp_dir"] < 0) + _AXES[abs(item["rsp_dir"])]
            name = f"{name or given(item['rsp_ent_name'])} {item['rsp_node']}.{axis}".strip(" .")
        scale = SECONDS.get(item["abscissa_axis_units_lab"].strip().casefold(), 1.0)
        column = Column(name, item["data"], given(item["ordinate_axis_units_lab"]))
        if item["abscissa_spacing"]:
            column = dataclasses.replace(
                column, dt=scale * item["abscissa_inc"] or None, t0=scale * item["abscissa_min"]
            )
        else:
            column = dataclasses.replace(column, t=scale * item["x"])
        columns.append(column)
    return columns


def read_tdms(path: Path, _: Dialect) -> list[Column]:
    nptdms = needs("nptdms", "tdms")
    log = logging.getLogger("nptdms.reader")

    def quiet(_: logging.LogRecord) -> bool:  # its warning of a short file becomes our error
        return False

    log.addFilter(quiet)
    try:
        with nptdms.TdmsFile.open(path) as file:
            if file.file_status.incomplete_final_segment:
                raise InputError(f"Its last segment is incomplete. {_CUT_SHORT}")
            channels = [c for group in file.groups() for c in group.channels() if len(c)]
            check_size(sum(map(len, channels)), len(channels))
            grouped, columns = len({c.group_name for c in channels}) > 1, []
            for channel in channels:
                name = f"{channel.group_name}/{channel.name}" if grouped else channel.name
                values, notes = channel[:], channel.properties
                if values.dtype.kind == "M":
                    columns.append(
                        Column(name, (values - values[0]) / np.timedelta64(1, "s"), stamps=True)
                    )
                elif values.dtype.kind in "iufb":
                    timed = str(notes.get("wf_xunit_string", "s")).casefold() in ("s", "")
                    dt = notes.get("wf_increment") if timed else None
                    columns.append(
                        Column(
                            name,
                            values,
                            notes.get("unit_string", ""),
                            dt,
                            notes.get("wf_start_offset", 0.0),
                        )
                    )
    finally:
        log.removeFilter(quiet)
    return columns


def read_lvm(path: Path, dialect: Dialect) -> list[Column]:
    lines = read_lines(path, dialect.encoding)
    comma = any(re.match(r"Separator\WComma", line) for line in lines[:30])
    rows = split(lines, "," if comma else "\t")
    heads = [i for i, row in enumerate(rows) if row[0] == "X_Value"]
    if not heads or lines[-1].strip():
        raise InputError(f"It has no data, or ends within a line. {_CUT_SHORT}")
    notes = {row[0]: row for row in reversed(rows[: heads[0]])}
    names = rows[heads[0]]
    if any(rows[i] != names for i in heads):
        raise InputError("Its segments hold different channels. Export one segment at a time.")
    # Later segments repeat the header, whose lines all start with a word.
    body = [
        row if i > heads[0] and (not row[0] or is_number(row[0])) else [""]
        for i, row in enumerate(rows)
    ]
    core = tuple(i for i, name in enumerate(names) if name and name not in ("X_Value", "Comment"))
    decimal = (
        dialect.decimal
        or notes.get("Decimal_Separator", [""])[-1].strip()
        or decimal_mark(
            [cell for row in [*body[heads[0] :][:200], notes.get("Delta_X", [])] for cell in row]
        )
    )
    labels = [str(i) for i in range(len(names))]
    found = {
        int(c.name): c for c in read_rows(body, Layout(heads[0], core, labels, [], None), decimal)
    }

    def note(key: str, i: int) -> str:
        cells = [cell for cell in notes.get(key, [])[1:] if cell.strip()]
        aligned = notes.get(key, [])[i : i + 1]
        return cells[core.index(i)] if len(cells) == len(core) else "".join(aligned)

    columns = []
    for i in core:
        if note("X_Dimension", i) not in ("", "Time"):
            raise InputError(
                f"It holds {names[i]!r} against "
                f"{note('X_Dimension', i).lower()}, not a time record."
            )
        if is_number(note("Samples", i)) and len(found[i].values) < int(note("Samples", i)):
            raise InputError(
                f"{names[i]!r} has {len(found[i].values)} of its {note('Samples', i)} samples. "
                f"{_CUT_SHORT}"
            )
        x = found[max(j for j in range(i) if names[j] == "X_Value")]
        dt, t0 = (to_number(note(key, i), decimal) for key in ("Delta_X", "X0"))
        columns.append(
            dataclasses.replace(
                found[i], name=names[i], unit=note("Y_Unit_Label", i), dt=dt if dt > 0 else None,
                t0=float(np.nan_to_num(t0)), t=None if x.words else x.values,
            )
        )  # fmt: skip
    return columns


def read_at2(path: Path, dialect: Dialect) -> list[Column]:
    lines = read_lines(path, dialect.encoding)
    at = next((i for i, line in enumerate(lines[:20]) if "NPTS" in line.upper()), None)
    sizes = re.findall(r"\d*\.?\d+(?:[eE][-+]?\d+)?", lines[at]) if at else []
    if not at or len(sizes) < 2:
        raise InputError("It has no line with NPTS and DT, as a PEER record does. Check the file.")
    # Fields are of fixed width, so a minus sign can be all that parts two numbers.
    cells = re.sub(r"(?<![eEdD\s])-", " -", " ".join(lines[at + 1 :])).split()
    if bad := [cell for cell in cells if not is_number(cell)]:
        raise InputError(f"It has {listed(bad, 3)} among its numbers. {_CUT_SHORT}")
    if len(cells) < int(sizes[0]) or ("E" in cells[0].upper()) != bool(
        re.search(r"[eE]..\d", cells[-1])
    ):
        raise InputError(
            f"It has {len(cells)} of its {sizes[0]} points, or ends within one. {_CUT_SHORT}"
        )
    kind = re.search(
        r"(\w+) TIME (?:SERIES|HISTORY) IN UNITS OF (\S+?)\.?(\s|$)", lines[at - 1].upper()
    )
    name, unit = (kind[1].lower(), kind[2].lower()) if kind else ("acceleration", "")
    values = np.array([to_number(cell, ".") for cell in cells[: int(sizes[0])]])
    return [Column(name, values, unit, float(sizes[1]))]
