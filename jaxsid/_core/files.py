"""Writing a file so that a failure leaves what was there before."""

import contextlib
import errno
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jaxsid._core.errors import InputError
from jaxsid._core.types import FilePath

_WRITABLE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class WriteError(InputError, OSError):
    """The system would not take a file."""


def require_writable(path: FilePath) -> None:
    """A rename would replace a read-only file, since only its folder's rights count for that."""
    target = Path(path).expanduser()
    if target.exists() and not (target.stat().st_mode & _WRITABLE and os.access(target, os.W_OK)):
        raise WriteError(f"Cannot write {path}: it is read-only. Choose another name, or allow it.")


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """A new file, which takes the place of `path` only once it is whole and on the disk."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path is {path!r}. Give a file's name as a string or a Path.")
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device. Give a file's name.")
    require_writable(path)
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        remedy = "Check that the folder exists and is yours, and that the file is not in use."
        if error.errno in _NO_ROOM:
            remedy = "Free some space, or write it elsewhere. Any older file of that name is kept."
        failure = WriteError(f"Cannot write {path}: {error.strerror or error}. {remedy}")
        failure.errno = error.errno
        raise failure from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def joined_files(argument: Path) -> list[Path]:
    """On a command line, "a.csv+b.csv" stands for both files, unless there is one of that name."""
    parts = [Path(part) for part in str(argument).split("+")]
    return parts if not argument.exists() and all(map(Path.exists, parts)) else [argument]
