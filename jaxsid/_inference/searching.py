"""The whole search of a fit, from its set-up and the user's options."""

import dataclasses
from collections.abc import Mapping, Sequence

from jaxsid._core.errors import InputError, one_of, whole_number
from jaxsid._inference.doubtful_hold import with_doubt_of_hold
from jaxsid._inference.optimizers.choice import OptimizerLike, choose_optimizer
from jaxsid._inference.search.choice import NotFinite, conclude
from jaxsid._inference.search.descent import Result, Search, Step
from jaxsid._inference.search.renewal import renewed, with_initial_states
from jaxsid._inference.search.rescue import candidates
from jaxsid._likelihood.problem import Problem
from jaxsid._likelihood.reduction import problem_for
from jaxsid._likelihood.setup import Setup
from jaxsid._likelihood.states import adopted
from jaxsid._models.model import Model

MOST_UNKNOWNS = 5000
# Standard errors from the optimum. Dozens of unknowns share that, and steps are slow to shrink it.
_NEAR_WITH_DRIFT = 0.3


def search_for(
    model: Model,
    setup: Setup,
    optimizer: OptimizerLike = None,
    rescue: bool | None = None,
    starts: int = 1,
    max_iterations: int | None = None,
    x0: Sequence[Mapping[str, float]] = (),
    near_enough: float = 0.0,
) -> tuple[Result, list[Step]]:
    """The search of `fit`: where it ends, and the steps that it took.

    A rescue tries other routes out of a poor local minimum. It is on by default, unless the user
    chose an optimiser or a limit on iterations. `x0` are starts for each record's unknown states.
    It may stop `near_enough` to the optimum, in the standard errors of white noise.
    """
    chosen = choose_optimizer(optimizer, any(method.takes_full_steps for method in setup.methods))
    one_of(rescue, "rescue", (None, False, True))
    whole_number(starts, "starts")
    limit = chosen.default_iterations if max_iterations is None else max_iterations
    search = Search(chosen, whole_number(limit, "max_iterations"))
    rescue_starts = max(method.rescue_starts for method in setup.methods)
    if rescue is None:
        rescue = optimizer is None and max_iterations is None and rescue_starts > 0
    problem = checked_problem(model, setup)
    if problem.parameters.binder(0).drifting:
        near_enough = _NEAR_WITH_DRIFT
    problem = dataclasses.replace(problem, early_stop_distance=near_enough)
    if x0:
        problem = dataclasses.replace(problem, start=adopted(problem, problem.start, x0))
    fallbacks = setup.fallbacks(model)
    if problem.reduction:
        problem, fallbacks = with_initial_states(problem), iter(())
    # A rescue that is asked for gets two scattered starts, even if the method would take none.
    scattered_starts = max(rescue_starts, 2) if rescue else 0
    # These are generators: nothing runs before `conclude`, and a rescue only if it is needed.
    found = candidates(search, problem, fallbacks, rescue=scattered_starts, starts=starts)
    if problem.reduction and rescue and starts == 1:
        without_rescue = candidates(search, problem, fallbacks, rescue=0, starts=1)
        found = renewed(search, without_rescue, found)
    elif problem.reduction:
        found = renewed(search, found, None)
    try:
        with problem.sharing_cores():
            result = with_doubt_of_hold(model, setup, conclude(search, found))
    except NotFinite as error:
        raise NotFinite(f"{error} {setup.solver.failure_hint()}".rstrip()) from None
    return result, search.steps


def checked_problem(model: Model, setup: Setup) -> Problem:
    """The problem; or an `InputError`, if it has too many unknowns or too few data."""
    problem = problem_for(model, setup)
    require_size(problem, MOST_UNKNOWNS)
    return problem


def require_size(problem: Problem, most: int, of_priors: int = 0) -> None:
    """`of_priors` counts the values under priors that the problem does not hold."""
    unknowns = len(problem.start)
    if unknowns > most:
        raise InputError(
            f"There are {unknowns:,} unknowns, and `fit` takes up to {most:,}, since its "
            "covariance is dense. Fix some, or minimise jaxsid.objective(...).loss yourself."
        )
    if problem.count + problem.priors.count + of_priors < unknowns:
        raise InputError(
            f"There are {unknowns} unknowns but only {problem.count} measured values. Fix some "
            "parameters or initial states, give them priors, or add data."
        )
