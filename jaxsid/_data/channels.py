"""From a file's columns to a record: choose the channels, and find their times."""

import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsid._data.clock import Clock
from jaxsid._data.formats.arrays import group_of
from jaxsid._data.formats.column import SECONDS, Column, split_unit
from jaxsid._errors import InputError, listed, positive_number, unknown_name

Channels = Mapping[str, str | int] | Sequence[str] | None

_TIME_WORDS = frozenset(
    "t time times timestamp timestamps datetime elapsed tout tvec zeit temps tiempo tempo".split()
)
_COUNTERS = ("sequence", "sample", "samples", "index")


class NoRate(InputError):
    """The file does not say when its samples were taken."""


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _words(column: Column) -> list[str]:
    name = split_unit(column.name)[0]
    name = name[len(group_of(name)) :] + " " + name if group_of(name) else name
    return re.findall(r"[^\W\d_]+", _plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def find_column(columns: Sequence[Column], key: str | int) -> Column:
    """By position, by name, or failing that in any case and without its unit or group."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        if not -len(columns) <= key < len(columns):
            raise InputError(f"It has {len(columns)} columns, counted from 0, so none is {key}.")
        return columns[int(key)]
    wanted = _plain(str(key))
    for matches in (
        lambda name: name == key,
        lambda name: _plain(name) == wanted,
        lambda name: _plain(split_unit(name)[0]) == wanted,
        lambda name: (
            _plain(name).replace("/", ".").replace(" ", "")
            == wanted.replace("/", ".").replace(" ", "").lstrip(".")
        ),
        lambda name: _plain(name).endswith(("." + wanted, "/" + wanted)),
    ):
        found = [column for column in columns if matches(column.name)]
        if len(found) > 1:
            raise InputError(
                f"{key!r} fits several channels: {listed(c.name for c in found)}. Give the full "
                f"name, or the position: {listed(map(columns.index, found))}."
            )
        if found:
            return found[0]
    error = unknown_name(key, [column.name for column in columns], "channel", "It")
    garbled = any(not column.name.isascii() for column in columns) and not str(key).isascii()
    raise InputError(f"{error}{' If the names are garbled, give `encoding`.' * garbled}")


def _increases(values: np.ndarray) -> bool:
    return len(values) > 1 and bool((values[1:] >= values[:-1]).all() and values[-1] > values[0])


def is_time(column: Column) -> bool:
    words = _words(column)
    if column.stamps or column.words:
        return column.stamps
    if column.unit.casefold() in _COUNTERS or not words:
        return False
    if words[0] in _TIME_WORDS - {"t"} and all(
        w in SECONDS or w in ("in", "stamp") for w in words[1:]
    ):
        return not re.search(r"\d", column.name) or _increases(column.values)
    named = bool(_TIME_WORDS & set(words)) or (
        len(words) == 1 and words[0] in ("s", "sec", "second", "seconds", "ms", "millis", "micros")
    )
    return (
        named or column.unit.casefold() in ("s", "sec", "second", "seconds", "ms")
    ) and _increases(column.values)


def _unnamed_time(columns: Sequence[Column], fs: float | None) -> list[Column]:
    """The first of several unnamed columns, if it counts up in even steps, but not as an index."""
    first = columns[0]
    if (
        len(columns) < 2
        or first.name != "0"
        or len(first.values) < 3
        or not _increases(first.values)
    ):
        return []
    steps = np.diff(first.values)
    usual = np.median(steps)
    even = np.mean(np.abs(steps - usual) <= 0.3 * usual) > 0.9
    agrees = (
        abs(usual * fs - 1) < 0.3 if fs else not np.array_equal(first.values, np.rint(first.values))
    )
    return [first] if even and agrees else []


def _seconds(column: Column, time_unit: str | None) -> np.ndarray:
    if column.problem:
        raise InputError(column.problem)
    words = [word for word in _words(column) if word != "day"]  # as in "time of day"
    stated = next((word for word in reversed(words) if word in SECONDS), "")
    given = _plain(time_unit or column.unit or stated).strip(".")
    unit, values = given or "s", column.values
    if column.stamps:
        return values
    if not given and len(values) > 1 and 3e4 < values[0] < 7e4 and values[1] - values[0] < 1e-2:
        raise InputError(
            f"The time {column.name!r} starts at {values[0]:.12g}, which may be seconds or a "
            "spreadsheet's date in days. Give time_unit as 's' or 'day'."
        )
    if unit not in SECONDS and unit != "-":
        raise InputError(
            f"The time {column.name!r} is in {unit!r}, which is not a known unit of time. Give "
            "time_unit as 's', 'ms', 'us', 'ns', 'min', 'h' or 'day', or give the rate as `fs`."
        )
    scale = SECONDS.get(unit, 1.0)
    if values.dtype.kind in "iu" and scale < 1 and values[0] > 2**50:
        values = values - values[0]  # nanoseconds since 1970 have more digits than a float
    return values / round(1 / scale) if scale < 1 else values * scale


def _time_of(column: Column, times: Sequence[Column], time_unit: str | None) -> Any:
    """A column's times: an array, a pair (start, step), or None."""
    if column.t is not None:
        return column.t
    fitting = [t for t in times if len(t.values) == len(column.values)]
    nested = [t for t in fitting if column.name.startswith(group_of(split_unit(t.name)[0]))]
    if nested:
        depth = max(len(group_of(split_unit(t.name)[0])) for t in nested)
        fitting = [t for t in nested if len(group_of(split_unit(t.name)[0])) == depth]
    fitting = [t for t in fitting if not t.stamps] or fitting
    if not fitting:
        return (column.t0, column.dt) if column.dt else None
    found = [_seconds(t, time_unit) for t in fitting]
    if not all(_same(found[0], other) for other in found[1:]):
        raise InputError(
            f"It has several times: {listed(t.name for t in fitting)}. Choose one with `time`."
        )
    t = found[0]
    # Single precision drifts; the stated rate does not.
    if column.dt and t.dtype == np.float32 and abs((t[-1] - t[0]) / column.dt - len(t) + 1) < 0.5:
        return float(t[0]), column.dt
    return t


def _same(a: Any, b: Any) -> bool:
    return a is b or (
        np.shape(a) == np.shape(b)
        and a is not None
        and b is not None
        and np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True)
    )


def _chosen(columns: Sequence[Column], mapping: Channels, argument: str) -> dict[str, Column]:
    if isinstance(mapping, str | list | tuple):
        mapping = {str(name): name for name in ([mapping] if isinstance(mapping, str) else mapping)}
    if not isinstance(mapping, Mapping | None):
        raise InputError(
            f"`{argument}` must map the model's names to the file's, as in {{'q': 'Ch1'}}."
        )
    mapping = mapping or {}
    try:
        return {name: find_column(columns, key) for name, key in mapping.items()}
    except InputError as error:
        names = {_plain(split_unit(column.name)[0]) for column in columns}
        if any(_plain(str(a)) in names and _plain(str(b)) not in names for a, b in mapping.items()):
            raise InputError(f"{error} In `{argument}`, the model's name comes first.") from None
        raise


def _every_signal(columns: Sequence[Column], times: Sequence[Column]) -> dict[str, Column]:
    signals = [
        c for c in columns if c not in times and not c.words and c.unit.casefold() not in _COUNTERS
    ]
    lengths = {len(t.values) for t in times}
    if len(lengths) == 1:
        signals = [c for c in signals if len(c.values) in lengths or (c.dt and not times[0].dt)]
    found: dict[str, Column] = {}
    for column in signals:
        found[
            column.name if column.name not in found else f"{column.name} ({columns.index(column)})"
        ] = column
    if not found:
        raise InputError(f"It has no channel of numbers, only {listed(c.name for c in columns)}.")
    return found


def record_arguments(
    columns: Sequence[Column],
    inputs: Channels = None,
    outputs: Channels = None,
    time: str | int | None = None,
    fs: float | None = None,
    time_unit: str | None = None,
    **options: Any,
) -> dict[str, Any]:
    """The arguments of the `Record` that these columns make."""
    if time is not None and fs is not None:
        raise InputError("`time` and `fs` both set the sampling. Give one.")
    if not columns:
        raise InputError("It holds no channels. Check that it is the right file.")
    fs = None if fs is None else positive_number(fs, "fs")
    if time is None:
        times = list(filter(is_time, columns)) or _unnamed_time(columns, fs)
    else:
        times = [find_column(columns, time)]
    groups = [_chosen(columns, inputs, "inputs"), _chosen(columns, outputs, "outputs")]
    if inputs is None and outputs is None:
        groups[1] = _every_signal(
            columns, [*times, *filter(is_time, columns if time is not None else ())]
        )
    used = [column for group in groups for column in group.values()]
    if not used:
        raise InputError("`inputs` and `outputs` are empty. Name a channel, or leave both out.")
    for column in used:
        if column.problem:
            raise InputError(column.problem)
    held = listed(f"{c.name} ({len(c.values)})" for c in used)
    if len({len(column.values) for column in used}) > 1:
        raise InputError(
            f"It does not hold one time record: its arrays differ in length: {held}. Choose "
            "those of one record with `inputs` and `outputs`."
        )
    if time is not None and len(times[0].values) != len(used[0].values):
        raise InputError(
            f"{times[0].name!r} has {len(times[0].values)} times, for "
            f"{held}. Choose another `time`."
        )
    sampling = _sampling(used, times, time_unit, time is not None, fs)
    named = groups[0] | groups[1]
    options.setdefault("units", {name: c.unit for name, c in named.items() if c.unit})
    options.setdefault("labels", {name: c.name for name, c in named.items() if c.name != name})
    driven, measured = ({name: c.values for name, c in group.items()} for group in groups)
    return dict(inputs=driven, outputs=measured, **sampling, **options)


def _sampling(
    used: Sequence[Column],
    times: Sequence[Column],
    time_unit: str | None,
    chosen: bool,
    fs: float | None,
) -> dict[str, Any]:
    if chosen:
        return {"t": _seconds(times[0], time_unit)}
    if fs is not None:
        _compare_rate(used[0], times, time_unit, fs)
        return {"fs": fs}
    cache: dict[Any, Any] = {}
    for column in used:
        key = (group_of(column.name), column.t0, column.dt, id(column.t))
        cache[key] = cache[key] if key in cache else _time_of(column, times, time_unit)
    first, *others = cache.values()
    if first is None:
        held = f"the {len(used[0].values)} values of {listed((c.name for c in used), 8)}"
        modal = any("freq" in column.name.lower() for column in used)
        raise NoRate(
            f"It may not hold a time record: it gives no time or sampling rate for {held}. If it "
            "does, give the rate in Hz as `fs`, or name or number the column of times as `time`."
            + " For modes, use `read_modes`."
            * modal
        )
    if not all(_same(first, other) for other in others):
        raise InputError(
            f"{listed(c.name for c in used)} were not sampled at the same times. Read them into "
            "separate records, or give `time` or `fs` if you know that they were."
        )
    if isinstance(first, tuple):
        return {"t": Clock(first[0] + first[1] * np.arange(len(used[0].values)), float(first[1]))}
    return {"t": first}


def _compare_rate(
    column: Column, times: Sequence[Column], time_unit: str | None, fs: float
) -> None:
    """`fs` overrides the file, but not silently where the two disagree."""
    try:
        stated = _time_of(column, times, time_unit)
    except InputError:
        return
    if stated is None or len(column.values) < 2:
        return
    count = len(column.values) - 1
    span = stated[1] * count if isinstance(stated, tuple) else float(stated[-1] - stated[0])
    jump = (
        not isinstance(stated, tuple)
        and np.diff(stated).max() * fs > 2.5
        and np.diff(stated).min() > 0
    )
    if abs(span * fs - count) > max(1.5, 0.01 * count) or jump:
        warnings.warn(
            f"fs={fs:g} is used, but the file's own times span {span:g} s for {count + 1} samples"
            f"{' and have a gap' * bool(jump)}. Leave `fs` out to use them.",
            stacklevel=5,
        )
