"""Descents side by side on each device, for a batch of data sets or of starts."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxsid._core.devices import launch
from jaxsid._core.types import Array, Unknowns
from jaxsid._inference.optimizers import batched
from jaxsid._inference.optimizers.batched import Descent
from jaxsid._inference.optimizers.levenberg_marquardt import Limits
from jaxsid._inference.search.descent import Step
from jaxsid._likelihood.batch import BatchLoss

# Members per call and CPU device: enough for vector instructions, few enough for the cache.
_ABREAST = 32
_TOGETHER = 4  # calls whose results are handed on at once
_MOST_ENTRIES = 1 << 24  # of their Jacobians

Entrant = tuple[PyTree, Unknowns]  # a member, and where it starts
Shared = tuple[BatchLoss, Limits]


def _inspections(shared: Shared, entrants: Entrant) -> PyTree:
    return jax.vmap(shared[0].inspect)(*entrants)


def _descents(shared: Shared, entrants: Entrant, bounded: bool = False) -> tuple[Descent, PyTree]:
    loss, limits = shared

    def descend(member: PyTree, z: Unknowns) -> Descent:
        return batched.descend(partial(loss.quadratic, member), z, limits, bounded)

    descents = jax.vmap(descend)(*entrants)
    return descents, _inspections(shared, (entrants[0], descents.z))


def _bounded_descents(shared: Shared, entrants: Entrant) -> tuple[Descent, PyTree]:
    return _descents(shared, entrants, bounded=True)


class ParallelDescents(NamedTuple):
    """Results come stacked, part by part. The next part runs while the caller reads the last."""

    limits: Limits
    devices: Sequence[jax.Device]

    def inspect(
        self, loss: BatchLoss, entrants: Sequence[Entrant]
    ) -> Iterator[tuple[slice, PyTree]]:
        """What the loss's `inspect` gives at each start."""
        return self._run(_inspections, loss, entrants)

    def descend(
        self, loss: BatchLoss, entrants: Sequence[Entrant]
    ) -> Iterator[tuple[slice, tuple[Descent, PyTree]]]:
        """The descents, and the inspections at their ends."""
        return self._run(_bounded_descents if self.limits.bounded else _descents, loss, entrants)

    def _run(
        self,
        function: Callable[[Shared, Entrant], PyTree],
        loss: BatchLoss,
        entrants: Sequence[Entrant],
    ) -> Iterator[tuple[slice, PyTree]]:
        """Every call has one size, so that it compiles once."""
        on_cpu = jax.default_backend() == "cpu"
        devices = jax.local_devices()[:1] if on_cpu and loss.calls_lapack else self.devices
        affordable = _MOST_ENTRIES // (loss.residual_count * (len(self.limits.lower) + 1))
        size = len(devices) * int(np.clip(affordable, 1, _ABREAST if on_cpu else 4096))

        def call(start: int) -> Callable[[], PyTree]:
            part = [entrants[min(i, len(entrants) - 1)] for i in range(start, start + size)]
            stacked = jax.tree.map(lambda *x: np.array(x), *part)
            return launch(function, (loss, self.limits), stacked, devices)

        def finished(part: slice, calls: list[Callable[[], PyTree]]) -> tuple[slice, PyTree]:
            results = (wait() for wait in calls)
            return part, jax.tree.map(lambda *x: np.concatenate(x)[: len(entrants[part])], *results)

        running = []
        for start in range(0, len(entrants), _TOGETHER * size):
            stop = min(start + _TOGETHER * size, len(entrants))
            running.append((slice(start, stop), list(map(call, range(start, stop, size)))))
            if len(running) > 1:
                yield finished(*running.pop(0))
        yield finished(*running.pop())


def accepted_steps(stage: str, path: Float[Array, "trial unknown+1"]) -> list[Step]:
    """The steps on the `path` of a `Descent`."""
    return [Step(stage, row[:-1], row[-1]) for row in np.asarray(path) if row[-1] == row[-1]]
