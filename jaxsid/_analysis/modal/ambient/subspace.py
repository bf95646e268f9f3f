"""First poles of an ambient record, by canonical variate analysis (Larimore, 1990).

The lines of a band are taken as the whole spectrum of a complex record, so each state is one mode.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxsid._analysis.modal.poles import MOST_POLES

Series = Complex[np.ndarray, "sample channel"]

_MOST_PAST = 240  # values, of all channels together
_LONGEST_PAST = 80  # samples
_SAMPLES_PER_VALUE = 15
_TRIMMED = 6  # samples at each end, where a band's sharp edges ring
_AT_CUT, _PEAK = 0.5, 4  # radians from the band's ends; and how far a peak there must stand out
_LARGEST_SHARE = 0.2  # of values to samples, at which a correlation can still stand out
_WHITENING_LINES = 33  # few enough to flatten peaks, and enough to leave gusts in their places
_BLOCK = 16  # samples, whose power is compared with the next ones'; about a past's length
_MARGIN = 1.1  # over the largest canonical correlation that white noise has


class Realization(NamedTuple):
    """dx/dt = eigenvalues x + gains e, and y = shapes x + e for innovations e.

    Time is in samples.
    """

    eigenvalues: Complex[np.ndarray, " pole"]
    shapes: Complex[np.ndarray, "channel pole"]
    gains: Complex[np.ndarray, "pole channel+1"]  # the last column holds the starts


def _windows_gram(y: Series, length: int) -> Complex[np.ndarray, "value value"]:
    """The sum of w w^H over all windows w of that many samples, without forming them."""
    count, channels = y.shape
    spectrum = np.fft.fft(y, 1 << int(np.ceil(np.log2(count + length))), axis=0)
    lags = np.arange(length)[:, None] - np.arange(length)
    sums = np.stack(
        [np.fft.ifft(row[:, None] * spectrum.conj(), axis=0)[lags] for row in spectrum.T]
    )
    gram = sums.transpose(1, 0, 2, 3).reshape(length * channels, -1)
    blank = np.zeros((length - 1, channels))
    for padded in (np.vstack([blank, y[: length - 1]]), np.vstack([y[1 - length :], blank])):
        beyond = np.array([padded[i : i + length].ravel() for i in range(length - 1)])
        gram -= beyond.T @ beyond.conj()
    return gram / (count - length + 1)


def _gustiness(spectrum: Series) -> float:
    """The factor by which gusts raise the variance of correlations between past and future.

    Where a few loud moments hold most of a record's energy, only those count as samples.
    """
    from scipy.ndimage import convolve1d

    smooth = convolve1d(np.abs(spectrum) ** 2, np.ones(_WHITENING_LINES), axis=0)
    power = np.sum(np.abs(np.fft.ifft(spectrum / np.sqrt(smooth), axis=0)) ** 2, axis=1)
    blocks = power[: len(power) // _BLOCK * _BLOCK].reshape(-1, _BLOCK).mean(1)
    return max(float(np.mean(blocks[1:] * blocks[:-1]) / blocks.mean() ** 2), 1.0)


def realizations(spectrum: Series) -> tuple[Realization, list[Complex[np.ndarray, " pole"]]]:
    """The model whose order stands clear of noise, and the poles of all orders up to twice it."""
    from scipy.linalg import cholesky, solve_triangular

    y = np.fft.ifft(spectrum, axis=0, norm="ortho")[_TRIMMED:-_TRIMMED]
    count, channels = y.shape
    effective = count / _gustiness(spectrum)
    values = min(_MOST_PAST, int(effective) // _SAMPLES_PER_VALUE)
    size = channels * int(np.clip(values // channels, 2, _LONGEST_PAST))
    gram = _windows_gram(y, 2 * size // channels)
    gram += 1e-12 * np.trace(gram).real / len(gram) * np.eye(len(gram))
    past, future = (cholesky(gram[part, part], lower=True) for part in np.s_[:size, size:])
    cross = solve_triangular(future, gram[size:, :size], lower=True)
    left, correlations, _ = np.linalg.svd(solve_triangular(past, cross.conj().T, lower=True))
    to_states = solve_triangular(past, left, lower=True, trans="C").conj().T
    share = min(size / (count - 2 * size / channels) * count / effective, _LARGEST_SHARE)
    order = int((correlations > _MARGIN * 2 * np.sqrt(share * (1 - share))).sum())
    order = min(order, MOST_POLES, size - channels)

    # The states have unit covariance, so regressions on them are plain products.
    now, later = slice(size, size + channels), slice(channels, size + channels)
    a = to_states @ gram[later, :size] @ to_states.conj().T
    c = gram[now, :size] @ to_states.conj().T
    by_order = [np.linalg.eigvals(a[:n, :n]) for n in range(1, min(2 * order + 4, size) + 1)]
    a, c = a[:order, :order], c[:, :order]
    noise = gram[now, now] - c @ c.conj().T
    shared = to_states[:order] @ gram[later, now] - a @ c.conj().T
    factors, vectors = np.linalg.eig(a)
    gains = np.linalg.solve(vectors, shared @ np.linalg.inv(noise))
    roots_by_order = [_eigenvalues(each, len(spectrum)) for each in by_order]
    return _continuous(factors, c @ vectors, gains, spectrum), roots_by_order


def _eigenvalues(factors: np.ndarray, count: int) -> Complex[np.ndarray, " pole"]:
    """The first line lies half a line above zero."""
    angles = np.angle(factors) % (2 * np.pi) + np.pi / count
    return np.log(np.abs(factors) + 1e-300) + 1j * angles


def _continuous(
    factors: np.ndarray, shapes: np.ndarray, gains: np.ndarray, y: Series
) -> Realization:
    """The samples join the band's two ends, and poles that only bridge that step are dropped."""
    eigenvalues = _eigenvalues(factors, len(y))
    kept = np.array(
        [
            abs(np.angle(z)) > _AT_CUT or _is_peak(r, y @ shape.conj())
            for z, r, shape in zip(factors, eigenvalues, shapes.T, strict=True)
        ],
        bool,
    )
    angles = np.linspace(1, 2 * np.pi - 1, 101)[:, None] + 1e-3
    rest = 1 / (np.exp(1j * (angles - np.pi / len(y))) - factors) - kept / factors / (
        1j * angles - eigenvalues
    )
    direct = np.eye(len(shapes)) + shapes * rest.mean(0) @ gains
    gains = gains / factors[:, None] @ np.linalg.inv(direct)
    gains_and_starts = np.pad(gains[kept], ((0, 0), (0, 1)))
    return Realization(eigenvalues[kept], shapes[:, kept], gains_and_starts)


def _is_peak(eigenvalue: complex, spectrum: Complex[np.ndarray, " line"]) -> bool:
    count = len(spectrum)
    distance = np.abs(np.arange(count) + 0.5 - eigenvalue.imag * count / (2 * np.pi))
    distance /= max(abs(eigenvalue.real) * count / (2 * np.pi), 1)
    power, beside = np.abs(spectrum) ** 2, (distance > 3) & (distance < 8)
    return bool(beside.any() and power[distance <= 1].mean() > _PEAK * power[beside].mean())
