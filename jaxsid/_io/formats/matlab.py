"""MATLAB files: arrays, structs and cells through SciPy or h5py, and tables through mat-io."""

import contextlib
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._io.formats.arrays import as_columns, as_text, nested
from jaxsid._io.formats.column import Column, Dialect, Variable, check_shapes, check_size, needs
from jaxsid._io.formats.hdf5 import hdf5_variables

_WITH_DATA = ("table", "timetable", "duration", "datetime")
_COMPRESSED = 15
_HANDLES = (".arr[0]", "._ObjectMetadata[0]")  # before SciPy 1.18, and from it on


def matlab_variables(path: Path) -> list[Variable]:
    from scipy.io import matlab

    with path.open("rb") as file:
        version = matlab.matfile_version(file)[0]
    found = hdf5_variables(path, matlab=True) if version == 2 else _older_variables(path, version)
    plain = [item for item in found if not item.problem]
    objects = {item.name: item.problem for item in found if item.problem}
    wanted, remedy = {n: kind for n, kind in objects.items() if kind in _WITH_DATA}, ""
    try:
        opened = dict(_opened_objects(path, list(wanted))) if wanted else {}
    except InputError as error:
        opened, remedy = {}, f" {error}"
    except Exception:  # mat-io raises every kind, for objects of a version that it lacks
        opened = {}
    for name, kind in objects.items():
        problem = (
            f"{name!r} is a MATLAB {kind}, which cannot be read here. Save its numbers as plain "
            f"arrays, or write it as CSV.{remedy}"
        )
        plain += opened.get(name, [Variable(name, np.zeros(0), problem=problem)])
    return plain


def _older_variables(path: Path, version: int) -> list[Variable]:
    from scipy.io import loadmat, matlab, whosmat

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", matlab.MatReadWarning)  # all objects are called None
        check_size(_unpacked_bytes(file) // 8 if version else 0)
        with contextlib.suppress(TypeError):  # it fails on objects
            check_shapes(shape for _, shape, _ in whosmat(file))
        contents, objects = loadmat(file, simplify_cells=True), []
        for part in matlab.varmats_from_mat(file) if _holds_objects(contents) else ():
            for name, value in loadmat(part[1]).items():
                if isinstance(value, matlab.MatlabOpaque):
                    objects.append(_object(name, value[0]))
    found = nested("", {k: v for k, v in contents.items() if not _holds_objects({k: v})})
    # SciPy gives an object within a struct as a handle and some names.
    return [item for item in found if not item.name.endswith(_HANDLES)] + objects


def _object(name: str, fields: np.void) -> Variable:
    """Before SciPy 1.18, its name is its first field, and its class the third."""
    if "_Class" in (fields.dtype.names or ()):
        return Variable(name, np.zeros(0), problem=as_text(fields["_Class"]))
    return Variable(as_text(fields[0]), np.zeros(0), problem=as_text(fields[2]))


def _holds_objects(contents: dict[str, Any]) -> bool:
    return any(type(value).__name__ == "MatlabOpaque" for value in contents.values())


def _unpacked_bytes(file: Any) -> int:
    """Of all variables, as their tags give it. Those of structs and cells show no other way."""
    file.seek(126)
    form, total = "<II" if file.read(2) == b"IM" else ">II", 0
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(form, tag)
        end = file.tell() + size
        if kind == _COMPRESSED:
            size = struct.unpack(form, zlib.decompressobj().decompress(file.read(4096), 8))[1]
        total += size
        file.seek(end)
    file.seek(0)
    return total


def _opened_objects(path: Path, names: list[str]) -> Iterator[tuple[str, list[Variable]]]:
    import pandas as pd

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of times rounded to nanoseconds, and the like
        with pd.option_context("future.infer_string", True):  # importing it would set that for good
            matio = needs("matio", "matlab", "mat-io")
        tops = list({name.partition(".")[0] for name in names})
        contents = matio.load_from_mat(str(path), variable_names=tops, add_table_attrs=True)
    for name in names:
        top, *fields = name.split(".")
        value = contents[top]
        for field in fields:
            value = value[field].item()
        if isinstance(value, np.ndarray) and value.dtype.kind in "mM":
            yield name, [Variable(name, value)]
        elif hasattr(value, "columns"):
            yield name, list(_table_variables(name, value))


def _table_variables(name: str, frame: Any) -> Iterator[Variable]:
    if frame.index.dtype.kind in "mM":
        yield Variable(f"{name}.{frame.index.name or 'Time'}", frame.index.values)
    units = frame.attrs.get("varUnits") or frame.attrs.get("VariableUnits") or []
    for i, (column, series) in enumerate(frame.items()):
        notes = {"unit": units[i]} if len(units) == len(frame.columns) else {}
        yield Variable(f"{name}.{column}", np.asarray(series.values), notes)


def read_matlab(path: Path, _: Dialect) -> list[Column]:
    return as_columns(matlab_variables(path))
