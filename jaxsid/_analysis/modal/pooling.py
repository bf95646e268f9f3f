"""One set of modes from tests that were analysed apart, as with roving sensors."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxsid._analysis.modal.poles import Pole, mac

_DRIFT = 0.03  # of a frequency, by which it may change between tests
_SAME_SHAPE = 0.6  # the least MAC of one mode in two tests


def on_points(pole: Pole, own: Sequence[str], points: Sequence[str]) -> Pole:
    shape = np.full(len(points), np.nan, complex)
    shape[[points.index(name) for name in own]] = pole.shape
    return dataclasses.replace(pole, shape=shape)


def pool_modes(tests: Sequence[Sequence[Pole]], scales: np.ndarray) -> list[Pole]:
    """Each test must share a point with one before it."""
    from scipy.optimize import linear_sum_assignment

    groups: list[list[Pole]] = []
    for poles in tests:
        known = list(map(_pooled, groups))
        costs = np.array([[_distance(a, b, scales) for b in known] for a in poles])
        costs = costs.reshape(len(poles), len(known)).clip(max=2)
        pairs = dict(zip(*linear_sum_assignment(costs), strict=True))
        for i, pole in enumerate(poles):
            if i in pairs and costs[i, pairs[i]] < 2:
                groups[pairs[i]].append(pole)
            else:
                groups.append([pole])
    return sorted(map(_pooled, groups), key=lambda pole: pole.frequency)


def _distance(a: Pole, b: Pole, scales: np.ndarray) -> float:
    """Under 2 if they may be one mode."""
    shared = ~np.isnan(a.shape * b.shape)
    errors = np.hypot(a.frequency_sigma, b.frequency_sigma)
    apart = abs(a.frequency - b.frequency) / (_DRIFT * a.frequency + 3 * errors)
    unlike = (1 - mac(a.shape / scales, b.shape / scales)) / (1 - _SAME_SHAPE)
    if a.is_asked and b.is_asked:  # every test has each asked mode, however poorly it shows it
        distance = abs(np.log(a.frequency / b.frequency)) / _DRIFT + unlike
        return distance / (1 + distance)
    return apart + unlike if shared.any() and max(apart, unlike) < 1 else np.inf


def _mean(values: np.ndarray, sigmas: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Its error is widened if the values scatter by more than theirs."""
    weights = weights / weights.sum()
    mean = weights @ values
    scatter = np.sum(((values - mean) / sigmas) ** 2) / (len(values) - 1)
    return mean, np.linalg.norm(weights * sigmas) * np.sqrt(max(scatter, 1))


def _pooled(poles: Sequence[Pole]) -> Pole:
    if len(poles) == 1:
        return poles[0]
    f, f_sigma, damping, sigma = np.array([dataclasses.astuple(pole)[:4] for pole in poles]).T
    # In ambient records an error grows with the damping found, which must not favour low values.
    weights = np.hypot(damping, sigma) / sigma**2
    return Pole(
        *_mean(f, f_sigma, weights),
        *_mean(damping, sigma, weights),
        *_joined_shapes(poles),
        support=sum(pole.support for pole in poles),
        is_faint=all(pole.is_faint for pole in poles),
        is_tone=all(pole.is_tone for pole in poles),
        is_asked=any(pole.is_asked for pole in poles),
    )


def _joined_shapes(poles: Sequence[Pole]) -> tuple[np.ndarray, float]:
    """Each is scaled to those before it, on the points that they share."""

    def unit(pole: Pole) -> tuple[np.ndarray, np.ndarray]:
        shape = pole.shape / np.sqrt(np.nansum(np.abs(pole.shape) ** 2))
        return np.nan_to_num(shape), np.where(np.isnan(shape), np.inf, pole.shape_sigma**2 + 1e-30)

    shape, variance = unit(poles[0])
    for other, of_other in map(unit, poles[1:]):
        shared = np.isfinite(variance + of_other)
        power = np.sum(np.abs(other[shared]) ** 2)
        factor = np.vdot(other[shared], shape[shared]) / power
        of_factor = (variance + abs(factor) ** 2 * of_other)[shared].mean() / power
        of_other = abs(factor) ** 2 * of_other + of_factor * np.abs(other) ** 2 * ~shared
        precision = 1 / variance + 1 / of_other + 1e-300
        shape = (shape / variance + factor * other / of_other) / precision
        variance = np.where(precision > 1e-299, 1 / precision, np.inf)
    seen = np.isfinite(variance)
    sigma = np.sqrt(variance[seen].mean()) / np.linalg.norm(shape)
    return np.where(seen, shape, np.nan), float(sigma)
