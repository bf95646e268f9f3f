"""Reading a file as a command asks for it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsid._data.formats.column import Column
from jaxsid._data.modes import Modes
from jaxsid._data.names import find_column
from jaxsid._data.preparing import drop_clipped
from jaxsid._data.reading import checked_dialect, read
from jaxsid._data.reading_modes import read_modes
from jaxsid._data.record import Record
from jaxsid._data.responses import FrequencyResponse
from jaxsid._data.stepped_sine import SteppedSine
from jaxsid._data.survey import channel_names
from jaxsid._errors import InputError, listed
from jaxsid._files import joined_files

Ends = tuple[float | None, float | None]


_OF_TABLES = ("delimiter", "decimal", "encoding", "skip_lines", "sheet")


class FileRequest(NamedTuple):
    inputs: Mapping[str, str]  # the file's channel for each input to be read
    outputs: Mapping[str, str]  # and for each output that the command maps
    model_outputs: Sequence[str]  # looked for by name if none is mapped
    options: dict[str, Any]  # for `read`
    samples: Ends | None
    span: Ends | None  # in seconds
    drop_clipped: bool


def requested_records(file: Path, request: FileRequest) -> list[Record]:
    outputs = request.outputs or _outputs_by_name(file, request)
    found = read(joined_files(file), inputs=request.inputs, outputs=outputs, **request.options)
    return [_kept(record, request) for record in (found if isinstance(found, list) else [found])]


def _kept(record: Record, request: FileRequest) -> Record:
    x0 = record.x0  # it is the state at the start of what is kept
    if request.samples is not None:
        first, last = (
            None if end is None else int(np.clip(end, -1e15, 1e15)) for end in request.samples
        )
        record = record[first:last]
    if request.span is not None:
        record = _within(record, request.span)
    return (drop_clipped(record) if request.drop_clipped else record).replace(x0=x0)


def requested_modes(file: Path, request: FileRequest) -> Modes:
    decimal, sheet = request.options["decimal"], request.options["sheet"]
    return read_modes(file, dofs=request.outputs or None, decimal=decimal, sheet=sheet)


def requested_response(file: Path, request: FileRequest) -> FrequencyResponse:
    from jaxsid._data.reading_responses import read_frequency_response  # it loads several readers

    options = {name: request.options[name] for name in _OF_TABLES}
    outputs, inputs = request.outputs or None, request.inputs or None
    return read_frequency_response(file, outputs=outputs, inputs=inputs, **options)


def requested_sines(file: Path, request: FileRequest) -> SteppedSine:
    from jaxsid._data.reading_responses import read_stepped_sine

    dialect = checked_dialect(**{name: request.options[name] for name in _OF_TABLES})
    outputs = request.outputs or {request.model_outputs[0]: request.model_outputs[0]}
    return read_stepped_sine(file, request.inputs, outputs, dialect)


def requested_tests(
    file: Path, request: FileRequest, responses: bool
) -> Sequence[Record | FrequencyResponse]:
    """Records, with all other channels as outputs by default; or else frequency responses."""
    if not responses:
        try:
            others = [] if request.outputs else _channels_beside(file, request)
            named = request._replace(outputs=request.outputs or {name: name for name in others})
            records = requested_records(file, named)
        except InputError as error:
            try:
                return [requested_response(file, request)]
            except InputError:
                raise error from None
        return records
    return [requested_response(file, request)]


def with_window(data: object, time_constant: float) -> FrequencyResponse:
    if not isinstance(data, FrequencyResponse):
        raise InputError(
            "--exponential-window is for frequency responses, but this is a record. Give --frf if "
            "the file has both, or leave the option out."
        )
    fields = {**data.saved_fields(), "exponential_window": time_constant}
    return FrequencyResponse.from_saved(fields)


def _channels_beside(file: Path, request: FileRequest) -> list[str]:
    """Those that are no inputs."""
    names = channel_names(joined_files(file), request.options)
    columns = [Column(name, np.zeros(0)) for name in names]
    inputs = {find_column(columns, key).name for key in request.inputs.values()}
    return [name for name in names if name not in inputs]


def _outputs_by_name(file: Path, request: FileRequest) -> dict[str, str]:
    channels = channel_names(joined_files(file), request.options)
    outputs = {
        name: channel
        for name in request.model_outputs
        for channel in channels
        if channel.casefold() == name.casefold()
    }
    if not outputs:
        raise InputError(
            f"{file} has the channels {listed(channels)}, and the model the outputs "
            f"{listed(request.model_outputs)}. Say which is which, with --output NAME=CHANNEL. "
            "In a ready model q is displacement, v velocity and a acceleration."
        )
    return outputs


def _within(record: Record, span: Ends) -> Record:
    low, high = span
    times = [-np.inf if low is None else low, np.inf if high is None else high]
    first, last = np.searchsorted(record.t + record.dt / 100, times)
    if first >= last:
        asked = ":".join("" if end is None else f"{end:g}" for end in span)
        raise InputError(
            f"--span {asked} holds no samples: the times run from {record.t[0]:g} to "
            f"{record.t[-1]:g} s."
        )
    return record[first:last]
