"""Following a curve of solutions through its folds, in pure JAX.

A curve is a function of a vector `z`. It gives one equation fewer than `z` has entries, and a
`place`: a vector in which distances are measured, whose last entry rises from start to end.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxsid._core.algebra import epsilon
from jaxsid._core.types import Array, Scalar

Point = Float[Array, " unknown"]
Points = Float[Array, "point unknown"]
Curve = Callable[[Point], tuple[Array, Array]]

_MOST_STEPS = 1500
_LONGEST, _SHORTEST, _KINK = 0.15, 1e-7, 1e-3  # steps; one under the last may turn sharply
_STRAIGHT = 0.95  # the least cosine between two tangents
_CORRECTIONS = 7
_ROUGH = 1e-4  # a Newton step this short leaves an error of about its square
_SPACINGS, _POLISHES = 5, 3  # Newton steps that even out the points, and that then only correct


def _tolerance() -> float:
    return epsilon() ** 0.55


def _with_jacobians(curve: Curve, z: Point) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    jacobian, values = jax.jacfwd(lambda z: (curve(z),) * 2, has_aux=True)(z)
    return values, jacobian


class Corrected(NamedTuple):
    z: Point
    place: Array
    tangent: Point  # of unit length in the place
    direction: Array  # of the place
    converged: Bool[Array, ""]
    steps: Array


def correct(
    curve: Curve,
    z: Point,
    normal: Array,
    level: Scalar,
    most: int = _CORRECTIONS,
    rough: bool = False,
) -> Corrected:
    """Newton's method for the point at which `normal @ place` has this level."""

    def step(now: Corrected) -> Corrected:
        (equations, place), (jacobian, moves) = _with_jacobians(curve, now.z)
        last = np.arange(len(z)) == len(z) - 1
        sides = jnp.stack([-jnp.append(equations, normal @ place - level), 1.0 * last], axis=1)
        change, tangent = jnp.linalg.solve(jnp.vstack([jacobian, normal @ moves]), sides).T
        moved, direction = moves @ change, moves @ tangent
        length = jnp.linalg.norm(direction)
        converged = jnp.linalg.norm(moved) < (_ROUGH if rough else _tolerance())
        found = now.z + change, place + moved, tangent / length, direction / length
        return Corrected(*found, converged, now.steps + 1)

    first = Corrected(z, normal, z, normal, jnp.array(False), jnp.array(0))
    return jax.lax.while_loop(lambda now: ~now.converged & (now.steps < most), step, first)


def across(curve: Curve, z: Point) -> Array:
    """The normal that holds the place's last entry."""
    return jnp.zeros(jax.eval_shape(curve, z)[1].shape).at[-1].set(1)


class Path(NamedTuple):
    """Only its first `length` points count."""

    z: Points
    places: Float[Array, "point place"]
    length: Array
    arrived: Bool[Array, ""]


def follow(curve: Curve, start: Corrected, end: Scalar, floor: Scalar) -> Path:
    """Until the place's last entry reaches `end`, or falls below `floor`."""

    def advance(given: tuple[Path, Corrected, jax.Array]) -> tuple[Path, Corrected, jax.Array]:
        path, last, length = given
        level = last.direction @ last.place + length
        new = correct(curve, last.z + length * last.tangent, last.direction, level, rough=True)
        straight = (new.direction @ last.direction > _STRAIGHT) | (length < _KINK)
        near = jnp.linalg.norm(new.place - last.place) < 3 * length
        good = new.converged & straight & near
        path = Path(
            jnp.asarray(path.z).at[path.length].set(new.z),
            jnp.asarray(path.places).at[path.length].set(new.place),
            path.length + good,
            good & (new.place[-1] >= end),
        )
        length = jnp.where(
            good, jnp.minimum(length * jnp.where(new.steps < 4, 1.5, 1), _LONGEST), length / 2.5
        )
        return path, jax.tree.map(lambda a, b: jnp.where(good, a, b), new, last), length

    def goes_on(given: tuple[Path, Corrected, jax.Array]) -> Array:
        path, last, length = given
        has_room = (path.length < _MOST_STEPS) & (length > _SHORTEST) & (last.place[-1] > floor)
        return ~path.arrived & has_room & start.converged

    z, places = (jnp.tile(each, (_MOST_STEPS, 1)) for each in (start.z, start.place))
    path = Path(z, places, jnp.array(1), start.converged & (start.place[-1] >= end - _tolerance()))
    return jax.lax.while_loop(goes_on, advance, (path, start, jnp.array(_LONGEST / 4)))[0]


def _between(path: Path, measure: Array, levels: Array) -> Points:
    """The points at which a measure that never falls along the path has these levels."""
    measure = jnp.where(np.arange(_MOST_STEPS) < path.length, measure, jnp.inf)
    after = jnp.clip(jnp.searchsorted(measure, levels), 0, path.length - 1)
    before = jnp.maximum(after - 1, 0)
    span = measure[after] - measure[before]
    share = jnp.where(span > 0, (levels - measure[before]) / span, 0).clip(0, 1)[:, None]
    return (1 - share) * path.z[before] + share * path.z[after]


def _inverse(curve: Curve, z: Point, normal: Array) -> tuple[Array, Array]:
    """The inverse Jacobian of the equations and `normal @ place`; and the place's Jacobian."""
    _, (jacobian, moves) = _with_jacobians(curve, z)
    return jnp.linalg.inv(jnp.vstack([jacobian, normal @ moves])), moves


def at_levels(curve: Curve, frozen: Curve, path: Path, levels: Array) -> Points:
    """Where the place's last entry first has these levels; NaN if it does not.

    `frozen` is the curve without derivatives. The points have two exact ones, since each Newton
    step from a solution makes one more order exact.
    """
    normal, given = across(frozen, path.z[0]), jax.lax.stop_gradient(levels)

    def one(each: tuple[Point, Scalar, Scalar]) -> Point:
        found = correct(frozen, each[0], normal, each[1], 2 * _CORRECTIONS)
        z = jnp.where(found.converged, found.z, path.z[0])
        inverse = _inverse(frozen, z, normal)[0]

        def step(z: jax.Array, _: None) -> tuple[jax.Array, None]:
            equations, place = curve(z)
            return z - inverse @ jnp.append(equations, place[-1] - each[2]), None

        return jnp.where(found.converged, jax.lax.scan(step, z, length=2)[0], jnp.nan)

    return jax.lax.map(
        one, (_between(path, jax.lax.cummax(jnp.asarray(path.places)[:, -1]), given), given, levels)
    )


class _Linearized(NamedTuple):
    """A curve about each of some points, for Newton's steps towards equal chords."""

    inverses: Float[Array, "point unknown unknown"]  # as from `_inverse`
    moves: Float[Array, "point place unknown"]
    directions: Float[Array, "point place"]  # along the curve
    sliding: Float[Array, "point point"]  # how far each must go in those, for an unevenness


def evenly_spaced(curve: Curve, frozen: Curve, path: Path, ends: Array, count: int) -> Points:
    """Points with equal chords, from and to the places whose last entries are `ends`.

    That defines each point, so it has derivatives as in `at_levels`, through folds too.
    """
    lengths = jnp.append(0, jnp.cumsum(jnp.linalg.norm(jnp.diff(path.places, axis=0), axis=1)))
    last, fixed = path.length - 1, jax.lax.stop_gradient(ends)
    before, after = path.places[last - 1, -1], path.places[last, -1]
    overshoot = jnp.where(path.arrived, (after - fixed[1]) / (after - before), 0)
    total = lengths[last] - overshoot * (lengths[last] - lengths[last - 1])
    z = _between(path, lengths, total * np.linspace(0, 1, count))
    ends = jnp.where(jnp.array([True, path.arrived]), ends, after)

    def unevenness(places: Array, ends: Array) -> Array:
        chords = jnp.linalg.norm(jnp.diff(places, axis=0), axis=1)
        return jnp.append(jnp.diff(chords), places[np.array([0, -1]), -1] - ends)

    def linearized(z: Points) -> _Linearized:
        places = jax.vmap(frozen)(z)[1]
        normals = jnp.asarray(jnp.gradient(places, axis=0))
        inverses, moves = jax.lax.map(lambda each: _inverse(frozen, *each), (z, normals))
        directions = jnp.einsum("ipu,iu->ip", moves, inverses[:, :, -1])
        along = jax.jacfwd(lambda s: unevenness(places + s[:, None] * directions, fixed))
        return _Linearized(inverses, moves, directions, jnp.linalg.inv(along(jnp.zeros(count))))

    def step(at: _Linearized, curve: Curve, z: Points, ends: Array, share: Scalar) -> PyTree:
        """The next points, and how far each has moved. It takes out `share` of the unevenness."""
        equations, places = jax.vmap(curve)(z)
        change = -jnp.einsum("iue,ie->iu", at.inverses[:, :, :-1], equations)
        moved = jnp.einsum("ipu,iu->ip", at.moves, change)
        slides = -at.sliding @ unevenness(places + moved, ends)
        wanted = jax.lax.stop_gradient(slides)
        reach = 0.4 * total / count / jnp.linalg.norm(at.directions, axis=1)
        slides += share * wanted.clip(-reach, reach) - wanted
        moved += slides[:, None] * at.directions
        return z + change + slides[:, None] * at.inverses[:, :, -1], jnp.linalg.norm(moved, axis=1)

    def settle(given: PyTree) -> PyTree:
        """The last turn only leaves the Jacobians at the solution."""
        z, _, is_last, _, i = given
        at, is_spacing = linearized(z), (i < _SPACINGS) & ~is_last
        z, moved = step(at, frozen, z, jax.lax.stop_gradient(ends), 1.0 * is_spacing)
        is_moving = (jnp.nanmax(moved) > _ROUGH / 3) & (i + 1 < _SPACINGS + _POLISHES)
        return z, at, ~is_moving, is_last, i + 1

    size, length = z.shape[1], path.places.shape[1]
    shapes = (count, size, size), (count, length, size), (count, length), (count, count)
    first = z, _Linearized(*map(jnp.zeros, shapes)), jnp.array(False), jnp.array(False), 0
    z, at, *_ = jax.lax.while_loop(lambda given: ~given[3], settle, first)
    z, moved = jax.lax.scan(lambda z, _: step(at, curve, z, ends, 0.0), z, length=2)
    return jnp.where(moved[-1][:, None] < 1e-4, z, jnp.nan)
