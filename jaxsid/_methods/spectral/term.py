"""The term of a periodogram: its descent, its errors and its plots."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self, cast

import jax
import numpy as np

from jaxsid._compile.tracing import concretely
from jaxsid._core.algebra import flatness, invert
from jaxsid._core.types import ByChannel, Matrix, SameArray, Vector
from jaxsid._core.views import Diagnostic, Line, Panel, Table
from jaxsid._data.record import describe_channel
from jaxsid._likelihood.quadratic import Assessment, Examination, Quadratic
from jaxsid._likelihood.residuals.examination import Symptoms, examine
from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._likelihood.residuals.parts import (
    Chance,
    disagreement,
    even_cuts,
    grams_of,
    greatest_inflation,
)
from jaxsid._likelihood.term import Latent, LatentValues, Refinable, Term, Unknown
from jaxsid._methods.spectral.checks import (
    find_tones,
    misfit_diagnostics,
    smoothed,
    tone_diagnostics,
    unsteadiness,
    unsteadiness_diagnostics,
)
from jaxsid._methods.spectral.expected import Analytic, Ensemble
from jaxsid._methods.spectral.likelihood import (
    MeasuredSpectrum,
    SpectralLikelihood,
    exact_hessian,
    scoring,
)
from jaxsid._methods.spectral.pool import Pool

_STEP_TOLERANCE = 0.01  # the typical relative change of a line under finer steps
_TAIL_DOF = 15.0  # a sharp peak's few lines are exponential, with about so heavy a tail


@dataclass(frozen=True, eq=False)
class SpectralTerm(Term, Refinable, Latent):
    """If it simulates, it carries a `Pool` of simulated Jacobians from step to step."""

    measurement: Measurement
    measured: MeasuredSpectrum
    source: Analytic | Ensemble
    truth: Ensemble | None  # the model itself, where `source` only approximates it
    plain: bool
    own: tuple[Unknown, ...] = ()
    excluded: tuple[tuple[float, float], ...] = ()  # the bands whose tones were taken out

    @property
    def count(self) -> int:
        return int(
            2
            * self.measured.segments
            * len(self.measured.frame.lines)
            * len(self.measurement.channels)
        )

    def _split(self, unknowns: SameArray) -> tuple[SameArray, SameArray]:
        size = len(self.measurement.task.start)
        return cast(SameArray, unknowns[:size]), cast(SameArray, unknowns[size:])

    def quadratic(self, unknowns: Vector, latent: LatentValues) -> Quadratic:
        free, own = self._split(unknowns)
        if isinstance(self.source, Ensemble):
            expected, pool = self.source.pooled(free, latent)
            jacobian, spread = pool.jacobian_and_noise(expected)
        else:
            (expected, jacobian), spread, pool = self.source.linearized(free), None, None
        cost, gradient, fisher, cache = scoring(self.measured, expected, jacobian, own)
        fisher = np.asarray(fisher)
        if spread is not None and np.isfinite(fisher).all():
            noise = np.array(scoring(self.measured, expected, spread, own)[2])
            noise[len(free) :] = noise[:, len(free) :] = 0
            fisher = _without(fisher, noise)
        entries = self.measured.periodogram.size
        rough = (
            self.measured.segments * math.sqrt(entries / self.source.count)
            if isinstance(self.source, Ensemble)
            else 0
        )
        return Quadratic(
            float(cost),
            np.asarray(gradient),
            fisher,
            self.count,
            self.count,
            roughness=rough,
            cache=(*cache, pool),
        )

    def start_latent(self, unknowns: Vector) -> None:
        return None

    def move_latent(
        self, latent: LatentValues, at: Quadratic, step: Vector, share: float
    ) -> Pool | None:
        pool = at.cache[-1]
        return pool and pool.after(self._split(step)[0])

    @cached_property
    def likelihood(self) -> SpectralLikelihood:
        starts, channels = np.array([one.start for one in self.own]), self.measurement.channels
        with concretely():
            source = self.source.pure()
        return SpectralLikelihood(self.measured, source, starts, None, channels, self.excluded)

    def prepared(self, unknowns: Vector, rough: bool) -> Self:
        if not isinstance(self.source, Ensemble):
            return self
        return dataclasses.replace(
            self, source=self.source.tuned(self._split(unknowns)[0], _STEP_TOLERANCE)
        )

    def refined(
        self, unknowns: Vector, latent: LatentValues, at: Quadratic, inflation: float
    ) -> tuple[Self, tuple[Diagnostic, ...]]:
        if isinstance(self.source, Ensemble):
            tuned = self.source.tuned(self._split(unknowns)[0], 2 * _STEP_TOLERANCE)
            if tuned is not self.source:
                return dataclasses.replace(self, source=tuned), ()
        return self, ()

    def _scores(self, unknowns: Vector, at: Quadratic) -> np.ndarray:
        """The gradient that each of many simulated records would give."""
        _, inverse, jacobian, noise = jax.device_get(at.cache[:-1])
        free, draw, scores = self._split(unknowns)[0], np.random.default_rng(1), []
        source = self.source if self.truth is None else self.truth.tuned(free, _STEP_TOLERANCE)
        values, vectors = np.linalg.eigh(noise)
        for part in source.records(free):
            unit = draw.standard_normal((*part.shape, 2)).view(complex)[..., 0]
            white = np.einsum(
                "kij,skj->ski", inverse, part + unit @ (vectors * np.sqrt(values.clip(0) / 2)).T
            )
            misfit = np.eye(white.shape[2]) - white[..., None] * white[..., None, :].conj()
            scores.append(
                (misfit.reshape(len(part), -1).conj() @ jacobian.reshape(-1, len(unknowns))).real
            )
        return (
            np.concatenate(scores).reshape(-1, self.measured.frame.segments, len(unknowns)).sum(1)
        )

    def _hessian(self, unknowns: Vector, fisher: Matrix) -> np.ndarray:
        """The exact Hessian, but flat wherever the spectrum does not change."""
        scale, _, kept = _range(fisher)
        source = self.source.pure()
        hessian = (
            np.asarray(exact_hessian(self.measured, source, unknowns)) / scale / scale[:, None]
        )
        return kept @ kept.T @ hessian @ kept @ kept.T * scale * scale[:, None]

    def assess(self, unknowns: Vector, at: Quadratic, inverse: Matrix) -> Assessment:
        frame, channels, y = self.measured.frame, self.measurement.channels, self.measurement.y
        expected, measured = (
            np.einsum("kii->ki", spectrum).real
            for spectrum in (at.cache[0], self.measured.periodogram)
        )
        levels = np.sqrt(np.diag(at.cache[3]) / (2 * frame.dt))
        unsteady = unsteadiness(frame, y, expected)
        notes = [
            *tone_diagnostics(find_tones(frame, y, expected)),
            *unsteadiness_diagnostics(unsteady),
        ]
        # Either of those spoils the fit too, and is the better thing to say.
        notes = notes or [*misfit_diagnostics(frame, channels, measured, expected)]
        notes += self._approximation()
        if self.plain:
            information = variance = self._hessian(unknowns, at.curvature)
        else:
            information, variance = self._sandwich(unknowns, at)
            if not np.isfinite(variance).all():
                variance = information
                message = (
                    "The model blows up under this excitation, so the errors cannot allow for "
                    "correlated lines, and are likely too small."
                )
                notes.append(Diagnostic("poor_fit", (), message))
            variance = unsteady * variance
        # The lines of a steady linear response are all but independent, as the likelihood has them.
        exact = isinstance(self.source, Analytic) and self.truth is None and unsteady == 1
        can_compare = not (self.plain or notes)  # each of those says why the parts would disagree
        return Assessment(
            information,
            variance,
            dict(zip(channels, levels.tolist(), strict=True)),
            (),
            tuple(notes),
            self._table(levels),
            noise_model=partial(Quadratic.zero, len(unknowns)) if exact else None,
            examine=partial(self._examine, at, information, variance) if can_compare else None,
        )

    def _examine(
        self,
        at: Quadratic,
        information: Matrix,
        variance: Matrix,
        diagnostics: tuple[Diagnostic, ...],
    ) -> Examination:
        """The parts are bands. A line's residual is its whitened periodogram's distance from 1."""
        _, inverse, jacobian, _ = jax.device_get(at.cache[:-1])
        white = inverse @ np.asarray(self.measured.periodogram) @ inverse.conj().swapaxes(1, 2)
        residual = (np.eye(white.shape[1]) - white).reshape(len(white), -1, 1)
        by_line = np.concatenate([jacobian.reshape(*residual.shape[:2], -1), residual], axis=2)
        columns = math.sqrt(self.measured.segments) * by_line.swapaxes(0, 1)
        grams = grams_of(columns, even_cuts(columns, invert(information).root))
        chance = Chance(greatest_inflation(information, variance), _TAIL_DOF)
        difference = disagreement("bands", grams, chance)
        return examine(Symptoms(diagnostics, [difference] if difference else [], information))

    def _sandwich(self, unknowns: Vector, at: Quadratic) -> tuple[Matrix, Matrix]:
        free, scores = len(self.measurement.task.start), self._scores(unknowns, at)
        bend = np.asarray(self.measured.bend(unknowns, at.curvature, free))
        with np.errstate(all="ignore"):
            variance = np.cov(scores.T) + bend
            if isinstance(self.source, Ensemble):
                variance = variance * (1 + self.measured.segments / self.source.count)
            elif self.truth is not None:  # the score's mean is the bias of linearising
                variance = variance + np.outer(scores.mean(0), scores.mean(0))
        return at.curvature + bend, variance

    def _approximation(self) -> Iterator[Diagnostic]:
        if self.truth is not None:
            message = (
                "Linearisation biases the estimates, and the errors "
                + ("leave that out" if self.plain else "are widened to allow for it")
                + '. The default, spectrum="simulate", has no such bias.'
            )
            yield Diagnostic("biased_by_linearization", (), message)

    def _table(self, levels: ByChannel) -> Table:
        task, frame = self.measurement.task, self.measured.frame
        f = frame.frequencies
        rows = tuple(
            (
                task.title + describe_channel(task.data, name),
                f"{f[0]:.3g} to {f[-1]:.3g}",
                f"{len(f)} x {frame.segments}",
                f"{level:.3g}",
            )
            for name, level in zip(self.measurement.channels, levels, strict=True)
        )
        return Table(("output", "band in Hz", "lines x segments", "noise level"), rows)

    def panels(self, unknowns: Vector, latent: LatentValues) -> list[Panel]:
        expected, channels = (
            np.asarray(self.quadratic(unknowns, latent).cache[0]),
            self.measurement.channels,
        )
        f, task, panels = self.measured.frame.frequencies, self.measurement.task, []
        width = max(1, len(f) // 250)
        pairs: Sequence[tuple[int, int]] = [(c, c) for c in range(len(channels))]
        for a, b in [*pairs, *itertools.pairwise(range(len(channels)))]:
            lines = tuple(
                Line(label, smoothed(f, width), np.abs(smoothed(values[:, a, b], width)), role)  # type: ignore[arg-type]
                for label, values, role in (
                    ("measured", self.measured.periodogram, "data"),
                    ("expected", expected, "model"),
                )
            )
            name = (
                describe_channel(task.data, channels[a])
                if a == b
                else f"{channels[a]} with {channels[b]}"
            )
            panels.append(
                Panel(task.title + name, "frequency [Hz]", "density per Hz", lines, "log")
            )
        return panels


def _range(fisher: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The unknowns' scales, and the eigenvalues and vectors of the directions that are not flat."""
    scale = np.sqrt(np.diag(fisher)) + (np.diag(fisher) == 0)
    values, vectors = np.linalg.eigh(fisher / scale / scale[:, None])
    kept = values > flatness() * values.max()
    return scale, values[kept], vectors[:, kept]


def _without(fisher: Matrix, noise: np.ndarray) -> np.ndarray:
    """Noise in a simulated Jacobian passes for information. Take out most of it."""
    scale, values, vectors = _range(fisher)
    whiten = vectors / np.sqrt(values) / scale[:, None]
    shares, turn = np.linalg.eigh(whiten.T @ noise @ whiten)
    root = (vectors * np.sqrt(values) * scale[:, None]) @ turn
    return root * (1 - shares.clip(0, 0.7)) @ root.T
