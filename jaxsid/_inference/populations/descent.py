"""Levenberg-Marquardt for a population whose covariance is given."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxsid._core.types import Vector
from jaxsid._inference.optimizers.base import Status
from jaxsid._inference.optimizers.damped_step import FIRST_DAMPING
from jaxsid._inference.populations.blocks import Equations, Normal
from jaxsid._inference.populations.layout import Layout
from jaxsid._likelihood.problem import Evaluation, Problem
from jaxsid._likelihood.quadratic import Quadratic
from jaxsid._likelihood.term import LatentValues

_NEGLIGIBLE = 1e-3  # of cost for each data set; the last, linear step goes the rest of the way
_AT_A_KINK = 0.5  # likewise, within which a stall counts as converged
_MOST_DAMPING = 1e6


class Point(NamedTuple):
    z: Vector
    latent: tuple[LatentValues, ...]
    parts: tuple[Quadratic, ...]
    normal: Normal

    @property
    def as_evaluation(self) -> Evaluation:
        """Without the whole problem's matrices, which would grow as the square of its size."""
        nothing = np.zeros(0)
        return Evaluation(self.z, self.latent, Quadratic.zero(0), self.parts, nothing, nothing)


def pressing_on_bounds(problem: Problem, equations: Equations, z: Vector) -> Bool[np.ndarray, " z"]:
    gradient = np.zeros(len(z))
    gradient[equations.shared] = equations.gradient[: len(equations.shared)]
    for block in equations.blocks:
        gradient[block.places] = block.gradient
    return ((z <= problem.lower) & (gradient > 0)) | ((z >= problem.upper) & (gradient < 0))


def moved(problem: Problem, point: Point, step: Vector, of_means: Vector, share: float) -> Point:
    z = np.clip(point.z + step, problem.lower, problem.upper)
    latent = problem.moved_latent(point.as_evaluation, z, share)
    normal = point.normal._replace(coefficients=point.normal.coefficients + of_means)
    return Point(z, latent, problem.quadratics(z, latent), normal)


def descend(
    problem: Problem,
    layout: Layout,
    point: Point,
    limit: int,
    watch: Callable[[Vector, float], None],
) -> tuple[Point, Status]:
    def equations_at(point: Point) -> Equations:
        with np.errstate(all="ignore"):
            return Equations.of(problem, layout, point.z, point.parts, point.normal)

    now, damping, count = equations_at(point), FIRST_DAMPING, len(problem.terms)
    if not np.isfinite(now.cost):
        return point, Status.NOT_FINITE
    watch(point.z, now.cost)
    for _ in range(limit):
        is_held = pressing_on_bounds(problem, now, point.z)
        unsettled = sum(part.unsettled for part in point.parts) / 2
        promised = now.solved(is_held).step()[2] + unsettled
        if promised < _NEGLIGIBLE * count:
            return point, Status.CONVERGED
        if damping > _MOST_DAMPING:
            return point, Status.CONVERGED if promised < _AT_A_KINK * count else Status.STALLED
        step, of_means, _ = now.solved(is_held, damping).step()
        trial = moved(problem, point, step, of_means, 1 / (1 + damping))
        if (then := equations_at(trial)).cost < now.cost:
            point, now, damping = trial, then, damping / 10
            watch(point.z, now.cost)
        else:
            damping = max(10 * damping, FIRST_DAMPING)
    return point, Status.LIMIT
