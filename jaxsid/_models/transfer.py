"""A model's transfer function: its response to small inputs about rest."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Complex, Float

from jaxsid._core.types import Array, Count, Params, Scalar, State, Unknowns
from jaxsid._models.model import Model
from jaxsid._models.parameters import Binder
from jaxsid._models.staging import Staged, stage
from jaxsid._models.values import evaluate

Response = Complex[Array, "line output input"]

_NEWTON_STEPS = 20
_LINES_AT_ONCE = 256


class StateSpace(NamedTuple):
    a: Float[Array, "state state"]
    b: Float[Array, "state input"]
    c: Float[Array, "output state"]
    d: Float[Array, "output input"]
    lags: Float[Array, "output input"]  # by which each output was logged later than each input


def equilibrium(rates: Callable[[State], State], states: int) -> State:
    """The one that Newton's method finds from zero; or else zero."""
    zero = jnp.zeros(states)

    def newton(_: Count, x: State) -> State:
        slope, push = jax.jacfwd(rates)(x), rates(x)
        # A singular slope must stay out of the solve that is differentiated.
        solvable = jnp.isfinite(jnp.linalg.solve(*jax.lax.stop_gradient((slope, push)))).all()
        slope = jnp.where(solvable, slope, jnp.eye(len(x)))
        return x - jnp.linalg.solve(slope, jnp.where(solvable, push, 0))

    x = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, zero)
    return jnp.where(jnp.abs(rates(x)).max() <= 1e-4 * jnp.abs(rates(zero)).max(), x, zero)


def stage_state_space(
    model: Model, outputs: Sequence[str], inputs: Sequence[str], binder: Binder
) -> Staged:
    columns = jnp.array([model.inputs.index(name) for name in inputs])

    def at_rest(p: Params, _: Scalar) -> StateSpace:
        def equations(x: State, u: Array) -> tuple[State, Array]:
            return model.state_rates(0.0, x, u, p), model.channel_values(0.0, x, u, p, outputs)

        unforced = jnp.zeros(len(model.inputs))
        rest = equilibrium(lambda x: model.state_rates(0.0, x, unforced, p), len(model.states))
        (a, b), (c, d) = jax.jacfwd(equations, (0, 1))(rest, unforced)
        late, early = (
            jnp.array([evaluate(model.delays.get(name, 0.0), p) for name in names], float)
            for names in (outputs, inputs)
        )
        return StateSpace(a, b[:, columns], c, d[:, columns], late[:, None] - early)

    return stage({"value": (at_rest, [])}, binder)


@jax.jit
def transfer(staged: Staged, free: Unknowns, s: Complex[Array, " line"]) -> Response:
    """At these values of the Laplace variable."""
    a, b, c, d, lags = staged.bind(free).call("value")

    def line(s: Array) -> Array:
        return (c @ jnp.linalg.solve(s * jnp.eye(len(a)) - a, b + 0j) + d) * jnp.exp(-s * lags)

    return jax.lax.map(line, s)  # in turn: see `_algebra.eigh`


@jax.jit
def transfer_with_slopes(
    staged: Staged, free: Unknowns, s: Complex[Array, " line"]
) -> Complex[Array, "line output input unknown+1"]:
    """[Jacobian, response]. One factorisation for each line serves all the unknowns."""

    def system(free: Unknowns) -> tuple[StateSpace, StateSpace]:
        return (staged.bind(free).call("value"),) * 2

    slopes, (a, b, c, d, lags) = jax.jacfwd(system, has_aux=True)(free)

    def solved(s: Array) -> tuple[Array, Array]:
        factors = jax.scipy.linalg.lu_factor(s * jnp.eye(len(a)) - a)
        right = jax.scipy.linalg.lu_solve(factors, b + 0j)
        return jax.scipy.linalg.lu_solve(factors, c.T + 0j, trans=1).T, right

    def line(given: tuple[Array, Array, Array]) -> Array:
        s, left, right = given
        value = c @ right + d
        pushed = jnp.einsum("xyk,yi->xik", slopes.a, right) + slopes.b
        slope = jnp.einsum("ox,xik->oik", left, pushed) + jnp.einsum("oxk,xi->oik", slopes.c, right)
        slope += slopes.d - s * slopes.lags * value[..., None]
        return jnp.concatenate([slope, value[..., None]], axis=-1) * jnp.exp(-s * lags)[..., None]

    return jax.lax.map(line, (s, *jax.lax.map(solved, s)), batch_size=_LINES_AT_ONCE)
