"""What "at rest" means: the equilibrium without inputs that Newton's method finds from zero.

Each step is the shortest that balances the model best, so a free body stays where it is. A model
whose own equations hold a force that depends on time has no constant load, and rests at zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsid._compile.compiled import compiled
from jaxsid._compile.devices import fetched
from jaxsid._compile.tracing import concretely, numpy_for
from jaxsid._core.algebra import epsilon
from jaxsid._core.types import Array, Scalar, State, Unknowns, Vector
from jaxsid._core.views import Diagnostic
from jaxsid._models.dynamics import dynamics, is_linear
from jaxsid._models.model import Model
from jaxsid._models.parameters import Binder
from jaxsid._models.staging import Staged

StateMatrix = Float[Array, "state state"]
Linearizer = Callable[[State], tuple[State, StateMatrix]]  # gives the rates and their Jacobian

_MOST_STEPS = 60  # of Newton's method; from a far overshoot, a cubic's steps shrink by a third
_BALANCED = 1e-4  # of the rates at zero, that may be left at an equilibrium
_EXACT_ORDERS = 3  # of derivatives; each takes one more step from the solution


class Rest(NamedTuple):
    x: State  # zero if Newton's method did not settle
    is_balanced: bool


def _least_squares_inverse(jacobian: StateMatrix) -> StateMatrix:
    """Rows are scaled first, since the states' units differ by many orders."""
    xp = numpy_for(jacobian)
    jacobian = xp.nan_to_num(jacobian, posinf=0, neginf=0)
    sizes = xp.abs(jacobian).max(1)
    sizes = xp.where(sizes > 0, sizes, 1)
    return xp.linalg.pinv(jacobian / sizes[:, None]) / sizes


def _is_small(step: State, x: State) -> Bool[Array, ""]:
    xp = numpy_for(step)
    return xp.abs(step).max() <= epsilon() ** 0.6 * xp.abs(x).max()


def equilibrium(linearize: Linearizer, states: int) -> Rest:
    """On the host, for concrete values."""
    x = zero = np.zeros(states)
    load = np.abs(linearize(zero)[0]).max()
    for _ in range(_MOST_STEPS if load > 0 else 0):
        rates, jacobian = linearize(x)
        step = _least_squares_inverse(jacobian) @ rates
        x = x - step
        if _is_small(step, x):
            return Rest(x, bool(np.abs(rates).max() <= _BALANCED * load))
    return Rest(zero, not load > 0)


def pure_equilibrium(rates: Callable[[State], State], states: int) -> State:
    """The same in pure JAX, with derivatives by whatever `rates` closes over.

    Whoever calls it has `failure_to_rest` tell the user of a failure, once the values are known.
    """
    zero = jnp.zeros(states)

    def newton(state: tuple) -> tuple:
        count, x, *_ = state
        inverse = _least_squares_inverse(jax.jacfwd(rates)(x))
        step, inverse = jax.lax.stop_gradient((inverse @ rates(x), inverse))
        return count + 1, x - step, inverse, _is_small(step, x - step)

    def goes_on(state: tuple) -> Array:
        return ~state[-1] & (state[0] < _MOST_STEPS)

    start = 0, zero, jnp.zeros((states, states)), jnp.array(False)
    _, x, inverse, has_settled = jax.lax.while_loop(goes_on, newton, start)
    x, inverse = jnp.where(has_settled, x, 0), jnp.where(has_settled, inverse, 0)
    return jax.lax.fori_loop(0, _EXACT_ORDERS, lambda _, x: x - inverse @ rates(x), x)


def has_constant_loads(system: Staged) -> bool:
    """Whether all that acts without inputs is constant in time."""
    return not system.program("rhs").reads_argument(0)


@compiled
def linearized_rates(
    system: Staged, free: Unknowns, t: Scalar, x: State
) -> tuple[State, StateMatrix]:
    """The rates without inputs, and their Jacobian by the state."""
    bound, unforced = system.bind(free), jnp.zeros(system.argument_shapes("rhs")[2])
    jacobian, rates = jax.jacfwd(lambda x: (bound.call("rhs", t, x, unforced),) * 2, has_aux=True)(
        x
    )
    return rates, jacobian


def _linearizer(system: Staged, free: Vector, t: float) -> Linearizer:
    def linearize(x: State) -> tuple[State, StateMatrix]:
        with concretely():
            return fetched(linearized_rates(system, free, np.float64(t), x))

    return linearize


def rest_of(system: Staged, free: Vector) -> Rest:
    """For concrete values."""
    [states] = system.argument_shapes("rhs")[1]
    if not has_constant_loads(system):
        return Rest(np.zeros(states), True)
    return equilibrium(_linearizer(system, free, 0.0), states)


def jacobian_at_rest(system: Staged, free: Vector, t: float) -> Float[np.ndarray, "state state"]:
    """Of the rates by the state, for concrete values."""
    jacobian = _linearizer(system, free, t)(rest_of(system, free).x)[1]
    return np.nan_to_num(jacobian, posinf=0, neginf=0)


def failure_to_rest(model: Model, binder: Binder, free: Vector) -> tuple[Diagnostic, ...]:
    """A warning if a nonlinear model has no equilibrium. A linear one is the same everywhere."""
    if not model.may_be_preloaded:
        return ()
    system = dynamics(model, binder.at_mean(), model.outputs)
    if rest_of(system, free).is_balanced or is_linear(model, system, free, 1.0):
        return ()
    message = (
        "No equilibrium was found from zero under the model's constant loads, so it is linearised "
        "where they are not balanced. A softening spring may give way under them, or a gap may "
        "leave a mass without support. Check the loads, or count displacements from the loaded "
        "position."
    )
    return (Diagnostic("no_equilibrium", (), message),)
