"""Sharing a run's directions among the cores. Each takes its own through the whole block."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsid._core.threads import side_by_side, spare_cores
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Carry, Count, Row, Rows
from jaxsid._integrate.run import Begun, Block
from jaxsid._integrate.sensitivities.choice import forward_rule
from jaxsid._integrate.sensitivities.pattern import Sparsity
from jaxsid._integrate.sensitivities.piece import Augmented, JacobianPiece, Sweeper, sweep_piece
from jaxsid._integrate.sensitivities.rule import (
    Directions,
    Measured,
    Swept,
    real_leaves,
    some_directions,
    with_leaves,
)
from jaxsid._integrate.steppers import Stepper

_PER_CORE = 8  # the fewest directions that are worth one
_USUAL_SHARES, _WIDE = 4, 64  # and the directions that earn a further share
_LANES = 4  # numbers that one instruction takes


@pytree
class Direct:
    """The derivatives by unknowns that reach the outputs alone. They need no time loop."""

    stepper: Stepper
    tangents: dict[int, Array]  # by place, of those leaves of `varying` that have any
    carries: Float[Array, "point carried"]
    rows: Rows  # of the whole block, as is `y`
    y: Measured

    def columns(self, first: Count) -> Float[Array, "point channel direction"]:
        values = real_leaves(self.stepper)

        def at_point(carry: Carry, row: Row) -> dict[int, Array]:
            def observe(changed: dict[int, Array]) -> Array:
                return with_leaves(self.stepper, changed).observe(carry, row)

            return jax.jacrev(observe)({i: values[i] for i in self.tangents})

        count = len(self.carries)
        rows, y = (lax.dynamic_slice_in_dim(x, first, count) for x in (self.rows, self.y))
        by_leaf = jax.vmap(at_point)(self.carries, rows)
        found = sum(jnp.tensordot(by_leaf[i], s, s.ndim - 1) for i, s in self.tangents.items())
        return jnp.where((y == y)[..., None], found, 0)


@pytree
class Shared(JacobianPiece):
    parts: list[Float[Array, "point channel direction+1"]]
    direct: Direct | None
    # Each column's part and its place there. The direct columns, or zeros, follow the parts.
    order: tuple[tuple[int, int], ...] = static()

    def joined(self) -> Augmented:
        unused = jnp.zeros((*self.parts[0].shape[:2], len(self.order)))
        parts = [*self.parts, self.direct.columns(self.span.first) if self.direct else unused]
        runs: list[list[int]] = []
        for part, place in self.order:
            if runs and (runs[-1][0], runs[-1][2]) == (part, place):
                runs[-1][2] += 1
            else:
                runs.append([part, place, place + 1])
        return jnp.concatenate([parts[part][..., first:end] for part, first, end in runs], -1)


def share_out(directions: Directions) -> list[Directions]:
    """Each share repeats the simulation and is compiled apart, so only wide ones pay."""
    most = min(spare_cores(), _USUAL_SHARES + len(directions) // _WIDE)
    return np.array_split(directions, np.clip(len(directions) // _PER_CORE, 1, most))


def by_directions(
    length: int, begun: Begun, pattern: Sparsity, blocks: Iterable[tuple[Block, Measured]]
) -> Iterator[list[JacobianPiece]]:
    reaches = pattern.reaches_states()
    shares, still = share_out(np.flatnonzero(reaches)), np.flatnonzero(~reaches)
    width = _LANES * max(1, -(-len(shares[0]) // _LANES))
    places = {
        unknown: (part, place)
        for part, share in enumerate([*shares, still])
        for place, unknown in enumerate(share)
    }
    order = (*(places[unknown] for unknown in sorted(places)), (0, width))
    leaves = zip(jax.tree.leaves(begun.tangents), jax.tree.leaves(pattern.tangents), strict=True)
    direct_tangents = {
        i: some_directions(sensitivity, still, len(still))
        for i, (sensitivity, mask) in enumerate(leaves)
        if mask[..., still].any()
    }
    jobs = []
    for share in shares:
        sweeper = Sweeper(
            forward_rule(begun.stepper, pattern, share), length, bool(direct_tangents)
        )
        tangents, sensitivity = some_directions(
            (begun.tangents, begun.start.sensitivity), share, width
        )
        jobs.append(
            _Job(
                sweeper,
                Begun(begun.stepper, tangents, begun.start._replace(sensitivity=sensitivity)),
            )
        )
    for block, y in blocks:
        sweeps = side_by_side(partial(_Job.through, block=block, y=y), jobs)
        pieces: list[JacobianPiece] = []
        for span, *parts in zip(sweeper.spans(block), *sweeps, strict=True):
            direct = Direct(begun.stepper, direct_tangents, parts[0].carries, block.rows, y)
            columns = [part.augmented for part in parts]
            pieces.append(Shared(span, columns, direct if direct_tangents else None, order))
        yield pieces


@dataclass
class _Job:
    """A share of the directions, as far as it has come."""

    sweeper: Sweeper
    run: Begun

    def through(self, block: Block, y: Measured) -> list[Swept]:
        found = []
        for span in self.sweeper.spans(block):
            found.append(sweep_piece(self.sweeper, self.run, block.rows, y, span))
            self.run = self.run._replace(start=found[-1].end)
        return found
