"""A first guess at the states from which a record starts."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._models.dynamics import Links, find_links, known_states
from jaxsid._models.staging import Staged

EARLY = 5  # samples, from which a state is read


def measured_links(measurement: Measurement, system: Staged) -> Links:
    """Which states the channels read, as far as guessing the initial ones needs."""
    model, record = measurement.task.model, measurement.task.data
    unknown = set(model.states) - set(known_states(model, record))
    if unknown and (model.observe or not unknown <= set(measurement.channels)):
        return find_links(model, system, measurement.task.start, record.t[0], exact=False)
    return Links(
        {model.states.index(n): c for c, n in enumerate(measurement.channels) if n in unknown}, {}
    )


class Reading(NamedTuple):
    """A state as a weighted sum of the first samples of one channel."""

    channel: int
    samples: Int[np.ndarray, " early"]
    weights: Float[np.ndarray, " early"]


def state_readings(measurement: Measurement, links: Links) -> dict[int, Reading]:
    """For the states that are measured at the start, and for their rates."""
    t, readings = measurement.task.data.t, {}
    for state, channel in links.channel.items():
        at = np.flatnonzero(~np.isnan(measurement.y[:2000, channel]))[:EARLY]
        if len(at) and at[0] <= 2 + len(measurement.y) // 500:
            readings[state] = Reading(channel, at, np.eye(len(at))[0])
    for state, (channel, at, _) in list(readings.items()):
        if len(at) > 1 and state in links.rate:
            slope = _slope_weights(tuple((t[at] - t[at[0]]).tolist()))
            readings.setdefault(links.rate[state], Reading(channel, at, slope))
    return readings


def guess_states(measurement: Measurement, links: Links) -> np.ndarray:
    """Initial states: known, read from the first samples, or else zero."""
    model, x0 = measurement.task.model, np.zeros(len(measurement.task.model.states))
    for state, (channel, at, weights) in state_readings(measurement, links).items():
        x0[state] = weights @ measurement.y[at, channel]
    known = known_states(model, measurement.task.data)
    return np.array([known.get(name, x) for name, x in zip(model.states, x0, strict=True)])


@lru_cache(16)
def _slope_weights(elapsed: tuple[float, ...]) -> np.ndarray:
    """They give the slope at the first point of a parabola, or line, fitted to a few points."""
    powers = (np.array(elapsed) / elapsed[-1]) ** np.arange(min(3, len(elapsed)))[:, None]
    return np.linalg.solve(powers @ powers.T, powers)[1] / elapsed[-1]
