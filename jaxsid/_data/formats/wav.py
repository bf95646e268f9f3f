"""WAV, through SciPy. Whole numbers become shares of the converter's full scale."""

import io
import struct
import warnings
from pathlib import Path

import numpy as np

from jaxsid._data.formats.column import Column, Dialect, check_size


def read_wav(path: Path, dialect: Dialect) -> list[Column]:
    from scipy.io import wavfile

    with path.open("rb") as file:
        head = file.read(1 << 16)
    order, size = ">" if head.startswith(b"RIFX") else "<", path.stat().st_size
    channels, _, _, frame = struct.unpack_from(order + "HIIH", head, head.index(b"fmt ") + 10)
    check_size(size // frame * channels, channels, size // frame)
    source: Path | io.BytesIO = path
    if (at := head.find(b"data")) > 0 and not head.startswith(b"RF64"):
        stated, there = struct.unpack_from(order + "I", head, at + 4)[0], size - at - 8
        if stated > there:
            dialect.incomplete(f"It has {there // frame} of its {stated // frame} samples.")
            source = io.BytesIO(path.read_bytes()[: size - there % frame])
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
