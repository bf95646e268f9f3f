"""The files of a modal test, as a command asks for them: read, named by point, and checked."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._data.geometry import Geometry, require_placed
from jaxsid._data.measured_response import MeasuredResponse
from jaxsid._data.overview import measured_responses
from jaxsid._data.record import Record
from jaxsid._data.responses import FrequencyResponse
from jaxsid._io.formats.point_table import PointTable
from jaxsid._io.placing import Renaming, record_channels, renamings, response_channels

Test = Record | FrequencyResponse

_FORCE = "the hammer"


def _renamings(
    tests: Sequence[tuple[Path, Test]], table: PointTable | None, band: tuple[float, float]
) -> list[Renaming]:
    channels = [
        record_channels(file, item)
        if isinstance(item, Record)
        else response_channels(file, item.each())
        for file, item in tests
    ]
    return renamings(channels, [measured_responses([item]) for _, item in tests], table, band)


def named_by_point(
    tests: Sequence[tuple[Path, Test]], table: PointTable | None, band: tuple[float, float]
) -> list[Test]:
    """Records give shapes at their sensors, so hits at more points than that become responses."""
    pairs = list(zip(_renamings(tests, table, band), (item for _, item in tests), strict=True))
    named: list[Test] = [
        new.of_record(item)
        if isinstance(item, Record)
        else FrequencyResponse.of(new.of_responses(item.each()))
        for new, item in pairs
    ]
    hits = [
        (new, item) for new, item in pairs if isinstance(item, Record) and len(item.inputs) == 1
    ]
    inputs, outputs = _channels(named)
    if len(hits) < len(pairs) or len(inputs) <= len(outputs):
        return named
    return [FrequencyResponse.of(responses) for responses in _averaged_by_point(hits)]


def responses_of_hits(
    hits: Sequence[tuple[Path, Record]], table: PointTable
) -> list[MeasuredResponse]:
    pairs = zip(_renamings(hits, table, (0, np.inf)), (record for _, record in hits), strict=True)
    return [one for responses in _averaged_by_point(list(pairs)) for one in responses]


def _averaged_by_point(hits: Sequence[tuple[Renaming, Record]]) -> list[list[MeasuredResponse]]:
    """The force gets its point's name last, since a sensor of that name would hide its unit."""
    by_point: dict[tuple[str, ...], list[Record]] = {}
    for new, record in hits:
        [(old, force)] = new.inputs.items()
        record = new._replace(inputs={old: force._replace(name=_FORCE)}).of_record(record)
        by_point.setdefault((force.name, *record.outputs), []).append(record)
    return [
        [one._replace(input=point) for one in FrequencyResponse.from_records(records).each()]
        for (point, *_), records in by_point.items()
    ]


def _channels(data: Sequence[Test]) -> tuple[list[str], list[str]]:
    """The inputs and the outputs of them all."""
    inputs = dict.fromkeys(name for item in data for name in item.inputs)
    outputs = dict.fromkeys(name for item in data for name in item.outputs)
    return list(inputs), list(outputs)


def with_window(data: Test, time_constant: float) -> FrequencyResponse:
    if not isinstance(data, FrequencyResponse):
        raise InputError(
            "--exponential-window is for frequency responses, but this is a record. Give --frf if "
            "the file has both, or leave the option out."
        )
    return FrequencyResponse.of([one._replace(window=time_constant) for one in data.each()])


def require_drawable(data: Sequence[Test], geometry: Geometry) -> None:
    """Before the long work. Shapes will be at the outputs, or at the inputs if those are more."""
    inputs, outputs = _channels(data)
    require_placed(geometry, inputs if len(inputs) > len(outputs) else outputs)
