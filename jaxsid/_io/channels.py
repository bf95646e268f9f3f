"""From a file's columns to a record: choose the channels, and only then settle their clock."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxsid._core.errors import InputError, NoRecord, listed, positive_number, warn
from jaxsid._data.clock import Clock
from jaxsid._data.units import split_unit
from jaxsid._io.formats.column import Column, group_of
from jaxsid._io.joining import Sampled, join_channels
from jaxsid._io.names import Unclear, find_column
from jaxsid._io.runs import grouped
from jaxsid._io.times import (
    COUNTERS,
    Times,
    beside_their_times,
    compare_rate,
    in_seconds,
    is_counter,
    is_time,
    mended,
    plain,
    time_columns,
    times_of,
)

Channels = Mapping[str, str | int] | Sequence[str] | None

_MARKER = 9e36  # and above: an instrument's 9.9e37, a fill value, or infinity
_SAME_TIME = 0.01  # of a step


class Sampling(NamedTuple):
    """The options of `read` that say when the samples were taken."""

    time: str | int | None = None
    fs: float | None = None
    time_unit: str | None = None
    join: bool = False
    mend: bool = False


@dataclass(frozen=True, eq=False)
class Timed:
    """Columns, each with the columns of times that it may belong to."""

    clocks: dict[Column, tuple[Column, ...]]
    sampling: Sampling

    @staticmethod
    def of(columns: Sequence[Column], sampling: Sampling) -> "Timed":
        if sampling.time is not None and sampling.fs is not None:
            raise InputError("`time` and `fs` both set the sampling. Give one.")
        if not columns:
            raise InputError("It holds no channels. Check that it is the right file.")
        fs = None if sampling.fs is None else positive_number(sampling.fs, "fs")
        clocks: dict[Column, tuple[Column, ...]] = {}
        for table in grouped(columns, lambda column: column.table):
            if sampling.time is not None:
                clocks |= dict.fromkeys(table, (find_column(table, sampling.time),))
                continue
            for group in beside_their_times(table, time_columns(table, fs)):
                clocks |= dict.fromkeys(group, tuple(time_columns(group, fs)))
        return Timed(clocks, sampling._replace(fs=fs))

    def chosen(self, mapping: Channels, argument: str) -> dict[str, Column]:
        if isinstance(mapping, str | list | tuple):
            mapping = {
                str(key): key for key in ([mapping] if isinstance(mapping, str) else mapping)
            }
        if not isinstance(mapping, Mapping | None):
            raise InputError(
                f"`{argument}` must map the model's names to the file's, as in {{'q': 'Ch1'}}."
            )
        mapping, columns = mapping or {}, list(self.clocks)
        try:
            return {name: find_column(columns, key) for name, key in mapping.items()}
        except InputError as error:
            names = {plain(split_unit(column.name)[0]) for column in columns}
            if any(
                plain(str(a)) in names and plain(str(b)) not in names for a, b in mapping.items()
            ):
                raise InputError(
                    f"{error} In `{argument}`, the model's name comes first."
                ) from None
            raise

    def signals(self) -> dict[str, Column]:
        """All but times and counters. Beside a single clock, other lengths are left out."""
        times = {time for clocks in self.clocks.values() for time in clocks}
        lengths, found = {len(time.values) for time in times}, {}
        for position, column in enumerate(self.clocks):
            timing = column in times or (self.sampling.time is not None and is_time(column))
            if timing or column.words or column.unit.casefold() in COUNTERS:
                continue
            own_clock = column.t is not None or (column.dt and not any(t.dt for t in times))
            if len(lengths) != 1 or len(column.values) in lengths or own_clock:
                found[f"{column.name} ({position})" if column.name in found else column.name] = (
                    column
                )
        found = {name: column for name, column in found.items() if not is_counter(column)} or found
        if not found:
            names = listed(column.name for column in self.clocks)
            why = next((f" {c.problem}" for c in self.clocks if c.problem), "")
            raise InputError(f"It has no channel of numbers, only {names}.{why}")
        return found

    def own_times(self, columns: Sequence[Column]) -> list[Times | None]:
        """As the file has them, from one zero. Channels on one clock get the same object."""
        found: dict[tuple, Times | None] = {}
        keys = [
            (self.clocks[c], group_of(c.name), len(c.values), c.t0, c.dt, c.epoch, id(c.t))
            for c in columns
        ]
        for key, column in zip(keys, columns, strict=True):
            if key not in found:
                found[key] = self._times(column)
        epochs = [times.epoch for times in found.values() if times is not None]
        if len(set(epochs)) > 1 and None not in epochs:
            zero = min(epoch for epoch in epochs if epoch is not None)
            found = {key: times and times.counted_from(zero) for key, times in found.items()}
        return [found[key] for key in keys]

    def _times(self, column: Column) -> Times | None:
        clocks, unit = self.clocks[column], self.sampling.time_unit
        if self.sampling.time is None:
            return times_of(column, clocks, unit)
        if len(clocks[0].values) != len(column.values):
            raise InputError(
                f"{clocks[0].name!r} has {len(clocks[0].values)} times, and {column.name!r} has "
                f"{len(column.values)} values. Choose another `time`."
            )
        return in_seconds(clocks[0], unit)


def same_times(a: Times, b: Times, count: int) -> bool:
    if a is b:
        return True
    x, y = a.array(count), b.array(count)
    if len(x) != len(y):
        return False
    within = _SAME_TIME * abs(np.nanmax(x) - np.nanmin(x)) / count
    return np.allclose(x, y, rtol=0, atol=within, equal_nan=True)


def _values(column: Column) -> np.ndarray:
    if column.problem:
        raise InputError(column.problem)
    values = column.values
    if values.dtype.kind != "f" or not len(values):
        return values
    if not max(np.fmax.reduce(values), -np.fmin.reduce(values)) >= _MARKER:
        return values
    marked = np.abs(values) >= _MARKER
    warn(
        f"{column.name!r} has {marked.sum()} marker(s) of an overload or an error, the first at "
        f"sample {np.argmax(marked)}. They are taken as not measured."
    )
    return np.where(marked, np.nan, values)


def record_arguments(
    columns: Sequence[Column],
    inputs: Channels = None,
    outputs: Channels = None,
    sampling: Sampling = Sampling(),  # noqa: B008 (it is immutable)
    **options: Any,
) -> dict[str, Any]:
    """The arguments of the `Record` that these columns make."""
    timed = Timed.of(columns, sampling)
    driven, measured = timed.chosen(inputs, "inputs"), timed.chosen(outputs, "outputs")
    if inputs is None and outputs is None:
        measured = timed.signals()
    return chosen_arguments(timed, driven, measured, **options)


def chosen_arguments(
    timed: Timed, driven: dict[str, Column], measured: dict[str, Column], **options: Any
) -> dict[str, Any]:
    used, sampling = list(dict.fromkeys([*driven.values(), *measured.values()])), timed.sampling
    if not used:
        raise InputError("`inputs` and `outputs` are empty. Name a channel, or leave both out.")
    if problem := next((column.problem for column in used if column.problem), None):
        raise InputError(problem)
    times = dict(zip(used, _settled_times(timed, used), strict=True))
    first, count = times[used[0]], len(used[0].values)
    shared = all(len(c.values) == count and same_times(first, times[c], count) for c in used)
    if not shared and not sampling.join:
        raise _apart(times)
    values = {column: _values(column) for column in used}
    for doubt in {own.doubt for own in times.values() if own.doubt}:
        warn(doubt)
    named = driven | measured
    options.setdefault("units", {name: c.unit for name, c in named.items() if c.unit})
    options.setdefault("labels", {name: c.name for name, c in named.items() if c.name != name})
    gaps = [c for c in driven.values() if values[c].dtype.kind == "f" and np.isnan(values[c]).any()]
    if gaps and not sampling.join:
        missing = np.isnan(values[gaps[0]])
        raise InputError(
            f"The input {gaps[0].name!r} has no value (NaN) at {missing.sum()} of {count} samples, "
            f"the first being {np.argmax(missing)}. A model needs its input at every sample. If it "
            "was logged more slowly, or has short gaps, have it interpolated with join=True."
        )
    if shared and not gaps:
        try:
            t, kept = mended(first.array(count), sampling.mend)
        except InputError as error:
            raise InputError(f"{error}{_other_clock(timed, count)}") from None
        clock = t if first.stamps is not None else Clock(t, first.dt)
        ins, outs = ({k: values[c][kept] for k, c in group.items()} for group in (driven, measured))
        return dict(t=clock, inputs=ins, outputs=outs, **options)

    def sampled(column: Column) -> Sampled:
        t, kept = mended(times[column].array(len(column.values)), sampling.mend)
        return Sampled(np.asarray(t, float), values[column][kept].astype(float))

    if len({own.epoch is None for own in times.values()}) > 1:
        warn("Only some of the channels have dates, so all are taken to count from the same zero.")
    own_ins, own_outs = ({k: sampled(c) for k, c in group.items()} for group in (driven, measured))
    t, ins, outs = join_channels(own_ins, own_outs, options.get("hold", "cubic"))
    return dict(t=t, inputs=ins, outputs=outs, **options)


def _settled_times(timed: Timed, used: Sequence[Column]) -> list[Times]:
    if (fs := timed.sampling.fs) is not None:
        with contextlib.suppress(InputError):
            if (stated := timed.own_times(used[:1])[0]) is not None:
                compare_rate(stated, len(used[0].values), fs)
        return [Times(None, 0.0, 1 / fs)] * len(used)
    found = timed.own_times(used)
    if unknown := [column for column, times in zip(used, found, strict=True) if times is None]:
        held = listed((f"{c.name} ({len(c.values)})" for c in unknown), 8)
        modal = any("freq" in column.name.lower() for column in used)
        raise NoRecord(
            f"It may not hold a time record: it gives no time or sampling rate for {held}. If it "
            "does, give the rate in Hz as `fs`, or name or number the column of times as `time`."
            + (
                " For modes, use `read_modes`, and for responses read_frequency_response."
                if modal
                else ""
            )
        )
    return [times for times in found if times is not None]


def _other_clock(timed: Timed, count: int) -> str:
    """A logger's own count of milliseconds often stands beside the coarse stamps of its host."""
    for position, column in enumerate(timed.clocks):
        if len(column.values) == count and not column.words and (np.diff(column.values) > 0).all():
            return f" If column {position} is a clock too, give it as `time`, with `time_unit`."
    return ""


def _apart(times: Mapping[Column, Times]) -> Unclear:
    def describe(column: Column) -> str:
        t = times[column].array(len(column.values))
        rate = (len(t) - 1) / (t[-1] - t[0]) if t[-1] > t[0] else np.nan
        return f"{column.name!r} has {len(t)} samples at {rate:.6g} Hz from {t[0]:.9g} s"

    kinds = {
        describe(column).partition(" has ")[2]: describe(column) for column in reversed(list(times))
    }
    return Unclear(
        f"The channels were not sampled at the same times: {'; '.join(list(kinds.values())[:6])}. "
        "Choose those of one clock with `inputs` and `outputs`, or put them on one with join=True."
    )
