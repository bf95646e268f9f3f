"""Where in frequency a residual lies."""

import math

import numpy as np
from jaxtyping import Float

from jaxsid._core.types import Matrix
from jaxsid._likelihood.residuals.correlation import fast_length

_BAND = 1.06  # the ratio of a band's edges


def _power(x: Float[np.ndarray, "... sample"]) -> Float[np.ndarray, "... line"]:
    return np.abs(np.fft.rfft(x, fast_length(x.shape[-1]))) ** 2


def band_power(residual: Float[np.ndarray, "channel sample"]) -> Float[np.ndarray, "channel band"]:
    """Its sum of squares, split into bands of equal width on a logarithmic scale."""
    power = _power(residual)
    edges = np.unique((_BAND ** np.arange(math.log(power.shape[1], _BAND))).astype(int) - 1)
    sums = np.add.reduceat(power, edges, axis=1)
    return sums * ((residual**2).sum(1) / (sums.sum(1) + 1e-300))[:, None]


def share_where_it_counts(
    augmented: Float[np.ndarray, "channel sample unknown+1"],
    data: Float[np.ndarray, "channel sample"],
    inverse: Matrix,
) -> float:
    """The residual's greatest share of the data, at the frequencies that set any one unknown.

    A mode that the model leaves out is large, but lies where it hardly moves the other modes'
    estimates. A model that is wrong where it acts has a large share here.
    """
    weights = _power((augmented[..., :-1] @ inverse).transpose(2, 0, 1))
    residual, signal = _power(augmented[..., -1]), _power(data)
    residual -= np.median(residual, axis=1, keepdims=True) / math.log(2)  # less its white noise
    # An offset is set at zero frequency, where the data need have nothing.
    moving = weights[..., 2:].sum((1, 2)) > 0.5 * weights.sum((1, 2))
    left, whole = (np.tensordot(weights[moving, :, 2:], x[:, 2:]) for x in (residual, signal))
    return math.sqrt((left / (whole + 1e-300)).max(initial=0)) if moving.any() else 1.0
