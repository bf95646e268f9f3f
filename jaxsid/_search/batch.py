"""Descents on records of one form, side by side on each device."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsid import _devices
from jaxsid._integrate.run import Launch
from jaxsid._methods.output_error import batch as alike
from jaxsid._optimize import batched
from jaxsid._optimize.levenberg_marquardt import Limits

# Records per call and CPU device: enough for vector instructions, few enough for the cache.
_ABREAST = 32
_TOGETHER = 4  # calls whose results are handed on at once
_MOST_ENTRIES = 1 << 24  # of their Jacobians


def _check(shared: Any, batch: alike.Member) -> Any:
    launch, finer, count, _ = shared
    return jax.vmap(lambda one: alike.accuracy(launch, finer, count, one, one.z))(batch)


def _descents(shared: Any, batch: alike.Member, bounded: bool = False) -> Any:
    launch, _, count, limits = shared

    def descend(one: alike.Member) -> batched.Descent:
        return batched.descend(partial(alike.quadratic, launch, count, one), one.z, limits, bounded)

    found = jax.vmap(descend)(batch)
    return found, _check(shared, batch._replace(z=found.z))


def _bounded_descents(shared: Any, batch: alike.Member) -> Any:
    return _descents(shared, batch, bounded=True)


class Lockstep:
    def __init__(self, launch: Launch, count: int, limits: Limits, devices: Sequence[Any]) -> None:
        self.launch, self.count, self.limits = launch, np.int32(count), limits
        deadlocks = jax.default_backend() == "cpu" and launch.stepper.system.factorizes
        self.devices = jax.local_devices()[:1] if deadlocks else devices  # see _algebra.eigh

    def _run(
        self, function: Callable[..., Any], stepper: Any, members: Sequence[alike.Member]
    ) -> Iterator[tuple[slice, Any]]:
        """The stacked results, part by part. The next part runs while the caller reads the last.

        Every call has one size, so that it compiles once.
        """
        first = members[0]
        each = _ABREAST if jax.default_backend() == "cpu" else 4096
        size = len(self.devices) * int(
            np.clip(_MOST_ENTRIES // (first.y.size * (len(first.z) + 1)), 1, each)
        )
        finer = stepper.finer(2**stepper.order).substeps
        shared = (
            Launch(stepper, self.launch.x0, self.launch.unknown),
            finer,
            self.count,
            self.limits,
        )

        def call(start: int) -> Callable[[], Any]:
            part = [members[min(i, len(members) - 1)] for i in range(start, start + size)]
            stacked = jax.tree.map(lambda *x: np.array(x), *part)
            return _devices.launch(function, shared, stacked, self.devices)

        def finished(part: slice, calls: list[Callable[[], Any]]) -> tuple[slice, Any]:
            results = (wait() for wait in calls)
            return part, jax.tree.map(lambda *x: np.concatenate(x)[: len(members[part])], *results)

        running = []
        for start in range(0, len(members), _TOGETHER * size):
            stop = min(start + _TOGETHER * size, len(members))
            running.append((slice(start, stop), list(map(call, range(start, stop, size)))))
            if len(running) > 1:
                yield finished(*running.pop(0))
        yield finished(*running.pop())

    def accuracy(
        self, stepper: Any, members: Sequence[alike.Member]
    ) -> Iterator[tuple[slice, Any]]:
        """What `alike.accuracy` gives."""
        return self._run(_check, stepper, members)

    def descend(self, stepper: Any, members: Sequence[alike.Member]) -> Iterator[tuple[slice, Any]]:
        """The `Descent`, and the accuracy at its end."""
        return self._run(_bounded_descents if self.limits.bounded else _descents, stepper, members)
