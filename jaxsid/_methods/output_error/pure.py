"""Output error on one record as a pytree: for estimators, objectives and batches."""

import dataclasses
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Count, Outputs, Rows, Scalar, Unknowns
from jaxsid._data.dataset import DataSet
from jaxsid._data.record import Record
from jaxsid._integrate import loops
from jaxsid._integrate.run import Block, Launch
from jaxsid._likelihood.pure import Precision, PureTerm, Square
from jaxsid._likelihood.residuals.noise import robust_slope, robust_weight
from jaxsid._likelihood.residuals.pure_samples import ByPoint, Samples
from jaxsid._likelihood.term import Given, LeastSquares, Quadratic, Scatter
from jaxsid._methods.output_error.accuracy import clearly_inaccurate
from jaxsid._methods.output_error.linearizing import linearize_block
from jaxsid._methods.output_error.loading import Loader
from jaxsid._models.parameters import Binder


class Linearization(NamedTuple):
    both: Float[Array, "channel point unknown+1"]  # [Jacobian, residual], evened
    grams: Float[Array, "channel unknown+1 unknown+1"]
    level: Outputs


@pytree
class FreeRun:
    """A model's run through one record, beside what was measured."""

    launch: Launch
    rows: Rows
    samples: Samples
    points: Count | None = None  # to step through; None for all, as reverse mode needs

    def outputs(self, unknowns: Unknowns) -> ByPoint:
        return loops.outputs(*self.launch(unknowns, self.rows[0]), self.rows, self.points)[1]

    def quadratic(self, unknowns: Unknowns) -> Quadratic:
        """Its `cache` is a `Linearization`."""
        samples, level = self.samples, None
        noise, counts = samples.noise, samples.counts
        if noise.robust:
            level = noise.moving_level(samples.misfit(self.outputs(unknowns)), counts)
        weights = None if samples.profile is None else 1 / samples.profile
        block = Block(self.rows, self.points, True)
        _, (both, grams, penalty) = linearize_block(
            self.launch, unknowns, (0.0, 0.0), block, samples.y, level, weights
        )
        at = noise.quadratic(grams, counts, None if level is None else (level, penalty))
        level = noise.level(grams[:, -1, -1], counts) if level is None else level
        return at.plus(samples.log_profile)._replace(cache=Linearization(both, grams, level))


@jax.jit
def _misfit(run: FreeRun, unknowns: Unknowns) -> ByPoint:
    return run.samples.misfit(run.outputs(unknowns))


@pytree
class PureOutputError(PureTerm, LeastSquares):
    run: FreeRun
    loader: Loader
    measured: Int[Array, " value"]  # the places of the first data, channel after channel
    estimated: tuple[int, ...] = static()  # the channels whose noise is

    def load(self, data: DataSet, binder: Binder) -> Self:
        record = cast(Record, data)
        grid = self.loader.grid(record, record.inputs)
        launch = self.loader.launch(self.run.launch, record, binder)
        run = FreeRun(launch, grid.rows(0, len(grid)), self.run.samples.load(record, grid))
        return dataclasses.replace(self, run=run)

    def own_starts(self) -> Float[Array, " own"]:
        return self.run.launch.x0[np.array(self.run.launch.unknown, int)]

    def _level(self, misfit: ByPoint, given: Given | None) -> Outputs:
        samples = self.run.samples
        if given is None:
            return samples.noise.moving_level(misfit, samples.counts)
        return samples.noise.given_level(samples.channels, given)

    def best_noise(self, unknowns: Unknowns) -> dict[str, Scalar]:
        level = self._level(_misfit(self.run, unknowns), None)
        return {self.run.samples.channels[c]: level[c] for c in self.estimated}

    def loss(self, unknowns: Unknowns, given: Given | None = None) -> Scalar:
        misfit, samples = _misfit(self.run, unknowns), self.run.samples
        return (
            samples.noise.loss(misfit, samples.counts, self._level(misfit, given))
            + samples.log_profile
        )

    def residuals(self, unknowns: Unknowns, given: Given) -> Float[Array, " value"]:
        misfit = _misfit(self.run, unknowns)
        return (misfit / self._level(misfit, given)).T.ravel()[self.measured]

    def quadratic(self, unknowns: Unknowns) -> Quadratic:
        return self.run.quadratic(unknowns)

    def precision(self, unknowns: Unknowns, at: Quadratic, inverse: Square) -> Precision:
        (both, grams, level), samples = at.cache, self.run.samples
        noise, counts = samples.noise, samples.counts
        dof = counts - jnp.einsum("cij,ij->c", grams[:, :-1, :-1], inverse) / level**2
        level = noise.level(level**2 * counts if noise.robust else grams[:, -1, -1], dof)
        z = both[..., -1].T / level
        inaccurate = self._inaccurate(unknowns, z, level)
        if not noise.robust:
            by_channel = grams[:, :-1, :-1] / level[:, None, None] ** 2
            scatters = (Scatter(by_channel[c], dof[c] + noise.held[c]) for c in self.estimated)
            return Precision(
                by_channel.sum(0), None, tuple(scatters), samples.is_irregular(z) | inaccurate
            )
        gain = jnp.maximum((robust_slope(z) * samples.seen).sum(0) / counts, 0.1)
        z = z * robust_weight(z)
        power = jnp.maximum((z**2).sum(0) / counts, 0.5)
        plain = jnp.einsum("cni,cnj,c->cij", both[..., :-1], both[..., :-1], level**-2)
        information, variance = (jnp.tensordot(factors, plain, 1) for factors in (gain, power))
        return Precision(information, variance, (), samples.is_irregular(z) | inaccurate)

    def _inaccurate(self, unknowns: Unknowns, z: ByPoint, level: Outputs) -> Bool[Array, ""] | bool:
        run, unknowns, z, level = jax.lax.stop_gradient((self.run, unknowns, z, level))
        if not run.launch.stepper.equal_substeps:
            return False
        finer = dataclasses.replace(run, launch=run.launch.with_halved_steps())
        return clearly_inaccurate(_misfit(finer, unknowns) / level - z, level, run.samples)
