"""A model's transfer function: its response to small inputs about rest."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from jaxsid._compile.compiled import compiled
from jaxsid._core.algebra import MOST_WRITTEN_OUT
from jaxsid._core.types import Array, Params, Scalar, State, Unknowns
from jaxsid._models.chain import Chain
from jaxsid._models.dynamics import dynamics
from jaxsid._models.equilibrium import has_constant_loads, pure_equilibrium
from jaxsid._models.model import Model
from jaxsid._models.parameters import Binder
from jaxsid._models.resolvents import LINES_AT_ONCE, resolvents
from jaxsid._models.staging import Staged, stage_once

Response = Complex[Array, "line output input"]

# The columns of the responses' Jacobian, and after them the responses.
Transfers = Complex[Array, "line output input unknown+1"]


class StateSpace(NamedTuple):
    a: Float[Array, "state state"]
    b: Float[Array, "state input"]
    c: Float[Array, "output state"]
    d: Float[Array, "output input"]
    chain: Chain | None  # of the outputs and then the inputs, if any has one


def stage_state_space(
    model: Model, outputs: Sequence[str], inputs: Sequence[str], binder: Binder
) -> Staged:
    columns = np.array([model.inputs.index(name) for name in inputs], int)
    binder = binder.at_mean()
    is_loaded = model.may_be_preloaded and has_constant_loads(dynamics(model, binder, outputs))

    def at_rest(p: Params, _: Scalar) -> StateSpace:
        def equations(x: State, u: Array) -> tuple[State, Array]:
            return model.state_rates(0.0, x, u, p), model.channel_values(0.0, x, u, p, outputs)

        unforced = jnp.zeros(len(model.inputs))
        rest: State = jnp.zeros(len(model.states))
        if is_loaded:
            rest = pure_equilibrium(lambda x: model.state_rates(0.0, x, unforced, p), len(rest))
        (a, b), (c, d) = jax.jacfwd(equations, (0, 1))(rest, unforced)
        chain = Chain.of(model, [*outputs, *inputs], p) if model.has_chain else None
        return StateSpace(a, b[:, columns], c, d[:, columns], chain)

    return stage_once((model, tuple(outputs), tuple(inputs)), {"value": (at_rest, [])}, binder)


def _chain_factors(system: StateSpace, s: Complex[Array, " line"]) -> Response:
    """What the measuring chain multiplies the true responses by."""
    assert system.chain is not None
    of_outputs, of_inputs = jnp.split(system.chain.response(s), [len(system.c)], axis=1)
    return of_outputs[:, :, None] / of_inputs[:, None]


@compiled
def transfer(staged: Staged, free: Unknowns, s: Complex[Array, " line"]) -> Response:
    """At these values of the Laplace variable."""
    a, b, c, d, chain = system = staged.bind(free).call("value")
    true = c @ resolvents(a, s, b, None)[0] + d
    return true if chain is None else true * _chain_factors(system, s)


@compiled
def transfer_with_jacobian(staged: Staged, free: Unknowns, s: Complex[Array, " line"]) -> Transfers:
    """One solution for each line serves all the unknowns."""

    def system(free: Unknowns) -> tuple[StateSpace, StateSpace]:
        return (staged.bind(free).call("value"),) * 2

    by_unknown, found = jax.jacfwd(system, has_aux=True)(free)
    a, b, c, d, chain = found

    def line(given: tuple[Array, Array]) -> Array:
        right, left = given
        forcing = jnp.einsum("xyk,yi->xik", by_unknown.a, right) + by_unknown.b
        jacobian = jnp.einsum("ox,xik->oik", left, forcing)
        jacobian += jnp.einsum("oxk,xi->oik", by_unknown.c, right) + by_unknown.d
        return jnp.concatenate([jacobian, (c @ right + d)[..., None]], axis=-1)

    by_line = resolvents(a, s, b, c)
    if len(a) <= MOST_WRITTEN_OUT:
        true = jax.vmap(line)(by_line)
    else:
        true = jax.lax.map(line, by_line, batch_size=LINES_AT_ONCE)
    if chain is None:
        return true
    of_chain = jax.jacfwd(lambda free: _chain_factors(system(free)[0], s))(free)
    logged = jnp.asarray(true * _chain_factors(found, s)[..., None])
    return logged.at[..., :-1].add(true[..., -1:] * of_chain)
