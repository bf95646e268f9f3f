"""Quicker compiling, for code that is small, or spends its run in matrix products."""

import contextlib
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# XLA's older code generator for the CPU. The option is no stable interface.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


def quick_jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """As `jax.jit`, to which it falls back where the option is unknown or not allowed."""
    quick, plain = jax.jit(function, compiler_options=_OPTIONS), jax.jit(function)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if _is_known():
            with contextlib.suppress(ValueError):  # as inside another `jit`
                return quick(*args, **kwargs)
        return plain(*args, **kwargs)

    return call


@functools.cache
def _is_known() -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(dict(_OPTIONS))
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"
