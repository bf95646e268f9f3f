"""What `fit` does if a parameter is a `Population`."""

from functools import cache

from jaxsid._core.errors import InputError, listed, one_of, whole_number
from jaxsid._inference.learning import unknown_functions
from jaxsid._inference.optimizers.levenberg_marquardt import LevenbergMarquardt
from jaxsid._inference.populations.conclusion import conclude, with_population_priors
from jaxsid._inference.populations.layout import (
    Layout,
    checked_covariates,
    populations_in,
    with_own_values,
)
from jaxsid._inference.populations.search import PopulationSearch
from jaxsid._inference.searching import require_size
from jaxsid._inference.solved import Solved
from jaxsid._likelihood import variants
from jaxsid._likelihood.problem import require_likelihood
from jaxsid._likelihood.setup import Setup
from jaxsid._models.dynamics import fingerprint
from jaxsid._models.model import Model
from jaxsid._results.fit import Fit, make_fit
from jaxsid._structures.structure import reducible

_MOST_UNKNOWNS = 12_000  # their covariance then takes about 1 GiB


def fit_population(model: Model, given: Setup, rescue: bool | None, limit: int | None) -> Fit:
    one_of(rescue, "rescue", (None, False, True))
    most = LevenbergMarquardt.default_iterations if limit is None else limit
    populations, records = populations_in(given.params), len(given.data)
    covariates = {k: checked_covariates(k, spec, records) for k, spec in populations.items()}
    setup = with_own_values(given)
    _require_support(model, setup, list(populations))
    problem = setup.problem(model)
    require_likelihood(problem)
    require_size(problem, _MOST_UNKNOWNS, of_priors=len(populations) * records)
    search = PopulationSearch(
        model, setup, problem, Layout.of(problem.parameters, covariates, records)
    )
    with problem.sharing_cores():
        may_rescue = limit is None if rescue is None else rescue
        parts = search.run(whole_number(most, "max_iterations"), may_rescue)
        solution, found = conclude(search, parts, covariates)

    @cache
    def solved() -> Solved:
        whole = with_population_priors(setup, found).problem(model)
        return Solved(
            variants.like(whole, solution.z, search.problem.terms, False), search.point.latent
        )

    model_fingerprint = fingerprint(model, problem.parameters.binder(0))
    return make_fit(model, setup, search.problem, solution, solved, model_fingerprint, found)


def _require_support(model: Model, setup: Setup, names: list[str]) -> None:
    for method in (method for method in setup.methods if not method.has_likelihood):
        raise InputError(
            f"{type(method).__name__} has constraints, which a population's search cannot keep. "
            "Leave `method` out."
        )
    if reducible(model):
        raise InputError(
            "A population of large structures needs one reduced model for all. Give "
            "structure.reduced(params) in the structure's place."
        )
    if laws := unknown_functions(model, setup.params):
        raise InputError(
            f"The function {listed(laws)} cannot be learned beside a population. Fit it to one "
            "specimen first, and give it here as Fixed(fit.params[name])."
        )
    for entry in setup.parameters().free:
        if entry.name in names and entry.shape.tree.num_leaves != entry.shape.tree.num_nodes:
            raise InputError(f"The population {entry.name!r} must start as a number or an array.")
