"""The covariance of the estimates in pure JAX, by the rules of covariance.py."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxsid._core.algebra import pure_inverse
from jaxsid._core.types import Array, Scalar, Unknowns
from jaxsid._inference.uncertainty.bounds import faint_precision, within_bounds
from jaxsid._inference.uncertainty.covariance import for_estimated_weights
from jaxsid._likelihood.joint import JointLikelihood
from jaxsid._likelihood.likelihood import Square


class Spread(NamedTuple):
    covariance: Square
    stderr: Unknowns
    cost: Scalar
    doubtful: Bool[Array, ""]


def pure_spread(problem: JointLikelihood, z: Unknowns, greatest: Unknowns | None) -> Spread:
    """`greatest` holds the variances that bounds allow, if there are any."""
    quadratics = problem.each(lambda term, x: term.quadratic(x), z)
    at, prior = problem.total(z, quadratics), problem.priors.curvature(z)
    inverse, _ = pure_inverse(at.curvature)
    blocks = [inverse[np.ix_(index, index)] for index in problem.indices]
    parts = problem.each(lambda term, *more: term.information(*more), z, quadratics, blocks)
    information = problem.gather([part.matrix for part in parts])
    plain, undetermined = pure_inverse(prior + information)
    flat = undetermined
    faint: Scalar = 0.0
    if greatest is not None:
        faint = faint_precision(flat, greatest)
        plain, undetermined = pure_inverse(prior + faint + information)
    if all(part.variance is None for part in parts):
        estimated = [part.estimated for part in parts]
        covariance = plain + for_estimated_weights(problem.indices, estimated, plain)
    else:
        variance = problem.gather([p.matrix if p.variance is None else p.variance for p in parts])
        covariance = plain @ (variance + faint) @ plain
        if problem.priors.distributions:
            covariance, _ = pure_inverse(
                prior + faint + information @ pure_inverse(variance)[0] @ information
            )
    doubtful = jnp.array([part.doubtful for part in parts]).any() | flat.any()
    covariance = covariance if greatest is None else within_bounds(covariance, greatest)
    return Spread(*with_undetermined(covariance, undetermined), at.cost, doubtful)


def with_undetermined(
    covariance: Square, which: Bool[Array, " unknown"]
) -> tuple[Square, Unknowns]:
    """The covariance and the errors, with infinite variances and NaN beside them for `which`."""
    stderr = jnp.where(which, jnp.inf, jnp.sqrt(jnp.where(which, 1, jnp.diag(covariance))))
    unknown = jnp.where(np.eye(len(which)) > 0, jnp.inf, jnp.nan)
    return jnp.where(which | which[:, None], unknown, (covariance + covariance.T) / 2), stderr
