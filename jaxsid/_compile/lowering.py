"""An identity primitive that, when it is lowered, turns the call before it into one CPU kernel.

XLA compiles a call as a single kernel when the call carries two attributes, but then fails on
operations that its kernel emitter lacks. Which operations a loop holds is known only after the
user's `grad` and `vmap` have been applied, so the choice is made at lowering: the primitive
follows the loop, reads the loop's final StableHLO, and sets the attributes only if everything in
it is known to work. Other platforms never see them.

The attributes are not a stable XLA interface, and this file is their only user.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxlib.mlir import ir
from jaxlib.mlir.dialects import func
from jaxlib.mlir.dialects import stablehlo as hlo
from jaxtyping import PyTree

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


def _define(
    name: str,
    types: list[ir.Type],
    body: Callable[[list[ir.Value]], list[ir.Value]],
    module: mlir.ModuleContext,
) -> str:
    """Add a private function to the module, and return the name that it was given."""
    define: Any = func.FuncOp  # its type stubs lack what its Python wrapper adds
    with module.ip:
        function = define(name, ir.FunctionType.get(types, []), visibility="private")
    name = ir.StringAttr(module.symbol_table.insert(function)).value
    with ir.InsertionPoint(function.add_entry_block()):
        results = body(list(function.arguments))
        func.ReturnOp(results)
    signature = ir.FunctionType.get(types, [result.type for result in results])
    function.attributes["function_type"] = ir.TypeAttr.get(signature)
    return name


def _wrap(call: Any, module: mlir.ModuleContext) -> None:
    """Route `call` through a function that carries the attributes.

    XLA aborts the process on a kernel with an unused argument, and its own simplifications can
    leave one. So the function also returns a corner of each argument, and a barrier keeps XLA
    from moving constant arguments inside it.
    """
    arguments = [value.type for value in call.operands]
    results = [value.type for value in call.results]
    corners = [
        ir.RankedTensorType.get([min(n, 1) for n in t.shape], t.element_type) for t in arguments
    ]

    def kernel(values: list[ir.Value]) -> list[ir.Value]:
        found = func.CallOp(results, call.attributes["callee"].value, values).results
        ranks = [len(corner.shape) for corner in corners]
        return [
            *found,
            *(
                hlo.slice(v, [0] * n, c.shape, [1] * n) if n else v
                for v, c, n in zip(values, corners, ranks, strict=True)
            ),
        ]

    name = _define("jaxsid_kernel", arguments, kernel, module)

    def caller(values: list[ir.Value]) -> list[ir.Value]:
        marked = func.CallOp([*results, *corners], name, hlo.OptimizationBarrierOp(values).results)
        marked.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(
            {key: ir.StringAttr.get(text) for key, text in _ATTRIBUTES.items()}
        )
        return [marked.results[i] for i in range(len(results))]

    call.attributes["callee"] = ir.FlatSymbolRefAttr.get(
        _define("jaxsid_call", arguments, caller, module)
    )


def _lower_for_cpu(ctx: mlir.LoweringRuleContext, value: ir.Value) -> list[ir.Value]:
    call, module = getattr(value.owner, "operation", None), ctx.module_context
    if (
        call is not None
        and call.name == "func.call"
        and _LOOP in call.attributes["callee"].value
        and len(call.operands)
        and tuple(module.platforms) == ("cpu",)
        and _fits(call, module.symbol_table)
    ):
        _wrap(call, module)
    return [value]


_mark = Primitive("jaxsid_kernel")
_mark.def_impl(lambda x: x)
_mark.def_abstract_eval(lambda x: x)
ad.deflinear2(_mark, lambda cotangent, _: [_mark.bind(ad.instantiate_zeros(cotangent))])
batching.defvectorized(_mark)
mlir.register_lowering(_mark, _lower_for_cpu, cacheable=False)


def marked(tree: PyTree) -> PyTree:
    """The same values. If a function called `jaxsid_loop` made them, it becomes one kernel."""

    def mark(leaf: jax.Array) -> jax.Array:
        return _mark.bind(leaf) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf

    return jax.tree.map(mark, tree)
