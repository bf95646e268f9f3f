"""The term of a Kalman filter's run through one record."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxsid._core.types import Array, ByChannel, Matrix, Unknowns, Vector
from jaxsid._core.views import Diagnostic, Panel
from jaxsid._data.record import input_noise
from jaxsid._integrate.run import Launch
from jaxsid._likelihood.quadratic import Assessment, Quadratic
from jaxsid._likelihood.residuals.display import innovation_panels
from jaxsid._likelihood.residuals.innovations import Innovations, assess_innovations
from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._likelihood.residuals.resolution import unresolved_modes
from jaxsid._likelihood.term import (
    Concurrent,
    InitialStates,
    LatentValues,
    Refinable,
    Shortenable,
    Smoothing,
    StateEstimates,
    Term,
    Unknown,
)
from jaxsid._methods.filter_error.disturbances import Disturbance
from jaxsid._methods.filter_error.input_noise import noise_share
from jaxsid._methods.filter_error.kalman import Scores
from jaxsid._methods.filter_error.levels import SourceLevels
from jaxsid._methods.filter_error.likelihood import FilterLikelihood
from jaxsid._methods.filter_error.run import FilterRun
from jaxsid._methods.filter_error.smoother import smoothed_by_name
from jaxsid._methods.output_error.accuracy import ROUGH_SUBSTEPS, allowed_error, inaccuracy
from jaxsid._methods.output_error.horizon import first_points, half_cycle

_LONG = 10_000  # points, from which it pays to take Jacobians on coarser steps
_OVERSTATED = 0.25  # a disturbance below this share of what a `sigma` implies refutes it
_UNDERSTATED = 1.03  # a factor on a noise level, beyond the scatter of its estimate
_ROUGH = 0.1  # of the innovations: the integration error that will do to start a search


class Filtered(NamedTuple):
    unknowns: Vector
    fisher: Matrix
    only_block: Scores | None  # kept, to save computing it again


@dataclass(frozen=True, eq=False)
class FilterTerm(Term, InitialStates, Refinable, Shortenable, Smoothing, Concurrent):
    """Its own unknowns are initial states, disturbances' levels, and then the sensors' noise."""

    measurement: Measurement
    run: FilterRun
    counts: Int[np.ndarray, " channel"]  # of the samples in use
    disturbances: tuple[Disturbance, ...]
    peaks: Mapping[str, float]  # the highest density of each measured input
    implied: Mapping[str, float]  # the density of the disturbance that an input's `sigma` leaves
    felt: Mapping[tuple[str, str], float]  # an output's noise, by the noisy input it feels and name
    own: tuple[Unknown, ...] = ()

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    @property
    def is_worth_a_thread(self) -> bool:
        return self.run.is_worth_a_thread

    def quadratic(self, unknowns: Vector, latent: LatentValues) -> Quadratic:
        gram, cost, squares = np.zeros(()), 0.0, 0.0
        for scores in self.run.scores(unknowns):
            grams = np.asarray(scores.grams)
            gram, cost, squares = (
                gram + grams.sum(0),
                cost + float(scores.cost),
                squares + grams[0, -1, -1],
            )
        kept = scores if len(self.run.blocks) == 1 else None
        at = Quadratic(cost, gram[-1, :-1], gram[:-1, :-1], squares, self.count)
        return self._guarded(unknowns, at._replace(cache=Filtered(unknowns, at.curvature, kept)))

    def _sources(self, unknowns: Vector) -> SourceLevels:
        return SourceLevels.of_sources(self.run.design, self.run.launch, unknowns)

    def _guarded(self, unknowns: Vector, at: Quadratic) -> Quadratic:
        at = self._sources(unknowns).guarded(at)
        return SourceLevels.of_sensors(self.run.design, unknowns).guarded(at)

    def quadratic_reusing_jacobian(self, unknowns: Vector, coarse: Quadratic) -> Quadratic | None:
        scores: Scores | None = coarse.cache.only_block
        if scores is None or len(self.run.grid) < _LONG:
            return None
        predicted, variances = self.run.predictions(unknowns).swapaxes(0, 1)
        y = self.run.grid.at_points(self.measurement.y)
        z = np.where(y == y, predicted - y, 0) / np.sqrt(variances)
        parts = ((scores.mean, z), (scores.variance, (1 - z**2) / math.sqrt(2)))
        gradient = sum(np.einsum("nci,nc->i", np.asarray(a)[: len(z)], b) for a, b in parts)[:-1]
        cost = ((z**2).sum() + np.log(2 * math.pi * variances[y == y]).sum()) / 2
        at = Quadratic(cost, gradient, coarse.cache.fisher, (z**2).sum(), self.count)
        return self._guarded(unknowns, at)

    @cached_property
    def likelihood(self) -> FilterLikelihood:
        return FilterLikelihood.of(self.measurement, self.run, self.disturbances, self.own)

    def assess(self, unknowns: Vector, at: Quadratic, inverse: Matrix) -> Assessment:
        task, design = self.measurement.task, self.run.design
        sources, sensors = self._sources(unknowns), SourceLevels.of_sensors(design, unknowns)
        noise, bend = np.array(design.noise), np.asarray(sensors.bend(at.cache.fisher))
        noise[list(design.unknown_noise)] = sensors.values

        def after(step: Unknowns) -> Matrix:
            return self.quadratic(np.asarray(unknowns + step), None).cache.fisher + bend

        given, floors = input_noise(task.data), self._input_noise(sources.values)
        felt_notes = list(self._restore_felt_noise(noise, given | floors))
        found = assess_innovations(
            self.measurement,
            self._stretches(at.cache),
            at.cache.fisher + bend,
            lambda information: np.asarray(sources.restricted(at.gradient, information, after)),
            inverse,
            noise,
            is_level=np.asarray(sensors.jacobian.any(0) | sources.jacobian.any(0)),
            noisy_inputs=bool(given or floors),
        )
        notes = (
            *unresolved_modes(task, self.run.stepper.system, unknowns[: len(task.start)]),
            *self._outweighed_inputs(sources.values),
            *self._overstated_noise(sources, at.cache.fisher),
            *found.diagnostics,
            *map(_estimated_noise, floors.items()),
            *felt_notes,
        )
        return found._replace(noise=given | floors | found.noise, diagnostics=notes)

    def _restore_felt_noise(
        self, noise: ByChannel, noisy: Mapping[str, float]
    ) -> Iterator[Diagnostic]:
        """It raises the `noise` in place.

        What is unknown of a noisy input ends with its band, but the filter takes it as white. So
        beyond that band it stands in for some of the noise of an output that feels it.
        """
        for (name, channel), level in self.felt.items():
            c = self.measurement.channels.index(channel)
            if name in noisy and level > _UNDERSTATED * noise[c]:
                message = (
                    f"The noise of {channel!r} is {level:.3g}. The filter's own level for it is "
                    f"lower, since the disturbance on {name!r} stands in for the rest."
                )
                noise[c] = level
                yield Diagnostic("assumed_noise", (), message, "note")

    def _stretches(self, at: Filtered) -> Iterator[Innovations]:
        blocks = self.run.scores(at.unknowns) if at.only_block is None else [at.only_block]
        for scores, block, measured in zip(
            blocks, self.run.blocks, self.run.measured, strict=False
        ):
            mean, variance, deviations, y = (
                np.asarray(part, float)[: block.length].swapaxes(0, 1)
                for part in (*scores[:3], measured.y)
            )
            # Each column is kept together in memory, where filters find it fastest.
            mean = np.ascontiguousarray(mean.swapaxes(1, 2)).swapaxes(1, 2)
            yield Innovations(mean, variance[..., -1], deviations, y, np.asarray(scores.grams))

    def _input_noise(self, levels: Array) -> dict[str, float]:
        """By input, the noise that was estimated."""
        floors, dt = np.asarray(self.run.design.floors).sum(1), self.measurement.task.data.dt
        shares = np.asarray(noise_share(levels, floors)) if floors.any() else floors
        return {
            self.disturbances[j].target: math.sqrt(shares[j] * floors[j] / (2 * dt))
            for j in np.flatnonzero(shares > 0.01)
        }

    def _outweighed_inputs(self, levels: Array) -> Iterator[Diagnostic]:
        for disturbance, level in zip(self.disturbances, levels, strict=True):
            if disturbance.is_white and level > self.peaks.get(disturbance.target, np.inf):
                message = (
                    f"The disturbance outweighs the measured {disturbance.target!r} at every "
                    "frequency, so that input explains little. The search may be in a local "
                    "minimum, or the input's sign, place or timing may be wrong. Check those."
                )
                yield Diagnostic("poor_fit", (), message)

    def _overstated_noise(self, sources: SourceLevels, fisher: Matrix) -> Iterator[Diagnostic]:
        highest = sources.values + 3 * (sources.information(fisher) + 1e-300) ** -0.5
        for name, implied in self.implied.items():
            level = highest[
                np.array([d.target == name and d.is_white for d in self.disturbances])
            ].sum()
            if level < _OVERSTATED * implied:
                message = (
                    f"The response shows far less noise on {name!r} than its `sigma` says. Too "
                    "much of that input was then taken out, which biases the estimates. Give its "
                    "true level, or leave that `sigma` out."
                )
                yield Diagnostic("assumed_noise", (), message)

    def initial_states(self, unknowns: Vector, at: Quadratic, covariance: Matrix) -> StateEstimates:
        task, launch = self.measurement.task, self.run.launch
        states = {
            name: (float(x), 0.0) for name, x in zip(task.model.states, launch.x0, strict=False)
        }
        errors = np.sqrt(np.diag(covariance))
        for i, state in enumerate(launch.unknown, len(task.start)):
            states[task.model.states[state]] = (float(unknowns[i]), float(errors[i]))
        return states

    def panels(self, unknowns: Vector, latent: LatentValues) -> list[Panel]:
        found = self.run.grid.at_samples(self.run.predictions(unknowns))
        return innovation_panels(self.measurement, found[:, 0], found[:, 1])

    @cached_property
    def _reader(self) -> tuple[Launch, np.ndarray]:
        return self.run.reading_all(self.disturbances)

    def smoothed(self, unknowns: Vector) -> dict[str, Float[np.ndarray, "2 sample"]]:
        levels = np.asarray(self._sources(unknowns).values)
        return smoothed_by_name(
            self.measurement.task, self.run, self._reader, self.disturbances, unknowns, levels
        )

    def _allowed(self, outputs: np.ndarray, inflation: float | None) -> ByChannel:
        """The RMS integration error. Without `inflation`, that which will do to start a search."""
        errors = outputs - self.run.grid.at_points(self.measurement.y)[: len(outputs)]
        seen = np.maximum((errors == errors).sum(0), 1)
        level = np.sqrt(np.nansum(errors**2, axis=0) / seen)
        if inflation is None:
            return np.maximum(_ROUGH * level, 1e-3 * self.measurement.spread)
        return allowed_error(self.measurement, level, inflation, self.run.stepper.tolerance)

    def prepared(self, unknowns: Vector, rough: bool) -> Self:
        if not self.run.stepper.automatic:
            return self

        def allowed(outputs: np.ndarray) -> ByChannel:
            if rough:
                return self._allowed(outputs, None)
            return np.minimum(1e-5 * self.measurement.spread, self._allowed(outputs, 1.0))

        trial = self.run.until(4096) if rough else self.run
        run, excess = trial.tuned(unknowns, allowed, ROUGH_SUBSTEPS if rough else 64)
        return (
            dataclasses.replace(self, run=self.run.using(run.stepper)) if excess < np.inf else self
        )

    def refined(
        self, unknowns: Vector, latent: LatentValues, at: Quadratic, inflation: float
    ) -> tuple[Self, tuple[Diagnostic, ...]]:
        run, excess = self.run.refined(unknowns, lambda x: self._allowed(x, inflation))
        if run is not self.run:
            if len(run.grid) >= _LONG:
                run = run.with_coarse_jacobian(unknowns)
            return dataclasses.replace(self, run=run), ()
        return self, () if self.run.design.nodes is not None else inaccuracy(run.stepper, excess)

    def first_share(self) -> float:
        return 4 * half_cycle(self.measurement)

    def shortened(self, share: float) -> Self:
        if share >= 1:
            return self
        points, counts = first_points(self.measurement, self.run.grid, share, len(self.own))
        return dataclasses.replace(self, run=self.run.until(points), counts=counts)


def _estimated_noise(item: tuple[str, float]) -> Diagnostic:
    message = (
        f"The flat floor of the spectrum of {item[0]!r} is taken for noise of {item[1]:.3g}, and "
        "the estimates allow for that. If you know its noise, give that as `sigma`."
    )
    return Diagnostic("assumed_noise", (), message, "note")
