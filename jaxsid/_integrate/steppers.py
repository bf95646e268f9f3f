"""Steppers carry a model's state across one interval of a grid."""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxsid._core.algebra import epsilon
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Carry, Count, Inputs, Outputs, Row, Scalar, State, Unknowns
from jaxsid._integrate.events import Switched
from jaxsid._integrate.grid import input_at, split_row
from jaxsid._integrate.runge_kutta import RK4, ExplicitRule, explicit_step
from jaxsid._models.staging import Staged

_FEW_STATES = 8

LoopCarry: TypeAlias = PyTree  # a `Carry`, or a tuple of its entries; see `Stepper.spread`


@pytree
class Stepper:
    """Equal substeps of an explicit Runge-Kutta rule; the other steppers vary this one.

    The count of substeps is data, so that changing it compiles nothing. Reverse mode needs it
    to be static, which `reversible` arranges. The carry is a vector that starts with the state.
    """

    system: Staged
    substeps: Count
    states: int = static()
    automatic: bool = static()  # whether its accuracy is ours to choose
    static_substeps: int | None = static(default=None, kw_only=True)
    rule: ExplicitRule = static(default=RK4, kw_only=True)
    wanted: float = static(default=math.inf, kw_only=True)  # a lower `floor`, if the user asked

    floor: ClassVar[float] = 1e-7  # the share of a channel's RMS below which error is not pursued
    equal_substeps: ClassVar[bool] = True  # whether `advance` is `substep` repeated
    locates_jumps: ClassVar[bool] = True  # whether its derivatives hold across them
    stability_by_steps: ClassVar[bool] = True  # whether finer steps may cure a blow-up

    @property
    def order(self) -> float:
        """Of its error in the length of a step."""
        return self.rule.order

    @property
    def size(self) -> int:
        return self.states

    @property
    def tolerance(self) -> float:
        # Yielding puts kinks in the motion, at which any rule is of second order at best.
        of_kinks = 1e-5 if "admit" in self.system.captured else 0.0
        return max(min(self.floor, self.wanted), of_kinks, 300 * epsilon())

    @property
    def needs_any_mode(self) -> bool:
        """Whether reverse mode may come, and its steps hold a loop of unknown length."""
        return bool(self.static_substeps and (self.system.jumps or not self.equal_substeps))

    def reversible(self) -> Self:
        return dataclasses.replace(self, static_substeps=int(self.substeps))

    def finer(self, gain: float, most: float = math.inf) -> Self:
        """A stepper whose error is `gain` times smaller, as far as `most` substeps allow."""
        count = int(self.substeps)
        wanted = math.ceil(count * min(gain ** (1 / self.order), 8) - 1e-9)
        return dataclasses.replace(self, substeps=np.int32(max(count, min(wanted, most))))

    def describe(self) -> str:
        return f"{self.substeps} substep{'s' if int(self.substeps) > 1 else ''} per sample"

    def same_accuracy(self, other: "Stepper") -> bool:
        return int(self.substeps) == int(other.substeps)

    def bind(self, free: Unknowns) -> Self:
        return dataclasses.replace(self, system=self.system.bind(free))

    def start(self, x: State, row: Row) -> Carry:
        return x

    def spread(self, carry: Carry) -> LoopCarry:
        """The carry as a loop should hold it. A small state runs twice as fast as scalars."""
        small = self.equal_substeps and self.size <= _FEW_STATES and not self.system.jumps
        return tuple(carry) if small else carry

    def observe(self, carry: LoopCarry, row: Row) -> Outputs:
        t, _, cubic = split_row(row)
        return self.system.call("observe", t, jnp.asarray(carry)[: self.states], cubic[0])

    def advance(self, carry: Carry, row: Row) -> Carry:
        if self.needs_any_mode:
            return any_mode(type(self).cross)(self, carry, row)
        return self.cross(carry, row)

    def cross(self, carry: Carry, row: Row) -> Carry:
        return self.repeat(self.substep(row), carry)

    def substep(self, row: Row) -> Callable[[Scalar, Scalar, LoopCarry], LoopCarry]:
        t, h, cubic = split_row(row)
        inverse = 1 / lax.select(h > 0, h, jnp.ones_like(h))

        def inputs(elapsed: Scalar) -> Inputs:
            return input_at(cubic, elapsed * inverse)

        def rates(elapsed: Scalar, x: LoopCarry) -> LoopCarry:
            found = self.system.call(self.system.rates, t + elapsed, x, inputs(elapsed))
            return tuple(found) if isinstance(x, tuple) else found

        def step(s0: Scalar, s1: Scalar, x: LoopCarry) -> LoopCarry:
            if self.system.jumps:
                switched = Switched(self.system, t, inputs, self.rule.tableau)
                return self.admit(switched.step(s0 * h, s1 * h, x))
            return self.admit(explicit_step(self.rule.tableau, rates, s0 * h, s1 * h - s0 * h, x))

        return step

    def admit(self, x: LoopCarry) -> LoopCarry:
        """The state, put back within its limits if it has any."""
        if "admit" not in self.system.captured:
            return x
        return (
            tuple(self.system.call("admit", x))
            if isinstance(x, tuple)
            else self.system.call("admit", x)
        )

    def repeat(
        self, substep: Callable[..., PyTree], carry: PyTree, count: Count | None = None
    ) -> PyTree:
        """Apply `substep(s0, s1, carry)` to each of the equal parts of 0 to 1."""
        count = (self.static_substeps or self.substeps) if count is None else count
        if isinstance(count, int) and count == 1:
            return substep(0.0, 1.0, carry)
        width = 1 / jnp.asarray(count, float)
        return lax.fori_loop(0, count, lambda i, c: substep(i * width, (i + 1) * width, c), carry)


def jump_advice(stepper: Stepper) -> str:
    """For a model whose derivatives miss a jump."""
    programs = (program for _, program in stepper.system.programs)
    names = dict.fromkeys(name for program in programs for name in program.switch_names)
    default = ", or use solver=Solver(rtol=1e-8), whose steps follow jumps"
    return (
        f"The model jumps at {' or '.join(names)}, and its derivatives leave out that the jump "
        "moves. Smooth it, as with jnp.tanh(x / width) for jnp.sign(x) and "
        f"jax.nn.sigmoid(x / width) for x > 0{default * (not stepper.locates_jumps)}."
    )


def any_mode(function: Callable[..., Array]) -> Callable[..., Array]:
    """Give reverse mode to a vector function that holds a loop of unknown length.

    Its derivative is its forward-mode Jacobian times the tangent, which can be transposed.
    """
    wrapped = jax.custom_jvp(function)

    def rule(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        tree = jax.tree.structure(primals)
        directions = jax.tree.leaves(tangents)
        zero = jax.custom_derivatives.SymbolicZero
        moving = [
            i
            for i, d in enumerate(directions)
            if not isinstance(d, zero) and d.dtype != jax.dtypes.float0
        ]

        def with_jacobian(*arguments: PyTree) -> Array:
            given = jax.tree.leaves(arguments)

            def of_moving(values: list[Array]) -> tuple[Array, Array]:
                changed = dict(zip(moving, values, strict=True))
                mixed = [changed.get(i, leaf) for i, leaf in enumerate(given)]
                return (function(*jax.tree.unflatten(tree, mixed)),) * 2

            jacobians, value = jax.jacfwd(of_moving, has_aux=True)([given[i] for i in moving])
            return jnp.column_stack(
                [value, *(s.reshape(len(value), -1) for s in jacobians)]
            ).ravel()

        # The Jacobian holds such a loop too, and may be differentiated in turn.
        steps = jnp.concatenate([jnp.zeros(0), *(jnp.ravel(directions[i]) for i in moving)])
        columns = any_mode(with_jacobian)(*primals).reshape(-1, 1 + len(steps))
        return columns[:, 0], (columns[:, 1:] * steps).sum(1)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
