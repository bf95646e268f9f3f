"""Cache keys: what must be equal in two traces for them to share compiled code."""

from collections.abc import Hashable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

_ORDERS = 2  # of derivative, whose custom rules count


def cache_key(value: Any, orders: int = _ORDERS) -> Hashable:
    """Something hashable that is equal for equal parts of two traces."""
    if isinstance(value, dict):
        return tuple((name, cache_key(item, orders)) for name, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(cache_key(item, orders) for item in value)
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):  # one class, in newer JAX
        constants = cache_key(getattr(value, "consts", ()))
        return str(value), constants, tuple(equation_key(eqn, orders) for eqn in value.eqns)
    if hasattr(value, "debug_info"):  # a rule, for which `equation_key` has what it computes
        return value.debug_info.func_src_info
    if isinstance(value, jax.core.Tracer):
        return id(value)
    if isinstance(value, float | np.ndarray | np.generic | jax.Array):
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        return array.dtype.str, array.shape, array.tobytes()
    return value if isinstance(value, int | str | None) or value.__hash__ else repr(value)


def equation_key(eqn: core.JaxprEqn, orders: int = _ORDERS) -> Hashable:
    """For an operation's settings.

    A custom derivative is a Python function that JAX calls only when it needs it, so it is known
    by what it traces to. That also fixes it now, before any global that it reads can change.
    """
    if eqn.primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
        return cache_key(eqn.params, orders)
    rule = _traced_rule(eqn) if orders else None
    settings = {name: item for name, item in eqn.params.items() if name != "out_trees"}
    return cache_key(settings, orders), cache_key(rule, orders - 1)


def _traced_rule(eqn: core.JaxprEqn) -> object:
    kinds = [array_type(atom) for atom in eqn.invars]
    first = eqn.params["num_consts"]
    moving = [i for i in range(first, len(kinds)) if jnp.issubdtype(kinds[i].dtype, jnp.inexact)]

    def derivative(*arguments: jax.Array) -> object:
        def call(*values: jax.Array) -> object:
            changed = dict(zip(moving, values, strict=True))
            given = [changed.get(i, argument) for i, argument in enumerate(arguments)]
            return eqn.primitive.bind(*given, **eqn.primitive.get_bind_params(eqn.params))

        values = [arguments[i] for i in moving]
        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(call, values, values)
        results, pull_back = jax.vjp(call, *values)
        return pull_back(results)

    try:
        return jax.make_jaxpr(derivative)(*kinds)
    except Exception:  # a rule that cannot be traced fails again, if anyone asks for it
        return None


def array_type(atom: core.Var | core.Literal) -> jax.ShapeDtypeStruct:
    kind = cast(jax.core.ShapedArray, atom.aval)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype)
