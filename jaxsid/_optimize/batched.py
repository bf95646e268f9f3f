"""Levenberg-Marquardt as one compiled loop, which `vmap` turns into a batch of descents."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsid._objective.term import Quadratic
from jaxsid._optimize.levenberg_marquardt import (
    CONVERGED,
    FIRST_DAMPING,
    RUNNING,
    Limits,
    Local,
    advance,
    initial_state,
    settled,
)
from jaxsid._trees import Array

STEPS = 30


class Descent(NamedTuple):
    z: Array
    cost: Array
    converged: Array
    extra: Any  # of the last accepted quadratic
    path: Array  # (trial, unknown + 1): the point and its cost, or NaN if it was rejected


def descend(
    quadratic: Callable[[Array], Quadratic], z: Array, limits: Limits, bounded: bool
) -> Descent:
    def step(carry: Any) -> Any:
        i, state, extra, path = carry
        at = quadratic(state.trial)
        sound = jnp.isfinite(at.cost + at.curvature.sum() + at.gradient.sum())
        found = Local(
            jnp.where(sound, at.cost, jnp.inf),
            at.gradient,
            at.curvature,
            at.squares,
            at.count,
            0.0,
            0.0,
        )
        state = advance(state, found, limits, bounded)
        extra = jnp.where(state.accepted, at.extra, extra)
        return (
            i + 1,
            state,
            extra,
            path.at[i].set(jnp.where(state.accepted, jnp.append(state.z, state.at.cost), jnp.nan)),
        )

    def running(carry: Any) -> Array:
        i, state = carry[:2]
        return (i <= STEPS) & (state.status == RUNNING) & ((i == 0) | jnp.isfinite(state.at.cost))

    state = initial_state(np.zeros(z.shape), FIRST_DAMPING)._replace(z=z, trial=z)
    blank = jnp.zeros(jax.eval_shape(quadratic, z).extra.shape)
    _, state, extra, path = jax.lax.while_loop(
        running, step, (0, state, blank, jnp.full((STEPS + 1, len(z) + 1), jnp.nan))
    )
    return Descent(*settled(state), state.status == CONVERGED, extra, path)
