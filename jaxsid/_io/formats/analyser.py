"""An analyser's arrays that each hold an abscissa and a value, as Data Physics' SignalCalc writes.

SignalCalc calls channel 2's history `X2`, and that after its window `W2`. Its response to channel 1
is `H1_2`, with the coherence `C1_2`. Other letters are spectra and impulse responses.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsid._data.measured_response import MeasuredResponse
from jaxsid._data.units import kind_of_response, quotient
from jaxsid._io.formats.column import Column, Variable

_NAME = re.compile(r"([A-Z])(\d+)(?:_(\d+))?")
_SPECTRA = "SGHC"
_EXACT = 1e-3  # within which a window must be an exponential, given single precision


class Trace(NamedTuple):
    abscissa: np.ndarray
    values: np.ndarray
    is_spectrum: bool


def traces(variables: Sequence[Variable]) -> dict[str, Trace]:
    """None, unless some are complex or have SignalCalc's names. Other matrices are just tables."""
    pairs = {}
    for name, value, _, _ in variables:
        if value.ndim == 2 and value.shape[1] == 2 < len(value) and value.dtype.kind in "fc":
            steps = np.diff(value[:, 0].real)
            if not value[:, 0].imag.any() and steps.min() > 0 and np.ptp(steps) < steps.min() / 2:
                pairs[name] = value
    lines = [value[:, 0].real for value in pairs.values() if value.dtype.kind == "c"]
    if not lines and not ({"X1", "X2"} <= pairs.keys() and _units(variables)):
        return {}
    found = {}
    for name, value in pairs.items():
        abscissa, named = value[:, 0].real, _NAME.fullmatch(name)
        is_spectrum = any(len(f) == len(abscissa) and np.allclose(f, abscissa) for f in lines)
        found[name] = Trace(abscissa, value[:, 1], named[1] in _SPECTRA if named else is_spectrum)
    return found


def _units(variables: Sequence[Variable]) -> dict[str, str]:
    """By the number of the channel."""
    values = {item.name: np.ravel(item.value) for item in variables}
    in_cells = [value[0] for name, value in values.items() if name.startswith("Unit[")]
    numbers, units = values.get("ChanNum", ()), values.get("Unit", in_cells)
    if len(numbers) != len(units):
        return {}
    return {
        str(int(number)): str(unit).strip() for number, unit in zip(numbers, units, strict=True)
    }


def analyser_columns(variables: Sequence[Variable], found: dict[str, Trace]) -> list[Column]:
    """Only the histories as they were sampled are signals. The others in time can be asked for."""
    units, columns = _units(variables), []
    for name, (abscissa, values, is_spectrum) in found.items():
        if is_spectrum:
            problem = (
                f"{name!r} is a spectrum, not a time record. For frequency responses, use "
                "read_frequency_response."
            )
            columns.append(Column(name, np.zeros(0), problem=problem, words=True))
            continue
        named = _NAME.fullmatch(name)
        is_derived = named is not None and named[1] != "X"
        unit = units.get(named[2], "") if named and not named[3] else ""
        columns += [
            Column(f"{name}[0]", abscissa, words=True),
            Column(name, values, unit, t=abscissa, words=is_derived, aliases=(f"{name}[1]",)),
        ]
    return columns


def analyser_responses(
    variables: Sequence[Variable], found: dict[str, Trace]
) -> list[MeasuredResponse]:
    units, responses = _units(variables), []
    for name, (f, values, _) in found.items():
        named = _NAME.fullmatch(name)
        if named is None and np.iscomplexobj(values):
            responses.append(MeasuredResponse(name, "", f, values, kind=kind_of_response(name)))
        elif named and named[1] == "H" and named[3]:
            reference, channel = named[2], named[3]
            coherence = found.get(f"C{reference}_{channel}")
            one = MeasuredResponse(
                f"X{channel}",
                f"X{reference}",
                f,
                values + 0j,
                coherence=coherence and coherence.values.real,
                unit=quotient(units.get(channel), units.get(reference)),
                window=_window(found.get(f"X{channel}"), found.get(f"W{channel}")),
                aliases=(name,),
            )
            responses.append(one)
    return responses


def _window(sampled: Trace | None, windowed: Trace | None) -> float | None:
    """The time constant of an exponential window, if that is what turns one into the other."""
    if sampled is None or windowed is None or len(sampled.values) != len(windowed.values):
        return None
    kept = np.abs(sampled.values) > np.median(np.abs(sampled.values))
    ratios = windowed.values[kept] / sampled.values[kept]
    if kept.sum() < 3 or not (ratios > 0).all():
        return None
    t, logarithms = sampled.abscissa[kept], np.log(ratios)
    slope, level = np.polyfit(t, logarithms, 1)
    is_exponential = np.abs(logarithms - slope * t - level).max() < _EXACT
    return -1 / slope if is_exponential and -slope * np.ptp(t) > _EXACT else None
