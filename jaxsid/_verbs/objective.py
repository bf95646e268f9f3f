"""The verb `objective`."""

from jaxsid._compile.tracing import concretely, is_traced
from jaxsid._core.types import Params
from jaxsid._inference.learning import with_learned_laws
from jaxsid._integrate.solver import SolverLike
from jaxsid._likelihood import variants
from jaxsid._likelihood.objective import Objective
from jaxsid._likelihood.setup import DataLike, MethodLike, Setup
from jaxsid._models.model import Model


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
            template = _objective(model, setup.with_stand_ins())
        return template.replace(data)
    with concretely():
        setup = with_learned_laws(model, setup, only_new=True)
    return _objective(model, setup)


def _objective(model: Model, setup: Setup) -> Objective:
    problem = setup.problem(model)
    return Objective(variants.prepared(problem, problem.start, rough=False), _setup=setup)
