"""The time loops: outputs along a block of a grid, alone or with their sensitivities."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, PyTree

from jaxsid._compile.kernel import one_kernel
from jaxsid._integrate.steppers import Stepper
from jaxsid._types import Array, Carry, Count, Row, Rows, Scalar


def sweep(
    step: Callable[..., PyTree], carry: PyTree, rows: PyTree, count: Count | None
) -> tuple[PyTree, PyTree]:
    """`lax.scan` over the first `count` rows; the outputs of the others are zero."""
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

    return lax.fori_loop(0, count, body, (carry, outputs))


def outputs(
    stepper: Stepper,
    carry: Carry,
    rows: Rows,
    count: Count | None = None,
    gains: Float[Array, " coefficient"] | None = None,
) -> tuple[Carry, Float[Array, "point channel"]]:
    """The last carry and the outputs (row, channel), for a bound stepper.

    `gains` multiplies each row's input coefficients, so that the rows need no derivatives.
    """

    def loop(
        stepper: Stepper, carry: Carry, rows: Rows, count: Count | None, gains: Array | None
    ) -> PyTree:
        def step(carry: Carry, row: Row) -> PyTree:
            row = row if gains is None else jnp.concatenate([row[:2], row[2:] * gains])
            return stepper.advance(carry, row), stepper.observe(carry, row)

        return sweep(step, carry, rows, count)

    carry, found = one_kernel(loop, stepper, stepper.spread(carry), rows, count, gains)
    return jnp.asarray(carry), found


def sensitivities(
    stepper: Stepper,
    slopes: PyTree,
    state: PyTree,
    rows: Rows,
    y: Float[Array, "point channel"],
    count: Count | None,
) -> tuple[PyTree, Float[Array, "point channel direction+1"]]:
    """The last state, and [Jacobian, residual] (row, channel, direction + 1) against data `y`.

    A state is a carry and its derivatives, and `slopes` holds those of `stepper.system.varying`.
    Directions are the last axis of each. Entries are zero where `y` is NaN.
    """

    # A kernel pays for each array that its loops carry, so single numbers travel in one.
    leaves, tree = jax.tree.flatten(stepper.system.varying)
    values: PyTree = leaves
    slopes = jax.tree.leaves(slopes)
    if leaves and all(leaf.shape == () and leaf.dtype == rows.dtype for leaf in leaves):
        values, slopes = jnp.stack(values), jnp.stack(slopes)

    def loop(
        values: PyTree, slopes: PyTree, state: PyTree, rows: Any, count: Count | None
    ) -> PyTree:
        def push(function: Callable[[Stepper, Array], Array], state: PyTree) -> PyTree:
            def moved(values: PyTree, carry: Carry) -> Array:
                varying = jax.tree.unflatten(tree, list(values))
                system = dataclasses.replace(stepper.system, varying=varying)
                return function(dataclasses.replace(stepper, system=system), carry)

            def along(dvalues: PyTree, dcarry: Array) -> PyTree:
                return jax.jvp(moved, (values, state[0]), (dvalues, dcarry))

            return jax.vmap(along, in_axes=-1, out_axes=(None, -1))(slopes, state[1])

        def step(state: PyTree, item: PyTree) -> PyTree:
            row, y = item
            output, slope = push(lambda s, carry: s.observe(carry, row), state)
            seen = jnp.concatenate([slope, (output - y)[:, None]], axis=1)
            seen = lax.select(
                jnp.broadcast_to((y == y)[:, None], seen.shape), seen, jnp.zeros_like(seen)
            )
            if stepper.needs_any_mode or not stepper.equal_substeps:
                return push(lambda s, carry: s.advance(carry, row), state), seen

            def substep(s0: Scalar, s1: Scalar, state: PyTree) -> PyTree:
                return push(lambda s, carry: s.substep(row)(s0, s1, carry), state)

            return stepper.repeat(substep, state), seen

        return sweep(step, state, rows, count)

    state, found = one_kernel(
        loop, values, slopes, tuple(map(stepper.spread, state)), (rows, y), count
    )
    return tuple(map(jnp.asarray, state)), found
