"""Guyan's condensation of a reduced model's stiff shapes, at each set of values anew.

It is exact for their stiffness, and leaves out only some of their inertia. The eigenproblem that
remains is small enough to be solved at each step of a sampler.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Float

from jaxsid._core.types import Array
from jaxsid._structures.operators import Dense, Operator


def condensed(
    mass: Operator, stiffness: Operator, kept: int
) -> tuple[Dense, Dense, Float[Array, "shape kept"]]:
    """The mass and stiffness on the first shapes, and how all the shapes follow those."""
    k = stiffness.dense()
    stiff, coupling = k[kept:, kept:], k[kept:, :kept]
    factor = cho_factor(jax.lax.stop_gradient(stiff), lower=True)
    yielding = jax.lax.custom_linear_solve(
        lambda x: stiff @ x, -coupling, lambda _, load: cho_solve(factor, load), symmetric=True
    )
    follow = jnp.vstack([jnp.eye(kept), yielding])
    return (
        Dense(follow.T @ mass.apply(follow)),
        Dense(k[:kept, :kept] + coupling.T @ yielding),
        follow,
    )
