"""Descents on records of one form, side by side on each device."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxsid import _devices
from jaxsid._integrate.run import Launch
from jaxsid._methods import alike
from jaxsid._optimize import batched
from jaxsid._optimize.levenberg_marquardt import Limits

# Records per call and CPU device: enough for vector instructions, few enough for the cache.
_ABREAST = 32
_MOST_ENTRIES = 1 << 24  # of their Jacobians


def _check(shared: Any, batch: alike.Member) -> Any:
    launch, finer, count, _ = shared
    return jax.vmap(lambda one: alike.accuracy(launch, finer, count, one, one.z))(batch)


def _descents(shared: Any, batch: alike.Member, bounded: bool = False) -> batched.Descent:
    launch, _, count, limits = shared
    return jax.vmap(
        lambda one: batched.descend(
            lambda z: alike.quadratic(launch, count, one, z), one.z, limits, bounded
        )
    )(batch)


def _bounded_descents(shared: Any, batch: alike.Member) -> batched.Descent:
    return _descents(shared, batch, bounded=True)


class Lockstep:
    def __init__(self, launch: Launch, count: int, limits: Limits, devices: Sequence[Any]) -> None:
        self.launch, self.count, self.limits = launch, np.int32(count), limits
        deadlocks = jax.default_backend() == "cpu" and launch.stepper.system.factorizes
        self.devices = jax.local_devices()[:1] if deadlocks else devices  # see _algebra.eigh

    def _run(
        self, function: Callable[..., Any], stepper: Any, members: Sequence[alike.Member]
    ) -> Any:
        """The results, stacked. Every call has one size, so that it compiles once."""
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

        def calls() -> Iterator[Callable[[], Any]]:
            for start in range(0, len(members), size):
                part = [members[min(i, len(members) - 1)] for i in range(start, start + size)]
                yield _devices.launch(
                    function, shared, jax.tree.map(lambda *x: np.array(x), *part), self.devices
                )

        results: list[Any] = []
        waiting = None
        for call in calls():  # the next part is stacked while the last one runs
            results += [waiting()] if waiting else []
            waiting = call
        return jax.tree.map(lambda *x: np.concatenate(x)[: len(members)], *results, call())

    def accuracy(self, stepper: Any, members: Sequence[alike.Member]) -> tuple[np.ndarray, ...]:
        return self._run(_check, stepper, members)

    def descend(self, stepper: Any, members: Sequence[alike.Member]) -> batched.Descent:
        return self._run(_bounded_descents if self.limits.bounded else _descents, stepper, members)
