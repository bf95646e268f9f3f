"""The method object, and the choices that it makes from a record."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar, Literal, Self

import jax.numpy as jnp
import numpy as np

from jaxsid._core.errors import InputError, listed, one_of, unknown_name, whole_number
from jaxsid._core.types import Array, Params, Scalar, Signals
from jaxsid._data.record import require_complete
from jaxsid._data.spectra import band_lines
from jaxsid._integrate.grid import Grid
from jaxsid._integrate.solver import make_stepper
from jaxsid._io.requests import Ends
from jaxsid._likelihood.method import Method, Task, WithFallbacks
from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._likelihood.term import Term, Unknown
from jaxsid._methods.spectral.expected import Analytic, Ensemble, Frame, periodogram, run_length
from jaxsid._methods.spectral.likelihood import MeasuredSpectrum
from jaxsid._methods.spectral.linear import lagged_covariances
from jaxsid._methods.spectral.linearize import drifting, equivalent, tangent
from jaxsid._methods.spectral.term import SpectralTerm
from jaxsid._methods.spectral.tones import without_tones
from jaxsid._models.dynamics import dynamics, feedthrough, is_linear
from jaxsid._models.excitations import Excitation, KanaiTajimi, WhiteNoise
from jaxsid._models.model import require_no_chain
from jaxsid._models.staging import Staged, explain, stage
from jaxsid._models.values import evaluate


@dataclass(frozen=True)
class Spectral(Method, WithFallbacks):
    """Fit the spectrum of a stationary response whose input was not measured (Yuen and Beck, 2003).

    Args:
        excitation: Maps each of the model's inputs to `WhiteNoise`, `KanaiTajimi` or
            `CustomSpectrum`. They are independent of each other.
        band: The lowest and highest frequency in Hz; by default up to twice the highest peak.
        exclude: Bands `(low, high)` in Hz to leave out, such as those about a machine's tones.
            A steady tone in one is subtracted too, so that it does not leak into the others.
        segments: Cut each record into this many, and average their periodograms.
        spectrum: The expected spectrum: `"exact"` for a linear model, `"linearize"`, or
            `"simulate"`. `"auto"` is exact if it can be, and else simulates.
        errors: `"corrected"` allows for correlated lines and for the simulation's own noise.
            `"hessian"` gives the paper's plain errors, which are too small for nonlinear models.
        correlated_noise: Estimate the correlations of the channels' noise too.
        simulations: The segments to simulate for each record; by default 96, or 32 for each
            measured one if that is more.
        seed: Picks the simulation's fixed random numbers.
    """

    excitation: Mapping[str, Excitation] = field(hash=False)
    _: KW_ONLY
    band: tuple[float, float] | None = None
    exclude: Sequence[tuple[float, float]] = ()
    segments: int = 1
    spectrum: Literal["auto", "exact", "linearize", "simulate"] = "auto"
    errors: Literal["corrected", "hessian"] = "corrected"
    correlated_noise: bool = False
    simulations: int | None = None
    seed: int = 0

    rescue_starts: ClassVar[int] = 2
    measures_inputs: ClassVar[bool] = False
    exact_inputs: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if (
            not isinstance(self.excitation, Mapping)
            or not self.excitation
            or not all(isinstance(e, Excitation) for e in self.excitation.values())
        ):
            raise InputError(
                "`excitation` must map inputs to their spectra, as in {'f': WhiteNoise('psd')}."
            )
        object.__setattr__(self, "excitation", dict(self.excitation))
        object.__setattr__(self, "exclude", _bands(self.exclude))
        whole_number(self.segments, "segments")
        whole_number(self.seed, "seed", 0)
        whole_number(self.simulations or 16, "simulations", 16)
        one_of(self.spectrum, "spectrum", ("auto", "exact", "linearize", "simulate"))
        one_of(self.errors, "errors", ("corrected", "hessian"))

    @classmethod
    def from_command(
        cls, inputs: Sequence[str], band: Ends | None, exclude: Sequence[Ends]
    ) -> Self:
        def closed(ends: Ends) -> tuple[float, float]:
            return ends[0] or 0.0, ends[1] or np.inf

        excitation = dict.fromkeys(inputs, WhiteNoise("psd"))
        return cls(excitation, band=band and closed(band), exclude=[*map(closed, exclude)])

    @property
    def reads_values(self) -> str | None:
        if self.band is None:
            return "chooses its band from the data, so give it a `band`"
        return (
            None
            if self.spectrum in ("exact", "linearize")
            else 'may simulate for a time that it takes from the data, so give it spectrum="exact"'
        )

    def fallbacks(self) -> Mapping[str, Method]:
        simulates = self.spectrum in ("auto", "simulate")
        return (
            {"linearisation": dataclasses.replace(self, spectrum="linearize")} if simulates else {}
        )

    def term(self, task: Task) -> Term:
        model, record = task.model, task.data
        require_complete(record, "Spectral")
        require_no_chain(model, "Spectral")
        measurement, excitations = Measurement.of(task), self._excitations(task)
        y, length = measurement.y - measurement.y.mean(0), len(record) // self.segments
        if length < 8 or not y.std(0).all():
            raise InputError(
                f"Segments of {length} samples are too short, or a channel is constant. Take fewer "
                "segments, or leave the channel out."
            )
        f = np.fft.rfftfreq(length, record.dt)
        lines = band_lines(
            (0, _band_top(y, record.fs)) if self.band is None else self.band, f, length
        )
        for low, high in self.exclude:
            lines = lines[(f[lines] < low) | (f[lines] > high)]
        if len(lines) < 2:
            raise InputError("`exclude` leaves nothing of the band. Narrow it, or widen `band`.")
        steady = without_tones(y, record.dt, self.exclude) + measurement.y.mean(0)
        measurement = dataclasses.replace(measurement, y=steady if self.exclude else measurement.y)
        frame = Frame.of(length, self.segments, lines, record.dt)
        measured = periodogram(frame.transform(frame.cut(measurement.y)))

        linear = is_linear(
            model,
            dynamics(model, task.binder, measurement.channels),
            task.start,
            measurement.spread.max(),
        )
        if self.spectrum == "exact" and not linear:
            raise InputError(
                'spectrum="exact" needs a linear model. Use "simulate" or "linearize", or fix the '
                "nonlinear terms at zero."
            )
        simulate = self.spectrum == "simulate" or (self.spectrum == "auto" and not linear)
        ensemble = (
            self._ensemble(task, measurement, excitations, frame)
            if simulate or not linear
            else None
        )
        source = (
            ensemble
            if ensemble and simulate
            else Analytic(_staged_lags(task, measurement, excitations, frame, linear), frame)
        )
        unknown = tuple(np.flatnonzero(np.isnan(measurement.noise.known)).tolist())
        lowest = np.quantile(np.einsum("kii->ki", measured).real, 0.1, axis=0)
        guess = np.maximum(np.sqrt(lowest / (2 * record.dt)), 10 * measurement.noise.floor)
        own = [
            Unknown("noise", measurement.channels[c], guess[c], measurement.noise.floor[c])
            for c in unknown
        ]
        pairs = itertools.combinations(measurement.channels, 2) if self.correlated_noise else ()
        own += [
            Unknown("noise", f"correlation of {a} and {b}", 0.0, -0.999, 0.999) for a, b in pairs
        ]
        walks = () if simulate else drifting(model, measurement.channels)
        for c in walks:
            rate = math.sqrt(measured[0, c, c].real) * np.pi * f[lines[0]]
            own.append(Unknown("noise", f"drift of {measurement.channels[c]}", rate, 1e-6 * rate))
        data = MeasuredSpectrum(
            measured,
            np.float64(self.segments),
            measurement.noise.known,
            frame,
            unknown,
            self.correlated_noise,
            walks,
        )
        return SpectralTerm(
            measurement,
            data,
            source,
            None if simulate else ensemble,
            self.errors == "hessian",
            tuple(own),
            excluded=tuple(self.exclude),
        )

    def _excitations(self, task: Task) -> list[Excitation]:
        inputs, p = task.model.inputs, task.binder(task.start)
        for name, part in self.excitation.items():
            if name not in inputs:
                raise unknown_name(name, inputs, "input (named in `excitation`)", "The model")
            try:
                part.check_values(lambda value: float(evaluate(value, p)))
            except KeyError as error:
                raise explain(error, "excitation", list(p)) from None
            if isinstance(part, WhiteNoise | KanaiTajimi) and evaluate(part.psd, p) == 0:
                raise InputError(f"In {part!r}, `psd` is zero (0). Give a positive value.")
        if missing := [name for name in inputs if name not in self.excitation]:
            raise InputError(
                f"Spectral takes every input as unmeasured, but {listed(missing)} has no spectrum. "
                "Add it to `excitation`."
            )
        return [self.excitation[name] for name in inputs]

    def _ensemble(
        self, task: Task, measurement: Measurement, excitations: Sequence[Excitation], frame: Frame
    ) -> Ensemble:
        settling, wanted = _settling(measurement.y), self.simulations or max(96, 32 * self.segments)
        white = all(isinstance(part, WhiteNoise) for part in excitations)
        f = np.fft.rfftfreq(run_length(frame, settling, wanted)[1], frame.dt)
        f = np.maximum(f[:1] if white else f, f[1] / 2)

        def amplitudes(p: Params, _: Scalar) -> Array:
            return jnp.sqrt(jnp.stack([part.density(f, p) for part in excitations], axis=1))

        even = task.data.replace(dt=frame.dt)
        stepper = make_stepper(
            task.model,
            task.binder,
            measurement.channels,
            task.solver,
            Grid(even, (), (), None),
            task.start,
            {"amplitudes": (amplitudes, [])},
        )
        # No seed of the user's gives this stream, so it cannot repeat their data.
        return Ensemble.of(
            stepper,
            frame,
            settling,
            wanted,
            len(excitations),
            white,
            [0x5EED, self.seed, task.position],
        )


def _bands(exclude: Sequence[tuple[float, float]]) -> tuple[tuple[float, float], ...]:
    try:
        bands = tuple((float(low), float(high)) for low, high in exclude)
        if all(low < high for low, high in bands):
            return bands
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"`exclude` is {exclude!r}. Give a list of bands in Hz, each lowest first, as in "
        "[(49.5, 50.5)]."
    )


def _staged_lags(
    task: Task,
    measurement: Measurement,
    excitations: Sequence[Excitation],
    frame: Frame,
    linear: bool,
) -> Staged:
    model, rest = task.model, np.zeros(len(task.model.states))
    white = np.array([isinstance(part, WhiteNoise) for part in excitations])
    system = dynamics(model, task.binder, measurement.channels)
    direct = bool(feedthrough(model, system, task.start, frame.dt)[:, white].any())
    # Records made from these need the correlation to die out.
    count = max(frame.length * frame.segments + 1, 2048)

    def lags(p: Params, _: Scalar) -> Array:
        found = (
            tangent(model, measurement.channels, p, rest)
            if linear
            else equivalent(model, measurement.channels, excitations, p, frame.dt)
        )
        return lagged_covariances(found, excitations, p, frame.dt, count, direct)

    return stage({"lags": (lags, [])}, task.binder)


def _band_top(y: Signals, fs: float) -> float:
    """Twice the frequency of the highest clear peak, and short of an anti-aliasing filter."""
    from scipy.signal import find_peaks, welch

    f, density = welch(y, fs, nperseg=min(len(y), max(32, len(y) // 16)), axis=0)
    levels = np.log(density[1:] + 1e-300).T
    peaks = [f[1 + i] for level in levels for i in find_peaks(level, prominence=np.log(6))[0]]
    peaks += [f[1 + np.argmax(np.exp(level) * f[1:])] for level in levels]
    return min(2 * max(peaks), 0.4 * fs)


def _settling(y: Signals) -> int:
    """Samples for a run from rest to reach the steady state, judged by the data's memory."""
    from scipy.signal import welch

    # A peak's height over its area is a quarter of the time in which its correlation decays.
    f, density = welch(y, nperseg=min(len(y), max(64, len(y) // 4)), axis=0)
    motion = (density * f[:, None] ** 2 * (density > 10 * np.median(density, axis=0)))[2:] + 1e-300
    memory = ((motion**2).sum(0) / (motion.sum(0) ** 2 + 1e-300) / f[1]).max() / 2
    return 1 << int(np.ceil(np.log2(max(64, 6 * memory))))
