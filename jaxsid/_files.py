"""Writing a file so that a failure leaves what was there before."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jaxsid._errors import InputError
from jaxsid._types import FilePath


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """A new file, which takes the place of `path` only once it is whole and on the disk."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path is {path!r}. Give a file's name as a string or a Path.")
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device. Give a file's name.")
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        file = temporary.open("xb")
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Check that the folder exists and is yours."
        ) from None
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def joined_files(argument: Path) -> list[Path]:
    """On a command line, "a.csv+b.csv" stands for both files, unless there is one of that name."""
    parts = [Path(part) for part in str(argument).split("+")]
    return parts if not argument.exists() and all(map(Path.exists, parts)) else [argument]
