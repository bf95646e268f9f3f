"""The likelihood of output error: a model's run through one record, beside what was measured."""

import dataclasses
from typing import Self, cast

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Count, Outputs, Rows, Scalar, Unknowns
from jaxsid._data.dataset import DataSet
from jaxsid._data.record import Record
from jaxsid._integrate import loops
from jaxsid._integrate.run import Block, Launch, block_sensitivities
from jaxsid._likelihood.residuals.least_squares import Augmented, LeastSquaresLikelihood, Misfit
from jaxsid._likelihood.residuals.noise import Noise
from jaxsid._likelihood.residuals.samples import Samples
from jaxsid._methods.output_error.accuracy import clearly_inaccurate
from jaxsid._methods.output_error.loading import Loader
from jaxsid._methods.output_error.periods import Periods
from jaxsid._methods.output_error.projections import Projection
from jaxsid._models.parameters import Binder


@pytree
class OutputErrorLikelihood(LeastSquaresLikelihood):
    launch: Launch
    rows: Rows
    samples: Samples
    loader: Loader | None  # None in a batch, whose members bring their own rows
    projection: Projection | None = None
    periods: Periods | None = static(default=None)
    has_covariance: bool = static(default=False)  # which then stands for any `sigma`
    points: Count | None = None  # to step through; None for all, as reverse mode needs

    def with_data(self, data: DataSet, binder: Binder) -> Self:
        record, loader = cast(Record, data), cast(Loader, self.loader)
        if self.periods is not None:
            record = self.periods.with_run_in(self.periods.mean(record))
        grid = loader.grid(record, record.inputs)
        samples = self.samples.with_data(record, grid)
        if self.has_covariance:
            samples = dataclasses.replace(self.samples, y=samples.y)
        launch = loader.launch(self.launch, record, binder)
        return dataclasses.replace(
            self, launch=launch, rows=grid.rows(0, len(grid)), samples=samples
        )

    def for_stacking(self) -> Self:
        return dataclasses.replace(self, loader=None, periods=None)

    def own_starts(self) -> Float[Array, " own"]:
        return self.launch.x0[np.array(self.launch.unknown, int)]

    @property
    def factorizes(self) -> bool:
        return self.launch.stepper.system.factorizes

    @property
    def noise_model(self) -> Noise:
        return self.samples.noise

    @property
    def seen(self) -> Bool[Array, "value channel"]:
        seen = self.samples.seen
        return seen if self.projection is None else self.projection.seen(seen)

    @property
    def counts(self) -> Float[Array, " channel"]:
        seen = self.samples.seen
        return self.samples.counts if self.projection is None else self.projection.counts(seen)

    @property
    def constant(self) -> Scalar:
        return self.samples.log_profile if self.projection is None else self.projection.constant

    def outputs(self, unknowns: Unknowns) -> Float[Array, "point channel"]:
        return loops.outputs(*self.launch(unknowns, self.rows[0]), self.rows, self.points)[1]

    def misfit(self, unknowns: Unknowns) -> Misfit:
        misfit = self.samples.misfit(self.outputs(unknowns))
        return misfit if self.projection is None else self.projection(misfit.T[..., None])[..., 0].T

    def augmented(self, unknowns: Unknowns) -> Augmented:
        """By the sensitivity equations, which are stepped along with the model."""
        block, profile = Block(self.rows, self.points, True), self.samples.profile
        _, by_point = block_sensitivities(self.launch, unknowns, (0.0, 0.0), block, self.samples.y)
        by_channel = (by_point if profile is None else by_point / profile[..., None]).swapaxes(0, 1)
        return by_channel if self.projection is None else self.projection(by_channel)

    def is_inaccurate(
        self, unknowns: Unknowns, z: Misfit, level: Outputs
    ) -> Bool[Array, ""] | bool:
        fixed, unknowns, z, level = jax.lax.stop_gradient((self, unknowns, z, level))
        if not fixed.launch.stepper.equal_substeps:
            return False
        finer = dataclasses.replace(fixed, launch=fixed.launch.with_halved_steps())
        return clearly_inaccurate(finer.misfit(unknowns) / level - z, level, fixed.samples)
