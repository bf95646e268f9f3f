"""Compile a time-stepping loop as one CPU kernel.

XLA's CPU runtime dispatches each operation of a loop body on its own, which for a small model
costs ten times the arithmetic. It compiles a call as a single kernel when the call carries two
attributes, but then fails on operations that its kernel emitter lacks. Which operations a loop
holds is known only after the user's `grad` and `vmap` have been applied, so the choice is made at
lowering: an identity primitive follows the loop, reads the loop's final StableHLO, and sets the
attributes only if everything in it is known to work. Other platforms never see them.

The attributes are not a stable XLA interface, and this file is their only user.
`JAXSID_ONE_KERNEL=0` switches them off; results are the same.
"""

import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxlib.mlir import ir

ENABLED = os.environ.get("JAXSID_ONE_KERNEL", "1") != "0"

_LOOP = "jaxsid_loop"
_ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}
_SAFE = frozenset(
    """abs acos acosh add and asin asinh atan2 atanh bitcast_convert broadcast_in_dim case ceil
    clamp compare concatenate constant convert cosh cosine divide dynamic_slice
    dynamic_update_slice erf erfc exponential exponential_minus_one floor gather iota is_finite
    log log_plus_one logistic maximum minimum multiply negate not or pad power remainder reshape
    return reverse round_nearest_afz round_nearest_even rsqrt select sign sine sinh slice sqrt
    square subtract tan tanh transpose while xor""".split()
)
# XLA hands larger reductions, and matrix products, to libraries that a kernel cannot call.
_LARGEST_REDUCTION = 4095


def _fits(op: Any, functions: Any) -> bool:
    """Whether `op`, and all that it holds or calls, can go into one kernel."""
    kind = op.operation.name.partition(".")[2]
    if kind == "call":
        return _fits(functions[op.attributes["callee"].value], functions)
    if kind == "reduce":
        return math.prod(op.operands[0].type.shape) <= _LARGEST_REDUCTION
    if kind == "scatter":  # XLA turns a scatter to one place, `x.at[0].set(y)`, into a slice
        return len(op.operands) == 3 and len(op.operands[1].type.shape) == 1
    return (kind in _SAFE or kind == "func") and all(
        _fits(inner, functions) for region in op.regions for block in region for inner in block
    )


def _ends_plainly(call: Any, functions: Any) -> bool:
    """XLA would spread a call's last operation over threads, unless it is a tuple or a loop."""
    results = list(functions[call.attributes["callee"].value].body.blocks[0])[-1].operands
    return len(results) > 1 or getattr(results[0].owner, "name", "") == "stablehlo.while"


def _lower_for_cpu(ctx: Any, value: Any) -> list[Any]:
    call = getattr(value.owner, "operation", None)
    if (
        call is not None
        and call.name == "func.call"
        and _LOOP in call.attributes["callee"].value
        and "mhlo.frontend_attributes" not in call.attributes
        and tuple(ctx.module_context.platforms) == ("cpu",)
        and _ends_plainly(call, ctx.module_context.symbol_table)
        and _fits(call, ctx.module_context.symbol_table)
    ):
        call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(
            {key: ir.StringAttr.get(text) for key, text in _ATTRIBUTES.items()}
        )
    return [value]


_mark = Primitive("jaxsid_kernel")
_mark.def_impl(lambda x: x)
_mark.def_abstract_eval(lambda x: x)
ad.deflinear2(_mark, lambda cotangent, _: [_mark.bind(ad.instantiate_zeros(cotangent))])
batching.defvectorized(_mark)
mlir.register_lowering(_mark, _lower_for_cpu, cacheable=False)


def _marked(tree: Any) -> Any:
    def mark(leaf: Any) -> Any:
        return _mark.bind(leaf) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf

    return jax.tree.map(mark, tree)


def one_kernel(loop: Callable[..., Any], *args: Any) -> Any:
    """Return `loop(*args)`, as one kernel where that is possible. Call it under `jit`."""
    if not ENABLED:
        return loop(*args)

    def jaxsid_loop(*args: Any) -> Any:
        return loop(*args)

    # The marks on the arguments follow the backward loop in a reverse-mode derivative.
    return _marked(jax.jit(jaxsid_loop)(*_marked(args)))
