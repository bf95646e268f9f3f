"""Steppers that choose their own steps, or that run another Diffrax solver.

Each interval is solved on its own, so no step passes over a short pulse or a jump of a held input.
"""

import dataclasses
import math
from typing import Any, ClassVar, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxsid._core.algebra import epsilon
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Carry, Row, Scalar, State
from jaxsid._integrate.diffrax_solvers import AbstractSolver, is_diffrax
from jaxsid._integrate.grid import input_at, split_row
from jaxsid._integrate.steppers import Stepper

_TINY = 1e-30
_NUDGE = 1e-15
_AT_WORST = 1e-4  # the relative error that an interval may keep when its steps run out


@pytree
class Doubling(Stepper):
    """An explicit rule, with the substeps of each interval doubled until they agree.

    The carry also holds each state's largest size so far, which makes the tolerance
    independent of units, and the last count of substeps. `substeps` is the least count.
    """

    rtol: Scalar
    atol: Scalar
    most: int = static()

    equal_substeps: ClassVar[bool] = False
    stability_by_steps: ClassVar[bool] = False

    @property
    def size(self) -> int:
        return 2 * self.states + 1

    def finer(self, gain: float, most: float = math.inf) -> Self:
        rtol = max(float(self.rtol) / gain, min(float(self.rtol), 1e4 * epsilon()))
        return dataclasses.replace(self, rtol=np.float64(rtol), atol=self.atol * rtol / self.rtol)

    def describe(self) -> str:
        return f"adaptive steps at rtol={self.rtol:.1e}"

    def same_accuracy(self, other: Stepper) -> bool:
        return isinstance(other, Doubling) and math.isclose(self.rtol, other.rtol, rel_tol=0.05)

    def start(self, x: State, row: Row) -> Carry:
        return jnp.concatenate([x, lax.stop_gradient(jnp.abs(x)), jnp.ones(1)])

    def scale(self, peak: Array) -> Array:
        """The size against which each state's error counts."""
        return jnp.maximum(peak, 1e-6 * peak.max()) + _TINY

    def cross(self, carry: Carry, row: Row) -> Carry:
        x, peak = carry[: self.states], lax.stop_gradient(carry[self.states : -1])
        substep, gain = self.substep(row), 2**self.order - 1  # by Richardson's estimate
        # At rest any step is exact, but its derivatives are not. A nudge shows what they need.
        still = lax.stop_gradient(substep(0.0, 1.0, x) == x).all()
        given, x = x, jnp.where(still, lax.stop_gradient(1.001 * x + _NUDGE), x)

        def refine(state: PyTree) -> PyTree:
            count, coarse, _ = state
            fine = self.repeat(substep, x, 2 * count)
            allowed = ~still * self.atol + self.rtol * self.scale(jnp.maximum(peak, jnp.abs(fine)))
            return (
                2 * count,
                fine,
                lax.stop_gradient((jnp.abs(fine - coarse) / allowed).max() / gain),
            )

        def unsettled(state: PyTree) -> Array:
            return ~(state[2] <= 1) & (state[0] < self.most) & jnp.isfinite(x).all()

        first = jnp.maximum(lax.stop_gradient(carry[-1]).astype(jnp.int32), self.substeps)
        state = (first, self.repeat(substep, x, first), jnp.asarray(jnp.inf, x.dtype))
        count, end, error = lax.while_loop(unsettled, refine, state)
        end = jnp.where(still, self.repeat(substep, given, count * still), end)
        error = jnp.where(still, 0, error)
        # At a jump in the force the rule is of first order and may never meet the tolerance.
        end = end + jnp.where(error <= jnp.maximum(1, _AT_WORST / self.rtol), 0.0, jnp.nan)
        count = jnp.maximum(1, jnp.where(error < 0.5 ** (self.order + 1), count // 8, count // 2))
        peak = jnp.maximum(peak, lax.stop_gradient(jnp.abs(end)))
        return jnp.concatenate([end, peak, count[None].astype(end.dtype)])


@pytree
class Controlled(Doubling):
    """Any other Diffrax solver with an error estimate, under Diffrax's step-size control."""

    method: AbstractSolver = static()

    locates_jumps: ClassVar[bool] = False

    def finer(self, gain: float, most: float = math.inf) -> Self:
        reach = float(self.rtol) / max(least_tolerance(self.method), epsilon())
        return Doubling.finer(self, min(gain, max(reach, 1)))

    def steps(self) -> dict[str, Any]:
        import diffrax

        longest = 1 / jnp.asarray(self.substeps, float)
        controller = diffrax.PIDController(rtol=self.rtol, atol=self.rtol, dtmax=longest)
        return {"dt0": longest, "stepsize_controller": controller, "max_steps": self.most}

    def cross(self, carry: Carry, row: Row) -> Carry:
        import diffrax

        x, peak = carry[: self.states], lax.stop_gradient(carry[self.states : -1])
        t, h, cubic = split_row(row)

        def rates(s: Scalar, x: State) -> Array:  # with time running from 0 to 1
            return h * self.system.call("rhs", t + s * h, x, input_at(cubic, s))

        reach = jnp.abs(rates(0.0, x)) + jnp.abs(rates(1.0, x))
        peak = jnp.where(peak.max() > 0, peak, lax.stop_gradient(reach))
        scale = jnp.where(self.atol > 0, self.atol / self.rtol, self.scale(peak))
        scale = lax.stop_gradient(scale)
        alive = jnp.isfinite(scale * x).all()  # a lost solution would use up its steps again
        scaled = diffrax.ODETerm(lambda s, y, _: jnp.where(alive, rates(s, y * scale) / scale, 0.0))
        solution = diffrax.diffeqsolve(
            scaled, self.method, 0.0, 1.0, y0=jnp.where(alive, x / scale, 0.0),
            adjoint=diffrax.ForwardMode(), throw=False, **self.steps(),
        )  # fmt: skip
        solved = alive & (solution.result == diffrax.RESULTS.successful)
        end = self.admit(solution.ys[0] * scale) + jnp.where(solved, 0.0, jnp.nan)
        return jnp.concatenate(
            [end, jnp.maximum(peak, lax.stop_gradient(jnp.abs(end))), carry[-1:]]
        )


@pytree
class Constant(Controlled):
    """Any other Diffrax solver in equal substeps."""

    stability_by_steps: ClassVar[bool] = True

    @property
    def order(self) -> float:
        """A middling guess; only the speed of the search depends on it."""
        return 2

    def same_accuracy(self, other: Stepper) -> bool:
        return Stepper.same_accuracy(self, other)

    def finer(self, gain: float, most: float = math.inf) -> Self:
        return Stepper.finer(self, gain, most)

    def describe(self) -> str:
        return Stepper.describe(self)

    def steps(self) -> dict[str, Any]:
        return {"dt0": 1 / jnp.asarray(self.substeps, float), "max_steps": None}


def least_tolerance(method: object) -> float:
    """Below this, a rule of low order would run out of steps."""
    if not is_diffrax(method):
        return 0.0
    import diffrax

    order = cast(AbstractSolver, method).order(diffrax.ODETerm(lambda t, y, args: y))
    return {1: 1e-6, 2: 1e-9}.get(order or 0, 0.0)


def with_root_tolerances(method: AbstractSolver) -> AbstractSolver:
    """An implicit solver takes these from the step-size controller; equal substeps have none."""
    finder = getattr(method, "root_finder", None)
    if finder is None or isinstance(finder.rtol, float):
        return method
    import equinox as eqx
    import optimistix

    tolerance = 1e6 * epsilon() if epsilon() < 1e-10 else 1e-5
    return eqx.tree_at(lambda m: m.root_finder, method, optimistix.Newton(tolerance, tolerance))
