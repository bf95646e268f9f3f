"""A quick test of a residual in pure JAX, which says whether a whole fit should judge it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsid._core.types import Array
from jaxsid._likelihood.residuals.correlation import (
    FALSE_ALARM,
    FEWEST,
    chi_square_limit,
    fast_length,
    white_limit,
)

ByPoint = Float[Array, "point channel"]

_BLOCKS = 8  # of the data, between which the noise's size is compared


def is_irregular(z: ByPoint, seen: Bool[Array, "point channel"]) -> Bool[Array, ""]:
    """Whether residuals, over their noise level, are too large, correlated or uneven."""
    z, counts = jax.lax.stop_gradient(z), 1.0 * seen.sum(0)
    squares = (z**2).sum(0)
    material = (squares > 0.1 * counts) & (counts >= FEWEST)  # else they are only rounding
    excess = squares > 2 * counts + 10 * jnp.sqrt(counts)
    chance = FALSE_ALARM / (3 * z.shape[1])
    patterned = _correlated(z, seen, chance) | _uneven(z, seen, chance)
    return (excess | (material & patterned)).any()


def _correlated(z: ByPoint, seen: Array, chance: float) -> Bool[Array, " channel"]:
    """By Ljung and Box's test, or with another channel."""
    lags = max(int(min(len(z) / 5, 3 * math.sqrt(len(z)), 300)), 1)
    length = fast_length(len(z) + lags)
    sums, pairs = (
        jnp.fft.irfft(jnp.abs(jnp.fft.rfft(x, length, axis=0)) ** 2, length, axis=0)[: lags + 1]
        for x in (z, 1.0 * seen)
    )
    scores = (sums[1:] * pairs[0] / (sums[0] + 1e-300)) ** 2 / jnp.maximum(pairs[1:], 1)
    found = [scores[:m].sum(0) > white_limit(m, len(z), chance) for m in (min(lags, 5), lags)]
    unit = z / jnp.sqrt(sums[0] + 1e-300)
    between = (unit.T @ unit * (1 - np.eye(z.shape[1]))) ** 2 * pairs[0]
    return found[0] | found[1] | (between > chi_square_limit(1.0, chance / z.shape[1])).any(0)


def _uneven(z: ByPoint, seen: Array, chance: float) -> Bool[Array, " channel"]:
    """By Levene's test, between blocks of time."""
    counts = jnp.maximum(seen.sum(0), 1)
    size = (jnp.abs(z) - jnp.abs(z).sum(0) / counts) * seen
    blocks = np.arange(len(z)) * _BLOCKS // len(z)
    sums, each = (jax.ops.segment_sum(x, blocks, _BLOCKS) for x in (size, 1.0 * seen))
    between = (sums**2 / jnp.maximum(each, 1)).sum(0) * counts / ((size**2).sum(0) + 1e-300)
    return between > chi_square_limit(_BLOCKS - 1.0, chance)
