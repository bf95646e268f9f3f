"""The model's steady motion at each point of a stepped-sine test.

At one frequency the force that a given amplitude needs is single-valued, but the amplitude under
a given force is not. So the first output's amplitude is held, and a factor on the forces found.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxsid._compile.compiled import compiled_with_static
from jaxsid._core.types import Array, Scalar, Unknowns
from jaxsid._integrate.periodic.balance import Balance, fundamental
from jaxsid._integrate.periodic.continuation import Corrected, Curve, Point, correct

_SEARCH_STEPS = 60
_SIZE = np.array([0.0, 0, 0, 1])  # picks the amplitude from a place
_FIRST_STEP = 0.2  # in the logarithm of the amplitude


class Points(NamedTuple):
    speeds: Float[Array, " *point"]
    forces: Complex[Array, "*point input"]
    sizes: Float[Array, " *point"]  # of the first output, as measured
    phases: Complex[Array, " *point"]  # likewise, of unit size
    has_phase: Bool[Array, ""]
    give: Scalar  # the forces' relative error, over that of those sizes; infinite to hold those


class Steady(NamedTuple):
    outputs: Complex[Array, "*point channel"]  # turned so that the first is real
    factor: Complex[Array, " *point"]  # of the measured forces, that those outputs need


class _Search(NamedTuple):
    found: Corrected
    move: Scalar  # the last
    reach: Scalar  # of the next
    steps: Array


def _equations(balance: Balance, point: Points, z: Point) -> tuple[Array, Array]:
    """The unknowns are the coefficients, and the factor's two parts.

    The place is the factor's phase as a cosine and sine, its logarithm, and the relative amplitude.
    """
    residual, y = balance.balance(
        balance.unpacked(z), point.speeds, (z[-2] + 1j * z[-1]) * point.forces
    )
    lead = fundamental(y[:, 0]) / point.sizes
    size = jnp.hypot(z[-2], z[-1]) + 1e-300
    return jnp.append(residual, lead.imag), jnp.stack(
        [z[-2] / size, z[-1] / size, jnp.log(size), lead.real]
    )


def _misfit(point: Points, place: Array) -> Float[Array, " 3"]:
    """Of the first output, as a share of its size, and of the forces."""
    output = place[3] * jnp.where(point.has_phase, place[0] - 1j * place[1], 1) - point.phases
    return jnp.stack([output.real, output.imag, jnp.expm1(place[2]) / point.give])


def _steady(balance: Balance, point: Points, searched: bool) -> Steady:
    frozen, fixed_point = jax.lax.stop_gradient((balance, point))
    curve = partial(_equations, frozen, fixed_point)
    found = correct(curve, jnp.append(frozen.at_rest()[0], jnp.array([1e-9, 0])), _SIZE, 1.0, 30)
    if searched:
        found = _nearest(curve, found, fixed_point)
    jacobian, moves = jax.jacfwd(curve)(found.z)
    inverse, size = jnp.linalg.inv(jnp.vstack([jacobian, moves[-1]])), found.place[-1]

    def held(balance: Balance, size: Scalar) -> Point:
        """Each step from the solution makes one more order of derivatives exact."""

        def step(z: Point, _: None) -> tuple[Point, None]:
            equations, place = _equations(balance, point, z)
            return z - inverse @ jnp.append(equations, place[-1] - size), None

        return jax.lax.scan(step, found.z, length=2)[0]

    def cost(balance: Balance, size: Scalar) -> Scalar:
        return jnp.sum(_misfit(point, _equations(balance, point, held(balance, size))[1]) ** 2)

    if searched:  # the nearest amplitude moves with the parameters
        gradient = jax.jacfwd(cost, 1)
        bend = jax.lax.stop_gradient(jax.jacfwd(gradient, 1)(frozen, size))
        bend = jnp.where(jnp.isfinite(point.give), bend, jnp.inf)
        pull = gradient(balance, size)
        size -= (pull - jax.lax.stop_gradient(pull)) / bend
    z = held(balance, size)
    factor = z[-2] + 1j * z[-1]
    y = balance.balance(balance.unpacked(z), point.speeds, factor * point.forces)[1]
    return Steady(jnp.where(found.converged, fundamental(y), jnp.nan), factor)


def _nearest(curve: Curve, first: Corrected, point: Points) -> Corrected:
    """The motion near the measured one for which the forces are as measured, to within `give`.

    Beyond a fold there is none, and this is the fold. So the loss stays continuous across jumps.
    It is sought from above and from below, since two branches may lie close together.
    """

    def step(search: _Search) -> _Search:
        now, size = search.found, search.found.place[-1]
        by_size = now.direction / now.direction[-1]
        misfit, tangent = jax.jvp(partial(_misfit, point), (now.place,), (by_size,))
        move = -(tangent @ misfit) / (tangent @ tangent) / size
        reach = jnp.where(
            (move * search.move < 0) & (search.steps > 0), jnp.abs(search.move) / 2, search.reach
        )
        move = move.clip(-reach, reach)
        change = size * jnp.expm1(move)
        guess = now.z + change * now.tangent / now.direction[-1]
        new = correct(curve, guess, _SIZE, size + change, 20)
        kept = jax.tree.map(lambda a, b: jnp.where(new.converged, a, b), new, now)
        return _Search(
            kept, move, jnp.where(new.converged, reach, jnp.abs(move) / 2), search.steps + 1
        )

    def goes_on(search: _Search) -> Array:
        may_move = search.found.converged & jnp.isfinite(point.give)
        return may_move & (jnp.abs(search.move) > 1e-8) & (search.steps < _SEARCH_STEPS)

    def from_side(side: Scalar) -> tuple[Corrected, Scalar]:
        move = jnp.where(jnp.isfinite(point.give), side, 0)
        guess = first.z + jnp.expm1(move) * first.tangent / first.direction[-1]
        begun = correct(curve, guess, _SIZE, jnp.exp(move), 20)
        start = _Search(begun, side, jnp.array(_FIRST_STEP), jnp.array(0))
        found = jax.lax.while_loop(goes_on, step, start).found
        # Without a phase, only stability tells a branch from the unstable one beside it.
        is_unstable = ~point.has_phase & (found.direction[2] / found.direction[-1] < -0.1)
        cost = jnp.sum(_misfit(point, found.place) ** 2) + is_unstable
        return found, jnp.where(found.converged, cost, jnp.inf)

    found, costs = jax.lax.map(from_side, jnp.array([-_FIRST_STEP, _FIRST_STEP]))
    return jax.tree.map(lambda each: each[costs.argmin()], found)


@compiled_with_static("searched")
def steady_motions(balance: Balance, free: Unknowns, points: Points, searched: bool) -> Steady:
    """At the measured amplitudes or, if `searched`, under the measured forces."""
    bound = balance.bind(free)
    each = partial(jnp.full, len(points.speeds))
    points = points._replace(give=each(points.give), has_phase=each(points.has_phase))
    return jax.lax.map(lambda point: _steady(bound, point, searched), points)
