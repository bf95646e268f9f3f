"""Newmark and Wilson-theta stepping of a structure's second-order equations."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import jax.numpy as jnp

from jaxsid._core.errors import InputError, positive_number
from jaxsid._core.internal import internal
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Carry, Params, Row, Scalar, State, Unknowns
from jaxsid._integrate.grid import input_at, split_row
from jaxsid._integrate.steppers import LoopCarry, Stepper
from jaxsid._models.staging import Signature
from jaxsid._structures.mechanics import Mechanics

_ITERATIONS = 4  # on nonlinear forces; what they leave shrinks with the step


@internal("rule")
@dataclass(frozen=True)
class Newmark:
    """Newmark's rule, for `solver`. The default, average acceleration, is stable at any step."""

    beta: float = 0.25
    gamma: float = 0.5

    def __post_init__(self) -> None:
        if not (0 <= self.beta <= 1 and 0.5 <= self.gamma <= 1):
            raise InputError(
                f"{self} is out of range. Give beta from 0 to 1, and gamma from 0.5 to 1."
            )

    @property
    def rule(self) -> tuple[float, float, float]:
        return self.beta, self.gamma, 1.0


@internal("rule")
@dataclass(frozen=True)
class WilsonTheta:
    """Wilson's rule, for `solver`. It damps high modes, and is stable at any step from 1.37 up."""

    theta: float = 1.4

    def __post_init__(self) -> None:
        if positive_number(self.theta, "theta") < 1:
            raise InputError(f"`theta` is {self.theta}. Give at least 1, or 1.37 for stability.")

    @property
    def rule(self) -> tuple[float, float, float]:
        return 1 / 6, 0.5, self.theta


def newmark_functions(
    mechanics: Mechanics, method: Newmark | WilsonTheta, channels: Sequence[str], uniform: bool
) -> dict[str, Signature]:
    """On a `uniform` grid the step is known beforehand, so the one inversion leaves the loop."""
    (beta, gamma, theta), n, size = method.rule, mechanics.n, len(mechanics.states)

    def step(p: Params, usual: Scalar, t: Scalar, h: Scalar, carry: Carry, u: Array) -> Array:
        equations, h = mechanics.at(p), usual if uniform else h
        (m, c, k), reach = equations.matrices, theta * h
        inverse = jnp.linalg.inv(m + gamma * reach * c + beta * reach**2 * k)
        q, v, z, a = carry[:n], carry[n : 2 * n], carry[2 * n : size], carry[size:]

        def forcing(t: Scalar, x: State, u: Array) -> tuple[Array, Array]:
            motion = equations.motion(t, x, u)
            others = jnp.hstack([jnp.zeros(0), *equations.other_rates(motion, True)])
            return equations.load(motion, inverse), others

        def ahead(h: Scalar, end: Scalar) -> Array:
            moved = q + h * v + h**2 * ((0.5 - beta) * a + beta * end)
            return jnp.concatenate([moved, v + h * ((1 - gamma) * a + gamma * end)])

        load, rate = forcing(t, carry[:size], u[0])
        elastic = (inverse @ jnp.hstack([k, c])) @ ahead(reach, 0.0)
        end, end_rate = a, rate
        for _ in range(1 if mechanics.is_linear and size == 2 * n else _ITERATIONS):
            x = jnp.concatenate([ahead(h, end), z + h * (rate + end_rate) / 2])
            end_load, end_rate = forcing(t + h, x, u[1])
            end = a + (load + theta * (end_load - load) - elastic - a) / theta
        x = jnp.concatenate([ahead(h, end), z + h * (rate + end_rate) / 2])
        return jnp.concatenate([equations.admissible(x), end])

    def sense(p: Params, _: Scalar, t: Scalar, carry: Carry, u: Array) -> Array:
        return mechanics.at(p).sense(t, carry[:size], u, channels, carry[size:])

    inputs = len(mechanics.inputs)
    return {
        "step": (step, [(), (), (size + n,), (2, inputs)]),
        "sense": (sense, [(), (size + n,), (inputs,)]),
    }


@pytree
class Prepared(Stepper):
    """A stepper whose staged "step" prepares matrices for the usual length of a substep."""

    interval: Scalar

    points: ClassVar[tuple[float, ...]]  # the shares of a substep at which it takes the inputs

    locates_jumps: ClassVar[bool] = False

    def bind(self, free: Unknowns) -> Self:
        system = dataclasses.replace(self.system, step=self.interval / self.substeps)
        return dataclasses.replace(self, system=system.bind(free))

    def spread(self, carry: Carry) -> Array:
        return carry

    def substep(self, row: Row) -> Callable[[Scalar, Scalar, LoopCarry], LoopCarry]:
        t, h, cubic = split_row(row)

        def step(s0: Scalar, s1: Scalar, carry: Carry) -> Array:
            u = jnp.stack([input_at(cubic, s0 + share * (s1 - s0)) for share in self.points])
            return self.system.call("step", t + s0 * h, (s1 - s0) * h, carry, u)

        return step


@pytree
class Implicit(Prepared):
    """The carry is the state and the accelerations."""

    masses: int = static()

    floor: ClassVar[float] = 1e-5
    points: ClassVar = (0.0, 1.0)

    @property
    def order(self) -> float:
        return 2

    @property
    def size(self) -> int:
        return self.states + self.masses

    def start(self, x: State, row: Row) -> Array:
        t, _, cubic = split_row(row)
        rates = self.system.call("rhs", t, x, cubic[0])
        return jnp.concatenate([x, rates[self.masses : 2 * self.masses]])

    def observe(self, carry: Carry, row: Row) -> Array:
        t, _, cubic = split_row(row)
        return self.system.call("sense", t, carry, cubic[0])
