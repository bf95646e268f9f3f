"""Questions about traced values, and work outside the user's transformations."""

from typing import Any

import jax


def is_traced(tree: Any) -> bool:
    """Whether any leaf is under `jit`, `grad` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
