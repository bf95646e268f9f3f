"""Naming the channels of a test's files after their points and directions."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np

from jaxsid._core.errors import InputError, listed, warn
from jaxsid._data.measured_response import MeasuredResponse
from jaxsid._data.record import Record
from jaxsid._data.response_checks import are_repeats
from jaxsid._io.files import file_names
from jaxsid._io.formats.column import Column
from jaxsid._io.formats.point_table import PointRow, PointTable
from jaxsid._io.names import find_column


class Named(NamedTuple):
    name: str
    sign: float = 1.0


class FileChannels(NamedTuple):
    """Those of one file, each with the further names that it goes by."""

    file: Path
    outputs: Mapping[str, Sequence[str]]
    inputs: Mapping[str, Sequence[str]]


class Renaming(NamedTuple):
    """Outputs that it lacks are left out."""

    outputs: dict[str, Named]
    inputs: dict[str, Named]

    @staticmethod
    def none(channels: FileChannels) -> "Renaming":
        return Renaming(*({name: Named(name) for name in names} for names in channels[1:]))

    def of_responses(self, responses: Sequence[MeasuredResponse]) -> list[MeasuredResponse]:
        found = []
        for one in responses:
            if (output := self.outputs.get(one.output)) is not None:
                force = self.inputs[one.input]
                values = output.sign * force.sign * one.values
                found.append(one._replace(output=output.name, input=force.name, values=values))
        return found

    def of_record(self, record: Record) -> Record:
        inputs, outputs = (
            {new.name: new.sign * values[old] for old, new in names.items()}
            for names, values in ((self.inputs, record.inputs), (self.outputs, record.outputs))
        )
        names = [
            *self.inputs.items(),
            *self.outputs.items(),
        ]  # at a driving point the output's last
        return record.replace(
            inputs=inputs,
            outputs=outputs,
            units={new.name: record.units[old] for old, new in names if old in record.units},
            labels={new.name: record.labels.get(old, old) for old, new in names},
        )


def response_channels(file: Path, responses: Sequence[MeasuredResponse]) -> FileChannels:
    outputs = {one.output: one.aliases for one in responses}
    return FileChannels(file, outputs, {one.input: () for one in responses})


def record_channels(file: Path, record: Record) -> FileChannels:
    outputs, inputs = (
        {name: (record.labels.get(name, name),) for name in group}
        for group in (record.outputs, record.inputs)
    )
    return FileChannels(file, outputs, inputs)


def renamings(
    files: Sequence[FileChannels],
    responses: Sequence[Sequence[MeasuredResponse]],
    table: PointTable | None,
    band: tuple[float, float] = (0, np.inf),
) -> list[Renaming]:
    """By the table. Files that it does not name are each a point if they are headed alike but are
    no repeats, which their `responses`, by file, show."""
    rows = [] if table is None else table.rows
    if any(row.file for row in rows):
        return [_by_rows(one, _rows_naming(one.file, rows), rows) for one in files]
    is_alike = len({(tuple(one.outputs), tuple(one.inputs)) for one in files}) == 1
    is_alike = is_alike and len({one.file for one in files}) > 1 and len(files[0].inputs) == 1
    if not is_alike or are_repeats([one for each in responses for one in each], band):
        return [_by_rows(one, [], rows) for one in files]
    if own_rows := _rows_by_number(files, responses, rows, band):
        found = [_by_rows(one, [own], rows) for one, own in zip(files, own_rows, strict=True)]
    else:
        names = file_names([one.file for one in files])
        found = [
            _by_rows(one, [], rows)._replace(inputs=dict.fromkeys(one.inputs, Named(name)))
            for one, name in zip(files, names, strict=True)
        ]
    if len(files[0].outputs) > 1:  # with one, reciprocity makes the two cases alike
        count = len({new.name for one in found for new in one.inputs.values()})
        warn(
            f"The {len(files)} files are headed alike but are no repeats, so they are taken as "
            f"hits at {count} points. If the sensors moved instead, give a table of `points` "
            "with the columns 'file' and 'channel'."
        )
    return found


def _rows_naming(file: Path, rows: Sequence[PointRow]) -> list[PointRow]:
    """A cell may leave out the suffix, and any of the folders."""

    def names(cell: str) -> bool:
        parts = [part.casefold() for part in PureWindowsPath(cell).parts]
        return any(
            [part.casefold() for part in path.parts[-len(parts) :]] == parts
            for path in (file.absolute(), file.absolute().with_suffix(""))
        )

    if not (own := [row for row in rows if row.file and names(row.file)]):
        raise InputError(
            f"The table of points does not name the file {file.name}. Add a row for it, or leave "
            "the file out."
        )
    return own


def _rows_by_number(
    files: Sequence[FileChannels],
    responses: Sequence[Sequence[MeasuredResponse]],
    rows: Sequence[PointRow],
    band: tuple[float, float],
) -> list[PointRow]:
    """For each file, the point that has its name, or one of the numbers in it. Empty if none do.

    A number may count the hits instead, as in p3_hit2. Files with one number then are no repeats.
    """
    by_point = {row.point: row for row in rows if not row.channel}
    has_one_row = Counter(row.point for row in rows if not row.channel)
    numbers = [re.findall(r"\d+", one.file.stem)[::-1] for one in files]
    choices = [[one.file.stem for one in files]]
    choices += [[str(int(n)) for n in place] for place in zip(*numbers, strict=False)]
    for points in choices:
        at_point: dict[str, list[MeasuredResponse]] = defaultdict(list)
        for point, own in zip(points, responses, strict=True):
            at_point[point] += own
        if all(has_one_row[p] == 1 and are_repeats(own, band) for p, own in at_point.items()):
            return [by_point[point] for point in points]
    return []


def _named(row: PointRow) -> Named:
    if not row.name:
        raise InputError(
            f"The table of points gives no direction for the point {row.point!r}. Add a column "
            "'direction', with that of each hit or sensor, such as z or -z."
        )
    return Named(row.name, row.sign)


def _find(channels: Mapping[str, Sequence[str]], key: str) -> str | None:
    columns = [Column(name, np.zeros(0), aliases=tuple(more)) for name, more in channels.items()]
    try:
        return find_column(columns, key).name
    except InputError:
        return None


def _by_rows(channels: FileChannels, own: Sequence[PointRow], rows: Sequence[PointRow]) -> Renaming:
    """A row without a file holds for all files, and one without a channel is the file's input."""
    found, is_input_placed = Renaming.none(channels), False
    roving: dict[str, bool] = {}  # by each output that is placed, whether for this file alone
    for row in [*(row for row in rows if row.channel and not row.file), *own]:
        if not row.channel:
            continue
        if (force := _find(channels.inputs, row.channel)) is not None:
            found.inputs[force], is_input_placed = _named(row), True
        elif (output := _find(channels.outputs, row.channel)) is not None:
            found.outputs[output] = _named(row)
            roving[output] = roving.get(output, False) or bool(row.file)
        else:
            raise InputError(
                f"The table of points names the channel {row.channel!r}, but {channels.file.name} "
                f"has {listed([*channels.outputs, *channels.inputs])}. Mend that row."
            )
    if whole := [row for row in own if not row.channel]:
        side = found.outputs if is_input_placed or not channels.inputs else found.inputs
        if len(whole) > 1 or len(side) > 1:
            raise InputError(
                f"The table of points does not say which channel of {channels.file.name} is at "
                f"{listed(row.point for row in whole)}. Name it in a column 'channel'."
            )
        side[next(iter(side))] = _named(whole[0])
    if any(roving.values()):  # sensors rove, and those that this setup does not place were idle
        found = found._replace(outputs={name: found.outputs[name] for name in roving})
    if len({new.name for new in found.outputs.values()}) < len(found.outputs):
        raise InputError(
            f"The table of points puts two channels of {channels.file.name} at one point and "
            "direction. Mend one of those rows."
        )
    return found
