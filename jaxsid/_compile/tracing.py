"""Questions about traced values, and work outside the user's transformations."""

from contextlib import AbstractContextManager
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsid._core.errors import InputError


def is_tracer(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is under `jit`, `grad` or `vmap`."""
    return any(map(is_tracer, jax.tree.leaves(tree)))


def values_of(tree: PyTree) -> PyTree:
    """The same without derivatives, if its values are known, as under `grad` alone; else None."""
    leaves, structure = jax.tree.flatten(tree)
    values = [leaf.to_concrete_value() if is_tracer(leaf) else leaf for leaf in leaves]
    return None if any(value is None for value in values) else jax.tree.unflatten(structure, values)


def require_concrete(value: PyTree, name: str) -> None:
    if is_traced(value):
        raise InputError(f"{name} cannot be traced by jit, grad or vmap. Give plain numbers.")


def numpy_for(*trees: PyTree) -> ModuleType:
    """JAX's NumPy if any leaf is traced, and else NumPy's own, which compiles nothing."""
    return jnp if is_traced(trees) else np


def concretely() -> AbstractContextManager[object]:
    """Within it, JAX computes at once, even inside the user's `jit`."""
    return jax.core.eval_context()


def has_custom_nodes(tree: PyTree) -> bool:
    """Whether a pytree holds containers other than dictionaries, lists and tuples."""
    return "CustomNode" in str(jax.tree.structure(tree))
