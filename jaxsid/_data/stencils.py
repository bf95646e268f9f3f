"""Weights for derivatives and integrals of sampled data, evenly spaced or not."""

from typing import NamedTuple, cast

import numpy as np

from jaxsid._core.types import SameArray


class Stencil(NamedTuple):
    """A linear filter that varies along a record: the samples and weights of each result."""

    samples: np.ndarray
    weights: np.ndarray

    def __call__(self, y: SameArray) -> SameArray:
        return cast(SameArray, (y[self.samples] * self.weights).sum(-1))

    def transposed(self, values: np.ndarray) -> np.ndarray:
        result = np.zeros(len(self.samples))
        np.add.at(result, self.samples, self.weights * values[:, None])
        return result


def _powers(s: np.ndarray, degree: int) -> np.ndarray:
    return s[:, None, :] ** np.arange(degree + 1)[:, None]


def derivative(steps: np.ndarray, width: int = 7, degree: int = 6) -> Stencil:
    """The slope of a polynomial fitted to the `width` samples about each sample."""
    count = len(steps) + 1
    width = min(width, count)
    first = np.clip(np.arange(count) - width // 2, 0, count - width)
    samples, t = first[:, None] + np.arange(width), np.append(0, np.cumsum(steps))
    # Even sampling needs the weights of only one window, at each place in it.
    rows = np.arange(count) if np.ptp(steps) else np.arange(width)
    windows = samples if np.ptp(steps) else np.tile(rows, (width, 1))
    span = np.ptp(t[windows], axis=1, keepdims=True)
    powers = _powers((t[windows] - t[rows, None]) / span, min(degree, width - 1))
    weights = np.linalg.pinv(powers)[..., 1] / span
    return Stencil(samples, weights if np.ptp(steps) else weights[np.arange(count) - first])


def quadrature(steps: np.ndarray, count: int) -> np.ndarray:
    """By run of `count` steps, the weights that integrate a polynomial through its samples."""
    windows = np.lib.stride_tricks.sliding_window_view(steps, count)
    used = windows if np.ptp(steps) else windows[:1]
    span = used.sum(1, keepdims=True)
    s = 2 * np.pad(np.cumsum(used, axis=1), ((0, 0), (1, 0))) / span - 1
    moments = np.where(np.arange(count + 1) % 2, 0, 1 / np.arange(1, count + 2))
    return np.broadcast_to(
        np.linalg.solve(_powers(s, count), moments) * span, (len(windows), count + 1)
    )
