"""Descents side by side on each device, for a batch of data sets or of starts."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxsid._compile.devices import launch
from jaxsid._core.types import Array, Unknowns
from jaxsid._inference.optimizers.batched import Descent, descend_in_stages
from jaxsid._inference.optimizers.damped_step import Limits
from jaxsid._inference.search.descent import Step
from jaxsid._likelihood.batch import BatchLoss

# Members per call and CPU device: enough for vector instructions, few enough for the cache.
_PER_CALL = 32
_TOGETHER = 4  # calls whose results are handed on at once
_MOST_ENTRIES = 1 << 24  # of their Jacobians

Start = tuple[PyTree, Unknowns]  # a member, and where it starts
Shared = tuple[BatchLoss, Limits]


def _inspections(shared: Shared, starts: Start) -> PyTree:
    return jax.vmap(shared[0].inspect)(*starts)


def _descents(shared: Shared, starts: Start, bounded: bool = False) -> tuple[Descent, PyTree]:
    loss, limits = shared

    def descend(member: PyTree, z: Unknowns) -> Descent:
        return descend_in_stages(partial(loss.quadratic, member), loss.stages, z, limits, bounded)

    descents = jax.vmap(descend)(*starts)
    return descents, _inspections(shared, (starts[0], descents.z))


def _bounded_descents(shared: Shared, starts: Start) -> tuple[Descent, PyTree]:
    return _descents(shared, starts, bounded=True)


class ParallelDescents(NamedTuple):
    """Results come stacked, part by part. The next part runs while the caller reads the last."""

    limits: Limits
    devices: Sequence[jax.Device]
    most: int = 4096  # members in one call on each device

    def inspect(self, loss: BatchLoss, starts: Sequence[Start]) -> Iterator[tuple[slice, PyTree]]:
        """What the loss's `inspect` gives at each start."""
        return self._run(_inspections, loss, starts)

    def descend(
        self, loss: BatchLoss, starts: Sequence[Start]
    ) -> Iterator[tuple[slice, tuple[Descent, PyTree]]]:
        """The descents, and the inspections at their ends."""
        return self._run(_bounded_descents if self.limits.bounded else _descents, loss, starts)

    def _run(
        self,
        function: Callable[[Shared, Start], PyTree],
        loss: BatchLoss,
        starts: Sequence[Start],
    ) -> Iterator[tuple[slice, PyTree]]:
        """Every call has one size, so that it compiles once."""
        on_cpu = jax.default_backend() == "cpu"
        devices = jax.local_devices()[:1] if on_cpu and loss.factorizes else self.devices
        affordable = _MOST_ENTRIES // (loss.residual_count * (len(self.limits.lower) + 1))
        size = len(devices) * int(
            np.clip(affordable, 1, min(_PER_CALL, self.most) if on_cpu else self.most)
        )

        def call(start: int) -> Callable[[], PyTree]:
            part = [starts[min(i, len(starts) - 1)] for i in range(start, start + size)]
            stacked = jax.tree.map(lambda *x: np.array(x), *part)
            return launch(function, (loss, self.limits), stacked, devices)

        def finished(part: slice, calls: list[Callable[[], PyTree]]) -> tuple[slice, PyTree]:
            results = (wait() for wait in calls)
            return part, jax.tree.map(lambda *x: np.concatenate(x)[: len(starts[part])], *results)

        running = []
        for start in range(0, len(starts), _TOGETHER * size):
            stop = min(start + _TOGETHER * size, len(starts))
            running.append((slice(start, stop), list(map(call, range(start, stop, size)))))
            if len(running) > 1:
                yield finished(*running.pop(0))
        yield finished(*running.pop())


def accepted_steps(stage: str, path: Float[Array, "trial unknown+1"]) -> list[Step]:
    """The steps on the `path` of a `Descent`."""
    return [Step(stage, row[:-1], row[-1]) for row in np.asarray(path) if row[-1] == row[-1]]
