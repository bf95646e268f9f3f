"""The contract of a way to carry derivatives along a run."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, PyTree

from jaxsid._core.types import Array, Carry, Count, Outputs, Rows
from jaxsid._integrate.steppers import Stepper

# The derivatives of `Staged.varying`, with the directions as a last axis.
LeafTangents: TypeAlias = dict[str, list[Array]]
Directions: TypeAlias = Int[np.ndarray, " direction"]  # some of the unknowns
Measured: TypeAlias = Float[Array, "point channel"]  # NaN where nothing was


class Moving(NamedTuple):
    """A stepper's carry, and its derivatives."""

    carry: Carry
    sensitivity: Float[Array, "carried direction"]


class Swept(NamedTuple):
    end: Moving
    # [Jacobian, residual]; zero if not measured.
    augmented: Float[Array, "point channel direction+1"]
    carries: Float[Array, "point carried"]


class SensitivityRule(Hashable, Protocol):
    """All give the same, to rounding."""

    def __call__(
        self,
        stepper: Stepper,
        tangents: LeafTangents,
        start: Moving,
        rows: Rows,
        y: Measured,
        count: Count | None,
    ) -> Swept:
        """Step a bound stepper through the first `count` rows, or all. Call it under `jit`."""


def real_leaves(stepper: Stepper, like: LeafTangents | None = None) -> dict[int, Array]:
    """By place, the varying values that have derivatives; or those leaves of `like`."""
    values = jax.tree.leaves(stepper.system.varying)
    pairs = enumerate(zip(values, values if like is None else jax.tree.leaves(like), strict=True))
    return {i: leaf for i, (value, leaf) in pairs if jnp.issubdtype(value.dtype, jnp.inexact)}


def with_leaves(stepper: Stepper, changed: Mapping[int, Array]) -> Stepper:
    """With other varying values in those places."""
    leaves, tree = jax.tree.flatten(stepper.system.varying)
    varying = jax.tree.unflatten(tree, [changed.get(i, leaf) for i, leaf in enumerate(leaves)])
    return dataclasses.replace(stepper, system=dataclasses.replace(stepper.system, varying=varying))


def some_directions(tangents: PyTree, directions: Directions, width: int) -> PyTree:
    """Those entries of each array's last axis, and then zeros up to `width`."""

    def narrowed(sensitivity: Array) -> np.ndarray:
        chosen = np.zeros((*sensitivity.shape[:-1], width), sensitivity.dtype)
        chosen[..., : len(directions)] = np.asarray(sensitivity)[..., directions]
        return chosen

    return jax.tree.map(narrowed, tangents)


def with_residual(
    sensitivity: Float[Array, "channel direction"], output: Outputs, y: Outputs
) -> Float[Array, "channel direction+1"]:
    augmented = jnp.concatenate([sensitivity, (output - y)[:, None]], axis=1)
    return lax.select(
        jnp.broadcast_to((y == y)[:, None], augmented.shape), augmented, jnp.zeros_like(augmented)
    )
