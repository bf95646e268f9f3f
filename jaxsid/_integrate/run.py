"""A model stepped through one record, block by block, as a function of its unknowns."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxsid._compile.compiled import compiled
from jaxsid._compile.tracing import concretely, is_traced
from jaxsid._core.progress import Progress
from jaxsid._core.threads import spare_cores
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Carry, Count, Row, Rows, State, Unknowns, Vector
from jaxsid._integrate import loops
from jaxsid._integrate.grid import Grid, input_at, padded_length, split_row
from jaxsid._integrate.segments import (
    PARALLEL_SEGMENTS,
    Passes,
    in_parallel,
    memory,
    on_cores,
    runs_in_parallel,
)
from jaxsid._integrate.sensitivities.forward import forward
from jaxsid._integrate.sensitivities.rule import LeafTangents, Moving
from jaxsid._integrate.steppers import Stepper
from jaxsid._models.equilibrium import jacobian_at_rest
from jaxsid._models.slow_start import SHARES

_BLOCK_ROWS = 1 << 16
_BLOCK_ENTRIES = 1 << 22  # of one block's Jacobian
_LABORIOUS = 100_000  # points times directions times states
_LONG_SIMULATION = 200_000  # substeps times states
_MOST_STEPS = 4e6  # per run, beyond which accuracy is not pursued unasked
_SUBSTEP_CAPS = 32, 2048  # the range of the most substeps that those allow
_SAFETY = 1.3  # on an estimate of the error, so that one refinement mostly suffices

Allowed = Callable[[np.ndarray], np.ndarray]  # each channel's RMS error, given the outputs


@pytree
class Launch:
    """An initial value problem, as a function of the free entries and unknown initial states."""

    stepper: Stepper
    x0: State
    unknown: tuple[int, ...] = static()  # the indices of the states whose start is estimated

    def __call__(self, unknowns: Unknowns, row: Row) -> tuple[Stepper, Array]:
        free = self.stepper.system.binder.size
        stepper = self.stepper.bind(unknowns[:free])
        x = jnp.asarray(self.x0)
        if self.unknown:
            place = {state: free + i for i, state in enumerate(self.unknown)}
            x = jnp.stack([unknowns[place[i]] if i in place else x[i] for i in range(len(x))])
        if self.computes_initial_states:
            # It needs the inputs at a few fractions of the first interval.
            t, h, cubic = split_row(row)
            x = stepper.system.call(
                "begin", t, h, x, jnp.stack([input_at(cubic, s) for s in SHARES])
            )
        return stepper, stepper.start(x, row)

    @property
    def computes_initial_states(self) -> bool:
        """Whether the model sets some of its initial states itself."""
        return "begin" in self.stepper.system.captured

    def with_halved_steps(self) -> "Launch":
        """For a stepper whose substeps are static."""
        count = 2 * (self.stepper.static_substeps or 1)
        stepper = dataclasses.replace(self.stepper, substeps=count, static_substeps=count)
        return dataclasses.replace(self, stepper=stepper)


class Block(NamedTuple):
    rows: Rows  # padded with intervals of no length
    length: PyTree  # how many rows to step through; None for all, as reverse mode needs
    first: Bool[Array, ""] | np.bool_ | bool


class Begun(NamedTuple):
    """A bound stepper and its start, with their derivatives by the unknowns."""

    stepper: Stepper
    tangents: LeafTangents
    start: Moving


@compiled
def begin(launch: Launch, unknowns: Unknowns, row: Row) -> Begun:
    def values(unknowns: Unknowns) -> tuple[PyTree, tuple[Stepper, Carry]]:
        stepper, carry = launch(unknowns, row)
        return (stepper.system.varying, carry), (stepper, carry)

    (tangents, sensitivity), (stepper, carry) = jax.jacfwd(values, has_aux=True)(unknowns)
    return Begun(stepper, tangents, Moving(carry, sensitivity))


@compiled
def _outputs(
    launch: Launch, unknowns: Unknowns, carry: Carry, block: Block, skip: Count
) -> tuple[Carry, Float[Array, "point channel"]]:
    """`carry` is that at the row `skip`."""
    stepper, start = launch(unknowns, block.rows[0])
    carry = jnp.where(block.first & (skip == 0), start, carry)
    return loops.outputs(stepper, carry, block.rows, block.length, skip=skip)


@compiled
def _outputs_in_parallel(launch: Launch, unknowns: Unknowns, carry: Carry, block: Block) -> Passes:
    stepper, start = launch(unknowns, block.rows[0])
    return in_parallel(stepper, jnp.where(block.first, start, carry), block.rows, block.length)


@compiled
def _all_outputs(launch: Launch, unknowns: Unknowns, rows: Rows) -> Float[Array, "point channel"]:
    return loops.outputs(*launch(unknowns, rows[0]), rows)[1]


def block_sensitivities(
    launch: Launch,
    unknowns: Unknowns,
    state: PyTree,
    block: Block,
    y: Float[Array, "point channel"],
) -> tuple[Moving, Float[Array, "point channel unknown+1"]]:
    """The state at a block's end, and [Jacobian, residual]. It works under any transformation."""
    stepper, tangents, first = begin(launch, unknowns, block.rows[0])
    start = Moving(*(jnp.where(block.first, a, b) for a, b in zip(first, state, strict=True)))
    return forward(stepper, tangents, start, block.rows, y, block.length)[:2]


@dataclass(frozen=True, eq=False)
class Run:
    """Long records are cut into equal blocks, so that no whole Jacobian is ever held."""

    launch: Launch
    grid: Grid
    blocks: tuple[Block, ...]
    is_parallel: bool = field(default=False, kw_only=True)  # whether segments advance together
    # The last outputs, by their unknowns: a check of the steps and the next descent need the same.
    _last: dict[bytes, np.ndarray] = field(default_factory=dict, init=False)

    @staticmethod
    def over(launch: Launch, grid: Grid, channels: int) -> "Run":
        columns = launch.stepper.system.binder.size + len(launch.unknown)
        longest = padded_length(min(_BLOCK_ROWS, _BLOCK_ENTRIES // (2 * channels * (columns + 1))))
        length = math.ceil(len(grid) / math.ceil(len(grid) / longest))
        blocks = []
        for start in range(0, len(grid), length):
            count = min(length, len(grid) - start)
            rows = to_device(grid.rows(start, padded_length(length)))
            blocks.append(Block(rows, np.int32(count), np.bool_(start == 0)))
        bare = dataclasses.replace(grid, inputs=(), bends=(), cubics=())
        together = runs_in_parallel(launch.stepper, padded_length(length))
        return Run(launch, bare, tuple(blocks), is_parallel=together)

    @property
    def stepper(self) -> Stepper:
        return self.launch.stepper

    @property
    def is_worth_a_thread(self) -> bool:
        """Whether its sensitivities take long enough to be worth a thread."""
        directions = self.stepper.system.binder.size + self.stepper.size
        return len(self.grid) * directions * self.stepper.size >= _LABORIOUS

    def using(self, stepper: Stepper) -> Self:
        return dataclasses.replace(self, launch=dataclasses.replace(self.launch, stepper=stepper))

    def until(self, points: int) -> Self:
        """The run over the first `points` points only. It compiles nothing new."""
        blocks = []
        for block in self.blocks:
            if points > 0:
                blocks.append(block._replace(length=np.int32(min(points, block.length))))
            points -= int(block.length)
        return dataclasses.replace(self, blocks=tuple(blocks))

    def all_rows(self) -> Float[np.ndarray, "point entry"]:
        return np.concatenate([np.asarray(block.rows)[: block.length] for block in self.blocks])

    def by_block(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """Values by point, cut into blocks and padded with NaN."""
        offset = 0
        for block in self.blocks:
            part = np.full((len(block.rows), *values.shape[1:]), np.nan)
            part[: block.length] = values[offset : offset + block.length]
            offset += int(block.length)
            yield part

    def outputs(self, unknowns: Vector) -> Float[np.ndarray, "point channel"]:
        """The outputs (point, channel), for concrete values."""
        key = np.asarray(unknowns, float).tobytes()
        if (known := self._last.get(key)) is not None:
            return known.copy()
        pairs = zip(self.outputs_by_block(unknowns), self.blocks, strict=True)
        outputs = np.concatenate([np.asarray(part)[: block.length] for part, block in pairs])
        if len(self.blocks) == 1:  # a longer record's would take much memory
            self._last.clear()
            self._last[key] = outputs.copy()
        return outputs

    def outputs_by_block(self, unknowns: Vector) -> list[Float[Array, "point channel"]]:
        """They stay on the device, and go on beyond each block's `length`."""
        carry: Carry = np.zeros(self.stepper.size)
        parts = []
        with concretely():  # also inside the user's jit
            for block in self.blocks:
                carry, part = self._run_block(unknowns, carry, block)
                parts.append(part)
        return parts

    def _advance(
        self, unknowns: Vector, block: Block, carry: Carry, first: Count, end: Count
    ) -> tuple[Carry, Float[Array, "point channel"]]:
        part = block._replace(length=np.int32(end))
        return _outputs(self.launch, unknowns, carry, part, np.int32(first))

    def _run_block(
        self, unknowns: Vector, carry: Carry, block: Block
    ) -> tuple[Carry, Float[Array, "point channel"]]:
        advance = partial(self._advance, unknowns, block)
        if not self.is_parallel:
            return on_cores(advance, carry, int(block.length), self._decay_rows(unknowns, block))
        passes = _outputs_in_parallel(self.launch, unknowns, carry, block)
        length = len(block.rows) // PARALLEL_SEGMENTS
        last = (block.length - 1) // length  # the block may end within this segment
        return advance(passes.starts[last], last * length, block.length)[0], passes.outputs

    def _decay_rows(self, unknowns: Vector, block: Block) -> float:
        """The rows after which the response has forgotten its start; inf keeps it on one core."""
        system, record = self.stepper.system, self.grid.record
        work = int(block.length) * int(self.stepper.substeps) * self.stepper.size
        if work < _LONG_SIMULATION or spare_cores() == 1 or type(self.stepper) is not Stepper:
            return math.inf
        jacobian = jacobian_at_rest(system, unknowns[: system.binder.size], record.t[0])
        return memory(jacobian) * len(self.grid) / (record.t[-1] - record.t[0])

    def starts(self, unknowns: Vector, carry: Carry, block: Block, length: int) -> Iterator[Carry]:
        """The carry at every `length` rows of a block, which starts from `carry`."""
        firsts = range(0, block.length, length)
        if self.is_parallel:  # its segments have that length
            passes = _outputs_in_parallel(self.launch, unknowns, carry, block)
            yield from np.asarray(passes.starts)[: len(firsts)]
            return
        yield carry
        for span in itertools.pairwise(firsts):
            carry = np.asarray(self._advance(unknowns, block, carry, *span)[0])
            yield carry

    def traced_outputs(self, unknowns: Unknowns) -> Float[Array, "point channel"]:
        """As `outputs`, but usable under `jit`, `vmap` and `grad`."""
        launch = self.using(self.stepper.reversible()).launch
        parts = [block.rows[: int(block.length)] for block in self.blocks]
        return _all_outputs(launch, unknowns, jnp.concatenate(parts))

    def refined(
        self,
        unknowns: Vector,
        allowed: Allowed,
        most: float = math.inf,
        outputs: Float[np.ndarray, "point channel"] | None = None,
    ) -> tuple[Self, float]:
        """A finer run if the error is too large and that can help, or else this one.

        Also gives the error, as a multiple of the allowed one. It is taken to be the change of
        the outputs under finer steps. `most` limits the substeps, except to gain stability.
        Give this run's `outputs` if they are known.
        """
        stepper = self.stepper
        outputs = self.outputs(unknowns) if outputs is None else outputs
        halving = 2**stepper.order  # what halving the steps divides the error by
        if not np.isfinite(outputs).all():
            return (self.improved(halving**2) if stepper.stability_by_steps else self), math.inf
        finer = self.using(stepper.finer(halving))
        with np.errstate(all="ignore"):
            error = np.sqrt(np.mean((finer.outputs(unknowns) - outputs) ** 2, axis=0))
            ratios = error / (allowed(outputs) + 1e-300)
        excess = float(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf).max())
        wanted = self.improved(excess, most)
        is_finer = wanted is not self and wanted.stepper.same_accuracy(finer.stepper)
        return (finer if is_finer else wanted), excess

    def improved(self, excess: float, most: float = math.inf) -> Self:
        """A run with `excess` times less error, if that is needed and ours to choose; or this."""
        if excess <= 1 or not self.stepper.automatic:
            return self
        affordable = int(np.clip(_MOST_STEPS / len(self.grid), *_SUBSTEP_CAPS))
        wanted = self.stepper.finer(_SAFETY * excess, min(most, affordable))
        return self if wanted.same_accuracy(self.stepper) else self.using(wanted)

    def tuned(
        self,
        unknowns: Vector,
        allowed: Allowed,
        most: float = math.inf,
        progress: Progress | None = None,
    ) -> tuple[Self, float]:
        """`refined` again and again, until the error is within what is `allowed`, or stays."""
        if progress is not None:
            progress.show(f"simulating with {self.stepper.describe()}")
        run, excess = self.refined(unknowns, allowed, most)
        return (run, excess) if run is self else run.tuned(unknowns, allowed, most, progress)


def to_device(array: Array) -> Array:
    """An array on the device, and concrete even inside the user's `jit`."""
    if is_traced(array):
        return array
    with concretely():
        return jax.device_put(array)
