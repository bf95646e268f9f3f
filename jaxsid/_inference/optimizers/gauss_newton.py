"""Undamped Gauss-Newton steps, subject to linearised equality constraints."""

from dataclasses import dataclass

import numpy as np

from jaxsid._core.algebra import epsilon, invert
from jaxsid._core.types import Vector
from jaxsid._inference.optimizers.base import Optimizer, Outcome, Status, StepCallback
from jaxsid._inference.optimizers.damped_step import ROUGH_TOLERANCE, TOLERANCE
from jaxsid._likelihood.problem import Evaluation, Problem


def full_step(problem: Problem, point: Evaluation) -> np.ndarray:
    """The step to the minimum of the quadratic model, holding unknowns that press on a bound."""
    at, z = point.at, point.z
    free, step = np.ones(len(z), bool), np.zeros(len(z))
    for _ in range(len(z) + 1):
        curvature = at.curvature[np.ix_(free, free)]
        inverse = invert(curvature, point.constraint_jacobian[:, free])
        step[:] = 0
        step[free] = -inverse.reach @ point.constraint
        step[free] -= inverse.matrix @ (at.gradient[free] + curvature @ step[free])
        pressing = ((z <= problem.lower) & (step < 0)) | ((z >= problem.upper) & (step > 0))
        if not pressing.any():
            break
        free &= ~pressing
    return step


def distance(point: Evaluation, step: Vector) -> float:
    """The length of a step in standard errors; zero if it is lost in rounding."""
    at = point.at
    weight = np.sqrt(np.diag(at.curvature) + (point.constraint_jacobian**2).sum(0))
    if np.linalg.norm(step * weight) <= 1e4 * epsilon() ** 0.85 * np.linalg.norm(point.z * weight):
        step = 0 * step
    squared = (abs(step @ at.curvature @ step) + at.unsettled) / (at.squares / at.size + 1e-30)
    return float(np.sqrt(squared + ((point.constraint_jacobian @ step / 1e-5) ** 2).sum()))


@dataclass(frozen=True)
class GaussNewton(Optimizer):
    """Full Gauss-Newton steps, as in the textbooks: fast from a good start, and unsafe otherwise.

    A step is shortened only to stay within bounds, or if it leads to values that are not finite.
    """

    def minimize(
        self, problem: Problem, point: Evaluation, limit: int, watch: StepCallback
    ) -> Outcome:
        for count in range(limit + 1):
            step = full_step(problem, point)
            done = distance(point, step) <= (ROUGH_TOLERANCE if point.at.roughness else TOLERANCE)
            if (
                done
                and np.abs(point.constraint + point.constraint_jacobian @ step).max(initial=0)
                > 1e-6
            ):
                return Outcome(point, Status.INFEASIBLE)
            if count == limit:
                return Outcome(point, Status.CONVERGED if done else Status.LIMIT)
            for share in 0.5 ** np.arange(30):
                z = np.clip(point.z + share * step, problem.lower, problem.upper)
                if np.isfinite((trial := problem.step(point, z, share)).at.cost):
                    break
            else:
                return Outcome(point, Status.NOT_FINITE)
            point = trial
            watch(point.z, point.at.cost)
            if done:
                break
        return Outcome(point, Status.CONVERGED)
