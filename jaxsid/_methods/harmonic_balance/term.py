"""The term of a stepped-sine test: its harmonics, its folds, its verdicts and its plots."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from jaxsid._core.types import Matrix, Vector
from jaxsid._core.views import Diagnostic, Line, Panel, Table
from jaxsid._likelihood.method import Task
from jaxsid._likelihood.quadratic import Assessment, Quadratic, Scatter
from jaxsid._likelihood.residuals.causes import Group
from jaxsid._likelihood.residuals.line_evidence import LineEvidence, examine_lines
from jaxsid._likelihood.residuals.noise import Noise
from jaxsid._likelihood.residuals.sandwich import WhiteNoiseFit
from jaxsid._likelihood.residuals.verdicts import exceeds_noise
from jaxsid._likelihood.term import (
    Continued,
    LatentValues,
    NoiseLevel,
    Predicting,
    Prediction,
    ProfiledNoise,
    Refinable,
    Term,
    quadratic_on_host,
)
from jaxsid._methods.harmonic_balance.likelihood import SineLikelihood
from jaxsid._methods.output_error.accuracy import NEGLIGIBLE

_MORE_HARMONICS = {3: 7, 7: 15, 15: 31}
_POOR, _LOST = 0.1, 0.4  # of a channel's RMS, that its residual may be with a pattern, and without
_LAGS = 4  # points over which a pattern's correlation is summed
_MARGIN, _MOST_SHIFT = 1e-3, 0.03  # shares of a point's forces
_CLEAR = 3.0  # standard deviations


@dataclass(frozen=True, eq=False)
class SineTerm(Term, ProfiledNoise, Predicting, Refinable, Continued):
    task: Task
    sines: SineLikelihood
    automatic: bool  # whether the harmonics are ours to choose
    shifts_left: int = 4  # see `_within_folds`; two folds close together could call for no end

    @property
    def likelihood(self) -> SineLikelihood:
        return self.sines

    @property
    def names(self) -> tuple[str, ...]:
        return self.sines.channels

    @property
    def noise(self) -> Noise:
        return self.sines.noise

    @property
    def counts(self) -> np.ndarray:
        return np.asarray(self.sines.counts, int)

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    def noise_levels(self) -> list[NoiseLevel]:
        return self.noise.unknown_levels(self.names, self.counts)

    def quadratic(self, unknowns: Vector, latent: LatentValues) -> Quadratic:
        return quadratic_on_host(self.sines.solved_at(unknowns), unknowns)

    def _with(self, **changes: Any) -> Self:
        return dataclasses.replace(self, sines=dataclasses.replace(self.sines, **changes))

    def continuation(self, is_resumed: bool) -> list[Self]:
        stages = range(0 if is_resumed else self.sines.stages - 1, 0, -1)
        return [*(dataclasses.replace(self, sines=self.sines.at_stage(i)) for i in stages), self]

    def prediction(self, unknowns: Vector) -> Prediction:
        sines, test = self.sines, self.task.data
        values = np.asarray(sines.model(unknowns)[0]), np.where(sines.weights > 0, sines.y, np.nan)
        predicted, measured = (
            [
                y if has_phase else y.real
                for y, has_phase in zip(each.T, sines.has_phase, strict=True)
            ]
            for each in values
        )
        compared = dict(zip(self.names, zip(measured, predicted, strict=True), strict=True))
        return Prediction(test.with_values(dict(zip(self.names, predicted, strict=True))), compared)

    def prepared(self, unknowns: Vector, rough: bool) -> Self:
        return self

    def like(self, other: Self, unknowns: Vector, rough: bool) -> Self:
        """It then keeps those harmonics, since more would be compiled anew."""
        term = self._with(balance=self.sines.balance.using(other.sines.balance.harmonics))
        return dataclasses.replace(term, automatic=False, shifts_left=0)

    def restored(self, unknowns: Vector) -> Self:
        term = self._with_more_harmonics(unknowns, self.quadratic(unknowns, None), 1.0)
        return self if term is self else term.restored(unknowns)

    def refined(
        self, unknowns: Vector, latent: LatentValues, at: Quadratic, inflation: float
    ) -> tuple[Self, tuple[Diagnostic, ...]]:
        if np.isinf(inflation):
            return self, ()
        finer = self._with_more_harmonics(unknowns, at, inflation)
        return self._within_folds(unknowns) if finer is self else finer, ()

    def _with_more_harmonics(self, unknowns: Vector, at: Quadratic, inflation: float) -> Self:
        balance, grams = self.sines.balance, np.asarray(at.cache.grams)
        if not self.automatic or balance.harmonics not in _MORE_HARMONICS:
            return self
        finer = self._with(balance=balance.using(_MORE_HARMONICS[balance.harmonics]))
        # With the amplitudes held, no point can change its branch.
        ours, theirs = (
            term.continuation(False)[0].sines.misfit(unknowns) for term in (self, finer)
        )
        change = np.asarray(theirs - ours)
        level = np.maximum(self.noise.level(grams[:, -1, -1], self.counts), 100 * self.noise.floor)
        return finer if np.linalg.norm(change / level) > NEGLIGIBLE * inflation else self

    def _within_folds(self, unknowns: Vector) -> Self:
        """The loss lets a branch end just short of a point that was measured on it.

        Such a point's forces are shifted, until the fitted model reaches it with the true ones.
        """
        sines = self.sines
        if not sines.by_force or not self.shifts_left:
            return self
        strict = sines.points._replace(give=sines.points.give / 100)
        gaps = np.log(np.abs(sines.steady(unknowns, strict).factor))
        shifts = sines.shifts - 1.5 * gaps - np.sign(gaps) * _MARGIN
        is_short = (np.abs(gaps) > _MARGIN / 50) & (np.abs(shifts) < _MOST_SHIFT)
        if not is_short.any():
            return self
        shifted = self._with(shifts=np.where(is_short, shifts, sines.shifts))
        return dataclasses.replace(shifted, shifts_left=self.shifts_left - 1)

    def assess(self, unknowns: Vector, at: Quadratic, inverse: Matrix) -> Assessment:
        given, grams = self.sines, np.asarray(at.cache.grams)
        augmented = np.asarray(at.cache.augmented).swapaxes(0, 1)
        augmented = augmented.reshape(3, *given.y.shape, len(unknowns) + 1)
        level, dof, by_channel, estimated = WhiteNoiseFit.of(
            self.noise, grams, self.counts, inverse
        )
        variance = information = by_channel.sum(0)
        augmented, notes = augmented / level[:, None], []
        z = augmented[..., -1] * (level > self.noise.floor) * (at.squares > 0.1 * dof.sum())
        sizes = np.abs(given.y * given.weights) / level
        patterned = _scores((z[:, 1:] * z[:, :-1]).sum((0, 2))) > _CLEAR
        power = (z**2).sum((0, 2))
        by_size = (power - power.mean()) * ((sizes**2).sum(1) - (sizes**2).sum(1).mean())
        if patterned or abs(_scores(by_size)) > _CLEAR / 2:
            scatter = _by_point(augmented, inverse, _LAGS * patterned)
            variance, estimated = scatter.variance, [scatter]
        if patterned:
            message = "The residual is alike at neighbouring points. The errors allow for that."
            notes.append(Diagnostic("correlated_residuals", (), message, "note"))
        shares = np.sqrt((augmented[..., -1] ** 2).sum((0, 1)) / (sizes**2).sum(0))
        excess = not np.isnan(self.noise.known).any() and exceeds_noise(at.squares, dof.sum())
        if excess or shares.max() > (_POOR if patterned else _LOST):
            message = (
                f"The residual is up to {shares.max():.0%} of the signal, which is more than noise "
                "explains. Check the phase's sign (a lag is negative), the sensors' kind and any "
                "`sigma`; then look at the plot for a missing term, which jaxsid.discover finds."
            )
            notes.insert(0, Diagnostic("poor_fit", (), message))
        rows = tuple(
            (f"{self.task.title}{name}", str(points), f"{share:.2%}", f"{noise:.3g}")
            for name, points, share, noise in zip(
                self.names, (given.weights > 0).sum(0), shares, level, strict=True
            )
        )
        return Assessment(
            information,
            variance,
            dict(zip(self.names, level.tolist(), strict=True)),
            tuple(estimated),
            tuple(notes),
            Table(("channel", "points", "residual, of signal", "noise level"), rows),
            pattern=shares**2 / len(shares) if patterned else None,
            examine=partial(
                examine_lines, partial(self._evidence, augmented, z, level, patterned), information
            ),
        )

    def _evidence(
        self, augmented: np.ndarray, z: np.ndarray, level: np.ndarray, is_patterned: bool
    ) -> LineEvidence:
        """Both are whitened, by part, point and channel. `z` is the residual that counts."""
        given, layout = self.sines, self.sines.layout
        columns = augmented[0] + 1j * augmented[1]
        columns[..., -1] = z[0] + 1j * z[1]
        response = np.asarray(given.y * given.weights) / level + columns[..., -1]
        # What a lag or a filter does is known for complex outputs under a held force.
        outputs = [c for c in range(len(self.names)) if layout.by_force or c]
        groups = [Group((self.names[c],), [c], False) for c in outputs]
        if layout.by_force:
            groups.append(Group(layout.inputs, outputs, True))
        elif len(self.names) == 1:  # the fitted force acts as an output would
            groups.append(Group(self.names, [0], False))
        s, free = 1j * np.asarray(given.points.speeds), columns.shape[-1] - 1
        lead = np.asarray(given.points.sizes)
        if layout.by_force:
            # The model's amplitudes, since measured ones share the residual's noise.
            weights = np.asarray(given.weights)[:, 0] / level[0]
            lead = np.where(weights > 0, np.abs(response[:, 0]) / (weights + 1e-300), lead)
        evidence = LineEvidence(columns.swapaxes(0, 1), response.T, s, groups, free, lead)
        evidence.speed *= all(given.has_phase)
        if is_patterned:  # points are measured one by one, so there is no doubt that it is a misfit
            evidence.chance = evidence.chance._replace(dof=np.inf)
        return evidence

    def panels(self, unknowns: Vector, latent: LatentValues) -> list[Panel]:
        given, f, found = self.sines, self.task.data.frequencies, []
        model = np.asarray(given.model(unknowns)[0])
        data = np.where(given.weights > 0, given.y, np.nan)
        for c, name in enumerate(self.names):
            parts: dict[str, tuple[str, Callable]] = {
                "amplitude": (name, np.abs),
                "phase": ("degrees", self._phase),
            }
            for part, (label, of) in list(parts.items())[: 1 + given.has_phase[c]]:
                lines = (
                    Line("data", f, of(data[:, c]), "points"),
                    Line("model", f, of(model[:, c]), "marks"),
                )
                found.append(
                    Panel(f"{self.task.title}{name}: {part}", "frequency [Hz]", label, lines)
                )
        return found

    def _phase(self, values: np.ndarray) -> np.ndarray:
        """From the controlled channel's."""
        given = self.sines
        return np.angle(
            values / (given.points.forces[:, 0] if given.by_force else given.points.phases),
            deg=True,
        )


def _scores(terms: np.ndarray) -> float:
    """A sum, over the standard deviation that it would have if its terms had no mean."""
    return float(terms.sum() / (np.linalg.norm(terms) + 1e-300))


def _by_point(
    augmented: Float[np.ndarray, "part point channel unknown+1"], inverse: Matrix, lags: int
) -> Scatter:
    """B from each point's own gradient and its neighbours' (Newey and West, 1987)."""
    jacobian = augmented[..., :-1]
    leverage = np.einsum("apci,ij,apcj->p", jacobian, inverse, jacobian)
    scores = (
        np.einsum("apci,apc->pi", jacobian, augmented[..., -1])
        / np.maximum(1 - leverage / 2, 0.2)[:, None]
    )
    apart = np.abs(np.arange(len(scores))[:, None] - np.arange(len(scores)))
    window = np.maximum(1 - apart / (lags + 1), 0)
    sizes = np.einsum("pi,ij,pj->p", scores, inverse, scores)
    dof = 2 * sizes.sum() ** 2 / ((sizes**2).sum() + 1e-300) / (1 + 2 * lags / 3)
    return Scatter(scores.T @ window @ scores, max(dof, 2))
