"""Which of a file's columns hold times, in what unit, and which channels they belong to."""

import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsid._core.errors import InputError, listed, warn
from jaxsid._core.types import Signal
from jaxsid._data.units import split_unit
from jaxsid._io.formats.column import SECONDS, Column, group_of

_TIME_WORDS = frozenset(
    "t time times timestamp timestamps datetime elapsed tout tvec zeit temps tiempo tempo".split()
)
_BARE_UNITS = frozenset(word for word, scale in SECONDS.items() if 1e-7 < scale <= 1) - {"us"}
COUNTERS = ("sequence", "sample", "samples", "index")
_COUNTER_WORDS = {
    *COUNTERS,
    *"n i no nr num number idx id seq count counter row scan frame".split(),
}
_SHORTEST_COUNT = 30  # steps of exactly one, which no sensor gives
_YEARS = (9e8, 4e9)  # 1998 to 2096, in seconds since 1970
_LONGEST_STEP = 2.5  # seconds, of a vibration record
_SHORTEST_RUN = 4  # samples
_UNITS = "'s', 'ms', 'us', 'ns', 'min', 'h' or 'day'"


class Times(NamedTuple):
    """A channel's times in seconds: stamps, or else a start and a step."""

    stamps: Signal | None
    t0: float = 0.0
    dt: float | None = None
    epoch: int | None = None  # as a column's
    doubt: str | None = None

    def array(self, count: int) -> Signal:
        return self.t0 + (self.dt or 0) * np.arange(count) if self.stamps is None else self.stamps

    def counted_from(self, epoch: int) -> "Times":
        shift = 0 if self.epoch is None else (self.epoch - epoch) / 1e9
        stamps = self.stamps if self.stamps is None or not shift else self.stamps + shift
        return self._replace(stamps=stamps, t0=self.t0 + shift, epoch=epoch)


def plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _words(column: Column) -> list[str]:
    name = split_unit(column.name)[0]
    name = name[len(group_of(name)) :] + " " + name if group_of(name) else name
    return re.findall(r"[^\W\d_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def restarts(t: np.ndarray) -> list[int]:
    """The samples at which a clock goes back to about its beginning, as for a new run."""
    firsts = (np.flatnonzero(t[1:] < t[:-1]) + 1).tolist()
    for before, at, after in zip([0, *firsts], firsts, [*firsts[1:], len(t)], strict=False):
        span = float(t[at - 1]) - float(t[before])
        fall = float(t[at - 1]) - float(t[at])
        if min(at - before, after - at) < _SHORTEST_RUN or not fall > 0.5 * span:
            return []
    return firsts


def _increases(values: np.ndarray) -> bool:
    """Within each run, if there are several."""
    values = (
        values
        if values.dtype.kind != "f" or np.isfinite(values.sum())
        else values[np.isfinite(values)]
    )
    if len(values) < 2 or not values.max() > values[0]:
        return False
    falls = np.count_nonzero(values[1:] < values[:-1])
    return not falls or bool(_SHORTEST_RUN * falls < len(values) and restarts(values))


def is_time(column: Column) -> bool:
    words = _words(column)
    if column.stamps or column.words or column.is_time:
        return column.stamps or column.is_time
    if column.unit.casefold() in COUNTERS or not words:
        return False
    if words[0] in _TIME_WORDS - {"t"} and all(
        w in SECONDS or w in ("in", "stamp") for w in words[1:]
    ):
        return not re.search(r"\d", column.name) or _increases(column.values)
    named = bool(_TIME_WORDS & set(words)) or (len(words) == 1 and words[0] in _BARE_UNITS)
    return (named or plain(column.unit) in _BARE_UNITS) and _increases(column.values)


def is_counter(column: Column) -> bool:
    """Whether it numbers the samples. If its name says so, it may wrap around, or skip a few."""
    steps = np.diff(column.values[:1000].astype(float))
    if set(_words(column)) <= _COUNTER_WORDS and not column.name.isdigit():
        return bool(len(steps) and np.mean(steps == 1) > 0.8)
    return bool(len(steps) >= _SHORTEST_COUNT and not column.unit and (steps == 1).all())


def time_columns(table: Sequence[Column], fs: float | None = None) -> list[Column]:
    """Those that their names show; or the first of unnamed ones, if it rises in even steps."""
    first = table[0]
    if named := list(filter(is_time, table)):
        return named
    if len(table) < 2 or first.name != "0" or len(first.values) < 3 or not _increases(first.values):
        return []
    steps = np.diff(first.values)
    usual = np.nanmedian(steps)
    even = np.mean(np.abs(steps - usual) <= 0.3 * usual) > 0.8
    counts = np.array_equal(first.values, np.rint(first.values))  # it may be an index
    return [first] if even and (abs(usual * fs - 1) < 0.3 if fs else not counts) else []


def beside_their_times(table: Sequence[Column], times: Sequence[Column]) -> list[list[Column]]:
    """If each of several times is followed by channels of its own: those groups, each cut to the
    length of its time. Otherwise the whole table is one group."""
    places = [i for i, column in enumerate(table) if column in times]
    groups = [list(table[a:b]) for a, b in itertools.pairwise([*places, len(table)])]
    plainly = all(t.is_time or t.stamps or _TIME_WORDS & set(_words(t)) for t in times)
    flat = not any(group_of(split_unit(t.name)[0]) for t in times)
    if len(groups) < 2 or places[0] or not (plainly and flat) or min(map(len, groups)) < 2:
        return [list(table)]
    for i, (time, *others) in enumerate(groups):
        if any(len(other.values) != len(time.values) for other in others if not other.words):
            return [list(table)]
        filled = np.any([~np.isnan(c.values) for c in groups[i] if not c.words], axis=0)
        length = len(filled) - int(np.argmax(filled[::-1]))
        groups[i] = [c.cut(0, length) if length < len(filled) else c for c in groups[i]]
    return groups


def _stated_unit(column: Column) -> str:
    words = [word for word in _words(column) if word != "day"]  # as in "time of day"
    in_name = next((word for word in reversed(words) if word in SECONDS), "")
    return plain(column.unit or in_name).strip(".").partition(" since ")[0]


def _guessed_unit(column: Column, first: float, step: float) -> tuple[str, str | None]:
    """For a time that states none; and any doubt about it."""
    for unit in ("ms", "us", "ns"):  # no other reading gives a date in these years
        if _YEARS[0] < first * SECONDS[unit] < _YEARS[1]:
            return unit, None
    if 3e4 < first < 7e4 and step < 1e-2:
        raise InputError(
            f"The time {column.name!r} starts at {first:.12g}, which may be seconds or a "
            "spreadsheet's date in days. Give `time_unit` as 's' or 'day'."
        )
    doubt = (
        f"The time {column.name!r} states no unit, and rises in steps of {step:g}. In seconds that "
        f"would be {1 / (step or 1):.3g} Hz, which is slow for a vibration. Give `time_unit` as "
        f"{_UNITS}, or the rate as `fs`."
    )
    if step > _LONGEST_STEP:
        raise InputError(doubt)
    return "s", doubt if step > 0.999 else None


def in_seconds(column: Column, time_unit: str | None) -> Times:
    if column.problem:
        raise InputError(column.problem)
    values = column.values
    if column.stamps:
        return Times(values, epoch=column.epoch)
    early = values[:1000][np.isfinite(values[:1000])]
    first, steps = float(early[0]) if len(early) else 0.0, np.diff(early.astype(float))
    unit, doubt = plain(time_unit or "") or _stated_unit(column), None
    if unit in ("", "-"):
        rises = steps[steps > 0]
        unit, doubt = _guessed_unit(column, first, float(np.median(rises)) if len(rises) else 0.0)
    if unit not in SECONDS:
        raise InputError(
            f"The time {column.name!r} is in {unit!r}, which is not a known unit of time. Give "
            f"`time_unit` as {_UNITS}, or give the rate as `fs`."
        )
    scale, epoch = SECONDS[unit], None
    if _YEARS[0] < first * scale < _YEARS[1] and scale <= 1:
        epoch = 0
        if scale < 1e-4 or not (time_unit or _stated_unit(column) or scale == 1):
            values, epoch = values - early[0], round(first * scale * 1e6) * 1000  # to keep digits
    if scale != 1 or values.dtype.kind != "f":
        values = values / round(1 / scale) if scale < 1 else values * scale
    return Times(values, epoch=epoch, doubt=doubt)


def _agree(a: Times, b: Times) -> bool:
    """Whether two columns are one clock, written in two ways."""
    x, y = (np.asarray(times.stamps, float) for times in (a, b))
    step = (np.nanmax(x) - np.nanmin(x)) / len(x)
    return np.allclose(x - x[0], y - y[0], rtol=0, atol=0.1 * step, equal_nan=True)


def times_of(column: Column, times: Sequence[Column], time_unit: str | None) -> Times | None:
    """`times` are the columns of times beside it."""
    if column.t is not None:
        return Times(column.t, epoch=column.epoch)
    fitting = [t for t in times if len(t.values) == len(column.values)]
    nested = [t for t in fitting if column.name.startswith(group_of(split_unit(t.name)[0]))]
    if nested:
        depth = max(len(group_of(split_unit(t.name)[0])) for t in nested)
        fitting = [t for t in nested if len(group_of(split_unit(t.name)[0])) == depth]
    if not fitting:
        return Times(None, column.t0, column.dt, column.epoch, column.doubt) if column.dt else None
    # Clock stamps are the coarsest, and a stated unit is surer than a guessed one.
    fitting = [t for t in fitting if not t.stamps] or fitting
    fitting = [t for t in fitting if _stated_unit(t)] or fitting
    first, *others = (in_seconds(t, time_unit) for t in fitting)
    if not all(_agree(first, other) for other in others):
        raise InputError(
            f"It has several times: {listed(t.name for t in fitting)}. Choose one with `time`."
        )
    t = first.array(0)
    # Single precision drifts; the stated rate does not.
    if column.dt and t.dtype == np.float32 and abs((t[-1] - t[0]) / column.dt - len(t) + 1) < 0.5:
        return Times(None, float(t[0]), column.dt)
    return first


def compare_rate(stated: Times, count: int, fs: float) -> None:
    """`fs` overrides the file, but not silently where the two disagree."""
    t = stated.array(count) if stated.stamps is not None else None
    if t is not None and not (known := np.isfinite(t)).all():
        if known.sum() < 2:
            return
        t = np.interp(np.arange(count), np.flatnonzero(known), t[known])
    span = (stated.dt or 0) * (count - 1) if t is None else float(t[-1] - t[0])
    jump = t is not None and count > 1 and np.diff(t).max() * fs > 2.5 and np.diff(t).min() > 0
    if abs(span * fs - count + 1) > max(1.5, (0.03 if stated.doubt else 0.01) * count) or jump:
        warn(
            f"fs={fs:g} is used, but the file's own times span {span:g} s for {count} samples"
            f"{' and have a gap' if jump else ''}. Leave `fs` out to use them."
        )


def mended(t: Signal, mend: bool) -> tuple[Signal, np.ndarray | slice]:
    """Stamps that increase, and the samples that they belong to."""
    if len(t) < 2 or ((t[1:] > t[:-1]).all() and np.isfinite(t[[0, -1]]).all()):
        return t, slice(None)
    known = np.isfinite(t)
    highest = np.maximum.accumulate(np.where(known, t, -np.inf))
    kept = known & (t > np.append(-np.inf, highest[:-1]))
    at, repeats = int(np.argmin(kept)), np.count_nonzero(t[1:] == t[:-1])
    coarse = repeats > 0.1 * len(t) and (t[1:] >= t[:-1]).all() and t[-1] > t[0]
    if coarse and mend:
        step = np.polyfit(np.arange(len(t)), t - t[0], 1)[0]
        warn(
            f"The stamps are coarser than the samples, which are taken to be at {1 / step:.6g} Hz."
        )
        return t[0] + step * np.arange(len(t)), slice(None)
    if mend and kept.sum() >= len(t) / 2:
        warn(
            f"{len(t) - kept.sum()} sample(s) whose time is missing or does not rise are left out."
        )
        return t[kept], kept
    if coarse:
        raise InputError(
            f"Time must increase, but {repeats} samples repeat the stamp before: the stamps are "
            "coarser than the sampling. Give the rate as `fs`, or have it estimated with mend=True."
        )
    symptom = (
        f"Time must increase, but goes from {highest[at - 1]:.12g} to {t[at]:.12g} at sample {at}."
        if known[at]
        else f"The time of sample {at} is missing: its cell is empty, or holds an error."
    )
    leave = ", or leave such samples out with mend=True" if kept.sum() >= len(t) / 2 else ""
    raise InputError(f"{symptom} Give the rate as `fs` if the samples are evenly spaced{leave}.")
