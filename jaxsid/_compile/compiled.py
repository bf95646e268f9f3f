"""`jax.jit` for jaxsid's own functions: it compiles sooner, and forgets models that are not used.

JAX keeps what it has compiled for as long as the function lives. So each structure of arguments,
which holds the model's program, gets a function of its own that can be dropped.
"""

import functools
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Generic, ParamSpec, TypeVar

import jax
from jaxtyping import PyTree

from jaxsid._compile.tracing import concretely
from jaxsid._core.progress import compiling

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# XLA's older code generator for the CPU takes about half as long. Its code is within 10% in speed.
# The option is no stable interface.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
_REMEMBERED = 16  # new programs, after which unused code goes; each takes about 10 MiB


@functools.cache
def _has_options() -> bool:
    if jax.default_backend() != "cpu":
        return False
    try:
        with concretely():
            jax.jit(lambda: 0).lower().compile(dict(_OPTIONS))
    except jax.errors.JaxRuntimeError:
        return False
    return True


@dataclass
class _Version:
    """A function, for one structure of its arguments."""

    plain: Callable[..., PyTree]
    quick: Callable[..., PyTree]  # only a call outside all transformations can have options
    last_used: int = -1  # by the `_Memory`'s clock

    def call(self, is_traced: bool, args: tuple, kwargs: dict[str, PyTree]) -> PyTree:
        if not is_traced and _has_options():
            try:
                return self.quick(*args, **kwargs)
            except ValueError as error:
                if "compiler_options" not in str(error):  # which means inside another `jit`
                    raise
        return self.plain(*args, **kwargs)


@dataclass
class _Memory:
    """Its clock counts new programs. It stands still during a search, which so loses nothing."""

    clock: int = 0
    span: int = _REMEMBERED
    last_seen: dict[int, int] = field(default_factory=dict)  # by a program's hash
    tables: list[dict[Hashable, _Version]] = field(default_factory=list)  # by function
    lock: threading.Lock = field(default_factory=threading.Lock)

    def note(self, program: int) -> None:
        last = self.last_seen.get(program)
        is_forgotten = last is not None and self.clock - last > self.span
        self.span += is_forgotten  # so that a loop over many models comes to keep them all
        if last is None or is_forgotten:
            self.clock += 1
            for table in self.tables:
                for key, version in list(table.items()):
                    if self.clock - version.last_used > self.span:
                        del table[key]
        self.last_seen[program] = self.clock


_MEMORY = _Memory()


def note_program(program: Hashable) -> None:
    """Call it for each model's trace. A new one ages the code of all others."""
    with _MEMORY.lock:
        _MEMORY.note(hash(program))


class Compiled(Generic[Arguments, Result]):
    """A decorator, like `jax.jit`."""

    def __init__(self, function: Callable[Arguments, Result], *static: str) -> None:
        functools.update_wrapper(self, function)
        self.function, self.static = function, static
        self._versions: dict[Hashable, _Version] = {}
        _MEMORY.tables.append(self._versions)

    def _new_version(self) -> _Version:
        @functools.wraps(self.function)
        def own(*args: PyTree, **kwargs: PyTree) -> PyTree:
            return self.function(*args, **kwargs)

        plain = jax.jit(own, static_argnames=self.static)
        quick = jax.jit(own, static_argnames=self.static, compiler_options=_OPTIONS)
        return _Version(plain, quick, _MEMORY.clock)

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree_util.tree_flatten((args, kwargs))
        is_traced = any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, leaves)))
        if (version := self._versions.get(structure)) is not None:
            version.last_used = _MEMORY.clock
            return version.call(is_traced, args, kwargs)
        version = self._versions.setdefault(structure, self._new_version())
        with compiling():
            return version.call(is_traced, args, kwargs)


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    return Compiled(function)


def compiled_with_static(
    *names: str,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """A change of the arguments with these names compiles anew."""
    return lambda function: Compiled(function, *names)
