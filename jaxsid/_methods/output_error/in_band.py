"""Output error within a band: the simulation and the record are compared line by line."""

import dataclasses
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Self, cast

import numpy as np
from jaxtyping import Float

from jaxsid._core.errors import InputError
from jaxsid._core.types import Array, Matrix, SameArray, Signals, Vector
from jaxsid._core.views import Diagnostic, Line, Panel, Table
from jaxsid._data.record import describe_channel, require_even
from jaxsid._data.spectra import band_lines
from jaxsid._likelihood.method import Task
from jaxsid._likelihood.quadratic import Assessment, Examination, Quadratic
from jaxsid._likelihood.residuals.causes import Group
from jaxsid._likelihood.residuals.line_evidence import LineEvidence, examine_lines
from jaxsid._likelihood.residuals.lines import (
    WINDOW_LAGS,
    as_complex,
    follows_itself,
    leakage_terms,
    local_scatter,
)
from jaxsid._likelihood.residuals.resolution import unresolved_modes
from jaxsid._likelihood.residuals.sandwich import WhiteNoiseFit
from jaxsid._likelihood.residuals.suspicion import is_driven
from jaxsid._likelihood.term import LatentValues, Prediction
from jaxsid._methods.output_error.projected import ProjectedTerm
from jaxsid._methods.output_error.projections import BandProjection
from jaxsid._methods.output_error.simulation import SimulationTerm

_FEWEST_LINES = 10
_UNEVEN = 1.3  # the factor by which the local covariance must raise a variance, to be used
_POOR = 0.1  # of a channel's RMS in the band, that its residual may be if it is not white


@dataclass(frozen=True, eq=False)
class BandTerm(ProjectedTerm):
    """A noise level is that of white noise with the residual's density in the band."""

    _: KW_ONLY
    projection: BandProjection

    @classmethod
    def within(cls, task: Task, band: tuple[float, float]) -> Self:
        term, record = SimulationTerm.of(task), task.data
        require_even(record, "A fit within a band")
        missing = np.isnan(term.measurement.y).any(1)
        first = int(np.argmin(missing))
        if missing[first:].any() or term.measurement.profile is not None:
            raise InputError(
                "A fit within a band needs every sample, and one `sigma` for each channel. Slice "
                "out a complete part, or leave `band` out."
            )
        samples = len(record) - first
        lines = band_lines(band, np.fft.rfftfreq(samples, record.dt), samples)
        if len(lines) < _FEWEST_LINES:
            raise InputError(f"The band holds only {len(lines)} lines of the record. Widen it.")
        projection = BandProjection(lines, leakage_terms(lines), first)
        counts = projection.counts(term.measurement.y).astype(int)
        return cls.extending(term, counts=counts, projection=projection)

    def _in_band(self, x: Array) -> Float[np.ndarray, "value channel"]:
        return np.asarray(self.projection(x.T[..., None]))[..., 0].T

    def misfit(self, outputs: SameArray) -> SameArray:
        """A run that stops early is judged by all its frequencies."""
        misfit = super().misfit(outputs)
        is_whole = len(outputs) == len(self.measurement.y)
        return cast(SameArray, self._in_band(misfit)) if is_whole else misfit

    def prediction(self, unknowns: Vector) -> Prediction:
        """The whole run, but compared on the band's lines, which are scaled to keep its RMS."""
        whole, measured = super().prediction(unknowns), self._in_band(self.measurement.y)
        predicted = measured + self.misfit(self.outputs(unknowns, None))
        scale = np.sqrt(len(measured) / (2 * (len(self.measurement.y) - self.projection.first)))
        pairs = zip(scale * as_complex(measured).T, scale * as_complex(predicted).T, strict=True)
        return whole._replace(compared=dict(zip(self.measurement.channels, pairs, strict=True)))

    def assess(self, unknowns: Vector, at: Quadratic, inverse: Matrix) -> Assessment:
        measurement, task = self.measurement, self.measurement.task
        level, _, by_channel, estimated = WhiteNoiseFit.of(
            measurement.noise, at.cache.grams, self.counts, inverse
        )
        information = by_channel.sum(0)
        augmented = as_complex(np.asarray(self.projected(unknowns)[0]).swapaxes(0, 1))
        data = as_complex(self._in_band(measurement.y))
        shares = np.linalg.norm(augmented[..., -1], axis=0) / np.linalg.norm(data, axis=0)
        notes = list(unresolved_modes(task, self.run.stepper.system, unknowns[: len(task.start)]))
        variance, scatter = information, local_scatter(augmented / level[:, None], inverse)
        ratios = np.diag(inverse @ scatter.variance @ inverse) / np.diag(inverse).clip(1e-300)
        is_material = (level > measurement.noise.floor).any() and np.isfinite(ratios).all()
        if is_uneven := bool(is_material and ratios.max() > _UNEVEN):
            variance, estimated = scatter.variance, [scatter]
            message = "The residual is not white within the band. The errors allow for that."
            notes.append(Diagnostic("correlated_residuals", (), message, "note"))
        patterned = follows_itself(augmented[..., -1] * data.conj(), WINDOW_LAGS + 1)
        if (poor := (shares > _POOR) & (patterned | (shares > 0.7))).any():
            message = (
                f"Within the band, the residual is up to {shares[poor].max():.0%} of the response, "
                "and follows it. Check the start, and that the model has every mode of the band "
                "and stands in for those outside it. jaxsid.discover finds a nonlinear term."
            )
            notes.insert(0, Diagnostic("poor_fit", (), message))
        evidence = partial(self._evidence, augmented / level[:, None], data / level)
        rows = tuple(
            (f"{task.title}{name}", f"{len(self.projection.lines)}", f"{share:.2%}", f"{noise:.3g}")
            for name, share, noise in zip(measurement.channels, shares, level, strict=True)
        )
        return Assessment(
            information,
            variance,
            dict(zip(measurement.channels, level.tolist(), strict=True)),
            tuple(estimated),
            tuple(notes),
            Table(("output", "lines in band", "residual, of signal", "noise level"), rows),
            pattern=shares**2 / len(shares) if is_uneven and patterned.any() else None,
            examine=partial(_examine, evidence, information) if is_material else None,
        )

    def _evidence(self, augmented: np.ndarray, data: np.ndarray) -> LineEvidence:
        """Both are whitened, by line and channel."""
        task, channels = self.measurement.task, self.measurement.channels
        groups = [Group((name,), [c], False) for c, name in enumerate(channels)]
        if is_driven(task):
            groups.append(Group(task.model.inputs, list(range(len(channels))), True))
        duration = (len(task.data) - self.projection.first) / task.data.fs
        s = 2j * np.pi * np.asarray(self.projection.lines) / duration
        response = (data + augmented[..., -1]).T
        columns, free = augmented.swapaxes(0, 1), len(task.start)
        evidence = LineEvidence(columns, response, s, groups, free, is_even=True)
        evidence.leakage = np.asarray(self.projection.leakage)
        return evidence

    def panels(self, unknowns: Vector, latent: LatentValues) -> list[Panel]:
        """Each channel's history within the band, which shows a decay, and its spectrum there."""
        measurement, task = self.measurement, self.measurement.task
        outputs = np.asarray(self.outputs(unknowns, latent))
        t, f = (
            task.data.t[self.projection.first :],
            self.projection.lines * task.data.fs / (len(task.data) - self.projection.first),
        )
        measured = _band_passed(measurement.y[self.projection.first :], f[[0, -1]], task.data.fs)
        simulated = self.run.grid.at_samples(outputs)[self.projection.first :]
        simulated = _band_passed(simulated, f[[0, -1]], task.data.fs)
        data = as_complex(self._in_band(measurement.y))
        residual = as_complex(self.misfit(outputs))
        panels = []
        for c, name in enumerate(measurement.channels):
            title, label = task.title + name, describe_channel(task.data, name)
            histories = (
                Line("data", t, measured[:, c], "data"),
                Line("model", t, simulated[:, c], "model"),
            )
            spectra = (
                Line("residual", f, np.abs(residual[:, c]), "residual"),
                Line("data", f, np.abs(data[:, c]), "data"),
                Line("model", f, np.abs(data[:, c] + residual[:, c]), "model"),
            )
            panels.append(Panel(f"{title}: within the band", "time [s]", label, histories))
            panels.append(Panel(f"{title}: spectrum", "frequency [Hz]", label, spectra, "log"))
        return panels


def _band_passed(y: Signals, band: Array, fs: float) -> Signals:
    """Only for the eye. The filter is causal, so that a ring-down's start stays where it is."""
    from scipy.signal import butter, sosfilt

    edges = np.clip(band, 1e-6 * fs, 0.499 * fs)
    return sosfilt(butter(2, edges, "bandpass", fs=fs, output="sos"), y - np.mean(y, 0), axis=0)


def _examine(
    evidence: Callable[[], LineEvidence], information: Matrix, diagnostics: tuple[Diagnostic, ...]
) -> Examination:
    """Within a band, a wrong form cannot be told from a disturbance, so both are named."""
    found = examine_lines(evidence, information, diagnostics)
    rival = "An unmeasured force would look the same, but would not repeat in another test."
    named = tuple(
        dataclasses.replace(one, message=f"{one.message} {rival}")
        if one.code == "model_error"
        else one
        for one in found.diagnostics
    )
    return found._replace(diagnostics=named)
