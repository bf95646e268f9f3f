"""Damped steps on a quadratic model: Levenberg-Marquardt, and Newton with the exact Hessian."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsid._compile.tracing import is_traced
from jaxsid._core.algebra import eigh, epsilon, flatness
from jaxsid._core.types import Array, Scalar, Unknowns, Vector
from jaxsid._inference.optimizers.base import Optimizer, Outcome, Status, Watch, require_plain
from jaxsid._likelihood.problem import Point, Problem

RUNNING, CONVERGED, STUCK = range(3)
TOLERANCE = 1e-3  # the distance to the optimum at which to stop, in standard errors
ROUGH_TOLERANCE = 0.3  # the same, for a cost with random wiggles
FIRST_DAMPING = 1e-3
_NEAR = 1.0  # and the distance within which a stall, as at a kink, still counts as converged
_ROUGH_NEAR = 3.0


class Expansion(NamedTuple):
    """The numbers of a `Quadratic` that a step needs."""

    cost: Scalar
    gradient: Unknowns
    curvature: Float[Array, "unknown unknown"]
    squares: Scalar
    size: Scalar
    unsettled: Scalar
    leeway: Scalar  # a rise in cost that is put down to its roughness


class Limits(NamedTuple):
    lower: Unknowns
    upper: Unknowns
    signed: Unknowns  # an unknown that is larger than this does not change sign in one step

    @staticmethod
    def of(problem: Problem, guarded: bool = True) -> "Limits":
        parameter = np.arange(len(problem.start)) < problem.parameters.size
        held = guarded & parameter & (problem.start != 0)
        return Limits(
            problem.lower, problem.upper, np.where(held, 0.1 * np.abs(problem.start), np.inf)
        )

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.lower, self.upper]).any())


class Iterate(NamedTuple):
    z: Unknowns
    at: Expansion
    scale: Unknowns  # Marquardt's: the largest diagonal of the curvature so far
    damping: Array
    growth: Array
    trial: Unknowns
    predicted: Array  # the fall in cost at `trial`
    distance: Array  # to the optimum, as the quadratic model has it
    accepted: Array | np.bool_ | bool
    status: Array


def initial_state(z: Vector, damping: float) -> Iterate:
    """The state in which `z` (any leading axes, unknown) is the next trial."""

    def filled(value: float, *shape: int) -> np.ndarray:
        return np.full(z.shape[:-1] + shape, value)

    n = z.shape[-1]
    scalars = filled(0.0), filled(1.0), filled(0.0), filled(0.0)
    at = Expansion(filled(np.inf), filled(0.0, n), filled(0.0, n, n), *scalars)
    return Iterate(
        z,
        at,
        filled(0.0, n),
        filled(damping),
        filled(2.0),
        z,
        filled(0.0),
        filled(0.0),
        filled(False),
        filled(RUNNING).astype(np.int32),
    )


def _solver(curvature: Array, free: Array) -> Callable[[Unknowns, Scalar], Unknowns]:
    """Solves the damped system over the `free` unknowns. Flat directions do not move."""
    values, vectors = eigh(jnp.where(free & free[:, None], curvature, 0))
    values = jnp.abs(values)  # where Newton's matrix is indefinite, this still leads downhill
    kept = values > 0.01 * flatness() * values.max()
    return lambda right, damping: (
        vectors @ jnp.where(kept, (jnp.where(free, right, 0) @ vectors) / (values + damping), 0)
    )


@partial(jax.jit, static_argnames="bounded")
def advance(state: Iterate, found: Expansion, limits: Limits, bounded: bool) -> Iterate:
    """Accept or reject the trial, whose loss is `found`, and choose the next one."""
    lower, upper, signed = limits
    first = state.at.cost == jnp.inf
    accepted = found.cost < state.at.cost + found.leeway
    ratio = (state.at.cost + found.leeway - found.cost) / jnp.maximum(state.predicted, 1e-30)
    relief = jnp.where(first, 1, jnp.maximum(0.1, 1 - (2 * jnp.minimum(ratio, 1) - 1) ** 3))
    z, at = jax.tree.map(partial(jnp.where, accepted), (state.trial, found), (state.z, state.at))

    # Estimated noise levels fall as the fit improves, which raises the whole curvature.
    unexplained = (at.cost - at.squares / 2) - (state.at.cost - state.at.squares / 2)
    raised = jnp.where(first, 0, jnp.exp(jnp.minimum(-2 * unexplained / at.size, 50)))
    diagonal = jnp.abs(jnp.diag(at.curvature))
    scale = jnp.clip(state.scale * raised, diagonal, 1e4 * diagonal)
    unit = jnp.where(scale > 0, jax.lax.rsqrt(scale), 0)
    curvature, gradient = at.curvature * unit * unit[:, None], at.gradient * unit
    # After a failure, damping as large as the curvature along the failed step about halves it.
    failed = (state.trial - state.z) * jnp.sqrt(scale)
    halving = jnp.abs(failed @ curvature @ failed) / (failed @ failed + 1e-30)
    harder = jnp.fmax(jnp.maximum(state.damping, 1e-9) * state.growth, halving)
    damping = jnp.where(accepted, state.damping * relief, harder)
    free = (scale > 0) & ~((z <= lower) & (gradient > 0)) & ~((z >= upper) & (gradient < 0))
    solve = _solver(curvature, free)
    full, step = solve(-gradient, 0.0), solve(-gradient, damping)
    trial = z + unit * step
    if bounded:  # hold what crosses a bound on that bound, and solve again for the rest
        trial, crossed = jnp.clip(trial, lower, upper), (trial < lower) | (trial > upper)
        held = jnp.where(crossed, (trial - z) * jnp.sqrt(scale), 0)
        rest = _solver(curvature, free & ~crossed)(-gradient - curvature @ held, damping)
        trial = jnp.clip(
            jnp.where(free & ~crossed, z + unit * rest, jnp.where(free, trial, z)), lower, upper
        )
        step = (trial - z) * jnp.sqrt(scale)

    # A mass or stiffness that leaps through zero rarely comes back, so approach zero first.
    leaps = (jnp.abs(z) > signed) & (trial * z < 0)
    share = jnp.where(leaps, 0.75 * z / jnp.where(leaps, z - trial, 1), 1).min()
    trial, step = jnp.where(share < 1, z + share * (trial - z), trial), share * step

    # The distance is in standard errors at the residual's own level, so `sigma` cannot loosen it.
    distance = jnp.sqrt((jnp.abs(gradient @ full) + at.unsettled) / (at.squares / at.size + 1e-30))
    size = jnp.linalg.norm(z * jnp.sqrt(scale))
    length = jnp.sqrt(full @ full + at.unsettled)
    exact = length <= 1e2 * epsilon() ** 0.85 * size
    rough = at.leeway > 0
    rounding = jnp.where(rough, 0.01, 16 * epsilon() * (jnp.abs(at.cost) + at.squares))
    predicted = -(gradient @ step + step @ curvature @ step / 2)
    predicted += at.unsettled / 2 * (1 - (damping / (1 + damping)) ** 2)
    stalled = ~accepted & (
        (damping > 1e12)
        | (jnp.sqrt(step @ step + at.unsettled) <= epsilon() * size)
        | (jnp.abs(predicted) <= rounding)
    )
    near = (distance <= _NEAR) | (length <= epsilon() ** 0.5 * size)
    creeping = (
        (distance <= jnp.where(rough, _ROUGH_NEAR, _NEAR))
        & ~accepted
        & (jnp.abs(predicted) <= jnp.where(rough, 0.3, 1e-4) * at.squares / at.size)
    )
    # Once steps shrink fast, the next one leaves too little to matter, so it need not be checked.
    shrinking = jnp.where(
        accepted & (distance <= 2) & (damping < 1e-3), distance / state.distance, 1
    )
    coasting = (
        (at.unsettled == 0)
        & (distance * shrinking <= 1e-4 * jnp.sqrt(at.size))
        & (shrinking < 0.05)
    )
    done = coasting | (
        (distance <= jnp.where(rough, ROUGH_TOLERANCE, TOLERANCE))
        | exact
        | (stalled & near)
        | creeping
    )
    status = jnp.where(done & jnp.isfinite(at.cost), CONVERGED, jnp.where(stalled, STUCK, RUNNING))
    growth = jnp.where(accepted, 4, 2 * state.growth)
    return Iterate(
        z,
        at,
        scale,
        damping,
        growth,
        trial,
        predicted,
        distance,
        accepted,
        status.astype(jnp.int32),
    )


def settled(state: Iterate) -> tuple[Array, Array]:
    """The point and its cost, after the last step, which is too small to be worth evaluating."""
    xp = jnp if is_traced(state.z) else np
    take = (state.status == CONVERGED) & state.accepted
    return xp.where(take, state.trial, state.z), state.at.cost - xp.where(take, state.predicted, 0)


def _descend(
    problem: Problem,
    point: Point,
    limit: int,
    watch: Watch,
    damping: float,
    curvature: Callable[[Point], np.ndarray],
) -> Outcome:
    def about(point: Point, count: int) -> Expansion:
        at = point.at
        leeway = at.roughness * min(1, 0.7 ** (count - 5))  # it fades, so that the search must end
        return Expansion(
            np.float64(at.cost),
            at.gradient,
            curvature(point),
            *np.array([at.squares, at.size, at.unsettled, leeway]),
        )

    limits = Limits.of(problem, guarded=damping > 0)
    state, trial = initial_state(point.z, damping), point
    for count in range(limit + 1):
        state = jax.device_get(advance(state, about(trial, count), limits, limits.bounded))
        if state.accepted and count:
            point = trial
            watch(point.z, point.at.cost)
        if state.accepted and state.distance < problem.near_enough:
            state = state._replace(status=np.array(CONVERGED))
        if state.status != RUNNING:
            break
        if count < limit:
            trial = problem.step(point, np.asarray(state.trial, float), 1 / (1 + state.damping))
    if all(item is None for item in point.latent):
        z, cost = settled(state)
        point = point._replace(z=np.asarray(z, float), at=point.at._replace(cost=float(cost)))
    statuses = {RUNNING: Status.LIMIT, STUCK: Status.STALLED, CONVERGED: Status.CONVERGED}
    return Outcome(point, statuses[int(state.status)])


@dataclass(frozen=True)
class LevenbergMarquardt(Optimizer):
    """Damped Gauss-Newton steps with Marquardt's scaling, within bounds. The default."""

    _damping: ClassVar[float] = FIRST_DAMPING

    def minimize(self, problem: Problem, point: Point, limit: int, watch: Watch) -> Outcome:
        require_plain(point, "LevenbergMarquardt", latent=False)
        return _descend(problem, point, limit, watch, self._damping, lambda p: p.at.curvature)

    def resumed(self) -> Optimizer:
        return _Resumed()


class _Resumed(LevenbergMarquardt):
    _damping = 1e-6


@dataclass(frozen=True)
class Newton(Optimizer):
    """Newton's method with the exact Hessian, within bounds, damped only after a step fails."""

    def minimize(self, problem: Problem, point: Point, limit: int, watch: Watch) -> Outcome:
        require_plain(point, "Newton")
        hessian = jax.jit(jax.jacfwd(jax.jacfwd(problem.loss)))

        def curvature(point: Point) -> np.ndarray:
            exact = np.asarray(hessian(point.z))
            return exact if np.isfinite(exact).all() else point.at.curvature

        return _descend(problem, point, limit, watch, 0.0, curvature)
