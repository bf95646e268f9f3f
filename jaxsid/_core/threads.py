"""Running jobs side by side on a CPU's cores. Compiled code and NumPy let other threads run."""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")

_in_job = contextvars.ContextVar("in_job", default=False)


def _setting(name: str) -> Any:
    return getattr(jax.config, f"jax_{name}")


def spare_cores() -> int:
    """Those that this process may use. A job has one, since others run beside it."""
    if _in_job.get() or jax.default_backend() != "cpu" or _setting("disable_jit"):
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _workers(count: int, process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, so it gets its own."""
    return ThreadPoolExecutor(count, "jaxsid")


def side_by_side(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of each item. Each job starts as soon as `items` has given its item."""
    if spare_cores() == 1 or (isinstance(items, list) and len(items) < 2):
        return [function(item) for item in items]
    wide, device = _setting("enable_x64"), _setting("default_device")

    def job(item: Item) -> Result:
        _in_job.set(True)
        with jax.enable_x64(wide), jax.default_device(device):  # each thread has its own
            return jax.block_until_ready(function(item))

    workers, jobs = _workers(spare_cores(), os.getpid()), []
    try:
        for item in items:
            jobs.append(workers.submit(contextvars.copy_context().run, job, item))
        return [each.result() for each in jobs]
    finally:  # after an error or Ctrl-C, the rest need not run
        for each in jobs:
            each.cancel()


class _QuietBlas:
    """While anyone is inside it, BLAS keeps to the thread that calls it.

    Once woken, even for a small matrix, its own threads spin for a while on the cores that our
    jobs need. That made a fit half as slow again. The last to leave puts the setting back.
    """

    def __init__(self) -> None:
        self._lock, self._inside, self._limits = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        import scipy.linalg  # noqa: F401 (JAX's LAPACK, which must be loaded to be found)
        from threadpoolctl import threadpool_limits

        with self._lock:
            if not self._inside:
                self._limits.enter_context(threadpool_limits(1, "blas"))
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limits.close()


quiet_blas = _QuietBlas()
