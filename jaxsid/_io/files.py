"""Opening a file of any known format, and saying what went wrong if that fails."""

import contextlib
import importlib
import io
import os
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._core.types import FilePath
from jaxsid._io.formats import column as limits
from jaxsid._io.formats.archives import OPENERS, unpack
from jaxsid._io.formats.column import Column, Dialect, Variable
from jaxsid._io.formats.kinds import find_kind
from jaxsid._io.formats.table import Row
from jaxsid._io.times import is_time

# By kind, the reader's file in `formats` and its name. Each is loaded when it is needed.
_READERS = {
    "text": ("text", "read_text"),
    "spreadsheet": ("excel", "read_excel"),
    "MATLAB": ("matlab", "read_matlab"),
    "HDF5": ("hdf5", "read_hdf5"),
    "NumPy": ("arrays", "read_numpy"),
    "Parquet": ("parquet", "read_parquet"),
    "Universal File": ("uff.functions", "read_uff"),
    "TDMS": ("tdms", "read_tdms"),
    "LVM": ("lvm", "read_lvm"),
    "MDF": ("mdf", "read_mdf"),
    "WAV": ("wav", "read_wav"),
    "PEER": ("strong_motion", "read_at2"),
    "CSMIP V2": ("strong_motion", "read_v2"),
    "K-NET": ("strong_motion", "read_knet"),
    "miniSEED": ("miniseed", "read_miniseed"),
}
_ARRAY_READERS = {
    "MATLAB": ("matlab", "matlab_variables"),
    "HDF5": ("hdf5", "hdf5_variables"),
    "NumPy": ("arrays", "numpy_variables"),
}


def _reader(module: str, name: str) -> Any:
    return getattr(importlib.import_module(f"jaxsid._io.formats.{module}"), name)


@contextlib.contextmanager
def naming(source: object) -> Iterator[None]:
    """An `InputError` within it says which file it is about."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"Cannot read {source}. {error}") from None


@contextlib.contextmanager
def opened(path: FilePath, what: str | None = None) -> Iterator[tuple[Path, str]]:
    """Check a file and find its format. Whatever then goes wrong is an `InputError` naming it."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path is {path!r}. Give a file's name as a string or a Path.")
    file, kind = Path(path).expanduser(), "a file"
    try:
        with naming(path), contextlib.redirect_stdout(io.StringIO()):  # some libraries print
            if not file.is_file():
                raise InputError(
                    "It is a folder." if file.is_dir() else "There is no such file. Check the path."
                )
            if not 0 < (size := file.stat().st_size) <= limits.MOST_BYTES:
                raise InputError(
                    f"It has {size:,} bytes, over the limit of {limits.MOST_BYTES:,}. Split it."
                    if size
                    else "It is empty. Save or copy it again."
                )
            kind = find_kind(file)
            yield file, kind
    except PermissionError:
        raise InputError(
            f"Cannot read {path}. Permission is denied; is it open elsewhere?"
        ) from None
    except (InputError, Warning):
        raise
    except Exception as error:  # the formats' libraries raise every kind
        remedy = (
            "It is incomplete, or was changed. Save it again."
            if what
            else "If the program that wrote it opens it, it has a feature that is not supported "
            "here: export it as CSV or as plain MATLAB arrays. If not, copy it again."
        )
        raise InputError(
            f"Cannot read {path} as {what or kind} ({type(error).__name__}: {error}). {remedy}"
        ) from error


def file_columns(path: FilePath, dialect: Dialect) -> list[Column]:
    with opened(path) as (file, kind):
        return _columns(file, kind, dialect, depth=0)


def file_variables(file: Path, kind: str) -> list[Variable] | None:
    """Its named arrays, if it is a file of those."""
    return _reader(*_ARRAY_READERS[kind])(file) if kind in _ARRAY_READERS else None


def table_cells(
    file: Path, kind: str, decimal: str | None = None, sheet: str | int | None = None
) -> tuple[list[Row], str | None]:
    """All the cells of a small table, and their decimal mark if that is known."""
    if kind == "spreadsheet":
        return _reader("excel", "sheet_rows")(file, Dialect(decimal=decimal, sheet=sheet))
    if kind != "text":
        raise InputError(f"Its format is {kind}, from which this is not read. Give a table.")
    return _reader("text", "text_rows")(file, decimal), decimal


def _columns(file: Path, kind: str, dialect: Dialect, depth: int) -> list[Column]:
    if kind == "saved fit":
        raise InputError("It is a saved fit. Open it with jaxsid.load.")
    if kind in _READERS:
        return _reader(*_READERS[kind])(file, dialect)
    if depth > 1:
        raise InputError("It is an archive within archives. Unpack it first.")
    tables, failures = {}, []
    with tempfile.TemporaryDirectory() as folder:
        for name, member in unpack(file, kind, Path(folder), dialect).items():
            try:
                tables[name] = _columns(member, find_kind(member), dialect, depth + 1)
            except InputError as error:  # an archive may hold notes and pictures too
                failures.append(Column(name, np.zeros(0), problem=f"{error}", words=True))
    if not tables:
        first = failures[0] if failures else None
        where = f"It holds {first.name!r}. " if first and kind not in OPENERS else ""
        raise InputError(f"{where}{first.problem}" if first else "It holds no file.")
    return side_by_side(tables) + [replace(failure, table=failure.name) for failure in failures]


def file_names(files: Sequence[Path]) -> list[str]:
    """The shortest that tell them apart."""
    for names in ([file.stem for file in files], [file.name for file in files]):
        if len(set(names)) == len(set(files)):
            return names
    return list(map(str, files))


def side_by_side(tables: Mapping[str, list[Column]]) -> list[Column]:
    """The columns of several files. A signal's name that is in more than one gets its file's."""
    if len(tables) == 1:
        return next(iter(tables.values()))
    counts = Counter(name for table in tables.values() for name in {c.name for c in table})
    columns = []
    for file, table in tables.items():
        for column in table:
            whole, shared = f"{file}/{column.name}", counts[column.name] > 1
            name = whole if shared and column.name != "0" and not is_time(column) else column.name
            aliases = (*column.aliases, whole)
            columns.append(replace(column, name=name, aliases=aliases, table=file + column.table))
    return columns
