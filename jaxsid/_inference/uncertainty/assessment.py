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
from jaxsid._likelihood.quadratic import Assessment


class Uncertainty(NamedTuple):
    """Vectors and matrices are over all of `z`. Undetermined unknowns have infinite variance."""

    covariance: Matrix
    plain: Matrix  # what the likelihood would imply if the noise were white and even
    dof: Vector  # of each variance; infinite if no estimated noise level goes into it
    assessments: list[Assessment]
    diagnostics: list[Diagnostic]
    correction: Correction | None = None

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


def assess(problem: Problem, point: Evaluation) -> Uncertainty:
    """At a point of a problem that has no correction."""

    def inverse_of(matrix: Matrix) -> tuple[Matrix, np.ndarray]:
        return invert(matrix, point.constraint_jacobian)[:2]

    inverse, _ = inverse_of(point.at.curvature)
    blocks = [inverse[np.ix_(index, index)] for index in problem.indices]
    parts = problem.each(lambda term, *given: term.assess(*given), point.z, point.parts, blocks)
    information = problem.gather([part.information for part in parts])
    variance = problem.gather([part.variance for part in parts])
    prior = problem.priors.quadratic(point.z)[2]

    sources = Sources(information, prior, problem.indices, [part.estimated for part in parts])
    correction = None
    if not np.array_equal(information, variance):
        sources = sources._replace(variance=variance)
        if np.isfinite(variance).all():
            data = problem.total(point.parts)
            correction = Correction.of(
                point.z, data, information, variance, point.constraint_jacobian
            )
        if correction is not None and prior.any():
            corrected = correction.weight * information + correction.curvature
            sources = sources._replace(corrected=corrected)
    greatest = greatest_variances(problem.lower, problem.upper)
    found = covariance_from(sources, greatest, inverse_of)
    dof = degrees_of_freedom(problem, parts, found.plain, found.covariance, found.prior)
    limited = (np.diag(found.covariance) > greatest) & ~found.flat
    covariance, plain = (within_bounds(one, greatest) for one in (found.covariance, found.plain))

    diagnostics = merged([part.diagnostics for part in parts])
    if any(part.estimated and sum(dof for _, dof in part.estimated) < 0.5 for part in parts):
        covariance = np.full_like(covariance, np.nan)
        message = (
            "There are no more data than unknowns, so the noise level and the errors cannot be "
            "estimated. Give the noise level as `sigma`, or more data."
        )
        diagnostics.append(Diagnostic("too_few_data", (), message))
    covariance, plain = (marking(one, found.undetermined) for one in (covariance, plain))
    diagnostics += _unidentifiable(problem, found.flat, np.diag(prior + information))
    diagnostics += _flagged(
        problem,
        problem.at_bound(point.z),
        "at_bound",
        "At a bound: {}. The data may prefer a value beyond it, and its error is not one-sided. "
        "Widen the bound, fix the parameter there, or use `sample`.",
    )
    diagnostics += _flagged(
        problem,
        limited,
        "bounded_error",
        "The bounds say more than the data about {}, so errors that rest on these hold only if the "
        "bounds do. `sample` shows the whole of what is known.",
        "note",
    )
    return Uncertainty(covariance, plain, dof, parts, diagnostics, correction)


def _satterthwaite(parts: Float[np.ndarray, "part unknown"], dofs: Sequence[float]) -> Vector:
    """The degrees of freedom of variances, from the shares of them that were estimated."""
    with np.errstate(all="ignore"):
        return 1 / (np.nan_to_num(parts).T ** 2 @ (1 / np.maximum(dofs, 0.5)))


def degrees_of_freedom(
    problem: Problem, parts: Sequence[Assessment], plain: Matrix, covariance: Matrix, prior: Matrix
) -> Vector:
    def carried(variance: Matrix, index: np.ndarray) -> Vector:
        return ((plain[:, index] @ variance) * plain[:, index]).sum(1)

    pairs = list(zip(parts, problem.indices, strict=True))
    whole = sum(carried(part.variance, index) for part, index in pairs)
    pieces = [(carried(s.variance, index), s.dof) for part, index in pairs for s in part.estimated]
    if not pieces:
        return np.full(len(plain), np.inf)
    with np.errstate(all="ignore"):
        from_data = 1 - ((covariance @ prior) * covariance).sum(1) / np.diag(covariance)
        shares = np.array([piece for piece, _ in pieces]) / whole * from_data
    return _satterthwaite(shares, [dof for _, dof in pieces])


def _unidentifiable(problem: Problem, which: np.ndarray, information: Vector) -> list[Diagnostic]:
    advice = (
        "Fix one, give it a prior, or add a record that tells them apart."
        if information[which].all()
        else "Check that the model uses each name, and that the data excite its term."
    )
    return _flagged(
        problem,
        which,
        "unidentifiable",
        "The data do not determine {}: each has no effect, or acts only in combination with "
        f"the others. {advice}",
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
