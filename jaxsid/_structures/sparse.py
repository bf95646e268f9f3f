"""A structure's matrix as a sum of sparse shares, each times a product of values."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsid._compile.tracing import numpy_for
from jaxsid._core.types import Array, Params, Scalar, Sparse
from jaxsid._models.values import Value, evaluate
from jaxsid._structures.operators import Assembler, Assemblers
from jaxsid._structures.reduction.span import gram
from jaxsid._structures.sparse_modes import Columns, Pencil

_AT_ONCE = 8192  # pieces


class Share(NamedTuple):
    rows: Int[np.ndarray, " row"]  # the degrees of freedom that it touches
    matrix: Sparse | Callable[[Params], Float[Array, "row row"]]  # over those alone
    factors: tuple[Value, ...]
    pieces: tuple[Sparse, np.ndarray] | None = None  # if known: B and s, of the matrix B' s B

    def strength(self, p: Params) -> Scalar:
        strength: Scalar = 1.0
        for factor in self.factors:
            strength = strength * evaluate(factor, p)
        return strength

    def projected(self, vectors: Columns) -> Float[np.ndarray, "column column"]:
        """For a constant matrix. Summing squares keeps a low mode accurate in a fine mesh."""
        if self.pieces is None:
            return gram(self.matrix, vectors)
        (strains, scales), total = self.pieces, np.zeros((vectors.shape[1],) * 2)
        for first in range(0, len(scales), _AT_ONCE):
            part = strains[first : first + _AT_ONCE] @ vectors
            total += (part.T * scales[first : first + _AT_ONCE]) @ part
        return total


class SparseSum:
    """Over all degrees of freedom in the layout's order, the held ones and the ground included."""

    def __init__(self, assembler: Assembler) -> None:
        self.size = len(assembler.layout.order)
        self.shares = [*_of_pieces(assembler), *_of_matrices(assembler)]

    def at(self, p: Params) -> Sparse:
        blocks = [
            float(share.strength(p))
            * (np.asarray(share.matrix(p)) if callable(share.matrix) else share.matrix)
            for share in self.shares
        ]
        return self._sum(self.shares, blocks)

    def energy(self, p: Params, vectors: Columns) -> Float[np.ndarray, " column"]:
        """`x' A x` for each column."""
        total = np.zeros(vectors.shape[1])
        for share in self.shares:
            if callable(share.matrix):
                share = share._replace(matrix=np.asarray(share.matrix(p)))
            total += float(share.strength(p)) * np.diag(share.projected(vectors[share.rows]))
        return total

    def change(self, p: Params, other: Params) -> Sparse:
        """From `p` to `other`. It costs nothing for the shares that stay."""
        shares, blocks = [], []
        for share in self.shares:
            before, after = float(share.strength(p)), float(share.strength(other))
            if callable(share.matrix):
                block = np.asarray(after * share.matrix(other) - before * share.matrix(p))
            elif after != before:
                block = (after - before) * share.matrix
            else:
                continue
            shares.append(share)
            blocks.append(block)
        return self._sum(shares, blocks)

    def _sum(self, shares: Sequence[Share], blocks: Sequence[Sparse]) -> Sparse:
        from scipy.sparse import coo_array, csr_array

        if not shares:
            return csr_array((self.size, self.size))
        pairs = [(share.rows, coo_array(b)) for share, b in zip(shares, blocks, strict=True)]
        values = np.concatenate([block.data for _, block in pairs])
        rows = np.concatenate([places[block.row] for places, block in pairs])
        columns = np.concatenate([places[block.col] for places, block in pairs])
        return csr_array((values, (rows, columns)), shape=(self.size, self.size))


class SparseMatrices:
    """Each is assembled when it is first needed."""

    def __init__(self, assemblers: Assemblers) -> None:
        self._assemblers = assemblers

    @cached_property
    def mass(self) -> SparseSum:
        return SparseSum(self._assemblers.mass)

    @cached_property
    def damping(self) -> SparseSum:
        return SparseSum(self._assemblers.damping)

    @cached_property
    def stiffness(self) -> SparseSum:
        return SparseSum(self._assemblers.stiffness)

    @cached_property
    def stiffness_at_rest(self) -> SparseSum:
        return SparseSum(self._assemblers.stiffness_at_rest)

    def pencil(self, p: Params) -> Pencil:
        """For small motions about rest."""
        free = self._assemblers.layout.free
        return Pencil(*(whole.at(p)[:free, :free] for whole in (self.mass, self.stiffness_at_rest)))


def _of_pieces(assembler: Assembler) -> Iterator[Share]:
    """The pieces that have the same factors make one share."""
    from scipy.sparse import csr_array

    values = [*assembler.values, 1.0]
    turning = (assembler.weight_factors >= 0).any(1)  # a parameter sets their direction
    products, groups = np.unique(np.sort(assembler.factors), axis=0, return_inverse=True)
    groups = np.where(turning, -1, groups.ravel())
    for group in np.unique(groups):
        chosen = np.flatnonzero(groups == group)
        rows, places = np.unique(assembler.rows[chosen], return_inverse=True)
        places = places.reshape(len(chosen), -1)
        if group < 0:
            yield Share(rows, partial(_turning_pieces, assembler, chosen, places), ())
            continue
        owners = np.indices(places.shape)[0]
        strains = csr_array((assembler.weights[chosen].ravel(), (owners.ravel(), places.ravel())))
        matrix = strains.T @ (assembler.scales[chosen, None] * strains)
        factors = tuple(values[i] for i in products[group])
        pieces = (strains, assembler.scales[chosen]) if assembler.kind == "K" else None
        yield Share(rows, csr_array(matrix), factors, pieces)


def _turning_pieces(
    assembler: Assembler, chosen: np.ndarray, places: Int[np.ndarray, "piece entry"], p: Params
) -> Float[Array, "row row"]:
    strengths, weights = (part[chosen] for part in assembler.piece_values(p))
    spread = places[..., None] == np.arange(places.max() + 1)
    strains = numpy_for(weights).einsum("pe,per->pr", weights, spread)
    return jnp.matmul(strains.T * strengths, strains)


def _of_matrices(assembler: Assembler) -> Iterator[Share]:
    index, kind = assembler.layout.index, assembler.kind
    for part in assembler.matrices:
        if (matrix := part.constants.get(kind)) is None:
            rows = np.array([index[dof] for dof in part.dofs])
            yield Share(rows, partial(part.matrix, kind), ())
        elif len(used := np.union1d(*matrix.nonzero())):
            rows = np.array([index[part.dofs[i]] for i in used])
            yield Share(rows, matrix[used][:, used], (part.scale,))
