"""Which rule carries a large run's sensitivities fastest on a CPU. Steppers come bound."""

import itertools
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxsid._compile.keys import cache_key
from jaxsid._compile.linear_graph import NoGraph
from jaxsid._compile.sparse_derivative import Argument
from jaxsid._integrate.sensitivities.forward import forward
from jaxsid._integrate.sensitivities.pattern import Sparsity
from jaxsid._integrate.sensitivities.rule import Directions, SensitivityRule
from jaxsid._integrate.sensitivities.sparse import Sparse, stepped_functions
from jaxsid._integrate.steppers import Stepper
from jaxsid._models.staging import Staged

_PER_STATE = 10  # directions, from which reverse mode is faster
_FEW_STATES = 8  # up to which plain forward mode is as fast as the sparse rule
_MOST_PRODUCTS = 3000  # beyond which the sparse rule takes too long to compile


def prefers_reverse(stepper: Stepper, pattern: Sparsity) -> bool:
    """Its work goes with the varying values, so they must not far outnumber the unknowns."""
    reaches = pattern.reaches_states()
    entries = sum(value.size for value in jax.tree.leaves(stepper.system.varying))
    many = reaches.sum() >= _PER_STATE * stepper.size
    return bool(many and entries <= 3 * len(reaches) and _is_plain(stepper))


def forward_rule(stepper: Stepper, pattern: Sparsity, directions: Directions) -> SensitivityRule:
    """For these directions alone."""
    if stepper.size <= _FEW_STATES or not _is_plain(stepper):
        return forward
    system = stepper.system
    arguments = {
        name: _arguments(system, name, pattern, directions) for name in stepped_functions(system)
    }
    every = itertools.chain(*arguments.values())
    known = [(a.example if a.known else None, a.nonzero, a.moving) for a in every]
    return _sparse_if_possible(_Known((system.programs, cache_key(known)), system, arguments))


def _is_plain(stepper: Stepper) -> bool:
    """Whether it takes Runge-Kutta steps that meet no jumps, and its values are real numbers."""
    values = jax.tree.leaves((stepper.system.steady, stepper.system.varying))
    kinds = jnp.floating, jnp.integer, jnp.bool_
    real = all(any(jnp.issubdtype(value.dtype, kind) for kind in kinds) for value in values)
    return type(stepper) is Stepper and not stepper.system.jumps and real


def _arguments(
    system: Staged, name: str, pattern: Sparsity, directions: Directions
) -> list[Argument]:
    """Whole numbers that do not depend on the unknowns may be indices, so they count as known."""
    steady, varying = system.steady[name], system.varying[name]
    known = [value.dtype.kind in "iu" for value in steady] + [False] * len(varying)
    moving = [np.array(False)] * len(steady)
    moving += [np.asarray(mask[..., directions].any(-1)) for mask in pattern.tangents[name]]
    each = zip([*steady, *varying], known, pattern.values[name], moving, strict=True)
    return [Argument(*fields) for fields in each]


@dataclass(frozen=True)
class _Known:
    """Equal for all systems that one sparse rule serves."""

    key: Hashable
    system: Staged = field(compare=False)
    arguments: dict[str, list[Argument]] = field(compare=False)


@lru_cache(64)
def _sparse_if_possible(known: _Known) -> SensitivityRule:
    try:
        rule = Sparse(known.system, known.arguments)
    except NoGraph:
        return forward
    return rule if rule.products <= _MOST_PRODUCTS else forward
