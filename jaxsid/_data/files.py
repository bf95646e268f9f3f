"""Opening a file of any known format, and saying what went wrong if that fails."""

import contextlib
import importlib
import io
import os
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxsid._data.formats import column as limits
from jaxsid._data.formats.archives import OPENERS, unpack
from jaxsid._data.formats.column import Column, Dialect
from jaxsid._data.formats.kinds import find_kind
from jaxsid._data.times import is_time
from jaxsid._errors import InputError
from jaxsid._types import FilePath

# By kind, the reader's file in `formats` and its name. Each is loaded when it is needed.
_READERS = {
    "text": ("text", "read_text"),
    "spreadsheet": ("excel", "read_excel"),
    "MATLAB": ("matlab", "read_matlab"),
    "HDF5": ("hdf5", "read_hdf5"),
    "NumPy": ("arrays", "read_numpy"),
    "Parquet": ("parquet", "read_parquet"),
    "Universal File": ("uff", "read_uff"),
    "TDMS": ("tdms", "read_tdms"),
    "LVM": ("lvm", "read_lvm"),
    "MDF": ("mdf", "read_mdf"),
    "WAV": ("wav", "read_wav"),
    "PEER": ("strong_motion", "read_at2"),
    "CSMIP V2": ("strong_motion", "read_v2"),
    "K-NET": ("strong_motion", "read_knet"),
    "miniSEED": ("miniseed", "read_miniseed"),
}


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


def _columns(file: Path, kind: str, dialect: Dialect, depth: int) -> list[Column]:
    if kind == "saved fit":
        raise InputError("It is a saved fit. Open it with jaxsid.load.")
    if kind in _READERS:
        module, name = _READERS[kind]
        reader = getattr(importlib.import_module(f"jaxsid._data.formats.{module}"), name)
        return reader(file, dialect)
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
