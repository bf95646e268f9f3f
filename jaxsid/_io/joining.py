"""Putting channels that have clocks of their own on one, without inventing measurements."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxsid._core.errors import InputError, warn
from jaxsid._core.types import Signal
from jaxsid._data.holds import upsampled

_ON_THE_GRID = 0.02  # of a step
_FINER = 16  # times the rate, at which a spline follows any band-limited signal to 1e-5
_LONG_GAP = 5  # of a channel's own steps


class Sampled(NamedTuple):
    t: Signal
    values: Signal

    @property
    def step(self) -> float:
        return float(np.median(np.diff(self.t)))


def _measured(name: str, channel: Sampled) -> Sampled:
    seen = ~np.isnan(channel.values)
    if seen.sum() < 2:
        raise InputError(f"{name!r} has fewer than two samples, so it cannot be joined.")
    return Sampled(channel.t[seen], np.asarray(channel.values[seen], float))


def join_channels(
    inputs: Mapping[str, Sampled], outputs: Mapping[str, Sampled], hold: str
) -> tuple[Signal, dict[str, Signal], dict[str, Signal]]:
    """The fastest channel's times, for as long as all inputs last, or else all outputs.

    Inputs are interpolated. An output keeps its count of samples, and is NaN between them.
    """
    given = [*outputs.values(), *inputs.values()]
    inputs, outputs = (
        {k: _measured(k, v) for k, v in group.items()} for group in (inputs, outputs)
    )
    lasting = (inputs or outputs).values()
    start = max(channel.t[0] for channel in lasting)
    # An input's last sample stands for the step that follows it.
    end = min(channel.t[-1] + channel.step * 0.95 * bool(inputs) for channel in lasting)
    if inputs and outputs:
        end = min(end, max(channel.t[-1] for channel in outputs.values()))
    finest = min(channel.step for channel in given)
    t = _covering(next(c for c in given if c.step < 1.001 * finest), start, end)
    if len(t) < 2 or any(c.t[0] > t[-1] or c.t[-1] < t[0] for c in outputs.values()):
        every = {**inputs, **outputs}.items()
        spans = "; ".join(f"{name!r} from {c.t[0]:.9g} to {c.t[-1]:.9g} s" for name, c in every)
        raise InputError(f"The channels do not overlap in time: {spans}. Read them apart.")
    for name, channel in inputs.items():
        if (gap := np.diff(channel.t).max()) > _LONG_GAP * channel.step:
            warn(f"The input {name!r} is interpolated across a gap of {gap:.3g} s.")
    driven = {name: _interpolated(channel, t, hold) for name, channel in inputs.items()}
    return t, driven, {name: _at_nearest(channel, t) for name, channel in outputs.items()}


def _covering(channel: Sampled, start: float, end: float) -> Signal:
    """Its times within that span, continued by its own step where they fall short."""
    t, step = channel.t, channel.step
    start, end = start - _ON_THE_GRID * step, end + _ON_THE_GRID * step
    if start > t[-1] or end < t[0]:
        return np.zeros(0)
    before, after = (max(0, int(gap / step)) for gap in (t[0] - start, end - t[-1]))
    earlier = np.round(t[0] - step * np.arange(before, 0, -1), 12) + 0.0  # not -0
    t = np.concatenate([earlier, t, t[-1] + step * np.arange(1, after + 1)])
    return t[(t >= start) & (t <= end)]


def _interpolated(channel: Sampled, t: Signal, hold: str) -> Signal:
    from scipy.interpolate import CubicSpline

    if hold == "bandlimited":
        if np.ptp(np.diff(channel.t)) > _ON_THE_GRID * channel.step:
            raise InputError('hold="bandlimited" needs evenly spaced inputs. Use hold="cubic".')
        values = np.asarray(upsampled(channel.values, _FINER))
        channel = Sampled(np.linspace(channel.t[0], channel.t[-1], len(values)), values)
    if hold in ("cubic", "bandlimited"):
        return CubicSpline(channel.t - t[0], channel.values)(t - t[0])
    if hold == "linear":
        return np.interp(t, *channel)
    before = np.searchsorted(channel.t, t + _ON_THE_GRID * np.diff(t).min(), "right") - 1
    return channel.values[before.clip(0)]


def _at_nearest(channel: Sampled, t: Signal) -> Signal:
    """Each sample moves to the nearest of those times, along a spline if it is not there."""
    step = float(np.median(np.diff(t)))
    nearest = np.rint(np.interp(channel.t, t, np.arange(len(t)))).astype(int)
    offset = np.abs(t[nearest] - channel.t)
    reached = (t[nearest] >= channel.t[0]) & (t[nearest] <= channel.t[-1]) & (offset < 0.51 * step)
    exact, values = offset <= _ON_THE_GRID * step, np.full(len(t), np.nan)
    if (moved := reached & ~exact).any():
        values[nearest[moved]] = _interpolated(channel, t[nearest[moved]], "cubic")
    values[nearest[exact]] = channel.values[exact]
    return values
