"""The linear system that stands for a model under random excitation."""

import math
from collections.abc import Sequence
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

from jaxsid._core.errors import InputError
from jaxsid._core.types import Array, Count, Params, State
from jaxsid._methods.spectral.linear import LinearSystem, state_covariance
from jaxsid._models.excitations import Excitation
from jaxsid._models.model import Model
from jaxsid._models.values import evaluate, is_constant
from jaxsid._structures.elements.hysteretic import Elastoplastic
from jaxsid._structures.elements.joints import Iwan
from jaxsid._structures.elements.linear import Damper, Spring
from jaxsid._structures.structure import Structure

_RELAXATIONS = 30
_NEWTON_STEPS = 20
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


def tangent(model: Model, channels: Sequence[str], p: Params, x: State) -> LinearSystem:
    """The linear system that touches the model at the state `x`."""
    u = jnp.zeros(len(model.inputs))
    (a, b), (c, d) = jax.jacfwd(
        lambda x, u: (
            model.state_rates(0.0, x, u, p),
            model.channel_values(0.0, x, u, p, channels),
        ),
        (0, 1),
    )(x, u)
    return LinearSystem(a, b, c, d)


@cache
def _normal_points(dimension: int) -> np.ndarray:
    """Points whose moments up to the third are exactly Gaussian, and the higher ones nearly."""
    from scipy.stats import norm, qmc

    half = norm.ppf(qmc.Sobol(dimension, seed=0).random(256 << (dimension > 16)))
    points = np.vstack([half, -half])
    return points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / len(points))).T


def _statistical(
    model: Model,
    channels: Sequence[str],
    excitations: Sequence[Excitation],
    p: Params,
    dt: float,
) -> LinearSystem:
    """The mean tangent over the Gaussian response that it gives itself."""
    n = len(model.states)

    def relax(_: Count, system: LinearSystem) -> LinearSystem:
        covariance = state_covariance(system, excitations, p, dt)
        root = jnp.linalg.cholesky(covariance + jnp.diag(1e-10 * jnp.diag(covariance) + 1e-200))
        tangents = jax.vmap(lambda x: tangent(model, channels, p, x))(_normal_points(n) @ root.T)
        return jax.tree.map(lambda old, new: 0.4 * old + 0.6 * new.mean(0), system, tangents)

    return jax.lax.fori_loop(0, _RELAXATIONS, relax, tangent(model, channels, p, jnp.zeros(n)))


def yielding_equivalent(
    k: Array, limit: Array, stretch: Array, speed: Array
) -> tuple[Array, Array]:
    """Stiffness and damping of an elastoplastic spring, given the RMS of its stretch and rate.

    The stiffness is Yuen and Beck's eq. 35, with its root and exponential on both terms. The
    damping follows from the balance of energy, and is twice what they print.
    """
    ratio = (limit / stretch) ** 2 / 2
    angle = np.pi / 4 * (_NODES + 1)  # z = 1 / cos^2 maps the integral onto a quarter turn
    z, dz = np.cos(angle) ** -2, 2 * np.tan(angle) / np.cos(angle) ** 2 * np.pi / 4 * _WEIGHTS
    softening = ((z**-3 + ratio / z) * np.tan(angle) * jnp.exp(-ratio * z**2)) @ dz
    return k * (1 - 8 / np.pi * softening), math.sqrt(2 / np.pi) * k * limit / speed * erfc(
        jnp.sqrt(ratio)
    )


def _with_separate_sliders(structure: Structure) -> Structure:
    if not structure.mechanics.layout.each(Iwan):
        return structure
    each = (part.as_links() if isinstance(part, Iwan) else [part] for part in structure.elements)
    return structure.with_elements([part for parts in each for part in parts])


def _yielding(
    structure: Structure,
    channels: Sequence[str],
    excitations: Sequence[Excitation],
    p: Params,
    dt: float,
) -> LinearSystem:
    """Each yielding link becomes a spring and a damper, at the RMS motion that these give it."""
    links = structure.mechanics.layout.each(Elastoplastic)
    parts = [part for part in structure.elements if not isinstance(part, Elastoplastic)]
    parts += [
        kind(link.a, link.b, f"#{i}{kind.__name__}")
        for i, link in enumerate(links)
        for kind in (Spring, Damper)
    ]
    stand_in = structure.with_elements(parts)
    k, limit, hardening = (
        jnp.array([evaluate(getattr(link, name), p) for link in links])
        for name in ("k", "limit", "hardening")
    )
    states = np.array(stand_in.states)
    picks = np.array(
        [
            1.0 * (states == f"{link.a}{rate}") - (states == f"{link.b}{rate}")
            for rate in ("", ".v")
            for link in links
        ]
    )

    def system_at(logs: Array) -> LinearSystem:
        springs, dampers = jax.vmap(yielding_equivalent)(
            (1 - hardening) * k, limit, *jnp.exp(logs).reshape(2, -1)
        )
        values = {f"#{i}Spring": spring for i, spring in enumerate(springs + hardening * k)}
        values = {**p, **values, **{f"#{i}Damper": damper for i, damper in enumerate(dampers)}}
        if stand_in.mechanics.is_linear:
            return tangent(stand_in, channels, values, jnp.zeros(len(states)))
        return _statistical(stand_in, channels, excitations, values, dt)

    def mismatch(logs: Array) -> Array:
        return (
            jnp.log(
                jnp.diag(picks @ state_covariance(system_at(logs), excitations, p, dt) @ picks.T)
            )
            / 2
            - logs
        )

    def newton(_: Count, logs: Array) -> Array:
        step = jnp.linalg.solve(jax.jacfwd(mismatch)(logs), mismatch(logs))
        return logs - step / jnp.maximum(1, 3 * jnp.abs(step).max())

    mass = stand_in.mechanics.mass(p).dense().diagonal()[: stand_in.mechanics.n].sum()
    speeds = jnp.sqrt(jnp.where(k > 0, k, k.max()) / mass)  # a joint's last slider may have none
    logs = jnp.log(jnp.concatenate([limit / 2, limit / 2 * speeds]))
    logs = jax.lax.stop_gradient(
        jax.lax.fori_loop(0, _NEWTON_STEPS, newton, jax.lax.stop_gradient(logs))
    )
    # Two more steps with a frozen Jacobian change no value, but give exact second derivatives.
    inverse = jax.lax.stop_gradient(jnp.linalg.inv(jax.jacfwd(mismatch)(logs)))
    return system_at(jax.lax.fori_loop(0, 2, lambda _, logs: logs - inverse @ mismatch(logs), logs))


def equivalent(
    model: Model,
    channels: Sequence[str],
    excitations: Sequence[Excitation],
    p: Params,
    dt: float,
) -> LinearSystem:
    if not isinstance(model, Structure) or not model.mechanics.links:
        return _statistical(model, channels, excitations, p, dt)
    model = _with_separate_sliders(model)
    if others := [link for link in model.mechanics.links if not isinstance(link, Elastoplastic)]:
        raise InputError(
            f'{others[0]!r} has no equivalent linear form here. Use spectrum="simulate".'
        )
    return _yielding(model, channels, excitations, p, dt)


def drifting(model: Model, channels: Sequence[str]) -> tuple[int, ...]:
    """The channels in which plastic slips add up to a random walk, which no linear system has."""
    if not isinstance(model, Structure):
        return ()
    links = _with_separate_sliders(model).mechanics.layout.each(Elastoplastic)
    slips = any(is_constant(link.hardening, 0) for link in links)
    return tuple(c for c, name in enumerate(channels) if slips and model.sensors[name].order == 0)
