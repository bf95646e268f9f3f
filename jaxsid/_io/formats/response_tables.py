"""Spectra in a table: a column of frequencies, and for each channel the columns of its parts."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsid._core.errors import InputError, NoResponses, listed, warn
from jaxsid._data.measured_response import MeasuredResponse
from jaxsid._data.units import kind_of_response
from jaxsid._io.formats.column import Column
from jaxsid._io.formats.headings import (
    in_hertz,
    in_radians,
    linear_magnitude,
    parse_heading,
    split_frequency,
)
from jaxsid._io.names import find_column
from jaxsid._io.times import is_counter, plain

_FREQUENCY = re.compile(r"f|hz|omega|fre?q.*|.*\bfrequency", re.IGNORECASE)
_UNNAMED = "H"
_ALIKE = 4  # the most that the real and imaginary parts of a resonance differ in size


class Part(NamedTuple):
    column: Column
    unit: str

    @property
    def values(self) -> np.ndarray:
        if self.column.problem:
            raise InputError(self.column.problem)
        return self.column.values


Parts = dict[str, Part]  # by "real", "phase" and so on; "plain" if a heading names no part


def is_frequency(column: Column) -> bool:
    return bool(_FREQUENCY.fullmatch(split_frequency(column.name)[0]))


def frequency_column(columns: Sequence[Column]) -> tuple[Column, np.ndarray]:
    """With its values in Hz."""
    found = list(filter(is_frequency, columns))
    if len(found) > 1:  # a force is often called F
        found = [column for column in found if split_frequency(column.name)[0].casefold() != "f"]
    if len(found) != 1:
        raise InputError(
            f"It needs one column or vector of frequencies, and has {listed(c.name for c in found)}"
            f" among {listed(c.name for c in columns)}. Call it 'frequency'."
        )
    [column] = found
    return column, in_hertz(Part(column, "").values, column.name, column.unit)


def _beside_frequency(columns: Sequence[Column]) -> list[Column]:
    lines = frequency_column(columns)[0]
    return [column for column in columns if column is not lines]


def with_headings(columns: Sequence[Column], headings: Sequence[str] | None) -> list[Column]:
    """The user's, in place of any that the table has."""
    if headings is None:
        return list(columns)
    names = [
        name.strip() for name in (headings.split(",") if isinstance(headings, str) else headings)
    ]
    if len(names) != len(columns):
        raise InputError(
            f"It has {len(columns)} columns, and `headings` names {len(names)}. Give one for each, "
            "such as 'frequency', 'a1 real' and 'a1 imag'."
        )
    return [replace(c, name=name, unit="") for c, name in zip(columns, names, strict=True) if name]


def _by_channel(columns: Sequence[Column]) -> dict[str, Parts]:
    """A phase or a coherence that names no channel is of the one before it."""
    headings = [parse_heading(column.name, column.unit) for column in columns]
    has_unnamed = any(not h.channel and h.part in ("real", "magnitude") for h in headings)
    found: dict[str, Parts] = {}
    spellings: dict[str, str] = {}
    name = _UNNAMED
    for column, heading in zip(columns, headings, strict=True):
        if column.words and heading.part is None:
            continue
        follows = not has_unnamed and heading.part in ("phase", "coherence")
        name = heading.channel or (name if follows else _UNNAMED)
        name = spellings.setdefault(plain(name), name)
        part = heading.part or "plain"
        if part in found.setdefault(name, {}):
            raise InputError(f"Two columns hold the {part} part of {name!r}. Name them.")
        found[name][part] = Part(column, heading.unit)
    return found


def _complex(name: str, parts: Parts) -> tuple[np.ndarray, str]:
    """With their unit."""
    if {"real", "imaginary"} <= parts.keys():
        return parts["real"].values + 1j * parts["imaginary"].values, parts["real"].unit
    size, phase = parts.get("magnitude") or parts.get("plain"), parts.get("phase")
    if size is None or phase is None:
        raise InputError(
            f"{name!r} has only its {listed(parts)} part. Export the real and imaginary parts, or "
            "the magnitude and phase, under one name."
        )
    magnitude, unit = linear_magnitude(size.values, size.column.name, size.unit)
    return magnitude * np.exp(1j * in_radians(phase.values, phase.column.name, phase.unit)), unit


def _are_real_and_imaginary(a: np.ndarray, b: np.ndarray) -> bool:
    """Those are alike in size, and large only at peaks. A phase stays large over whole bands."""
    sizes = [np.nanmax(np.abs(part)) for part in (a, b)]
    is_peaked = all(np.nanmedian(np.abs(part)) < np.nanmax(np.abs(part)) / 4 for part in (a, b))
    is_level = np.mean(np.abs(b) > 0.8 * sizes[1]) > 0.15
    return bool(is_peaked and not is_level and max(sizes) < _ALIKE * min(sizes))


def _unheaded(columns: Sequence[Column]) -> list[Column]:
    """Frequencies in Hz, and then pairs that can only be real and imaginary parts."""
    pairs = list(zip(columns[1::2], columns[2::2], strict=False))
    is_paired = pairs and len(columns) % 2 and not any(column.problem for column in columns)
    if not is_paired or not all(_are_real_and_imaginary(a.values, b.values) for a, b in pairs):
        raise NoResponses(
            f"Its {len(columns)} columns have no headings, and do not show what they hold. Give "
            "`headings`, such as 'frequency (Hz)', 'magnitude (dB)' and 'phase (deg)'."
        )
    names = [_UNNAMED] if len(pairs) == 1 else [f"{_UNNAMED}{i + 1}" for i in range(len(pairs))]
    return with_headings(columns, ["f", *(f"{n} {part}" for n in names for part in ("re", "im"))])


def table_responses(columns: Sequence[Column], is_chosen: bool) -> list[MeasuredResponse]:
    """Unless the user has chosen among them, columns that are passed over are named."""
    if all(column.name == str(i) for i, column in enumerate(columns)):
        columns = _unheaded(columns)
    named = {parse_heading(column.name, column.unit).part for column in columns} - {None}
    has_parts = len(named) > 1 or (named and any(map(is_frequency, columns)))
    channels = _by_channel(_beside_frequency(columns)) if has_parts else {}
    spectra = {n: parts for n, parts in channels.items() if parts.keys() - {"plain", "coherence"}}
    if not spectra:
        raise NoResponses(
            f"It has no frequency response among {listed(c.name for c in columns)}. Head each pair "
            "of columns as 'a1 real' and 'a1 imag', or as 'a1 magnitude' and 'a1 phase'."
        )
    f, responses = frequency_column(columns)[1], []
    for name, parts in spectra.items():
        values, unit = _complex(name, parts)
        coherence = None
        if given := parts.get("coherence"):
            coherence = given.values / (100 if given.unit == "%" else 1)
        kind = kind_of_response(unit) or kind_of_response(name)
        responses.append(MeasuredResponse(name, "", f, values, None, coherence, kind, unit))
    others = [part.column for n in channels if n not in spectra for part in channels[n].values()]
    if not is_chosen and (names := [column.name for column in others if not is_counter(column)]):
        warn(
            f"The column {listed(names)} is no part of a response, and is left out. If it is one, "
            "head it as 'a1 real', 'a1 phase (deg)' or 'a1 coherence'. If not, give `outputs`."
        )
    return responses


def sine_amplitudes(columns: Sequence[Column], key: str) -> np.ndarray:
    """A stepped sine's: complex if the table has the channel's phase, and else real."""
    channels = _by_channel(_beside_frequency(columns))
    by_plain = {plain(name): name for name in channels}
    name = by_plain.get(plain(key))
    if name is None:  # it may be a whole heading
        column = find_column(columns, key)
        heading = parse_heading(column.name, column.unit)
        name = by_plain.get(plain(heading.channel)) if heading.part is None else None
        if name is None:
            name, channels = key, {key: {"plain": Part(column, heading.unit)}}
    parts = {part: found for part, found in channels[name].items() if part != "coherence"}
    if parts.keys() in ({"plain"}, {"magnitude"}):
        [only] = parts.values()
        is_signed = "plain" in parts and (only.values < 0).any() and "db" not in only.unit.lower()
        return only.values if is_signed else linear_magnitude(only.values, key, only.unit)[0]
    return _complex(name, parts)[0]
