"""The loss away from the optimum, with some unknowns held."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxsid._core.types import Matrix, Vector
from jaxsid._inference.optimizers.levenberg_marquardt import LevenbergMarquardt
from jaxsid._likelihood.problem import Problem


def minimize_with(
    problem: Problem, z: Vector, covariance: Matrix, held: Mapping[int, float]
) -> tuple[np.ndarray, float]:
    """The least loss with these unknowns held, and where. Holding by bounds compiles nothing."""
    index, values = list(held), np.array(list(held.values()))
    lower, upper, start = problem.lower.copy(), problem.upper.copy(), z.copy()
    lower[index] = upper[index] = start[index] = values
    problem = dataclasses.replace(problem, lower=lower, upper=upper)
    points = [problem.evaluate(start)]
    if index and np.isfinite(covariance[:, index]).all():  # the others follow, to first order
        along = covariance[:, index] @ np.linalg.solve(
            covariance[np.ix_(index, index)], values - z[index]
        )
        points.append(problem.evaluate(np.clip(z + along, lower, upper)))
    point = min(points, key=lambda point: point.at.cost)
    if np.isfinite(point.at.cost):
        point = LevenbergMarquardt().minimize(problem, point, 40, lambda *_: None).point
    return point.z, float(point.at.cost)


def profile(
    problem: Problem, z: Vector, covariance: Matrix, index: int, values: np.ndarray
) -> np.ndarray:
    """The least loss at each value of one unknown, walking out from the optimum `z`."""
    losses = np.empty(len(values))
    above = values >= z[index]
    for side in (np.flatnonzero(above), np.flatnonzero(~above)[::-1]):
        here = z
        for i in side:
            found, losses[i] = minimize_with(problem, here, covariance, {index: values[i]})
            here = found if np.isfinite(losses[i]) else here
    return losses


def conditional(
    problem: Problem, z: Vector, index: Sequence[int], values: np.ndarray
) -> np.ndarray:
    """The loss at each row of values of some unknowns, with all the others as in `z`."""
    moved = np.tile(z, (len(values), 1))
    moved[:, index] = values
    return np.array([problem.evaluate(point).at.cost for point in moved])
