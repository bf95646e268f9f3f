"""One record as segments that run side by side, each from where the one before it ends.

Those starts are guessed, and then checked. So the result is always that of one sequential run.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxsid._core.algebra import epsilon
from jaxsid._core.threads import side_by_side, spare_cores
from jaxsid._core.types import Array, Carry, Count, Rows
from jaxsid._integrate import loops
from jaxsid._integrate.steppers import Stepper

Carries = Float[Array, "segment carried"]
Outputs = Float[Array, "point channel"]

PARALLEL_SEGMENTS = 128  # segments of a block, on an accelerator
_FEWEST_ROWS = 4096  # of such a block
_JOINED = 4000  # rounding units of a state's size, by which a start may miss the end before it


def on_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def runs_in_parallel(stepper: Stepper, rows: int) -> bool:
    """Segments that advance together need steps of even work, or they wait for each other."""
    even = stepper.equal_substeps and not stepper.system.jumps
    return on_accelerator() and even and rows >= _FEWEST_ROWS


class Passes(NamedTuple):
    starts: Carries
    outputs: Outputs
    next_starts: Carries
    taken: Count
    joined: Bool[Array, ""] | bool


def in_parallel(stepper: Stepper, carry: Carry, rows: Rows, length: Count) -> Passes:
    """Segments that advance together, with Newton's method on their starts. Call it under `jit`.

    After `k` passes the first `k` are exact whatever the model, and most take only a few.
    Only the first `length` rows count.
    """
    cut = rows.reshape(PARALLEL_SEGMENTS, -1, rows.shape[1]).transpose(1, 2, 0)
    in_use = (len(cut) * jnp.arange(PARALLEL_SEGMENTS) < length)[:, None]

    def through(start: Carry, rows: Rows) -> tuple[Carry, tuple[Carry, Outputs]]:
        end, outputs = loops.outputs(stepper, start, rows, len(rows))
        return end, (end, outputs)

    def one_pass(last: Passes) -> Passes:
        starts = last.next_starts
        transitions, (ends, outputs) = jax.vmap(jax.jacfwd(through, has_aux=True), (0, -1))(
            starts, cut
        )
        wanted = jnp.concatenate([carry[None], ends[:-1]])
        size = jnp.where(in_use & jnp.isfinite(starts), jnp.abs(starts), 0).max(0)
        close = jnp.abs(wanted - starts) <= _JOINED * epsilon() * size
        # Once the segments that have joined are not finite, no later one will be.
        lost = jnp.cumsum(~jnp.isfinite(wanted).all(1) & ~jnp.isfinite(starts).all(1))[:, None] > 0
        return Passes(
            starts,
            jnp.where(lost[..., None], jnp.nan, outputs).reshape(len(rows), -1),
            _corrected(starts, ends, transitions),
            last.taken + 1,
            (close | lost | ~in_use).all(),
        )

    starts = jnp.tile(carry, (PARALLEL_SEGMENTS, 1))
    channels = jax.eval_shape(stepper.observe, carry, rows[0]).shape
    first = Passes(starts, jnp.zeros((len(rows), *channels)), starts, 0, False)
    return lax.while_loop(
        lambda last: ~last.joined & (last.taken <= PARALLEL_SEGMENTS), one_pass, first
    )


def _corrected(
    starts: Carries, ends: Carries, transitions: Float[Array, "segment carried carried"]
) -> Carries:
    """Each start moves to the end before it, as that moves with its own segment's start.

    A shift as large as the motion itself is beyond what a derivative can predict, and is left out.
    """
    reach = jnp.nan_to_num(jnp.nanmedian(jnp.abs(ends), axis=0))

    def onward(new: Carry, segment: tuple[Carry, Carry, Array]) -> tuple[Carry, Carry]:
        start, end, transition = segment
        shift = transition @ (new - start)
        return end + jnp.where((jnp.abs(shift) <= reach).all(), shift, 0), new

    return lax.scan(onward, starts[0], (starts, ends, transitions))[1]


def memory(tangent: Float[np.ndarray, "state state"]) -> float:
    """The time in which small motions with these rates die away to rounding."""
    decay = -np.linalg.eigvals(np.nan_to_num(tangent, posinf=0, neginf=0)).real.max()
    return -math.log(epsilon()) / decay if decay > 0 else math.inf


def on_cores(
    advance: Callable[[Carry, int, int], tuple[Carry, Outputs]],
    carry: Carry,
    length: int,
    lead: float,
) -> tuple[Carry, Outputs]:
    """A segment for each core, if the model forgets its start within `lead` rows.

    `advance(carry, first, end)` takes the rows from `first` up to `end`, and gives the carry there
    and an array with the outputs in those rows.
    """
    count = int(np.clip(length / (4 * max(lead, 1)), 1, spare_cores()))
    if count == 1:
        return advance(carry, 0, length)
    spans = list(itertools.pairwise(np.linspace(0, length, count + 1, dtype=int).tolist()))

    def segment(span: tuple[int, int]) -> tuple[Carry, Carry, Outputs]:
        first = span[0]
        start = advance(carry, first - math.ceil(lead), first)[0] if first else carry
        return start, *advance(np.asarray(start), *span)

    parts = []
    for span, (start, end, outputs) in zip(spans, side_by_side(segment, spans), strict=True):
        if span[0] and not np.allclose(start, carry, rtol=_JOINED * epsilon(), atol=0):
            end, outputs = advance(carry, *span)
        carry = np.asarray(end)
        parts.append(np.asarray(outputs)[slice(*span)])
    return carry, np.concatenate([*parts, np.asarray(outputs)[length:]])
