"""A run's [Jacobian, residual] and their Gram matrices, block by block."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxsid._compile.compiled import compiled
from jaxsid._core.threads import side_by_side
from jaxsid._core.types import Array, ByChannel, Scalar, Unknowns, Vector
from jaxsid._integrate.run import Block, Launch, Run, block_sensitivities
from jaxsid._integrate.sensitivities.large import LargeJacobian
from jaxsid._integrate.sensitivities.piece import JacobianPiece
from jaxsid._likelihood.residuals.least_squares import Augmented, gram_matrices

ByPoint = Float[Array, "point channel"]
Columns = Float[np.ndarray, "channel point unknown+1"]


class Weighed(NamedTuple):
    augmented: Float[Array, "channel point unknown+1"]  # [Jacobian, residual], whitened
    grams: Float[Array, "channel unknown+1 unknown+1"]
    penalty: Scalar  # of the robust loss


def _weighed(
    augmented: Float[Array, "point channel unknown+1"],
    level: ByChannel | None,
    weights: ByPoint | None,
) -> Weighed:
    """`level` is given only for the robust loss, and `weights` only for levels by sample."""
    augmented = (augmented if weights is None else augmented * weights[..., None]).transpose(
        1, 0, 2
    )
    return Weighed(augmented, *gram_matrices(augmented, level))


@compiled
def linearize_block(
    launch: Launch,
    unknowns: Unknowns,
    state: PyTree,
    block: Block,
    y: ByPoint,
    level: ByChannel | None,
    weights: ByPoint | None = None,
) -> tuple[PyTree, Weighed]:
    """In one call, which works under any transformation. It also gives the end state."""
    state, augmented = block_sensitivities(launch, unknowns, state, block, y)
    return tuple(state), _weighed(augmented, level, weights)


def _weigh_piece(piece: JacobianPiece, level: ByChannel | None, weights: ByPoint | None) -> Weighed:
    augmented = piece.augmented()
    if weights is not None:
        weights = jax.lax.dynamic_slice_in_dim(weights, piece.span.first, len(augmented))
    return _weighed(augmented, level, weights)


@compiled
def _piece_sums(piece: JacobianPiece, level: ByChannel | None, weights: ByPoint | None) -> PyTree:
    return _weigh_piece(piece, level, weights)[1:]


@compiled
def _piece_columns(piece: JacobianPiece, weights: ByPoint | None) -> Array:
    return _weigh_piece(piece, None, weights).augmented


@dataclass(frozen=True, eq=False)
class LinearizedBlock:
    """A step needs only the sums, so the columns are put together when they are first read."""

    grams: Float[np.ndarray, "channel unknown+1 unknown+1"]
    penalty: float
    columns: Callable[[], Columns]
    parts: Callable[[], list[tuple[Augmented, int]]]  # on the device, each with its count of points

    @cached_property
    def augmented(self) -> Columns:
        return self.columns()

    @staticmethod
    def of_pieces(
        pieces: list[JacobianPiece], level: ByChannel | None, weights: ByPoint | None
    ) -> "LinearizedBlock":
        sums = side_by_side(lambda piece: _piece_sums(piece, level, weights), pieces)
        grams, penalty = (np.sum(part, axis=0) for part in zip(*jax.device_get(sums), strict=True))

        def columns() -> Columns:
            augmented = np.empty((len(grams), sum(pieces[-1].span), grams.shape[1]))

            def fill(piece: JacobianPiece) -> None:
                first, rows = piece.span
                augmented[:, first : first + rows] = np.asarray(_piece_columns(piece, weights))[
                    :, :rows
                ]

            side_by_side(fill, pieces)
            return augmented

        def parts() -> list[tuple[Augmented, int]]:
            return [(_piece_columns(piece, weights), int(piece.span[1])) for piece in pieces]

        return LinearizedBlock(grams, float(penalty), columns, parts)

    @staticmethod
    def of_whole(found: Weighed, points: int) -> "LinearizedBlock":
        def columns() -> Columns:
            return np.asarray(found.augmented, float)[:, :points]

        return LinearizedBlock(
            np.asarray(found.grams),
            float(found.penalty),
            columns,
            lambda: [(found.augmented, points)],
        )


def linearized_blocks(
    run: Run,
    large: LargeJacobian | None,
    unknowns: Vector,
    y: Sequence[ByPoint],
    level: ByChannel | None,
    weights: Sequence[ByPoint | None],
) -> Iterator[LinearizedBlock]:
    """`y` and `weights` are by block."""
    if large is not None and (blocks := large.by_block(run, unknowns, y)) is not None:
        for pieces, weight in zip(blocks, weights, strict=False):
            yield LinearizedBlock.of_pieces(pieces, level, weight)
        return
    state = np.zeros(run.stepper.size), np.zeros((run.stepper.size, len(unknowns)))
    for block, data, weight in zip(run.blocks, y, weights, strict=False):
        state, found = linearize_block(run.launch, unknowns, state, block, data, level, weight)
        yield LinearizedBlock.of_whole(found, int(block.length))
