"""What it takes to compare fits whose noise is not white and even."""

from typing import NamedTuple

import numpy as np

from jaxsid._core.algebra import invert
from jaxsid._inference.optimizers.gauss_newton import full_step
from jaxsid._inference.uncertainty.assessment import Uncertainty
from jaxsid._inference.uncertainty.scales import unknowns_spared
from jaxsid._likelihood.problem import Evaluation, Problem
from jaxsid._likelihood.quadratic import Quadratic


class CriteriaCorrection(NamedTuple):
    """How AIC, BIC and the evidence differ from those that the plain likelihood would give."""

    log_likelihood: float = 0.0
    unknowns: float = 0.0
    spared: float = 0.0  # unknowns that joint priors take back, which the evidence knows already


def criteria_correction(
    problem: Problem, point: Evaluation, uncertainty: Uncertainty
) -> CriteriaCorrection:
    """For the noise, and for any joint priors."""
    found = _for_noise(problem, point, uncertainty)
    return found._replace(spared=unknowns_spared(problem, point))


def _for_noise(problem: Problem, point: Evaluation, uncertainty: Uncertainty) -> CriteriaCorrection:
    """The plain likelihood overstates what a further term gains, so one of two things is done.

    Where a term models its residual, the likelihood is that of this model, at the optimum that
    one Newton step predicts. Any other term's unknowns count as the trace of A^-1 B (Takeuchi).
    """
    if uncertainty.correction is None or not np.isfinite(uncertainty.plain.diagonal()).any():
        return CriteriaCorrection()
    inverse = invert(point.at.curvature, point.constraint_jacobian).matrix
    changes, unknowns = [], 0.0
    for part, index in zip(uncertainty.assessments, problem.indices, strict=True):
        changes.append(part.noise_model() if part.noise_model else Quadratic.zero(len(index)))
        if part.noise_model is None:
            unknowns += (inverse[np.ix_(index, index)] * (part.variance - part.information)).sum()
    if all(part.noise_model is None for part in uncertainty.assessments):
        return CriteriaCorrection(0.0, unknowns)
    change = problem.total(changes)
    gradient, curvature = point.at.gradient + change.gradient, point.at.curvature + change.curvature
    at = point.at._replace(gradient=gradient, curvature=curvature)
    step = full_step(problem, point._replace(at=at))
    return CriteriaCorrection(
        -(change.cost + gradient @ step + step @ curvature @ step / 2), unknowns
    )
