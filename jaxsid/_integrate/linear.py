"""The covariance that white noise builds up in a linear system.

It comes from doubling a tiny step, which is differentiable to any order.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxsid._core.types import Array, Count, Scalar

_HALVINGS = 26  # of an interval, to reach a step on which a short series is exact
_DOUBLINGS = 30  # of it, to reach the steady state

Square = Float[Array, "state state"]


def _double(_: Count, state: tuple[Square, Square]) -> tuple[Square, Square]:
    less, covariance = state  # the transition matrix less the identity, which keeps digits
    half = covariance + less @ covariance
    return 2 * less + less @ less, covariance + half + half @ less.T


def after_interval(a: Square, intensity: Square, h: Scalar) -> tuple[Square, Square]:
    """`exp(a h) - I`, and the covariance after `h` under noise that adds `intensity` per second."""
    step, drive = a * (h / 2**_HALVINGS), intensity * (h / 2**_HALVINGS)
    start = (
        step + step @ step / 2 + step @ step @ step / 6,
        drive + (step @ drive + drive @ step.T) / 2,
    )
    return jax.lax.fori_loop(0, _HALVINGS, _double, start)


def steady_state(a: Square, b: Float[Array, "state input"], dt: Scalar) -> tuple[Square, Square]:
    """The state's covariance under white noise of density 1, and `exp(a dt)`. NaN if unstable."""
    less, covariance = after_interval(a, b @ b.T / 2, dt)
    _, before = state = jax.lax.fori_loop(0, _DOUBLINGS, _double, (less, covariance))
    covariance = _double(0, state)[1]
    settled = jnp.all(jnp.diag(covariance) <= 1.5 * jnp.diag(before))
    return covariance + jnp.where(settled, 0, jnp.nan), jnp.eye(len(a)) + less
