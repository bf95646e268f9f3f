"""Frequency responses, forced records and ring-downs in one form: spectra of inputs and outputs.

A channel is one output in one experiment. A reference is a cause: an input, one blow of a hammer,
or the transient that a record's two ends leave in its spectrum. A setup is a set of channels that
were measured on the very same structure, so that they have the very same poles.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxsid._analysis.modal.driven.experiments import Experiment, Reference


class Axis(NamedTuple):
    """Frequencies that some channels share."""

    f: Float[np.ndarray, " line"]
    s: Complex[np.ndarray, " line"]  # in Hz, with a real part if the window is not the usual one
    dt: float | None
    channels: Int[np.ndarray, " own"]


class Lines(NamedTuple):
    """The lines of a band, filled up to one length with lines that are not `seen`."""

    band: tuple[float, float]
    slices: list[slice]  # by axis
    s: Complex[np.ndarray, "channel line"]
    u: Complex[np.ndarray, "channel reference line"]
    y: Complex[np.ndarray, "channel line"]
    seen: Bool[np.ndarray, "channel line"]
    sigma: Float[np.ndarray, "channel line"]
    pooled: int = 1  # the measured lines that each stands for


def _numbered(keys: Iterable[Hashable]) -> Int[np.ndarray, " key"]:
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


def _rms(parts: Sequence[np.ndarray]) -> float:
    return float(np.sqrt(np.nanmean(np.abs(np.concatenate(parts)) ** 2))) or 1.0


class Spectra:
    """All channels of some experiments. Each output and reference is scaled to an RMS of one.

    Attributes:
        output_of, experiment_of, setup_of: Their numbers, by channel.
        references_of: By channel. Spare places hold the number after the last reference.
        deviations: By channel, repeat and line: what each repeat moves an averaged `y` by, as a
            share of it. Channels with fewer repeats, or none, are filled up with zeros.
        window_width: The half-width in Hz that an exponential window adds to every peak.
    """

    def __init__(self, experiments: Sequence[Experiment]) -> None:
        from scipy.ndimage import median_filter

        self.experiments = experiments
        channels = [(e, name) for e, one in enumerate(experiments) for name in one.outputs]
        self.names = [name + experiments[e].title for e, name in channels]
        self.outputs = tuple(dict.fromkeys(name for _, name in channels))
        self.references = tuple(
            dict.fromkeys(key for one in experiments for key in one.excitations)
        )
        self.inputs = tuple(dict.fromkeys(key.input for key in self.references if key.input))
        self.output_of = _numbered(name for _, name in channels)
        self.experiment_of = np.array([e for e, _ in channels])
        self.is_reciprocal = len(self.inputs) > len(self.outputs) and not self.has_records
        self.setup_of = _numbered(
            e if experiments[e].dt or self.is_reciprocal else (e, name) for e, name in channels
        )
        self.window_width = min(one.window_width for one in experiments)
        self.axes = self._axes()
        self.f = self._common_frequencies()
        self._spacings = median_filter(np.diff(self.f), 5, mode="nearest")  # blind to gaps
        self._set_causes()
        self._set_effects(channels)
        self._set_deviations(channels)

    @property
    def has_records(self) -> bool:
        return any(one.dt for one in self.experiments)

    @property
    def setups(self) -> int:
        return int(self.setup_of.max()) + 1

    @property
    def band(self) -> tuple[float, float]:
        return float(self.f[0]), float(self.f[-1])

    def _axes(self) -> list[Axis]:
        numbers = _numbered((one.f.tobytes(), one.dt, one.window_width) for one in self.experiments)
        axes = []
        for number, first in enumerate(np.unique(numbers, return_index=True)[1]):
            one = self.experiments[first]
            s = one.window_width - self.window_width + 1j * one.f
            channels = np.flatnonzero(numbers[self.experiment_of] == number)
            axes.append(Axis(one.f, s, one.dt, channels))
        return axes

    def _common_frequencies(self) -> Float[np.ndarray, " line"]:
        """Those of the finest axis, and beyond its ends those of the others."""
        finest, *others = sorted((axis.f for axis in self.axes), key=lambda f: np.ptp(f) / len(f))
        for f in others:
            finest = np.concatenate([f[f < finest[0]], finest, f[f > finest[-1]]])
        return finest

    def _set_causes(self) -> None:
        by_key: dict[Reference, list[np.ndarray]] = {key: [] for key in self.references}
        for one in self.experiments:
            for key, values in one.excitations.items():
                by_key[key].append(values)
        self.reference_scales = np.array([_rms(parts) for parts in by_key.values()])
        numbers = {key: j for j, key in enumerate(self.references)}
        most = max(len(one.excitations) for one in self.experiments)
        length = max(len(axis.f) for axis in self.axes)
        self.u = np.zeros((len(self.experiments), most, length), complex)
        references = np.full(self.u.shape[:2], len(numbers))
        for e, one in enumerate(self.experiments):
            for place, (key, values) in enumerate(one.excitations.items()):
                references[e, place] = numbers[key]
                self.u[e, place, : len(values)] = values / self.reference_scales[numbers[key]]
        self.references_of = references[self.experiment_of]
        is_transient = np.array([not key.input for key in self.references] + [False])
        self.is_transient = is_transient[self.references_of]

    def _set_effects(self, channels: list[tuple[int, str]]) -> None:
        self.y = np.zeros((len(channels), self.u.shape[2]), complex)
        self.seen = np.zeros(self.y.shape, bool)
        self.sigma = np.zeros(self.y.shape)  # zero where it is not known
        self._ends = np.zeros((len(channels), 2))
        for c, (e, name) in enumerate(channels):
            one = self.experiments[e]
            values = one.outputs[name]
            self.seen[c, : len(values)] = ~np.isnan(values)
            self._ends[c] = one.f[~np.isnan(values)][[0, -1]]
            self.y[c, : len(values)] = np.nan_to_num(values)
            self.sigma[c, : len(values)] = np.nan_to_num(one.sigma.get(name, 0.0))
        power = np.bincount(self.output_of, (np.abs(self.y) ** 2).sum(1))
        self.output_scales = np.sqrt(power / np.bincount(self.output_of, self.seen.sum(1))) + 1e-300
        self.y /= self.output_scales[self.output_of, None]
        self.sigma /= self.output_scales[self.output_of, None]

    def _set_deviations(self, channels: list[tuple[int, str]]) -> None:
        each = [self.experiments[e].deviations.get(name, np.zeros((0, 0))) for e, name in channels]
        most = max(one.shape[1] for one in each)
        self.deviations = np.zeros((len(channels), most, self.y.shape[1]), np.complex64)
        for c, one in enumerate(each):
            self.deviations[c, : one.shape[1], : len(one)] = one.T

    def spacing(self, f: Any) -> Any:
        """Between the lines there."""
        return self._spacings[np.minimum(np.searchsorted(self.f, f), len(self.f) - 2)]

    def reaches(self, eigenvalues: np.ndarray) -> Bool[np.ndarray, "channel pole"] | None:
        """Whether each channel's lines reach each peak; None if all do.

        A far tail would give any value to a shape, so it is left to the background.
        """
        f = eigenvalues.imag.clip(*self.band)
        margins = np.abs(eigenvalues.real) + 2 * self.spacing(f)
        found = (self._ends[:, :1] < f + margins) & (f - margins < self._ends[:, 1:])
        return None if found.all() else found

    def cut(self, values: np.ndarray, slices: list[slice]) -> np.ndarray:
        """Those lines of an array whose first axis is the channel and whose last is the line."""
        if len(slices) == 1:
            return values[..., slices[0]]
        length = max(part.stop - part.start for part in slices)
        found = np.zeros((*values.shape[:-1], length), values.dtype)
        for axis, part in zip(self.axes, slices, strict=True):
            found[axis.channels, ..., : part.stop - part.start] = values[axis.channels, ..., part]
        return found

    def lines(self, low: float = 0.0, high: float = np.inf) -> Lines:
        slices = [
            slice(int(np.searchsorted(axis.f, low)), int(np.searchsorted(axis.f, high, "right")))
            for axis in self.axes
        ]
        y, seen = self.cut(self.y, slices), self.cut(self.seen, slices)
        band = max(low, self.band[0]), min(high, self.band[1])
        s = np.full(y.shape, 1j * band[1])
        u = np.zeros((len(y), self.u.shape[1], y.shape[1]), complex)
        for axis, part in zip(self.axes, slices, strict=True):
            count = part.stop - part.start
            s[axis.channels, :count] = axis.s[part]
            u[axis.channels, :, :count] = self.u[self.experiment_of[axis.channels], :, part]
        return Lines(band, slices, s, u, y, seen, self.cut(self.sigma, slices))
