"""What a fit found, as plain data that needs no model to be read."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from jaxsid._core.types import Matrix, ParamDict, Vector
from jaxsid._core.views import Diagnostic, Table
from jaxsid._inference.optimizers.base import Status
from jaxsid._inference.populations.conclusion import PopulationEstimate
from jaxsid._inference.search.descent import Solution
from jaxsid._likelihood.problem import Problem
from jaxsid._models.parameters import Parameters

_SPOILING = (
    "clipped gap inaccurate_integration not_converged offset poor_fit unresolved unused_input"
).split()
_REMEDIES = {
    Status.LIMIT: "Fit again from them, from a better start, or with a higher `max_iterations`.",
    Status.INTERRUPTED: "Fit again from them to go on.",
    Status.STALLED: (
        "The loss has a kink or a step there, so a fit from these values would stop again. Smooth "
        "any `abs`, `maximum`, `where` or `sign` in the model, as with jnp.tanh(x / width) for "
        "jnp.sign(x), or try other starts with starts=10. With modes, a change in their pairing "
        "is such a step: check the start and the units."
    ),
    Status.INFEASIBLE: "Let fewer of them be exact, or free more parameters.",
    Status.NOT_FINITE: "Start nearer the truth, or use the default method and optimiser.",
    Status.UNSTABLE: "Bound the stiffness and damping so that it is stable, or start elsewhere.",
}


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
    dof: Vector
    labels: tuple[str, ...]
    x0: tuple[dict[str, float], ...]
    x0_stderr: tuple[dict[str, float], ...]
    noise: tuple[dict[str, float], ...]
    loss: float
    log_likelihood: float  # NaN if the method has none
    count: int  # of measured values
    unknowns: float  # as AIC counts them, noise levels included
    converged: bool
    diagnostics: tuple[Diagnostic, ...]
    tables: tuple[Table, ...]
    stages: tuple[str, ...]
    losses: Float[np.ndarray, " step"]
    path: Float[np.ndarray, "step entry"]  # (iteration, free parameter entry)
    noise_errors: Vector | None = None  # without the scatter between parts; None if there is none
    populations: dict[str, PopulationEstimate] = field(default_factory=dict)

    def intervals(self, parameters: Parameters, level: float) -> tuple[Vector, Vector]:
        """The ends of each free entry's, by Student's t and within its bounds."""
        from scipy.special import stdtrit

        own = slice(parameters.size)
        factors = stdtrit(self.dof[own].clip(max=1e12), (1 + level) / 2)
        z, half = self.z[own], factors * np.sqrt(np.diag(self.covariance)[own])
        return np.maximum(z - half, parameters.lower), np.minimum(z + half, parameters.upper)


def summarize(problem: Problem, solution: Solution, of_joints: Sequence[Diagnostic]) -> Estimate:
    """What is said `of_joints` stands beside any verdict, since it need not be the misfit's cause.

    Of `problem` it reads only what the members of a batch share.
    """
    z, uncertainty, steps = solution.z, solution.uncertainty, solution.steps
    diagnostics = [*uncertainty.diagnostics, *solution.notes]
    if solution.status.failed:
        remedy = _REMEDIES[solution.status]
        if any(one.code == "sensor" for one in diagnostics):
            remedy = "Mend the channel first."
        message = (
            f"The search stopped because {solution.status.value}. The values are its best so far, "
            f"and the errors do not hold. {remedy}"
        )
        diagnostics.insert(0, Diagnostic("not_converged", (), message))
    diagnostics = [*_one_for_each_cause(diagnostics), *of_joints]
    tables: dict[tuple[str, ...], tuple[tuple[str, ...], ...]] = {}
    for part in uncertainty.assessments:
        tables[part.table.header] = tables.get(part.table.header, ()) + part.table.rows
    plain_log_likelihood = problem.priors.quadratic(z)[0] - solution.cost
    correction = solution.criteria_correction
    log_likelihood = plain_log_likelihood + correction.log_likelihood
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
        log_likelihood=log_likelihood if problem.is_likelihood else np.nan,
        count=solution.measured,
        unknowns=len(z) + solution.noise_levels + correction.unknowns - correction.spared,
        converged=not solution.status.failed,
        diagnostics=tuple(sorted(diagnostics, key=lambda one: one.level != "warning")),
        tables=tuple(Table(*item) for item in tables.items()),
        stages=tuple(step.stage for step in steps),
        losses=np.array([step.cost for step in steps]),
        path=np.array([step.z[: problem.parameters.size] for step in steps]),
        noise_errors=None if uncertainty.noise is None else np.sqrt(np.diag(uncertainty.noise)),
    )


def _one_for_each_cause(diagnostics: list[Diagnostic]) -> list[Diagnostic]:
    """A known fault makes the parts disagree too, and is the better thing to say."""
    warned = {one.code for one in diagnostics if one.level == "warning"}
    explained = {"model_error"} if warned.intersection(_SPOILING) else set()
    if "clipped" in warned:  # what is cut off leaves a residual at the resonance
        explained.add("disturbance")
    return [one for one in diagnostics if one.code not in explained]


def no_estimate(parameters: Parameters, reason: str) -> Estimate:
    """For a data set that could not be fitted."""
    unknown = np.full((parameters.size,) * 2, np.nan)
    return Estimate(
        z=np.full(parameters.size, np.nan),
        covariance=unknown,
        plain=unknown,
        dof=np.full(parameters.size, np.inf),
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
