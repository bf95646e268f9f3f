"""The verb `fit`."""

from jaxsid._core.errors import InputError
from jaxsid._core.types import Params
from jaxsid._inference.drifts import unknown_drifts
from jaxsid._inference.learning import with_learned_laws
from jaxsid._inference.optimizers.choice import OptimizerLike
from jaxsid._inference.populations.layout import populations_in
from jaxsid._inference.searching import search_for
from jaxsid._integrate.solver import SolverLike
from jaxsid._likelihood.setup import DataLike, MethodLike, Setup
from jaxsid._models.model import Model
from jaxsid._models.staging import reusing_traces
from jaxsid._results.fit import Fit, fit_of_result
from jaxsid._verbs.fit_population import fit_population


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
        data: A `Record`, a `FrequencyResponse`, a `SteppedSine`, `Modes`, or a list of them.
        params: By name: a number or array to start from, a `Param`, `Fixed`, `Smooth`,
            `Drifting` or `Population`.
        method: By default `OutputError()` for records, `ResponseError()` for frequency responses,
            `HarmonicBalance()` for stepped sines and `Modal()` for modes. A list gives one method
            for each data set.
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
    with reusing_traces():
        if populations_in(setup.params):
            if optimizer is not None or starts != 1:
                raise InputError(
                    "A population has its own search. Leave out `optimizer` and `starts`."
                )
            return fit_population(model, setup, rescue, max_iterations)
        if rescue is None and unknown_drifts(setup.params):
            rescue = False  # the search for its drift has had one
        setup = with_learned_laws(model, setup)
        result, steps = search_for(model, setup, optimizer, rescue, starts, max_iterations)
        return fit_of_result(model, setup, result, steps)
