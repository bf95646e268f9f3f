"""Output error with a full covariance of the data."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxsid._core.types import Matrix, Vector
from jaxsid._likelihood.method import Task
from jaxsid._likelihood.quadratic import Assessment, Quadratic
from jaxsid._likelihood.residuals.noise import whitener
from jaxsid._likelihood.residuals.resolution import unresolved_modes
from jaxsid._likelihood.residuals.sandwich import assessment
from jaxsid._likelihood.residuals.verdicts import ResidualStatistics, verdicts
from jaxsid._methods.output_error.likelihood import OutputErrorLikelihood
from jaxsid._methods.output_error.projected import ProjectedTerm
from jaxsid._methods.output_error.projections import Whitening
from jaxsid._methods.output_error.simulation import SimulationTerm


@dataclass(frozen=True, eq=False)
class GeneralizedTerm(ProjectedTerm):
    """Each channel's known level is the RMS of its standard deviations."""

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
        places = np.flatnonzero(~np.isnan(term.run.grid.at_points(measurement.y)).T)
        whitening = Whitening(np.repeat(noise.known, term.counts)[:, None] * weights, places)
        return cls.extending(term, measurement=measurement, projection=whitening)

    def adapted(self, plain: OutputErrorLikelihood) -> OutputErrorLikelihood:
        return dataclasses.replace(super().adapted(plain), has_covariance=True)

    def assess(self, unknowns: Vector, at: Quadratic, inverse: Matrix) -> Assessment:
        measurement, shares = self.measurement, self.counts / self.count
        dof, level = shares * (self.count - (at.curvature * inverse).sum()), measurement.noise.known
        squares = (self.misfit(self.run.outputs(unknowns)) ** 2).sum(0)
        notes = verdicts(measurement, level, ResidualStatistics.white(shares * at.squares), dof)
        task = measurement.task
        notes += unresolved_modes(task, self.run.stepper.system, unknowns[: len(task.start)])
        return assessment(measurement, at.curvature, at.curvature, level, (), squares, notes)
