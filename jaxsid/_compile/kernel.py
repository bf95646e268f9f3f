"""Compile a time-stepping loop as one CPU kernel, where this JAX allows it.

XLA's CPU runtime dispatches each operation of a loop body on its own, which for a small model
costs ten times the arithmetic. `lowering.py` avoids that through interfaces that are not stable.
So a JAX that is newer than those tested must first pass a trial, and if it fails, loops compile
plainly. `JAXSID_ONE_KERNEL=0` asks for that too. Results are the same either way.
"""

import functools
import os
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsid._compile.tracing import concretely

NEWEST_TESTED = (0, 12, 2)


def _as_kernel(loop: Callable[..., PyTree], *args: PyTree) -> PyTree:
    from jaxsid._compile.lowering import marked  # even this may fail on a newer JAX

    def jaxsid_loop(*args: PyTree) -> PyTree:
        return loop(*args)

    # The marks on the arguments follow the backward loop in a reverse-mode derivative.
    return marked(jax.jit(jaxsid_loop)(*marked(args)))


def _trial_loop(x: jax.Array) -> jax.Array:
    """A small loop with the kinds of operation that time stepping needs."""

    def step(state: jax.Array, item: jax.Array) -> tuple[jax.Array, jax.Array]:
        force = jnp.where(state > 0, jnp.tanh(state), jnp.exp(state) * jnp.sin(item))
        state = state.at[0].set(state[1]) + 0.1 * force[np.array([2, 0, 1])]
        return state, state.sum()

    return jax.lax.scan(step, x, jnp.arange(4.0))[1].sum()


def _try_kernel() -> None:
    """Raise an error unless a kernel's values and derivatives are those of a plain loop."""
    with concretely():
        x = np.array([[0.5, -0.3, 0.1], [-0.2, 0.4, 0.6]])
        kernel, plain = (
            jax.jit(jax.vmap(jax.value_and_grad(loop)))(x)
            for loop in (functools.partial(_as_kernel, _trial_loop), _trial_loop)
        )
    for ours, theirs in zip(kernel, plain, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4)


@functools.cache
def available() -> bool:
    if os.environ.get("JAXSID_ONE_KERNEL", "1") == "0":
        return False
    if jax.__version_info__ <= NEWEST_TESTED:
        return True
    try:
        _try_kernel()
    except Exception as error:  # a change in JAX or XLA may raise any kind
        warnings.warn(
            f"JAX {jax.__version__} cannot compile a time loop as one kernel "
            f"({type(error).__name__}), so fits on a CPU are slower; the results are the same. "
            f"Upgrade jaxsid, or install jax=={'.'.join(map(str, NEWEST_TESTED))}.",
            stacklevel=2,
        )
        return False
    return True


def one_kernel(loop: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Return `loop(*args)`, as one kernel where that is possible. Call it under `jit`."""
    return _as_kernel(loop, *args) if available() else loop(*args)
