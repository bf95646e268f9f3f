"""The residuals of a measured frequency response."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxsid._core.algebra import column_products
from jaxsid._core.errors import listed
from jaxsid._core.types import Array, ByChannel, Matrix, Scalar, Unknowns, Vector
from jaxsid._core.views import Diagnostic, Line, Panel, Table
from jaxsid._data.responses import window_width
from jaxsid._data.units import KINDS, MOTIONS
from jaxsid._likelihood.method import Task
from jaxsid._likelihood.residuals.lines import (
    WINDOW_LAGS,
    ByLine,
    Residual,
    correlated_scatter,
    follows_itself,
    likelier_profile,
)
from jaxsid._likelihood.residuals.noise import Noise
from jaxsid._likelihood.residuals.sandwich import WhiteNoiseFit
from jaxsid._likelihood.residuals.verdicts import exceeds_noise
from jaxsid._likelihood.term import (
    Assessment,
    Given,
    LatentValues,
    LeastSquares,
    NoiseLevel,
    ProfiledNoise,
    Quadratic,
    Refinable,
    Shortenable,
    Term,
)
from jaxsid._methods.response_error.blurring import Blur
from jaxsid._models.staging import Staged
from jaxsid._models.transfer import transfer, transfer_with_slopes
from jaxsid._structures.structure import Structure

_FEWEST_BANDS, _MOST_BANDS = 8, 256
_POOR = 0.1  # of a channel's RMS, that its residual may be if it has a pattern
_LOST = 0.5  # and if it has none


class Lines(NamedTuple):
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
        return np.sqrt((np.abs(values) ** 2 * self.seen).sum(0) / self.seen.sum(0))


class _Linearization(NamedTuple):
    model: Residual
    both: Complex[np.ndarray, "line channel unknown+1"]  # [Jacobian, residual], evened
    grams: Float[np.ndarray, "channel unknown+1 unknown+1"]


@dataclass(frozen=True, eq=False)
class ResponseTerm(Term, LeastSquares, ProfiledNoise, Refinable, Shortenable):
    """A noise level is the RMS of a channel's complex errors, and `profile` their size by line."""

    task: Task
    staged: Staged
    lines: Lines
    noise: Noise
    profile: ByLine
    blur: Blur | None = None

    @property
    def count(self) -> int:
        return int(self.lines.counts.sum())

    @property
    def _weights(self) -> ByLine:
        """They give a residual's real and imaginary parts each the variance of the level."""
        return np.sqrt(2) * self.lines.seen / self.profile

    @property
    def _constant(self) -> float:
        return float(-2 * np.log(self._weights[self.lines.seen]).sum())

    @property
    def _laplace(self) -> Complex[np.ndarray, " line"]:
        """An exponential window moves the Laplace variable off the imaginary axis."""
        return 2 * np.pi * (window_width(self.task.data) + 1j * self.lines.f)

    def noise_levels(self) -> list[NoiseLevel]:
        return self.noise.unknown_levels(self.lines.names, self.lines.counts)

    def _response(self, unknowns: Vector, decay: float = 0.0) -> np.ndarray:
        """[Jacobian, response] by line and channel."""
        s = self._laplace + 2 * np.pi * decay
        both = np.asarray(transfer_with_slopes(self.staged, unknowns, s))
        return both.reshape(len(s), -1, len(unknowns) + 1)[:, self.lines.columns]

    def quadratic(self, unknowns: Vector, latent: LatentValues) -> Quadratic:
        if self.blur is not None:
            return self.blur.quadratic(self._response(unknowns, self.blur.decay))
        both = self._response(unknowns)
        model = both[..., -1].copy()
        both[..., -1] -= self.lines.y
        both *= self._weights[..., None]
        parts = np.concatenate([both.real, both.imag]).swapaxes(0, 1)
        grams = np.array([column_products(part, part) for part in parts])
        at = self.noise.quadratic(grams, self.lines.counts, None)
        return at.plus(self._constant)._replace(cache=_Linearization(model, both, grams))

    def _evened(self, unknowns: Unknowns) -> Float[Array, "value channel"]:
        lines = self.lines
        model = transfer(self.staged, unknowns, self._laplace).reshape(len(lines.f), -1)
        r = (model[:, lines.columns] - lines.y) * self._weights
        return jnp.concatenate([r.real, r.imag])

    def residuals(self, unknowns: Unknowns, given: Given) -> Float[Array, " value"]:
        z = self._evened(unknowns) / self.noise.given_level(self.lines.names, given)
        return z[np.tile(self.lines.seen, (2, 1))]

    def loss(self, unknowns: Unknowns, given: Given | None = None) -> Scalar:
        r, counts = self._evened(unknowns), self.lines.counts
        return self.noise.stated_loss(r, counts, self.lines.names, given) + self._constant

    def first_share(self) -> float:
        return _FEWEST_BANDS / _MOST_BANDS if len(self.lines.f) > _FEWEST_BANDS else 1.0

    def shortened(self, share: float) -> Self:
        """Blurring a response shortens its impulse response."""
        if share >= 1 or self.first_share() >= 1:
            return self
        bands, lines = max(round(share * _MOST_BANDS), 2), self.lines
        return dataclasses.replace(self, blur=Blur.of(lines.f, lines.y, lines.seen, bands))

    def prepared(self, unknowns: Vector, rough: bool) -> Self:
        return self

    def restored(self, unknowns: Vector) -> Self:
        return self.refined(unknowns, None, self.quadratic(unknowns, None), inflation=1.0)[0]

    def refined(
        self, unknowns: Vector, latent: LatentValues, at: Quadratic, inflation: float
    ) -> tuple[Self, tuple[Diagnostic, ...]]:
        """Weigh the lines as the residual shows their noise, if that was not given."""
        lines, model = self.lines, at.cache.model
        r = (model - lines.y) * lines.seen
        if self.task.data.sigma is not None or np.isinf(inflation):
            return self, ()
        noisy = lines.seen & (lines.rms(r) > self.noise.floor)
        profile = likelier_profile(r, [model], noisy, self.profile)
        return self if profile is None else dataclasses.replace(self, profile=profile), ()

    def assess(self, unknowns: Vector, at: Quadratic, inverse: Matrix) -> Assessment:
        (model, both, grams), noise, lines = at.cache, self.noise, self.lines
        squares = grams[:, -1, -1]
        level, dof, by_channel, estimated = WhiteNoiseFit.of(noise, grams, lines.counts, inverse)
        variance = information = by_channel.sum(0)
        notes = []

        both, r = both / level[:, None], (model - lines.y) * lines.seen
        # A residual far below the noise level is rounding, or a test without noise.
        material = (lines.rms(r) > noise.floor) & (squares / level**2 > 0.1 * dof)
        both[..., -1] *= material
        if (scatter := correlated_scatter(both, model, inverse)) is not None:
            variance, estimated = scatter.variance, [scatter]
            message = (
                "The residual is correlated between lines or channels, as after a window, with "
                "noise on an input, or if the model is slightly wrong. The errors allow for that."
            )
            notes.append(Diagnostic("correlated_residuals", (), message, "note"))
        shares = lines.rms(r) / lines.rms(lines.y)
        patterned = follows_itself(both[..., -1], WINDOW_LAGS + 1)
        excess = not np.isnan(noise.known).any() and exceeds_noise(at.squares, dof.sum())
        unexplained = patterned | np.isnan(noise.known)
        poor = unexplained & (shares > np.where(patterned, _POOR, _LOST))
        return Assessment(
            information,
            variance,
            dict(zip(lines.names, level.tolist(), strict=True)),
            tuple(estimated),
            (*self._wrong_kinds(), *self._misfit(shares, poor, excess), *notes),
            self._table(r, shares, level),
            pattern=shares**2 / len(shares) if patterned.any() else None,
        )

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
        lines, models, found = self.lines, self._response(unknowns)[..., -1], []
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
