"""The runs in a file that holds several, side by side or one after another."""

import itertools
import re
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._data.units import RUN_MARK, split_unit
from jaxsid._io.formats.column import Column, group_of
from jaxsid._io.names import find_column
from jaxsid._io.times import beside_their_times, plain, restarts, time_columns


class Runs(NamedTuple):
    each: list[list[Column]]
    beside: bool = False  # whether they stand side by side, so that all might share a record
    certain: bool = True  # groups with the same names inside may be channels instead


def grouped(columns: Sequence[Column], key: Callable[[Column], Hashable]) -> list[list[Column]]:
    groups: dict[Hashable, list[Column]] = {}
    for column in columns:
        groups.setdefault(key(column), []).append(column)
    return list(groups.values())


def find_runs(
    columns: Sequence[Column], time: str | int | None, at_restarts: bool, at_breaks: bool
) -> Runs:
    """A new run starts where a clock restarts, or without a clock where a heading breaks in."""
    parts = grouped(columns, lambda column: column.part)
    if len(parts) == 1 and (runs := _side_by_side(columns)) is not None:
        return runs
    return Runs([run for part in parts for run in _in_turn(part, time, at_restarts, at_breaks)])


def _in_turn(
    table: list[Column], time: str | int | None, at_restarts: bool, at_breaks: bool
) -> list[list[Column]]:
    length = len(table[0].values)
    if any(len(c.values) != length or c.table != table[0].table for c in table if not c.words):
        return [table]
    times = time_columns(table) if time is None else [find_column(table, time)]
    clocks = [column.values for column in times] or [c.t for c in table[:1] if c.t is not None]
    if clocks:
        found = [restarts(clock) for clock in clocks] if at_restarts else []
        firsts = max(found, key=len, default=[])
    else:
        firsts = list(table[0].breaks) if at_breaks else []
    if not firsts:
        return [table]
    spans = itertools.pairwise(sorted({0, *firsts, length}))
    return [[column.cut(*span) for column in table] for span in spans]


def _stem(column: Column) -> str:
    """Its name without what tells one run from another."""
    name = split_unit(column.name)[0]
    return re.sub(r"\[\d+\]$|[ ._]\d+$", "", plain(name[len(group_of(name)) :]))


def _alike(groups: Sequence[Sequence[Column]]) -> bool:
    stems = {tuple(_stem(column) for column in group if not column.words) for group in groups}
    return len(groups) > 1 and len(stems) == 1


def _side_by_side(columns: Sequence[Column]) -> Runs | None:
    groups = beside_their_times(columns, time_columns(columns))
    marked = grouped(columns, lambda c: "".join(RUN_MARK.findall(c.name)).strip(" ,:").casefold())
    if len(groups) > 1 and (len(marked) == len(groups) or _alike(groups)):
        names = {tuple(column.name for column in group) for group in groups}
        return Runs(groups, True, len(marked) > 1 or len(names) == 1 or groups[0][0].is_time)
    if len(marked) > 2 and not RUN_MARK.search(marked[0][0].name):  # they share the first columns
        return Runs([marked[0] + group for group in marked[1:]], True)
    tops = grouped(columns, lambda c: (c.table, re.split("[./]", group_of(c.name))[0]))
    return Runs(tops, True, False) if _alike(tops) else None


def chosen_run(runs: Runs, run: object) -> list[Column]:
    count = len(runs.each)
    if isinstance(run, bool) or not isinstance(run, int | np.integer) or not 1 <= run <= count:
        raise InputError(
            f"`run` is {run!r}, and it has {count} run{'s' if count > 1 else ''}. Give a number "
            'from 1, or run="all".'
        )
    return runs.each[run - 1]
