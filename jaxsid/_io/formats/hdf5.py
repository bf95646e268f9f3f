"""HDF5, through h5py. netCDF-4 and MATLAB 7.3 files are HDF5 too."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._io.formats.arrays import as_columns, as_text, nested
from jaxsid._io.formats.column import (
    Column,
    Dialect,
    Notes,
    Variable,
    check_shapes,
    check_size,
    needs,
)

_DEEPEST = 16


def hdf5_variables(path: Path, matlab: bool = False) -> list[Variable]:
    """A MATLAB object comes without a value, and with its class as its problem."""
    h5py = needs("h5py", "hdf5")
    datasets: list[tuple[str, Any, Notes]] = []
    objects: list[Variable] = []

    def visit(name: str, node: Any, notes: Notes, depth: int) -> None:
        notes = notes | _attributes(node)
        check_size(0, len(datasets))
        if depth > _DEEPEST:
            raise InputError("Its groups hold themselves, or nest too deeply. Export the data.")
        if "MATLAB_object_decode" in node.attrs:
            objects.append(Variable(name, np.zeros(0), problem=as_text(notes["MATLAB_class"])))
        elif isinstance(node, h5py.Group):
            for key in node:
                external = isinstance(node.get(key, getlink=True), h5py.ExternalLink)
                if not (key.startswith("#") or external) and (child := node.get(key)) is not None:
                    whole = f"{name}{'.' if matlab else '/'}{key}" if name else key
                    visit(whole, child, notes, depth + 1)
        elif not isinstance(node, h5py.Dataset):
            return  # a named type
        elif h5py.check_ref_dtype(node.dtype):
            references = node[()].T if matlab else node[()]
            for i, reference in enumerate(np.ravel(references)):
                visit(f"{name}[{i}]", node.file[reference], {}, depth + 1)
        elif node.shape is not None and not notes.get("MATLAB_empty"):
            datasets.append((name, node, notes))

    with h5py.File(path, "r") as file:
        visit("", file, {}, 0)
        check_shapes(node.shape for _, node, _ in datasets)
        variables = []
        for name, node, notes in datasets:
            value = np.asarray(node[()]).T if matlab else np.asarray(node[()])
            if notes.get("MATLAB_class") == b"char":
                value = np.asarray("".join(map(chr, value.flat)))
            elif value.dtype.names == ("real", "imag"):
                value = value["real"] + 1j * value["imag"]
            elif value.dtype.kind in "iuf":
                value = _unpacked(value, _attributes(node))
            elif value.dtype == object and not value.ndim:  # text of any length
                value = np.asarray(as_text(value))
            variables += [item._replace(notes=notes) for item in nested(name, value)]
    return variables + objects


def _attributes(node: Any) -> Notes:
    found = {}
    for key in node.attrs:
        try:
            found[key] = node.attrs[key]
        except (OSError, TypeError):  # of a type that NumPy lacks
            continue
    return found


def _unpacked(value: np.ndarray, notes: Notes) -> np.ndarray:
    """By the CF conventions, which netCDF and many loggers follow."""
    marks = [np.ravel(notes[key]) for key in ("_FillValue", "missing_value") if key in notes]
    missing = np.isin(value, np.concatenate(marks)) if marks else np.False_
    if "scale_factor" in notes or "add_offset" in notes:
        scale, offset = notes.get("scale_factor", 1.0), notes.get("add_offset", 0.0)
        value = value * np.asarray(scale, float) + np.asarray(offset, float)
    return np.where(missing, np.nan, value) if missing.any() else value


def read_hdf5(path: Path, _: Dialect) -> list[Column]:
    return as_columns(hdf5_variables(path))
