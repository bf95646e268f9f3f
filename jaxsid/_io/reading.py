"""Read time records from files."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, overload

from numpy.typing import ArrayLike

from jaxsid._core.errors import InputError, one_of, warn, whole_number
from jaxsid._core.types import FilePath
from jaxsid._data.checks import KnownStates
from jaxsid._data.holds import Hold
from jaxsid._data.record import Record
from jaxsid._io.channels import Channels, Sampling, record_arguments
from jaxsid._io.files import file_columns, file_names, naming, side_by_side
from jaxsid._io.formats.column import Column, Dialect
from jaxsid._io.names import Unclear
from jaxsid._io.runs import Runs, chosen_run, find_runs

Paths = FilePath | Sequence[FilePath]


@overload
def read(path: Paths, *, run: int | None = None, **options: Any) -> Record: ...
@overload
def read(path: Paths, *, run: Literal["all"], **options: Any) -> list[Record]: ...
def read(  # type: ignore[misc]
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    inputs: Channels = None,
    outputs: Channels = None,
    time: str | int | None = None,
    fs: float | None = None,
    time_unit: str | None = None,
    x0: KnownStates = None,
    hold: Hold = "cubic",
    sigma: Mapping[str, ArrayLike] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_lines: int = 0,
    sheet: str | int | None = None,
    run: int | Literal["all"] | None = None,
    join: bool = False,
    mend: bool = False,
    wrapped: bool | None = None,
) -> Record | list[Record]:
    """Read a time record from a file. Its content tells its format.

    Args:
        path: The file, or a list of files that each hold some channels of one test.
        inputs: Maps the model's names to the file's names, or to columns counted from 0.
        outputs: The same for outputs. With neither, every channel is an output under its own name.
        time: The channel that holds the times, if its name does not say so.
        fs: The sampling rate in Hz. It overrides the file's times.
        time_unit: `"s"`, `"ms"`, `"us"`, `"ns"`, `"min"`, `"h"` or `"day"`; by default the file's.
        x0: As for `Record`.
        hold: As for `Record`.
        sigma: As for `Record`.
        delimiter: The character between a text file's cells; `" "` for runs of spaces.
        decimal: `"."` or `","`.
        encoding: A text file's encoding, if it is neither Unicode nor Western European.
        skip_lines: Lines or rows to pass over at the top.
        sheet: The name or number of a spreadsheet's sheet.
        run: Of a file with several runs: one, counted from 1 as instruments do, or `"all"` for a
            list of records. Without it the first is read, with a warning.
        join: Put channels with different rates or starts on the fastest one's clock. Inputs are
            interpolated, and outputs are NaN where they have no sample.
        mend: Read a file that has fewer samples than it says, or stamps that repeat or are missing.
        wrapped: Whether one channel's values run on from line to line.
    """
    dialect = checked_dialect(delimiter, decimal, encoding, skip_lines, sheet, wrapped, mend)
    one_of(join, "join", (False, True))
    sampling = Sampling(time, fs, time_unit, join, mend)
    source, columns, runs = contents(path, dialect, sampling, run is not None)

    def record(columns: Sequence[Column], number: int | None = None) -> Record:
        name = f"{source}, run {number}" if number and len(runs.each) > 1 else source
        with naming(name):
            return Record(
                **record_arguments(columns, inputs, outputs, sampling, hold=hold),
                x0=x0,
                sigma=sigma,
                source=name,
            )

    if run == "all":
        return [record(each, number) for number, each in enumerate(runs.each, 1)]
    if run is not None:
        with naming(source):
            columns = chosen_run(runs, run)
        return record(columns, run)
    if len(runs.each) == 1:
        return record(runs.each[0])
    choice = f'Choose one with `run`, from 1 to {len(runs.each)}, or take a list with run="all".'
    if runs.beside:
        try:
            return record(columns)
        except Unclear as error:
            if not runs.certain:
                raise Unclear(f"{error} Its groups may also be runs. {choice}") from None
    first = record(runs.each[0], 1)
    warn(f"{source} holds {len(runs.each)} runs, and only the first is read. {choice}")
    return first


def checked_dialect(
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_lines: int = 0,
    sheet: str | int | None = None,
    wrapped: bool | None = None,
    mend: bool = False,
) -> Dialect:
    one_of(decimal, "decimal", (None, ".", ","))
    one_of(wrapped, "wrapped", (None, False, True))
    one_of(mend, "mend", (False, True))
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1):
        raise InputError(f"`delimiter` is {delimiter!r}. Give one character, such as ';'.")
    skip = whole_number(skip_lines, "skip_lines", 0)
    return Dialect(delimiter, decimal, encoding, skip, sheet, wrapped, mend)


def contents(
    path: Paths, dialect: Dialect, sampling: Sampling, runs_wanted: bool
) -> tuple[str, list[Column], Runs]:
    """What to call the files, all their columns, and their runs."""
    paths: list[Any] = list(path) if isinstance(path, list | tuple) and path else [path]
    files = [file_columns(each, dialect) for each in paths]
    source, found = " + ".join(map(str, paths)), []
    # With a rate of the user's, times that go back may be those of a counter that overflows.
    cuts = runs_wanted or sampling.fs is None, runs_wanted or not sampling.join
    for each, columns in zip(paths, files, strict=True):
        with naming(each):
            if not columns:
                raise InputError("It holds no channels. Check that it is the right file.")
            found.append(find_runs(columns, sampling.time, *cuts))
    if len(files) == 1:
        return source, files[0], found[0]
    names = file_names([Path(each) for each in paths])
    by_file = [runs.each if runs.certain else [c] for runs, c in zip(found, files, strict=True)]
    if len({len(each) for each in by_file}) > 1:
        counts = ", ".join(str(len(each)) for each in by_file)
        raise InputError(
            f"Cannot read {source} together: they hold {counts} runs. Read them apart."
        )
    each_run = [
        side_by_side(dict(zip(names, run, strict=True))) for run in zip(*by_file, strict=True)
    ]
    return source, each_run[0], Runs(each_run)
