"""The covariance of the estimates at an optimum, and what is wrong with them."""

import math
from typing import NamedTuple

import numpy as np

from jaxsid._algebra import invert
from jaxsid._errors import listed
from jaxsid._objective.problem import Point, Problem
from jaxsid._objective.term import Assessment
from jaxsid._types import Matrix, Vector
from jaxsid._views import Diagnostic


def variance_inflation(covariance: Matrix, plain: Matrix) -> Vector:
    """The factor by which correction widens each variance; NaN where that is not defined."""
    with np.errstate(all="ignore"):
        return np.diag(covariance) / np.diag(plain)


class Uncertainty(NamedTuple):
    """Matrices are over all of `z`. Undetermined unknowns have infinite variance."""

    covariance: Matrix
    plain: Matrix  # what the likelihood alone implies, if its assumptions hold
    dof: float
    assessments: list[Assessment]
    diagnostics: list[Diagnostic]

    @property
    def poor(self) -> bool:
        return any(note.code == "poor_fit" for note in self.diagnostics)

    @property
    def inflation(self) -> float:
        """The least factor by which an error is wider than its plain value; at least 1."""
        ratios = variance_inflation(self.covariance, self.plain)
        return math.sqrt(max(1.0, min(ratios[np.isfinite(ratios)], default=1)))


def assess(problem: Problem, point: Point) -> Uncertainty:
    first = invert(point.at.curvature, point.slope).matrix
    each = zip(problem.parts(point.z), problem.indices, point.parts, strict=True)
    found = [term.assess(unknowns, at, first[np.ix_(i, i)]) for (term, unknowns), i, at in each]
    return combine(problem, point.z, point.slope, found)


def combine(
    problem: Problem, z: Vector, slope: np.ndarray | None, found: list[Assessment]
) -> Uncertainty:
    prior = problem.priors.quadratic(z)[2]
    information = prior + problem.gather([part.information for part in found])
    variance = prior + problem.gather([part.variance for part in found])
    plain, undetermined, _ = invert(information, slope)
    covariance = plain @ variance @ plain if not np.array_equal(information, variance) else plain
    covariance = (covariance + covariance.T) / 2
    diagnostics = [note for part in found for note in part.diagnostics]
    dof = sum(part.dof for part in found if np.isfinite(part.dof)) or np.inf
    if min(part.dof for part in found) < 0.5:
        covariance = np.full_like(covariance, np.nan)
        message = (
            "There are no more data than unknowns, so the noise level and the errors cannot be "
            "estimated. Give the noise level as `sigma`, or more data."
        )
        diagnostics.append(Diagnostic("too_few_data", (), message))
    for matrix in (covariance, plain) if undetermined.any() else ():
        matrix[undetermined, :] = matrix[:, undetermined] = np.nan
        matrix[undetermined, undetermined] = np.inf
    advice = (
        "Fix one, give it a prior, or add a record that tells them apart."
        if np.diag(information)[undetermined].all()
        else "Check that the model uses each name, and that the data excite its term."
    )
    diagnostics += _flagged(
        problem,
        undetermined,
        "unidentifiable",
        "The data do not determine {}: each has no effect, or acts only in combination with "
        f"the others. {advice}",
    )
    diagnostics += _flagged(
        problem,
        ((z <= problem.lower) | (z >= problem.upper))[: problem.parameters.size],
        "at_bound",
        "At a bound: {}. The data may prefer a value beyond it, and the errors ignore the bound. "
        "Widen it, or fix the parameter there.",
    )
    return Uncertainty(covariance, plain, dof, found, diagnostics)


def _flagged(problem: Problem, which: np.ndarray, code: str, message: str) -> list[Diagnostic]:
    if not which.any():
        return []
    owners, names, at = problem.parameters.owners, problem.names, np.flatnonzero(which)
    params = tuple(dict.fromkeys(owners[i] for i in at if i < len(owners)))
    return [Diagnostic(code, params, message.format(listed((names[i] for i in at), 8)))]
