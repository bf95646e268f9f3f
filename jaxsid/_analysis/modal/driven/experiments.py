"""The spectra of one record, or of the responses to one input."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxsid._analysis.modal.request import Band
from jaxsid._core.errors import InputError
from jaxsid._core.types import Array, Signal
from jaxsid._data.measured_response import Deviations
from jaxsid._data.record import Record
from jaxsid._data.responses import FrequencyResponse, window_width

_FEWEST_LINES = 12
_UNEXCITED = 1e-3  # of the input's power on the strongest line nearby
_NEARBY = 41  # lines
_BRIEF = 0.1  # of a record: the longest that a blow lasts, with any slight bounces
_ABOVE_NOISE, _ABOVE_ZERO = 7, 1e-3  # a force acts beyond this many deviations, and of its peak
_BOUNCE = 0.3  # of the peak, from which a second blow cuts deep notches into the spectrum
_AT_REST = 0.2  # of the RMS just after a blow: the most that the outputs show before it


class Reference(NamedTuple):
    """An input; or one blow on it, or a transient, in the record with this title."""

    input: str = ""
    record: str | None = None


class Experiment(NamedTuple):
    title: str  # follows a channel's name
    f: Float[np.ndarray, " line"]
    excitations: dict[Reference, Complex[np.ndarray, " line"]]
    outputs: dict[str, Complex[np.ndarray, " line"]]  # NaN where not measured
    sigma: dict[str, Float[np.ndarray, " line"]]  # where it is known
    dt: float | None = None  # of a record
    duration: float = np.inf  # of a record; after a blow, from then on
    window_width: float = 0.0  # the half-width in Hz that an exponential window adds to each peak
    deviations: Mapping[str, Deviations] = {}  # by output, of responses that are averages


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
    averages = [one for one in data.each() if one.deviations is not None]
    found = []
    for i, name in enumerate(data.inputs):
        kept = {out: o for o, out in enumerate(data.outputs) if is_live[o, i]}
        y = {out: values[:, o, i] for out, o in kept.items()}
        levels = {} if sigma is None else {out: sigma[:, o, i] for out, o in kept.items()}
        if kept:
            unit = {Reference(name): np.ones(len(f), complex)}
            experiment = Experiment(f"/{name}", f, unit, y, levels, window_width=window_width(data))
            deviations = {
                one.output: np.asarray(one.deviations)[inside]
                for one in averages
                if one.input == name
            }
            found.append(experiment._replace(deviations=deviations))
    return found


def _acting(force: Signal, outputs: Float[np.ndarray, "output sample"]) -> slice | None:
    """The samples in which a hammer acts, if that is brief and the structure was at rest."""
    size = np.abs(force - np.median(force))
    noise = np.median(size) / 0.6745  # the median size of a normal deviate
    acting = np.flatnonzero(size > max(_ABOVE_NOISE * noise, _ABOVE_ZERO * size.max()))
    if not len(acting) or np.ptp(acting) > _BRIEF * len(force):
        return None
    strong = np.flatnonzero(size > _BOUNCE * size.max())
    if np.ptp(strong) > 2 * len(strong):
        return None  # its spectrum has notches, in which only a transient explains the response
    length = np.ptp(acting) + 1
    first, last = max(acting[0] - 2, 0), acting[-1] + length + 2  # with its faint flanks
    if len(force) - first < len(force) / 2:
        return None
    after = outputs[:, first : first + len(force) // 20 + length].std(1)
    if first > 1 and np.median(outputs[:, :first].std(1) / (after + 1e-300)) > _AT_REST:
        return None
    return slice(first, last)


class Blow(NamedTuple):
    """A record from a hammer's blow on. Its force is kept only while it acts."""

    input: str
    force: Signal
    outputs: dict[str, Signal]
    samples: int

    @staticmethod
    def of(record: Record) -> "Blow | None":
        inputs, outputs = _moving(record.inputs), _moving(record.outputs)
        if len(inputs) != 1:
            return None
        [(name, force)] = inputs.items()
        if (acting := _acting(force, np.array(list(outputs.values())))) is None:
            return None
        outputs = {output: y[acting.start :] for output, y in outputs.items()}
        return Blow(name, (force - np.median(force))[acting], outputs, len(force) - acting.start)


def _moving(channels: Mapping[str, Array]) -> dict[str, Signal]:
    return {name: np.asarray(x) for name, x in channels.items() if np.ptp(x)}


def of_records(records: Mapping[str, Record], band: Band) -> list[Experiment]:
    """Records by title.

    A blow needs no transient. It gets a gain of its own if a sensor ties it to an earlier blow on
    its input. Otherwise only the force joins the setups, so they share one gain; and they get one
    length, since a decay that is cut short has less in its spectrum.
    """
    blows = {title: blow for title, record in records.items() if (blow := Blow.of(record))}
    sensors: dict[str, set[str]] = {}
    untied = []
    for title, blow in blows.items():
        earlier = sensors.setdefault(blow.input, set())
        if not earlier & blow.outputs.keys():
            untied.append(title)
        earlier.update(blow.outputs)
    found = []
    for title, record in records.items():
        if (hit := blows.get(title)) is None:
            found.append(of_record(record, band, title))
            continue
        joined = [other for other in untied if blows[other].input == hit.input and title in untied]
        durations = [blows[other].samples * records[other].dt for other in joined or [title]]
        count, key = round(min(durations) / record.dt), Reference(hit.input, (joined or [title])[0])
        found.append(_transformed({key: hit.force}, hit.outputs, count, record.dt, band, title))
    return found


def of_record(record: Record, band: Band, title: str) -> Experiment:
    """With any state at its start. Lines that a periodic input leaves out are dropped."""
    excitations = {Reference(name): x for name, x in _moving(record.inputs).items()}
    excitations[Reference(record=title)] = np.ones(1)  # an impulse, whose spectrum is flat
    return _transformed(excitations, _moving(record.outputs), len(record), record.dt, band, title)


def _transformed(
    excitations: Mapping[Reference, Signal],
    outputs: Mapping[str, Signal],
    count: int,
    dt: float,
    band: Band,
    title: str,
) -> Experiment:
    f = np.fft.rfftfreq(count, dt)[: (count + 1) // 2]
    u = {key: np.fft.rfft(x, count)[: len(f)] for key, x in excitations.items()}
    lines = _within(f, band)
    lasting = [values for key, values in u.items() if key.record is None]
    if lasting and (excited := lines & _excited(lasting, f)).sum() >= _FEWEST_LINES:
        lines = excited
    y = {name: np.fft.rfft(x, count)[: len(f)][lines] for name, x in outputs.items()}
    return Experiment(
        title, f[lines], {key: x[lines] for key, x in u.items()}, y, {}, dt, count * dt
    )


def _excited(u: list[np.ndarray], f: np.ndarray) -> Bool[np.ndarray, " line"]:
    """Lines that a periodic input leaves out hold only noise and distortion."""
    from scipy.ndimage import maximum_filter1d

    power = np.abs(np.array(u)) ** 2 * (f > 0)
    return (power > _UNEXCITED * maximum_filter1d(power, _NEARBY, axis=1)).any(0)
