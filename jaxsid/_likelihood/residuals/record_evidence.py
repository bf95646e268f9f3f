"""The residual of a time record, as evidence of its cause."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from jaxsid._core.types import Signal, Vector
from jaxsid._likelihood.residuals.causes import Columns, Evidence, Group, Transfer, Values
from jaxsid._likelihood.residuals.correlation import fast_length
from jaxsid._likelihood.residuals.disturbance import Peak, background_of
from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._likelihood.residuals.parts import cuts
from jaxsid._likelihood.residuals.suspicion import is_driven

_SAMPLES = 4096  # at least, of a long record
_RICH = 50  # lines that hold a response's power; with as many, no disturbance passes for a term
_FEWEST_LINES = 8  # that share a coefficient
_SMOOTHED, _STANDS_OUT = 5, 3.0  # noise in so many lines exceeds that factor once in a thousand
_AT_RESPONSE = 0.3  # of the response's power, in the lines of a peak
_LINES_OF_BAND, _FOLLOWS = 8, 0.4  # the share of a pattern that follows the response in such bands
_BANDS = 6  # over a response's spectrum, each with a coefficient of its own
_FURTHER_MODES, _MOST_INPUTS = 8, 4  # that are driven by each input, to stand for missing ones
_MOST_TRENDS = 40  # parameters that may follow the level
_FEWEST_DOF = 3.0  # beside the largest ways, a disturbance's response has many small ones
_PROBED = 2  # channels, whose motion a missing term may depend on
_DISTURBANCES = 10  # that are simulated, to learn in how many ways their responses differ

Responses = Float[np.ndarray, "channel sample force"]


class Probe(ABC):
    """It runs a driven model with small further forces, and gives the changes of its outputs."""

    @abstractmethod
    def of_terms(self, channel: int) -> Responses:
        """For forces that are common laws of this channel's motion."""

    @abstractmethod
    def of_disturbances(self, count: int) -> Responses:
        """For so many white ones."""


def _dominant_frequency(outputs: Values) -> float:
    """In cycles per sample: the median of the power."""
    length = fast_length(outputs.shape[1])
    power = np.abs(np.fft.rfft(outputs - outputs.mean(1, keepdims=True), length)) ** 2
    total = np.cumsum((power / (power.sum(1, keepdims=True) + 1e-300)).sum(0))
    return max(int(np.searchsorted(total, total[-1] / 2)), 1) / length


def telling_part(outputs: Values, residual: Values) -> slice:
    """The shortest part of a long record whose residual is rich enough to show its cause."""
    samples, length = outputs.shape[1], _SAMPLES
    while 2 * length < samples:
        hops = np.arange(0, samples - length + 1, length // 4)
        total = np.append(0, np.cumsum((residual**2).sum(0)))
        first = int(hops[np.argmax(total[hops + length] - total[hops])])
        power = (np.abs(np.fft.rfft(outputs[:, first : first + length])[:, 1:]) ** 2).sum(0)
        if power.sum() ** 2 > _RICH * (power**2).sum():
            return slice(first, first + length)
        length *= 2
    return slice(0, samples)


class RecordEvidence(Evidence):
    # The noise's spectrum is only estimated. Without this, 2% of fits with correlated noise would
    # be said to have a wrong form.
    on_its_own = 10.0

    def __init__(
        self,
        measurement: Measurement,
        augmented: Columns,
        outputs: Values,
        weights: Values,
        peak: Peak | None,
        probe: Probe | None,
        part: slice,
    ) -> None:
        """Of that `part` of the record.

        `outputs` are the model's, in their own units, and `weights` whiten them. A `peak` is one
        that the sandwich has found.
        """
        task, record = measurement.task, measurement.task.data
        self.augmented, self._weights, self._dt = augmented, weights, record.dt
        self._outputs = _bridged(outputs, weights > 0)
        self._free, self._is_driven = len(task.start), is_driven(task)
        with_lead = slice(max(part.start - _SAMPLES // 4, 0), part.stop)
        inputs = (task.data.inputs[name][with_lead] for name in task.model.inputs)
        self._inputs = [np.asarray(u) for u in inputs if np.ptp(u)][:_MOST_INPUTS]
        self.peak, self._probe = peak or self._faint_peak(), probe
        self._is_part = outputs.shape[1] < len(record)
        self.pattern = self._pattern()
        everywhere = range(len(outputs))
        self.groups = [Group((name,), [c], False) for c, name in enumerate(measurement.channels)]
        if self._is_driven:
            self.groups.append(Group(task.model.inputs, list(everywhere), True))
        # Points that lie between samples are not measured, and may be spaced unevenly.
        is_even = record.clock.even and (weights > 0).mean() > 0.5
        self.speed = 2 * np.pi * _dominant_frequency(self._outputs) / record.dt if is_even else 0.0
        self.hold = (record.hold, record.dt) if self._is_driven and is_even else None

    def change(self, transfer: Transfer, members: Sequence[int], step: Vector) -> Values:
        """The response is continued by odd reflection, so that a lag or filter meets no jump."""
        members, found = list(members), np.zeros(self._outputs.shape)
        weights, samples = self._weights[members], len(found.T)
        moved = self.augmented[members, :, :-1] @ step / np.where(weights > 0, weights, np.inf)
        outputs = self._outputs[members] + moved
        if not self.speed:  # only a gain is tried
            found[members] = outputs * (transfer(np.zeros(1, complex)).real - 1) * weights
            return found
        length = fast_length(2 * samples)
        before = (length - samples) // 2
        padded = np.pad(
            outputs, ((0, 0), (before, length - samples - before)), "reflect", reflect_type="odd"
        )
        s = 2j * np.pi * np.fft.rfftfreq(length, self._dt)
        s[0] = s[1] / 2  # the inverse of a high-pass is infinite at zero
        spectrum = np.fft.rfft(padded * self._fade(length, before)) * (transfer(s) - 1)
        found[members] = np.fft.irfft(spectrum, length)[:, before : before + samples] * weights
        return found

    def may_be_the_chain(self) -> bool:
        """In a part that is rich in lines, a factor for each narrow band mimics any fault."""
        if not (self.speed and self._is_part):
            return True
        response = np.fft.rfft(self._outputs * self._weights, self._length)
        residual = np.fft.rfft(self.residual, self._length)
        starts = np.arange(0, response.shape[1], _LINES_OF_BAND)
        cross, power = (
            np.add.reduceat(x * response.conj(), starts, 1) for x in (residual, response)
        )
        explained = 2 * (np.abs(cross) ** 2 / (power.real + 1e-300)).sum() / self._length
        return bool(explained > _FOLLOWS * self.pattern)

    def _fade(self, length: int, before: int) -> Signal:
        """What is continued dies out within a few cycles."""
        reach = min(before, 4 * math.pi / (self.speed * self._dt))
        places = np.arange(length) - before
        outside = np.maximum(np.maximum(-places, places - self._outputs.shape[1] + 1), 0)
        return np.cos(np.pi / 2 * np.minimum(outside / reach, 1)) ** 2

    @cached_property
    def _length(self) -> int:
        return fast_length(self._outputs.shape[1])

    def _power(self, residual: Values) -> Float[np.ndarray, "channel line"]:
        return np.abs(np.fft.rfft(residual, self._length)) ** 2

    @cached_property
    def _background(self) -> Float[np.ndarray, "channel line"]:
        """The smooth part of the residual's power, which a sensor's noise can have."""
        return np.array([background_of(power) for power in self._power(self.residual)]) + 1e-300

    def _over_background(self, residual: Values) -> Float[np.ndarray, " line"]:
        return (self._power(residual) / self._background).mean(0)

    def deviance(self, residual: Values) -> float:
        """Whittle's, for that background times any factor."""
        return float((self._weights > 0).sum() * np.log(self._over_background(residual).sum()))

    @cached_property
    def _peaks(self) -> Bool[np.ndarray, " line"]:
        """The lines in which the residual stands out from its background."""
        ratios = self._over_background(self.residual)
        return np.convolve(ratios, np.full(_SMOOTHED, 1 / _SMOOTHED), "same") > _STANDS_OUT

    def _pattern(self) -> float:
        """What its peaks hold, or all that earlier samples predict, whichever is more.

        By Kolmogorov's formula, what they do not predict is the spectrum's geometric mean.
        """
        power = self._power(self.residual)
        in_peaks = (power - self._background)[:, self._peaks].sum()
        lines = power.shape[1]
        white = lines * np.exp(np.log(power + 1e-300).mean(1) + np.euler_gamma)
        # Two standard deviations of that estimate are left to the noise.
        predictable = np.maximum(power.sum(1) - white * (1 + 1.6 / math.sqrt(lines)), 0).sum()
        return 2 * max(in_peaks, predictable) / self._length

    def _faint_peak(self) -> Peak | None:
        """One that is too weak to upset the sandwich, but lies where the model responds."""
        power = self._power(self._response)
        if not power[:, self._peaks].sum() > _AT_RESPONSE * power.sum():
            return None
        excess = (self._power(self.residual) - self._background) * self._peaks
        channel, line = np.unravel_index(excess.argmax(), excess.shape)
        return Peak(int(channel), float(line / self._length))

    @cached_property
    def _disturbance_dof(self) -> float:
        """In how many independent ways a disturbance's response can differ.

        A linear model has as many as its peaks are wide. A nonlinear one amplifies a few ways at a
        few times: the probe shows that, and without it the residual's own bursts do.
        """
        in_peaks = self._over_background(self.residual)[self._peaks]
        # A line has two, and its own scatter doubles the mean of its squared power.
        dof = 4 * in_peaks.sum() ** 2 / (in_peaks**2).sum() * self.residual.shape[1] / self._length
        if self._probe is None:
            spectrum = np.fft.rfft(self.residual, self._length) * self._peaks
            power = (np.abs(np.fft.ifft(spectrum)) ** 2).sum(0)
            return dof * min(1.0, (2 * power.mean() ** 2 / (power**2).mean()) ** 2)
        responses = self._probe.of_disturbances(_DISTURBANCES) * self._weights[..., None]
        responses = self.unabsorbed(responses).reshape(-1, _DISTURBANCES)
        products = responses.T @ responses
        pairs = np.triu_indices(_DISTURBANCES, 1)
        lengths = np.outer(np.diag(products), np.diag(products))
        return min(dof, lengths[pairs].sum() / ((products[pairs] ** 2).sum() + 1e-300))

    def chance_if_disturbed(self, left: Values, columns: int) -> float:
        from scipy.special import betainc

        if self.peak is None or not self._peaks.any():
            return 0.0
        before, after = (self._over_background(x)[self._peaks] - 1 for x in (self.residual, left))
        share = max(after.sum(), np.sqrt(len(after))) / max(before.sum(), 1.0)
        dof = max(self._disturbance_dof - columns, _FEWEST_DOF)
        return float(betainc(dof / 2, max(columns, 1) / 2, min(share, 1.0)))

    @cached_property
    def _response(self) -> Values:
        """Whitened but for any unevenness, and without its mean."""
        outputs = self._outputs - self._outputs.mean(1, keepdims=True)
        return outputs * self._weights.mean(1, keepdims=True)

    @cached_property
    def _level(self) -> Signal:
        """The response's envelope, at most 1."""
        samples = self._response.shape[1]
        length = fast_length(2 * samples)
        before = (length - samples) // 2
        padded = np.pad(self._response, ((0, 0), (before, length - samples - before)), "reflect")
        turned = np.fft.irfft(-1j * np.fft.rfft(padded), length)[:, before : before + samples]
        level = np.sqrt((self._response**2 + turned**2).sum(0))
        return level / (level.max() + 1e-300)

    @property
    def _of_parameters(self) -> Columns:
        return self.augmented[..., : min(self._free, _MOST_TRENDS)]

    def by_level(self) -> Iterator[Columns]:
        yield self._of_parameters * self._level[:, None]

    def other_forms(self) -> Iterator[Columns]:
        """Parameters that bend with the level or drift; the response's own bands; further modes."""
        level, time = self._level[:, None], np.linspace(0, 1, len(self._level))[:, None]
        yield np.concatenate([self._of_parameters * x for x in (level, level**2)], axis=-1)
        yield self._of_parameters * time
        if not self.speed:
            return
        worst = int((self.residual**2).sum(1).argmax())
        response = self._response[worst]
        signals = (response, response**2) if self._is_driven else (response**2,)
        found = [_by_band(signal - signal.mean(), self._length) for signal in signals]
        if self._inputs and self._peaks.any():
            excess = (self._power(self.residual) - self._background)[worst].clip(0) * self._peaks
            modes = [_further_modes(u, excess, self._length) for u in self._inputs]
            found.append(np.hstack(modes)[-len(response) :] * self._weights[worst, :, None])
        is_worst = np.arange(len(self._weights)) == worst
        for columns in found:
            yield columns * is_worst[:, None, None] * (self._weights > 0)[..., None]

    def costly_forms(self) -> Iterator[Columns]:
        if self._probe is not None and self.peak is not None:
            for channel in np.argsort(-(self._response**2).sum(1))[:_PROBED]:
                yield self._probe.of_terms(int(channel)) * self._weights[..., None]


def _bridged(outputs: Values, seen: Bool[np.ndarray, "channel sample"]) -> Values:
    """With straight lines where nothing was measured, since the model's values are not kept."""
    if seen.all():
        return outputs
    at = np.arange(outputs.shape[1])
    rows = zip(outputs, seen, strict=True)
    return np.array(
        [np.interp(at, at[known], y[known]) if known.any() else 0 * y for y, known in rows]
    )


def _by_band(signal: Signal, length: int) -> Float[np.ndarray, "sample column"]:
    """Its parts in a few bands where its power lies, each also turned by a quarter of a cycle."""
    spectrum = np.fft.rfft(signal, length)
    tails, *bands, _ = cuts(np.abs(spectrum) ** 2, 8 * _BANDS)  # the outermost are left out
    edges = [tails.stop]
    for end in (band.stop for band in [*bands[6::8], bands[-1]]):
        if end - edges[-1] >= _FEWEST_LINES:
            edges.append(end)
    lines = np.arange(len(spectrum))
    masks = np.searchsorted(edges, lines, "right") == np.arange(1, len(edges))[:, None]
    parts = np.concatenate([masks * spectrum, masks * spectrum * 1j])
    return np.fft.irfft(parts, length)[:, : len(signal)].T


def _further_modes(force: Signal, power: Signal, length: int) -> Float[np.ndarray, "sample column"]:
    """The two states of resonators that share out this `power`, in the lines of that length."""
    _, *bands, _ = cuts(power, 8 * _FURTHER_MODES + 2)  # the outermost are left out
    edges = np.unique([band.start for band in bands[::8]] + [bands[-1].stop]) * 2 * np.pi / length
    poles = np.exp(-np.diff(edges) / 2 + 0.5j * (edges[1:] + edges[:-1]))
    padded = fast_length(len(force) + length)
    delay = np.exp(-2j * np.pi * np.fft.fftfreq(padded))
    states = np.fft.ifft(np.fft.fft(force, padded) / (1 - poles[:, None] * delay))[:, : len(force)]
    return np.concatenate([states.real, states.imag]).T
