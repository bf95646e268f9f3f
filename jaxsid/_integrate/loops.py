"""The time loop along a block of a grid."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, PyTree

from jaxsid._compile.kernel import one_kernel
from jaxsid._core.types import Array, Carry, Count, Row, Rows
from jaxsid._integrate.steppers import Stepper


def sweep(
    step: Callable[..., PyTree], carry: PyTree, rows: PyTree, count: Count | None, skip: Count = 0
) -> tuple[PyTree, PyTree]:
    """`lax.scan` over the rows from `skip` up to `count`; the outputs of the others are zero."""
    if count is None:  # reverse mode then stores only the carries, and is faster for it
        return lax.scan(jax.checkpoint(step, prevent_cse=False), carry, rows)
    step = jax.jit(step, inline=True)  # so that finding the shapes does not trace it twice

    def row(i: Count) -> PyTree:
        return jax.tree.map(lambda all_: lax.dynamic_index_in_dim(all_, i, keepdims=False), rows)

    shapes, length = jax.eval_shape(step, carry, row(0))[1], len(jax.tree.leaves(rows)[0])
    outputs = jax.tree.map(lambda s: jnp.zeros((length, *s.shape), s.dtype), shapes)

    def body(i: Array, state: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        i = i.astype(jnp.uint32)  # an unsigned index needs no wrapping of negative values
        carry, output = step(state[0], row(i))
        return carry, jax.tree.map(
            lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, i, 0), state[1], output
        )

    return lax.fori_loop(skip, count, body, (carry, outputs))


def outputs(
    stepper: Stepper,
    carry: Carry,
    rows: Rows,
    count: Count | None = None,
    gains: Float[Array, " coefficient"] | None = None,
    skip: Count = 0,
) -> tuple[Carry, Float[Array, "point channel"]]:
    """The last carry and the outputs (row, channel), for a bound stepper.

    `gains` multiplies each row's input coefficients, so that the rows need no derivatives.
    """

    def loop(
        stepper: Stepper, carry: Carry, rows: Rows, ends: tuple, gains: Array | None
    ) -> PyTree:
        def step(carry: Carry, row: Row) -> PyTree:
            row = row if gains is None else jnp.concatenate([row[:2], row[2:] * gains])
            return stepper.advance(carry, row), stepper.observe(carry, row)

        skip, count = ends
        return sweep(step, carry, rows, count, skip)

    carry, found = one_kernel(loop, stepper, stepper.spread(carry), rows, (skip, count), gains)
    return jnp.asarray(carry), found
