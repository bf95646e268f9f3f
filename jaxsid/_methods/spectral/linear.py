"""The stationary response of a linear system: covariances at lags, and the mean periodogram."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Complex, Float

from jaxsid._core.types import Array, Params
from jaxsid._integrate.linear import steady_state
from jaxsid._models.excitations import Excitation


class LinearSystem(NamedTuple):
    """`x' = a x + b u`, `y = c x + d u`."""

    a: Float[Array, "state state"]
    b: Float[Array, "state input"]
    c: Float[Array, "channel state"]
    d: Float[Array, "channel input"]


def _with_filters(
    system: LinearSystem, excitations: Sequence[Excitation], p: Params
) -> LinearSystem | None:
    """The system from unit white noise to the outputs, if the excitations all have filters."""
    filters = [found for part in excitations if (found := part.shaping_filter(p)) is not None]
    if len(filters) < len(excitations):
        return None
    a = block_diag(*(f[0] for f in filters))
    b, c = block_diag(*(f[1][:, None] for f in filters)), block_diag(*(f[2][None] for f in filters))
    d = jnp.diag(jnp.stack([f[3] for f in filters]))
    return LinearSystem(
        jnp.block([[system.a, system.b @ c], [jnp.zeros((len(a), len(system.a))), a]]),
        jnp.vstack([system.b @ d, b]),
        jnp.hstack([system.c, system.d @ c]),
        system.d @ d,
    )


def _band_limited(
    system: LinearSystem, excitations: Sequence[Excitation], p: Params, dt: float, count: int
) -> Float[Array, "lag channel channel"]:
    """Covariances from the spectrum up to half the sampling rate, on a fine grid."""
    length = max(8192, 4 << math.ceil(math.log2(count)))
    f = np.fft.rfftfreq(length, dt)
    f[0] = f[1] / 2
    identity = np.eye(len(system.a))
    response = jax.lax.map(
        lambda s: system.c @ jnp.linalg.solve(s * identity - system.a, system.b) + system.d,
        2j * np.pi * f,
    )
    densities = jnp.stack([part.density(f, p) for part in excitations], axis=1)
    spectrum = (response * densities[:, None]) @ response.conj().transpose(0, 2, 1)
    stable = 0 * jax.lax.stop_gradient(steady_state(system.a, system.b, dt)[0]).sum()
    return jnp.fft.irfft(spectrum, length, axis=0)[:count] / (2 * dt) + stable


def lagged_covariances(
    system: LinearSystem,
    excitations: Sequence[Excitation],
    p: Params,
    dt: float,
    count: int,
    direct: bool,
) -> Float[Array, "lag channel channel"]:
    """`E[y(t + lag) y(t)']` (lag, channel, channel).

    `direct` says that white noise reaches an output unfiltered, as a force reaches its own
    mass's acceleration. Its samples then exist only behind an anti-aliasing filter.
    """
    whole = None if direct else _with_filters(system, excitations, p)
    if whole is None:
        return _band_limited(system, excitations, p, dt, count)
    covariance, transition = steady_state(whole.a, whole.b, dt)
    # Lag `i * stride + j` is `c leap^i` times `transition^j covariance c'`.
    doublings = math.ceil(math.log2(count) / 2)
    stride, leap = 2**doublings, jax.lax.fori_loop(0, doublings, lambda _, a: a @ a, transition)
    columns = jax.lax.scan(lambda x, _: (transition @ x, x), covariance @ whole.c.T, length=stride)
    rows = jax.lax.scan(lambda x, _: (x @ leap, x), whole.c, length=math.ceil(count / stride))
    return jax.lax.collapse(jnp.einsum("ian,jnb->ijab", rows[1], columns[1]), 0, 2)[:count]


def state_covariance(
    system: LinearSystem, excitations: Sequence[Excitation], p: Params, dt: float
) -> Array:
    n = len(system.a)
    if (whole := _with_filters(system, excitations, p)) is not None:
        return steady_state(whole.a, whole.b, dt)[0][:n, :n]
    return _band_limited(system._replace(c=jnp.eye(n), d=0 * system.b), excitations, p, dt, 1)[0]


def expected_periodogram(
    lags: Float[Array, "lag channel channel"], dt: float
) -> Complex[Array, "line channel channel"]:
    """(line, channel, channel) for a record of `len(lags)` samples, with leakage and aliasing."""
    taper = 1 - np.arange(len(lags)) / len(lags)
    taper[0] = 0.5
    half = jnp.fft.rfft(lags * taper[:, None, None], axis=0)
    return 2 * dt * (half + half.conj().transpose(0, 2, 1))


def gaussian_records(lags: np.ndarray, length: int, count: int, seed: int) -> np.ndarray:
    """(record, sample, channel) with these covariances, by embedding them in a circulant matrix."""
    circle = np.concatenate([lags, lags[-2:0:-1].transpose(0, 2, 1)])
    spectrum, size = np.fft.rfft(circle, axis=0), np.sqrt(np.diag(lags[0]))
    values, vectors = np.linalg.eigh(
        (spectrum + spectrum.conj().transpose(0, 2, 1)) / 2 / size / size[:, None]
    )
    root = (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.conj().transpose(0, 2, 1)
    each = len(circle) // length
    white = np.random.default_rng(seed).standard_normal((len(circle), len(size), -(-count // each)))
    records = np.fft.irfft(root @ np.fft.rfft(white, axis=0), len(circle), axis=0).transpose(
        2, 0, 1
    )
    return records[:, : each * length].reshape(-1, length, len(size))[:count] * size
