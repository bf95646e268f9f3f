"""Time records and frequency responses in a Universal File's data set 58, through pyuff."""

import tempfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxsid._core.errors import InputError, NoRecord, NoResponses, listed, warn
from jaxsid._data.directions import AXES
from jaxsid._data.measured_response import MeasuredResponse
from jaxsid._data.units import KINDS, kind_of_response, motion_of, quotient, response_unit
from jaxsid._io.formats.column import SECONDS, Column, Dialect, check_shapes, needs
from jaxsid._io.formats.headings import hertz_in, in_hertz
from jaxsid._io.formats.uff.data_sets import HEADER, Units, UniversalDataSet, data_sets, given
from jaxsid._io.formats.uff.geometry import nodes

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
_CONTENTS = {
    **dict.fromkeys((55, 2414), "data at nodes, such as the modes that read_modes reads"),
    **dict.fromkeys((15, 2411), "nodes, which read_geometry reads"),
}
_RESPONSE, _COHERENCE, _MULTIPLE_COHERENCE = 4, 6, 26
_ORDERS = {8: 0, 11: 1, 12: 2}  # by the codes for displacement, velocity and acceleration
_RPM = 19  # the code of that abscissa

Function = dict[str, Any]  # as pyuff gives it


def _functions(sets: Sequence[UniversalDataSet]) -> list[Function]:
    """pyuff takes only the strictest form, so it gets a copy in that."""
    functions = [item for item in sets if item.kind == 58]
    if not functions:
        return []
    check_shapes((int(item.lines[7][10:20]),) for item in functions)
    with tempfile.TemporaryDirectory() as folder:
        with (copy := Path(folder) / "functions.uff").open("wb") as file:
            for _, lines, binary in functions:
                header = [line.ljust(80) for line in lines[:HEADER]]
                header[7] = header[7].upper().replace("D", "E")
                values = [line.rstrip().upper().replace("D", "E") for line in lines[HEADER:]]
                text = "\n".join(["    -1", *header, *filter(None, values), ""])
                file.write(text.encode() + _in_one_precision(binary or b"", header) + b"    -1\n")
        found = needs("pyuff", "uff").UFF(str(copy)).read_sets()
    return [found] if isinstance(found, dict) else found


def _in_one_precision(binary: bytes, header: Sequence[str]) -> bytes:
    """Uneven values in double precision have their abscissa in single, which pyuff cannot read."""
    form, count, is_even = (int(header[7][i : i + 10]) for i in (0, 10, 20))
    width = {4: 1, 6: 2}.get(form, 0)  # doubles in a value
    if is_even or not width or not count or len(binary) != count * (4 + 8 * width):
        return binary
    order = "<" if int(header[0][7:13]) == 1 else ">"
    rows = np.frombuffer(binary, [("x", f"{order}f4"), ("y", f"{order}f8", (width,))])
    return np.column_stack([rows["x"], rows["y"]]).astype(f"{order}f8").tobytes()


def describe(sets: Sequence[UniversalDataSet]) -> str:
    def of_function(item: Function) -> str:
        other = _FUNCTIONS.get(item["func_type"], "a spectrum or other function")
        return f"{'a time record' if _is_history(item) else other} of {item['num_pts']} points"

    found = list(map(of_function, _functions(sets)))
    found += [_CONTENTS.get(item.kind, f"data set {item.kind}") for item in sets if item.kind != 58]
    return "; ".join(dict.fromkeys(found)) or "no data set"


def _is_history(item: Function) -> bool:
    general = item["func_type"] == 0 and item["abscissa_spec_data_type"] in (0, 17)
    return (
        (item["func_type"] == 1 or general)
        and hertz_in(item["abscissa_axis_units_lab"]) is None
        and not np.iscomplexobj(item["data"])
    )


def _unit(item: Function, axis: str, end: str, units: Units) -> str:
    """Its own label, or else the file's unit for that quantity. A rotation's is another."""
    of_file = (
        units.of_quantity(item[f"{axis}_spec_data_type"]) if abs(item[f"{end}_dir"]) < 4 else ""
    )
    return given(item[f"{axis}_axis_units_lab"]) or of_file


def read_uff(path: Path, dialect: Dialect) -> list[Column]:
    sets = list(data_sets(path, dialect))
    if not (histories := list(filter(_is_history, _functions(sets)))):
        raise NoRecord(f"It holds {describe(sets)}, not a time record. Export the time histories.")
    units, columns, titles = Units.of(sets), [], Counter(given(item["id1"]) for item in histories)
    seen: Counter[str] = Counter()  # a channel that comes again is of a later run
    for item in histories:
        count, name = item["num_pts"], given(item["id1"])
        if len(item["data"]) < count:
            dialect.incomplete(f"A record has {len(item['data'])} of its {count} points.")
        if not name or titles[name] > 1:
            axis = ("-" if item["rsp_dir"] < 0 else "") + ("", *AXES)[abs(item["rsp_dir"])]
            name = f"{name or given(item['rsp_ent_name'])} {item['rsp_node']}.{axis}".strip(" .")
        unit, values = _unit(item, "ordinate", "rsp", units), item["data"][:count]
        column = Column(name, values, unit, aliases=(given(item["id1"]),), part=seen[name])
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


def uff_responses(path: Path, dialect: Dialect) -> list[MeasuredResponse]:
    """Named as "12.z". One that was measured against an axis has its sign turned."""
    sets = list(data_sets(path, dialect))
    functions, units = _functions(sets), Units.of(sets)
    responses = [item for item in functions if item["func_type"] == _RESPONSE]
    if not responses:
        raise NoResponses(f"It holds {describe(sets)}, not a frequency response. Export those.")
    coherences = {
        _ends(item)[: 2 if item["func_type"] == _COHERENCE else 1]: item["data"][: item["num_pts"]]
        for item in functions
        if item["func_type"] in (_COHERENCE, _MULTIPLE_COHERENCE)
    }
    found: dict[tuple[str, ...], MeasuredResponse] = {}
    for item in responses:
        one = _response(item, units)
        if (ends := _ends(item)) in found:
            raise InputError(
                f"It holds {one.name} twice. Number the points, or export each run apart."
            )
        coherence = coherences.get(ends, coherences.get(ends[:1], ()))
        found[ends] = one._replace(
            coherence=np.real(coherence) if len(coherence) == len(one.f) else None
        )
    used = {item[f"{end}_node"] for item in responses for end in ("rsp", "ref")}
    if turned := sorted(used & nodes(sets).axes.keys()):
        warn(
            f"Nodes {listed(turned, 6)} have axes of their own, and the responses' names, such as "
            f"'{turned[0]}.z', are along those. Draw and compare shapes with this file's geometry."
        )
    return list(found.values())


def _ends(item: Function) -> tuple[str, ...]:
    """The names of the response's point and of the reference's."""
    points = ((item[f"{end}_node"], item[f"{end}_dir"]) for end in ("rsp", "ref"))
    return tuple(f"{node}.{AXES[abs(axis) - 1]}" if axis else str(node) for node, axis in points)


def _response(item: Function, units: Units) -> MeasuredResponse:
    (output, reference), count = _ends(item), item["num_pts"]
    values, name = item["data"][:count], f"{output} over {reference}"
    if len(values) < count:
        raise InputError(f"{name} has {len(values)} of its points. Copy the file again.")
    if not np.iscomplexobj(values):
        raise InputError(
            f"{name} has real values only, as a magnitude does, so its phase is lost. Export it "
            "as complex values."
        )
    in_rpm = item["abscissa_spec_data_type"] == _RPM
    of_lines = given(item["abscissa_axis_units_lab"]) or ("rpm" if in_rpm else "")
    numerator = _unit(item, "ordinate", "rsp", units)
    denominator = _unit(item, "orddenom", "ref", units)
    is_whole = response_unit(numerator) or not denominator
    unit = numerator if is_whole else quotient(numerator, denominator)
    kind = kind_of_response(unit) or kind_of_response(item["ordinate_axis_lab"])
    is_transmissibility = item["orddenom_spec_data_type"] in _ORDERS or motion_of(denominator)
    if kind is None and item["ordinate_spec_data_type"] in _ORDERS and not is_transmissibility:
        kind = KINDS[_ORDERS[item["ordinate_spec_data_type"]]]
    is_turned = (item["rsp_dir"] < 0) != (item["ref_dir"] < 0)
    f = in_hertz(item["x"][:count], "the abscissa", of_lines)
    return MeasuredResponse(
        output, reference, f, -values if is_turned else values, kind=kind, unit=unit
    )
