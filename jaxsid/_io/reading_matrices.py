"""The verb `read_matrices`."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxsid._core.errors import InputError, listed, unknown_name
from jaxsid._core.types import FilePath, Sparse
from jaxsid._io.files import opened
from jaxsid._io.formats import matrices as formats
from jaxsid._io.formats.archives import OPENERS
from jaxsid._io.formats.cells import is_cut_short
from jaxsid._io.formats.lines import find_encoding

# Columns, rows, form and type, and then a name; or the length of such a record in binary.
_OP4 = rb" *-?\d+( +-?\d+){3} *[A-Za-z]\w*|[\x18\x30]\0\0\0|\0\0\0[\x18\x30]"


class _Missing(InputError, KeyError):
    __str__ = InputError.__str__


@dataclass(frozen=True, eq=False, repr=False)
class MatrixFile(Mapping[str, Sparse]):
    """The result of `read_matrices`: SciPy's sparse arrays, by name.

    Attributes:
        dofs: The names of the rows of the largest, for `elements.Matrices`.
    """

    dofs: tuple[str, ...]
    _matrices: Mapping[str, Sparse]

    def __getitem__(self, name: str) -> Sparse:
        if name not in self._matrices:
            raise _Missing(str(unknown_name(name, self._matrices, "matrix", "The file")))
        return self._matrices[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._matrices)

    def __len__(self) -> int:
        return len(self._matrices)

    def __repr__(self) -> str:
        lines = [f"{k}: {v.shape[0]:,} rows, {v.nnz:,} entries" for k, v in self.items()]
        return "\n".join([*lines, f"dofs: {listed(self.dofs, 6)}"])


def read_matrices(path: FilePath) -> MatrixFile:
    """Read the square matrices in a Matrix Market, MATLAB, Abaqus, CalculiX or Nastran file.

    Abaqus's and CalculiX's are called `"K"`, `"M"` and `"C"`, and their rows `"<node>.x"` to
    `"<node>.rz"`, as are those of Nastran's DMIG. A Matrix Market file's has the file's name. Rows
    without names are called `"1"`, `"2"` and so on.
    """
    from scipy.sparse import csr_array

    with opened(path, "matrices") as (file, kind):
        found, dofs = _found(file, kind)
        square = {k: csr_array(v) for k, v in found.items() if v.shape[0] == v.shape[1] > 1}
        if not square:
            raise InputError("It holds no square matrix. Export the assembled mass or stiffness.")
        for name, matrix in square.items():
            if not np.isfinite(matrix.data).all():
                raise InputError(f"{name!r} has entries that are not finite. Export it again.")
    size = max(matrix.shape[0] for matrix in square.values())
    floats = {k: v if np.iscomplexobj(v) else v.astype(float) for k, v in square.items()}
    return MatrixFile(dofs or tuple(str(row + 1) for row in range(size)), floats)


def _found(file: Path, kind: str) -> formats.MatrixFile:
    if kind == "MATLAB":
        return formats.read_matlab(file)
    if kind != "text" and kind not in OPENERS:
        raise InputError(
            f"Its format is {kind}. Give Matrix Market, MATLAB, or the matrices of Abaqus, "
            "CalculiX or Nastran."
        )
    if file.suffix.lower() in (*formats.CALCULIX_KINDS, ".dof"):
        return formats.read_calculix(file, _text)
    with file.open("rb") as stream:
        if kind == "text" and re.match(_OP4, stream.read(4096)):
            return formats.read_op4(file)
    text = _text(file, kind)
    if re.search(r"^DMIG\b", text, re.IGNORECASE | re.MULTILINE):
        return formats.read_dmig(text)
    is_market = text[:14].lower() == "%%matrixmarket"
    return (formats.read_market if is_market else formats.read_abaqus)(file, text.lstrip())


def _text(file: Path, kind: str = "text") -> str:
    with OPENERS.get(kind, open)(file, "rb") as stream:
        content = bytearray()
        while len(content) < formats.MOST_TEXT and (piece := stream.read(1 << 20)):
            content += piece
        if stream.read(1):
            raise InputError(f"It is over {formats.MOST_TEXT:,} bytes of text. Save it as MATLAB.")
    text = content.decode(find_encoding(bytes(content[:4096])), "replace")
    text = re.sub(r"\r\n?", "\n", text).lstrip("\ufeff\n ")
    if not re.search(r"\n\s*\Z", text[-1000:]):
        last_cells = [line.split()[-1] for line in text[-4000:].split("\n")[1:] if line.strip()]
        if is_cut_short([cell for cell in last_cells if "." in cell or cell is last_cells[-1]]):
            raise InputError(
                f"It ends with {last_cells[-1]!r} and no line break, so it seems to be cut short. "
                "Copy it again; or if it is whole, add a line break."
            )
    return text + "\n"
