"""The likelihood of filter error: that of a Kalman filter's innovations on one record."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Rows, Scalar, Unknowns
from jaxsid._data.dataset import DataSet
from jaxsid._data.record import Record, input_noise
from jaxsid._integrate.delays import LoggedInputs
from jaxsid._integrate.run import Block, Launch
from jaxsid._likelihood.likelihood import Given, Information, LeastSquares, Likelihood, Square
from jaxsid._likelihood.quadratic import Quadratic, Scatter
from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._likelihood.residuals.samples import ByPoint, Samples
from jaxsid._likelihood.residuals.screening import is_irregular
from jaxsid._likelihood.term import Unknown
from jaxsid._methods.filter_error import kalman
from jaxsid._methods.filter_error.disturbances import Disturbance
from jaxsid._methods.filter_error.input_noise import InputSpectrum
from jaxsid._methods.filter_error.kalman import Belief, Design, FilterData, Scores
from jaxsid._methods.filter_error.levels import SourceLevels
from jaxsid._methods.filter_error.run import FilterRun, unpadded
from jaxsid._methods.output_error.accuracy import clearly_inaccurate
from jaxsid._methods.output_error.loading import Loader
from jaxsid._models.parameters import Binder

_FRESH = Belief(np.zeros(()), np.zeros(()))  # a first block starts from its own


@pytree
class FilterLikelihood(Likelihood, LeastSquares):
    design: Design
    launch: Launch
    rows: Rows
    samples: Samples
    input_noise: Float[Array, "point coefficient"] | None
    loader: Loader
    levels: Float[Array, " level"]  # the starts of the unknowns after the initial states
    measured: Int[Array, " value"]  # the places of the first data, channel after channel
    floored: tuple[tuple[int, str], ...] = static()  # the sources that have a floor, and its input

    @staticmethod
    def of(
        measurement: Measurement,
        run: FilterRun,
        disturbances: Sequence[Disturbance],
        own: Sequence[Unknown],
    ) -> "FilterLikelihood":
        parts = [
            unpadded(*jax.device_get(pair)) for pair in zip(run.blocks, run.measured, strict=False)
        ]
        rows, measured = jax.tree.map(lambda *x: np.concatenate(x), *parts)
        samples, states = Samples.of(measurement, run.grid, len(rows)), list(run.launch.unknown)
        x0, starts = np.array(run.launch.x0), np.array([unknown.start for unknown in own])
        x0[states] = starts[: len(states)]
        floored = np.flatnonzero(np.asarray(run.design.floors).any(1)).tolist()
        logged = LoggedInputs.of(measurement.task.model, run.stepper.system)
        return FilterLikelihood(
            run.design,
            Launch(run.stepper.reversible(), x0, run.launch.unknown),
            rows,
            samples,
            measured.input_noise,
            dataclasses.replace(run.loader, logged=logged),
            starts[len(states) :],
            samples.measured,
            tuple((j, disturbances[j].target) for j in floored),
        )

    def with_data(self, data: DataSet, binder: Binder) -> Self:
        """The floors of the inputs' spectra stay those of the first data."""
        record = cast(Record, data)
        inputs, parts = record.inputs, {}
        for name, level in input_noise(record).items():
            inputs[name] = inputs[name] - InputSpectrum.of(inputs[name]).expected_noise(level)
        for j, name in self.floored:
            floor = jnp.sqrt(self.design.floors[j].sum() / (2 * record.dt))
            driven = self.loader.inputs[self.design.sources[j].column]
            parts[driven] = InputSpectrum.of(inputs[name]).expected_noise(floor)
        grid = self.loader.grid(record, inputs)
        samples = self.samples.with_data(record, grid)
        known = jnp.where(samples.noise.held > 0, samples.noise.assumed, samples.noise.known)
        return dataclasses.replace(
            self,
            design=dataclasses.replace(self.design, noise=jnp.nan_to_num(known)),
            launch=self.loader.launch(self.launch, record, binder),
            rows=grid.rows(0, len(grid)),
            samples=samples,
            input_noise=self.loader.grid(record, parts).rows(0, len(grid))[:, 2:]
            if parts
            else None,
        )

    def own_starts(self) -> Float[Array, " own"]:
        return jnp.append(self.launch.x0[np.array(self.launch.unknown, int)], self.levels)

    @property
    def _record(self) -> tuple[Block, FilterData]:
        profile = None if self.samples.profile is None else self.samples.profile**2
        return Block(self.rows, None, True), FilterData(self.samples.y, profile, self.input_noise)

    def _innovations(self, launch: Launch, unknowns: Unknowns) -> tuple[ByPoint, ByPoint]:
        """Predictions less the data, in their deviations, or zero; and those deviations, or 1."""
        _, found = kalman.predictions(self.design, launch, unknowns, _FRESH, *self._record)
        y, seen = self.samples.y, self.samples.seen
        deviations = jnp.sqrt(jnp.where(seen, found[:, 1], 1))
        return jnp.where(seen, found[:, 0] - jnp.where(seen, y, 0), 0) / deviations, deviations

    def loss(self, unknowns: Unknowns, given: Given | None = None) -> Scalar:
        z, deviations = self._innovations(self.launch, unknowns)
        constant = self.samples.counts.sum() * math.log(2 * math.pi) / 2
        loss = (z**2 / 2 + jnp.log(deviations)).sum() + constant
        return jnp.where((self.design.levels(self.launch, unknowns) < 0).any(), jnp.inf, loss)

    def residuals(self, unknowns: Unknowns, given: Given) -> Float[Array, " value"]:
        return self._innovations(self.launch, unknowns)[0].T.ravel()[self.measured]

    def _scores(self, unknowns: Unknowns) -> Scores:
        return kalman.scores(self.design, self.launch, unknowns, (_FRESH, _FRESH), *self._record)[1]

    def _levels(self, unknowns: Unknowns) -> tuple[SourceLevels, SourceLevels]:
        sources = SourceLevels.of_sources(self.design, self.launch, unknowns)
        return sources, SourceLevels.of_sensors(self.design, unknowns)

    def quadratic(self, unknowns: Unknowns) -> Quadratic:
        scores, (sources, sensors) = self._scores(unknowns), self._levels(unknowns)
        at = Quadratic.of_gram(scores.grams.sum(0), self.samples.counts.sum())  # type: ignore[arg-type]
        at = at._replace(cost=scores.cost, squares=scores.grams[0, -1, -1], cache=scores)  # type: ignore[arg-type]
        return sensors.guarded(sources.guarded(at))

    def barrier(self, unknowns: Unknowns, gradient: Unknowns) -> Square:
        sources, _ = self._levels(unknowns)
        return sources.along(sources.barrier(gradient))

    def information(self, unknowns: Unknowns, at: Quadratic, inverse: Square) -> Information:
        scores, (sources, sensors) = at.cache, self._levels(unknowns)
        fisher, count = scores.grams.sum(0)[:-1, :-1], self.samples.counts.sum()
        bend = sensors.bend(fisher)

        def after(step: Unknowns) -> Square:
            return self._scores(unknowns + step).grams.sum(0)[:-1, :-1] + bend

        dof = jnp.maximum(count - ((fisher + bend) * inverse).sum(), 0.5)
        estimated = bool(len(sensors.values)) | sources.jacobian.any()
        information = sources.restricted(at.gradient, fisher + bend, after)
        information = information * jnp.where(estimated, dof / count, 1)
        scatter = Scatter(information * estimated, dof)  # type: ignore[arg-type]
        z = scores.mean[..., -1]
        doubtful = is_irregular(z, self.samples.seen)
        if self.design.nodes is None and self.launch.stepper.equal_substeps:
            finer, deviations = self._innovations(self.launch.with_halved_steps(), unknowns)
            doubtful |= clearly_inaccurate(finer - z, deviations.min(0), self.samples)
        return Information(information, None, (scatter,), doubtful)
