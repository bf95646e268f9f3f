"""Preparing records. Each function returns a new record, and leaves the old one as it was."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from jaxsid._core.errors import InputError, one_of, positive_number, unknown_name, whole_number
from jaxsid._core.types import Signal
from jaxsid._data.overload import clipped_samples
from jaxsid._data.record import Record, require_complete, require_record
from jaxsid._data.stencils import derivative

Names = Sequence[str] | None
_STREAM = 0x4015E  # keeps added noise apart from a signal that was drawn with the same seed


def channel(record: Record, name: str) -> np.ndarray:
    found = require_record(record).inputs | record.outputs
    if name not in found:
        raise unknown_name(name, found, "channel", "The record")
    return np.asarray(found[name])


def _mapped(
    record: Record, channels: Names, change: Callable[[Signal], Signal], **more: object
) -> Record:
    """Change the named channels, or all. Their known noise levels no longer hold."""
    names = [*require_record(record).inputs, *record.outputs] if channels is None else channels
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        channel(record, name)
    inputs, outputs = (
        {name: change(np.asarray(y)) if name in names else y for name, y in group.items()}
        for group in (record.inputs, record.outputs)
    )
    sigma = {name: level for name, level in record.sigma.items() if name not in names}
    return record.replace(**{"inputs": inputs, "outputs": outputs, "sigma": sigma} | more)


def _filtered(
    record: Record, edges: Sequence[float], kind: str, order: int, channels: Names
) -> Record:
    from scipy.signal import butter, sosfiltfilt

    require_complete(require_record(record), "A filter")
    edges = [positive_number(edge, "the cut-off") for edge in edges]
    if not (np.diff([*edges, record.fs / 2]) > 0).all():
        raise InputError(
            f"The cut-offs {edges} Hz must rise and lie below half the sampling rate, "
            f"{record.fs / 2:g} Hz. Check that they are in Hz."
        )
    sections = butter(
        whole_number(order, "order"), np.squeeze(edges), kind, fs=record.fs, output="sos"
    )
    settling = min(len(record) - 1, int(2 * order * record.fs / min(np.diff([0, *edges]))))
    return _mapped(record, channels, lambda y: sosfiltfilt(sections, y, padlen=settling))


def lowpass(record: Record, cutoff: float, *, order: int = 4, channels: Names = None) -> Record:
    """Remove what lies above `cutoff` Hz, without shifting the phase.

    A Butterworth filter of this `order` runs forwards and backwards over the named `channels`,
    or all. Keep the harmonics that a nonlinear term makes, or its estimate is biased.
    """
    return _filtered(record, [cutoff], "lowpass", order, channels)


def highpass(record: Record, cutoff: float, *, order: int = 4, channels: Names = None) -> Record:
    """Remove what lies below `cutoff` Hz. Options are as for `lowpass`."""
    return _filtered(record, [cutoff], "highpass", order, channels)


def bandpass(
    record: Record, low: float, high: float, *, order: int = 4, channels: Names = None
) -> Record:
    """Keep what lies between `low` and `high` Hz. Options are as for `lowpass`."""
    return _filtered(record, [low, high], "bandpass", order, channels)


def detrend(record: Record, degree: int = 1, *, channels: Names = None) -> Record:
    """Subtract a polynomial in time: the mean if `degree` is 0, a line if it is 1."""
    whole_number(degree, "degree", 0)

    def change(y: Signal) -> np.ndarray:
        seen = ~np.isnan(y)
        if seen.sum() <= degree:
            raise InputError(f"A channel has {seen.sum()} samples, too few for degree {degree}.")
        return y - np.polynomial.Legendre.fit(record.t[seen], y[seen], degree)(record.t)

    return _mapped(record, channels, change, sigma=require_record(record).sigma)


def drop_clipped(record: Record) -> Record:
    """Mark as not measured the samples at which an output ran into the limit of its sensor."""
    outputs = require_record(record).outputs.items()
    return record.replace(
        outputs={name: np.where(clipped_samples(np.asarray(y)), np.nan, y) for name, y in outputs}
    )


def decimate(record: Record, factor: int) -> Record:
    """Keep every `factor`-th sample, after a zero-phase low-pass at 80% of the new Nyquist rate."""
    if whole_number(factor, "factor") == 1:
        return require_record(record)
    smooth = lowpass(record, 0.4 * require_record(record).fs / factor, order=10)
    return smooth[::factor].replace(hold=record.hold if record.hold == "bandlimited" else "cubic")


def resample(record: Record, fs: float | None = None) -> Record:
    """Put a record on an even grid, at its usual rate or a higher one, by cubic splines.

    Missing samples and gaps are filled in, so use it only where they are short.
    """
    from scipy.interpolate import CubicSpline

    rate = require_record(record).fs if fs is None else positive_number(fs, "fs")
    if rate < 0.9 * record.fs:
        raise InputError(f"Going down to {rate:g} Hz would alias. Use `decimate` first.")
    t = np.append(0, np.cumsum(record.clock.steps()))
    even = np.arange(int(t[-1] * rate + 1e-6) + 1) / rate

    def change(y: Signal) -> np.ndarray:
        seen = ~np.isnan(y)
        if seen.sum() < 2:
            raise InputError("A channel has fewer than two samples, so it cannot be resampled.")
        return CubicSpline(t[seen], y[seen])(even.clip(t[seen][0], t[seen][-1]))

    return _mapped(record, None, change, t=record.t[0] + even)


def _with_output(record: Record, source: str, name: str, y: Signal, suffix: str) -> Record:
    if name in record.outputs or name in record.inputs:
        raise InputError(f"The record already has a channel {name!r}. Choose another name.")
    units = record.units | ({name: record.units[source] + suffix} if source in record.units else {})
    return record.replace(outputs=record.outputs | {name: y}, units=units)


def differentiate(record: Record, source: str, name: str, *, width: int = 7) -> Record:
    """Add the time derivative of the channel `source` as the output `name`.

    It is the slope of a sixth-degree polynomial fitted to `width` samples. A greater width
    smooths the noise, which differentiation amplifies.
    """
    y = channel(record, source)
    if len(record) < 2:
        raise InputError("One sample has no derivative. Give a longer record.")
    stencil = derivative(record.clock.steps(), whole_number(width, "width", 2))
    return _with_output(record, source, name, stencil(y), "/s")


def integrate(record: Record, source: str, name: str, *, initial: float = 0.0) -> Record:
    """Add the integral of the channel `source`, from `initial`, as the output `name`.

    An offset in the source grows into a drift; `highpass` or `detrend` removes it.
    """
    from scipy.interpolate import CubicSpline

    y = channel(record, source)
    if len(record) < 2 or np.isnan(y).any():
        raise InputError(f"{source!r} has missing samples, or only one. Fill them with `resample`.")
    t = np.append(0, np.cumsum(record.clock.steps()))
    return _with_output(record, source, name, initial + CubicSpline(t, y).antiderivative()(t), " s")


def add_noise(
    record: Record,
    share: float,
    *,
    kind: Literal["gaussian", "uniform"] = "gaussian",
    seed: int = 0,
    channels: Names = None,
) -> Record:
    """Add white noise to the named `channels`, or to the outputs.

    `share` times a channel's RMS is the standard deviation of Gaussian noise, or the half-width
    of uniform noise. The same `seed` gives the same noise.
    """
    one_of(kind, "kind", ("gaussian", "uniform"))
    if share != 0:
        positive_number(share, "share")
    draw = np.random.default_rng([_STREAM, whole_number(seed, "seed", 0)])

    def change(y: Signal) -> np.ndarray:
        unit = draw.standard_normal(len(y)) if kind == "gaussian" else draw.uniform(-1, 1, len(y))
        return y + share * np.sqrt(np.nanmean(y**2)) * unit

    return _mapped(
        record, list(require_record(record).outputs) if channels is None else channels, change
    )
