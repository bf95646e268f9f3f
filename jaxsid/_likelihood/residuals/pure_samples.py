"""A record's measured outputs as a pytree, and tests of their residual in pure JAX."""

import dataclasses
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxsid._compile.tracing import numpy_for
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Scalar
from jaxsid._data.record import Record
from jaxsid._integrate.grid import Grid
from jaxsid._likelihood.residuals.correlation import (
    FALSE_ALARM,
    FEWEST,
    chi_square_limit,
    fast_length,
    white_limit,
)
from jaxsid._likelihood.residuals.measurement import ASSUMED, Measurement, given_noise
from jaxsid._likelihood.residuals.noise import Noise, noise_floor

ByPoint = Float[Array, "point channel"]
_BLOCKS = 8


@pytree
class Samples:
    y: ByPoint  # NaN where nothing was measured
    profile: ByPoint | None  # where levels are given by sample, each over its channel's RMS
    noise: Noise
    channels: tuple[str, ...] = static()

    @staticmethod
    def of(measurement: Measurement, grid: Grid) -> "Samples":
        profile = _at_points(measurement.profile, grid)
        return Samples(
            grid.at_points(measurement.y), profile, measurement.noise, measurement.channels
        )

    def load(self, record: Record, grid: Grid) -> Self:
        y = numpy_for(record).stack([record.outputs[name] for name in self.channels], axis=1)
        levels = np.column_stack(
            [record.sigma.get(n, 1.0) * np.ones(len(y)) for n in self.channels]
        )
        known, profile = given_noise(record, self.channels, np.where(levels > 0, 1, np.nan))
        fixed = jax.lax.stop_gradient(y)
        rms = jnp.sqrt(jnp.nanmean(fixed**2, axis=0))
        size = jnp.where(rms > 0, rms, jnp.nanmax(rms))
        assumed = jnp.where(self.noise.held > 0, ASSUMED * size, jnp.nan)
        scaled: PyTree = {"floor": noise_floor() * size, "assumed": assumed}
        noise = dataclasses.replace(self.noise, known=known, **scaled)
        changes = {"y": grid.at_points(y), "profile": _at_points(profile, grid), "noise": noise}
        return dataclasses.replace(self, **changes)

    @property
    def seen(self) -> Bool[Array, "point channel"]:
        return self.y == self.y

    @property
    def counts(self) -> Float[Array, " channel"]:
        return 1.0 * self.seen.sum(0)

    @property
    def log_profile(self) -> Scalar:
        return 0.0 if self.profile is None else jnp.where(self.seen, jnp.log(self.profile), 0).sum()

    def misfit(self, outputs: ByPoint) -> ByPoint:
        """Outputs less the data: evened, and zero where nothing was measured."""
        misfit = jnp.where(self.seen, outputs - jnp.where(self.seen, self.y, 0), 0)
        return misfit if self.profile is None else misfit / self.profile

    def is_irregular(self, z: ByPoint) -> Bool[Array, ""]:
        """Whether residuals, over their noise level, are too large, correlated or uneven."""
        z, counts = jax.lax.stop_gradient(z), self.counts
        squares = (z**2).sum(0)
        material = (squares > 0.1 * counts) & (counts >= FEWEST)  # else they are only rounding
        excess = squares > 2 * counts + 10 * jnp.sqrt(counts)
        chance = FALSE_ALARM / (3 * len(self.channels))
        patterned = _correlated(z, self.seen, chance) | _uneven(z, self.seen, chance)
        return (excess | (material & patterned)).any()


def _at_points(profile: np.ndarray | None, grid: Grid) -> np.ndarray | None:
    return None if profile is None else np.nan_to_num(grid.at_points(profile), nan=1)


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
