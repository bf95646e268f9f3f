"""Exponential stepping of a structure: exact in its linear part, however stiff that is."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsid._core.trees import pytree
from jaxsid._core.types import Array, Params, Scalar, State
from jaxsid._integrate.newmark import Prepared
from jaxsid._models.staging import Signature
from jaxsid._structures.mechanics import Mechanics

_DOUBLINGS = 40
_THIRDS = np.linspace(0, 1, 4)
# Turns values at the thirds into the derivatives, at 0, of the cubic through them.
_DERIVATIVES = np.linalg.inv(np.vander(_THIRDS, increasing=True)) * np.array([[1], [1], [2], [6]])


@pytree
class Exponential(Prepared):
    points: ClassVar = (0.0, 1 / 3, 0.5, 2 / 3, 1.0)


def phi_functions(a: Array) -> tuple[Array, Array]:
    """`exp - I` and phi_1 to phi_4, stacked, of `a / 2` and of `a`.

    The count of doublings is fixed, so that reverse mode works. Keeping `exp - I` instead of
    `exp` is what makes that many harmless.
    """
    small, identity = a / 2.0**_DOUBLINGS, jnp.eye(len(a))
    powers = [identity, small, small @ small, small @ small @ small]
    start = jnp.stack(
        [
            sum(power / math.factorial(j + k) for j, power in enumerate(powers) if j + k)
            for k in range(5)
        ]
    )
    mixing = np.array(
        [[1 / math.factorial(k - j) if 0 < j <= k else 0 for j in range(5)] for k in range(5)]
    )
    mixing += np.diag([2, 1, 1, 1, 1])
    halving = 0.5 ** np.arange(5)[:, None, None]

    def doubled(phi: Array) -> Array:
        return halving * (phi[0] @ phi + jnp.tensordot(mixing, phi, 1))

    half = jax.lax.fori_loop(0, _DOUBLINGS - 1, lambda _, phi: doubled(phi), start)
    return half, doubled(half)


def exponential_functions(mechanics: Mechanics) -> dict[str, Signature]:
    n, size = mechanics.n, len(mechanics.states)

    def step(p: Params, h: Scalar, t: Scalar, _: Scalar, x: State, u: Array) -> Array:
        equations = mechanics.at(p)
        (_, c, k), inverse = equations.matrices, equations.inverse_mass
        linear = jnp.vstack([jnp.eye(n, 2 * n, n), -inverse @ jnp.hstack([k, c])])
        half, whole = phi_functions(h * jnp.pad(linear, (0, size - 2 * n)))

        def rest(point: int, x: State) -> Array:
            """The rates that the linear part leaves; those of the displacements are zero."""
            motion = equations.motion(t + Exponential.points[point] * h, x, u[point])
            return jnp.hstack(
                [equations.load(motion, inverse), *equations.other_rates(motion, True)]
            )

        def push(phi: Array, x: State, *rates: Array) -> Array:
            return x + jnp.hstack(
                [phi[0], *(h * part[:, n:] for part in phi[1 : 1 + len(rates)])]
            ) @ jnp.concatenate([x, *rates])

        if mechanics.is_linear and size == 2 * n:
            loads = [rest(point, x) for point in (0, 1, 3, 4)]
            return push(
                whole,
                x,
                *(sum(w * f for w, f in zip(row, loads, strict=True)) for row in _DERIVATIVES),
            )
        f1 = rest(0, x)  # Krogstad's fourth-order rule
        f2 = rest(2, push(half, x, f1 / 2))
        f3 = rest(2, push(half, x, f1 / 2, f2 - f1))
        f4 = rest(4, push(whole, x, f1, 2 * (f3 - f1)))
        end = push(whole, x, f1, 2 * (f2 + f3) - 3 * f1 - f4, 4 * (f1 - f2 - f3 + f4))
        return equations.admissible(end)

    return {"step": (step, [(), (), (size,), (len(Exponential.points), len(mechanics.inputs))])}
