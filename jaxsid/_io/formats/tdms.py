"""National Instruments' TDMS, through npTDMS, which applies a channel's scaling."""

import logging
from pathlib import Path
from typing import Any

from jaxsid._io.formats.column import (
    SECONDS,
    Column,
    Dialect,
    Notes,
    check_shapes,
    from_dates,
    nanoseconds,
    needs,
)


def read_tdms(path: Path, dialect: Dialect) -> list[Column]:
    nptdms = needs("nptdms", "tdms", "npTDMS")
    log = logging.getLogger("nptdms.reader")

    def quiet(_: logging.LogRecord) -> bool:  # its warning of a short file becomes our error
        return False

    log.addFilter(quiet)
    try:
        with nptdms.TdmsFile.open(path) as file:
            if file.file_status.incomplete_final_segment:
                dialect.incomplete("Its last segment is incomplete.")
            channels = [c for group in file.groups() for c in group.channels() if len(c)]
            check_shapes((len(channel),) for channel in channels)
            grouped = len({channel.group_name for channel in channels}) > 1
            return [
                _column(f"{c.group_name}/{c.name}" if grouped else c.name, c[:], c.properties)
                for c in channels
            ]
    finally:
        log.removeFilter(quiet)


def _column(name: str, values: Any, notes: Notes) -> Column:
    if values.dtype.kind == "M":
        return from_dates(name, values)
    if values.dtype.kind not in "iufb":
        return Column(name, values, problem=f"{name!r} holds no real numbers.", words=True)
    unit = str(notes.get("wf_xunit_string") or "s")
    if (scale := SECONDS.get(unit.casefold())) is None:
        return Column(name, values, problem=f"{name!r} is against {unit!r}, not time.")
    step, start = notes.get("wf_increment"), notes.get("wf_start_time")
    epoch = None if start is None else nanoseconds(start)
    return Column(
        name,
        values,
        notes.get("unit_string", ""),
        step * scale if step else None,
        notes.get("wf_start_offset", 0.0) * scale,
        epoch=epoch if epoch and epoch > 0 else None,  # LabVIEW writes 1904 for no date
    )
