"""The verb `objective`."""

from jaxsid._integrate.solver import SolverLike
from jaxsid._models.model import Model
from jaxsid._objective.objective import Objective
from jaxsid._objective.setup import DataLike, MethodLike, Setup
from jaxsid._types import Params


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
    """
    problem = Setup.of(data, params, method, solver).problem(model)
    return Objective(problem.prepared(problem.start, rough=False))
