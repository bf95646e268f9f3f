"""Where a drift's rises are better explained as steps, and how well a step's time is known."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxsid._core.algebra import invert
from jaxsid._core.types import Matrix, Vector
from jaxsid._inference.uncertainty.scales import likeliest_scale
from jaxsid._likelihood.problem import Evaluation, Problem
from jaxsid._models.drift import MEMORIES, DriftSettings

_PRIOR_ODDS = 0.5  # of one more step, somewhere in the record
# So many steps are a drift: one in every few intervals, or this number in all.
_APART, _TOO_MANY = 6, 8
_SHIFTS = (2.5, 4.0, 6.0, 9.0, 14.0)  # of a step's time, in its Gaussian errors
_REACH = 3.0  # standard errors, of the interval whose further end sets the error


class Proposal(NamedTuple):
    """Steps that each take the place of the rises in two neighbouring intervals."""

    firsts: list[int]  # of those
    log_evidence: float  # over that of no change at all


def proposed_steps(
    gradient: Vector, curvature: Matrix, rises: Vector, settings: DriftSettings
) -> list[int]:
    """The first of the two intervals of each. The loss is the data's, taken as quadratic."""
    at_zero = gradient - curvature @ rises
    shapes = [settings.rise_contrasts(memory) for memory in MEMORIES]
    pairs = rises[:-1] + rises[1:] - 2 * np.median(rises)
    most = min(len(rises) // _APART, _TOO_MANY) - len(settings.steps)
    proposals: list[Proposal] = []
    firsts: list[int] = []
    spreads: list[float] = []
    for first in [None, *np.argsort(-np.abs(pairs)).tolist()]:
        if first is not None:
            if any(abs(first - other) < 3 for other in firsts):
                continue
            firsts.append(first)
            error = np.sum(curvature[first : first + 2, first : first + 2] / 4 + 1e-300) ** -0.5
            spreads.append(max(abs(pairs[first]), 3 * error))
        evidence = _log_evidence(at_zero, curvature, firsts, spreads, shapes)
        price = len(firsts) * math.log(len(rises) / _PRIOR_ODDS) - math.lgamma(len(firsts) + 1)
        proposals.append(Proposal([*firsts], evidence - price))
        if len(firsts) >= most:
            break
    best = max(proposals, key=lambda one: one.log_evidence).firsts
    return sorted(best) if len(best) < most else []


def _log_evidence(
    gradient: Vector,
    curvature: Matrix,
    firsts: list[int],
    spreads: list[float],
    shapes: list[Matrix],
) -> float:
    """Of those steps beside the likeliest drift, from the loss about rises of zero."""
    of_steps = 0.0
    if firsts:
        # A step's size, and its time, which shares that out between its two intervals.
        each = [spread * np.array([[0.5, 0.3], [0.5, -0.3]]) for spread in spreads]
        columns = np.eye(len(gradient))[:, np.add.outer(firsts, [0, 1]).ravel()] @ block_diag(*each)
        root = np.linalg.cholesky(np.eye(columns.shape[1]) + columns.T @ curvature @ columns)
        scores, coupling = (np.linalg.solve(root, columns.T @ x) for x in (gradient, curvature))
        of_steps = scores @ scores / 2 - np.log(np.diag(root)).sum()
        gradient, curvature = gradient - scores @ coupling, curvature - coupling.T @ coupling
    drift = likeliest_scale(gradient, curvature, 0 * gradient, shapes)
    return of_steps + (max(drift.log_evidence, 0.0) if drift else 0.0)


def time_error(problem: Problem, point: Evaluation, index: int, most: float) -> float:
    """From the profile of the loss over the unknown `index`, at most `most` either way.

    A step shows only while its term acts, so the loss is flat wherever the motion passes through
    zero. The curvature at the estimate can then promise far too much.
    """
    covariance = invert(point.at.curvature).matrix
    error, others = math.sqrt(covariance[index, index]), np.arange(len(point.z)) != index

    def least_cost(shift: float) -> float:
        """With the other unknowns one Gauss-Newton step further on."""
        z = point.z + shift * covariance[index] / covariance[index, index]
        at = problem.evaluate(z.clip(problem.lower, problem.upper)).at
        if not np.isfinite(at.cost):
            return math.inf
        scores = at.gradient[others] @ invert(at.curvature[np.ix_(others, others)]).root
        return at.cost - scores @ scores / 2

    if not 0 < error < most / _SHIFTS[0]:
        return error
    shifts = np.array([0.0, *(x * error for x in _SHIFTS if x * error < most)])
    centre, ends = least_cost(0.0), []
    for side in (-1, 1):
        rises = np.array([0.0, *(least_cost(side * shift) - centre for shift in shifts[1:])])
        distances = np.sqrt(2 * rises.clip(0, 1e6))  # in standard errors
        last = np.flatnonzero(distances < _REACH)[-1]
        ends.append(np.interp(_REACH, distances[last : last + 2], shifts[last : last + 2]))
    return float(max(ends) / _REACH)
