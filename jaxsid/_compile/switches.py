"""The operations of a traced function whose result jumps: comparisons, `sign`, `floor` and so on.

Each has an argument, and a mode that is a step function of it. While the mode is held, the
function is smooth.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxsid._compile.keys import array_type
from jaxsid._core.types import Array

_COMPARISONS = {"lt": jnp.less, "le": jnp.less_equal, "gt": jnp.greater, "ge": jnp.greater_equal}
_ROUNDINGS: dict[str, Callable[[Array], jax.Array]] = {
    "floor": jnp.floor,
    "ceil": jnp.ceil,
    "round": jnp.round,
    "rem": jnp.trunc,
    "convert_element_type": jnp.trunc,
}


class Switch(NamedTuple):
    kind: str  # the primitive's name
    result: jax.ShapeDtypeStruct

    @staticmethod
    def of(eqn: core.JaxprEqn) -> "Switch | None":
        kind = eqn.primitive.name
        if kind not in (*_COMPARISONS, *_ROUNDINGS, "sign"):
            return None
        result = array_type(eqn.outvars[0])
        truncates = kind != "convert_element_type" or jnp.issubdtype(result.dtype, jnp.integer)
        real = jnp.issubdtype(array_type(eqn.invars[0]).dtype, jnp.floating)
        return Switch(kind, result) if real and truncates else None

    @property
    def name(self) -> str:
        """As a user would know it."""
        names = {"rem": "`%`", "convert_element_type": "a conversion to a whole number"}
        return (
            "a comparison" if self.kind in _COMPARISONS else names.get(self.kind, f"`{self.kind}`")
        )

    def argument(self, operands: Sequence[Array]) -> jax.Array:
        first = jnp.asarray(operands[0])
        if self.kind in _COMPARISONS:
            first = first - operands[1]
        elif self.kind == "rem":
            first = first / operands[1]
        return jnp.broadcast_to(first, self.result.shape).astype(float).ravel()

    def mode(self, argument: Array) -> jax.Array:
        if self.kind in _COMPARISONS:
            return _COMPARISONS[self.kind](argument, 0).astype(float)
        return _ROUNDINGS.get(self.kind, jnp.sign)(argument)

    def threshold(self, argument: Array) -> jax.Array:
        """A nearby argument at which the mode changes."""
        if self.kind == "round":
            return jnp.floor(argument) + 0.5
        return jnp.round(argument) * (self.kind in _ROUNDINGS)

    def held(self, operands: Sequence[Array], mode: Array) -> jax.Array:
        """Its result in this mode, wherever its argument is."""
        value = jnp.reshape(mode, self.result.shape)
        held = operands[0] - value * operands[1] if self.kind == "rem" else value
        return jnp.asarray(held, self.result.dtype)


def switches_within(eqn: core.JaxprEqn) -> list[Switch]:
    """An operation's own switch, and those in any loop, branch or custom rule that it holds."""
    inner = [
        switch
        for value in jax.tree.leaves(list(eqn.params.values()))
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr)
        for other in value.eqns
        for switch in switches_within(other)
    ]
    return [*filter(None, [Switch.of(eqn)]), *inner]
