"""The verb `fit`."""

from collections.abc import Mapping
from typing import Any

from jaxsid._errors import InputError, one_of, whole_number
from jaxsid._models.model import Model
from jaxsid._objective.problem import Problem
from jaxsid._objective.setup import Setup
from jaxsid._results.fit import Fit, make_fit
from jaxsid._search.descent import Search
from jaxsid._search.rescue import candidates, helpers

MOST_UNKNOWNS = 5000


def fit(
    model: Model,
    data: Any,
    params: Mapping[str, Any],
    *,
    method: Any = None,
    optimizer: Any = None,
    solver: Any = None,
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
    chosen = setup.optimizer(optimizer)
    one_of(rescue, "rescue", (None, False, True))
    whole_number(starts, "starts")
    limit = (
        chosen._iterations
        if max_iterations is None
        else whole_number(max_iterations, "max_iterations")
    )
    tries = max(method._rescues for method in setup.methods)
    if rescue is None:
        rescue = optimizer is None and max_iterations is None and tries > 0
    problem = setup.problem(model)
    require_enough_data(problem)

    search = Search(chosen, limit)
    result = search.run(
        candidates(search, problem, helpers(model, setup), rescue * max(tries, 2), starts)
    )
    return make_fit(model, setup, result, search.trail)


def require_enough_data(problem: Problem) -> None:
    if len(problem.start) > MOST_UNKNOWNS:
        raise InputError(
            f"There are {len(problem.start):,} unknowns, and `fit` takes up to {MOST_UNKNOWNS:,}, "
            "since "
            "its covariance is dense. Fix some, or minimise jaxsid.objective(...).loss yourself."
        )
    data = sum(term.count for term in problem.terms)
    if data + problem.priors.count < len(problem.start):
        raise InputError(
            f"There are {len(problem.start)} unknowns but only {data} measured values. Fix some "
            "parameters or initial states, give them priors, or add data."
        )
