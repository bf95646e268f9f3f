"""The forced response curve and the backbone of a model's first channel."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxsid._compile.compiled import compiled_with_static
from jaxsid._core.algebra import epsilon
from jaxsid._core.types import Array, Scalar
from jaxsid._integrate.periodic.balance import Balance, Forces, fourier, fundamental
from jaxsid._integrate.periodic.continuation import (
    Corrected,
    Point,
    across,
    at_levels,
    correct,
    evenly_spaced,
    follow,
)

_BAND_LENGTH = 6.0  # in the place, where a factor e in amplitude or a radian of phase is 1
_EASINGS = 12  # steps from a linear problem to the first point
_ENTRIES = 1 << 20  # of the matrices that stability is found from, at one time
_FINE = 512  # samples of a cycle, among which its peak is sought


class Motions(NamedTuple):
    frequency: Float[Array, " point"]  # in Hz; of a free motion, the undamped one
    damping: Float[Array, " point"]
    response: Complex[Array, " point"]  # the fundamental
    peak: Float[Array, " point"]
    stable: Bool[Array, " point"]
    truncation: Scalar
    whole: Bool[Array, ""]  # whether the curve ran to its end, and met no other branch there
    swings: Float[Array, "point state"]  # the amplitude of each state's fundamental


def _waveform(y: Float[Array, " coefficient"]) -> Array:
    """Its form and the logarithm of its size."""
    size = jnp.linalg.norm(y[1:])
    return jnp.append(y[1:] / size, jnp.log(size))


def _peak(y: Float[Array, " coefficient"]) -> Scalar:
    """Half of peak to peak."""

    def top(x: Array) -> Scalar:
        before, at, after = x[(x.argmax() + np.arange(-1, 2)) % _FINE]
        return at + (after - before) ** 2 / (8 * (2 * at - before - after) + 1e-300)

    samples = jnp.asarray(fourier(len(y) // 2, _FINE)[0] @ y)
    return (top(samples) + top(-samples)) / 2


def _even_batch(count: int, most: int) -> int:
    """The largest that leaves no remainder, which would be compiled apart."""
    return max(size for size in range(1, min(count, most) + 1) if count % size == 0)


def _bound(balance: Balance) -> tuple[Balance, Balance]:
    """With and without derivatives."""
    bound = balance.bind(np.zeros(0))
    return bound, jax.lax.stop_gradient(bound)


@compiled_with_static("count")
def forced_curve(balance: Balance, band: Float[Array, " 2"], forces: Forces, count: int) -> Motions:
    """Its unknowns are the coefficients and the logarithm of the angular frequency."""
    (bound, frozen), held = _bound(balance), jax.lax.stop_gradient((band, forces))
    stretch = _BAND_LENGTH / jnp.log(held[0][1] / held[0][0])
    ends = stretch * jnp.log(2 * np.pi * band)
    low, high = jax.lax.stop_gradient(ends)

    def curve(balance: Balance, forces: Forces, z: Point) -> tuple[Array, Array]:
        residual, y = balance.balance(balance.unpacked(z), jnp.exp(z[-1]), forces)
        return residual, jnp.append(_waveform(y[:, 0]), stretch * z[-1])

    fixed, rest = partial(curve, frozen, held[1]), frozen.packed(frozen.at_rest()[0])

    def raised(level: Scalar) -> Corrected:
        """The motion at one frequency, as the forces rise from a thousandth."""
        z = jnp.append(rest, level / stretch)
        shares = np.geomspace(1e-3, 1, _EASINGS)

        def balanced(z: Point) -> Array:
            return curve(frozen, shares[0] * held[1], z)[0]

        z -= jnp.append(jnp.linalg.solve(jax.jacfwd(balanced)(z)[:, :-1], balanced(z)), 0)

        def step(z: jax.Array, share: Scalar) -> tuple[jax.Array, Corrected]:
            found = correct(partial(curve, frozen, share * held[1]), z, across(fixed, z), level, 30)
            return jnp.asarray(found.z), found

        return jax.tree.map(lambda each: each[-1], jax.lax.scan(step, z, shares)[1])

    starts = jax.lax.map(raised, jnp.stack([low, high]))
    first, last = (jax.tree.map(lambda each, i=i: each[i], starts) for i in range(2))
    path = follow(fixed, first, high, low - stretch * np.log(2))
    z = evenly_spaced(partial(curve, bound, forces), fixed, path, ends, count)

    def described(z: Point) -> tuple[Scalar, ...]:
        cycle = bound.cycle(bound.unpacked(z), jnp.exp(z[-1]), forces)
        y, motion = bound.outputs(cycle)[:, 0], jax.lax.stop_gradient((cycle, jnp.exp(z[-1])))
        of_states = frozen.is_stable(*motion), frozen.truncation(*motion), frozen.swings(motion[0])
        return fundamental(y), _peak(y), *of_states, jax.lax.stop_gradient(_waveform(y))

    at_once = max(_ENTRIES // (balance.samples * balance.states**2), 1)
    found = jax.lax.map(described, z, batch_size=_even_batch(count, at_once))
    response, peak, stable, truncation, swings, waveforms = found
    end = jnp.append(waveforms[-1], stretch * jax.lax.stop_gradient(z[-1, -1]))
    apart = jnp.linalg.norm(end - last.place)
    whole = path.arrived & ~(last.converged & (apart > 0.05))
    frequency = jnp.exp(z[:, -1]) / (2 * np.pi)
    return Motions(
        frequency,
        jnp.zeros(count),
        response,
        peak,
        stable,
        jnp.nanmax(truncation),
        whole,
        swings,
    )


@compiled_with_static("inputs")
def free_curve(
    balance: Balance, amplitudes: Float[Array, " point"], mode: int, inputs: int
) -> Motions:
    """Its unknowns are the coefficients, the logarithm of the angular frequency, and the decay
    over that. The motion is periodic once the decay is made up for."""
    (bound, frozen), forces = _bound(balance), np.zeros(inputs, complex)
    rest, jacobian = frozen.at_rest()
    levels = jnp.log(amplitudes)
    low, high = jax.lax.stop_gradient((levels.min(), levels.max()))

    def motion(balance: Balance, z: Point) -> tuple[Array, Array]:
        speed = jnp.exp(z[-2])
        return balance.balance(balance.unpacked(z), speed, forces, z[-1] * speed)

    def curve(balance: Balance, z: Point, share: Scalar | None = None) -> tuple[Array, Array]:
        residual, y = motion(balance, z)
        if share is not None:  # the rest is the linear model's
            x = balance.unpacked(z[:-2] - balance.packed(rest))
            derivative = balance.matrices[2]
            if balance.limited:  # those states follow their rates without slipping
                followed = np.linalg.pinv(derivative) @ x @ jacobian.T / jnp.exp(z[-2])
                x = jnp.where(np.isin(np.arange(balance.states), balance.limited), followed, x)
            linear = balance.packed(x @ jacobian.T / jnp.exp(z[-2]) + z[-1] * x - derivative @ x)
            residual = share * residual + (1 - share) * linear
        response = fundamental(y[:, 0])
        place = jnp.concatenate(
            [_waveform(y[:, 0])[:-1], 3 * z[-2:], jnp.log(jnp.abs(response))[None]]
        )
        return jnp.append(residual, response.imag), place

    eigenvalues, vectors = jnp.linalg.eig(jacobian)
    rings = eigenvalues.imag > 10 * epsilon() ** 0.5 * jnp.abs(eigenvalues).max()
    chosen = jnp.argsort(jnp.where(rings, jnp.abs(eigenvalues), jnp.inf))[mode - 1]
    eigenvalue, vector = (
        jnp.where(mode <= rings.sum(), eigenvalues[chosen], jnp.nan),
        vectors[:, chosen],
    )

    def along(size: Array) -> Point:
        shape = size * vector
        x = jnp.asarray(rest).at[1].set(shape.real).at[1 + balance.harmonics].set(shape.imag)
        of_pole = jnp.stack([jnp.log(eigenvalue.imag), -eigenvalue.real / eigenvalue.imag])
        return jnp.append(balance.packed(x), of_pole)

    def reading(size: Array) -> Array:
        return fundamental(motion(frozen, along(size + 0j))[1][:, 0])

    z = along(jnp.exp(low) / jax.jvp(reading, (0.0,), (1.0,))[1])
    fixed = partial(curve, frozen)

    def step(z: Point, share: Scalar) -> tuple[Point, Corrected]:
        found = correct(partial(curve, frozen, share=share), z, across(fixed, z), low, 30)
        return found.z, found

    eased = jax.lax.scan(step, z, np.linspace(0, 1, _EASINGS + 1)[1:] ** 2)[1]
    path = follow(fixed, jax.tree.map(lambda each: each[-1], eased), high, low - 1)
    z = at_levels(partial(curve, bound), fixed, path, levels)

    def described(z: Point) -> tuple[Scalar, ...]:
        cycle = bound.cycle(bound.unpacked(z), jnp.exp(z[-2]), forces)
        held, speed = jax.lax.stop_gradient((cycle, jnp.exp(z[-2])))
        return (
            _peak(bound.outputs(cycle)[:, 0]),
            frozen.truncation(held, speed),
            frozen.swings(held),
        )

    peak, truncation, swings = jax.lax.map(described, z)
    size = jnp.hypot(1, z[:, -1])
    frequency, damping = jnp.exp(z[:, -2]) * size / (2 * np.pi), z[:, -1] / size
    return Motions(
        frequency,
        damping,
        amplitudes + 0j,
        peak,
        damping >= 0,
        jnp.nanmax(truncation),
        path.arrived,
        swings,
    )
