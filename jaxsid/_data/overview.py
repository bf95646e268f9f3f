"""What the data of a modal test hold: their responses, files and channels."""

from collections.abc import Iterable, Iterator, Sequence

from jaxsid._data.averaging import responses_to_a_hit
from jaxsid._data.measured_response import MeasuredResponse
from jaxsid._data.record import Record, describe_channel
from jaxsid._data.responses import FrequencyResponse

_MOST_LISTED = 8  # names


def measured_responses(data: Sequence[object]) -> list[MeasuredResponse]:
    """Those of frequency responses, and of hammer records."""
    found = []
    for item in data:
        if isinstance(item, FrequencyResponse):
            found += item.each()
        elif isinstance(item, Record):
            found += responses_to_a_hit(item)
    return found


def channel_rows(data: Iterable[object]) -> Iterator[tuple[str, str, str, str]]:
    """For each file: its name, what it holds, its inputs and its outputs."""
    for item in data:
        if isinstance(item, Record):
            inputs, outputs = (
                _joined([describe_channel(item, name) for name in group])
                for group in (item.inputs, item.outputs)
            )
            contents = f"{len(item):,} samples at {item.fs:.6g} Hz"
            yield item.source or "not from a file", contents, inputs, outputs
        elif isinstance(item, FrequencyResponse):
            by_source: dict[str, list[MeasuredResponse]] = {}
            for one in item.each():
                by_source.setdefault(one.source or "not from a file", []).append(one)
            for source, responses in by_source.items():
                yield source, *_response_cells(responses)


def _response_cells(responses: Sequence[MeasuredResponse]) -> tuple[str, str, str]:
    f = responses[0].f
    kinds = _joined([one.kind or "responses" for one in responses])
    units = _joined([one.unit for one in responses if one.unit])
    contents = kinds + (f" in {units}" if units else "") + f", {len(f):,} lines to {f[-1]:.6g} Hz"
    inputs, outputs = [one.input for one in responses], [one.output for one in responses]
    return contents, _joined(inputs), _joined(outputs)


def _joined(names: Sequence[str]) -> str:
    names = list(dict.fromkeys(names))
    if len(names) <= _MOST_LISTED:
        return ", ".join(names)
    return f"{names[0]} to {names[-1]} ({len(names)})"
