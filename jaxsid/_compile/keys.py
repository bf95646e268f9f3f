"""Cache keys: what must be equal in two traces for them to share compiled code."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core


def cache_key(value: Any) -> Hashable:
    """Something hashable that is equal for equal parts of two traces."""
    if isinstance(value, dict):
        return tuple((name, cache_key(item)) for name, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(cache_key, value))
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):  # one class, in newer JAX
        constants = cache_key(getattr(value, "consts", ()))
        return str(value), constants, tuple(cache_key(eqn.params) for eqn in value.eqns)
    if hasattr(value, "debug_info"):  # the rule of a custom derivative
        return value.debug_info.func_src_info
    if isinstance(value, jax.core.Tracer):
        return id(value)
    if isinstance(value, float | np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        return array.dtype.str, array.shape, array.tobytes()
    return value if isinstance(value, int | str | None) or value.__hash__ else repr(value)
