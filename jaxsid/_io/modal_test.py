"""The files of a modal test, as a command asks for them: read, named by point, and checked."""

from collections.abc import Sequence
from pathlib import Path

from jaxsid._core.errors import InputError
from jaxsid._data.geometry import Geometry, require_placed
from jaxsid._data.overview import measured_responses
from jaxsid._data.record import Record
from jaxsid._data.responses import FrequencyResponse
from jaxsid._io.formats.point_table import PointTable
from jaxsid._io.placing import record_channels, renamings, response_channels

Test = Record | FrequencyResponse


def named_by_point(
    tests: Sequence[tuple[Path, Test]], table: PointTable | None, band: tuple[float, float]
) -> list[Test]:
    channels = [
        record_channels(file, item)
        if isinstance(item, Record)
        else response_channels(file, item.each())
        for file, item in tests
    ]
    names = renamings(channels, measured_responses([item for _, item in tests]), table, band)
    named: list[Test] = [
        new.of_record(item)
        if isinstance(item, Record)
        else FrequencyResponse.of(new.of_responses(item.each()))
        for new, (_, item) in zip(names, tests, strict=True)
    ]
    return _for_a_roving_hammer(named)


def _for_a_roving_hammer(data: list[Test]) -> list[Test]:
    """Records give shapes at their sensors, so hits at more points than that become responses."""
    by_point: dict[tuple[str, ...], list[Record]] = {}
    for item in data:
        if not isinstance(item, Record) or len(item.inputs) != 1:
            return data
        by_point.setdefault((*item.inputs, *item.outputs), []).append(item)
    inputs, outputs = _channels(data)
    if len(inputs) <= len(outputs):
        return data
    return [FrequencyResponse.from_records(hits) for hits in by_point.values()]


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
