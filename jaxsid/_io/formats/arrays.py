"""Named arrays as columns, whichever file held them; and NumPy's own files."""

import re
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsid._core.errors import InputError, listed
from jaxsid._io.formats.analyser import analyser_columns, traces
from jaxsid._io.formats.column import (
    SECONDS,
    Column,
    Dialect,
    Notes,
    Variable,
    agreed_step,
    check_shapes,
    check_size,
    from_dates,
    group_of,
    stated_start,
    stated_step,
)
from jaxsid._io.formats.table import TIME_NAME


def nested(name: str, value: object) -> Iterator[Variable]:
    if (fields := getattr(value, "_fieldnames", None)) is not None:  # a MATLAB struct, from SciPy
        value = {field: getattr(value, field) for field in fields}
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, Mapping):
        for key, item in value.items():
            if not key.startswith("__"):
                yield from nested(f"{name}.{key}" if name else key, item)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for i, item in enumerate(value if isinstance(value, list) else value.flat):
            yield from nested(f"{name}[{i}]", item)
    else:
        yield Variable(name, np.asarray(value))


def numpy_variables(path: Path) -> list[Variable]:
    if not zipfile.is_zipfile(path):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        check_shapes([array.shape])
        return list(nested("", np.array(array)))
    shapes, form = [], np.lib.format
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                first = form.read_magic(member) == (1, 0)
                header = form.read_array_header_1_0 if first else form.read_array_header_2_0
                shapes.append(header(member)[0])
    check_shapes(shapes)
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        return list(nested("", dict(arrays)))


def as_text(value: ArrayLike) -> str:
    value = np.asarray(value).flat[0] if np.size(value) else ""
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def stated_unit(notes: Mapping[str, Any], of: str = "") -> str:
    """That of the variable with these notes, or of one of the notes."""
    keys = {f"{of}{joint}unit{s}".casefold() for joint in ("", "_", " ") for s in ("", "s")}
    return next((as_text(value) for key, value in notes.items() if key.casefold() in keys), "")


def _own_unit(units: str, name: str) -> str:
    """A group's unit may be that of its time and that of its signals, as in "s, m/s^2"."""
    first, *others = (unit.strip() for unit in re.split("[,;]", units))
    if len(others) != 1 or first.casefold() not in SECONDS:
        return units
    return first if TIME_NAME.fullmatch(name) else others[0]


def _clock(notes: Mapping[str, Any]) -> tuple[float | None, float]:
    """The step and the start that some notes state."""
    stated = [(key, value, stated_unit(notes, key)) for key, value in notes.items()]
    starts = (stated_start(*note) for note in stated)
    return agreed_step([stated_step(*note) for note in stated]), next(filter(None, starts), 0.0)


def _group_notes(variables: list[Variable]) -> dict[str, Notes]:
    """By group, its single numbers and texts."""
    notes: dict[str, Notes] = {}
    for name, value, own, _ in variables:
        if value.size == 1:
            group = group_of(name)
            notes.setdefault(group, {})[name[len(group) :]] = value
            if unit := stated_unit(own):
                notes[group][f"{name[len(group) :]}_unit"] = unit
    return notes


def _rises_evenly(value: np.ndarray) -> bool:
    steps = np.diff(value[:10_000].astype(float))
    return len(steps) > 2 and steps.min() > 0 and np.ptp(steps) < 0.3 * steps.mean() < 0.3


def as_columns(variables: list[Variable]) -> list[Column]:
    if found := traces(variables):
        return analyser_columns(variables, found)
    by_group = _group_notes(variables)
    clocks = {group: _clock(by_group[group]) for group in sorted(by_group, key=len, reverse=True)}
    columns: list[Column] = []
    unusable: list[Column] = []
    for name, value, notes, problem in variables:
        value, group = np.squeeze(value), group_of(name)
        if value.dtype.kind == "c" and value.size > 1:
            problem = f"{name!r} is complex, so it is a spectrum rather than a time record."
        if problem:
            unusable.append(Column(name, np.zeros(0), problem=problem, words=True))
        elif value.dtype.kind in "mM" and value.ndim == 1 and value.size:
            columns.append(from_dates(name, value))
        if problem or value.dtype.kind not in "iufb" or value.ndim not in (1, 2) or value.size < 2:
            continue
        nearest = [_clock(notes), *(clock for g, clock in clocks.items() if group.startswith(g))]
        dt, t0 = next((clock for clock in nearest if clock[0]), (None, 0.0))
        unit = stated_unit(notes) or stated_unit(by_group.get(group, {}), name[len(group) :])
        unit = unit or _own_unit(stated_unit(by_group.get(group, {})), name[len(group) :])
        if value.ndim == 1:
            is_time = name.endswith("]") and not dt and _rises_evenly(value)  # a cell has no name
            columns.append(Column(name or "0", value, unit, dt, t0, is_time=is_time))
            continue
        rows = value.T if value.shape[0] >= value.shape[1] else value  # time is the longer axis
        check_size(0, len(columns) + len(rows))
        columns += [
            Column(f"{name}[{i}]" if name else str(i), row, unit, dt, t0)
            for i, row in enumerate(rows)
        ]
    if columns:
        return columns + unusable
    if unusable:
        raise InputError(" ".join(column.problem or "" for column in unusable[:5]))
    held = [f"{item.name} ({item.value.dtype.name}, {item.value.shape})" for item in variables]
    raise InputError(f"It holds no real vector or matrix, so no time record, but {listed(held)}.")


def read_numpy(path: Path, _: Dialect) -> list[Column]:
    return as_columns(numpy_variables(path))
