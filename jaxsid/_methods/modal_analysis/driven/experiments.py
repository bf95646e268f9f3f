"""The spectra of one record, or of the responses to one input."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxsid._data.record import Record
from jaxsid._data.responses import FrequencyResponse, window_width
from jaxsid._errors import InputError
from jaxsid._methods.modal_analysis.request import Band
from jaxsid._types import Signal

_FEWEST_LINES = 12
_UNEXCITED = 1e-3  # of the input's power on the strongest line nearby
_NEARBY = 41  # lines
_BRIEF = 0.1  # of a record: the longest that a blow lasts, with its bounces
_ABOVE_NOISE, _ABOVE_ZERO = 7, 1e-3  # a force acts beyond this many deviations, and of its peak
_AT_REST = 0.2  # of the RMS just after a blow: the most that the outputs show before it


class Reference(NamedTuple):
    """An input; or one blow on it, or a transient, in the record with this title."""

    input: str = ""
    record: str | None = None


class Experiment(NamedTuple):
    title: str  # follows a channel's name
    f: Float[np.ndarray, " line"]
    causes: dict[Reference, Complex[np.ndarray, " line"]]
    outputs: dict[str, Complex[np.ndarray, " line"]]  # NaN where not measured
    sigma: dict[str, Float[np.ndarray, " line"]]  # where it is known
    dt: float | None = None  # of a record
    duration: float = np.inf  # of a record; after a blow, from then on
    window_width: float = 0.0  # the half-width in Hz that an exponential window adds to each peak


def _within(f: np.ndarray, band: Band) -> Bool[np.ndarray, " line"]:
    inside = (f > 0) & (f >= band[0]) & (f <= band[1])
    if inside.sum() < _FEWEST_LINES:
        raise InputError(
            f"The band holds {inside.sum()} of the data's {len(f)} lines, which run up to "
            f"{f[-1]:.5g} Hz, and modes need {_FEWEST_LINES}. Widen `band`, or measure for longer."
        )
    return inside


def of_response(data: FrequencyResponse, band: Band) -> list[Experiment]:
    f = np.asarray(data.frequencies)
    inside = _within(f, band)
    f, values = f[inside], np.asarray(data.values)[inside]
    sigma = None if data.sigma is None else np.asarray(data.sigma)[inside]
    is_live = np.nan_to_num(values).any(0)
    found = []
    for i, name in enumerate(data.inputs):
        kept = {out: o for o, out in enumerate(data.outputs) if is_live[o, i]}
        y = {out: values[:, o, i] for out, o in kept.items()}
        levels = {} if sigma is None else {out: sigma[:, o, i] for out, o in kept.items()}
        if kept:
            unit = {Reference(name): np.ones(len(f), complex)}
            found.append(
                Experiment(f"/{name}", f, unit, y, levels, window_width=window_width(data))
            )
    return found


def _blow(force: Signal, outputs: Float[np.ndarray, "output sample"]) -> slice | None:
    """The samples in which a hammer acts, if that is brief and the structure was at rest."""
    size = np.abs(force - np.median(force))
    noise = np.median(size) / 0.6745  # the median size of a normal deviate
    acting = np.flatnonzero(size > max(_ABOVE_NOISE * noise, _ABOVE_ZERO * size.max()))
    if not len(acting) or np.ptp(acting) > _BRIEF * len(force):
        return None
    length = np.ptp(acting) + 1
    first, last = max(acting[0] - 2, 0), acting[-1] + length + 2  # with its faint flanks
    if len(force) - first < len(force) / 2:
        return None
    after = outputs[:, first : first + len(force) // 20 + length].std(1)
    if first > 1 and np.median(outputs[:, :first].std(1) / (after + 1e-300)) > _AT_REST:
        return None
    return slice(first, last)


def of_record(record: Record, band: Band, title: str) -> Experiment:
    """A blow needs no transient, and the noise that its force channel logs later is dropped."""
    inputs, outputs = (
        {name: np.asarray(x) for name, x in channels.items() if np.ptp(x)}
        for channels in (record.inputs, record.outputs)
    )
    blow = None
    if len(inputs) == 1:
        [(name, force)] = inputs.items()
        blow = _blow(force, np.array(list(outputs.values())))
    if blow:
        inputs = {name: (force - np.median(force))[blow]}
        outputs = {output: y[blow.start :] for output, y in outputs.items()}
    count = len(record) - (blow.start if blow else 0)
    f = np.fft.rfftfreq(count, record.dt)[: (count + 1) // 2]
    u, y = (
        {name: np.fft.rfft(x, count)[: len(f)] for name, x in channels.items()}
        for channels in (inputs, outputs)
    )
    lines = _within(f, band)
    if u and not blow and (excited := lines & _excited(u, f)).sum() >= _FEWEST_LINES:
        lines = excited
    causes = {Reference(name, title if blow else None): x[lines] for name, x in u.items()}
    if not blow:
        causes[Reference(record=title)] = np.ones(lines.sum(), complex)
    y = {name: x[lines] for name, x in y.items()}
    return Experiment(title, f[lines], causes, y, {}, record.dt, count * record.dt)


def _excited(u: dict[str, np.ndarray], f: np.ndarray) -> Bool[np.ndarray, " line"]:
    """Lines that a periodic input leaves out hold only noise and distortion."""
    from scipy.ndimage import maximum_filter1d

    power = np.abs(np.array(list(u.values()))) ** 2 * (f > 0)
    return (power > _UNEXCITED * maximum_filter1d(power, _NEARBY, axis=1)).any(0)
