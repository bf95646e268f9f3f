"""Evaluate one traced operation, replacing a few with better-behaved equals."""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive

from jaxsid._core.types import Array

PARTIAL = frozenset({"pow", "sqrt"})  # not defined, or not differentiable, for every argument
_LARGEST_PRODUCT = 1024

Settings = dict[str, Any]  # of a primitive, which JAX calls its params


def evaluate(
    primitive: Primitive, params: Settings, args: list[Array], strict: bool
) -> list[Array]:
    """The results of an operation. Unless `strict`, undefined powers are finite, not NaN."""
    if primitive.name in PARTIAL and jnp.issubdtype(jnp.result_type(args[0]), jnp.floating):
        return [_power(args[0], args[1], strict) if args[1:] else _root(args[0], strict)]
    product = _small_product(args[0], args[1], params) if primitive.name == "dot_general" else None
    if product is not None:
        return [product]
    return bind(primitive, params, args)


def bind(primitive: Primitive, params: Settings, args: list[Array]) -> list[Array]:
    """The results of an operation, just as it was traced."""
    result = primitive.bind(*args, **primitive.get_bind_params(params))
    return result if primitive.multiple_results else [result]


def _pick(condition: Array, a: Array | float, b: Array | float) -> Array:
    """`jnp.where`, without the nested call that would hide the operands from XLA's fusion."""
    shape = jnp.broadcast_shapes(*map(jnp.shape, (condition, a, b)))
    a, b = (jnp.broadcast_to(jnp.asarray(v, jnp.result_type(a, b)), shape) for v in (a, b))
    return lax.select(jnp.broadcast_to(condition, shape), a, b)


def _power(x: Array, y: Array, strict: bool) -> Array:
    """`x ** y`, whose derivatives at x = 0 are zero where they would be infinite.

    A model that starts from rest sits exactly there, and infinity times its zero sensitivity
    would make every gradient NaN.
    """
    x = jnp.asarray(x)
    y = jnp.asarray(y, x.dtype)
    size = lax.pow(*jnp.broadcast_arrays(_pick(x == 0, 1.0, jnp.abs(x)), y))
    whole = lax.stop_gradient(y)
    signed = _pick((x < 0) & (jnp.abs(lax.rem(whole, jnp.full_like(whole, 2))) == 1), -size, size)
    at_zero = _pick(y == 1, x, _pick(y == 2, x * x, _pick(y == 0, 1.0, 0.0)))
    value = _pick(x == 0, at_zero, signed)
    if not strict:
        return value
    undefined = (x < 0) & (whole != jnp.floor(whole))
    return value + _pick(undefined, jnp.nan, _pick((x == 0) & (y < 0), jnp.inf, 0.0))


def _root(x: Array, strict: bool) -> Array:
    value = _pick(x <= 0, 0.0, lax.sqrt(_pick(x <= 0, 1.0, x)))
    return value + _pick(x < 0, jnp.nan, 0.0) if strict else value


def _small_product(a: Array, b: Array, params: Settings) -> Array | None:
    """A small matrix product as a sum, which can go into one kernel; else None."""
    (left, right), (batch, _) = params["dimension_numbers"]
    if batch or len(left) != 1 or a.dtype != b.dtype or not a.shape[left[0]]:
        return None
    if math.prod(a.shape) * math.prod(b.shape) > _LARGEST_PRODUCT * a.shape[left[0]]:
        return None
    a, b = jnp.moveaxis(a, left[0], 0), jnp.moveaxis(b, right[0], 0)
    wide = a.reshape(a.shape + (1,) * (b.ndim - 1))
    return (wide * b.reshape(b.shape[:1] + (1,) * (a.ndim - 1) + b.shape[1:])).sum(0)
