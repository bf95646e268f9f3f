"""The verb `objective`."""

from collections.abc import Mapping
from typing import Any

from jaxsid._models.model import Model
from jaxsid._objective.objective import Objective
from jaxsid._objective.setup import Setup


def objective(
    model: Model, data: Any, params: Mapping[str, Any], *, method: Any = None, solver: Any = None
) -> Objective:
    """The function that `fit` minimises, for use with your own optimiser or sampler.

    The arguments are those of `fit`. The substeps are chosen once, from the values in `params`.
    """
    problem = Setup.of(data, params, method, solver).problem(model)
    problem = problem.prepared(problem.start, rough=False)
    inner = [term.start_inner(local) for term, local in problem.parts(problem.start)]
    return Objective(problem, problem.start, inner)
