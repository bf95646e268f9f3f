"""A record's measured outputs as a pytree."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxsid._compile.tracing import numpy_for
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, SameArray, Scalar
from jaxsid._data.record import Record
from jaxsid._integrate.grid import Grid
from jaxsid._likelihood.residuals.measurement import ASSUMED, Measurement, given_noise
from jaxsid._likelihood.residuals.noise import Noise, noise_floor

ByPoint = Float[Array, "point channel"]


@pytree
class Samples:
    y: ByPoint  # NaN where nothing was measured
    profile: ByPoint | None  # where levels are given by sample, each over its channel's RMS
    noise: Noise
    channels: tuple[str, ...] = static()

    @staticmethod
    def of(measurement: Measurement, grid: Grid, points: int) -> "Samples":
        """At the grid's first `points`."""
        y, profile = grid.at_points(measurement.y), _at_points(measurement.profile, grid)
        profile = None if profile is None else profile[:points]
        return Samples(y[:points], profile, measurement.noise, measurement.channels)

    def with_data(self, record: Record, grid: Grid) -> Self:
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

    @property
    def measured(self) -> Int[np.ndarray, " value"]:
        """The places of the values that were, channel after channel. They must be concrete."""
        return np.flatnonzero(self.seen.T)

    def misfit(self, outputs: SameArray) -> SameArray:
        """Outputs less the data: scaled to even noise, and zero where nothing was measured."""
        xp = numpy_for(self, outputs)
        misfit = xp.where(self.seen, outputs - xp.where(self.seen, self.y, 0), 0)
        return misfit if self.profile is None else misfit / self.profile


def _at_points(profile: np.ndarray | None, grid: Grid) -> np.ndarray | None:
    return None if profile is None else np.nan_to_num(grid.at_points(profile), nan=1)
