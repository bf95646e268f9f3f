"""Read a file of any known format. The format is told by content, not by the file's name."""

import contextlib
import os
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxsid._data.channels import make_record
from jaxsid._data.formats import arrays, excel, instruments, text
from jaxsid._data.formats.column import MOST_BYTES, Column, Dialect
from jaxsid._data.record import Hold, Record
from jaxsid._errors import InputError, one_of, whole_number

Channels = Mapping[str, str | int] | Sequence[str] | None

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
def opened(path: Any) -> Iterator[tuple[Path, str]]:
    """Check a file and find its format. Whatever then goes wrong is an `InputError` naming it."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path is {path!r}. Give a file's name as a string or a Path.")
    file, kind = Path(path).expanduser(), "a"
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
        raise InputError(f"Cannot read {path}. {error}") from None
    except PermissionError:
        raise InputError(
            f"Cannot read {path}. Permission is denied; is it open elsewhere?"
        ) from None
    except (MemoryError, Warning):
        raise
    except Exception as error:  # the formats' libraries raise every kind
        raise InputError(
            f"Cannot read {path} as {kind} file ({type(error).__name__}: {error}). It may be cut "
            "short, damaged, or of another format. Export it again."
        ) from error


def read(
    path: str | os.PathLike[str],
    *,
    inputs: Channels = None,
    outputs: Channels = None,
    time: str | int | None = None,
    fs: float | None = None,
    time_unit: str | None = None,
    x0: Any = None,
    hold: Hold = "cubic",
    sigma: Mapping[str, float] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: int = 0,
    sheet: str | int | None = None,
) -> Record:
    """Read a time record from text, Excel, MATLAB, NumPy, HDF5, UFF, LVM, TDMS or PEER AT2.

    Args:
        path: The file.
        inputs: Maps the model's names to the file's names, or to columns counted from 0.
        outputs: The same for outputs. With neither, every channel is an output under its own name.
        time: The channel that holds the times, if its name does not say so.
        fs: The sampling rate in Hz. It overrides the file's times.
        time_unit: `"s"`, `"ms"`, `"us"`, `"ns"`, `"min"` or `"h"`, if the file does not say.
        x0: As for `Record`.
        hold: As for `Record`.
        sigma: As for `Record`.
        delimiter: The character between a text file's cells; `" "` for runs of spaces.
        decimal: `"."` or `","`.
        encoding: A text file's encoding, if it is neither Unicode nor Western European.
        skip: Lines or rows to pass over at the top.
        sheet: The name or number of an Excel sheet.
    """
    one_of(decimal, "decimal", (None, ".", ","))
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1):
        raise InputError(f"`delimiter` is {delimiter!r}. Give one character, such as ';'.")
    dialect = Dialect(delimiter, decimal, encoding, whole_number(skip, "skip", 0), sheet)
    with opened(path) as (file, kind):
        columns = _READERS[kind](file, dialect)
        return make_record(
            columns, inputs, outputs, time, fs, time_unit, x0=x0, hold=hold, sigma=sigma
        )
