"""The verb `estimator`."""

import dataclasses
from collections.abc import Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsid._compile.compiled import compiled_with_static
from jaxsid._compile.tracing import concretely, is_traced
from jaxsid._core.errors import InputError, listed, warn
from jaxsid._core.types import Params, Unknowns
from jaxsid._data.dataset import DataSet
from jaxsid._data.record import time_records
from jaxsid._inference.learning import with_learned_laws
from jaxsid._inference.optimizers.damped_step import Limits
from jaxsid._inference.optimizers.implicit import minimize
from jaxsid._inference.search.descent import Result
from jaxsid._inference.searching import search_for
from jaxsid._inference.uncertainty.bounds import greatest_variances
from jaxsid._inference.uncertainty.covariance import pure_errors
from jaxsid._integrate.solver import SolverLike
from jaxsid._likelihood.joint import JointLikelihood, require_alike
from jaxsid._likelihood.setup import DataLike, MethodLike, Setup
from jaxsid._models.model import Model
from jaxsid._models.overrides import by_name, overridden
from jaxsid._models.parameters import Binder
from jaxsid._models.priors import PurePriors
from jaxsid._results.pure_fit import PureFit
from jaxsid._structures.structure import in_full


class Estimator(Protocol):
    def __call__(self, data: DataLike, params: Params | None = None) -> PureFit: ...


def estimator(
    model: Model,
    data: DataLike,
    params: Params,
    *,
    method: MethodLike = None,
    solver: SolverLike = None,
) -> Estimator:
    """A fit as a pure JAX function, `estimate(data, params=None)`, that returns a `PureFit`.

    It works under `jit`, `vmap` and `grad`, for data shaped like these. Its `params` replace any
    starts, fixed values and priors. It has derivatives with respect to the data, the fixed values
    and the priors' parameters.

    The arguments are those of `fit`. These data are fitted once, to choose the substeps and other
    settings, so they should be typical. If that fit needs a rescue, its estimates become the start.
    """
    setup = Setup.of(data, params, method, solver)
    if is_traced(setup.data):
        raise InputError(
            "The data are traced by jit, grad or vmap. Build the estimator outside the "
            "transformation, from typical data, and call it inside."
        )
    with concretely():
        setup = with_learned_laws(model, setup)
        JointLikelihood.of(setup.problem(model))  # so that a refusal comes before the long work
        result, steps = search_for(in_full(model), setup)
        problem = _calibrated(result)
    parameters, limits = result.problem.parameters, Limits.of(result.problem)
    rescued = any("horizon" in step.stage for step in steps) and not result.poor
    start = result.point.z if rescued else result.problem.start
    greatest = greatest_variances(limits.lower, limits.upper)
    greatest_if_any = greatest if np.isfinite(greatest).any() else None
    zeros = {entry.name: np.zeros(entry.value.shape) for entry in parameters.entries}
    fixed_names = {entry.name for entry in parameters.entries if not entry.free}
    has_loose_steps = result.warrants_rescue and _has_chosen_steps(setup)

    def estimate(data: DataLike, params: Params | None = None) -> PureFit:
        items = require_alike(setup.data, data, setup.many)
        values = overridden(parameters, start, params)
        if has_loose_steps and (changed := fixed_names.intersection(params or ())):
            warn(
                f"The first data fitted poorly, and the substeps were chosen for that misfit. With "
                f"a better {listed(sorted(changed))} they may be too few, and bias the estimates. "
                "Build the estimator with solver=choose_solver(...), for the stiffest case."
            )
        binders = [parameters.binder(i, values.fixed) for i in range(len(items))]
        z, converged, errors = _estimate(
            problem,
            items,
            binders,
            values.priors,
            values.start,
            limits,
            limits.bounded,
            greatest_if_any,
        )
        is_known = not is_traced((z, errors, values.fixed))
        if is_known:  # NumPy takes the results apart, since JAX would compile each small operation
            z, converged, errors = jax.device_get((z, converged, errors))
        found = PureFit(
            params=by_name(parameters, z, values.fixed),
            stderr=by_name(parameters, errors.stderr, zeros, errors=True),
            covariance=errors.covariance[: parameters.size, : parameters.size],
            loss=errors.cost,
            converged=converged,
            doubtful=errors.doubtful | ~converged,
            names=tuple(parameters.names),
        )
        return jax.device_put(found) if is_known else found

    return estimate


def _has_chosen_steps(setup: Setup) -> bool:
    is_automatic = setup.solver.substeps is None and not setup.solver.is_adaptive
    return is_automatic and bool(time_records(setup.data))


def _calibrated(result: Result) -> JointLikelihood:
    problem = JointLikelihood.of(result.problem)
    each = zip(problem.terms, result.point.parts, result.uncertainty.assessments, strict=True)
    terms = tuple(term.calibrated(at, assessment) for term, at, assessment in each)
    return jax.device_put(dataclasses.replace(problem, terms=terms))


@compiled_with_static("bounded")
def _estimate(
    problem: JointLikelihood,
    data: Sequence[DataSet],
    binders: Sequence[Binder],
    priors: PurePriors,
    free: Unknowns,
    limits: Limits,
    bounded: bool,
    greatest: Unknowns | None,
) -> PyTree:
    problem = problem.with_data(data, binders, priors)
    start = jnp.concatenate([free, *(term.own_starts() for term in problem.terms)])
    z, converged = minimize(problem, start, limits, bounded)
    errors = pure_errors(problem, z, greatest)
    return z, converged & jnp.isfinite(errors.cost), errors
