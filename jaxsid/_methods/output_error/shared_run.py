"""Plain output error as pure functions of one record's arrays, for `vmap`."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Count, Rows, State, Unknowns
from jaxsid._integrate.grid import split_row
from jaxsid._integrate.run import Launch
from jaxsid._integrate.steppers import Stepper
from jaxsid._likelihood.batch import RefinableLoss
from jaxsid._likelihood.joint import with_priors
from jaxsid._likelihood.quadratic import Quadratic
from jaxsid._likelihood.residuals.noise import Noise
from jaxsid._likelihood.residuals.samples import Samples
from jaxsid._likelihood.residuals.suspicion import chain_sums
from jaxsid._methods.output_error.likelihood import OutputErrorLikelihood
from jaxsid._models.equilibrium import linearized_rates
from jaxsid._models.priors import PurePriors

PIECES = 8  # of a member's padded rows, whose count is a power of two


class Member(NamedTuple):
    """What differs between the records of a batch."""

    x0: State
    rows: Rows
    y: Float[Array, "point channel"]
    noise: Noise
    counts: Int[Array, " channel"]


class Inspection(NamedTuple):
    residual: Float[Array, "*member point channel"]
    error: Float[Array, "*member channel"]  # the outputs' RMS change under finer steps
    size: Float[Array, "*member channel"]  # their mean size
    tangent: Float[Array, "*member state state"]  # the Jacobian of the rates, at zero
    chain_sums: Float[Array, "*member channel 2 unknown+2"] | None  # None if no fault could show
    prior: Float[Array, "*member unknown unknown"]  # the priors' curvature


@pytree
class SharedRun(RefinableLoss):
    launch: Launch  # each member brings its own `x0`
    finer: Count  # the substeps against which the error is measured
    points: Count  # to step through
    priors: PurePriors
    values: int = static()

    @staticmethod
    def of(launch: Launch, points: Count, priors: PurePriors, values: int) -> "SharedRun":
        finer = launch.stepper.finer(2**launch.stepper.order).substeps
        return SharedRun(launch, finer, np.int32(points), priors, values)

    def using(self, stepper: Stepper) -> "SharedRun":
        launch = dataclasses.replace(self.launch, stepper=stepper)
        return SharedRun.of(launch, self.points, self.priors, self.values)

    @property
    def effort(self) -> int:
        return int(self.launch.stepper.substeps)

    @property
    def residual_count(self) -> int:
        return self.values

    @property
    def factorizes(self) -> bool:
        return self.launch.stepper.system.factorizes

    def _run(self, member: Member, substeps: Count) -> OutputErrorLikelihood:
        """The member as an estimator runs it, but with counts of steps that compile nothing."""
        stepper = dataclasses.replace(self.launch.stepper, substeps=substeps)
        samples = Samples(member.y, None, member.noise, ())
        launch = Launch(stepper, member.x0, self.launch.unknown)
        return OutputErrorLikelihood(
            np.zeros(0, int), (), (), launch, member.rows, samples, None, points=self.points
        )

    def quadratic(self, member: Member, unknowns: Unknowns, remaining: Count) -> Quadratic:
        """Its `cache` is the Gram matrices of `PIECES` equal lengths, by piece and channel."""
        at = self._run(member, self.launch.stepper.substeps).quadratic(unknowns)
        channels, _, columns = at.cache.augmented.shape
        pieces = at.cache.augmented.reshape(channels, PIECES, -1, columns)
        grams = jnp.einsum("cpni,cpnj->pcij", pieces, pieces)
        return with_priors(at, self.priors, unknowns)._replace(cache=grams)

    def inspect(self, member: Member, unknowns: Unknowns) -> Inspection:
        def outputs(substeps: Count) -> Float[Array, "point channel"]:
            return self._run(member, substeps).outputs(unknowns)

        usual, finer = jax.lax.map(outputs, jnp.array([self.launch.stepper.substeps, self.finer]))
        live = jnp.append(True, member.rows[:-1, 1] > 0)[:, None]
        error, size = (
            jnp.where(live, x, 0).sum(0) / live.sum()
            for x in ((finer - usual) ** 2, jnp.abs(usual))
        )
        residual = jnp.where(jnp.isnan(member.y), 0, usual - member.y)
        stepper, row = self.launch.stepper, member.rows[0]
        free, inputs = unknowns[: stepper.system.binder.size], 0 * split_row(row)[2][0]
        tangent = linearized_rates(stepper.system, free, row[0], 0 * member.x0)[1]
        sums = None
        if len(inputs) or member.y.shape[1] > 1:
            augmented = self._run(member, stepper.substeps).augmented(unknowns)
            sums = chain_sums(augmented, member.y.T)
        return Inspection(
            residual, jnp.sqrt(error), size, tangent, sums, self.priors.curvature(unknowns)
        )
