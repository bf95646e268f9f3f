"""The end of a search, made again from its estimates, for a fit that was loaded or unpickled."""

from collections.abc import Mapping, Sequence

from jaxsid._core.types import Vector
from jaxsid._inference.populations.conclusion import PopulationEstimate, with_population_priors
from jaxsid._inference.search.renewal import reconverge_basis
from jaxsid._inference.solved import Solved
from jaxsid._likelihood import variants
from jaxsid._likelihood.reduction import problem_for
from jaxsid._likelihood.setup import Setup
from jaxsid._models.model import Model, require_model


def solved_again(
    model: Model | None,
    setup: Setup,
    z: Vector,
    x0: Sequence[Mapping[str, float]],
    populations: Mapping[str, PopulationEstimate],
) -> Solved:
    problem = problem_for(require_model(model), with_population_priors(setup, populations))
    if problem.reduction is None:
        return Solved(variants.restored(problem, z), ())
    result = reconverge_basis(problem.reduction, z, x0)  # no basis was kept
    return Solved(result.problem, result.point.latent, result.solution([]))
