"""Where a drift's rises are better explained as steps, with the loss taken as quadratic."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxsid._core.types import Matrix, Vector
from jaxsid._inference.uncertainty.scales import likeliest_scale
from jaxsid._models.drift import MEMORIES, DriftSettings

_PRIOR_ODDS = 0.5  # of one more step, somewhere in the record
# So many steps are a drift: one in every few intervals, or this number in all.
_APART, _TOO_MANY = 6, 8


class Proposal(NamedTuple):
    """Steps that each take the place of the rises in two neighbouring intervals."""

    firsts: list[int]  # of those
    log_evidence: float  # over that of no change at all


def proposed_steps(
    gradient: Vector, curvature: Matrix, rises: Vector, settings: DriftSettings
) -> list[int]:
    """The first of the two intervals of each. The loss is that of the data alone."""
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
