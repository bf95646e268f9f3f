"""Forward mode through every operation of a step. It suits any stepper and any transformation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsid._compile.kernel import one_kernel
from jaxsid._core.types import Array, Carry, Count, Rows, Scalar
from jaxsid._integrate.loops import sweep
from jaxsid._integrate.sensitivities.rule import (
    LeafTangents,
    Measured,
    Moving,
    Swept,
    real_leaves,
    with_leaves,
    with_residual,
)
from jaxsid._integrate.steppers import Stepper


def forward(
    stepper: Stepper,
    tangents: LeafTangents,
    start: Moving,
    rows: Rows,
    y: Measured,
    count: Count | None,
) -> Swept:
    # A kernel pays for each array that its loops carry, so single numbers travel in one.
    real = real_leaves(stepper)
    values: PyTree = list(real.values())
    seeds: PyTree = list(real_leaves(stepper, tangents).values())
    if real and all(leaf.shape == () and leaf.dtype == rows.dtype for leaf in values):
        values, seeds = jnp.stack(values), jnp.stack(seeds)

    def loop(
        values: PyTree, seeds: PyTree, state: PyTree, items: PyTree, count: Count | None
    ) -> PyTree:
        def push(function: Callable[[Stepper, Array], Array], state: PyTree) -> PyTree:
            def moved(values: PyTree, carry: Carry) -> Array:
                return function(with_leaves(stepper, dict(zip(real, values, strict=True))), carry)

            def along(dvalues: PyTree, dcarry: Array) -> PyTree:
                return jax.jvp(moved, (values, state[0]), (dvalues, dcarry))

            return jax.vmap(along, in_axes=-1, out_axes=(None, -1))(seeds, state[1])

        def step(state: PyTree, item: PyTree) -> PyTree:
            row, y = item
            output, sensitivity = push(lambda s, carry: s.observe(carry, row), state)
            seen = with_residual(sensitivity, output, y), jnp.asarray(state[0])
            if stepper.needs_any_mode or not stepper.equal_substeps:
                return push(lambda s, carry: s.advance(carry, row), state), seen

            def substep(s0: Scalar, s1: Scalar, state: PyTree) -> PyTree:
                return push(lambda s, carry: s.substep(row)(s0, s1, carry), state)

            return stepper.repeat(substep, state), seen

        return sweep(step, state, items, count)

    state = tuple(map(stepper.spread, start))
    end, seen = one_kernel(loop, values, seeds, state, (rows, y), count)
    return Swept(Moving(*map(jnp.asarray, end)), *seen)
