"""The measured outputs of a time record, with their noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from jaxtyping import Int

from jaxsid._compile.tracing import is_traced
from jaxsid._core.errors import InputError, listed
from jaxsid._core.types import ByChannel, SameArray, Signals
from jaxsid._data.record import Record
from jaxsid._likelihood.method import Task
from jaxsid._likelihood.residuals.noise import Noise, noise_floor, too_few_spare
from jaxsid._likelihood.term import NoiseLevel
from jaxsid._models.dynamics import known_states, measured_channels

ASSUMED = 0.05  # of a channel's RMS: its noise, if it has too few values to show that


@dataclass(frozen=True, eq=False)
class Measurement:
    task: Task[Record]
    channels: tuple[str, ...]
    y: Signals  # NaN where nothing was measured
    noise: Noise
    profile: Signals | None  # where levels are given by sample, each over its channel's RMS

    @staticmethod
    def of(task: Task[Record], robust: bool = False) -> "Measurement":
        record = task.data
        if is_traced(record):
            raise InputError(
                "The record is traced by jit, grad or vmap, which `fit` cannot go under. Use "
                "jaxsid.estimator, or `fit_many` for a batch of records."
            )
        channels = measured_channels(task.model, record)
        y = np.stack([record.outputs[name] for name in channels], axis=1)
        if not np.fmax(y * y, 0).any():
            raise InputError(
                f"The record of {listed(channels)} is zero throughout, so there is nothing to fit. "
                "Check the channel."
            )
        known, profile = given_noise(record, channels, y)
        counts = (y == y).sum(0)
        rms = np.sqrt(np.fmax(y * y, 0).sum(0) / counts)
        size = np.where(rms > 0, rms, rms.max())
        unknowns = len(task.start) + len(task.model.states) - len(known_states(task.model, record))
        rivals = task.many or task.has_priors or counts.sum() >= unknowns + 2
        held = rivals & too_few_spare(counts, unknowns) & np.isnan(known)
        noise = Noise(known, noise_floor() * size, np.where(held, ASSUMED * size, np.nan), robust)
        return Measurement(task, channels, y, noise, profile)

    def whitened(self, values: SameArray) -> SameArray:
        """Values (sample, channel, ...), scaled so that each channel's noise has one level."""
        if self.profile is None:
            return values
        return cast(
            SameArray, values / self.profile.reshape(self.y.shape + (1,) * (values.ndim - 2))
        )

    @cached_property
    def log_profile(self) -> float:
        """What `whitened` takes out of the negative log likelihood."""
        return 0.0 if self.profile is None else float(np.log(self.profile[self.y == self.y]).sum())

    @cached_property
    def counts(self) -> Int[np.ndarray, " channel"]:
        return (~np.isnan(self.y)).sum(0)

    @cached_property
    def spread(self) -> ByChannel:
        """Each channel's size: its standard deviation, or if it is constant its RMS."""
        y, seen = self.y, np.maximum(self.counts, 1)
        mean = np.where(y == y, y, 0).sum(0) / seen
        deviation = np.sqrt(np.fmax((y - mean) ** 2, 0).sum(0) / seen)
        return np.where(deviation > self.noise.floor, deviation, 1e6 * self.noise.floor)

    def noise_levels(self) -> list[NoiseLevel]:
        return self.noise.unknown_levels(self.channels, self.counts)


def given_noise(
    record: Record, channels: Sequence[str], y: Signals
) -> tuple[ByChannel, Signals | None]:
    """The RMS of each channel's given levels, or NaN; and their profile, if any vary."""
    levels = [record.sigma.get(name, np.nan) for name in channels]
    if not any(map(np.ndim, levels)):
        return np.array(levels), None
    by_sample = np.where(y == y, np.column_stack(np.broadcast_arrays(*levels)), 0)
    known = np.sqrt((by_sample**2).sum(0) / (y == y).sum(0))
    return known, np.where(by_sample > 0, by_sample / known, 1)
