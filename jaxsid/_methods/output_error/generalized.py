"""Output error with a full covariance of the data."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import Self

import numpy as np
from jaxtyping import Float

from jaxsid._core.types import Array, Matrix, Scalar, Unknowns, Vector
from jaxsid._likelihood.method import Task
from jaxsid._likelihood.residuals.noise import whitener
from jaxsid._likelihood.residuals.resolution import unresolved_modes
from jaxsid._likelihood.residuals.sandwich import assessment
from jaxsid._likelihood.residuals.verdicts import Pattern, verdicts
from jaxsid._likelihood.term import Assessment, Given, LatentValues, Quadratic
from jaxsid._methods.output_error.simulation import Linearized, SimulationTerm


@dataclass(frozen=True, eq=False)
class GeneralizedTerm(SimulationTerm):
    """Each channel's known level is the RMS of its standard deviations."""

    _: KW_ONLY
    weights: Float[np.ndarray, "value value"]  # whitens the measured values

    @classmethod
    def with_covariance(cls, task: Task, covariance: Matrix) -> Self:
        term = SimulationTerm.of(task._replace(data=task.data.replace(sigma=None)))
        weights = whitener(covariance, term.count)
        variances = np.split(np.diag(covariance), np.cumsum(term.counts)[:-1])
        noise = dataclasses.replace(
            term.measurement.noise,
            known=np.sqrt([part.mean() for part in variances]),
            assumed=np.full(len(variances), np.nan),
        )
        measurement = dataclasses.replace(term.measurement, noise=noise)
        return cls(measurement, term.run, term.y, term.counts, term.own, weights=weights)

    @property
    def _constant(self) -> float:
        return float(self.count * np.log(2 * np.pi) / 2 - np.log(np.diag(self.weights)).sum())

    def quadratic(self, unknowns: Vector, latent: LatentValues) -> Quadratic:
        both = np.concatenate([block.both for block in self.blocks(unknowns)], axis=1)
        white = self.weights @ both[~np.isnan(self.run.grid.at_points(self.measurement.y).T)]
        gram, squares = white.T @ white, (both[..., -1] ** 2).sum(1)
        cache = Linearized(unknowns, squares[:, None, None], self.measurement.noise.known, None)
        return Quadratic.of_gram(gram, self.count, self._constant)._replace(cache=cache)

    def residuals(self, unknowns: Unknowns, given: Given | None) -> Float[Array, " value"]:
        return (
            self.weights * np.repeat(self.measurement.noise.known, self.counts)
        ) @ super().residuals(unknowns, {})

    def loss(self, unknowns: Unknowns, given: Given | None = None) -> Scalar:
        return (self.residuals(unknowns, given) ** 2).sum() / 2 + self._constant

    def assess(self, unknowns: Vector, at: Quadratic, inverse: Matrix) -> Assessment:
        measurement, shares = self.measurement, self.counts / self.count
        dof, level = shares * (self.count - (at.curvature * inverse).sum()), measurement.noise.known
        squares = at.cache.grams[:, -1, -1]
        notes = verdicts(measurement, level, Pattern.white(shares * at.squares), dof)
        task = measurement.task
        notes += unresolved_modes(task, self.run.stepper.system, unknowns[: len(task.start)])
        return assessment(measurement, at.curvature, at.curvature, level, (), squares, notes)
