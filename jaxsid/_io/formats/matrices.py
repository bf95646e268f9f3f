"""The matrices of finite-element programs: Matrix Market, MATLAB, Abaqus, CalculiX and Nastran."""

import io
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._core.types import Sparse
from jaxsid._io.formats.column import check_size, needs

MOST_ROWS = 10_000_000
_MOST_IN_A_STRUCTURE = 200_000  # rows
MOST_TEXT = 2 << 30  # bytes

_AXES = {0: "scalar", 1: "x", 2: "y", 3: "z", 4: "rx", 5: "ry", 6: "rz"}
_ABAQUS_KINDS = {"STIF": "K", "MASS": "M", "DMPV": "C", "VISC": "C"}
CALCULIX_KINDS = {".sti": "K", ".mas": "M"}


class MatrixFile(NamedTuple):
    matrices: dict[str, Sparse]
    dofs: tuple[str, ...] = ()  # if the file names its rows


def _require_rows(rows: int, entries: float = np.inf) -> None:
    """Each row takes memory, however empty it is."""
    limit = MOST_ROWS if entries >= rows else _MOST_IN_A_STRUCTURE
    if rows > limit:
        raise InputError(
            f"It has a matrix of {rows:,} rows, and the limit is {limit:,}. Check that it holds a "
            "structure's matrices."
        )


def _mirrored(matrix: Sparse) -> Sparse:
    """A triangle stands for a symmetric matrix."""
    from scipy.sparse import tril, triu

    below, above = tril(matrix, -1), triu(matrix, 1)
    return matrix if below.count_nonzero() and above.count_nonzero() else matrix + below.T + above.T


def read_market(path: Path, text: str) -> MatrixFile:
    from scipy.io import mminfo, mmread

    rows, columns, entries, _, field, _ = mminfo(io.StringIO(text))
    _require_rows(max(rows, columns), entries)
    check_size(entries)
    if field == "pattern":
        raise InputError("It holds only the places of a matrix's entries. Export their values too.")
    return MatrixFile({path.name.partition(".")[0]: mmread(io.StringIO(text))})


def read_op4(path: Path) -> MatrixFile:
    op4 = needs("pyyeti.nastran.op4", "nastran", "pyyeti")
    _require_rows(max((max(size) for size in op4.dir(str(path), verbose=False)[1]), default=0))
    names, matrices, _, _ = op4.load(str(path), into="list", sparse=True)
    # Several superelements may each have a matrix of one name.
    numbered = [
        f"{n}[{names[:i].count(n)}]" if names.count(n) > 1 else n for i, n in enumerate(names)
    ]
    return MatrixFile(dict(zip(numbered, matrices, strict=True)))


def read_dmig(text: str) -> MatrixFile:
    """Nastran's direct matrix input. All its square matrices get the same rows, by grid point."""
    from scipy.sparse import csr_array

    bulk = needs("pyyeti.nastran.bulk", "nastran", "pyyeti")
    entries: dict[str, dict[tuple[tuple[int, int], ...], complex]] = {}
    headers = {}
    for card in bulk.rdcards(io.StringIO(text), "dmig", return_var="list", blank=0) or ():
        name, fields = card[0].lower(), [*card[1:], 0, 0, 0, 0, 0]
        if fields[0] == 0:
            headers[name], entries[name] = fields, {}
            continue
        if name not in headers:
            raise InputError(f"A column of {name!r} comes before its header. Punch it again.")
        column, terms = (fields[0], fields[1]), fields[3:]
        for grid, component, a, b in zip(*(terms[i::4] for i in range(4)), strict=False):
            if grid:
                is_polar = bool(headers[name][4])
                value = a * np.exp(1j * np.radians(b)) if is_polar else complex(a, b)
                entries[name][(grid, component), column] = value
    square = {name: entries[name] for name, fields in headers.items() if fields[1] in (1, 6)}
    dofs = sorted({dof for matrix in square.values() for pair in matrix for dof in pair})
    index, found = {dof: i for i, dof in enumerate(dofs)}, {}
    for name, given in square.items():
        if headers[name][1] == 6:  # symmetric: each term is given once, on either side
            given = {(column, row): value for (row, column), value in given.items()} | given
        rows, columns = ([index[pair[side]] for pair in given] for side in (0, 1))
        values = np.array(list(given.values()))
        values = values if values.imag.any() else values.real
        found[name] = csr_array((values, (rows, columns)), shape=(len(dofs),) * 2)
    return MatrixFile(found, tuple(_label(*dof) for dof in dofs))


def read_calculix(path: Path, read_text: Callable[[Path], str]) -> MatrixFile:
    """The files of SOLVER=MATRIXSTORAGE, of which `path` is any one."""
    from scipy.sparse import csr_array

    def beside(suffix: str) -> Path:
        return path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)

    if not beside(".dof").is_file():
        raise InputError(f"CalculiX names its rows in {beside('.dof').name}. Put that beside it.")
    pairs = [_integers(line) for line in read_text(beside(".dof")).split()]
    dofs, found = tuple(_label(*pair) for pair in pairs), {}
    for suffix, name in CALCULIX_KINDS.items():
        if not beside(suffix).is_file():
            continue
        table = _table(read_text(beside(suffix)))
        rows, columns = table[:, :2].T.astype(int) - 1
        if columns.max() + 1 != len(dofs):
            raise InputError(
                f"{beside(suffix).name} has {columns.max() + 1} columns, and {beside('.dof').name} "
                f"names {len(dofs)}. Copy the files of one whole run."
            )
        found[name] = _mirrored(csr_array((table[:, 2], (rows, columns)), shape=(len(dofs),) * 2))
    return MatrixFile(found, dofs)


def read_matlab(path: Path) -> MatrixFile:
    from scipy.io import loadmat, matlab

    with path.open("rb") as file:
        is_hdf5 = matlab.matfile_version(file)[0] == 2
    if not is_hdf5:
        return MatrixFile(dict(_nested("", loadmat(path, simplify_cells=True))))
    with needs("h5py", "matlab").File(path, "r") as file:
        return MatrixFile(dict(_in_hdf5("", file)))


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


def read_abaqus(path: Path, text: str) -> MatrixFile:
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
        _require_rows(size := int(places.max()), len(table))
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
    return MatrixFile({name: _mirrored(matrix)}, dofs)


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
            "It is none of Matrix Market, MATLAB and the matrices of Nastran, CalculiX and Abaqus, "
            "or it is cut short. In Abaqus, use *MATRIX OUTPUT with FORMAT=MATRIX INPUT."
        )
    return table


def _label(node: int, dof: int) -> str:
    return f"{node}.{_AXES.get(dof, dof)}"


def _substructure(text: str) -> MatrixFile:
    """A user element: its nodes in comments, their degrees of freedom, and matrices by column.

    Its modal degrees of freedom are all at node 0. They get negative nodes, as internal ones do.
    """
    head, *blocks = re.split(r"^\*MATRIX\s*,\s*TYPE\s*=\s*(\w+).*$", text, flags=re.I | re.M)
    listing = re.search(r"^\*\* ?ELEMENT NODES\s*\n((?:\*\*[\d \t,-]+\n)+)([\d\s,]+)", head, re.M)
    kinds = [kind[:4].upper() for kind in blocks[::2]]
    if listing is None or len(set(kinds)) < len(kinds):
        raise InputError(
            "It holds the matrices of single elements. Give those of one substructure, or the "
            "assembled ones of *MATRIX OUTPUT."
        )
    first, *later = (_integers(line) for line in listing[2].strip().splitlines())
    changes, active, dofs = {line[0]: line[1:] for line in later}, first, []
    nodes = _integers(listing[1])
    internal = itertools.count(min(0, *nodes) - 1, -1)
    for position, given in enumerate(nodes, 1):
        active, node = changes.get(position, active), given or next(internal)
        dofs += [_label(node, dof) for dof in active]
    is_unsymmetric = bool(re.search(r"^\*USER ELEMENT.*UNSYM", head, re.I | re.M))
    found, size, triangle = {}, len(dofs), np.tril_indices(len(dofs))
    for kind, block in zip(kinds, blocks[1::2], strict=True):
        values = np.array(block.partition("*")[0].replace(",", " ").split(), float)
        if is_unsymmetric and len(values) == size**2:
            matrix = values.reshape(size, size).T
        elif len(values) == len(triangle[0]):
            matrix = np.zeros((size, size))
            matrix[triangle] = matrix.T[triangle] = values
        else:
            raise InputError(
                f"A matrix has {len(values)} values, where {size} degrees of freedom need "
                f"{size**2 if is_unsymmetric else len(triangle[0])}. Write or copy the file again."
            )
        found[_ABAQUS_KINDS.get(kind, kind)] = matrix
    return MatrixFile(found, tuple(dofs))


def _integers(text: str) -> list[int]:
    return [int(word) for word in re.findall(r"-?\d+", text)]
