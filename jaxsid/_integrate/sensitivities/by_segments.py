"""A run's Jacobian from segments that are differentiated side by side.

Each starts from its true state. Its directions are the free entries and the entries of that state,
so that the chain rule can join it to the segments before it.
"""

from collections.abc import Iterable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsid._compile.compiled import compiled
from jaxsid._core.threads import side_by_side, spare_cores
from jaxsid._core.trees import pytree
from jaxsid._core.types import Array, Carry, Rows, Vector
from jaxsid._integrate.run import Begun, Block, Run
from jaxsid._integrate.sensitivities.piece import (
    Augmented,
    JacobianPiece,
    RowSpan,
    Sweeper,
    sweep_piece,
)
from jaxsid._integrate.sensitivities.rule import Measured, Moving, Swept, some_directions


@pytree
class Chained(JacobianPiece):
    own: Float[Array, "*segment point channel direction+1"]
    mixing: Float[Array, "*segment direction+1 unknown+1"]

    def joined(self) -> Augmented:
        augmented = jnp.einsum("...ncd,...du->...ncu", self.own, self.mixing)
        return augmented.reshape(-1, *augmented.shape[-2:])


class _Chain:
    """The derivatives of the state by the unknowns, from one segment's start to the next."""

    def __init__(self, free: int, sensitivity: Float[Array, "carried unknown"]) -> None:
        self.free, self.sensitivity = free, np.asarray(sensitivity)

    def mixing(self, end: Float[Array, "carried direction"]) -> np.ndarray:
        """That of the next segment, whose end has these derivatives."""
        free, (size, unknowns) = self.free, self.sensitivity.shape
        matrix = np.zeros((free + size + 1, unknowns + 1))
        matrix[:free, :free], matrix[free:-1, :-1], matrix[-1, -1] = (
            np.eye(free),
            self.sensitivity,
            1,
        )
        self.sensitivity = np.asarray(end) @ matrix[:-1, :-1]
        return matrix


def _from(begun: Begun, carry: Carry) -> Begun:
    return begun._replace(start=begun.start._replace(carry=carry))


@compiled
def _sweep_in_parallel(
    sweeper: Sweeper, begun: Begun, starts: Float[Array, "segment carried"], rows: Rows, y: Measured
) -> Swept:
    def sweep(carry: Carry, rows: Rows, y: Measured) -> Swept:
        return sweeper.rule(*_from(begun, carry), rows, y, sweeper.length)

    return jax.vmap(sweep)(starts, *(x.reshape(len(starts), sweeper.length, -1) for x in (rows, y)))


def _sweep_alone(
    sweeper: Sweeper, begun: Begun, rows: Rows, y: Measured, segment: tuple[RowSpan, Carry]
) -> Swept:
    return sweep_piece(sweeper, _from(begun, segment[1]), rows, y, segment[0])


def by_segments(
    sweeper: Sweeper,
    run: Run,
    unknowns: Vector,
    begun: Begun,
    blocks: Iterable[tuple[Block, Measured]],
) -> Iterator[list[JacobianPiece]]:
    """On an accelerator all whole segments go in one call. On a CPU each is a job for a core."""
    free, size = run.stepper.system.binder.size, run.stepper.size
    chain, carry = _Chain(free, begun.start.sensitivity), np.asarray(begun.start.carry)
    tangents = some_directions(begun.tangents, np.arange(free), free + size)
    begun = Begun(begun.stepper, tangents, Moving(carry, np.eye(size, free + size, free)))
    for block, y in blocks:
        pieces: list[JacobianPiece] = []
        spans, starts = sweeper.spans(block), run.starts(unknowns, carry, block, sweeper.length)
        if run.is_parallel and (whole := len(spans) - 1):
            every, count = np.array(list(starts)), len(y) // sweeper.length
            padded = np.pad(every, ((0, count - len(every)), (0, 0)))
            swept = _sweep_in_parallel(sweeper, begun, padded, block.rows, y)
            mixing = np.array(
                [chain.mixing(end) for end in np.asarray(swept.end.sensitivity)[:whole]]
            )
            mixing = np.pad(mixing, ((0, count - whole), (0, 0), (0, 0)))
            pieces.append(
                Chained(RowSpan(spans[0].first, spans[-1].first), swept.augmented, mixing)
            )
            spans, carry = spans[-1:], every[-1]
        sweep = partial(_sweep_alone, sweeper, begun, block.rows, y)
        if len(spans) > 1 and spare_cores() > 1:
            sweeps = side_by_side(sweep, zip(spans, starts, strict=True))
        else:
            sweeps = []
            for span in spans:
                sweeps.append(sweep((span, np.asarray(sweeps[-1].end.carry) if sweeps else carry)))
        for span, swept in zip(spans, sweeps, strict=True):
            pieces.append(Chained(span, swept.augmented, chain.mixing(swept.end.sensitivity)))
        carry = np.asarray(sweeps[-1].end.carry)
        yield pieces
