"""Forward sensitivities of Runge-Kutta steps, with only the work that the model's structure needs.

Each substep takes its four stages once, for the state and for the weights of the rates'
derivative. All directions then go through those stages together.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial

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
from jaxsid._integrate.runge_kutta import CLASSIC, Tableau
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

# At a share of a step: the rates, and the weights of their derivative. Then that derivative.
Rates = Callable[[Scalar, State], tuple[State, Weights]]
TangentRates = Callable[[Weights, Tangents], list[Tangents]]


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
                substep = partial(self._substep, stepper.rule.tableau, along, row)
                return stepper.repeat(substep, state), (augmented, state[0])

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
        self,
        tableau: Tableau,
        along: dict[str, Along],
        row: Row,
        s0: Scalar,
        s1: Scalar,
        start: tuple[State, Tangents],
    ) -> tuple[State, Tangents]:
        """From the share `s0` of the row's interval to `s1`."""
        derivative, fixed = self._derivatives[self._rates], along[self._rates]
        t, interval, cubic = split_row(row)

        def rates(time: Scalar, x: State) -> tuple[State, Weights]:
            s = s0 + time * (s1 - s0)
            return derivative.value(fixed, jnp.append(t + s * interval, input_at(cubic, s)), x)

        step = _classic_step if tableau == CLASSIC else partial(_general_step, tableau)
        end = step(rates, partial(derivative.tangent, fixed), (s1 - s0) * interval, *start)
        return self._push("admit", along, jnp.zeros(0), *end) if "admit" in along else end


# In both steps the stages are loops, or XLA would repeat the earlier ones inside each later one.
def _general_step(
    tableau: Tableau, rates: Rates, tangent: TangentRates, h: Scalar, x: State, dx: Tangents
) -> tuple[State, Tangents]:
    """Each stage's rates are added at once to the states of all later stages, and to the end."""
    rows, count = [*tableau[0], tableau[1]], len(tableau[1])
    # By stage, the weight of its rates in each stage's state, and last in the end's.
    shares = np.array([np.pad(row, (0, count - len(row))) for row in [(), *rows]], x.dtype).T
    times, stages = shares.sum(0)[:-1], np.arange(count)

    def stage(states: PyTree, item: PyTree) -> PyTree:
        i, time, share = item
        k, weights = rates(time, states[i])
        return states + h * share[:, None] * k, weights

    def tangent_stage(tangents: PyTree, item: PyTree) -> PyTree:
        i, weights, share = item
        k = jnp.concatenate(tangent(weights, tangents[i]))
        return tangents + h * share[:, None] * k, None

    states, weights = lax.scan(stage, jnp.tile(x, (count + 1, 1)), (stages, times, shares))
    tangents, _ = lax.scan(tangent_stage, jnp.tile(dx, (count + 1, 1)), (stages, weights, shares))
    return states[-1], tangents[-1]


def _classic_step(
    rates: Rates, tangent: TangentRates, h: Scalar, x: State, dx: Tangents
) -> tuple[State, Tangents]:
    """Each stage of RK4 needs only the one before, so far less is kept."""
    times, aheads, rate_shares, state_shares = jnp.array(
        [_TIMES, _AHEAD, _RATE_SHARES, _STATE_SHARES], x.dtype
    )

    def stage(carry: tuple[State, State], item: PyTree) -> PyTree:
        (at, end), (time, ahead, share) = carry, item
        k, weights = rates(time, at)
        return (x + ahead * h * k, end + share * h * k), weights

    def tangent_stage(
        carry: tuple[Tangents, Tangents], item: tuple[Weights, Scalar, Scalar]
    ) -> PyTree:
        (at, total), (weights, ahead, share) = carry, item
        parts = tangent(weights, at)
        ends = np.cumsum([0, *map(len, parts)])
        moved = [dx[a : a + len(k)] + ahead * h * k for a, k in zip(ends, parts, strict=False)]
        at = jnp.concatenate(moved)
        return (at, total + share * at), None

    (_, end), weights = lax.scan(stage, (x, x), (times, aheads, rate_shares))
    stages = weights, aheads, state_shares
    (_, sensitivity), _ = lax.scan(tangent_stage, (dx, (1 - state_shares.sum()) * dx), stages)
    return end, sensitivity
