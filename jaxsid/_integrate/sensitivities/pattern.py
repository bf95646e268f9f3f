"""What a model's equations leave out: unknowns that never reach the states, and zeros.

It is read off the values and their derivatives, anew at each point. So it is never wrong, however
the model branches. A second, arbitrary point keeps chance zeros from changing it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxsid._core.types import Array, Vector
from jaxsid._integrate.run import Begun

Mask = Bool[np.ndarray, "..."]

_OBSERVING = ("observe", "sense")  # the staged functions that do not move the states


class Sparsity(NamedTuple):
    """Which entries may not be zero."""

    # By staged function, of its steady and varying values. Only in matrices are zeros sought.
    values: dict[str, list[Mask]]
    tangents: dict[str, list[Mask]]
    start: Bool[np.ndarray, "carried unknown"]  # of the start's derivatives

    @staticmethod
    def of(begun: Begun) -> "Sparsity":
        system = begun.stepper.system
        values = {
            name: [
                _nonzero(value) if value.ndim > 1 and _is_real(value) else np.array(True)
                for value in (*system.steady[name], *system.varying[name])
            ]
            for name in system.varying
        }
        return Sparsity(values, *jax.tree.map(_nonzero, (begun.tangents, begun.start.sensitivity)))

    def reaches_states(self) -> Bool[np.ndarray, " unknown"]:
        stepped = [masks for name, masks in self.tangents.items() if name not in _OBSERVING]
        masks = [self.start, *jax.tree.leaves(stepped)]
        return np.any([mask.any(tuple(range(mask.ndim - 1))) for mask in masks], axis=0)

    def union(self, other: "Sparsity") -> "Sparsity":
        return jax.tree.map(np.logical_or, self, other)


def arbitrary_near(unknowns: Vector) -> Vector:
    draw = np.random.default_rng(0).uniform(0.5, 1, len(unknowns))
    return np.where(unknowns == 0, 1e-3 * draw, unknowns * (1 + 0.01 * draw))


def _is_real(value: Array) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.floating))


def _nonzero(value: Array) -> Mask:
    """NaN counts. A value that is no float has no derivative."""
    if jnp.issubdtype(value.dtype, jnp.inexact):
        return np.asarray(value) != 0
    return np.zeros(value.shape, bool)
