"""Further blows in a record that dies away, such as the footfalls after a first one.

A free decay can be predicted from its own past, however its modes beat. A blow cannot.
"""

import numpy as np
from jaxtyping import Bool, Float

_MOST_CHANNELS = 4  # principal components; a blow that matters shows in the strongest
_IN_BAND = 0.95  # of the power, that the predicted band must hold
_OVERSAMPLING = 2.5  # of that band: more would put a smooth blow's surprise under the noise
_PAST = 16  # samples of each channel, which predict eight modes, and span about three cycles
_AHEAD = 3  # samples, about half a cycle, in which a blow changes the motion fully
_EQUATIONS = 3  # for each coefficient of the predictor, at the least
_SURPRISE = 80  # times the median of a square: six deviations, which noise does not reach
_RINGING = 6  # samples at the end, which the reduction's filter spoils
_REWEIGHTINGS = 6  # after which the weights hardly change
_CHANGES = 2e-3  # of the power at the time; a joint that rattles or slips makes lesser errors
_CHANGES_MUCH = 0.02  # of that power: a seventh of the amplitude
_MATTERS = 1e-4  # of the peak power; a blow of under 1% of the amplitude moves no frequency


def free_stretches(y: Float[np.ndarray, "sample channel"], first: int) -> list[slice] | None:
    """The stretches between blows, from the sample `first` on; None if all of that is free."""
    signal, step = _reduced(y[first:])
    if len(signal) - _PAST - _AHEAD < _EQUATIONS * _PAST * signal.shape[1]:
        return None
    power = np.sum(signal**2, axis=1)
    errors = _prediction_errors(signal, _MATTERS * power.max())
    is_struck = np.pad(_surprises(errors, power), (len(power) - len(errors), 0))
    if not is_struck.any():
        return None
    # A surprise comes up to `_AHEAD` samples after its cause, and the reduction blurs it further.
    is_struck = np.convolve(is_struck, np.ones(2 * _AHEAD + 1), "same") > 0
    is_struck[:_PAST] = True  # the first blow may last too, and nothing predicts these samples
    edges = first + step * np.flatnonzero(np.diff(~is_struck, prepend=False, append=False))
    return [slice(int(start), int(stop)) for start, stop in edges.reshape(-1, 2)]


def _reduced(y: Float[np.ndarray, "sample channel"]) -> tuple[np.ndarray, int]:
    """The strongest principal components, at every `step`-th sample; and that step."""
    from scipy.signal import resample_poly

    if y.shape[1] > _MOST_CHANNELS:
        y = y @ np.linalg.svd(y, full_matrices=False)[2][:_MOST_CHANNELS].T
    power = np.sum(np.abs(np.fft.rfft(y - y.mean(0), axis=0)) ** 2, axis=1)
    above_noise = np.cumsum(power * (power > _SURPRISE * np.median(power)))
    top = np.searchsorted(above_noise, _IN_BAND * above_noise[-1]) or len(power)
    step = max(int(len(power) / (_OVERSAMPLING * top)), 1)
    return resample_poly(y, 1, step, axis=0, padtype="antireflect")[:-_RINGING], step


def _prediction_errors(
    signal: Float[np.ndarray, "sample channel"], harmless: float
) -> Float[np.ndarray, " predicted"]:
    """The squared errors of a linear prediction, for all samples that have a past."""
    windows = np.lib.stride_tricks.sliding_window_view(signal[:-_AHEAD], _PAST, axis=0)
    past = np.column_stack([windows.reshape(len(windows), -1), np.ones(len(windows))])
    later, weights = signal[-len(past) :], np.ones((len(past), 1))
    for _ in range(_REWEIGHTINGS):  # so that errors of over three deviations do not bend it
        coefficients = np.linalg.lstsq(weights * past, weights * later)[0]
        errors = np.sum((later - past @ coefficients) ** 2, axis=1)
        outlier = harmless + _SURPRISE * np.median(errors) / 4
        weights = 1 / np.hypot(1, errors[:, None] / outlier)
    return errors


def _surprises(
    errors: Float[np.ndarray, " predicted"], power: Float[np.ndarray, " sample"]
) -> Bool[np.ndarray, " predicted"]:
    """Where the error leaps above what it was before, by enough to matter."""
    from scipy.ndimage import maximum_filter1d, median_filter

    # A nonlinear decay is predicted poorly while it is large, but that error only ever falls.
    recent = median_filter(errors, _PAST + 1, mode="reflect")
    usual = np.maximum(np.minimum.accumulate(recent), np.median(errors))
    present = maximum_filter1d(power[-len(errors) :], _PAST)
    limits = np.maximum(_SURPRISE * usual, _CHANGES * present).clip(_MATTERS * power.max())
    is_large = errors > limits
    # A blow spoils every prediction that looks ahead across it; a lone error must be larger.
    is_repeated = np.convolve(is_large, np.ones(_PAST), "same") >= _AHEAD
    is_sure = is_large & (is_repeated | (errors > _CHANGES_MUCH * present))
    return is_large if is_sure.any() else is_sure
