"""Frequency responses, forced records and ring-downs in one form: spectra of causes and effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxsid._data.record import Record
from jaxsid._data.responses import FrequencyResponse
from jaxsid._errors import InputError
from jaxsid._methods.modal_analysis.request import Band

_FEWEST_LINES = 12
_UNEXCITED = 1e-3  # of the input's power on the strongest line nearby
_NEARBY = 41  # lines


class Experiment(NamedTuple):
    """One record, or the responses to one input."""

    title: str  # follows a channel's name
    f: Float[np.ndarray, " line"]
    inputs: dict[str, Complex[np.ndarray, " line"]]
    outputs: dict[str, Complex[np.ndarray, " line"]]  # NaN where not measured
    sigma: dict[str, Float[np.ndarray, " line"]]  # where it is known
    dt: float | None  # of a record, whose spectrum holds a transient too


def _within(f: np.ndarray, band: Band) -> Bool[np.ndarray, " line"]:
    inside = (f > 0) & (f >= band[0]) & (f <= band[1])
    if inside.sum() < _FEWEST_LINES:
        raise InputError(
            f"The band holds {inside.sum()} of the data's {len(f)} lines, which run up to "
            f"{f[-1]:.5g} Hz, and modes need {_FEWEST_LINES}. Widen `band`, or measure for longer."
        )
    return inside


def of_response(data: FrequencyResponse, band: Band, reciprocal: bool) -> list[Experiment]:
    """If `reciprocal`, inputs and outputs change places."""
    f = np.asarray(data.frequencies)
    inside, values = _within(f, band), np.asarray(data.values)
    sigma = None if data.sigma is None else np.asarray(data.sigma)
    outputs, inputs = data.outputs, data.inputs
    if reciprocal:
        outputs, inputs, values = inputs, outputs, values.swapaxes(1, 2)
        sigma = None if sigma is None else sigma.swapaxes(1, 2)
    found = []
    for i, name in enumerate(inputs):
        lines = inside & ~np.isnan(values[:, :, i]).all(1)
        kept = {out: o for o, out in enumerate(outputs) if np.nan_to_num(values[lines, o, i]).any()}
        y = {out: values[lines, o, i] for out, o in kept.items()}
        levels = {} if sigma is None else {out: sigma[lines, o, i] for out, o in kept.items()}
        if kept:
            unit = {name: np.ones(lines.sum(), complex)}
            found.append(Experiment(f"/{name}", f[lines], unit, y, levels, None))
    return found


def of_record(record: Record, band: Band, title: str) -> Experiment:
    """Lines that a periodic input leaves out hold only noise and distortion, and are dropped."""
    from scipy.ndimage import maximum_filter1d

    last = (len(record) + 1) // 2
    f = np.fft.rfftfreq(len(record), record.dt)[:last]
    u, y = (
        {name: np.fft.rfft(x)[:last] for name, x in channels.items() if np.ptp(x)}
        for channels in (record.inputs, record.outputs)
    )
    lines = _within(f, band)
    if u:
        power = np.abs(np.array(list(u.values()))) ** 2 * (f > 0)
        excited = (power > _UNEXCITED * maximum_filter1d(power, _NEARBY, axis=1)).any(0)
        lines = lines & excited if (lines & excited).sum() >= _FEWEST_LINES else lines
    u, y = ({name: x[lines] for name, x in channels.items()} for channels in (u, y))
    return Experiment(title, f[lines], u, y, {}, record.dt)


@dataclass(frozen=True, eq=False)
class Spectra:
    """Experiments one below another. A reference is an input, or the transient of one record."""

    experiments: Sequence[Experiment]

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for one in self.experiments for name in one.outputs))

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for one in self.experiments for name in one.inputs))

    @cached_property
    def parts(self) -> list[slice]:
        ends = np.cumsum([0, *(len(one.f) for one in self.experiments)])
        return list(map(slice, ends, ends[1:]))

    @cached_property
    def f(self) -> Float[np.ndarray, " row"]:
        return np.concatenate([one.f for one in self.experiments])

    @cached_property
    def dt(self) -> Float[np.ndarray, " row"]:
        """One, which is not used, for frequency responses."""
        return np.concatenate([np.full(len(one.f), one.dt or 1.0) for one in self.experiments])

    def _stacked(self, kind: str, names: Sequence[str], blank: complex) -> np.ndarray:
        stacked = np.full((len(self.f), len(names)), blank)
        for one, part in zip(self.experiments, self.parts, strict=True):
            for name, values in getattr(one, kind).items():
                stacked[part, names.index(name)] = values
        return stacked

    @cached_property
    def seen(self) -> Bool[np.ndarray, "row output"]:
        return ~np.isnan(self._stacked("outputs", self.outputs, complex(np.nan)))

    @cached_property
    def y(self) -> Complex[np.ndarray, "row output"]:
        return np.nan_to_num(self._stacked("outputs", self.outputs, 0j))

    @cached_property
    def sigma(self) -> Float[np.ndarray, "row output"]:
        """NaN where it is not known."""
        return self._stacked("sigma", self.outputs, np.nan)

    @cached_property
    def input_scales(self) -> Float[np.ndarray, " input"]:
        u = self._stacked("inputs", self.inputs, 0j)
        return np.sqrt(np.mean(np.abs(u) ** 2, axis=0)) + 1e-300

    @cached_property
    def u(self) -> Complex[np.ndarray, "row input"]:
        """Each is scaled to an RMS of one."""
        return self._stacked("inputs", self.inputs, 0j) / self.input_scales

    @cached_property
    def records(self) -> Float[np.ndarray, "row record"]:
        """One in each record's rows."""
        parts = [p for one, p in zip(self.experiments, self.parts, strict=True) if one.dt]
        marks = np.zeros((len(self.f), len(parts)))
        for i, part in enumerate(parts):
            marks[part, i] = 1
        return marks

    @cached_property
    def references(self) -> Complex[np.ndarray, "row reference"]:
        return np.column_stack([self.u, self.records])

    def rms(self, values: np.ndarray) -> Float[np.ndarray, " output"]:
        return np.sqrt((np.abs(values) ** 2 * self.seen).sum(0) / self.seen.sum(0))
