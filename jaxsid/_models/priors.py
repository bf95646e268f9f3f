"""The parameters' priors, as a function of the flat vector of unknowns."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxsid._compile.compiled import compiled_with_static
from jaxsid._core.algebra import convex_part
from jaxsid._core.errors import InputError
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Matrix, Scalar, Unknowns, Vector
from jaxsid._models.joint_prior import JointPrior
from jaxsid._models.parameters import Entry, Parameters, Prior


def _log_density(prior: Prior, shape: Sequence[int], entries: Float[Array, " entry"]) -> Scalar:
    return prior.log_prob(entries.reshape(shape)).sum()


@compiled_with_static("shape")
def _derivatives(
    prior: Prior, shape: Sequence[int], entries: Float[Array, " entry"]
) -> tuple[Scalar, Float[Array, " entry"], Float[Array, "entry entry"]]:
    def cost(entries: Float[Array, " entry"]) -> Scalar:
        return -_log_density(prior, shape, entries)

    return *jax.value_and_grad(cost)(entries), jax.hessian(cost)(entries)


def _shape(entry: Entry) -> tuple[int, ...]:
    """An array keeps its shape; the entries of any other pytree count as one vector."""
    first, *others = entry.shape.shapes
    return entry.index.shape if others or first is None else entry.index.shape[:-1] + first


@pytree
class PurePriors:
    """Their own parameters are its leaves."""

    distributions: tuple[Prior, ...]
    places: tuple[tuple[int, tuple[int, ...]], ...] = static()  # in `z`: each one's start and shape

    @staticmethod
    def of(pairs: Sequence[tuple[Entry, Prior]]) -> "PurePriors":
        places = tuple((int(entry.index.min()), _shape(entry)) for entry, _ in pairs)
        return PurePriors(tuple(prior for _, prior in pairs), places)

    def log_density(self, z: Unknowns) -> Scalar:
        pairs = zip(self.distributions, self.places, strict=True)
        parts = (
            _log_density(prior, shape, z[at : at + math.prod(shape)])
            for prior, (at, shape) in pairs
        )
        return sum(parts, 0.0)

    def curvature(self, z: Unknowns) -> Float[Array, "unknown unknown"]:
        """The convex part of the negative log density's Hessian."""
        if not self.distributions:
            return np.zeros((len(z), len(z)))
        return convex_part(-jax.hessian(self.log_density)(z))


class Priors:
    def __init__(self, parameters: Parameters) -> None:
        self.entries = [(e, e.prior) for e in parameters.free if e.prior is not None]
        self.count = sum(entry.index.size for entry, _ in self.entries)
        self.is_joint = np.zeros(parameters.size, bool)  # by entry: whether the data set its prior
        for entry in parameters.free:
            self.is_joint[entry.index] = isinstance(entry.prior, JointPrior)
            if entry.function and entry.prior is None:
                raise InputError(
                    f"The smoothness of {entry.name!r} is set from measured data, and there are "
                    "none to go by here. Fit it first, and pass on `fit.params`."
                )
        for entry, prior in self.entries:
            if isinstance(prior, JointPrior):
                continue
            if not np.isfinite(_derivatives(prior, _shape(entry), entry.value.ravel())[0]):
                raise InputError(
                    f"The prior of {entry.name!r} has no finite density at its start. Start "
                    "inside the prior's support, away from its edge."
                )

    def pure(self) -> PurePriors:
        return PurePriors.of(self.entries)

    def log_density(self, z: Unknowns) -> Scalar:
        return self.pure().log_density(z)

    def quadratic(self, z: Vector) -> tuple[float, Vector, Matrix]:
        """The negative log density, its gradient, and the convex part of its Hessian."""
        cost, gradient, curvature = 0.0, np.zeros(len(z)), np.zeros((len(z), len(z)))
        for entry, prior in self.entries:
            index = entry.index.ravel()
            if isinstance(prior, JointPrior):
                precision = np.asarray(prior.contrasts.T @ prior.contrasts)
                cost -= float(prior.log_prob(z[index]))
                gradient[index], curvature[np.ix_(index, index)] = precision @ z[index], precision
                continue
            value, own_gradient, hessian = jax.device_get(
                _derivatives(prior, _shape(entry), z[index])
            )
            if not np.isfinite(value + hessian.sum()):
                return np.inf, gradient, curvature
            scale = np.sqrt(np.abs(np.diag(hessian))) + (np.diag(hessian) == 0)
            values, vectors = np.linalg.eigh(hessian / scale / scale[:, None])
            vectors = vectors * scale[:, None]
            cost += float(value)
            gradient[index] = own_gradient
            curvature[np.ix_(index, index)] = (vectors * values.clip(0)) @ vectors.T
        return cost, gradient, curvature
