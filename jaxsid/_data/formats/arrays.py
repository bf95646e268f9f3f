"""Files of named arrays: MATLAB, HDF5 and NumPy."""

import math
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxsid._data.formats.column import (
    Column,
    Dialect,
    agreed_step,
    check_size,
    needs,
    stated_step,
)
from jaxsid._errors import InputError, listed

_DEEPEST = 16


class Variable(NamedTuple):
    name: str  # with those of the structs or groups that hold it
    value: np.ndarray
    notes: Mapping[str, Any] = {}


def _nested(name: str, value: object) -> Iterator[Variable]:
    if (fields := getattr(value, "_fieldnames", None)) is not None:  # a MATLAB struct, from SciPy
        value = {field: getattr(value, field) for field in fields}
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, Mapping):
        for key, item in value.items():
            if not key.startswith("__"):
                yield from _nested(f"{name}.{key}" if name else key, item)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for i, item in enumerate(value if isinstance(value, list) else value.flat):
            yield from _nested(f"{name}[{i}]", item)
    else:
        yield Variable(name, np.asarray(value))


def matlab_variables(path: Path) -> list[Variable]:
    from scipy.io import loadmat, matlab, whosmat

    with path.open("rb") as file:
        if matlab.matfile_version(file)[0] == 2:
            return hdf5_variables(path, matlab=True)
        check_size(sum(math.prod(shape) for _, shape, _ in whosmat(file)))
        return list(_nested("", loadmat(file, simplify_cells=True)))


def hdf5_variables(path: Path, matlab: bool = False) -> list[Variable]:
    h5py = needs("h5py", "hdf5")
    datasets: list[Any] = []

    def visit(name: str, node: Any, notes: dict[str, Any], depth: int) -> None:
        notes = notes | dict(node.attrs)
        check_size(0, len(datasets))
        if depth > _DEEPEST:
            raise InputError("Its groups hold themselves, or nest too deeply. Export the data.")
        if isinstance(node, h5py.Group):
            for key in node:
                if not key.startswith("#") and not isinstance(
                    node.get(key, getlink=True), h5py.ExternalLink
                ):
                    visit(
                        f"{name}{'.' if matlab else '/'}{key}" if name else key,
                        node[key],
                        notes,
                        depth + 1,
                    )
        elif h5py.check_ref_dtype(node.dtype):
            for i, reference in enumerate(node[()].flat):
                visit(f"{name}[{i}]", node.file[reference], {}, depth + 1)
        elif node.shape is not None and not notes.get("MATLAB_empty"):
            datasets.append((name, node, notes))

    with h5py.File(path, "r") as file:
        visit("", file, {}, 0)
        check_size(sum(node.size for _, node, _ in datasets))
        variables = []
        for name, node, notes in datasets:
            value = np.asarray(node[()]).T if matlab else np.asarray(node[()])
            if notes.get("MATLAB_class") == b"char":
                value = np.asarray("".join(map(chr, value.flat)))
            elif value.dtype.names == ("real", "imag"):
                value = value["real"] + 1j * value["imag"]
            variables += [item._replace(notes=notes) for item in _nested(name, value)]
    return variables


def numpy_variables(path: Path) -> list[Variable]:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_size(sum(item.file_size for item in archive.infolist()) // 8)
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return list(_nested("", dict(arrays)))
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    check_size(array.size)
    return list(_nested("", np.array(array)))


def group_of(name: str) -> str:
    """The struct or group that holds a variable, with its closing dot or slash."""
    return name[: max(name.rfind("."), name.rfind("/")) + 1]


def _text(value: ArrayLike) -> str:
    value = np.asarray(value).flat[0] if np.size(value) else ""
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def _columns(variables: list[Variable]) -> list[Column]:
    steps: dict[str, list[float | None]] = {}
    units: dict[str, str] = {}
    for name, value, _ in variables:
        group = group_of(name)
        if value.size == 1 and value.dtype.kind in "iuf":
            steps.setdefault(group, []).append(stated_step(name[len(group) :], value))
        elif value.size == 1 and name[len(group) :].casefold() in ("unit", "units"):
            units[group] = _text(value)
    columns: list[Column] = []
    for name, value, notes in variables:
        value, group = np.squeeze(value), group_of(name)
        if value.dtype.kind in "mM" and value.ndim == 1 and value.size:
            columns.append(Column(name, (value - value[0]) / np.timedelta64(1, "s"), stamps=True))
        if value.dtype.kind not in "iufb" or value.ndim not in (1, 2) or value.size < 2:
            continue
        levels = [[stated_step(*note) for note in notes.items()]]
        levels += [steps[g] for g in sorted(steps, key=len, reverse=True) if group.startswith(g)]
        dt = next(filter(None, map(agreed_step, levels)), None)
        unit = next(
            (_text(v) for k, v in notes.items() if k.lower() in ("unit", "units")),
            units.get(group, ""),
        )
        if value.ndim == 1:
            columns.append(Column(name or "0", value, unit, dt))
            continue
        rows = value.T if value.shape[0] >= value.shape[1] else value  # time is the longer axis
        check_size(0, len(columns) + len(rows))
        columns += [
            Column(f"{name}[{i}]" if name else str(i), row, unit, dt) for i, row in enumerate(rows)
        ]
    if not columns:
        held = [f"{name} ({value.dtype.name}, {value.shape})" for name, value, _ in variables]
        raise InputError(
            f"It holds no real vector or matrix, so no time record, but {listed(held)}."
        )
    return columns


def read_matlab(path: Path, _: Dialect) -> list[Column]:
    return _columns(matlab_variables(path))


def read_hdf5(path: Path, _: Dialect) -> list[Column]:
    return _columns(hdf5_variables(path))


def read_numpy(path: Path, _: Dialect) -> list[Column]:
    return _columns(numpy_variables(path))
