"""A first guess at the states from which a record starts."""

from functools import lru_cache

import numpy as np

from jaxsid._models.dynamics import Links, find_links, known_states
from jaxsid._models.staging import Staged
from jaxsid._residuals.measurement import Measurement


def measured_links(measurement: Measurement, system: Staged) -> Links:
    """Which states the channels read, as far as guessing the initial ones needs."""
    model, record = measurement.task.model, measurement.task.data
    unknown = set(model.states) - set(known_states(model, record))
    if unknown and (model.observe or not unknown <= set(measurement.channels)):
        return find_links(model, system, measurement.task.start, record.t[0], exact=False)
    return Links(
        {model.states.index(n): c for c, n in enumerate(measurement.channels) if n in unknown}, {}
    )


def guess_states(measurement: Measurement, links: Links) -> np.ndarray:
    """Initial states: known, read from the first samples, or else zero."""
    model, record, (channel, rate) = measurement.task.model, measurement.task.data, links
    known = known_states(model, record)
    x0 = np.array([known.get(name, 0.0) for name in model.states])
    early = {
        state: np.flatnonzero(~np.isnan(measurement.y[:2000, c]))[:5]
        for state, c in channel.items()
    }
    early = {
        state: at
        for state, at in early.items()
        if len(at) and at[0] <= 2 + len(measurement.y) // 500
    }
    for state, at in early.items():
        y = measurement.y[at, channel[state]]
        x0[state] = known.get(model.states[state], y[0])
        if len(at) > 1 and state in rate and rate[state] not in early:
            slope = _slope_weights(tuple((record.t[at] - record.t[at[0]]).tolist())) @ y
            x0[rate[state]] = known.get(model.states[rate[state]], slope)
    return x0


@lru_cache(16)
def _slope_weights(elapsed: tuple[float, ...]) -> np.ndarray:
    """They give the slope at the first point of a parabola, or line, fitted to a few points."""
    powers = (np.array(elapsed) / elapsed[-1]) ** np.arange(min(3, len(elapsed)))[:, None]
    return np.linalg.solve(powers @ powers.T, powers)[1] / elapsed[-1]
