"""Levenberg-Marquardt as one compiled loop, which `vmap` turns into a batch of descents."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxsid._core.types import Array, Count, Unknowns
from jaxsid._inference.optimizers.damped_step import (
    CONVERGED,
    FIRST_DAMPING,
    RUNNING,
    Expansion,
    Limits,
    advance,
    final_point,
    initial_state,
)
from jaxsid._likelihood.quadratic import Quadratic

STEPS = 30


class Descent(NamedTuple):
    z: Float[Array, "*member unknown"]
    cost: Float[Array, " *member"]
    converged: Bool[Array, " *member"]
    cache: Float[Array, "..."]  # of the last accepted quadratic
    # The point and its cost, or NaN if it was rejected.
    path: Float[Array, "*member trial unknown+1"]


def descend(
    quadratic: Callable[[Array], Quadratic],
    z: Unknowns,
    limits: Limits,
    bounded: bool,
    steps: int = STEPS,
) -> Descent:
    def step(carry: PyTree) -> PyTree:
        i, state, cache, path = carry
        at = quadratic(state.trial)
        sound = jnp.isfinite(at.cost + at.curvature.sum() + at.gradient.sum())
        found = Expansion(
            jnp.where(sound, at.cost, jnp.inf),
            at.gradient,
            at.curvature,
            at.squares,
            at.size,
            0.0,
            0.0,
        )
        state = advance(state, found, limits, bounded)
        cache = jnp.where(state.accepted, at.cache, cache)
        return (
            i + 1,
            state,
            cache,
            path.at[i].set(jnp.where(state.accepted, jnp.append(state.z, state.at.cost), jnp.nan)),
        )

    def running(carry: PyTree) -> Array:
        i, state = carry[:2]
        return (i <= steps) & (state.status == RUNNING) & ((i == 0) | jnp.isfinite(state.at.cost))

    state = initial_state(np.zeros(z.shape), FIRST_DAMPING)._replace(z=z, trial=z)
    blank = jnp.zeros(jax.eval_shape(quadratic, z).cache.shape)
    _, state, cache, path = jax.lax.while_loop(
        running, step, (0, state, blank, jnp.full((steps + 1, len(z) + 1), jnp.nan))
    )
    return Descent(*final_point(state), state.status == CONVERGED, cache, path)


def descend_in_stages(
    quadratic: Callable[[Array, Count], Quadratic],
    stages: int,
    z: Unknowns,
    limits: Limits,
    bounded: bool,
    steps: int = STEPS,
) -> Descent:
    """Through easier forms of the loss first. `quadratic` takes the count of stages that remain."""

    def stage(z: PyTree, remaining: Count) -> tuple[PyTree, Descent]:
        found = descend(lambda z: quadratic(z, remaining), z, limits, bounded, steps)
        return found.z, found

    z = jnp.clip(z, limits.lower, limits.upper)
    if stages == 1:
        return stage(z, 0)[1]
    _, by_stage = jax.lax.scan(stage, z, jnp.arange(stages)[::-1])
    return jax.tree.map(lambda each: each[-1], by_stage)
