"""miniSEED 2 and 3, through pymseed. Values are the recorder's counts."""

from pathlib import Path

import numpy as np

from jaxsid._io.formats.column import Column, Dialect, check_size, needs


def read_miniseed(path: Path, dialect: Dialect) -> list[Column]:
    pymseed = needs("pymseed", "miniseed")
    whole = 0
    counts: dict[str, int] = {}
    try:
        for record in pymseed.MS3Record.from_file(str(path)):
            whole += record.reclen
            counts[record.sourceid] = counts.get(record.sourceid, 0) + record.samplecnt
    except pymseed.MiniSEEDError:
        if not whole:
            raise
    check_size(sum(counts.values()), len(counts), max(counts.values(), default=0))
    if whole < path.stat().st_size:
        dialect.incomplete("It ends within a record.")
        with path.open("rb") as file:
            traces = pymseed.MS3TraceList.from_buffer(file.read(whole), unpack_data=True)
    else:  # without blockette 1000, only the file's end gives its last record a length
        traces = pymseed.MS3TraceList.from_file(str(path), unpack_data=True)
    columns = []
    for trace in traces:
        segments = [s for s in trace if s.samprate > 0 and s.sampletype != "t"]
        if not segments:
            continue  # a log
        codes = pymseed.sourceid2nslc(trace.sourceid)
        epoch, dt = segments[0].starttime, 1 / segments[0].samprate
        times = [
            (s.starttime - epoch) / 1e9 + np.arange(s.numsamples) / s.samprate for s in segments
        ]
        values = np.concatenate([segment.np_datasamples for segment in segments])
        t = np.concatenate(times) if len(segments) > 1 else None  # with gaps
        unit = "counts" if values.dtype.kind == "i" else ""
        columns.append(Column(".".join(codes), values, unit, dt, t=t, epoch=epoch))
    return columns
