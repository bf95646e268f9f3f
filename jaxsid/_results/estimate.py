"""What a fit found, as plain data that needs no model to be read."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxsid._models.parameters import Parameters
from jaxsid._objective.problem import Problem
from jaxsid._search.descent import Solution
from jaxsid._types import Matrix, ParamDict, Vector
from jaxsid._views import Diagnostic, Table


@dataclass(frozen=True)
class Iteration:
    """One accepted point of a search.

    Attributes:
        stage: What the search was doing, such as `"descent"` or `"refine"`.
        loss: The loss there. Stages that use part of the data have losses of their own.
        params: Every parameter by name.
    """

    stage: str
    loss: float
    params: ParamDict


@dataclass(frozen=True, eq=False)
class Estimate:
    """Vectors and matrices are over all unknowns: the free parameter entries, then the rest."""

    z: Vector
    covariance: Matrix
    plain: Matrix
    dof: float
    labels: tuple[str, ...]
    x0: tuple[dict[str, float], ...]
    x0_stderr: tuple[dict[str, float], ...]
    noise: tuple[dict[str, float], ...]
    loss: float
    log_likelihood: float  # NaN if the method has none
    count: int  # of measured values
    unknowns: int  # noise levels included
    converged: bool
    diagnostics: tuple[Diagnostic, ...]
    tables: tuple[Table, ...]
    stages: tuple[str, ...]
    losses: Float[np.ndarray, " step"]
    path: Float[np.ndarray, "step entry"]  # (iteration, free parameter entry)


def summarize(problem: Problem, solution: Solution) -> Estimate:
    """Of `problem` it reads only what the members of a batch share."""
    z, uncertainty, steps = solution.z, solution.uncertainty, solution.steps
    diagnostics = [*uncertainty.diagnostics, *solution.notes]
    if solution.status.failed:
        message = (
            f"The search stopped because {solution.status.value}. The values are its best so far, "
            "and the errors do not hold. Fit again from them, from a better start, or with a "
            "higher `max_iterations`."
        )
        diagnostics.insert(0, Diagnostic("not_converged", (), message))
    tables: dict[tuple[str, ...], tuple[tuple[str, ...], ...]] = {}
    for part in uncertainty.assessments:
        tables[part.table.header] = tables.get(part.table.header, ()) + part.table.rows
    prior_cost = problem.priors.quadratic(z)[0]
    return Estimate(
        z=z,
        covariance=uncertainty.covariance,
        plain=uncertainty.plain,
        dof=uncertainty.dof,
        labels=problem.names,
        x0=tuple({name: x for name, (x, _) in x0.items()} for x0 in solution.initial_states),
        x0_stderr=tuple({name: e for name, (_, e) in x0.items()} for x0 in solution.initial_states),
        noise=tuple(part.noise for part in uncertainty.assessments),
        loss=solution.cost,
        log_likelihood=prior_cost - solution.cost if problem.is_likelihood else np.nan,
        count=solution.measured,
        unknowns=len(z) + solution.noise_levels,
        converged=not solution.status.failed,
        diagnostics=tuple(diagnostics),
        tables=tuple(Table(*item) for item in tables.items()),
        stages=tuple(step.stage for step in steps),
        losses=np.array([step.cost for step in steps]),
        path=np.array([step.z[: problem.parameters.size] for step in steps]),
    )


def no_estimate(parameters: Parameters, reason: str) -> Estimate:
    """For a data set that could not be fitted."""
    unknown = np.full((parameters.size,) * 2, np.nan)
    return Estimate(
        z=np.full(parameters.size, np.nan),
        covariance=unknown,
        plain=unknown,
        dof=np.inf,
        labels=tuple(parameters.names),
        x0=({},),
        x0_stderr=({},),
        noise=({},),
        loss=np.nan,
        log_likelihood=np.nan,
        count=1,
        unknowns=parameters.size,
        converged=False,
        diagnostics=(
            Diagnostic("failed", (), reason),
            Diagnostic("not_converged", (), "There is no estimate."),
        ),
        tables=(),
        stages=("start",),
        losses=np.full(1, np.nan),
        path=parameters.start[None],
    )
