"""Vectors made independent of one another, in the norm of a structure's strain energy."""

import numpy as np
from jaxtyping import Float

from jaxsid._core.types import Sparse
from jaxsid._structures.sparse_modes import Columns

_DEPENDENT = 1e-6  # of its length, that must be left of a vector beside the others
_AT_ONCE = 64  # columns; the vectors are the largest arrays of a reduction


def gram(matrix: Sparse, vectors: Columns) -> Float[np.ndarray, "column column"]:
    """`V' A V` for a symmetric `A`, from its upper blocks; it needs no second array like `V`."""
    size = vectors.shape[1]
    if len(vectors) < size:  # as for the few rows that one parameter touches
        return vectors.T @ (matrix @ vectors)
    found = np.zeros((size, size))
    for first in range(0, size, _AT_ONCE):
        own, end = slice(first, first + _AT_ONCE), first + _AT_ONCE
        found[:end, own] = vectors[:, :end].T @ (matrix @ vectors[:, own])
    return np.triu(found) + np.triu(found, 1).T


def turned(vectors: Columns, mixes: Float[np.ndarray, "column fewer"]) -> Columns:
    """`V @ mixes`, written over `V`."""
    for rows in np.array_split(vectors, 1 + len(vectors) // 4096):
        rows[:, : mixes.shape[1]] = rows @ mixes
    return vectors[:, : mixes.shape[1]]


class Span:
    """A growing set of orthonormal vectors."""

    def __init__(self, energy: Sparse, first: Columns) -> None:
        self.energy = energy
        self.vectors = first / self.lengths(first)

    def lengths(self, vectors: Columns) -> Float[np.ndarray, " column"]:
        return np.sqrt(np.abs((vectors * (self.energy @ vectors)).sum(0)))

    def remove_from(self, vectors: Columns) -> Columns:
        """Their parts outside the span, written over them."""
        duals = self.energy @ self.vectors
        for part in np.array_split(vectors, 1 + vectors.shape[1] // _AT_ONCE, axis=1):
            part -= self.vectors @ (duals.T @ part)
        return vectors

    def leading(self, vectors: Columns, most: int) -> tuple[Columns, Float[np.ndarray, " column"]]:
        """The principal directions of vectors outside the span, and the lengths of all of them."""
        squares, mixes = np.linalg.eigh(-gram(self.energy, vectors))
        lengths = np.sqrt(np.maximum(-squares, 0))
        floor = _DEPENDENT * max(1, lengths.max(initial=0))
        lengths = lengths[lengths > floor]
        return turned(vectors, mixes[:, : min(most, len(lengths))]), lengths

    def nearly_orthonormal(
        self, directions: Columns, lengths: Float[np.ndarray, " all"]
    ) -> Columns:
        """From what `leading` gave. Rounding leaves its shortest directions a little off."""
        directions /= lengths[: directions.shape[1]]
        return self.remove_from(directions)

    def whitening(self, vectors: Columns) -> Float[np.ndarray, "column fewer"]:
        """The mixes that make nearly orthonormal vectors exactly so."""
        squares, mixes = np.linalg.eigh(gram(self.energy, vectors))
        kept = squares > 0.1
        return mixes[:, kept] / np.sqrt(squares[kept])

    def add(self, vectors: Columns) -> Columns:
        """Take in these vectors whole. It gives those that are new."""
        lengths = self.lengths(vectors)
        outside = self.remove_from(vectors[:, lengths > 0] / lengths[lengths > 0])
        new = self.nearly_orthonormal(*self.leading(outside, outside.shape[1]))
        new = turned(new, self.whitening(new))
        self.vectors = np.hstack([self.vectors, new])
        return new
