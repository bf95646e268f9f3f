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

_SEARCH_STEPS, _NEWTON_STEPS = 60, 30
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


class Solutions(NamedTuple):
    """As the search leaves them, without derivatives."""

    z: Float[Array, "*point unknown"]
    size: Float[Array, " *point"]  # the first output's amplitude, over the measured one
    steady: Steady  # NaN where none was found


class _Search(NamedTuple):
    found: Corrected
    move: Scalar  # the last
    reach: Scalar  # of the next
    steps: Array


def _evaluated(balance: Balance, point: Points, z: Point) -> tuple[Array, Array, Steady]:
    """The equations and the place. The unknowns are the coefficients, and the factor's two parts.

    The place is the factor's phase as a cosine and sine, its logarithm, and the relative amplitude.
    """
    factor, size = z[-2] + 1j * z[-1], jnp.hypot(z[-2], z[-1]) + 1e-300
    residual, y = balance.balance(balance.unpacked(z), point.speeds, factor * point.forces)
    real, imaginary = y[np.array([1, 1 + balance.harmonics]), 0] / point.sizes
    place = jnp.stack([z[-2] / size, z[-1] / size, jnp.log(size), real])
    return jnp.append(residual, imaginary), place, Steady(fundamental(y), factor)


def _curve(balance: Balance, point: Points) -> Curve:
    return lambda z: _evaluated(balance, point, z)[:2]


def _misfit(point: Points, place: Array) -> Float[Array, " 3"]:
    """Of the first output, as a share of its size, and of the forces."""
    output = place[3] * jnp.where(point.has_phase, place[0] - 1j * place[1], 1) - point.phases
    return jnp.stack([output.real, output.imag, jnp.expm1(place[2]) / point.give])


def _next_move(point: Points, search: _Search) -> tuple[Scalar, Scalar]:
    """Gauss and Newton's, in the logarithm of the amplitude; and its reach, halved at a turn."""
    now = search.found
    by_size = now.direction / now.direction[-1]
    misfit, tangent = jax.jvp(partial(_misfit, point), (now.place,), (by_size,))
    move = -(tangent @ misfit) / (tangent @ tangent) / now.place[-1]
    has_turned = (move * search.move < 0) & (search.steps > 1)
    reach = jnp.where(has_turned, jnp.abs(search.move) / 2, search.reach)
    return move.clip(-reach, reach), reach


def _searched(curve: Curve, point: Points, start: Corrected, first_move: Scalar) -> Corrected:
    """After that move, on to the nearest motion whose forces are as measured, to within `give`.

    Beyond a fold there is none, and this is the fold. So the loss stays continuous across jumps.
    Without a first move, it only finds the motion at the amplitude of `start`.
    """

    def step(search: _Search) -> _Search:
        now, is_first = search.found, search.steps == 0
        move, reach = _next_move(point, search)
        move = jnp.where(is_first, first_move, move)
        change = now.place[-1] * jnp.expm1(move)
        guess = now.z + change * now.tangent / now.direction[-1]
        new = correct(curve, guess, _SIZE, now.place[-1] + change, _NEWTON_STEPS)
        is_kept = new.converged | is_first
        kept = jax.tree.map(partial(jnp.where, is_kept), new, now)
        return _Search(kept, move, jnp.where(is_kept, reach, jnp.abs(move) / 2), search.steps + 1)

    def goes_on(search: _Search) -> Array:
        is_moving = search.found.converged & (jnp.abs(search.move) > 1e-8)
        return (search.steps == 0) | (is_moving & (search.steps <= _SEARCH_STEPS))

    first = _Search(start, first_move, jnp.array(_FIRST_STEP), jnp.array(0))
    return jax.lax.while_loop(goes_on, step, first).found


def _solution(balance: Balance, point: Points, searched: bool) -> Solutions:
    """First at the measured amplitude. Two branches may lie close, so then from below and above."""
    curve = _curve(balance, point)

    def from_side(start: Corrected, side: Scalar) -> tuple[Corrected, tuple[Corrected, Scalar]]:
        found = _searched(curve, point, start, jnp.where(jnp.isfinite(point.give), side, 0))
        # Without a phase, only stability tells a branch from the unstable one beside it.
        is_unstable = ~point.has_phase & (found.direction[2] / found.direction[-1] < -0.1)
        cost = jnp.sum(_misfit(point, found.place) ** 2) + is_unstable
        start = jax.tree.map(partial(jnp.where, side == 0), found, start)
        return start, (found, jnp.where(found.converged & (side != 0), cost, jnp.inf))

    z = jnp.append(balance.packed(balance.at_rest()[0]), jnp.array([1e-9, 0]))
    if searched:
        at_rest = Corrected(z, _SIZE, 0 * z, _SIZE, jnp.array(False), jnp.array(0))
        each, costs = jax.lax.scan(from_side, at_rest, np.array([0, -_FIRST_STEP, _FIRST_STEP]))[1]
        found = jax.tree.map(lambda field: field[1 + jnp.argmin(jnp.asarray(costs)[1:])], each)
    else:
        found = correct(curve, z, _SIZE, 1.0, _NEWTON_STEPS)
    outputs, factor = _evaluated(balance, point, found.z)[2]
    steady = Steady(jnp.where(found.converged, outputs, jnp.nan), factor)
    return Solutions(found.z, found.place[-1], steady)


def _differentiable(balance: Balance, point: Points, found: Solutions, searched: bool) -> Steady:
    """The same motion, with derivatives by the parameters and by the data."""
    frozen, fixed_point = jax.lax.stop_gradient((balance, point))
    jacobian, moves = jax.jacfwd(_curve(frozen, fixed_point))(found.z)
    inverse, size = jnp.linalg.inv(jnp.vstack([jacobian, moves[-1]])), found.size

    def held(balance: Balance, point: Points, size: Scalar) -> tuple[Array, Steady]:
        """The place and the motion. Each Newton step makes one more order of derivatives exact."""

        def step(z: Point, _: None) -> tuple[Point, tuple[Array, Steady]]:
            equations, place, steady = _evaluated(balance, point, z)
            return z - inverse @ jnp.append(equations, place[-1] - size), (place, steady)

        return jax.tree.map(lambda each: each[-1], jax.lax.scan(step, found.z, length=3)[1])

    def slope(balance: Balance, point: Points, size: Scalar) -> Scalar:
        def cost(size: Scalar) -> Scalar:
            return jnp.sum(_misfit(point, held(balance, point, size)[0]) ** 2)

        return jax.jvp(cost, (size,), (jnp.ones_like(size),))[1]

    if searched:  # the nearest amplitude moves with the parameters
        bend = jax.jvp(partial(slope, frozen, fixed_point), (size,), (jnp.ones_like(size),))[1]
        pull = slope(balance, point, size)
        bend = jnp.where(jnp.isfinite(point.give), bend, jnp.inf)
        size -= (pull - jax.lax.stop_gradient(pull)) / bend
    outputs, factor = held(balance, point, size)[1]
    return Steady(jnp.where(jnp.isnan(found.steady.outputs), jnp.nan, outputs), factor)


def _by_point(points: Points) -> Points:
    each = partial(jnp.full, len(points.speeds))
    return points._replace(give=each(points.give), has_phase=each(points.has_phase))


@compiled_with_static("searched")
def solutions(balance: Balance, free: Unknowns, points: Points, searched: bool) -> Solutions:
    """At the measured amplitudes or, if `searched`, under the measured forces."""
    bound, points = jax.lax.stop_gradient((balance.bind(free), points))
    return jax.lax.map(lambda point: _solution(bound, point, searched), _by_point(points))


@compiled_with_static("searched")
def with_derivatives(
    balance: Balance, free: Unknowns, points: Points, found: Solutions, searched: bool
) -> Steady:
    """The motions that `solutions` has `found` for the same arguments."""
    bound = balance.bind(free)
    return jax.lax.map(
        lambda each: _differentiable(bound, each[0], each[1], searched), (_by_point(points), found)
    )
