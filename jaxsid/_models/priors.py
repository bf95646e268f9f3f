"""The parameters' priors, as a function of the flat vector of unknowns."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsid._errors import InputError
from jaxsid._models.parameters import Entry, Parameters
from jaxsid._trees import Array


def _log_density(prior: Any, shape: Sequence[int], entries: Array) -> Array:
    return prior.log_prob(entries.reshape(shape)).sum()


@partial(jax.jit, static_argnums=1)
def _derivatives(prior: Any, shape: Sequence[int], entries: Array) -> Any:
    def cost(entries: Array) -> Array:
        return -_log_density(prior, shape, entries)

    return *jax.value_and_grad(cost)(entries), jax.hessian(cost)(entries)


def _shape(entry: Entry) -> tuple[int, ...]:
    """An array keeps its shape; the entries of any other pytree count as one vector."""
    first, *others = entry.shape.shapes
    return entry.index.shape if others or first is None else entry.index.shape[:-1] + first


class Priors:
    def __init__(self, parameters: Parameters) -> None:
        self.entries = [entry for entry in parameters.free if entry.prior is not None]
        self.count = sum(entry.index.size for entry in self.entries)
        for entry in self.entries:
            if not np.isfinite(_derivatives(entry.prior, _shape(entry), entry.value.ravel())[0]):
                raise InputError(
                    f"The prior of {entry.name!r} has no finite density at its start. Start "
                    "inside the prior's support, away from its edge."
                )

    def log_density(self, z: Array) -> Array:
        return sum(_log_density(e.prior, _shape(e), z[e.index.ravel()]) for e in self.entries)

    def quadratic(self, z: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The negative log density, its gradient, and the convex part of its Hessian."""
        cost, gradient, curvature = 0.0, np.zeros(len(z)), np.zeros((len(z), len(z)))
        for entry in self.entries:
            index = entry.index.ravel()
            value, slope, hessian = jax.device_get(
                _derivatives(entry.prior, _shape(entry), z[index])
            )
            if not np.isfinite(value + hessian.sum()):
                return np.inf, gradient, curvature
            scale = np.sqrt(np.abs(np.diag(hessian))) + (np.diag(hessian) == 0)
            values, vectors = np.linalg.eigh(hessian / scale / scale[:, None])
            vectors = vectors * scale[:, None]
            cost += float(value)
            gradient[index] = slope
            curvature[np.ix_(index, index)] = (vectors * values.clip(0)) @ vectors.T
        return cost, gradient, curvature
