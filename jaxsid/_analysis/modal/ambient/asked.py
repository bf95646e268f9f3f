"""One pole at each frequency that the user named."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxsid._analysis.modal.ambient.bands import Zoom
from jaxsid._analysis.modal.ambient.innovations import Anchors
from jaxsid._analysis.modal.ambient.subspace import Realization, Series
from jaxsid._analysis.modal.poles import WIDEST, Pole

NEAR = 0.05  # of a frequency: about as well as one is read off a plot, or known from a model
_FIRST_DAMPING = 0.01  # of a pole that is added; the usual size for a structure
_DOUBT = 1.0  # added to the distance of a doubtful pole, so that any clear one within reach wins
_UNMATCHED = 10.0  # dearer than any match


def matched(poles: Sequence[Pole], asked: Sequence[float]) -> dict[int, int]:
    """For each asked frequency that has a pole of its own nearby, by index, that pole's index."""
    from scipy.optimize import linear_sum_assignment

    costs = np.full((len(asked), len(poles)), _UNMATCHED)
    for i, pole in enumerate(poles):
        if abs(pole.damping) < WIDEST:
            distances = np.abs(pole.frequency / np.array(asked) - 1) / max(NEAR, pole.damping)
            is_doubtful = pole.support < 1 or pole.is_faint or pole.is_tone
            is_on_peak = np.abs(pole.frequency - np.array(asked)) < pole.half_width
            doubts = _DOUBT * (is_doubtful & ~(is_on_peak & (pole.support >= 1)))
            costs[:, i] = np.where(distances < 1, distances + doubts, _UNMATCHED)
    pairs = zip(*linear_sum_assignment(costs), strict=True)
    return {int(k): int(i) for k, i in pairs if costs[k, i] < _UNMATCHED}


class Extended(NamedTuple):
    model: Realization
    anchors: Anchors
    asked: list[int]  # the indices of the asked poles


def extended(
    model: Realization, residual: Series, zoom: Zoom, asked: Sequence[float], found: dict[int, int]
) -> Extended:
    """The model with a new pole at each frequency that has none, and all asked poles anchored."""
    eigenvalues, shapes, gains = model
    indices = dict(found)
    for k, frequency in enumerate(asked):
        if k in found:
            continue
        half_width = max(_FIRST_DAMPING * frequency, zoom.spacing)
        eigenvalue = zoom.from_hertz(np.array(-half_width + 1j * frequency))
        repeats = sum(j not in found and asked[j] == frequency for j in range(k))
        shape, dual = _excess_direction(residual, zoom, frequency, half_width, repeats)
        indices[k] = len(eigenvalues)
        eigenvalues, shapes = np.append(eigenvalues, eigenvalue), np.column_stack([shapes, shape])
        # This gain puts the zero at twice the pole's width: a peak of 6 dB.
        gains = np.vstack([gains, np.append(-eigenvalue.real * dual / (1 + repeats), 0)])
    reaches = np.full(len(eigenvalues), np.inf)
    for k, i in indices.items():
        reaches[i] = 2 * np.pi * max(NEAR * asked[k] / 2, 2 * zoom.spacing) / zoom.width
    return Extended(
        Realization(eigenvalues, shapes, gains), Anchors(eigenvalues, reaches), [*indices.values()]
    )


def _excess_direction(
    residual: Series, zoom: Zoom, frequency: float, half_width: float, rank: int
) -> tuple[Complex[np.ndarray, " channel"], Complex[np.ndarray, " channel"]]:
    """The shape in which the residual is largest at a frequency, and the row that picks it out.

    It is measured against the residual around it. A `rank` of one gives the second largest.
    """
    from scipy.linalg import eigh

    def covariance(width: float) -> np.ndarray:
        weights = 1 / (1 + ((zoom.f - frequency) / width) ** 2)
        return residual.T * weights @ residual.conj() / weights.sum()

    around = covariance(10 * half_width)
    vectors = eigh(covariance(half_width), around)[1]
    dual = vectors[:, -1 - rank % len(vectors)]
    return around @ dual, dual.conj()
