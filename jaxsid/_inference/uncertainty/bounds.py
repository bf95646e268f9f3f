"""Errors that respect bounds.

Whatever lies within a range has a standard deviation of at most half of it (Popoviciu, 1935).
Of all covariances that obey that, this gives the nearest to the data's own: each unknown that
would break it gets just enough added precision, which also narrows those that trade off with it.
An error that was small enough, and is not tied to such a one, stays as it was.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsid._compile.tracing import is_traced, numpy_for
from jaxsid._core.types import Array, Count, Unknowns
from jaxsid._likelihood.likelihood import Square

_SWEEPS = 30
_FAINT = 1e-2  # of the precision of half a range; it only makes a flat direction's variance finite


def greatest_variances(lower: Unknowns, upper: Unknowns) -> Unknowns:
    return ((upper - lower) / 2) ** 2


def faint_precision(undetermined: Array, greatest: Unknowns) -> Square:
    """To add to a singular curvature, so that bounds can settle what the data leave open."""
    return numpy_for(undetermined, greatest).diag(undetermined * _FAINT / greatest)


def within_bounds(covariance: PyTree, greatest: Unknowns) -> PyTree:
    """With no variance above the `greatest`. It is pure JAX if either is traced."""
    xp, size = numpy_for(covariance, greatest), len(covariance)

    def hold(count: Count, state: tuple[Square, Unknowns]) -> tuple[Square, Unknowns]:
        """Set one unknown's added precision, given the others'."""
        (held, added), i = state, count % size
        variance = xp.where(held[i, i] > 0, held[i, i], 1)
        more = xp.maximum((1 + 1e-9) / greatest[i] - 1 / variance, -added[i]) * (held[i, i] > 0)
        held = held - xp.outer(held[i], held[i]) * (more / (1 + more * variance))
        return held, added + more * (xp.arange(size) == i)

    def tighten(i: Count, held: Square) -> Square:
        return hold(i, (held, xp.zeros(size)))[0]

    state = covariance, xp.zeros(size)
    if is_traced((covariance, greatest)):
        greatest = jnp.asarray(greatest)
        held, _ = jax.lax.fori_loop(0, _SWEEPS * size, hold, state)
        return jax.lax.fori_loop(0, size, tighten, held)
    wide = np.flatnonzero(np.diag(covariance) > greatest)  # the rest can only become narrower
    for _ in range(_SWEEPS):
        before = state[1]
        for i in wide:
            state = hold(i, state)
        if np.allclose(state[1], before, rtol=1e-8, atol=0):
            break
    held = state[0]
    for i in wide:
        held = tighten(i, held)
    return held
