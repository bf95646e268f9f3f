"""The first part of a record, which is easier to fit from a poor start than the whole."""

import numpy as np
from jaxtyping import Int

from jaxsid._data.spectra import shortest_period
from jaxsid._integrate.grid import Grid
from jaxsid._likelihood.residuals.measurement import Measurement


def half_cycle(measurement: Measurement) -> float:
    """As a share of the record."""
    return shortest_period(measurement.y) / len(measurement.y) / 2


def first_points(
    measurement: Measurement, grid: Grid, share: float, own: int
) -> tuple[int, Int[np.ndarray, " channel"]]:
    """The points in that share, for a term with `own` unknowns; and the values measured there."""
    y = grid.at_points(measurement.y)
    activity = np.nansum(((y - np.nanmedian(y, axis=0)) / measurement.spread) ** 2, axis=1)
    onset = int(np.argmax(activity >= 0.25 * activity.max()))  # a record may start with silence
    onset *= onset > 0 and activity[: onset // 2 + 1].mean() < 0.02 * activity.max()
    measured = np.cumsum((~np.isnan(y)).sum(1))
    least = int(np.searchsorted(measured, 3 * (len(measurement.task.start) + own)))
    points = max(onset + int(share * (len(y) - onset)), least + 1, 8)
    return points, (~np.isnan(y[:points])).sum(0)
