"""Whether residuals are white, and what it does to the gradient's variance if they are not."""

import math
from statistics import NormalDist
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsid._algebra import column_products
from jaxsid._types import ByChannel, Matrix

FALSE_ALARM = 1e-3  # the chance that white residuals are called correlated
_FEWEST = 20  # samples needed to judge


Numbers = TypeVar("Numbers", float, np.ndarray)


class Colour(NamedTuple):
    """An autoregressive model of each channel's residual."""

    filters: list[
        Float[np.ndarray, " lag"]
    ]  # 1, a1, a2, ...: each turns its channel into white innovations
    innovations: Float[
        np.ndarray, "channel channel"
    ]  # their covariance, for residuals of unit variance
    correlated: Bool[np.ndarray, " channel"]  # by channel: in time, or with another channel


def chi_square_limit(dof: Numbers, chance: float) -> Numbers:
    """The value that a chi-square variable exceeds with this chance (Wilson and Hilferty)."""
    spread = 2 / (9 * dof)
    return dof * (1 - spread - NormalDist().inv_cdf(chance) * np.sqrt(spread)) ** 3


def _limit(lags: Numbers, count: Numbers, chance: float) -> Numbers:
    """For Ljung and Box's statistic. Over many lags its tail is heavier than chi-square's."""
    return lags + (chi_square_limit(lags, chance) - lags) * np.sqrt(1 + 4 * lags / count)


def _fast_length(n: int) -> int:
    return min(m << max(0, math.ceil(math.log2(n / m))) for m in (1, 3, 5, 9, 15))


def _lagged_sums(x: np.ndarray, lags: int) -> np.ndarray:
    length = _fast_length(x.shape[-1] + lags)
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
) -> Colour:
    """Test residuals (channel, sample) by Ljung and Box's statistic, and model those that fail.

    `r` is zero where it is not `measured`. `tests` is how many such tests share `FALSE_ALARM`.
    """
    channels, length = r.shape
    filters, variances = [np.ones(1)] * channels, np.ones(channels)
    counts = measured.sum(1)
    usable = (counts >= _FEWEST) & r.any(axis=1)
    chance = FALSE_ALARM / (tests * channels * 3)
    for c in np.flatnonzero(usable):
        lags = int(min(length / 5, 3 * math.sqrt(length), 300))
        full = length - np.arange(lags + 1.0)
        pairs = full if counts[c] == length else np.rint(_lagged_sums(1.0 * measured[c], lags))
        sums = _lagged_sums(r[c], lags)
        rho = sums / np.maximum(pairs, 1) * counts[c] / sums[0]
        scores = (rho**2 * pairs)[1:][pairs[1:] > 0]
        windows = {min(len(scores), 5), len(scores)} - {0}
        if any(scores[:m].sum() > _limit(m, counts[c], chance) for m in windows):
            filters[c], variances[c] = _autoregression(rho * full / length, int(counts[c]))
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
    return Colour(filters, correlation * np.sqrt(np.outer(variances, variances)), correlated)


def gradient_variance(
    jacobian: Float[np.ndarray, "channel sample unknown"], weights: ByChannel, colour: Colour
) -> Matrix:
    """The covariance of J'r, for J (channel, sample, unknown) and residuals of RMS `weights`."""
    length = _fast_length(jacobian.shape[1] + min(jacobian.shape[1], 4096))
    shaping = weights[:, None] / [np.fft.rfft(a, length).conj() for a in colour.filters]
    # All lines but these also stand for negative ones.
    shaping[:, [0, -1][: 2 - length % 2]] /= math.sqrt(2)
    whitened = np.empty((len(jacobian), jacobian.shape[2], shaping.shape[1]), complex)
    np.fft.rfft(jacobian.transpose(0, 2, 1), length, out=whitened)
    whitened *= shaping[:, None]
    parts = whitened.view(float)
    products = (
        colour.innovations[c, d] * column_products(parts[c].T, parts[d].T)
        for c, d in np.argwhere(colour.innovations)
    )
    return 2 / length * sum(products)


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
        white &= np.take_along_axis(scores, m[..., None] - 1, -1)[..., 0] <= _limit(
            m, counts, chance
        )
    unit = r / np.sqrt(sums[..., :1])
    between = np.abs(unit @ unit.transpose(0, 2, 1) - np.eye(channels)) * np.sqrt(counts[..., None])
    return (white | (counts < _FEWEST)).all(1) & (
        between < -NormalDist().inv_cdf(chance / channels)
    ).all((1, 2))
