"""The verb `objective`."""

import dataclasses

from jaxsid._compile.tracing import concretely, is_traced
from jaxsid._core.errors import InputError
from jaxsid._core.types import Params
from jaxsid._integrate.solver import SolverLike
from jaxsid._likelihood.objective import Objective
from jaxsid._likelihood.setup import DataLike, MethodLike, Setup
from jaxsid._models.model import Model
from jaxsid._models.priors import Priors


def objective(
    model: Model,
    data: DataLike,
    params: Params,
    *,
    method: MethodLike = None,
    solver: SolverLike = None,
) -> Objective:
    """The function that `fit` minimises, for use with your own optimiser or sampler.

    The arguments are those of `fit`. The substeps are chosen once, from the values in `params`.
    If the data are traced they cannot be, so steps are adaptive; `Objective.replace` is faster.
    """
    setup = Setup.of(data, params, method, solver)
    if is_traced(setup.data):
        with concretely():
            template = _objective(model, _with_stand_ins(setup))
        return template.replace(data)
    return _objective(model, setup)


def _objective(model: Model, setup: Setup) -> Objective:
    problem = setup.problem(model)
    return Objective(problem.prepared(problem.start, rough=False), _setup=setup)


def _with_stand_ins(setup: Setup) -> Setup:
    for method in setup.methods:
        reason = method.reads_values
        if method.measures_states and (setup.many or Priors(setup.parameters()).count):
            reason = "weighs its residuals against priors and other records by the data's noise"
        if reason:
            raise InputError(
                f"The data are traced, but {type(method).__name__} {reason}. Or build the "
                "objective from typical data beforehand, and call its `replace` on these."
            )
    solver = setup.solver
    if solver.substeps is None and not solver.is_adaptive:
        solver = dataclasses.replace(solver, rtol=1e-9)
    return dataclasses.replace(setup, data=tuple(x.stand_in() for x in setup.data), solver=solver)
