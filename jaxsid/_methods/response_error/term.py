"""The term of a measured frequency response: its noise by line, its verdicts and its plots."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsid._compile.compiled import compiled
from jaxsid._core.errors import listed
from jaxsid._core.types import Array, ByChannel, Matrix, Vector
from jaxsid._core.views import Diagnostic, Line, Panel, Table
from jaxsid._data.responses import FrequencyResponse
from jaxsid._data.units import KINDS, MOTIONS
from jaxsid._likelihood.method import Task
from jaxsid._likelihood.quadratic import Assessment, Quadratic, Scatter
from jaxsid._likelihood.residuals.causes import Group
from jaxsid._likelihood.residuals.line_evidence import LineEvidence, examine_lines
from jaxsid._likelihood.residuals.lines import (
    WINDOW_LAGS,
    ByLine,
    Residual,
    as_complex,
    correlated_scatter,
    follows_itself,
    is_windowed,
    likelier_profile,
    profile_off_the_peaks,
    rms_by_channel,
)
from jaxsid._likelihood.residuals.noise import Noise
from jaxsid._likelihood.residuals.parts import greatest_inflation
from jaxsid._likelihood.residuals.sandwich import WhiteNoiseFit
from jaxsid._likelihood.residuals.verdicts import exceeds_noise
from jaxsid._likelihood.term import (
    LatentValues,
    NoiseLevel,
    Predicting,
    Prediction,
    ProfiledNoise,
    Refinable,
    Shortenable,
    Term,
    on_host,
)
from jaxsid._methods.response_error.blurring import FEWEST_BANDS, MOST_BANDS, Blur, blurred_gram
from jaxsid._methods.response_error.likelihood import ResponseLikelihood, laplace_variable
from jaxsid._models.equilibrium import failure_to_rest
from jaxsid._models.staging import Staged
from jaxsid._models.transfer import Transfers, transfer_with_jacobian
from jaxsid._structures.structure import Structure, without_friction

_POOR = 0.1  # of a channel's RMS, that its residual may be if it has a pattern
_LOST = 0.5  # and if it has none


class ResponseLines(NamedTuple):
    """What is fitted. A channel is one output over one input."""

    f: Float[np.ndarray, " line"]
    y: Residual  # zero where not `seen`
    seen: Bool[np.ndarray, "line channel"]
    names: tuple[str, ...]
    rows: Int[np.ndarray, " line"]  # among the data's lines
    columns: Int[np.ndarray, " channel"]  # and their channels

    @property
    def counts(self) -> Int[np.ndarray, " channel"]:
        """Of real values."""
        return 2 * self.seen.sum(0)

    def taken(self, values: Array, blank: float) -> np.ndarray:
        """From an array in the data's shape."""
        flat = np.reshape(values, (len(values), -1))
        return np.where(self.seen, flat[self.rows][:, self.columns], blank)

    def rms(self, values: np.ndarray) -> ByChannel:
        return np.asarray(rms_by_channel(values, self.seen))


@compiled
def _quadratic(likelihood: ResponseLikelihood, transfers: Transfers) -> Quadratic:
    return likelihood.quadratic_of(likelihood.compared(transfers))


@dataclass(frozen=True, eq=False)
class ResponseTerm(Term, ProfiledNoise, Predicting, Refinable, Shortenable):
    """A noise level is the RMS of a channel's complex errors, and `profile` their size by line."""

    task: Task
    staged: Staged
    lines: ResponseLines
    noise: Noise
    profile: ByLine
    blur: Blur | None = None

    @property
    def count(self) -> int:
        return int(self.lines.counts.sum())

    @cached_property
    def likelihood(self) -> ResponseLikelihood:
        lines = self.lines
        return ResponseLikelihood(
            np.flatnonzero(np.tile(lines.seen, (2, 1)).T),
            lines.names,
            self.noise.estimated,
            self.staged,
            laplace_variable(self.task.data, lines.f),
            lines.y,
            np.sqrt(2) * lines.seen / self.profile,
            self.noise,
            lines.rows,
            lines.columns,
            len(self.task.model.states),
        )

    def noise_levels(self) -> list[NoiseLevel]:
        return self.noise.unknown_levels(self.lines.names, self.lines.counts)

    def _transfers(self, unknowns: Vector, decay: float = 0.0) -> Transfers:
        """It is compiled apart from the likelihood, so that the blurred problem can share it."""
        return transfer_with_jacobian(self.staged, unknowns, self.likelihood.s + 2 * np.pi * decay)

    def _model(self, transfers: Transfers) -> Residual:
        return np.asarray(self.likelihood.by_channel(np.asarray(transfers)))[..., -1]

    def quadratic(self, unknowns: Vector, latent: LatentValues) -> Quadratic:
        if self.blur is not None:
            transfers = self._transfers(unknowns, self.blur.decay)
            gram = np.asarray(blurred_gram(self.blur, self.likelihood, transfers))
            return Quadratic.of_gram(gram, 2 * self.blur.bands * len(self.lines.names))
        transfers = self._transfers(unknowns)
        at = on_host(_quadratic(self.likelihood, transfers))
        return at._replace(cache=(transfers, at.cache))

    def prediction(self, unknowns: Vector) -> Prediction:
        data, lines, transfers = self.task.data, self.lines, self._transfers(unknowns)
        measured = np.where(lines.seen, lines.y, np.nan)
        pairs = zip(measured.T, self._model(transfers).T, strict=True)
        predicted = FrequencyResponse(
            lines.f,
            np.asarray(transfers)[..., -1],
            outputs=data.outputs,
            inputs=data.inputs,
            exponential_window=data.exponential_window,
        )
        return Prediction(predicted, dict(zip(lines.names, pairs, strict=True)))

    def first_share(self) -> float:
        return FEWEST_BANDS / MOST_BANDS if len(self.lines.f) > FEWEST_BANDS else 1.0

    def shortened(self, share: float) -> Self:
        """Blurring a response shortens its impulse response."""
        if share >= 1 or self.first_share() >= 1:
            return self
        bands, lines = max(round(share * MOST_BANDS), 2), self.lines
        return dataclasses.replace(self, blur=Blur.of(lines.f, lines.y, lines.seen, bands))

    def prepared(self, unknowns: Vector, rough: bool) -> Self:
        return self

    def restored(self, unknowns: Vector) -> Self:
        return self.refined(unknowns, None, self.quadratic(unknowns, None), inflation=1.0)[0]

    def noise_evidence(self, transfers: Transfers) -> tuple[Residual, Residual, np.ndarray]:
        """The residual, the model's response, and the lines on which they show the noise's size."""
        lines, model = self.lines, self._model(transfers)
        r = (model - lines.y) * lines.seen
        is_open = self.task.data.sigma is None
        return r, model, lines.seen & (lines.rms(r) > self.noise.floor) & is_open

    def refined(
        self, unknowns: Vector, latent: LatentValues, at: Quadratic, inflation: float
    ) -> tuple[Self, tuple[Diagnostic, ...]]:
        """Weigh the lines as the residual shows their noise, if that was not given."""
        if self.task.data.sigma is not None or np.isinf(inflation):
            return self, ()
        r, model, noisy = self.noise_evidence(at.cache[0])
        profile = likelier_profile(r, [model], noisy, self.profile)
        return self if profile is None else dataclasses.replace(self, profile=profile), ()

    def assess(self, unknowns: Vector, at: Quadratic, inverse: Matrix) -> Assessment:
        (transfers, linearization), noise, lines = at.cache, self.noise, self.lines
        model, grams = self._model(transfers), np.asarray(linearization.grams)
        augmented = as_complex(np.asarray(linearization.augmented).swapaxes(0, 1))
        squares = grams[:, -1, -1]
        level, dof, by_channel, estimated = WhiteNoiseFit.of(noise, grams, lines.counts, inverse)
        variance = information = by_channel.sum(0)
        notes = []

        augmented, r = augmented / level[:, None], (model - lines.y) * lines.seen
        # A residual far below the noise level is rounding, or a test without noise.
        material = (lines.rms(r) > noise.floor) & (squares / level**2 > 0.1 * dof)
        augmented[..., -1] *= material
        if (scatter := correlated_scatter(augmented, model, inverse)) is not None:
            variance, estimated = scatter.variance, [scatter]
            message = (
                "The residual is correlated between lines or channels, as after a window, with "
                "noise on an input, or if the model is slightly wrong. The errors allow for that."
            )
            notes.append(Diagnostic("correlated_residuals", (), message, "note"))
        shares = lines.rms(r) / lines.rms(lines.y)
        patterned = follows_itself(augmented[..., -1], WINDOW_LAGS + 1)
        excess = not np.isnan(noise.known).any() and exceeds_noise(at.squares, dof.sum())
        unexplained = patterned | np.isnan(noise.known)
        poor = unexplained & (shares > np.where(patterned, _POOR, _LOST))
        evidence = partial(self._evidence, augmented, model, level, information, scatter)
        unbalanced = failure_to_rest(without_friction(self.task.model), self.task.binder, unknowns)
        return Assessment(
            information,
            variance,
            dict(zip(lines.names, level.tolist(), strict=True)),
            tuple(estimated),
            (*unbalanced, *self._wrong_kinds(), *self._misfit(shares, poor, excess), *notes),
            self._table(r, shares, level),
            pattern=shares**2 / len(shares) if patterned.any() else None,
            examine=partial(examine_lines, evidence, information),
        )

    @property
    def _groups(self) -> list[Group]:
        data = self.task.data
        outputs, inputs = np.divmod(self.lines.columns, len(data.inputs))
        return [
            Group((name,), np.flatnonzero(places == i).tolist(), places is inputs)
            for names, places in ((data.outputs, outputs), (data.inputs, inputs))
            for i, name in enumerate(names)
            if (places == i).any()
        ]

    def _evidence(
        self,
        augmented: np.ndarray,
        model: Residual,
        level: ByChannel,
        information: Matrix,
        scatter: Scatter | None,
    ) -> LineEvidence:
        """`augmented` is whitened, as (line, channel, column)."""
        data, lines, likelihood = self.task.data, self.lines, self.likelihood
        r, factors = (model - lines.y) * lines.seen, np.ones(model.shape)
        has_window = scatter is not None and (bool(data.exponential_window) or is_windowed(r))
        is_weighed_by_residual = data.sigma is None and not has_window
        if is_weighed_by_residual and (self.profile != 1).any():
            factors = self.profile / profile_off_the_peaks(r, model, lines.seen)
        columns = (augmented * factors[..., None]).swapaxes(0, 1)
        response = model * np.asarray(likelihood.weights) / level * factors
        s, free = np.asarray(likelihood.s), columns.shape[-1] - 1
        evidence = LineEvidence(
            columns, response.T, s, self._groups, free, is_even=is_weighed_by_residual
        )
        if scatter is not None and has_window:
            evidence.take_as_noise(greatest_inflation(information, scatter.variance), scatter.dof)
        if (factors != 1).any():
            evidence.other_moves = [evidence.to_optimum]
        return evidence

    def _wrong_kinds(self) -> Iterator[Diagnostic]:
        sensors = self.task.model.sensors if isinstance(self.task.model, Structure) else {}
        for name, kind in self.task.data.kind.items():
            if name in sensors and sensors[name].order != KINDS.index(kind):
                message = (
                    f"The data give {name!r} as {kind}, but its sensor reads "
                    f"{MOTIONS[sensors[name].order]}. Give it a sensor of "
                    f"{MOTIONS[KINDS.index(kind)]}."
                )
                yield Diagnostic("units", (), message)

    def _misfit(self, shares: ByChannel, poor: np.ndarray, excess: bool) -> Iterator[Diagnostic]:
        if poor.any():
            names = listed(np.array(self.lines.names)[poor].tolist(), 6)
            symptom = f"The residual of {names} is up to {shares[poor].max():.0%} of the response."
        elif excess:
            symptom = "The residual is clearly larger than `sigma` allows."
        else:
            return
        message = (
            f"{symptom} Check that the model's sensors are of the kind that was measured "
            "(displacement for a receptance, velocity for a mobility, acceleration for an "
            "accelerance) and in its units and sign, that the model has every mode in the band "
            "and a damping for each, and that the structure is linear at the level of the test."
        )
        yield Diagnostic("poor_fit", (), message)

    def _table(self, r: Residual, shares: ByChannel, level: ByChannel) -> Table:
        lines, rms = self.lines, self.lines.rms(r)
        rows = tuple(
            (
                f"{self.task.title}{name}",
                f"{lines.seen[:, c].sum()}, {lines.f[0]:.4g} to {lines.f[-1]:.4g} Hz",
                f"{rms[c]:.3g}",
                f"{shares[c]:.2%}",
                f"{level[c]:.3g}",
            )
            for c, name in enumerate(lines.names)
        )
        return Table(("response", "lines", "residual RMS", "of signal", "noise level"), rows)

    def panels(self, unknowns: Vector, latent: LatentValues) -> list[Panel]:
        lines, models, found = self.lines, self._model(self._transfers(unknowns)), []
        data = self.task.data
        for c, name in enumerate(lines.names):
            y, model = np.where(lines.seen[:, c], lines.y[:, c], np.nan), models[:, c]
            title, f, axis = f"{self.task.title}{name}", lines.f, "frequency [Hz]"
            stated = data.units.get(data.outputs[lines.columns[c] // len(data.inputs)])
            unit = f" [{stated}]" if stated else ""
            sizes = (
                Line("residual", f, np.abs(y - model), "residual"),
                Line("data", f, np.abs(y), "data"),
                Line("model", f, np.abs(model), "model"),
            )
            phase = np.degrees(np.unwrap(np.angle(model)))
            phases = (
                Line("data", f, phase + np.angle(y * model.conj(), deg=True), "data"),
                Line("model", f, phase, "model"),
            )
            found.append(Panel(f"{title}: magnitude", axis, name + unit, sizes, "log"))
            found.append(Panel(f"{title}: phase", axis, "degrees", phases))
        return found
