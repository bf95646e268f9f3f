"""Whittle's likelihood of an ambient record's lines, in the form of a steady Kalman filter.

On each line `y = e + shapes (gains e + starts) / (s - eigenvalues)`, with `s` from 0 to `2 pi j`
over the band. The `starts` hold the states at the record's two ends, so nothing leaks, and a tone
is a pole without gains. The covariance of `e` changes smoothly with frequency, which takes up the
background: the modes outside the band, and the colour of forces and noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._analysis.modal.ambient.bins import (
    RELATIVE_WIDTH,
    Bins,
    block_of,
    laplace_variable,
    lines_to_nearest,
)
from jaxsid._analysis.modal.ambient.subspace import Realization, Series
from jaxsid._analysis.modal.descent import adjoint, descend

Covariances = Complex[np.ndarray, "block channel channel"]

# Of the covariance's polynomial. Too few bias the frequencies, since a peak's far skirts then have
# to fit the background; too many widen the errors. A cubic is the least, unless lines are scarce.
_TERMS = (4, 6, 9, 13)
_LINES_PER_TERM = 60  # for each channel, at the least
_UPDATES = 40
_GROWTH = 3  # e-foldings over the record, beyond which an eigenvalue counts as its mirror image
_ROUGH_STEPS, _MOST_STEPS = 4, 20  # on the first bins, and on each later set
_MOST_BINNINGS = 3  # poles seldom move far after the second
_TOO_WIDE = 0.5  # a bin's width over its distance from a pole, at which it blurs that pole
_BINNING_ERROR = 1e-3  # of the innovations' variance, as for a bin of `RELATIVE_WIDTH`
_MOST_EXTRA_BINS = 8000  # data without any noise would ask for a bin to each line
_BINS_AT_ONCE = 512  # keeps the curvature's work arrays to tens of megabytes
_ANCHOR_ERRORS = 3  # standard deviations of an anchor's prior, that its reach stands for


class Anchors(NamedTuple):
    """Eigenvalues that must stay within reach of a place. A free eigenvalue's reach is infinite."""

    places: Complex[np.ndarray, " pole"]
    reaches: Float[np.ndarray, " pole"]

    @property
    def precisions(self) -> Float[np.ndarray, " pole"]:
        return (_ANCHOR_ERRORS / self.reaches) ** 2 / 2

    def confined(self, eigenvalues: Complex[np.ndarray, " pole"]) -> Complex[np.ndarray, " pole"]:
        excess = np.maximum(np.abs(eigenvalues - self.places) / self.reaches, 1)
        return np.where(excess > 1, self.places + (eigenvalues - self.places) / excess, eigenvalues)


class InverseFilter(NamedTuple):
    """A realization's inverse, whose states are `vectors (s - zeros)^-1 into (y, 1)`."""

    zeros: Complex[np.ndarray, " pole"]
    vectors: Complex[np.ndarray, "pole pole"]  # from the zeros' coordinates to the poles'
    into: Complex[np.ndarray, "pole channel+1"]

    @staticmethod
    def of(model: Realization) -> "InverseFilter":
        zeros, vectors = np.linalg.eig(
            np.diag(model.eigenvalues) - model.gains[:, :-1] @ model.shapes
        )
        return InverseFilter(zeros, vectors, np.linalg.solve(vectors, model.gains))


def _resolved(left: np.ndarray, s: np.ndarray, zeros: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The matrix `left (s - zeros)^-1 right` at each `s`."""
    residues = left.T[:, :, None] * right[:, None, :]
    return np.tensordot(1 / (s[:, None] - zeros), residues, 1)


def _kronecker_sum(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The sum over bins of the Kronecker products of `a` and `b`."""
    sums = np.tensordot(a, b, (0, 0)).transpose(0, 2, 1, 3)
    return sums.reshape(a.shape[1] * b.shape[1], -1)


def _log_sums(eigenvalues: Complex[np.ndarray, " pole"], count: int) -> tuple[float, np.ndarray]:
    """The sum of `log |s - eigenvalue|^2` over lines and poles, and its derivative by each pole.

    It is taken as an integral. With `starts`, that is exact for a peak narrower than a line too.
    """
    grows = eigenvalues.real > _GROWTH / count
    ends = np.array([[0], [2j * np.pi]]) - np.where(grows, -eigenvalues.conj(), eigenvalues)
    scale = count / (2j * np.pi)
    total = 2 * (scale * np.diff(ends * (np.log(ends) - 1), axis=0)).real.sum()
    derivatives = -scale * np.diff(np.log(ends), axis=0)[0]
    return float(total), np.where(grows, -derivatives.conj(), derivatives)


def _smooth(squares: Covariances, counts: np.ndarray, terms: int) -> Covariances:
    """Covariances that whiten the innovations, as far as a polynomial with these terms shows."""
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(counts)), terms - 1)
    projection = basis @ np.linalg.solve(basis.T * counts @ basis, basis.T * counts)
    means = squares / counts[:, None, None]
    factors = np.broadcast_to(np.linalg.cholesky(squares.sum(0) / counts.sum()), means.shape)
    for _ in range(_UPDATES):
        whiteners = np.linalg.inv(factors)
        excess = whiteners @ means @ adjoint(whiteners) - np.eye(means.shape[1])
        excess = np.tensordot(projection, excess, 1)
        values, vectors = np.linalg.eigh(excess / max(np.abs(excess).max(), 1))
        factors = factors @ (vectors * np.exp(values / 2)[:, None]) @ adjoint(vectors)
        if np.abs(values).max() < 1e-5:
            break
    return factors @ adjoint(factors)


@dataclass(frozen=True, eq=False)
class InnovationFit:
    """The innovations' covariance is always the likeliest for these poles."""

    y: Series
    bins: Bins
    model: Realization
    anchors: Anchors
    terms: int  # of the polynomial that the covariance follows

    @staticmethod
    def of(y: Series, model: Realization, anchors: Anchors | None = None) -> "InnovationFit":
        """Bin the lines for this model, and fit its starts."""
        if anchors is None:
            anchors = Anchors(model.eigenvalues, np.full(len(model.eigenvalues), np.inf))
        bins = Bins.of(y, _density_for(model, len(y)))
        found = InnovationFit(y, bins, model, anchors, _possible_terms(y)[0])
        gradient, curvature = found.derivatives()
        starts = np.zeros(model.gains.shape, bool)
        starts[:, -1] = True
        chosen = np.pad(starts.ravel(), (model.shapes.size, len(found)))
        step = np.zeros(len(chosen), complex)
        step[chosen] = -np.linalg.lstsq(curvature[np.ix_(chosen, chosen)], gradient[chosen])[0]
        return found.moved(step)

    def __len__(self) -> int:
        return len(self.model.eigenvalues)

    @property
    def count(self) -> int:
        """The number of lines."""
        return len(self.y)

    @cached_property
    def _filter(self) -> InverseFilter:
        return InverseFilter.of(self.model)

    def spectra(self, shift: float = 0.0) -> tuple[Series, Complex[np.ndarray, "line pole"]]:
        """The innovations and the states on every line, with the filter `shift` lines off."""
        zeros, vectors, into = self._filter
        s = laplace_variable(self.count) + 2j * np.pi * shift / self.count
        states = self.y @ into[:, :-1].T + into[:, -1]
        states /= s[:, None] - zeros
        states = states @ vectors.T
        return self.y - states @ self.model.shapes.T, states

    def rebinned(self) -> Self:
        """With bins so narrow that the filter gives nearly the same innovations across each.

        A strong tone's leakage, or channels with very little noise, need more than the poles show.
        """
        change = self.spectra(0.5)[0] - self.spectra(-0.5)[0]
        blocks = block_of(np.arange(self.count), self.count)
        parts = np.split(change, np.flatnonzero(np.diff(blocks)) + 1)
        whitened = np.vstack([x @ w.T for x, w in zip(parts, self._whiteners, strict=True)])
        # Across a bin, a line's offset from the middle has a variance of a twelfth of width^2.
        needed = np.minimum(np.linalg.norm(whitened, axis=1) / np.sqrt(12 * _BINNING_ERROR), 1)
        needed /= max(needed.sum() / _MOST_EXTRA_BINS, 1)
        density = np.maximum(needed, _density_for(self.model, self.count))
        return replace(self, bins=Bins.of(self.y, density))

    def has_blurred_poles(self) -> bool:
        eigenvalues = np.concatenate([self.model.eigenvalues, self._filter.zeros])
        distances = lines_to_nearest(eigenvalues, self.bins.s, self.count)
        return bool((self.bins.counts - 1 > _TOO_WIDE * distances).any())

    def with_best_terms(self) -> Self:
        """By Akaike's criterion. Each term is a Hermitian matrix."""
        trials = [replace(self, terms=terms) for terms in _possible_terms(self.y)]
        return min(trials, key=lambda trial: trial.loss + trial.terms * self.y.shape[1] ** 2)

    @cached_property
    def _to_innovations(self) -> Complex[np.ndarray, "bin channel channel+1"]:
        """The matrix that takes `(y, 1)` to the innovations."""
        (zeros, vectors, into), channels = self._filter, len(self.model.shapes)
        predicted = _resolved(self.model.shapes @ vectors, self.bins.s, zeros, into)
        return np.eye(channels, channels + 1) - predicted

    @cached_property
    def _by_block(self) -> tuple[Float[np.ndarray, " block"], Covariances, Covariances]:
        """The number of lines, their innovations' sum of squares, and the likeliest covariance."""
        squares = self._to_innovations @ self.bins.products @ adjoint(self._to_innovations)
        counts, squares = map(self.bins.sum_by_block, (self.bins.counts, squares))
        return counts, squares, _smooth(squares, counts, self.terms)

    @cached_property
    def _whiteners(self) -> Covariances:
        return np.linalg.inv(np.linalg.cholesky(self._by_block[2]))

    def covariance_at(self, angles: np.ndarray) -> Covariances:
        lines = (angles / (2 * np.pi) * self.count).astype(int)
        return self._by_block[2][block_of(lines.clip(0, self.count - 1), self.count)]

    @cached_property
    def _log_determinant(self) -> tuple[float, np.ndarray]:
        """The filter's log determinant over the band, and its gradient."""
        (eigenvalues, shapes, gains), (zeros, vectors, _) = self.model, self._filter
        (above, by_zero), (below, by_eigenvalue) = (
            _log_sums(x, self.count) for x in (zeros, eigenvalues)
        )
        by_matrix = vectors * by_zero @ np.linalg.inv(vectors)
        by_gains = np.pad(-(shapes @ by_matrix).T, ((0, 0), (0, 1)))
        parts = -(by_matrix @ gains[:, :-1]).T, by_gains, np.diag(by_matrix) - by_eigenvalue
        return above - below, np.concatenate([part.ravel() for part in parts]).conj()

    @cached_property
    def loss(self) -> float:
        try:
            counts, squares, covariances = self._by_block
        except np.linalg.LinAlgError:  # a step so wild that one channel swamps the rest
            return np.inf
        misfit = np.einsum("bii->", np.linalg.solve(covariances, squares)).real
        volume = counts @ np.linalg.slogdet(covariances)[1] + self._log_determinant[0]
        prior = self.anchors.precisions @ np.abs(self.model.eigenvalues - self.anchors.places) ** 2
        return float(misfit + volume + prior)

    def _gauss_newton(self, chosen: slice) -> tuple[np.ndarray, np.ndarray]:
        """The misfit's gradient and curvature on some bins.

        Each column of the Jacobian is a vector over channels times a signal: a state for a shape
        or an eigenvalue, an innovation for a gain, and one for a start. So the sums factorise.
        """
        (zeros, vectors, into), (channels, poles) = self._filter, self.model.shapes.shape
        s, to_innovations = self.bins.s[chosen], self._to_innovations[chosen]
        whiteners = self._whiteners[self.bins.blocks[chosen]]
        by_channel = whiteners @ to_innovations[:, :, :-1]
        by_pole = whiteners @ _resolved(
            self.model.shapes @ vectors, s, zeros, np.linalg.inv(vectors)
        )
        to_one = np.broadcast_to(np.eye(channels + 1)[-1], (len(s), 1, channels + 1))
        to_signals = np.hstack([_resolved(vectors, s, zeros, into), to_innovations, to_one])
        signals = (to_signals @ self.bins.products[chosen] @ adjoint(to_signals)).conj()
        states, drives = slice(poles), slice(poles, None)

        residual = whiteners @ signals[:, poles:-1].conj()
        of_shapes = np.tensordot(by_channel.conj(), residual[:, :, states], ((0, 1), (0, 1)))
        of_poles = np.tensordot(by_pole.conj(), residual, ((0, 1), (0, 1)))
        gradient = [of_shapes.ravel(), of_poles[:, drives].ravel(), np.diag(of_poles[:, states])]

        mixed, among_poles = adjoint(by_channel) @ by_pole, adjoint(by_pole) @ by_pole
        among_states = signals[:, states, states]
        shape_shape = _kronecker_sum(adjoint(by_channel) @ by_channel, among_states)
        shape_gain = _kronecker_sum(mixed, signals[:, states, drives])
        gain_gain = _kronecker_sum(among_poles, signals[:, drives, drives])
        shape_root = np.einsum("bcr,bpr->cpr", mixed, among_states, optimize=True)
        gain_root = np.einsum(
            "bpr,bcr->pcr", among_poles, signals[:, drives, states], optimize=True
        )
        shape_root, gain_root = shape_root.reshape(-1, poles), gain_root.reshape(-1, poles)
        curvature = [
            [shape_shape, shape_gain, shape_root],
            [adjoint(shape_gain), gain_gain, gain_root],
            [adjoint(shape_root), adjoint(gain_root), (among_poles * among_states).sum(0)],
        ]
        return -np.concatenate(gradient), np.block(curvature)

    @cached_property
    def _derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        gradient = self._log_determinant[1].copy()
        curvature = np.zeros((len(gradient), len(gradient)), complex)
        for first in range(0, len(self.bins.s), _BINS_AT_ONCE):
            more_gradient, more_curvature = self._gauss_newton(slice(first, first + _BINS_AT_ONCE))
            gradient += more_gradient
            curvature += more_curvature
        eigenvalues = slice(-len(self), None)
        gradient[eigenvalues] += self.anchors.precisions * (
            self.model.eigenvalues - self.anchors.places
        )
        curvature[eigenvalues, eigenvalues] += np.diag(self.anchors.precisions)
        return gradient, curvature

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the curvature by the flattened shapes, gains and eigenvalues."""
        return self._derivatives

    def moved(self, step: np.ndarray) -> Self:
        eigenvalues, shapes, gains = self.model
        of_shapes, of_gains, of_eigenvalues = np.split(step, np.cumsum([shapes.size, gains.size]))
        model = Realization(
            self.anchors.confined(eigenvalues + of_eigenvalues),
            shapes + of_shapes.reshape(shapes.shape),
            gains + of_gains.reshape(gains.shape),
        )
        return replace(self, model=model)


def _possible_terms(y: Series) -> list[int]:
    most = max(len(y) // (_LINES_PER_TERM * y.shape[1]), 1)
    return sorted({min(terms, most) for terms in _TERMS})


def _density_for(model: Realization, count: int) -> Float[np.ndarray, " line"]:
    """The bins to a line that resolve a model's poles and zeros."""
    eigenvalues = np.concatenate([model.eigenvalues, InverseFilter.of(model).zeros])
    return 1 / (RELATIVE_WIDTH * lines_to_nearest(eigenvalues, laplace_variable(count), count))


def maximise_likelihood(
    fit: InnovationFit, on_step: Callable[[InnovationFit], None]
) -> InnovationFit:
    """Descend from `fit`, and bin the lines anew as the poles move."""

    def is_last(old: InnovationFit, new: InnovationFit) -> bool:
        on_step(new)
        return _has_settled(old, new)

    on_step(fit)
    fit = descend(fit.with_best_terms(), _ROUGH_STEPS, is_last)
    for _ in range(_MOST_BINNINGS):
        fit = descend(fit.rebinned().with_best_terms(), _MOST_STEPS, is_last)
        if not fit.has_blurred_poles():
            return fit
    return fit.rebinned()


def _has_settled(old: InnovationFit, new: InnovationFit) -> bool:
    """The background would go on gaining a little for long, without moving any mode."""
    before, eigenvalues = old.model.eigenvalues, new.model.eigenvalues
    errors = np.sqrt(2 * np.abs(eigenvalues.real) / new.count) + 0.1 / new.count
    return old.loss - new.loss < 0.2 or (np.abs(eigenvalues - before) < 0.03 * errors).all()
