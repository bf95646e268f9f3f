"""Initial values for fast states, such that they follow the slow ones and do not ring.

They are those at which the fast states' third derivatives vanish (Gear and Kevrekidis, 2005).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsid._core.types import Array, Params, Scalar, State
from jaxsid._models.model import Model

SHARES = np.linspace(0, 1, 4)  # of the first interval, at which the inputs are taken
# Turns values at those shares into a value and its first two derivatives at 0.
_DERIVATIVES = np.linalg.inv(np.vander(SHARES, increasing=True))[:3] * np.array([[1], [1], [2]])


def slow_start(
    model: Model, p: Params, t: Scalar, h: Scalar, x: State, u: Float[Array, "share input"]
) -> State:
    """`x`, with new values for the model's `fast_states`. The interval `h` is the unit of time."""
    fast = np.array(model.fast_states)

    def rates(x: State, share: Scalar, u: Array) -> State:
        return h * model.state_rates(t + share * h, x, u, p)

    # One step of Newton's method, since the fast shapes hardly stretch the nonlinear links.
    tangent = jax.jacfwd(rates)(x, 0.0, u[0])
    push, slope, bend = _DERIVATIVES @ jax.vmap(rates, (None, 0, 0))(x, SHARES, u)
    third = tangent @ (tangent @ push + slope) + bend
    step = jnp.linalg.solve(tangent[fast] @ tangent @ tangent[:, fast], third[fast])
    return jnp.asarray(x).at[fast].add(-step)
