"""Cross-spectral matrices, summed over bins of lines on which a model hardly changes.

A long record has thousands of lines across one peak. Bins are narrow at a peak and wide between
peaks, so their number, and the cost of a step of the fit, hardly depends on the record's length.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxsid._analysis.modal.ambient.subspace import Series

_BLOCKS = 48  # of lines, each with one covariance; several to each term of its polynomial
_FEWEST_BINS = 500  # so that a pole which moves still finds narrow bins
# A bin's width over its distance from a pole. Averaging then moves a damping ratio by under 0.1%.
RELATIVE_WIDTH = 0.1


class Bins(NamedTuple):
    s: Complex[np.ndarray, " bin"]  # at its middle
    counts: Int[np.ndarray, " bin"]  # of lines
    products: Complex[np.ndarray, "bin channel+1 channel+1"]  # the sum of z z^H, for z = (y, 1)
    blocks: Int[np.ndarray, " bin"]  # to which it belongs

    @staticmethod
    def of(y: Series, density: Float[np.ndarray, " line"]) -> "Bins":
        """Bin the lines of `y`, with at least `density` bins to a line, or else one."""
        count = len(y)
        blocks = block_of(np.arange(count), count)
        numbers = np.floor(np.cumsum(np.minimum(np.maximum(density, _FEWEST_BINS / count), 1)))
        starts = np.flatnonzero(np.diff(numbers + blocks, prepend=-1))
        counts = np.diff(starts, append=count)
        z = np.column_stack([y, np.ones(count)])
        conjugate = z.conj()
        rows = [np.add.reduceat(channel[:, None] * conjugate, starts) for channel in z.T]
        s = 2j * np.pi * (starts + counts / 2) / count
        return Bins(s, counts, np.stack(rows, axis=1), blocks[starts])

    def sum_by_block(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.blocks, prepend=-1)))


def block_of(lines: Int[np.ndarray, " line"], count: int) -> Int[np.ndarray, " line"]:
    return lines // -(-count // _BLOCKS)


def laplace_variable(count: int) -> Complex[np.ndarray, " line"]:
    """On each line of a band, which is taken to run from 0 to 2 pi."""
    return 2j * np.pi * (np.arange(count) + 0.5) / count


def lines_to_nearest(
    eigenvalues: Complex[np.ndarray, " pole"], s: Complex[np.ndarray, " place"], count: int
) -> Float[np.ndarray, " place"]:
    """The distance of each `s` from the nearest eigenvalue, in lines."""
    squares = np.full(len(s), np.inf)
    for eigenvalue in eigenvalues:
        squares = np.minimum(squares, (s.imag - eigenvalue.imag) ** 2 + eigenvalue.real**2)
    return np.sqrt(squares) * count / (2 * np.pi) + 1e-9
