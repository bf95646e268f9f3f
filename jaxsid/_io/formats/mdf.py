"""ASAM MDF, through asammdf, which applies each channel's conversion."""

from collections import Counter
from pathlib import Path

import numpy as np

from jaxsid._io.formats.column import Column, Dialect, check_shapes, needs

_TIME = 1  # a master channel's kind


def read_mdf(path: Path, _dialect: Dialect) -> list[Column]:
    with needs("asammdf", "mdf").MDF(path) as file:
        places = [
            (g, c, group, channel)
            for g, group in enumerate(file.groups)
            for c, channel in enumerate(group.channels)
            if c != file.masters_db.get(g) and group.channel_group.cycles_nr
        ]
        check_shapes((group.channel_group.cycles_nr,) for _, _, group, _ in places)
        names, columns = Counter(channel.name for *_, channel in places), []
        epoch = round(file.header.start_time.timestamp() * 1e6) * 1000
        for g, c, _, channel in places:
            signal = file.get(group=g, index=c, ignore_invalidation_bits=True)
            name = channel.name if names[channel.name] == 1 else f"{g}/{channel.name}"
            values, master = signal.samples, signal.master_metadata
            if values.dtype.kind not in "iufb" or values.ndim > 1:
                problem = f"{name!r} holds no single number for each time."
                columns.append(Column(name, values, problem=problem, words=True))
            elif master and master[1] != _TIME:
                problem = f"{name!r} is against {master[0]!r}, not time."
                columns.append(Column(name, values, problem=problem))
            else:
                if signal.invalidation_bits is not None:
                    values = np.where(np.asarray(signal.invalidation_bits), np.nan, values)
                t = signal.timestamps if g in file.masters_db else None
                columns.append(Column(name, values, signal.unit, t=t, epoch=epoch))
    return columns
