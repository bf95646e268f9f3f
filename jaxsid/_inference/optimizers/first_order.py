"""Any Optax transformation as an optimiser."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxsid._core.errors import InputError
from jaxsid._core.types import Array, ParamDict, Params, Scalar, Unknowns
from jaxsid._inference.optimizers.base import (
    Optimizer,
    Outcome,
    Status,
    StepCallback,
    require_unconstrained,
)
from jaxsid._inference.optimizers.gauss_newton import distance, full_step
from jaxsid._likelihood.problem import Evaluation, Problem

if TYPE_CHECKING:
    import optax

_CHUNK = 50  # steps per compiled call, between which progress shows and Ctrl-C is heard
_PATIENCE = 4  # chunks without a gain before it asks whether it has arrived


class Transformation(Protocol):
    """An Optax gradient transformation."""

    @property
    def init(self) -> Callable[..., object]: ...

    @property
    def update(self) -> Callable[..., object]: ...


def _units(problem: Problem, point: Evaluation) -> np.ndarray:
    """The size of each unknown, so that a learning rate is relative and free of units.

    It is the size of the start: of the whole leaf for a pytree such as a network. A start of
    zero takes the change that would move the outputs by as much as the residual.
    """
    units = np.abs(point.z)
    diagonal = np.diag(point.at.curvature)
    reach = np.sqrt(point.at.squares / np.where(diagonal > 0, diagonal, np.inf))
    own = slice(problem.parameters.size, None)
    units[own] = np.maximum(units[own], 0.1 * reach[own])
    units = np.where(units > 0, units, reach)
    for entry in problem.parameters.free:
        if len(entry.shape.shapes) > 1 or len(entry.shape.shapes[0] or ()) > 1:
            whole = np.sqrt(np.mean(point.z[entry.index] ** 2))
            units[entry.index] = whole or units[entry.index]
    return np.where(units > 0, units, 1.0)


def _pick(condition: Array, a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), a, b)


def _strongly_typed(leaf: ArrayLike) -> Array:
    """So that a second call of the loop has the types of the first. A random key stays as it is."""
    weak = not isinstance(leaf, jax.Array) or getattr(leaf, "weak_type", False)
    return np.asarray(leaf) if weak else cast(jax.Array, leaf)


def _first_state(transformation: "optax.GradientTransformationExtraArgs", theta: Params) -> PyTree:
    """Its state at the start, once a trial has shown that it can take plain parameters."""

    def trial(theta: Params) -> PyTree:
        state = transformation.init(theta)
        loss = {"value": jnp.zeros(()), "grad": theta, "value_fn": lambda _: jnp.zeros(())}
        return jax.tree.map(jnp.add, theta, transformation.update(theta, state, theta, **loss)[0])

    try:
        jax.eval_shape(trial, theta)
    except Exception as error:  # a transformation may raise any kind
        raise InputError(
            "This Optax transformation fails on a dictionary of parameters "
            f"({type(error).__name__}: {error}). Some, such as lookahead, need parameters or "
            "arguments of their own. Use another, such as optax.adam(0.01), or run it yourself "
            "on jaxsid.objective(...).loss."
        ) from error
    return transformation.init(theta)


@dataclass(frozen=True)
class FirstOrder(Optimizer):
    """Optax sees the scaled unknowns by name, and the loss per measured value."""

    transformation: Transformation
    default_iterations: ClassVar[int] = 5000

    def minimize(
        self, problem: Problem, point: Evaluation, limit: int, watch: StepCallback
    ) -> Outcome:
        import optax

        require_unconstrained(point, "An Optax optimiser")
        transformation = optax.with_extra_args_support(self.transformation)
        units, count = _units(problem, point), point.at.size

        def named(x: Unknowns) -> ParamDict:
            return jax.tree.map(lambda v: v if isinstance(v, jax.Array) else None, problem.named(x))

        def loss(theta: Params) -> Scalar:
            return problem.loss(problem.flat(theta) * units) / count

        def step(_: Array, carry: PyTree) -> PyTree:
            x, state, best, lowest, best_state, trust = carry
            value, gradient = jax.value_and_grad(loss)(named(x))
            sound = jnp.isfinite(value) & jnp.isfinite(problem.flat(gradient)).all()
            better = sound & (value < lowest)
            best, lowest, best_state = _pick(better, (x, value, state), (best, lowest, best_state))
            update, state = transformation.update(
                gradient, state, named(x), value=value, grad=gradient, value_fn=loss
            )
            x = jnp.clip(
                x + trust * problem.flat(update), problem.lower / units, problem.upper / units
            )
            # After a blow-up, go back to the best point and take shorter steps.
            x, state = _pick(sound, (x, state), (best, best_state))
            return x, state, best, lowest, best_state, jnp.where(sound, trust, trust / 2)

        chunk = jax.jit(lambda carry, steps: jax.lax.fori_loop(0, steps, step, carry))
        x = jnp.asarray(point.z / units)
        state = _first_state(transformation, named(x))
        carry = jax.tree.map(_strongly_typed, (x, state, x, np.inf, state, 1.0))
        record, idle = point.at.cost, 0
        for done in range(0, limit, _CHUNK):
            carry = chunk(carry, min(_CHUNK, limit - done))
            z = np.clip(np.asarray(carry[2]) * units, problem.lower, problem.upper)
            cost = float(carry[3]) * count
            watch(z, cost)
            record, idle = (cost, 0) if cost < record - 1e-3 else (record, idle + 1)
            if idle == _PATIENCE or done + _CHUNK >= limit:
                point, idle = problem.evaluate(z), 0
                if (left := distance(point, full_step(problem, point))) <= 0.03:
                    break
        return Outcome(point, Status.CONVERGED if left <= 1 else Status.LIMIT)
