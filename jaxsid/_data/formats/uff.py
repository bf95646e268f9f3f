"""Universal Files: time records in data set 58, through pyuff, and modes in data set 55."""

import math
import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsid._data.formats.column import SECONDS, Column, Dialect, check_shapes, needs
from jaxsid._data.formats.modal import Found
from jaxsid._data.formats.wrapped import fields, numbers
from jaxsid._errors import InputError

_BOUNDARY = re.compile(rb"(?:^|(?<=[\r\n])) {4}-1[ \t]*(?:\r*\n|\r|\Z)")
_LINE = re.compile(rb"[^\r\n]*(?:\r*\n|\r)")
_HEADER = 12  # lines of a function, with that of its type
_FUNCTIONS = {
    2: "an auto spectrum",
    3: "a cross spectrum",
    4: "a frequency response function (for read_frequency_response)",
    5: "a transmissibility",
    6: "a coherence",
    7: "an autocorrelation",
    8: "a cross-correlation",
    9: "a power spectral density",
    12: "a spectrum",
}
_RESPONSE = 4
_ORDERS = {8: 0, 11: 1, 12: 2}  # by the codes for displacement, velocity and acceleration
AXES = ("x", "y", "z", "rx", "ry", "rz")
_NORMAL, _COMPLEX = (2,), (3, -3, 7)  # kinds of analysis that give modes

Function = dict[str, Any]  # as pyuff gives it


class DataSet(NamedTuple):
    kind: int
    lines: list[str]  # from that of its kind on
    binary: bytes | None


def _data_sets(path: Path, dialect: Dialect) -> Iterator[DataSet]:
    data, at = path.read_bytes().removeprefix(b"\xef\xbb\xbf"), 0
    while opening := _BOUNDARY.search(data, at):
        at = opening.end()
        if not (kind := re.compile(rb" *(\d+)(b?)").match(data, at)):
            continue
        binary, text_end = None, None
        if kind[2]:
            header = [m[0] for m, _ in zip(_LINE.finditer(data, at), range(_HEADER), strict=False)]
            text_end = at + sum(map(len, header))
            binary = data[text_end : text_end + int(header[0][31:43])]
        after = at if text_end is None else text_end + len(binary or b"")
        closing = (
            re.compile(rb" {4}-1").search(data, after) if kind[2] else _BOUNDARY.search(data, at)
        )
        if closing is None:
            dialect.incomplete("Its last data set has no end.")
        end = closing.start() if closing else max(data.rfind(b"\n"), at)
        lines = re.split(rb"\r*\n|\r", data[at : text_end or end].rstrip(b"\r\n"))
        yield DataSet(int(kind[1]), [_decoded(line) for line in lines], binary)
        at = closing.end() if closing else len(data)


def _decoded(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace")


def _functions(sets: list[DataSet]) -> list[Function]:
    """pyuff takes only the strictest form, so it gets a copy in that."""
    functions = [item for item in sets if item.kind == 58]
    if not functions:
        return []
    check_shapes((int(item.lines[7][10:20]),) for item in functions)
    with tempfile.TemporaryDirectory() as folder:
        with (copy := Path(folder) / "functions.uff").open("wb") as file:
            for _, lines, binary in functions:
                header = [line.ljust(80) for line in lines[:_HEADER]]
                header[7] = header[7].upper().replace("D", "E")
                values = [line.rstrip().upper().replace("D", "E") for line in lines[_HEADER:]]
                text = "\n".join(["    -1", *header, *filter(None, values), ""])
                file.write(text.encode() + (binary or b"") + b"    -1\n")
        found = needs("pyuff", "uff").UFF(str(copy)).read_sets()
    return [found] if isinstance(found, dict) else found


def _describe(sets: list[DataSet]) -> str:
    def describe(item: Function) -> str:
        other = _FUNCTIONS.get(item["func_type"], "a spectrum or other function")
        return f"{'a time record' if _is_history(item) else other} of {item['num_pts']} points"

    found = list(map(describe, _functions(sets)))
    found += [
        "mode shapes, which read_modes reads" if item.kind == 55 else f"data set {item.kind}"
        for item in sets
        if item.kind != 58
    ]
    return "; ".join(dict.fromkeys(found)) or "no data set"


def _is_history(item: Function) -> bool:
    general = item["func_type"] == 0 and item["abscissa_spec_data_type"] in (0, 17)
    return (
        (item["func_type"] == 1 or general)
        and item["abscissa_axis_units_lab"].strip().lower() != "hz"
        and not np.iscomplexobj(item["data"])
    )


def _given(text: str) -> str:
    return "" if text.strip().upper() == "NONE" else text.strip()


def read_uff(path: Path, dialect: Dialect) -> list[Column]:
    sets = list(_data_sets(path, dialect))
    if not (histories := list(filter(_is_history, _functions(sets)))):
        raise InputError(
            f"It holds {_describe(sets)}, not a time record. Export the time histories."
        )
    columns, titles = [], Counter(_given(item["id1"]) for item in histories)
    seen: Counter[str] = Counter()  # a channel that comes again is of a later run
    for item in histories:
        count, name = item["num_pts"], _given(item["id1"])
        if len(item["data"]) < count:
            dialect.incomplete(f"A record has {len(item['data'])} of its {count} points.")
        if not name or titles[name] > 1:
            axis = "-" * (item["rsp_dir"] < 0) + ("", *AXES)[abs(item["rsp_dir"])]
            name = f"{name or _given(item['rsp_ent_name'])} {item['rsp_node']}.{axis}".strip(" .")
        unit, values = _given(item["ordinate_axis_units_lab"]), item["data"][:count]
        column = Column(name, values, unit, aliases=(_given(item["id1"]),), part=seen[name])
        seen[name] += 1
        scale = SECONDS.get(item["abscissa_axis_units_lab"].strip().casefold(), 1.0)
        if item["abscissa_spacing"]:
            dt, t0 = scale * item["abscissa_inc"], scale * item["abscissa_min"]
            columns.append(replace(column, dt=dt or None, t0=t0))
        else:
            columns.append(replace(column, t=scale * item["x"][:count]))
    if len(set(seen.values())) > 1:  # those were no runs, but channels with one name
        return [replace(column, part=0) for column in columns]
    return columns


def uff_responses(
    path: Path, dialect: Dialect
) -> tuple[np.ndarray, dict[tuple[str, str], np.ndarray], dict[str, int | None]]:
    """Frequencies in Hz; each response by its output and its reference, such as "12.z"; and which
    derivative of displacement each output is.

    One that was measured against an axis has its sign turned.
    """
    sets = list(_data_sets(path, dialect))
    functions = [item for item in _functions(sets) if item["func_type"] == _RESPONSE]
    if not functions:
        raise InputError(f"It holds {_describe(sets)}, not a frequency response. Export those.")
    f, curves, orders = functions[0]["x"][: functions[0]["num_pts"]], {}, {}
    for item in functions:
        output, reference = (_point(item[f"{e}_node"], item[f"{e}_dir"]) for e in ("rsp", "ref"))
        values, name = item["data"][: item["num_pts"]], f"{output} over {reference}"
        if len(values) < item["num_pts"]:
            raise InputError(f"{name} has {len(values)} of its points. Copy the file again.")
        if len(values) != len(f) or not np.allclose(item["x"][: len(f)], f, rtol=1e-5, atol=0):
            raise InputError(f"{name} has other frequencies than the first. Export it apart.")
        if (output, reference) in curves:
            raise InputError(f"It holds {name} twice. Number the points, or export each run apart.")
        turned = (item["rsp_dir"] < 0) != (item["ref_dir"] < 0)
        curves[output, reference] = -values if turned else values
        if item["orddenom_spec_data_type"] not in _ORDERS:  # or it is a transmissibility
            orders[output] = _ORDERS.get(item["ordinate_spec_data_type"])
    angular = "rad" in functions[0]["abscissa_axis_units_lab"].lower()
    return f / (2 * math.pi) if angular else f, curves, orders


def _point(node: int, direction: int) -> str:
    return f"{node}.{AXES[abs(direction) - 1]}" if direction else str(node)


def _mode(lines: list[str]) -> tuple[float, float, float, dict[str, complex]] | None:
    """The frequency, damping ratio, modal mass and shape in a data set 55, if it holds a mode."""
    _, analysis, character, _, kind, per_node = map(int, lines[6].split()[:6])
    if analysis not in (*_NORMAL, *_COMPLEX) or character > 3:  # the rest are tensors
        return None
    whole, real = map(int, lines[7].split()[:2])
    at = 7 + math.ceil((2 + whole) / 8)
    first = at + max(1, math.ceil(real / 6))
    notes = numbers(fields(lines[at:first], 13), at)
    frequency = notes[0] if analysis in _NORMAL else math.hypot(*notes[:2]) / (2 * math.pi)
    if analysis in _NORMAL:
        damping = notes[2] if len(notes) > 2 else 0.0
    else:
        damping = -notes[0] / (2 * math.pi * frequency or 1)
    count = per_node * (2 if kind == 5 else 1)
    shape: dict[str, complex] = {}
    for at in range(first, len(lines), height := 1 + math.ceil(count / 6)):
        values = numbers(fields(lines[at + 1 : at + height], 13), at)[:count]
        node = int(lines[at])
        names = [str(node)] if per_node == 1 else [f"{node}.{axis}" for axis in AXES[:per_node]]
        shape.update(zip(names, values.view(complex) if kind == 5 else values, strict=True))
    mass = notes[1] if analysis in _NORMAL and len(notes) > 1 else 0.0
    return frequency, damping, mass, shape


def uff_modes(path: Path) -> Found:
    try:
        sets = list(_data_sets(path, Dialect()))
    except InputError:
        raise InputError(
            "Its last data set has no end, so it was cut short. Copy it again."
        ) from None
    modes = list(filter(None, (_mode(item.lines) for item in sets if item.kind == 55)))
    if not modes:
        raise InputError(f"It holds {_describe(sets)}, not modes (data set 55).")
    dofs = dict.fromkeys(dof for *_, shape in modes for dof in shape)
    by_axis = sorted(dofs, key=lambda dof: ("", *AXES).index(dof.partition(".")[2]))
    shapes = {dof: np.array([s.get(dof, np.nan) for *_, s in modes], complex) for dof in by_axis}
    # The format has every direction at every node, and zeros where nothing was measured.
    measured = {dof: row for dof, row in shapes.items() if np.nan_to_num(row).any()}
    frequencies, damping, masses = np.array([mode[:3] for mode in modes]).T
    more = {"modal_mass": np.where(masses > 0, masses, np.nan)}  # zero stands for none
    if (known := (damping > 0) & (damping < 1)).any():
        more["damping"] = np.where(known, damping, np.nan)
    return frequencies, measured, more
