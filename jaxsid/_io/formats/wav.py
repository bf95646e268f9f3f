"""WAV, through SciPy. Whole numbers become shares of the converter's full scale."""

import io
import struct
import warnings
from pathlib import Path

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._io.formats.column import Column, Dialect, check_size


def _layout(path: Path) -> tuple[int, int, int, int | None]:
    """Channels, bytes in a frame, the samples' place in the file, and their stated size in bytes.

    The chunks are walked, since a note in one may hold the name of another.
    """
    with path.open("rb") as file:
        kind, channels, frame = file.read(12)[:4], 0, 0
        order = ">" if kind == b"RIFX" else "<"
        while len(head := file.read(8)) == 8:
            name, size = struct.unpack(order + "4sI", head)
            start = file.tell()
            if name == b"data" and frame:
                return channels, frame, start, None if kind == b"RF64" else size
            if name == b"fmt ":
                _, channels, _, _, frame = struct.unpack(order + "HHIIH", file.read(14))
            file.seek(start + size + size % 2)
    raise InputError("It ends before its samples begin. Copy it again.")


def read_wav(path: Path, dialect: Dialect) -> list[Column]:
    from scipy.io import wavfile

    channels, frame, start, stated = _layout(path)
    there = path.stat().st_size - start
    check_size(there // frame * channels, channels, there // frame)
    source: Path | io.BytesIO = path
    if stated is not None and stated > there:
        dialect.incomplete(f"It has {there // frame} of its {stated // frame} samples.")
        source = io.BytesIO(path.read_bytes()[: start + there - there % frame])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wavfile.WavFileWarning)  # of chunks with notes
        rate, samples = wavfile.read(source)
    table = samples.reshape(len(samples), -1)
    if table.dtype.kind in "iu":  # SciPy puts 24 bits at the top of 32
        full = 2.0 ** (8 * table.itemsize - 1)
        table = (table - full * (table.dtype.kind == "u")) / full
    return [
        Column(f"ch{i}", np.ascontiguousarray(values), "full scale", 1 / rate)
        for i, values in enumerate(table.T, 1)
    ]
