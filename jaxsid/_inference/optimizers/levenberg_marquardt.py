"""Damped steps on a quadratic model: Levenberg-Marquardt, and Newton with the exact Hessian."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np

from jaxsid._compile.compiled import compiled
from jaxsid._compile.devices import fetched
from jaxsid._inference.optimizers.base import (
    Optimizer,
    Outcome,
    Status,
    StepCallback,
    require_unconstrained,
)
from jaxsid._inference.optimizers.damped_step import (
    CONVERGED,
    FIRST_DAMPING,
    RUNNING,
    STUCK,
    Expansion,
    Iterate,
    Limits,
    advance,
    final_point,
    initial_state,
)
from jaxsid._likelihood.problem import Evaluation, Problem


@compiled
def _advance_freely(state: Iterate, found: Expansion, limits: Limits) -> Iterate:
    return advance(state, found, limits, bounded=False)


@compiled
def _advance_within_bounds(state: Iterate, found: Expansion, limits: Limits) -> Iterate:
    return advance(state, found, limits, bounded=True)


def _descend(
    problem: Problem,
    point: Evaluation,
    limit: int,
    watch: StepCallback,
    damping: float,
    curvature: Callable[[Evaluation], np.ndarray],
) -> Outcome:
    def about(point: Evaluation, count: int) -> Expansion:
        at = point.at
        leeway = at.roughness * min(1, 0.7 ** (count - 5))  # it fades, so that the search must end
        return Expansion(
            np.float64(at.cost),
            at.gradient,
            curvature(point),
            *np.array([at.squares, at.size, at.unsettled, leeway]),
        )

    limits = Limits.of(problem, guarded=damping > 0)
    step = _advance_within_bounds if limits.bounded else _advance_freely
    state, trial = initial_state(point.z, damping), point
    for count in range(limit + 1):
        state = fetched(step(state, about(trial, count), limits))
        if state.accepted and count:
            point = trial
            watch(point.z, point.at.cost)
        if state.accepted and state.distance < problem.early_stop_distance:
            state = state._replace(status=np.array(CONVERGED))
        if state.status != RUNNING:
            break
        if count < limit:
            trial = problem.step(point, np.asarray(state.trial, float), 1 / (1 + state.damping))
    if all(item is None for item in point.latent):
        z, cost = final_point(state)
        point = point._replace(z=np.asarray(z, float), at=point.at._replace(cost=float(cost)))
    statuses = {RUNNING: Status.LIMIT, STUCK: Status.STALLED, CONVERGED: Status.CONVERGED}
    return Outcome(point, statuses[int(state.status)])


@dataclass(frozen=True)
class LevenbergMarquardt(Optimizer):
    """Damped Gauss-Newton steps with Marquardt's scaling, within bounds. The default."""

    _damping: ClassVar[float] = FIRST_DAMPING

    def minimize(
        self, problem: Problem, point: Evaluation, limit: int, watch: StepCallback
    ) -> Outcome:
        require_unconstrained(point, "LevenbergMarquardt", allow_latent=True)
        return _descend(problem, point, limit, watch, self._damping, lambda p: p.at.curvature)

    def resumed(self) -> Optimizer:
        return _Resumed()


class _Resumed(LevenbergMarquardt):
    _damping = 1e-6


@dataclass(frozen=True)
class Newton(Optimizer):
    """Newton's method with the exact Hessian, within bounds, damped only after a step fails."""

    def minimize(
        self, problem: Problem, point: Evaluation, limit: int, watch: StepCallback
    ) -> Outcome:
        require_unconstrained(point, "Newton")
        hessian = jax.jit(jax.jacfwd(jax.jacfwd(problem.loss)))

        def curvature(point: Evaluation) -> np.ndarray:
            exact = np.asarray(hessian(point.z))
            return exact if np.isfinite(exact).all() else point.at.curvature

        return _descend(problem, point, limit, watch, 0.0, curvature)
