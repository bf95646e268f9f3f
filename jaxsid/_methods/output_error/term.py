"""The term of one free run through a whole record."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxsid._core.types import Vector
from jaxsid._likelihood.batch import Batchable
from jaxsid._likelihood.pure import Traceable
from jaxsid._likelihood.residuals.pure_samples import Samples
from jaxsid._likelihood.term import Quadratic, Shortenable
from jaxsid._methods.output_error.horizon import first_points, half_cycle
from jaxsid._methods.output_error.loading import Loader
from jaxsid._methods.output_error.pure import FreeRun, PureOutputError
from jaxsid._methods.output_error.shared_run import Member, SharedRun
from jaxsid._methods.output_error.simulation import SimulationTerm

_WORTH_FORESEEING = 10_000  # points


@dataclass(frozen=True, eq=False)
class OutputErrorTerm(SimulationTerm, Shortenable, Batchable, Traceable):
    def first_share(self) -> float:
        return half_cycle(self.measurement)

    def shortened(self, share: float) -> Self:
        if share >= 1:
            return self
        points, counts = first_points(self.measurement, self.run.grid, share, len(self.own))
        return dataclasses.replace(self, run=self.run.until(points), counts=counts)

    def foreseen(self, unknowns: Vector, coarse: Quadratic) -> Quadratic | None:
        noise, (_, grams, _, only) = self.measurement.noise, coarse.cache
        if only is None or noise.robust or len(self.run.grid) < _WORTH_FORESEEING:
            return None
        misfit, grams = self.misfit(self.run.outputs(unknowns)).T, grams.copy()
        grams[:, -1] = grams[:, :, -1] = np.einsum("cn,cni->ci", misfit, only.both)
        grams[:, -1, -1] = (misfit**2).sum(1)
        at = noise.quadratic(grams, self.counts, None)
        return at.plus(self.measurement.log_profile)

    def pure(self) -> PureOutputError | None:
        measurement, run = self.measurement, self.run
        if measurement.task.model.delays:  # such a model holds the record's inputs itself
            return None
        samples, launch = (
            Samples.of(measurement, run.grid),
            run.using(run.stepper.reversible()).launch,
        )
        return PureOutputError(
            FreeRun(launch, run.all_rows(), samples),
            Loader.of(measurement, run.stepper.system),
            np.flatnonzero(samples.seen.T),
            tuple(np.flatnonzero(np.isnan(measurement.noise.known)).tolist()),
        )

    def batched(self) -> tuple[SharedRun, Member] | None:
        run, noise = self.run, self.measurement.noise
        plain = not (noise.robust or self.weights_by_block or self.measurement.task.model.delays)
        one_piece = len(run.blocks) == 1 and run.grid.samples is None
        even_work = run.stepper.equal_substeps and not run.stepper.system.jumps
        if not (plain and one_piece and even_work):
            return None
        block = run.blocks[0]
        member = Member(run.launch.x0, block.rows, self.y[0], noise, self.counts)
        return SharedRun.of(run.launch, int(block.length), member.y.size), member
