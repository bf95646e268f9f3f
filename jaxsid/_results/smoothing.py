"""The states and disturbances along a fitted record, as a band."""

from statistics import NormalDist

import numpy as np

from jaxsid._core.algebra import invert
from jaxsid._data.record import Record
from jaxsid._likelihood.problem import Problem
from jaxsid._likelihood.term import Smoothing
from jaxsid._report.summary import require_level
from jaxsid._results.band import Band
from jaxsid._results.estimate import Estimate

_STEP = 1e-3  # errors, by which the estimates are moved to find their effect


def smoothed_band(
    problem: Problem,
    term: Smoothing,
    position: int,
    estimate: Estimate,
    record: Record,
    level: float,
) -> Band:
    """It includes the errors of the parameters and initial states, to first order."""
    width = NormalDist().inv_cdf((1 + require_level(level)) / 2)
    index = problem.indices[position]
    unknowns, found = estimate.z[index], term.smoothed(estimate.z[index])
    means, variances = np.array(list(found.values())).swapaxes(0, 1)
    covariance = np.nan_to_num(estimate.covariance[np.ix_(index, index)], posinf=0)
    for move in (covariance @ invert(covariance).root).T:
        moved = np.clip(unknowns + _STEP * move, problem.lower[index], problem.upper[index])
        change = np.array([mean for mean, _ in term.smoothed(moved).values()]) - means
        variances = variances + (change / _STEP) ** 2
    half = width * np.sqrt(np.maximum(variances, 0))
    edges = (
        record.replace(outputs=dict(zip(found, means + side * half, strict=True)), sigma=None)
        for side in (-1, 0, 1)
    )
    return Band(next(edges), next(edges), next(edges), level, record, tuple(found))
