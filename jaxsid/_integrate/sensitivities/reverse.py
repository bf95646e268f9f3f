"""Each substep in reverse mode, for a model with few states and many parameters.

A step's derivatives by the state, A, and by the parameters, B, take one pass for each state,
however many parameters there are. The sensitivities then follow from `S = A S + B`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Float, PyTree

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


def reverse(
    stepper: Stepper,
    tangents: LeafTangents,
    start: Moving,
    rows: Rows,
    y: Measured,
    count: Count | None,
) -> Swept:
    """Within the loop, the directions are the start's entries and those of the varying values."""
    size, directions = start.sensitivity.shape
    seeds = (
        sensitivity.reshape(-1, directions)
        for sensitivity in real_leaves(stepper, tangents).values()
    )
    to_directions = jnp.concatenate([start.sensitivity, *seeds])

    def loop(values: dict[int, Array], state: Moving, items: PyTree, count: Count | None) -> PyTree:
        def pull(function: Callable[[Stepper, Carry], Array], state: Moving) -> Moving:
            def moved(carry: Carry, values: dict[int, Array]) -> tuple[Array, Array]:
                value = function(with_leaves(stepper, values), carry)
                return value, value

            (a, by_leaf), value = jax.jacrev(moved, (0, 1), has_aux=True)(state.carry, values)
            parts = (part.reshape(len(a), -1) for part in by_leaf.values())
            b = jnp.hstack([jnp.zeros_like(a), *parts])
            return Moving(
                value, sum((a[:, i, None] * state.sensitivity[i] for i in range(size)), b)
            )

        def step(state: Moving, item: PyTree) -> PyTree:
            row, y = item
            output, sensitivity = pull(lambda s, carry: s.observe(carry, row), state)

            def substep(s0: Scalar, s1: Scalar, state: Moving) -> Moving:
                return pull(lambda s, carry: s.substep(row)(s0, s1, carry), state)

            return stepper.repeat(substep, state), (
                with_residual(sensitivity, output, y),
                state.carry,
            )

        return sweep(step, state, items, count)

    first = Moving(start.carry, jnp.eye(size, len(to_directions)))
    end, (augmented, carries) = one_kernel(loop, real_leaves(stepper), first, (rows, y), count)
    jacobian: Float[Array, "point channel direction"] = augmented[..., :-1] @ to_directions
    return Swept(
        Moving(end.carry, end.sensitivity @ to_directions),
        jnp.concatenate([jacobian, augmented[..., -1:]], axis=-1),
        carries,
    )
