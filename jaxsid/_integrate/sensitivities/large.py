"""A large run's Jacobian, in pieces that share the cores and stay in their caches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxsid._core.threads import spare_cores
from jaxsid._core.types import Row, Vector
from jaxsid._integrate.run import Launch, Run, begin
from jaxsid._integrate.segments import PARALLEL_SEGMENTS
from jaxsid._integrate.sensitivities.by_directions import by_directions
from jaxsid._integrate.sensitivities.by_segments import by_segments
from jaxsid._integrate.sensitivities.choice import prefers_reverse
from jaxsid._integrate.sensitivities.forward import forward
from jaxsid._integrate.sensitivities.pattern import Sparsity, arbitrary_near
from jaxsid._integrate.sensitivities.piece import JacobianPiece, Sweeper
from jaxsid._integrate.sensitivities.reverse import reverse
from jaxsid._integrate.sensitivities.rule import Measured

_LARGE = 500_000  # points, times unknowns, times the size of the model
_MANY_UNKNOWNS, _FEW_STATES = 16, 12
_LONG = 1e8  # operations of the rates, over all substeps and directions; about 0.1 s
_PIECE_ENTRIES = 1 << 17
_FEWEST_PIECES = 8  # of a block


@dataclass(frozen=True, eq=False)
class LargeJacobian:
    """For the runs of one model through one record, whatever their steps and lengths."""

    launch: Launch
    row: Row  # the first
    example: Vector  # of the unknowns

    @staticmethod
    def of(run: Run, example: Vector) -> "LargeJacobian":
        return LargeJacobian(run.launch, np.asarray(run.blocks[0].rows)[0], example)

    @cached_property
    def _usual(self) -> Sparsity:
        return Sparsity.of(begin(self.launch, arbitrary_near(self.example), self.row))

    def by_block(
        self, run: Run, unknowns: Vector, y: Sequence[Measured]
    ) -> Iterator[list[JacobianPiece]] | None:
        """None where one compiled call for each block is as fast."""
        blocks, (rows, channels) = zip(run.blocks, y, strict=False), y[0].shape
        if not len(unknowns) or not (run.is_parallel or _is_wide(run) or _is_long(run)):
            return None
        begun = begin(run.launch, unknowns, self.row)
        if run.is_parallel:
            return by_segments(
                Sweeper(forward, rows // PARALLEL_SEGMENTS), run, unknowns, begun, blocks
            )
        length = 1 << max(_PIECE_ENTRIES // (channels * (len(unknowns) + 1)), 16).bit_length()
        length = min(length, rows // _FEWEST_PIECES)
        if not _is_wide(run):
            return by_segments(Sweeper(forward, length), run, unknowns, begun, blocks)
        pattern = Sparsity.of(begun).union(self._usual)
        if prefers_reverse(begun.stepper, pattern):
            return by_segments(Sweeper(reverse, length), run, unknowns, begun, blocks)
        return by_directions(length, begun, pattern, blocks)


def _is_wide(run: Run) -> bool:
    """Whether it has enough directions or states for its structure to matter."""
    unknowns = run.stepper.system.binder.size + len(run.launch.unknown)
    size = max(run.stepper.size, unknowns // 8)
    many = unknowns >= _MANY_UNKNOWNS or run.stepper.size > _FEW_STATES
    return many and len(run.grid) * unknowns * size >= _LARGE


def _is_long(run: Run) -> bool:
    """Whether segments on several cores repay their compiling, and their further directions."""
    stepper, system = run.stepper, run.stepper.system
    operations = int(stepper.substeps) * len(system.program(system.rates).body)
    work = len(run.grid) * operations * (system.binder.size + stepper.size)
    return spare_cores() > 1 and stepper.size - len(run.launch.unknown) <= 2 and work >= _LONG
