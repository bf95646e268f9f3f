"""All that a file holds: each run, and in it each set of channels that share a clock."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jaxsid._core.errors import InputError
from jaxsid._data.record import Record
from jaxsid._io.channels import Sampling, Timed, chosen_arguments, same_times
from jaxsid._io.files import naming
from jaxsid._io.formats.column import Column
from jaxsid._io.names import find_column
from jaxsid._io.reading import Paths, checked_dialect, contents
from jaxsid._io.runs import Runs, chosen_run
from jaxsid._io.times import Times

_DIALECT = "delimiter decimal encoding skip_lines sheet wrapped mend".split()

Options = Mapping[str, Any]  # of `read`


class Finding(NamedTuple):
    run: int
    record: Record
    timed: bool  # if not, its rate is made up


class Survey(NamedTuple):
    findings: list[Finding]
    runs: int
    problems: list[str]  # of channels that cannot be read


def _contents(path: Paths, options: Options) -> tuple[str, Runs, Sampling]:
    dialect = checked_dialect(**{key: options[key] for key in _DIALECT})
    sampling, wanted = Sampling(*(options[key] for key in Sampling._fields)), options["run"]
    source, columns, runs = contents(path, dialect, sampling, wanted is not None)
    return source, runs if runs.certain or wanted is not None else Runs([columns]), sampling


def channel_names(path: Paths, options: Options) -> list[str]:
    """`options` are those of `read`."""
    source, runs, sampling = _contents(path, options)
    with naming(source):
        return list(
            dict.fromkeys(n for run in runs.each for n in Timed.of(run, sampling).signals())
        )


def survey(path: Paths, names: Sequence[str], options: Options) -> Survey:
    """Of the named channels, or else of all."""
    source, runs, sampling = _contents(path, options)
    findings, problems = [], []
    with naming(source):
        numbered = list(enumerate(runs.each, 1))
        if options["run"] not in (None, "all"):
            numbered = [(options["run"], chosen_run(runs, options["run"]))]
        elif names and runs.beside:
            numbered = [item for item in numbered if _has(item[1], names)] or numbered
        for number, columns in numbered:
            timed = Timed.of(columns, sampling)
            channels = timed.chosen(names, "channel") if names else timed.signals()
            problems += [column.problem for column in channels.values() if column.problem]
            usable = {name: column for name, column in channels.items() if not column.problem}
            for group, has_times in _by_clock(timed, usable):
                clock = timed if has_times else Timed(timed.clocks, Sampling(fs=1.0))
                record = Record(**chosen_arguments(clock, {}, group))
                findings.append(Finding(number, record, has_times))
        if not findings:
            raise InputError(problems[0])
    return Survey(findings, len(runs.each), problems)


def _has(columns: Sequence[Column], names: Sequence[str]) -> bool:
    try:
        return all(find_column(columns, name) for name in names)
    except InputError:
        return False


def _by_clock(
    timed: Timed, channels: dict[str, Column]
) -> Iterator[tuple[dict[str, Column], bool]]:
    if timed.sampling.join and channels:
        yield channels, True
        return
    fs, columns = timed.sampling.fs, list(channels.values())
    found = [Times(None, 0.0, 1 / fs)] * len(columns) if fs else timed.own_times(columns)
    groups: list[tuple[int, Times | None, dict[str, Column]]] = []
    for (name, column), times in zip(channels.items(), found, strict=True):
        count = len(column.values)
        for length, other, group in groups:
            if length == count and (
                same_times(times, other, count) if times and other else times is other
            ):
                group[name] = column
                break
        else:
            groups.append((count, times, {name: column}))
    for _, times, group in groups:
        yield group, times is not None
