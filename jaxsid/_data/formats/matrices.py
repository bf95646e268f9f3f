"""The matrices of finite-element programs: Matrix Market, MATLAB, Abaqus and Nastran's OP4."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsid._data.formats.column import check_size, needs
from jaxsid._errors import InputError
from jaxsid._types import Sparse

MOST_ROWS = 10_000_000
MOST_TEXT = 2 << 30  # bytes

_AXES = {1: "x", 2: "y", 3: "z", 4: "rx", 5: "ry", 6: "rz"}
_ABAQUS_KINDS = {"STIF": "K", "MASS": "M", "DMPV": "C", "VISC": "C"}


class Found(NamedTuple):
    matrices: dict[str, Sparse]
    dofs: tuple[str, ...] = ()  # if the file names its rows


def _require_rows(rows: int) -> None:
    if rows > MOST_ROWS:
        raise InputError(
            f"It has a matrix of {rows:,} rows, and the limit is {MOST_ROWS:,}. Check that it "
            "holds a structure's matrices."
        )


def _mirrored(matrix: Sparse) -> Sparse:
    """A triangle stands for a symmetric matrix."""
    from scipy.sparse import tril, triu

    below, above = tril(matrix, -1), triu(matrix, 1)
    return matrix if below.count_nonzero() and above.count_nonzero() else matrix + below.T + above.T


def read_market(path: Path, text: str) -> Found:
    from scipy.io import mminfo, mmread

    rows, columns, entries, _, field, _ = mminfo(io.StringIO(text))
    _require_rows(max(rows, columns))
    check_size(entries)
    if field == "pattern":
        raise InputError("It holds only the places of a matrix's entries. Export their values too.")
    return Found({path.name.partition(".")[0]: mmread(io.StringIO(text))})


def read_op4(path: Path) -> Found:
    op4 = needs("pyyeti.nastran.op4", "nastran", "pyyeti")
    _require_rows(max((max(size) for size in op4.dir(str(path), verbose=False)[1]), default=0))
    names, matrices, _, _ = op4.load(str(path), into="list", sparse=True)
    # Several superelements may each have a matrix of one name.
    numbered = [
        f"{n}[{names[:i].count(n)}]" if names.count(n) > 1 else n for i, n in enumerate(names)
    ]
    return Found(dict(zip(numbered, matrices, strict=True)))


def read_matlab(path: Path) -> Found:
    from scipy.io import loadmat, matlab

    with path.open("rb") as file:
        is_hdf5 = matlab.matfile_version(file)[0] == 2
    if not is_hdf5:
        return Found(dict(_nested("", loadmat(path, simplify_cells=True))))
    with needs("h5py", "matlab").File(path, "r") as file:
        return Found(dict(_in_hdf5("", file)))


def _nested(name: str, value: Any) -> Iterator[tuple[str, Sparse]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _nested(f"{name}.{key}".lstrip("."), item)
    elif isinstance(value, list) or (getattr(value, "dtype", None) == "O" and value.ndim == 1):
        for i, item in enumerate(value):
            yield from _nested(f"{name}[{i}]", item)
    elif getattr(value, "ndim", 0) == 2 and value.dtype.kind in "iufc":
        yield name, value


def _in_hdf5(name: str, node: Any) -> Iterator[tuple[str, Sparse]]:
    """MATLAB stores an array transposed, and a sparse one as a group of compressed columns."""
    from scipy.sparse import csc_array

    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        _require_rows(shape[0])
        if "data" not in node:
            yield name, csc_array(shape)
        elif node["data"].dtype.kind == "f":
            matrix = csc_array((node["data"][()], node["ir"][()], node["jc"][()]), shape=shape)
            matrix.check_format()
            yield name, matrix
    elif hasattr(node, "keys"):
        for key in (key for key in node if not key.startswith("#")):
            yield from _in_hdf5(f"{name}.{key}".lstrip("."), node[key])
    elif node.dtype.kind == "O":
        for i, reference in enumerate(node[()].ravel()):
            yield from _in_hdf5(f"{name}[{i}]", node.file[reference])
    elif node.ndim == 2 and node.dtype.kind in "iuf" and node.attrs.get("MATLAB_class") != b"char":
        check_size(node.size)
        yield name, node[()].T


def read_abaqus(path: Path, text: str) -> Found:
    """Lines of `row node, dof, column node, dof, value`; or of `row, column, value`."""
    from scipy.sparse import csr_array

    if re.search(r"^\*USER ELEMENT", text, re.IGNORECASE | re.MULTILINE):
        return _substructure(text)
    if len(re.findall(r"^\*[^*]", text, re.MULTILINE)) > 1:
        raise InputError("It has several keywords. Give a file that holds one matrix.")
    table = _table(text)
    places = table[:, :-1].astype(int)
    kind = re.search(r"_(STIF|MASS|DMPV)\d*$", path.stem.upper())
    name = _ABAQUS_KINDS[kind[1]] if kind else path.stem
    dofs: tuple[str, ...] = ()
    if places.shape[1] == 2:
        _require_rows(size := int(places.max()))
        rows = places - 1
    else:
        pairs, rows = np.unique(places.reshape(-1, 2), axis=0, return_inverse=True)
        rows, size = rows.reshape(-1, 2), len(pairs)
        dofs = tuple(_label(*pair) for pair in pairs.tolist())
    matrix = csr_array((table[:, -1], (rows[:, 0], rows[:, 1])), shape=(size, size))
    if matrix.nnz < len(table):
        raise InputError(
            "It gives some entries twice, as a file of several matrices would. Write each matrix, "
            "assembled, to a file of its own."
        )
    return Found({name: _mirrored(matrix)}, dofs)


def _table(text: str) -> np.ndarray:
    lines = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", text).replace(",", " ")
    try:
        has_numbers = re.search(r"^\s*-?\d", lines, re.MULTILINE)
        table = np.loadtxt(io.StringIO(lines), comments="*", ndmin=2) if has_numbers else np.eye(1)
    except ValueError:
        table = np.eye(1)
    places = table[:, :-1]
    if places.shape[1] not in (2, 4) or (places % 1).any() or (places[:, 1::2] < 1).any():
        raise InputError(
            "It is none of Matrix Market, MATLAB, Nastran's OP4 and Abaqus's matrix output, or it "
            "is cut short. In Abaqus, use *MATRIX OUTPUT with FORMAT=MATRIX INPUT."
        )
    return table


def _label(node: int, dof: int) -> str:
    return f"{node}.{_AXES.get(dof, dof)}"


def _substructure(text: str) -> Found:
    """A user element: its nodes in comments, their degrees of freedom, and triangles by column."""
    head, *blocks = re.split(r"^\*MATRIX\s*,\s*TYPE\s*=\s*(\w+).*$", text, flags=re.I | re.M)
    listing = re.search(r"^\*\* ?ELEMENT NODES\s*\n((?:\*\*[\d \t,-]+\n)+)([\d\s,]+)", head, re.M)
    kinds = [kind[:4].upper() for kind in blocks[::2]]
    if listing is None or len(set(kinds)) < len(kinds) or "UNSYMM" in head.upper():
        raise InputError(
            "It holds the matrices of single elements, or unsymmetric ones. Give those of one "
            "substructure, or the assembled ones of *MATRIX OUTPUT."
        )
    first, *later = (_integers(line) for line in listing[2].strip().splitlines())
    changes, active, dofs = {line[0]: line[1:] for line in later}, first, []
    for position, node in enumerate(_integers(listing[1]), 1):
        active = changes.get(position, active)
        dofs += [_label(node, dof) for dof in active]
    found, triangle = {}, np.tril_indices(len(dofs))
    for kind, block in zip(kinds, blocks[1::2], strict=True):
        values = np.array(block.partition("*")[0].replace(",", " ").split(), float)
        if len(values) != len(triangle[0]):
            raise InputError(
                f"A matrix has {len(values)} values, where {len(dofs)} degrees of freedom need "
                f"{len(triangle[0])}. Write or copy the file again."
            )
        matrix = np.zeros((len(dofs),) * 2)
        matrix[triangle] = matrix.T[triangle] = values
        found[_ABAQUS_KINDS.get(kind, kind)] = matrix
    return Found(found, tuple(dofs))


def _integers(text: str) -> list[int]:
    return [int(word) for word in re.findall(r"-?\d+", text)]
