"""The noise that a residual shows: an autoregression, driven at a level that may vary."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsid._core.algebra import column_products
from jaxsid._core.threads import side_by_side, spare_cores
from jaxsid._core.types import ByChannel, Matrix, Signal, Vector
from jaxsid._likelihood.quadratic import Quadratic, Scatter
from jaxsid._likelihood.residuals.correlation import FALSE_ALARM, Colour, fast_length, find_colour
from jaxsid._likelihood.residuals.unevenness import envelope, is_uneven

_LARGE = 100_000  # entries
_SHORT = 16  # coefficients of a filter
_UNEVEN_ENOUGH = 1.3  # the mean fourth power of an envelope that would mislead an autoregression


class NoiseModel(NamedTuple):
    colour: Colour
    measured: Bool[np.ndarray, "channel sample"]
    uneven: Bool[np.ndarray, " channel"]
    envelopes: Float[np.ndarray, "channel sample"]
    envelope_size: float  # the numbers that they are worth
    predictable: ByChannel  # the share of each residual's power that earlier samples predict

    @staticmethod
    def of(
        z: Float[np.ndarray, "channel sample"],
        model: Float[np.ndarray, "channel sample"],
        measured: Bool[np.ndarray, "channel sample"],
        tests: int,
    ) -> "NoiseModel":
        """For residuals `z`, beside the `model`'s outputs. `tests` share one false alarm."""
        colour = find_colour(z, measured, tests)
        predictable = 1 - np.diag(colour.innovations)
        e = _innovations(z, measured, colour)
        settled = measured & (np.arange(z.shape[1]) >= np.c_[[len(a) - 1 for a in colour.filters]])
        uneven = is_uneven(e, model, settled, FALSE_ALARM / (tests * len(z))) & z.any(axis=1)
        envelopes, size = np.ones(z.shape), 0.0
        for c in np.flatnonzero(uneven):
            envelopes[c], numbers = envelope(e[c], settled[c])
            size += numbers
        # Uneven noise can pass for correlated, and its loudest part would set the filter.
        doubtful = uneven & ((predictable < 0.5) | ((envelopes**4).mean(1) > _UNEVEN_ENOUGH))
        if (doubtful & colour.correlated).any():
            colour = find_colour(z / envelopes, measured, tests, even=False)
            predictable = predictable * colour.correlated
        return NoiseModel(colour, measured, uneven, envelopes, size, predictable)

    @property
    def is_plain(self) -> bool:
        """Whether the noise is white, even, and independent between channels."""
        return not (self.colour.correlated.any() or self.uneven.any())

    @property
    def very_uneven(self) -> bool:
        return bool(((self.envelopes**4).mean(1) > _UNEVEN_ENOUGH).any())

    def gradient_variance(
        self,
        augmented: Float[np.ndarray, "channel sample unknown+1"],
        power: ByChannel,
        plain: Matrix,
        inverse: Matrix,
    ) -> Scatter:
        """The covariance of J'z, from [J, z] and `plain` J'J. Even noise has this `power`."""
        count, order = self.measured.sum(1).min(), max(map(len, self.colour.filters)) - 1
        jacobian, z = augmented[..., :-1], augmented[..., -1]
        # A long memory spreads each innovation's effect, so that only a slow change matters.
        if self.very_uneven if order > _SHORT else self.uneven.any():
            variance, dof = self._by_sample(jacobian, z, inverse)
        else:
            variance, dof = self._stationary(jacobian, power), np.inf
        inflation = (inverse * variance).sum() / ((inverse * plain).sum() + 1e-300)
        # A spectrum's estimate is rough where it takes many coefficients, or is peaked.
        dof = min(dof, count / (2 * max(order, inflation)) if order else count)
        return Scatter(variance, max(dof, 1.0))

    def _responses(self) -> tuple[np.ndarray, int]:
        """(channel, line): what turns a column of J into each innovation's effect on J'z."""
        samples = self.measured.shape[1]
        length = fast_length(samples + min(samples, 4096))
        return 1 / np.array([np.fft.rfft(a, length).conj() for a in self.colour.filters]), length

    def _stationary(
        self, jacobian: Float[np.ndarray, "channel sample unknown"], power: ByChannel
    ) -> Matrix:
        responses, length = self._responses()
        padded = np.zeros((len(jacobian), jacobian.shape[2], length))
        padded[..., : jacobian.shape[1]] = jacobian.transpose(0, 2, 1)
        spectra = np.empty((*padded.shape[:2], responses.shape[1]), complex)
        _by_rows(lambda rows: np.fft.rfft(padded[:, rows], out=spectra[:, rows]), padded[0])
        spectra *= responses[:, None]
        # All lines but these also stand for negative ones.
        spectra[..., [0, -1][: 2 - length % 2]] /= math.sqrt(2)
        parts = spectra.view(float)
        covariance = self.colour.innovations * np.sqrt(np.outer(power, power))
        products = (
            covariance[c, d] * column_products(parts[c].T, parts[d].T)
            for c, d in np.argwhere(covariance)
        )
        return 2 / length * sum(products, np.zeros((jacobian.shape[2],) * 2))

    def _by_sample(
        self, jacobian: Float[np.ndarray, "channel sample unknown"], z: np.ndarray, inverse: Matrix
    ) -> tuple[Matrix, float]:
        """Each innovation stands for its own variance, as in White's estimator."""
        e, scores = _innovations(z, self.measured, self.colour), np.zeros(jacobian.shape[:0:-1])
        responses, length = self._responses()
        for c, a in enumerate(self.colour.filters):
            e[c] *= self.measured[c] / np.sqrt(self.measured[c].mean() if len(a) > 1 else 1)
            columns = jacobian[c].T
            effects = _filtered(columns, responses[c], length) if len(a) > 1 else columns
            for score, effect in zip(scores, effects, strict=True):
                score += effect * e[c]
        variance = column_products(scores.T, scores.T)
        # A few large scores make the estimate rough, and the fit has made them too small.
        pieces = np.array_split(scores, 1 + z.shape[1] // 1024, axis=1)  # as in `column_products`
        sizes = np.concatenate([(inverse @ piece * piece).sum(0) for piece in pieces])
        dof = 3 * sizes.sum() ** 2 / ((sizes**2).sum() + 1e-300)
        return variance * (1 + len(inverse) / max(dof, len(inverse), 1)), dof

    def loss_change(
        self, augmented: Float[np.ndarray, "channel sample unknown+1"], step: Vector
    ) -> Quadratic:
        """From the loss of white noise of unit level to that of this noise, given [J, z].

        This noise is that of the residual `z + J step`.
        What describes the noise is paid for as Akaike would, so that the loss does not jump
        where the order of an autoregression does.
        """
        counts, cost = self.measured.sum(1), self.envelope_size
        plain = sum(column_products(x, x) for x in augmented)
        white, moved = [], np.append(step, 1)
        for c, (x, seen) in enumerate(zip(augmented, self.measured, strict=True)):
            scale = self.envelopes[c]
            columns, log_scale = _whitened(
                _filled(x.T / scale, seen), self.colour.filters[c], self.colour.lagged[c]
            )
            columns *= seen
            length = math.sqrt((x[:, -1] ** 2).sum())
            size = (
                math.sqrt((np.einsum("i,in", moved, columns) ** 2).sum()) / (length + 1e-300) or 1.0
            )
            unit = max(length / math.sqrt(max(counts[c], 1)), 1.0)
            columns /= size * unit
            white.append(columns)
            cost += counts[c] * math.log(size) + (log_scale + np.log(scale))[seen].sum()
            cost += len(self.colour.filters[c]) - 1
        stacked = white
        if len(white) > 1:
            deviations = np.sqrt(np.diag(self.colour.innovations))
            correlation = self.colour.innovations / deviations / deviations[:, None]
            values, vectors = np.linalg.eigh(correlation)
            values = values.clip(1e-6)
            stacked = list(np.tensordot((vectors / np.sqrt(values)).T, white, 1))
            cost += counts.min() * np.log(values).sum() / 2 + np.count_nonzero(
                np.triu(correlation, 1)
            )
        gram = np.sum([column_products(x.T, x.T) for x in stacked], axis=0)
        cost += (gram[-1, -1] - moved @ gram @ moved) / 2
        gram -= plain
        return Quadratic(cost, gram[-1, :-1], gram[:-1, :-1], 0.0, 0.0)


def _filled(x: Float[np.ndarray, "column sample"], seen: Bool[np.ndarray, " sample"]) -> np.ndarray:
    """With straight lines across what was not `seen`, so that a filter meets no steps there."""
    if seen.all() or not seen.any():
        return x
    at = np.arange(len(seen))
    return np.array([np.interp(at, at[seen], row[seen]) for row in x])


def _convolved(x: Float[np.ndarray, "column sample"], a: Float[np.ndarray, " lag"]) -> np.ndarray:
    if len(a) <= _SHORT:
        return np.array([np.convolve(row, a)[: len(row)] for row in x])
    length = fast_length(x.shape[1] + len(a))
    response, found = np.fft.rfft(a, length), np.empty(x.shape)

    def fill(rows: slice) -> None:
        for target, row in zip(found[rows], _filtered(x[rows], response, length), strict=True):
            target[:] = row

    _by_rows(fill, x)
    return found


def _by_rows(function: Callable[[slice], object], x: Float[np.ndarray, "column sample"]) -> None:
    """Share the rows of a large array among the cores."""
    count = min(spare_cores(), len(x)) if x.size > _LARGE else 1
    ends = np.linspace(0, len(x), count + 1, dtype=int)
    side_by_side(function, [slice(*pair) for pair in itertools.pairwise(ends)])


def _filtered(
    x: Float[np.ndarray, "column sample"], response: np.ndarray, length: int
) -> Iterator[Signal]:
    """Each row in turn. NumPy is fastest on two padded rows at a time, in memory that is reused."""
    padded, result = np.zeros((2, 2, length))
    spectra = np.empty((2, len(response)), complex)
    for first in range(0, len(x), 2):
        pair = x[first : first + 2]
        count = len(pair)
        padded[:count, : x.shape[1]] = pair
        np.fft.rfft(padded[:count], out=spectra[:count])
        spectra[:count] *= response
        yield from np.fft.irfft(spectra[:count], length, out=result[:count])[:, : x.shape[1]]


def _innovations(z: np.ndarray, measured: np.ndarray, colour: Colour) -> np.ndarray:
    rows = zip(z, measured, colour.filters, strict=True)
    return np.array([_convolved(_filled(x[None], seen), a)[0] for x, seen, a in rows])


def _whitened(
    x: Float[np.ndarray, "column sample"],
    a: Float[np.ndarray, " lag"],
    lagged: Float[np.ndarray, " lag"],
) -> tuple[np.ndarray, Signal]:
    """The innovations of a stationary autoregression, all at the size of its later ones.

    Also gives the logarithm of what each was divided by; only the first few, which have a short
    past, need that.
    """
    order, white, log_scale = len(a) - 1, _convolved(x, a), np.zeros(x.shape[1])
    if order:
        lags = np.abs(np.subtract.outer(np.arange(order), np.arange(order)))
        factor = np.linalg.cholesky(lagged[lags] + 1e-12 * np.eye(order)) / math.sqrt(a @ lagged)
        white[:, :order] = np.linalg.solve(factor, x[:, :order].T).T
        log_scale[:order] = np.log(np.diag(factor))
    return white, log_scale
