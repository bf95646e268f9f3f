"""A population's estimates and their errors, at the end of its search."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.linalg import null_space

from jaxsid._core.algebra import invert
from jaxsid._core.types import Matrix, Vector
from jaxsid._core.views import Diagnostic, merged
from jaxsid._inference.doubtful_hold import MATTERS, pulls_of_hold
from jaxsid._inference.populations.blocks import Elimination, Equations, Normal
from jaxsid._inference.populations.descent import moved, pressing_on_bounds
from jaxsid._inference.populations.layout import Covariates, design_matrix
from jaxsid._inference.populations.search import PopulationSearch
from jaxsid._inference.search.descent import Solution, Step
from jaxsid._inference.search.examining import conflict_with_priors
from jaxsid._inference.uncertainty.agreement import View, disagreement
from jaxsid._inference.uncertainty.assessment import Uncertainty, doubts_of_unknowns
from jaxsid._inference.uncertainty.covariance import marking
from jaxsid._inference.uncertainty.criteria import CriteriaCorrection
from jaxsid._likelihood.quadratic import Assessment, Quadratic
from jaxsid._likelihood.setup import Setup
from jaxsid._likelihood.states import initial_states
from jaxsid._models.joint_prior import JointPrior


@dataclass(frozen=True, eq=False)
class PopulationEstimate:
    """Of one parameter, as plain data."""

    covariates: Covariates
    coefficients: Float[np.ndarray, "entry coefficient"]  # as in `design_matrix`
    covariances: Float[np.ndarray, "entry coefficient coefficient"]  # of those
    spreads: Float[np.ndarray, "entry 3"]  # the likeliest, and the ends of its 95% interval
    scatter: Matrix  # the covariance of its entries, with which the data sets were weighed

    def prior(self, records: int) -> JointPrior:
        """Over all the data sets' values, with the mean integrated out."""
        contrasts = null_space(design_matrix(self.covariates, records).T).T
        return JointPrior.of([np.kron(contrasts, invert(self.scatter).root.T)])


def with_population_priors(setup: Setup, found: Mapping[str, PopulationEstimate]) -> Setup:
    """For the tools that take a problem whole. They take each spread as known."""
    params = {
        name: dataclasses.replace(setup.params[name], prior=one.prior(len(setup.data)))
        for name, one in found.items()
    }
    return dataclasses.replace(setup, params={**setup.params, **params})


def _examined(part: Assessment) -> Assessment:
    """With any scatter between the parts of its data set."""
    variance, diagnostics = part.variance, part.diagnostics
    if part.examine is not None:
        between, diagnostics, _ = part.examine(diagnostics)
        variance = variance if between is None else variance + between
    return part.brief()._replace(variance=variance, diagnostics=diagnostics)


def conclude(
    search: PopulationSearch, parts: Sequence[Assessment], covariates: Mapping[str, Covariates]
) -> tuple[Solution, dict[str, PopulationEstimate]]:
    """One last step, on the losses that allow for the noise as it is, gives the estimates."""
    problem, layout, point = search.problem, search.layout, search.point
    of_hold = pulls_of_hold(search.model, search.setup, parts)
    parts = list(map(_examined, parts))
    corrected = search.corrected(parts)
    mixed = search.mixed_model(corrected)
    scatter = mixed.covariance()
    point = point._replace(normal=point.normal._replace(precision=invert(scatter).matrix))
    equations = Equations.of(problem, layout, point.z, corrected, point.normal)
    step, of_means, _ = equations.solved(pressing_on_bounds(problem, equations, point.z)).step()
    solved = equations.solved(np.zeros(len(point.z), bool))

    views = [View.of(at.gradient, part) for at, part in zip(point.parts, parts, strict=True)]
    of_shared, between = disagreement(problem, views)
    dof = np.full(len(point.z), sum(view.residual_dof for view in views))
    drawn, precision = len(layout.drawn), point.normal.precision
    for index, inverse, view in zip(search.drawn, solved.inverses, views, strict=True):
        of_prior = np.diag(inverse[:drawn, :drawn] @ precision).clip(1e-6, 1)  # by Satterthwaite
        dof[index] = 1 / (
            of_prior**2 / layout.spare + (1 - of_prior) ** 2 / max(view.residual_dof, 0.5)
        )
    for added in between:
        shared = equations.shared
        effect = solved.common[:, : len(shared)]
        widened = solved.common + effect @ added.variance[np.ix_(shared, shared)] @ effect.T
        solved, dof[shared] = solved._replace(common=widened), added.dof

    move = _move_by_hold(search, parts, corrected, of_hold, solved, point.normal)
    doubts = _doubt_of_hold(move, solved.common)
    solved = solved._replace(common=solved.common + np.outer(move, move) * bool(doubts))

    if not search.status.failed:
        point = moved(problem, point, step, of_means, 1.0)
    everything = range(len(parts)), np.arange(len(point.z))
    covariance = solved.covariance(*everything)
    if solved.undetermined.any():
        covariance = marking(covariance, solved.undetermined)
    information = problem.gather([np.diag(part.information) for part in parts])
    diagnostics = merged([part.diagnostics for part in parts])
    diagnostics += doubts_of_unknowns(problem, point.z, solved.undetermined, information)
    cost = sum(float(at.cost) for at in point.parts) + problem.priors.quadratic(point.z)[0]
    solution = Solution(
        point.z,
        cost,
        search.status,
        Uncertainty(covariance, covariance, dof, parts, diagnostics),
        initial_states(problem, point.as_evaluation, covariance),
        problem.count,
        len(problem.noise_levels),
        CriteriaCorrection(spared=_spared(search, solved, point.normal.precision)),
        (*search.notes, *of_shared, *doubts, *_conflict(search, point.z, solved)),
        [*search.steps, Step("corrected likelihood", point.z, cost)],
    )
    spreads = np.array([mixed.spread(i, scatter) for i in range(len(scatter))])
    return solution, _by_name(
        search, covariates, point.normal.coefficients, solved, spreads, scatter
    )


def _conflict(search: PopulationSearch, z: Vector, solved: Elimination) -> tuple[Diagnostic, ...]:
    """Between the data and the priors of the shared parameters."""
    problem, shared = search.problem, solved.equations.shared
    if not (problem.priors.count and len(shared)):
        return ()
    whole = invert(solved.common[: len(shared), : len(shared)]).matrix
    of_data = whole - problem.priors.quadratic(z)[2][np.ix_(shared, shared)]
    return conflict_with_priors(problem, z, shared, of_data, of_data)


def _move_by_hold(
    search: PopulationSearch,
    parts: Sequence[Assessment],
    corrected: Sequence[Quadratic],
    pulls: Mapping[int, Vector | None],
    solved: Elimination,
    normal: Normal,
) -> Vector:
    """Of the common unknowns, to first order, if the inputs were taken as band-limited."""
    moved = list(corrected)
    for i, pull in pulls.items():
        if pull is not None:
            change = moved[i].curvature @ invert(parts[i].information).matrix @ pull
            moved[i] = moved[i]._replace(gradient=moved[i].gradient + change)
    if not pulls:
        return np.zeros(len(solved.common))
    other = Equations.of(search.problem, search.layout, search.point.z, moved, normal)
    return solved.common @ (
        other.solved(np.zeros(len(search.point.z), bool)).gradient - solved.gradient
    )


def _doubt_of_hold(move: Vector, covariance: Matrix) -> tuple[Diagnostic, ...]:
    ratio = np.max(np.abs(move) / np.sqrt(np.diag(covariance) + 1e-300))
    message = (
        "The response reaches frequencies at which it matters what the input does between its "
        f"samples. With hold='bandlimited', a mean or a shared value would move by {ratio:.2g} "
        "errors, which the errors now include. If the input passed an anti-aliasing filter, give "
        "each record that hold."
    )
    return (Diagnostic("sensor", (), message),) if ratio > MATTERS else ()


def _spared(search: PopulationSearch, solved: Elimination, precision: Matrix) -> float:
    """How many fewer unknowns there are in effect. Each spread and coefficient counts as one."""
    drawn, coefficients = search.layout.designs.shape[1:]
    by_prior = sum((inverse[:drawn, :drawn] * precision).sum() for inverse in solved.inverses)
    return float(by_prior - drawn - coefficients * by_prior / (drawn * len(solved.inverses)))


def _by_name(
    search: PopulationSearch,
    covariates: Mapping[str, Covariates],
    coefficients: Vector,
    solved: Elimination,
    spreads: Float[np.ndarray, "drawn 3"],
    scatter: Matrix,
) -> dict[str, PopulationEstimate]:
    shared = len(search.layout.shared)
    covariance = marking(solved.common, solved.is_open)[shared:, shared:]
    found, first_entry, first = {}, 0, 0
    for entry in (entry for entry in search.problem.parameters.free if entry.name in covariates):
        size, width = entry.shape.size, 1 + len(covariates[entry.name])
        own = slice(first_entry, first_entry + size)
        index = first + np.arange(size * width).reshape(size, width)
        blocks = covariance[index[..., None], index[:, None]]
        found[entry.name] = PopulationEstimate(
            covariates[entry.name], coefficients[index], blocks, spreads[own], scatter[own, own]
        )
        first_entry, first = own.stop, first + index.size
    return found
