"""The verb `fit`."""

from jaxsid._errors import InputError, one_of, whole_number
from jaxsid._integrate.solver import SolverLike
from jaxsid._models.model import Model
from jaxsid._objective.problem import Problem
from jaxsid._objective.setup import DataLike, MethodLike, Setup
from jaxsid._optimize.choice import OptimizerLike, choose_optimizer
from jaxsid._results.fit import Fit, fit_of_result
from jaxsid._search.descent import NotFinite, Result, Search, Step
from jaxsid._search.rescue import candidates
from jaxsid._types import Params

MOST_UNKNOWNS = 5000


def fit(
    model: Model,
    data: DataLike,
    params: Params,
    *,
    method: MethodLike = None,
    optimizer: OptimizerLike = None,
    solver: SolverLike = None,
    rescue: bool | None = None,
    starts: int = 1,
    max_iterations: int | None = None,
) -> Fit:
    """Find the parameters of `model` that best explain `data`, and how sure they are.

    Args:
        model: A `Model` or `Structure`.
        data: A `Record`, `Modes`, or a list of either or both.
        params: By name: a number or array to start from, a `Param`, or `Fixed`.
        method: By default `OutputError()` for records and `Modal()` for modes. A list gives
            one method for each data set.
        optimizer: `LevenbergMarquardt()` (the default), `Newton()`, `GaussNewton()` or any
            Optax transformation.
        solver: A `Solver` or a Diffrax solver. By default the substeps are chosen for you.
        rescue: Whether to look for a way out if the first descent ends in a poor fit. By
            default it does, unless `optimizer` or `max_iterations` is given.
        starts: Descend from this many starts: yours, and others scattered about it.
        max_iterations: The most trial steps of a descent: 200, or 5000 for Optax.

    Returns:
        A `Fit`. Print it, or look at its `diagnostics`, before you trust its numbers.
    """
    setup = Setup.of(data, params, method, solver)
    result, steps = search_for(model, setup, optimizer, rescue, starts, max_iterations)
    return fit_of_result(model, setup, result, steps)


def search_for(
    model: Model,
    setup: Setup,
    optimizer: OptimizerLike = None,
    rescue: bool | None = None,
    starts: int = 1,
    max_iterations: int | None = None,
) -> tuple[Result, list[Step]]:
    """The search of `fit`: where it ends, and the steps that it took."""
    chosen = choose_optimizer(optimizer, any(method.undamped for method in setup.methods))
    one_of(rescue, "rescue", (None, False, True))
    whole_number(starts, "starts")
    limit = chosen.default_iterations if max_iterations is None else max_iterations
    search = Search(chosen, whole_number(limit, "max_iterations"))
    tries = max(method.rescue_starts for method in setup.methods)
    if rescue is None:
        rescue = optimizer is None and max_iterations is None and tries > 0
    problem = setup.problem(model)
    _require_enough_data(problem)
    fallbacks = setup.fallbacks(model)
    try:
        result = search.run(candidates(search, problem, fallbacks, rescue * max(tries, 2), starts))
    except NotFinite as error:
        raise InputError(f"{error} {setup.solver.blame()}".rstrip()) from None
    return result, search.steps


def _require_enough_data(problem: Problem) -> None:
    unknowns = len(problem.start)
    if unknowns > MOST_UNKNOWNS:
        raise InputError(
            f"There are {unknowns:,} unknowns, and `fit` takes up to {MOST_UNKNOWNS:,}, since its "
            "covariance is dense. Fix some, or minimise jaxsid.objective(...).loss yourself."
        )
    if problem.count + problem.priors.count < unknowns:
        raise InputError(
            f"There are {unknowns} unknowns but only {problem.count} measured values. Fix some "
            "parameters or initial states, give them priors, or add data."
        )
