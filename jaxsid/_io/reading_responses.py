"""Read frequency responses and stepped sines from files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import cast

import numpy as np

from jaxsid._core.errors import InputError, NoResponses, positive_number
from jaxsid._core.types import FilePath
from jaxsid._data.averaging import with_force_as_input
from jaxsid._data.measured_response import MeasuredResponse
from jaxsid._data.record import Record
from jaxsid._data.responses import FrequencyResponse
from jaxsid._data.stepped_sine import SteppedSine
from jaxsid._io.files import file_columns, file_names, file_variables, naming, opened
from jaxsid._io.formats.column import Column, Dialect
from jaxsid._io.formats.point_table import PointTable
from jaxsid._io.formats.response_arrays import array_responses
from jaxsid._io.formats.response_tables import (
    frequency_column,
    sine_amplitudes,
    table_responses,
    with_headings,
)
from jaxsid._io.formats.uff.functions import uff_responses
from jaxsid._io.modal_test import responses_of_hits
from jaxsid._io.names import find_column
from jaxsid._io.placing import renamings, response_channels
from jaxsid._io.reading import Paths, checked_dialect, read
from jaxsid._io.reading_geometry import read_points
from jaxsid._io.survey import Options

_UNNAMED_INPUT = "f"
_FROM_RECORDS = "For time records, give a table of `points`, or use FrequencyResponse.from_records."


def read_frequency_response(
    path: Paths,
    *,
    outputs: Mapping[str, str] | None = None,
    inputs: Mapping[str, str] | str | None = None,
    points: FilePath | None = None,
    headings: Sequence[str] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_lines: int = 0,
    sheet: str | int | None = None,
    exponential_window: float | None = None,
) -> FrequencyResponse:
    """Read Universal File 58, complex arrays, or a table of real and imaginary or polar parts.

    Coherence, units and the kind of response come along, where the file has them. With `points`,
    the files may also be the time records of hammer hits, which are averaged for each point.

    Args:
        path: The file, or a list of files that each hold some channels of one test. An output's
            name that is in several gets its file's before it, unless `points` places them.
        outputs: Maps the model's names to the file's; by default all, under their own names.
        inputs: The same for the references. If a file has only one, just its new name will do; by
            default `"f"` where the file gives it none. For time records it names the force, which
            by default is known by its unit.
        points: A table that gives the point and the direction of each file or channel, as for
            `read_geometry`. Channels are then named as `"12.z"`, with their signs turned to suit.
        headings: One for each column of a table, in place of its own. An empty one drops it.
        delimiter: As for `read`.
        decimal: As for `read`.
        encoding: As for `read`.
        skip_lines: As for `read`.
        sheet: As for `read`.
        exponential_window: As for `FrequencyResponse`; by default any that the file shows.
    """
    options: Options = {
        "delimiter": delimiter,
        "decimal": decimal,
        "encoding": encoding,
        "skip_lines": skip_lines,
        "sheet": sheet,
    }
    dialect = checked_dialect(**options)
    is_list = isinstance(path, list | tuple) and len(path) > 0
    paths = cast(Sequence[FilePath], path if is_list else [path])
    files = [Path(each) for each in paths]
    source = str(paths[0]) + (f" and {len(paths) - 1} more files" if len(paths) > 1 else "")
    table = None if points is None else read_points(points)
    if points is not None and table is None:
        raise InputError(f"`points` is {points}, a Universal File. Give a table of points.")
    try:
        by_file = [_responses(each, dialect, headings, outputs is not None) for each in paths]
    except NoResponses as error:
        if table is None:
            raise NoResponses(f"{error} {_FROM_RECORDS}") from None
        hits = [(file, _hit(file, outputs, inputs, options, error)) for file in files]
        found = responses_of_hits(hits, table)
    else:
        found = _placed(files, by_file, table, outputs, inputs, source)
    if exponential_window is not None:
        window = positive_number(exponential_window, "exponential_window")
        found = [one._replace(window=window) for one in found]
    with naming(source):
        return FrequencyResponse.of(found)


def _placed(
    files: Sequence[Path],
    by_file: list[list[MeasuredResponse]],
    table: PointTable | None,
    outputs: Mapping[str, str] | None,
    inputs: Mapping[str, str] | str | None,
    source: str,
) -> list[MeasuredResponse]:
    if table is None:
        with naming(source):
            return _chosen(_side_by_side(files, by_file), outputs, inputs)
    for i, file in enumerate(files):
        with naming(file):
            by_file[i] = _chosen(by_file[i], outputs, inputs)
    names = renamings(list(map(response_channels, files, by_file)), by_file, table)
    return [one for new, each in zip(names, by_file, strict=True) for one in new.of_responses(each)]


def _hit(
    file: Path,
    outputs: Mapping[str, str] | None,
    inputs: Mapping[str, str] | str | None,
    options: Options,
    as_responses: NoResponses,
) -> Record:
    """The time record of one blow, with its force as the input."""
    try:
        record = read(file, **options)
    except InputError as error:
        remedy = "For the options of records, use `read` and FrequencyResponse.from_records."
        raise InputError(f"{as_responses}\nAs a time record: {error} {remedy}") from None
    inputs = {inputs: inputs} if isinstance(inputs, str) else inputs
    if not inputs and (hit := with_force_as_input(record)) is not None:
        inputs = {name: name for name in hit.inputs}
    if not inputs or len(inputs) > 1:
        raise InputError(
            f"{file.name} has no frequency response, and does not show which channel is the "
            "hammer's force. Name that one, as in inputs='Force'."
        )
    with naming(file):
        forces = _mapped(inputs, dict.fromkeys(record.outputs, ())).values()
    others = {name: name for name in record.outputs if name not in forces}
    return read(file, inputs=inputs, outputs=outputs or others, **options)


def read_stepped_sine(
    path: FilePath, inputs: Mapping[str, str], outputs: Mapping[str, str], dialect: Dialect
) -> SteppedSine:
    """From a table. A channel is one column of amplitudes, or a pair as for a response."""
    columns = file_columns(path, dialect)
    with opened(path):
        u, y = (
            {name: sine_amplitudes(columns, key) for name, key in keys.items()}
            for keys in (inputs, outputs)
        )
        return SteppedSine(frequency_column(columns)[1], inputs=u, outputs=y)


def _responses(
    path: FilePath, dialect: Dialect, headings: Sequence[str] | None, is_chosen: bool
) -> list[MeasuredResponse]:
    with opened(path) as (file, kind):
        if kind == "Universal File":
            found: list[MeasuredResponse] | None = uff_responses(file, dialect)
        else:
            variables = file_variables(file, kind)
            found = None if variables is None else array_responses(variables)
    columns = file_columns(path, dialect) if found is None else []
    with opened(path):
        found = found or table_responses(with_headings(columns, headings), is_chosen)
        return [_tidied(one)._replace(source=str(path)) for one in found]


def _tidied(response: MeasuredResponse) -> MeasuredResponse:
    """With rising frequencies, and without any coherence that cannot be one."""
    order = np.argsort(response.f)
    f, coherence = np.asarray(response.f[order], float), response.coherence
    if not np.isfinite(f).all() or f[0] < 0:
        raise InputError("Some of its frequencies are missing or negative. Remove those rows.")
    if len(again := f[1:][np.diff(f) == 0]):
        raise InputError(
            f"It has {again[0]:g} Hz twice, as a file of several sweeps would. Save each sweep to "
            "a file of its own, and with enough digits to tell the lines apart."
        )
    if coherence is not None:
        is_share = (coherence >= 0) & (coherence < 1.001)
        coherence = np.where(is_share, coherence, np.nan)[order]
    return response._replace(f=f, values=response.values[order], coherence=coherence)


def _side_by_side(
    files: Sequence[Path], by_file: Sequence[list[MeasuredResponse]]
) -> list[MeasuredResponse]:
    """As `read` joins files: a pair that is in more than one gets its file's name."""
    pairs = [(one.output, one.input) for responses in by_file for one in responses]
    shared = {pair for pair in pairs if pairs.count(pair) > 1} if len(files) > 1 else set()
    found = []
    for name, responses in zip(file_names(files), by_file, strict=True):
        for one in responses:
            whole = f"{name}/{one.output}"
            output = whole if (one.output, one.input) in shared else one.output
            found.append(one._replace(output=output, aliases=(*one.aliases, whole)))
    return found


def _chosen(
    responses: Sequence[MeasuredResponse],
    outputs: Mapping[str, str] | None,
    inputs: Mapping[str, str] | str | None,
) -> list[MeasuredResponse]:
    references = list(dict.fromkeys(one.input for one in responses))
    if references == [""]:
        inputs = dict.fromkeys(
            [inputs] if isinstance(inputs, str) else inputs or _UNNAMED_INPUT, ""
        )
        if len(inputs) > 1:
            raise InputError("It names no references. Read the responses to each input apart.")
    elif isinstance(inputs, str):
        inputs = {inputs: references[0] if len(references) == 1 else inputs}
    if outputs is None:
        responses = [one for one in responses if one.is_default] or responses
    aliases: dict[str, tuple[str, ...]] = {}
    for one in responses:
        aliases[one.output] = aliases.get(one.output, ()) + one.aliases
    rows, columns = _mapped(outputs, aliases), _mapped(inputs, dict.fromkeys(references, ()))
    by_pair = {(one.output, one.input): one for one in responses}
    found = [
        by_pair[theirs, reference]._replace(output=ours, input=force or _UNNAMED_INPUT)
        for ours, theirs in rows.items()
        for force, reference in columns.items()
        if (theirs, reference) in by_pair
    ]
    if not found:
        raise InputError("It has none of those outputs over those inputs. Choose others.")
    return found


def _mapped(
    wanted: Mapping[str, str] | None, names: Mapping[str, tuple[str, ...]]
) -> dict[str, str]:
    """From the user's names to the file's, which may have aliases."""
    if wanted is None:
        return {name: name for name in names}
    if not isinstance(wanted, Mapping):
        example = {"a": next(iter(names))}
        raise InputError(f"Map the model's names to the file's, as in {example}.")
    columns = [Column(name, np.zeros(0), aliases=aliases) for name, aliases in names.items()]
    return {name: find_column(columns, key).name for name, key in wanted.items()}
