"""A fit's errors at an optimum, their degrees of freedom, and what is wrong with them."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsid._core.algebra import invert
from jaxsid._core.errors import listed
from jaxsid._core.types import Matrix, Vector
from jaxsid._core.views import Diagnostic, merged
from jaxsid._inference.uncertainty.bounds import greatest_variances, within_bounds
from jaxsid._inference.uncertainty.covariance import Sources, covariance_from, marking
from jaxsid._likelihood.correction import Correction
from jaxsid._likelihood.problem import Evaluation, Problem
from jaxsid._likelihood.quadratic import Assessment, Scatter

_LEFT_TO_GAIN = 1e-3  # of the residual's power, at a point that counts as an optimum
# Squared standard errors from the optimum, likewise: a half in all, and a tenth for each unknown.
_NEAR, _NEAR_FOR_EACH = 0.5**2, 0.1**2


class Uncertainty(NamedTuple):
    """Vectors and matrices are over all of `z`. Undetermined unknowns have infinite variance."""

    covariance: Matrix
    plain: Matrix  # what the likelihood would imply if the noise were white and even
    dof: Vector  # of each variance; infinite if no estimated noise level goes into it
    assessments: list[Assessment]
    diagnostics: list[Diagnostic]
    correction: Correction | None = None
    between: tuple[Scatter, ...] = ()  # what parts of the data that disagree add to B
    noise: Matrix | None = None  # the covariance without that, if there is any
    is_weighed: bool = False  # whether the estimates are those of the corrected likelihood

    def has_warning(self, code: str) -> bool:
        return any(one.code == code and one.level == "warning" for one in self.diagnostics)

    @property
    def poor(self) -> bool:
        return self.has_warning("poor_fit")

    @property
    def patterned(self) -> bool:
        """Whether a residual has a pattern well above its noise."""
        return any(part.pattern is not None for part in self.assessments)

    @property
    def inflation(self) -> float:
        """The least factor by which an error is wider than its plain value; at least 1."""
        with np.errstate(all="ignore"):
            ratios = np.diag(self.covariance) / np.diag(self.plain)
        return math.sqrt(max(1.0, min(ratios[np.isfinite(ratios)], default=1)))


def assess(problem: Problem, point: Evaluation, is_weighed: bool = False) -> Uncertainty:
    """At a point of a problem that has no correction. For `is_weighed`, see `Uncertainty`."""
    inverse = invert(point.at.curvature, point.constraint_jacobian).matrix
    blocks = [inverse[np.ix_(index, index)] for index in problem.indices]
    parts = problem.each(lambda term, *given: term.assess(*given), point.z, point.parts, blocks)
    return uncertainty_of(problem, point, parts, (), is_weighed)


def uncertainty_of(
    problem: Problem,
    point: Evaluation,
    parts: list[Assessment],
    between: tuple[Scatter, ...],
    is_weighed: bool,
) -> Uncertainty:
    def inverse_of(matrix: Matrix) -> tuple[Matrix, np.ndarray]:
        return invert(matrix, point.constraint_jacobian)[:2]

    def correction_for(variance: Matrix) -> Correction | None:
        if np.array_equal(information, variance) or not np.isfinite(variance).all():
            return None
        data = problem.total(point.parts)
        return Correction.of(point.z, data, information, variance, point.constraint_jacobian)

    information = problem.gather([part.information for part in parts])
    variance = problem.gather([part.variance for part in parts])
    prior, correction = problem.priors.quadratic(point.z)[2], correction_for(variance)

    sources = Sources(information, prior, problem.indices, [part.estimated for part in parts])
    if not np.array_equal(information, variance):
        sources = sources._replace(variance=variance)
    if correction is not None and is_weighed:
        sources = sources._replace(corrected=correction.weight * information + correction.curvature)
    greatest = greatest_variances(problem.lower, problem.upper)
    found, noise = covariance_from(sources, greatest, inverse_of), None
    if between:
        added = np.sum([scatter.variance for scatter in between], axis=0)
        noise = marking(within_bounds(found.covariance, greatest), found.undetermined)
        widened = found.covariance + found.plain @ added @ found.plain
        found = found._replace(covariance=(widened + widened.T) / 2)
        correction = correction_for(variance + added)
    dof = degrees_of_freedom(problem, parts, found.plain, found.covariance, found.prior, between)
    limited = (np.diag(found.covariance) > greatest) & ~found.flat
    covariance, plain = (within_bounds(one, greatest) for one in (found.covariance, found.plain))

    is_lost = np.diag(covariance) < 0  # in rounding, where a direction is all but flat
    found = found._replace(flat=found.flat | is_lost, undetermined=found.undetermined | is_lost)

    diagnostics = merged([part.diagnostics for part in parts])
    if any(part.estimated and sum(dof for _, dof in part.estimated) < 0.5 for part in parts):
        covariance = np.full_like(covariance, np.nan)
        message = (
            "There are no more data than unknowns, so the noise level and the errors cannot be "
            "estimated. Give the noise level as `sigma`, or more data."
        )
        diagnostics.append(Diagnostic("too_few_data", (), message))
    covariance, plain = (marking(one, found.undetermined) for one in (covariance, plain))
    diagnostics += doubts_of_unknowns(problem, point.z, found.flat, np.diag(prior + information))
    diagnostics += _flagged(
        problem,
        limited,
        "bounded_error",
        "The bounds say more than the data about {}, so errors that rest on these hold only if the "
        "bounds do. `sample` shows the whole of what is known.",
        "note",
    )
    return Uncertainty(
        covariance, plain, dof, parts, diagnostics, correction, between, noise, is_weighed
    )


def is_near_optimum(problem: Problem, point: Evaluation, uncertainty: Uncertainty) -> bool:
    """Whether a residual that is not white leaves the optimum within the errors that it causes.

    A descent judges its distance by the errors of white noise. With a misfit the true ones are
    several times as large, and at the kinks of a slipping law no step may be able to go nearer.
    """
    z, at = point.z, point.at
    if uncertainty.correction is None or len(point.constraint) or at.unsettled:
        return False
    variance = problem.gather([part.variance for part in uncertainty.assessments])
    variance = variance + problem.priors.quadratic(z)[2]
    is_held = ((z <= problem.lower) & (at.gradient > 0)) | (
        (z >= problem.upper) & (at.gradient < 0)
    )
    gradient, free = at.gradient[~is_held], np.ix_(~is_held, ~is_held)
    if not (len(gradient) and np.isfinite(variance).all()):
        return False
    fall, score = (gradient @ invert(x[free]).matrix @ gradient for x in (at.curvature, variance))
    return bool(
        score < _NEAR + _NEAR_FOR_EACH * len(gradient) and fall < _LEFT_TO_GAIN * at.squares
    )


def _satterthwaite(parts: Float[np.ndarray, "part unknown"], dofs: Sequence[float]) -> Vector:
    """The degrees of freedom of variances, from the shares of them that were estimated."""
    with np.errstate(all="ignore"):
        return 1 / (np.nan_to_num(parts).T ** 2 @ (1 / np.maximum(dofs, 0.5)))


def degrees_of_freedom(
    problem: Problem,
    parts: Sequence[Assessment],
    plain: Matrix,
    covariance: Matrix,
    prior: Matrix,
    between: Sequence[Scatter] = (),
) -> Vector:
    def carried(variance: Matrix, index: np.ndarray) -> Vector:
        return ((plain[:, index] @ variance) * plain[:, index]).sum(1)

    pairs = list(zip(parts, problem.indices, strict=True))
    whole = sum(carried(part.variance, index) for part, index in pairs)
    pieces = [(carried(s.variance, index), s.dof) for part, index in pairs for s in part.estimated]
    added = [(carried(one.variance, np.arange(len(plain))), one.dof) for one in between]
    whole, pieces = sum((piece for piece, _ in added), whole), pieces + added
    if not pieces:
        return np.full(len(plain), np.inf)
    with np.errstate(all="ignore"):
        from_data = 1 - ((covariance @ prior) * covariance).sum(1) / np.diag(covariance)
        shares = np.array([piece for piece, _ in pieces]) / whole * from_data
    return _satterthwaite(shares, [dof for _, dof in pieces])


def doubts_of_unknowns(
    problem: Problem, z: Vector, is_flat: np.ndarray, information: Vector
) -> list[Diagnostic]:
    """Of those that the data leave open, and of those at a bound."""
    advice = (
        "Fix one, give it a prior, or add a record that tells them apart."
        if information[is_flat].all()
        else "Check that the model uses each name, and that the data excite its term."
    )
    found = _flagged(
        problem,
        is_flat,
        "unidentifiable",
        "The data do not determine {}: each has no effect, or acts only in combination with "
        f"the others. {advice}",
    )
    return found + _flagged(
        problem,
        problem.at_bound(z),
        "at_bound",
        "At a bound: {}. The data may prefer a value beyond it, and its error is not one-sided. "
        "Widen the bound, fix the parameter there, or use `sample`.",
    )


def _flagged(
    problem: Problem,
    which: np.ndarray,
    code: str,
    message: str,
    level: Literal["warning", "note"] = "warning",
) -> list[Diagnostic]:
    if not which.any():
        return []
    owners, names, at = problem.parameters.owners, problem.names, np.flatnonzero(which)
    params = tuple(dict.fromkeys(owners[i] for i in at if i < len(owners)))
    return [Diagnostic(code, params, message.format(listed((names[i] for i in at), 8)), level)]
