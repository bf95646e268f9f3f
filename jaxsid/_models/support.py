"""The box in which a prior has its mass."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from jaxsid._compile.tracing import concretely
from jaxsid._core.errors import InputError

if TYPE_CHECKING:
    import numpyro.distributions as dist


def support_bounds(prior: object, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest value of each entry, or an error if the support is no such box."""
    with concretely():
        bounds = _bounds(prior)
    if bounds is None:
        raise InputError(
            f"The prior of {name!r}, a {type(prior).__name__}, is not confined by a lower and an "
            "upper bound on each entry, so a fit would leave its support. Fit free values, and "
            "transform them in the model, as with jax.nn.softmax for shares that sum to 1."
        )
    return bounds


def _bounds(prior: object) -> tuple[np.ndarray, np.ndarray] | None:
    import numpyro.distributions as dist

    wrappers = (dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution)
    if isinstance(prior, wrappers):
        return _bounds(prior.base_dist)
    if isinstance(prior, dist.TransformedDistribution) and _inherits_support(prior):
        return _transformed_bounds(prior)
    return _box(getattr(prior, "support", None))


def _inherits_support(prior: object) -> bool:
    """NumPyro then gives the range of the last transform, whatever the distribution before it."""
    import numpyro.distributions as dist

    return getattr(type(prior), "support", None) is dist.TransformedDistribution.support


def _box(support: object) -> tuple[np.ndarray, np.ndarray] | None:
    from numpyro.distributions import constraints

    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    bounded = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    plain = not getattr(support, "is_discrete", False) and not getattr(support, "event_dim", 0)
    if not plain or not (bounded or isinstance(support, type(constraints.real))):
        return None
    lower, upper = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return np.asarray(lower, float), np.asarray(upper, float)


def _transformed_bounds(
    prior: "dist.TransformedDistribution",
) -> tuple[np.ndarray, np.ndarray] | None:
    bounds = _bounds(prior.base_dist)
    for transform in prior.transforms:
        if bounds is None:
            return None
        if np.isinf(bounds[0]).all() and np.isinf(bounds[1]).all():
            bounds = _box(transform.codomain)
        elif transform.domain.event_dim:
            return None
        else:  # an invertible function of one number is monotonic
            first, last = (np.asarray(transform(jnp.asarray(end))) for end in bounds)
            bounds = np.minimum(first, last), np.maximum(first, last)
    return bounds
