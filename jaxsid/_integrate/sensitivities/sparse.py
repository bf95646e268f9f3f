"""Forward sensitivities of Runge-Kutta steps, with only the work that the model's structure needs.

Each substep takes its four stages once, for the state and for the weights of the rates'
derivative. All directions then go through those stages together.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxsid._compile.kernel import one_kernel
from jaxsid._compile.sparse_derivative import (
    Along,
    Argument,
    SparseDerivative,
    Tangents,
    Weights,
)
from jaxsid._core.types import Array, Count, Row, Rows, Scalar, State
from jaxsid._integrate.grid import input_at, split_row
from jaxsid._integrate.loops import sweep
from jaxsid._integrate.sensitivities.rule import (
    LeafTangents,
    Measured,
    Moving,
    Swept,
    with_residual,
)
from jaxsid._integrate.steppers import Stepper
from jaxsid._models.staging import Staged

# The classic rule, by stage. Its rates, taken at _TIMES, lead from the step's start to the next
# stage's state by _AHEAD. The step ends at the sum of the rates by _RATE_SHARES. That is also a
# mean of the start and those four states, by _STATE_SHARES, for which no rates need be kept.
_TIMES = np.array([0, 0.5, 0.5, 1])
_AHEAD = np.array([0.5, 0.5, 1, 1 / 6])
_RATE_SHARES = np.array([1, 2, 2, 1]) / 6
_STATE_SHARES = np.array([1, 2, 1, 3]) / 3


def stepped_functions(system: Staged) -> list[str]:
    """The names of those that a Runge-Kutta run calls."""
    return [system.rates, "observe", *({"admit"} & system.captured.keys())]


def _derivative(system: Staged, name: str, arguments: Sequence[Argument]) -> SparseDerivative:
    """Its `point` is the time and the inputs, or empty for the function that takes neither."""
    steady, shapes = len(system.steady[name]), system.argument_shapes(name)

    def function(values: list[Array], point: Array, x: State) -> Array:
        bound = dataclasses.replace(
            system, steady={name: values[:steady]}, varying={name: values[steady:]}
        )
        return bound.call(name, point[0], x, point[1:]) if len(point) else bound.call(name, x)

    sizes = (0, *shapes[0]) if len(shapes) == 1 else (1 + shapes[2][0], *shapes[1])
    return SparseDerivative(function, arguments, (sizes[0], sizes[1]))


class Sparse:
    """A rule for one system. It raises `NoGraph` if the model's functions do not allow it.

    Args:
        system: Bound to any values.
        arguments: For each of `stepped_functions`, what is known of its steady and varying values.
    """

    def __init__(self, system: Staged, arguments: Mapping[str, Sequence[Argument]]) -> None:
        self._rates = system.rates
        self._derivatives = {
            name: _derivative(system, name, known) for name, known in arguments.items()
        }
        self.products = sum(derivative.products for derivative in self._derivatives.values())

    def __call__(
        self,
        stepper: Stepper,
        tangents: LeafTangents,
        start: Moving,
        rows: Rows,
        y: Measured,
        count: Count | None,
    ) -> Swept:
        system, directions = stepper.system, start.sensitivity.shape[1]
        along = {
            name: derivative.along(
                [*system.steady[name], *system.varying[name]],
                [*(None for _ in system.steady[name]), *tangents[name]],
                directions,
            )
            for name, derivative in self._derivatives.items()
        }

        def loop(
            along: dict[str, Along], state: PyTree, items: PyTree, count: Count | None
        ) -> PyTree:
            def step(state: PyTree, item: PyTree) -> PyTree:
                row, y = item
                t, _, cubic = split_row(row)
                output, sensitivity = self._push("observe", along, jnp.append(t, cubic[0]), *state)
                augmented = with_residual(sensitivity.reshape(-1, directions), output, y)
                end = stepper.repeat(
                    lambda s0, s1, at: self._substep(along, row, s0, s1, *at), state
                )
                return end, (augmented, state[0])

            return sweep(step, state, items, count)

        state = start.carry, start.sensitivity.ravel()
        (x, dx), seen = one_kernel(loop, along, state, (rows, y), count)
        return Swept(Moving(x, dx.reshape(-1, directions)), *seen)

    def _push(
        self, name: str, along: dict[str, Along], point: Array, x: State, dx: Tangents
    ) -> tuple[Array, Tangents]:
        derivative = self._derivatives[name]
        value, weights = derivative.value(along[name], point, x)
        return value, jnp.concatenate(derivative.tangent(along[name], weights, dx))

    def _substep(
        self, along: dict[str, Along], row: Row, s0: Scalar, s1: Scalar, x: State, dx: Tangents
    ) -> tuple[State, Tangents]:
        """The stages are loops, or XLA would repeat the earlier ones inside each later one."""
        rates, fixed = self._derivatives[self._rates], along[self._rates]
        t, interval, cubic = split_row(row)
        h = (s1 - s0) * interval
        times, aheads, rate_shares, state_shares = jnp.array(
            [_TIMES, _AHEAD, _RATE_SHARES, _STATE_SHARES], x.dtype
        )

        def stage(carry: tuple[State, State], item: PyTree) -> PyTree:
            (at, end), (time, ahead, share) = carry, item
            s = s0 + time * (s1 - s0)
            k, weights = rates.value(fixed, jnp.append(t + s * interval, input_at(cubic, s)), at)
            return (x + ahead * h * k, end + share * h * k), weights

        def tangent_stage(
            carry: tuple[Tangents, Tangents], item: tuple[Weights, Scalar, Scalar]
        ) -> PyTree:
            (at, total), (weights, ahead, share) = carry, item
            parts = rates.tangent(fixed, weights, at)
            ends = np.cumsum([0, *map(len, parts)])
            moved = [dx[a : a + len(k)] + ahead * h * k for a, k in zip(ends, parts, strict=False)]
            at = jnp.concatenate(moved)
            return (at, total + share * at), None

        (_, end), weights = lax.scan(stage, (x, x), (times, aheads, rate_shares))
        stages = weights, aheads, state_shares
        (_, sensitivity), _ = lax.scan(tangent_stage, (dx, (1 - state_shares.sum()) * dx), stages)
        if "admit" in along:
            return self._push("admit", along, jnp.zeros(0), end, sensitivity)
        return end, sensitivity
