"""Finding the column that a user means."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxsid._core.errors import InputError, listed, unknown_name
from jaxsid._data.units import split_unit
from jaxsid._io.formats.column import Column
from jaxsid._io.times import is_time, plain


class Unclear(InputError):
    """What was asked for may be of several runs, or clocks."""


def _tests(key: str) -> Iterator[Callable[[Column], bool]]:
    """Ever looser ones."""
    wanted = plain(key)

    def bare(name: str) -> str:
        return plain(split_unit(name)[0])

    def path(name: str) -> str:
        return name.replace("/", ".").replace(" ", "").lstrip(".")

    yield lambda column: column.name == key
    yield lambda column: plain(column.name) == wanted
    yield lambda column: bare(column.name) == wanted
    yield lambda column: any(wanted in (plain(alias), bare(alias)) for alias in column.aliases)
    yield lambda column: path(plain(column.name)) == path(wanted)
    yield lambda column: plain(column.name).endswith(("." + wanted, "/" + wanted))
    yield lambda column: bare(column.name).endswith(("." + wanted, "/" + wanted))
    yield lambda column: split_unit(plain(column.name)) == split_unit(wanted)
    # A struct that holds one signal, or a name that goes on with a channel's number.
    starts = tuple(wanted + joint for joint in "./ ")
    yield lambda c: plain(c.name).startswith(starts) and not c.words and not is_time(c)


def find_column(columns: Sequence[Column], key: str | int) -> Column:
    """By position, by name, or failing that in any case and without its unit or group."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        if not -len(columns) <= key < len(columns):
            raise InputError(f"It has {len(columns)} columns, counted from 0, so none is {key}.")
        return columns[int(key)]
    for matches in _tests(str(key)):
        found = list(filter(matches, columns))
        if len(found) > 1:
            raise Unclear(
                f"{key!r} fits several channels: {listed(c.name for c in found)}. Give the full "
                f"name, or the position: {listed(map(columns.index, found))}."
            )
        if found:
            return found[0]
    error = unknown_name(key, [column.name for column in columns], "channel", "It")
    garbled = any(not column.name.isascii() for column in columns) and not str(key).isascii()
    hint = " If the names are garbled, give `encoding`." if garbled else ""
    raise InputError(f"{error}{hint}")
