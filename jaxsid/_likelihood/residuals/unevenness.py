"""Whether noise keeps one level along a record, and how it varies if not."""

from statistics import NormalDist

import numpy as np
from jaxtyping import Bool, Float

from jaxsid._core.types import Signal
from jaxsid._likelihood.residuals.correlation import FEWEST, chi_square_limit

_BLOCKS = 16
_WINDOW = 100  # samples, at least, from which the level about an instant is taken


def is_uneven(
    e: Float[np.ndarray, "*batch sample"],
    model: Float[np.ndarray, "*batch sample"],
    measured: Bool[np.ndarray, "*batch sample"],
    chance: float,
) -> Bool[np.ndarray, "*batch"]:
    """Whether independent residuals `e` vary in size: between blocks, in time, or with the `model`.

    These are Levene's test and Glejser's, which need no Gaussian noise. Even noise fails one with
    at most this `chance`.
    """
    counts, length = np.maximum(measured.sum(-1), 1), e.shape[-1]

    def centred(x: np.ndarray) -> np.ndarray:
        x = x * measured
        return (x - (x.sum(-1) / counts)[..., None]) * measured

    def squares(x: np.ndarray) -> np.ndarray:
        return np.einsum("...i,...i", x, x)

    size = centred(np.abs(e))
    variance = squares(size) / counts + 1e-300
    blocks = min(_BLOCKS, max(2, length // FEWEST))
    edges = np.linspace(0, length, blocks, endpoint=False).astype(int)
    sums, seen = (np.add.reduceat(x, edges, axis=-1, dtype=float) for x in (size, measured))
    between = (sums**2 / np.maximum(seen, 1)).sum(-1) / variance
    uneven = between > chi_square_limit(np.maximum((seen > 0).sum(-1) - 1, 1), chance / 3)
    limit = NormalDist().inv_cdf(chance / 6) ** 2
    for cause in (centred(np.arange(length, dtype=float)), centred(np.abs(centred(model)))):
        uneven |= np.einsum("...i,...i", cause, size) ** 2 > limit * variance * squares(cause)
    return uneven & (counts >= 2 * FEWEST)


def envelope(e: Signal, measured: Bool[np.ndarray, " sample"]) -> tuple[Signal, float]:
    """The level of `e` about each instant over its RMS; and how many numbers that is worth."""
    width = max(_WINDOW, len(e) // 100)

    def smoothed(x: Signal) -> Signal:
        sums = np.cumsum(np.pad(x, (width // 2 + 1, width - width // 2 - 1)))
        return sums[width:] - sums[:-width]

    power = (e * measured) ** 2
    local = smoothed(power) / np.maximum(smoothed(1.0 * measured), 1)
    relative = local / (power.sum() / measured.sum())
    return np.sqrt(np.where(local > 0, np.maximum(relative, 1e-8), 1)), measured.sum() / width
