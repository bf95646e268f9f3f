"""The measured outputs of a time record, with their noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Int

from jaxsid._compile.tracing import is_traced
from jaxsid._data.record import Record
from jaxsid._errors import InputError, listed
from jaxsid._models.dynamics import measured_channels
from jaxsid._objective.method import Task
from jaxsid._residuals.noise import Noise
from jaxsid._types import ByChannel, Signals


@dataclass(frozen=True, eq=False)
class Measurement:
    task: Task[Record]
    channels: tuple[str, ...]
    y: Signals  # NaN where nothing was measured
    noise: Noise

    @staticmethod
    def of(task: Task[Record], robust: bool = False) -> "Measurement":
        record = task.data
        if is_traced(record):
            raise InputError(
                "The record is traced by jit, grad or vmap. Build the objective outside the "
                "transformation; `fit_many` fits a batch of records."
            )
        channels = measured_channels(task.model, record)
        y = np.stack([record.outputs[name] for name in channels], axis=1)
        if not np.fmax(y * y, 0).any():
            raise InputError(
                f"The record of {listed(channels)} is zero throughout, so there is nothing to fit. "
                "Check the channel."
            )
        return Measurement(task, channels, y, Noise.of(y, channels, record.sigma, robust))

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

    def estimated(self, values: ByChannel) -> dict[str, float]:
        """By name, the entries of the channels whose noise level is not known."""
        pairs = zip(self.channels, values, self.noise.known, strict=True)
        return {name: value for name, value, known in pairs if np.isnan(known)}
