"""Whether residuals are white, and what it does to the gradient's variance if they are not."""

import math
from statistics import NormalDist
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

FALSE_ALARM = 1e-3  # the chance that white residuals are called correlated
FEWEST = 20  # samples needed to judge


Numbers = TypeVar("Numbers", float, np.ndarray)


class Colour(NamedTuple):
    """An autoregressive model of each channel's residual."""

    # 1, a1, a2, ...: each turns its channel into white innovations.
    filters: list[Float[np.ndarray, " lag"]]
    # Their covariance, for residuals of unit variance.
    innovations: Float[np.ndarray, "channel channel"]
    lagged: list[Float[np.ndarray, " lag"]]  # the autocorrelations that each filter was fitted to
    correlated: Bool[np.ndarray, " channel"]  # by channel: in time, or with another channel


def chi_square_limit(dof: Numbers, chance: float) -> Numbers:
    """The value that a chi-square variable exceeds with this chance (Wilson and Hilferty)."""
    spread = 2 / (9 * dof)
    return dof * (1 - spread - NormalDist().inv_cdf(chance) * spread**0.5) ** 3


def white_limit(lags: Numbers, count: Numbers, chance: float) -> Numbers:
    """For Ljung and Box's statistic. Over many lags its tail is heavier than chi-square's."""
    return lags + (chi_square_limit(lags, chance) - lags) * np.sqrt(1 + 4 * lags / count)


def fast_length(n: int) -> int:
    return min(m << max(0, math.ceil(math.log2(n / m))) for m in (1, 3, 5, 9, 15))


def _lagged_sums(x: np.ndarray, lags: int) -> np.ndarray:
    length = fast_length(x.shape[-1] + lags)
    spectrum = np.fft.rfft(x, length)
    return np.fft.irfft(spectrum.real**2 + spectrum.imag**2, length)[..., : lags + 1]


def _autoregression(rho: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Levinson's recursion, to the order that Akaike's criterion prefers."""
    a, variance = np.zeros(len(rho)), 1.0
    a[0] = 1
    best = (0.0, a[:1].copy(), variance)
    for order in range(1, len(rho)):
        reflection = -float(a[:order] @ rho[order:0:-1]) / variance
        if abs(reflection) >= 1 or variance < 1e-12:
            break
        a[1 : order + 1] += reflection * a[order - 1 :: -1]
        variance *= 1 - reflection**2
        if (score := count * math.log(variance) + 2 * order) < best[0]:
            best = (score, a[: order + 1].copy(), variance)
    return best[1:]


def find_colour(
    r: Float[np.ndarray, "channel sample"],
    measured: Bool[np.ndarray, "channel sample"],
    tests: int = 1,
    even: bool = True,
) -> Colour:
    """Test residuals (channel, sample) by Ljung and Box's statistic, and model those that fail.

    `r` is zero where it is not `measured`. `tests` is how many such tests share `FALSE_ALARM`.
    Unless the noise is `even`, each lag is judged by its own scatter (Lobato and co-authors).
    """
    channels, length = r.shape
    filters, variances = [np.ones(1)] * channels, np.ones(channels)
    lagged, counts = [np.ones(1)] * channels, measured.sum(1)
    usable = (counts >= FEWEST) & r.any(axis=1)
    chance = FALSE_ALARM / (tests * channels * 3)
    for c in np.flatnonzero(usable):
        lags = int(min(length / 5, 3 * math.sqrt(length), 300))
        full = length - np.arange(lags + 1.0)
        pairs = full if counts[c] == length else np.rint(_lagged_sums(1.0 * measured[c], lags))
        sums = _lagged_sums(r[c], lags)
        rho = sums / np.maximum(pairs, 1) * counts[c] / sums[0]
        scores = rho**2 * pairs if even else sums**2 / _lagged_sums(r[c] ** 2, lags).clip(1e-300)
        scores = scores[1:][pairs[1:] > 0]
        windows = {min(len(scores), 5), len(scores)} - {0}
        if any(scores[:m].sum() > white_limit(m, counts[c], chance) for m in windows):
            tapered = rho * full / length
            filters[c], variances[c] = _autoregression(tapered, int(counts[c]))
            lagged[c] = tapered[: len(filters[c])]
    correlation = np.eye(channels)
    correlated = np.array([len(a) > 1 for a in filters])
    if usable.sum() > 1:
        white = np.array([np.convolve(x, a)[:length] for x, a in zip(r, filters, strict=True)])
        white = white * measured * usable[:, None]
        white /= np.sqrt((white**2).sum(1) / np.maximum(counts, 1))[:, None] + 1e-300
        pairs = np.maximum(measured @ (1.0 * measured.T), 1)
        found = np.clip(white @ white.T / pairs, -1, 1) * (1 - correlation)
        limit = -NormalDist().inv_cdf(chance / channels)
        if (linked := (np.abs(found) * np.sqrt(pairs) > limit).any(axis=0)).any():
            correlation, correlated = correlation + found, correlated | linked
    return Colour(
        filters, correlation * np.sqrt(np.outer(variances, variances)), lagged, correlated
    )


def clearly_white(
    r: Float[np.ndarray, "record channel sample"], counts: Int[np.ndarray, "record channel"]
) -> Bool[np.ndarray, " record"]:
    """For many residuals (record, channel, sample), whether `find_colour` would find nothing.

    It errs towards no. `r` is zero beyond each record's end and where nothing was measured.
    """
    channels, length = r.shape[1:]
    chance = 2 * FALSE_ALARM / (channels * 3)
    lags = np.minimum(np.minimum(counts // 5, 3 * np.sqrt(counts)), 300).astype(int)
    sums = _lagged_sums(r, max(5, lags.max()))
    pairs = counts[..., None] - np.arange(sums.shape[-1])
    scores = np.cumsum(
        ((sums / sums[..., :1] * counts[..., None]) ** 2 / np.maximum(pairs, 1))[..., 1:], axis=-1
    )
    white = (np.arange(length) * (r != 0)).max(-1) == counts - 1  # no sample is missing
    for m in (np.minimum(lags, 5).clip(1), lags.clip(1)):
        white &= np.take_along_axis(scores, m[..., None] - 1, -1)[..., 0] <= white_limit(
            m, counts, chance
        )
    unit = r / np.sqrt(sums[..., :1])
    between = np.abs(unit @ unit.transpose(0, 2, 1) - np.eye(channels)) * np.sqrt(counts[..., None])
    return (white | (counts < FEWEST)).all(1) & (
        between < -NormalDist().inv_cdf(chance / channels)
    ).all((1, 2))
