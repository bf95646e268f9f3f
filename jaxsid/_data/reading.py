"""Read a file of any known format. The format is told by content, not by the file's name."""

import contextlib
import os
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from numpy.typing import ArrayLike

from jaxsid._data.channels import Channels, record_arguments
from jaxsid._data.formats import arrays, excel, instruments, modal, text
from jaxsid._data.formats.column import MOST_BYTES, Column, Dialect
from jaxsid._data.modes import Modes
from jaxsid._data.record import Hold, KnownStates, Record
from jaxsid._errors import InputError, listed, one_of, unknown_name, whole_number
from jaxsid._types import FilePath

_READERS: dict[str, Callable[[Path, Dialect], list[Column]]] = {
    "text": text.read_text,
    "Excel": excel.read_excel,
    "MATLAB": arrays.read_matlab,
    "HDF5": arrays.read_hdf5,
    "NumPy": arrays.read_numpy,
    "Universal File": instruments.read_uff,
    "TDMS": instruments.read_tdms,
    "LVM": instruments.read_lvm,
    "PEER": instruments.read_at2,
}
_MAGIC = {
    b"MATLAB": "MATLAB",
    b"\x89HDF": "HDF5",
    b"\x93NUMPY": "NumPy",
    b"TDSm": "TDMS",
    b"\xd0\xcf\x11\xe0": "Excel",
}
_SUFFIXES = {
    **dict.fromkeys((".xlsx", ".xlsm"), "Excel"),
    **dict.fromkeys((".h5", ".hdf5"), "HDF5"),
    **dict.fromkeys((".npy", ".npz"), "NumPy"),
    **dict.fromkeys((".uff", ".unv"), "Universal File"),
    ".mat": "MATLAB",
    ".tdms": "TDMS",
    ".at2": "PEER",
}


def _format(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(4096)
    for magic, name in _MAGIC.items():
        if head.startswith(magic) and (name != "MATLAB" or b"MAT-file" in head[:30]):
            return name
    if head.startswith(b"PK\x03\x04") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return "NumPy" if all(n.endswith(".npy") for n in archive.namelist()) else "Excel"
    start = head.decode(text.find_encoding(head), "replace")
    if start.startswith("LabVIEW Measurement"):
        return "LVM"
    if re.match(r"\s*?    -1 *\r?\n +\d+b?\b[^.,]*\n", start):
        return "Universal File"
    if re.search(r"NPTS\W.*DT\b", "\n".join(start.splitlines()[:6])):
        return "PEER"
    return _SUFFIXES.get(path.suffix.lower(), "text")


@contextlib.contextmanager
def opened(path: FilePath, what: str | None = None) -> Iterator[tuple[Path, str]]:
    """Check a file and find its format. Whatever then goes wrong is an `InputError` naming it."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path is {path!r}. Give a file's name as a string or a Path.")
    file, kind = Path(path).expanduser(), "a file"
    try:
        if not file.is_file():
            raise InputError(
                "It is a folder." if file.is_dir() else "There is no such file. Check the path."
            )
        if not 0 < (size := file.stat().st_size) <= MOST_BYTES:
            raise InputError(
                f"It has {size:,} bytes, over the limit of {MOST_BYTES:,}. Split it."
                if size
                else "It is empty. Save or copy it again."
            )
        kind = _format(file)
        yield file, kind
    except InputError as error:
        raise type(error)(f"Cannot read {path}. {error}") from None
    except PermissionError:
        raise InputError(
            f"Cannot read {path}. Permission is denied; is it open elsewhere?"
        ) from None
    except Warning:
        raise
    except Exception as error:  # the formats' libraries raise every kind
        raise InputError(
            f"Cannot read {path} as {what or kind} ({type(error).__name__}: {error}). It may be "
            "cut short, damaged, or of another format. Export it again."
        ) from error


def read(
    path: str | os.PathLike[str],
    *,
    inputs: Channels = None,
    outputs: Channels = None,
    time: str | int | None = None,
    fs: float | None = None,
    time_unit: str | None = None,
    x0: KnownStates = None,
    hold: Hold = "cubic",
    sigma: Mapping[str, ArrayLike] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_lines: int = 0,
    sheet: str | int | None = None,
) -> Record:
    """Read a time record from text, Excel, MATLAB, NumPy, HDF5, UFF, LVM, TDMS or PEER AT2.

    Args:
        path: The file.
        inputs: Maps the model's names to the file's names, or to columns counted from 0.
        outputs: The same for outputs. With neither, every channel is an output under its own name.
        time: The channel that holds the times, if its name does not say so.
        fs: The sampling rate in Hz. It overrides the file's times.
        time_unit: `"s"`, `"ms"`, `"us"`, `"ns"`, `"min"`, `"h"` or `"day"`; by default the file's.
        x0: As for `Record`.
        hold: As for `Record`.
        sigma: As for `Record`.
        delimiter: The character between a text file's cells; `" "` for runs of spaces.
        decimal: `"."` or `","`.
        encoding: A text file's encoding, if it is neither Unicode nor Western European.
        skip_lines: Lines or rows to pass over at the top.
        sheet: The name or number of an Excel sheet.
    """
    one_of(decimal, "decimal", (None, ".", ","))
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1):
        raise InputError(f"`delimiter` is {delimiter!r}. Give one character, such as ';'.")
    dialect = Dialect(
        delimiter, decimal, encoding, whole_number(skip_lines, "skip_lines", 0), sheet
    )
    with opened(path) as (file, kind):
        columns = _READERS[kind](file, dialect)
        arguments = record_arguments(columns, inputs, outputs, time, fs, time_unit)
        return Record(**arguments, x0=x0, hold=hold, sigma=sigma)


def _named_rows(ours: list[str], theirs: list[str], numbered: bool) -> dict[str, str]:
    """A list of names as a mapping. `numbered` rows have no names but the ones we made up."""
    whole = len(ours) == len(theirs)
    if set(ours) <= set(theirs) and not (numbered and whole):
        return {name: name for name in ours}
    moved = any(a != b and a in theirs for a, b in zip(ours, theirs, strict=False))
    if not whole or (moved and not numbered):
        raise InputError(
            f"It has shapes at {listed(theirs)}, and `dofs` has {listed(ours)}. Say which is "
            f"which, as in dofs={{'name': {(theirs or ['x1'])[0]!r}}}."
        )
    return dict(zip(ours, theirs, strict=True))


def read_modes(
    path: str | os.PathLike[str],
    *,
    dofs: Mapping[str, str] | Sequence[str] | None = None,
    frequencies: str | None = None,
    shapes: str | None = None,
    frequency_sigma: ArrayLike | None = None,
    shape_sigma: ArrayLike | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Modes:
    """Read modal data from a table, a MATLAB, NumPy or HDF5 file, or Universal File 55.

    A table has a frequency and the shape's values in each row, or in each column. A file of
    arrays has a vector of frequencies, and a matrix with a column per mode.

    Args:
        path: The file.
        dofs: A mapping from the model's names to the file's. A list picks some of the file's own
            names, or gives new ones to all in order. A matrix's rows are `"x1"`, `"x2"`, ..., and a
            Universal File's are `"<node>.x"` and so on.
        frequencies: The column or variable with the frequencies, if its name does not say so.
        shapes: The matrix with the shapes, if there are several.
        frequency_sigma: As for `Modes`.
        shape_sigma: As for `Modes`.
        decimal: As for `read`.
        sheet: As for `read`.
    """
    one_of(decimal, "decimal", (None, ".", ","))
    variables = {
        "MATLAB": arrays.matlab_variables,
        "HDF5": arrays.hdf5_variables,
        "NumPy": arrays.numpy_variables,
    }
    with opened(path) as (file, kind):
        if kind in variables:
            found, rows = modal.from_arrays(variables[kind](file), frequencies, shapes)
        elif kind == "Universal File":
            found, rows = modal.from_uff(file)
        elif kind == "Excel":
            cells, mark = excel.sheet_rows(file, Dialect(decimal=decimal, sheet=sheet))
            found, rows = modal.from_table(cells, frequencies, mark)
        elif kind == "text":
            lines = text.read_lines(file, None)
            found, rows = modal.from_table(
                text.split(lines, text.find_delimiter(lines, decimal)), frequencies, decimal
            )
        else:
            raise InputError(f"It is a {kind} file, which holds time records. Use `read`.")
        if dofs is not None and not isinstance(dofs, Mapping):
            dofs = _named_rows(list(dofs), list(rows), numbered=kind in variables)
        for name in (dofs or {}).values():
            if name not in rows:
                raise unknown_name(name, rows, "degree of freedom", "It")
        rows = rows if dofs is None else {ours: rows[theirs] for ours, theirs in dofs.items()}
        return Modes(found, rows, frequency_sigma=frequency_sigma, shape_sigma=shape_sigma)
