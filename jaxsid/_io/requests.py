"""Reading a file as a command asks for it."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsid._core.errors import InputError, NoRecord, NoResponses, listed, warn
from jaxsid._core.files import joined_files
from jaxsid._data.averaging import with_force_as_input
from jaxsid._data.modes import Modes
from jaxsid._data.preparing import drop_clipped
from jaxsid._data.record import Record
from jaxsid._data.responses import FrequencyResponse
from jaxsid._data.stepped_sine import SteppedSine
from jaxsid._data.units import is_force
from jaxsid._io.formats.column import Column
from jaxsid._io.names import find_column
from jaxsid._io.reading import checked_dialect, read
from jaxsid._io.reading_modes import read_modes
from jaxsid._io.survey import Survey, channel_names, survey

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
    headings: Sequence[str] | None = None  # of a table of responses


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
    from jaxsid._io.reading_responses import read_frequency_response  # it loads several readers

    options = {name: request.options[name] for name in _OF_TABLES}
    outputs, inputs = request.outputs or None, request.inputs or None
    return read_frequency_response(
        joined_files(file), outputs=outputs, inputs=inputs, headings=request.headings, **options
    )


def requested_sines(file: Path, request: FileRequest) -> SteppedSine:
    from jaxsid._io.reading_responses import read_stepped_sine

    dialect = checked_dialect(**{name: request.options[name] for name in _OF_TABLES})
    outputs = request.outputs or {request.model_outputs[0]: request.model_outputs[0]}
    return read_stepped_sine(file, request.inputs, outputs, dialect)


def requested_tests(
    file: Path, request: FileRequest, responses: bool
) -> Sequence[Record | FrequencyResponse]:
    """Records, with all other channels as outputs by default; or else frequency responses.

    A file with both gives its responses if a force would otherwise be taken for an output. A
    hammer's force is known by its unit.
    """
    if responses or request.headings:
        return [requested_response(file, request)]
    try:
        others = [] if request.outputs else _channels_beside(file, request)
        named = request._replace(outputs=request.outputs or {name: name for name in others})
        records = requested_records(file, named)
    except InputError as error:
        return [_response_instead(file, request, error)]
    forces = [name for name in others if is_force(records[0].units.get(name))]
    if not forces or request.inputs or len(forces) == len(others):
        return records
    try:
        return [requested_response(file, request)]
    except InputError:
        hits = [hit for record in records if (hit := with_force_as_input(record)) is not None]
        if len(hits) == len(records):
            return hits
        warn(f"{forces[0]!r} is a force, but is taken as a response. If it drove, give `inputs`.")
        return records


def inspected(file: Path, request: FileRequest, responses: bool) -> Survey | FrequencyResponse:
    """All of a file's records; or its frequency responses, if it has no record with times."""
    request = request._replace(inputs={})
    if responses or request.headings:
        return requested_response(file, request)
    try:
        found = survey(joined_files(file), list(request.outputs), request.options)
    except InputError as error:
        return _response_instead(file, request, error)
    if not any(finding.timed for finding in found.findings):
        with contextlib.suppress(NoResponses):
            return requested_response(file, request)
    return found


def _response_instead(file: Path, request: FileRequest, as_record: InputError) -> FrequencyResponse:
    """Of a file that gave no record. If it gives neither, the error is that of what it holds."""
    try:
        return requested_response(file, request)
    except InputError as error:
        if isinstance(error, NoResponses) or str(error) == str(as_record):
            raise as_record from None
        if isinstance(as_record, NoRecord):
            raise
        raise InputError(f"{as_record}\nAs frequency responses: {error}") from None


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
