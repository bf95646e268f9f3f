"""Compressed files and zip archives. They are unpacked into a folder, to be read like any other."""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any

from jaxsid._core.errors import InputError
from jaxsid._io.formats import column as limits
from jaxsid._io.formats.column import Dialect

OPENERS: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_BLOCK = 1 << 20
_ASIDE = re.compile(r"\.[^.].*|__.*|meta", re.IGNORECASE)  # hidden files, and those about the data


def _check(size: int) -> None:
    if size > limits.MOST_BYTES:
        raise InputError(
            f"Unpacked, it is over the limit of {limits.MOST_BYTES:,} bytes. Split it."
        )


def _copy(source: IO[bytes], target: Path, dialect: Dialect) -> Path:
    with target.open("wb") as file:
        try:
            while block := source.read1(_BLOCK):  # type: ignore[attr-defined]
                _check(file.tell() + len(block))
                file.write(block)
        except EOFError:
            dialect.incomplete("Its compressed data have no end.")
    return target


def unpack(path: Path, kind: str, folder: Path, dialect: Dialect) -> dict[str, Path]:
    """By its name without the suffix, each file that it holds."""
    if kind in OPENERS:
        with OPENERS[kind](path) as source:
            return {"": _copy(source, folder / path.stem, dialect)}
    found = {}
    with zipfile.ZipFile(path) as archive:
        _check(sum(item.file_size for item in archive.infolist()))
        for i, item in enumerate(archive.infolist()):
            name = PurePosixPath(item.filename)
            aside = any(_ASIDE.fullmatch(part) for part in name.parts)
            if item.file_size and not aside:
                with archive.open(item) as source:  # its own name could lead out of the folder
                    target = folder / f"{i}{name.suffix if name.suffix[1:].isalnum() else ''}"
                    key = name.stem if name.stem not in found else item.filename
                    found[key] = _copy(source, target, dialect)
    return found
