"""A fit's corrected likelihood of some parameters, with the other unknowns integrated out."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from jaxsid._core.algebra import invert
from jaxsid._core.errors import InputError, listed, unknown_name
from jaxsid._core.types import Params, Scalar
from jaxsid._inference.uncertainty.density import Optimum
from jaxsid._models.priors import PurePriors


def log_likelihood(optimum: Optimum, params: Params) -> Scalar:
    """The others take their likeliest values given these, as the covariance has them."""
    problem, parameters = optimum.problem, optimum.problem.parameters
    entries = {entry.name: entry for entry in parameters.free}
    if not (isinstance(params, Mapping) and params):
        raise InputError("`params` must map free parameters to values, as in {'k': k}.")
    for name in params.keys() - entries.keys():
        raise unknown_name(name, entries, "free parameter", "The fit")
    is_vague = ~np.isfinite(np.diag(optimum.covariance))
    if is_vague.any():
        vague = [name for name, flag in zip(problem.names, is_vague, strict=True) if flag]
        raise InputError(
            f"The data do not determine {listed(vague, 8)}, so the fit cannot say how they follow "
            "the others. Fix one, or give them priors, and fit again."
        )
    index = np.concatenate([entries[name].index.ravel() for name in params])
    given = parameters.flatten({**parameters.values(optimum.z), **params})[index]
    follow = optimum.covariance[:, index] @ invert(optimum.covariance[np.ix_(index, index)]).matrix
    z = jnp.clip(optimum.z + follow @ (given - optimum.z[index]), problem.lower, problem.upper)
    z = z.at[index].set(given)
    own = PurePriors.of([pair for pair in problem.priors.entries if pair[0].name in params])
    return -problem.loss(z, [{}] * len(problem.terms)) - own.log_density(z)
