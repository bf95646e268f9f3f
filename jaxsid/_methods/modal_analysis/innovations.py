"""Whittle's likelihood of an ambient record's lines, in the form of a steady Kalman filter.

On each line `y = e + shapes (gains e + starts) / (s - roots)`, with `s` from 0 to `2 pi j` over
the band. The `starts` hold the states at the record's two ends, so nothing leaks, and a tone is a
pole without gains. The covariance of `e` changes smoothly with frequency, which takes up the
background: the modes outside the band, and the colour of forces and noise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from jaxsid._methods.modal_analysis.poles import places_for
from jaxsid._methods.modal_analysis.subspace import Realization, Series
from jaxsid._types import Array

Covariances = Complex[np.ndarray, "block channel channel"]

_BLOCKS = 48  # of lines, each with one covariance
_MOST_TERMS, _LINES_PER_TERM = 4, 60  # for each channel
_UPDATES = 40
_GROWTH = 3  # e-foldings over the record, beyond which a root counts as its mirror image


class Lines(NamedTuple):
    """In blocks. Those that only fill the last one are not `real`."""

    s: Complex[Array, "block line"]
    y: Complex[Array, "block line channel"]
    real: Float[Array, "block line"]

    @staticmethod
    def of(y: Series) -> "Lines":
        count = len(y)
        length = -(-count // _BLOCKS)
        places = np.arange(length * -(-count // length)).reshape(-1, length)
        s = 2j * np.pi * (places + 0.5) / count
        return jax.device_put(Lines(s, y[places % count], 1.0 * (places < count)))


class Filter(NamedTuple):
    """A realization, and its inverse `1 - out (s - zeros)^-1 into`."""

    roots: Complex[Array, " pole"]
    shapes: Complex[Array, "channel pole"]
    gains: Complex[Array, "pole channel+1"]  # and the starts
    zeros: Complex[Array, " pole"]
    vectors: Complex[Array, "pole pole"]  # from the zeros' coordinates to the poles'
    into: Complex[Array, "pole channel+1"]


def _run(model: Filter, lines: Lines) -> tuple[Array, Array]:
    """The innovations and the states."""
    driven = lines.y @ model.into[:, :-1].T + model.into[:, -1]
    states = driven / (lines.s[..., None] - model.zeros) @ model.vectors.T * lines.real[..., None]
    return lines.y * lines.real[..., None] - states @ model.shapes.T, states


run = jax.jit(_run)


@jax.jit
def _gauss_newton(model: Filter, lines: Lines, whiteners: Array) -> tuple[Array, Array]:
    """By shapes, gains and roots.

    Each slope is a vector over channels times a number on each line, which makes the sums cheap.
    """
    channels, unmixed = len(model.shapes), jnp.linalg.inv(model.vectors)

    def products(a: Array, b: Array) -> Array:
        return (a.conj()[..., :, None] * b[..., None, :]).sum(1)

    def gram(first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
        vectors, numbers = (
            products(first[0], second[0]),
            products(*(x[1][:, None] for x in (first, second))),
        )
        sums = jnp.tensordot(vectors, numbers, (0, 0)).transpose(0, 2, 1, 3)
        return sums.reshape(sums.shape[0] * sums.shape[1], -1)

    def block(total: jax.Array, given: tuple[Lines, Array]) -> tuple[jax.Array, None]:
        lines, whitener = given
        e, states = _run(model, lines)
        resolved = whitener @ model.shapes @ model.vectors / (lines.s[:, None, None] - model.zeros)
        by_channel = whitener - resolved @ model.into[:, :channels]
        by_pole = resolved @ unmixed
        last = jnp.concatenate([by_pole * states[:, None], (e @ whitener.T)[..., None]], axis=2)
        groups = [
            (by_channel, states),
            (by_pole, jnp.column_stack([e, lines.real])),
            (last, lines.real[:, None]),
        ]
        upper = {(i, j): gram(groups[i], groups[j]) for j in range(3) for i in range(j + 1)}
        rows = [
            [upper[i, j] if i <= j else upper[j, i].conj().T for j in range(3)] for i in range(3)
        ]
        return total + jnp.block(rows), None

    size = model.shapes.size + model.gains.size + model.roots.size + 1
    total = jax.lax.scan(block, jnp.zeros((size, size), complex), (lines, whiteners))[0]
    return -total[:-1, -1], total[:-1, :-1]


def _log_sums(roots: Complex[np.ndarray, " pole"], count: int) -> tuple[float, np.ndarray]:
    """The sum of `log |s - root|^2` over lines and roots, and its slope by each root.

    It is taken as an integral. With `starts`, that is exact for a peak narrower than a line too.
    """
    grows = roots.real > _GROWTH / count
    ends = np.array([[0], [2j * np.pi]]) - np.where(grows, -roots.conj(), roots)
    scale = count / (2j * np.pi)
    total = 2 * (scale * np.diff(ends * (np.log(ends) - 1), axis=0)).real.sum()
    slopes = -scale * np.diff(np.log(ends), axis=0)[0]
    return float(total), np.where(grows, -slopes.conj(), slopes)


def _smooth(squares: Covariances, counts: np.ndarray, terms: int) -> Covariances:
    """Covariances that whiten the innovations, as far as a polynomial with these terms shows."""
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(counts)), terms - 1)
    projection = basis @ np.linalg.solve(basis.T * counts @ basis, basis.T * counts)
    means = squares / counts[:, None, None]
    roots = np.broadcast_to(np.linalg.cholesky(squares.sum(0) / counts.sum()), means.shape)
    for _ in range(_UPDATES):
        whiteners = np.linalg.inv(roots)
        excess = whiteners @ means @ whiteners.conj().swapaxes(1, 2) - np.eye(means.shape[1])
        excess = np.tensordot(projection, excess, 1)
        values, vectors = np.linalg.eigh(excess / max(np.abs(excess).max(), 1))
        roots = roots @ (vectors * np.exp(values / 2)[:, None]) @ vectors.conj().swapaxes(1, 2)
        if np.abs(values).max() < 1e-5:
            break
    return roots @ roots.conj().swapaxes(1, 2)


@dataclass(frozen=True, eq=False)
class Innovations:
    """The innovations' covariance is always the likeliest for these poles."""

    lines: Lines
    count: int  # of lines
    model: Realization  # whose gains have the starts as a last column

    @staticmethod
    def of(y: Series, first: Realization) -> "Innovations":
        gains = np.pad(first.gains, ((0, 0), (0, 1)))
        found = Innovations(Lines.of(y), len(y), first._replace(gains=gains))
        gradient, curvature = found.slopes()
        starts = np.zeros(gains.shape, bool)
        starts[:, -1] = True
        chosen = np.pad(starts.ravel(), (first.shapes.size, len(gains)))
        step = np.zeros(len(chosen), complex)
        step[chosen] = -np.linalg.lstsq(curvature[np.ix_(chosen, chosen)], gradient[chosen])[0]
        return found.moved(step)

    def __len__(self) -> int:
        return len(self.model.roots)

    @cached_property
    def _filter(self) -> Filter:
        roots, shapes, gains = self.model
        spare = places_for(len(self)) - len(self)
        zeros, vectors = np.linalg.eig(np.diag(roots) - gains[:, :-1] @ shapes)
        into = np.linalg.solve(vectors, gains)
        square = np.eye(len(self) + spare, dtype=complex)
        square[: len(self), : len(self)] = vectors
        below, beside = ((0, spare), (0, 0)), ((0, 0), (0, spare))
        return Filter(
            np.pad(roots, (0, spare), constant_values=-1),
            np.pad(shapes, beside),
            np.pad(gains, below),
            np.pad(zeros, (0, spare), constant_values=-1),
            square,
            np.pad(into, below),
        )

    @cached_property
    def _run(self) -> tuple[Array, Array]:
        return jax.device_get(run(self._filter, self.lines))

    @property
    def spectra(self) -> tuple[Series, Complex[np.ndarray, "line pole"]]:
        """Of the innovations and of the states."""
        e, states = (np.reshape(x, (-1, x.shape[-1]))[: self.count] for x in self._run)
        return e, states[:, : len(self)]

    @property
    def terms(self) -> int:
        return int(
            np.clip(self.count // (_LINES_PER_TERM * len(self.model.shapes)), 1, _MOST_TERMS)
        )

    @cached_property
    def _by_block(self) -> tuple[Float[np.ndarray, " block"], Covariances, Covariances]:
        """The number of lines, their sum of squares, and the likeliest covariance."""
        e, counts = np.asarray(self._run[0]), np.asarray(self.lines.real).sum(1)
        squares = e.swapaxes(1, 2) @ e.conj()
        return counts, squares, _smooth(squares, counts, self.terms)

    def covariance_at(self, angles: np.ndarray) -> Covariances:
        lines = (angles / (2 * np.pi) * self.count).astype(int)
        return self._by_block[2][lines.clip(0, self.count - 1) // self.lines.real.shape[1]]

    @cached_property
    def _spread(self) -> tuple[float, np.ndarray]:
        """The filter's log determinant over the band, and its gradient."""
        (roots, shapes, gains), n = self.model, len(self)
        zeros, vectors = (
            np.asarray(self._filter.zeros)[:n],
            np.asarray(self._filter.vectors)[:n, :n],
        )
        (above, by_zero), (below, by_root) = (_log_sums(x, self.count) for x in (zeros, roots))
        slope = vectors * by_zero @ np.linalg.inv(vectors)
        by_gains = np.pad(-(shapes @ slope).T, ((0, 0), (0, 1)))
        parts = -(slope @ gains[:, :-1]).T, by_gains, np.diag(slope) - by_root
        return above - below, np.concatenate([part.ravel() for part in parts]).conj()

    @cached_property
    def loss(self) -> float:
        counts, squares, covariances = self._by_block
        penalty = np.einsum("bii->", np.linalg.solve(covariances, squares)).real
        return float(counts @ np.linalg.slogdet(covariances)[1] + penalty + self._spread[0])

    @cached_property
    def _slopes(self) -> tuple[np.ndarray, np.ndarray]:
        padded = self._filter
        whiteners, channels = (
            np.linalg.inv(np.linalg.cholesky(self._by_block[2])),
            len(padded.shapes),
        )
        gradient, curvature = jax.device_get(_gauss_newton(padded, self.lines, whiteners))
        live = np.arange(len(padded.roots)) < len(self)
        of_shapes, of_gains = np.tile(live, channels), np.repeat(live, channels + 1)
        used = np.concatenate([of_shapes, of_gains, live])
        return gradient[used] + self._spread[1], curvature[np.ix_(used, used)]

    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """By the shapes, the gains and the roots, each flattened."""
        return self._slopes

    def moved(self, step: np.ndarray) -> Self:
        roots, shapes, gains = self.model
        of_shapes, of_gains, of_roots = np.split(step, np.cumsum([shapes.size, gains.size]))
        model = Realization(
            roots + of_roots,
            shapes + of_shapes.reshape(shapes.shape),
            gains + of_gains.reshape(gains.shape),
        )
        return type(self)(self.lines, self.count, model)
