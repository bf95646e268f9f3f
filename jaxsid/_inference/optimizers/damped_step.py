"""One step of Levenberg-Marquardt in pure JAX, for the loop on the host and the compiled one.

The unknowns are scaled as by Moré (1978), and the damping is updated as by Nielsen (1999), with
1/10 for his 1/3 and a first growth of 4 for his 2. Thresholds without a source are from trials.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsid._compile.tracing import is_traced
from jaxsid._core.algebra import eigh, epsilon, flatness
from jaxsid._core.types import Array, Scalar, Unknowns, Vector
from jaxsid._likelihood.problem import Problem

RUNNING, CONVERGED, STUCK = range(3)
FIRST_DAMPING = 1e-3  # of the scaled curvature: Marquardt's value

# Distances to the optimum, in standard errors. Rough ones are for a simulated, noisy cost.
TOLERANCE, ROUGH_TOLERANCE = 1e-3, 0.3  # at which to stop: far below what the errors could show
_NEAR, _ROUGH_NEAR = 1.0, 3.0  # within which a stall, as at a kink, still counts as converged

# Falls in the cost, over the residual's variance, that are not worth a retry near the optimum.
_NEGLIGIBLE_FALL, _ROUGH_NEGLIGIBLE_FALL = 1e-4, 0.3
_MOST_DAMPING = 1e12  # beyond which a step is lost in rounding
_LONGEST_MEMORY = 1e4  # the most by which a remembered scale may exceed the present one
_TOWARDS_ZERO = 0.75  # of the way, that an unknown goes instead of changing its sign
_GUARDED = 0.1  # of its start, above which a parameter does not change its sign in one step
# Among more, as in mode shapes, some would be about to change sign in every step, and shorten it.
_MOST_GUARDED = 30
_ROUGH_ROUNDING = 0.01  # in a noisy cost, the least fall that is worth a step
_CLOSE = 2.0  # standard errors, within which Gauss-Newton's steps shrink at a steady rate
_FAST = 0.05  # the ratio of two steps' lengths that shows it
_LEFT_OVER = 1e-4  # of the residual's length, that an unchecked step may leave

Flag = Bool[Array, ""]


class Expansion(NamedTuple):
    """The numbers of a `Quadratic` that a step needs."""

    cost: Scalar
    gradient: Unknowns
    curvature: Float[Array, "unknown unknown"]
    squares: Scalar  # the sum of squared weighted residuals
    size: Scalar  # the number of those residuals
    unsettled: Scalar  # twice the fall in cost that the latent unknowns' own step promises
    leeway: Scalar  # a rise in cost that is put down to its roughness


class Limits(NamedTuple):
    """Where a step may go."""

    lower: Unknowns
    upper: Unknowns
    keeps_sign_above: (
        Unknowns  # an unknown that is larger than this does not change sign in one step
    )

    @staticmethod
    def of(problem: Problem, guarded: bool = True) -> "Limits":
        is_parameter = np.arange(len(problem.start)) < problem.parameters.size
        is_guarded = guarded & is_parameter & (problem.start != 0) & ~problem.is_joint
        is_guarded &= is_guarded.sum() <= _MOST_GUARDED
        thresholds = np.where(is_guarded, _GUARDED * np.abs(problem.start), np.inf)
        return Limits(problem.lower, problem.upper, thresholds)

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.lower, self.upper]).any())


class Iterate(NamedTuple):
    """The best point so far, and the trial that is to be evaluated next."""

    z: Unknowns
    at: Expansion
    scale: Unknowns  # Marquardt's: the largest diagonal of the curvature so far
    damping: Array
    growth: Array  # the factor by which the next failure raises the damping
    trial: Unknowns
    predicted: Array  # the fall in cost at `trial`
    distance: Array  # to the optimum, as the quadratic model has it
    accepted: Array
    status: Array


def initial_state(z: Vector, damping: float) -> Iterate:
    """The state in which `z` (any leading axes, unknown) is the next trial."""

    def filled(value: float, *shape: int) -> np.ndarray:
        return np.full(z.shape[:-1] + shape, value)

    n = z.shape[-1]
    nowhere = Expansion(
        cost=filled(np.inf),
        gradient=filled(0.0, n),
        curvature=filled(0.0, n, n),
        squares=filled(0.0),
        size=filled(1.0),
        unsettled=filled(0.0),
        leeway=filled(0.0),
    )
    return Iterate(
        z=z,
        at=nowhere,
        scale=filled(0.0, n),
        damping=filled(damping),
        growth=filled(4.0),
        trial=z,
        predicted=filled(0.0),
        distance=filled(0.0),
        accepted=filled(False),
        status=filled(RUNNING).astype(np.int32),
    )


class _Scaled(NamedTuple):
    """The quadratic model about `z`, in unknowns that are multiplied by the root of `scale`."""

    z: Unknowns
    scale: Unknowns
    unit: Unknowns  # of each scaled unknown, in its own units; zero if it has no effect
    gradient: Unknowns
    curvature: Float[Array, "unknown unknown"]

    @staticmethod
    def of(z: Unknowns, at: Expansion, scale: Unknowns) -> "_Scaled":
        unit = jnp.where(scale > 0, jax.lax.rsqrt(scale), 0)
        return _Scaled(z, scale, unit, at.gradient * unit, at.curvature * unit * unit[:, None])

    def step_to(self, point: Unknowns) -> Unknowns:
        return (point - self.z) * jnp.sqrt(self.scale)

    @property
    def z_norm(self) -> Scalar:
        """The length of the scaled `z`, which sets the rounding of a step."""
        return jnp.linalg.norm(self.z * jnp.sqrt(self.scale))


class _Proposal(NamedTuple):
    trial: Unknowns
    step: Unknowns  # to it, scaled
    full_step: Unknowns  # the scaled step without damping


def _solver(curvature: Array, free: Array) -> Callable[[Unknowns, Scalar], Unknowns]:
    """Solves the damped system over the `free` unknowns. Flat directions do not move."""
    values, vectors = eigh(jnp.where(free & free[:, None], curvature, 0))
    values = jnp.abs(values)  # where Newton's matrix is indefinite, this still leads downhill
    kept = values > 0.01 * flatness() * values.max()

    def solve(right: Unknowns, damping: Scalar) -> Unknowns:
        components = jnp.where(free, right, 0) @ vectors
        return vectors @ jnp.where(kept, components / (values + damping), 0)

    return solve


def _update_scale(state: Iterate, at: Expansion) -> Unknowns:
    """Estimated noise levels fall as the fit improves, so the remembered scale rises with them."""
    # cost - squares / 2 is size * log(level) and a constant, so `rise` is (old / new level)^2.
    change_in_levels = (at.cost - at.squares / 2) - (state.at.cost - state.at.squares / 2)
    rise = jnp.exp(jnp.minimum(-2 * change_in_levels / at.size, 50))  # or it overflows
    remembered = state.scale * jnp.where(state.at.cost == jnp.inf, 0, rise)
    diagonal = jnp.abs(jnp.diag(at.curvature))
    return jnp.clip(remembered, diagonal, _LONGEST_MEMORY * diagonal)


def _update_damping(state: Iterate, found: Expansion, accepted: Flag, model: _Scaled) -> Array:
    fall = state.at.cost + found.leeway - found.cost
    gain_ratio = fall / jnp.maximum(state.predicted, 1e-30)
    relief = jnp.maximum(0.1, 1 - (2 * jnp.minimum(gain_ratio, 1) - 1) ** 3)
    after_success = state.damping * jnp.where(state.at.cost == jnp.inf, 1, relief)

    # Damping as large as the curvature along a failed step about halves that step.
    failed = (state.trial - state.z) * jnp.sqrt(model.scale)
    halving = jnp.abs(failed @ model.curvature @ failed) / (failed @ failed + 1e-30)
    after_failure = jnp.fmax(jnp.maximum(state.damping, 1e-9) * state.growth, halving)
    return jnp.where(accepted, after_success, after_failure)


def _bounded_step(model: _Scaled, damping: Scalar, limits: Limits, bounded: bool) -> _Proposal:
    """What would cross a bound is held on it, and the step is solved again for the rest."""
    z, gradient, lower, upper = model.z, model.gradient, limits.lower, limits.upper
    presses_on_bound = ((z <= lower) & (gradient > 0)) | ((z >= upper) & (gradient < 0))
    free = (model.scale > 0) & ~presses_on_bound
    solve = _solver(model.curvature, free)
    full_step, step = solve(-gradient, 0.0), solve(-gradient, damping)
    trial = z + model.unit * step
    if not bounded:
        return _Proposal(trial, step, full_step)

    crossed = (trial < lower) | (trial > upper)
    clipped = jnp.where(free, jnp.clip(trial, lower, upper), z)
    held = jnp.where(crossed, model.step_to(clipped), 0)
    rest = _solver(model.curvature, free & ~crossed)(-gradient - model.curvature @ held, damping)
    trial = jnp.clip(jnp.where(free & ~crossed, z + model.unit * rest, clipped), lower, upper)
    return _Proposal(trial, model.step_to(trial), full_step)


def _keeping_signs(proposal: _Proposal, z: Unknowns, limits: Limits) -> _Proposal:
    """A mass or stiffness that leaps through zero rarely comes back, so approach zero first."""
    leaps = (jnp.abs(z) > limits.keeps_sign_above) & (proposal.trial * z < 0)
    share = jnp.where(leaps, _TOWARDS_ZERO * z / jnp.where(leaps, z - proposal.trial, 1), 1).min()
    trial = jnp.where(share < 1, z + share * (proposal.trial - z), proposal.trial)
    return proposal._replace(trial=trial, step=share * proposal.step)


def _predicted_fall(model: _Scaled, step: Unknowns, at: Expansion, damping: Scalar) -> Array:
    # The latent unknowns take the fraction 1 / (1 + damping) of their own step.
    of_latent = at.unsettled / 2 * (1 - (damping / (1 + damping)) ** 2)
    return -(model.gradient @ step + step @ model.curvature @ step / 2) + of_latent


def _distance(model: _Scaled, full_step: Unknowns, at: Expansion) -> Array:
    """Newton's decrement, in standard errors at the residual's level and not at any `sigma`."""
    squared = jnp.abs(model.gradient @ full_step) + at.unsettled
    return jnp.sqrt(squared / (at.squares / at.size + 1e-30))


def _has_stalled(new: Iterate, model: _Scaled, step: Unknowns) -> Flag:
    """Whether a step has failed, and the next one is lost in rounding."""
    at = new.at
    rounding = jnp.where(
        at.leeway > 0, _ROUGH_ROUNDING, 16 * epsilon() * (jnp.abs(at.cost) + at.squares)
    )
    is_too_short = jnp.sqrt(step @ step + at.unsettled) <= epsilon() * model.z_norm
    gains_nothing = jnp.abs(new.predicted) <= rounding
    return ~new.accepted & ((new.damping > _MOST_DAMPING) | is_too_short | gains_nothing)


def _next_step_suffices(old: Iterate, new: Iterate) -> Flag:
    """Once steps shrink twentyfold, the next leaves too little to matter, and needs no check."""
    is_undamped_and_close = new.accepted & (new.distance <= _CLOSE) & (new.damping < FIRST_DAMPING)
    shrinkage = jnp.where(is_undamped_and_close, new.distance / old.distance, 1)
    leaves_little = new.distance * shrinkage <= _LEFT_OVER * jnp.sqrt(new.at.size)
    return (new.at.unsettled == 0) & leaves_little & (shrinkage < _FAST)


def _has_converged(new: Iterate, model: _Scaled, full_step: Unknowns, has_stalled: Flag) -> Flag:
    at, is_rough = new.at, new.at.leeway > 0
    length = jnp.sqrt(full_step @ full_step + at.unsettled)
    is_within_tolerance = new.distance <= jnp.where(is_rough, ROUGH_TOLERANCE, TOLERANCE)
    # Without noise, only rounding ends a descent: at about 5e-12 of `z`, or 1e-4 in 32 bits.
    is_exact = length <= 1e2 * epsilon() ** 0.85 * model.z_norm
    is_near = (new.distance <= _NEAR) | (length <= epsilon() ** 0.5 * model.z_norm)

    negligible = jnp.where(is_rough, _ROUGH_NEGLIGIBLE_FALL, _NEGLIGIBLE_FALL)
    is_not_worth_a_retry = (
        ~new.accepted
        & (new.distance <= jnp.where(is_rough, _ROUGH_NEAR, _NEAR))
        & (jnp.abs(new.predicted) <= negligible * at.squares / at.size)
    )
    return is_within_tolerance | is_exact | (has_stalled & is_near) | is_not_worth_a_retry


def advance(state: Iterate, found: Expansion, limits: Limits, bounded: bool) -> Iterate:
    """Accept or reject the trial, whose loss is `found`, and choose the next one."""
    accepted = jnp.asarray(found.cost < state.at.cost + found.leeway)
    z, at = jax.tree.map(partial(jnp.where, accepted), (state.trial, found), (state.z, state.at))
    model = _Scaled.of(z, at, _update_scale(state, at))
    damping = _update_damping(state, found, accepted, model)
    proposal = _keeping_signs(_bounded_step(model, damping, limits, bounded), z, limits)
    new = Iterate(
        z=z,
        at=at,
        scale=model.scale,
        damping=damping,
        growth=jnp.where(accepted, 4, 2 * state.growth),
        trial=proposal.trial,
        predicted=_predicted_fall(model, proposal.step, at, damping),
        distance=_distance(model, proposal.full_step, at),
        accepted=accepted,
        status=state.status,
    )
    has_stalled = _has_stalled(new, model, proposal.step)
    is_done = _has_converged(new, model, proposal.full_step, has_stalled)
    is_done = (is_done | _next_step_suffices(state, new)) & jnp.isfinite(at.cost)
    status = jnp.where(is_done, CONVERGED, jnp.where(has_stalled, STUCK, RUNNING))
    return new._replace(status=status.astype(jnp.int32))


def final_point(state: Iterate) -> tuple[Array, Array]:
    """The point and its cost, after the last step, which is too small to be worth evaluating."""
    xp = jnp if is_traced(state.z) else np
    take = (state.status == CONVERGED) & state.accepted
    return xp.where(take, state.trial, state.z), state.at.cost - xp.where(take, state.predicted, 0)
