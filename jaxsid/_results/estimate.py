"""What a fit found, as plain data that needs no model to be read."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsid._search.descent import Result, Trail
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
    params: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Estimate:
    """Vectors and matrices are over all unknowns: the free parameter entries, then the rest."""

    z: np.ndarray
    covariance: np.ndarray
    plain: np.ndarray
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
    losses: np.ndarray
    path: np.ndarray  # (iteration, free parameter entry)


def summarize(result: Result, trail: list[Trail]) -> Estimate:
    problem, z, found = result.problem, result.point.z, result.uncertainty
    diagnostics = [*found.diagnostics, *result.notes]
    if result.failure:
        message = (
            f"The search stopped because {result.failure}. The values are its best so far, and "
            "the errors do not hold. Fit again from them, from a better start, or with a higher "
            "`max_iterations`."
        )
        diagnostics.insert(0, Diagnostic("not_converged", (), message))
    x0 = problem.initial_states(result.point, found.covariance)
    tables: dict[tuple[str, ...], tuple[tuple[str, ...], ...]] = {}
    for part in found.assessments:
        tables[part.table.header] = tables.get(part.table.header, ()) + part.table.rows
    likelihood = not any(term.not_a_likelihood for term in problem.terms)
    cost = float(result.point.at.cost)
    return Estimate(
        z,
        found.covariance,
        found.plain,
        found.dof,
        tuple(problem.names),
        tuple({name: value for name, (value, _) in states.items()} for states in x0),
        tuple({name: error for name, (_, error) in states.items()} for states in x0),
        tuple(part.noise for part in found.assessments),
        cost,
        problem.priors.quadratic(z)[0] - cost if likelihood else np.nan,
        sum(term.count for term in problem.terms),
        len(z) + sum(len(term.noise_floor()) for term in problem.terms),
        result.failure is None,
        tuple(diagnostics),
        tuple(Table(*item) for item in tables.items()),
        tuple(step.stage for step in trail),
        np.array([step.cost for step in trail]),
        np.array([step.z[: problem.parameters.size] for step in trail]),
    )
