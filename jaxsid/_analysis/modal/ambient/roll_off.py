"""Where a low-pass or a high-pass filter cuts a record's spectrum off.

A structure's response also falls steeply beyond its last mode, but on logarithmic axes that fall
is convex: steep at the peak, and ever gentler. A filter's is concave: it has a knee and no peak.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsid._analysis.modal.ambient.bands import FEWEST_LINES, Spectrum
from jaxsid._analysis.modal.request import Band
from jaxsid._core.views import Diagnostic

_STEP = 0.005  # of the grid of log frequency, which resolves an elliptic filter's edge
_AVERAGED = 24  # lines at the least, which leaves about 1 dB of scatter
_LINE_ERROR = 5.6  # dB, the standard deviation of one line of a random signal
_FIRST_LINE = 60  # below which that many lines span half an octave, and blur a peak into a knee
_TAPERED = 0.1  # of the record; without a taper, leakage would fill the stop band
_PEAK_STEPS = 61  # 30% in frequency; whatever is narrower is a peak, and no plateau
_PEAK_ERRORS = 3.0  # of the level, by which a peak stands out beyond 1 dB of ripple
_NARROW = 3.0  # dB above the median around it; the round lobes of a stop band have under one
# A cliff falls by 6 dB, and by a further 60 dB a decade, within half an octave. A filter of up to
# the fourth order does not, and its poles are so damped that they are taken as background anyway.
_CLIFF_DROP, _CLIFF_SLOPE, _CLIFF_STEPS = 6.0, 60.0, 70
_DEEP = 20.0  # dB that it must fall in all, if there is room; the forces' colour has lesser steps
_KNEE_STEPS = 140  # an octave before a cliff's foot, in which its knee is sought
_KNEE_HEIGHT, _KNEE_ERRORS = 2.0, 4.0  # above any convex curve: dB, plus errors of the level
_FULL_FALL, _FALL_STEPS = 40.0, 170  # dB, and the steps that a sixth-order filter takes for that
_FLATTENING = 1.1  # the second half's steps over the first's; a mode's skirt alone gives ten
_ABOVE_FLOOR = 6.0  # dB; nearer to a floor of noise, every fall flattens
_HALF_POWER = 3.0  # dB
_ROOM = 1.05  # a band reaches this far beyond a frequency that is asked for, to hold its peak
_FLANK = 10.0  # dB below the knee; the way from there to the knee measures how round it is


class SmoothedSpectrum(NamedTuple):
    """The smoothed spectrum, in order towards the end at which a filter is sought."""

    f: Float[np.ndarray, " step"]
    level: Float[np.ndarray, " step"]  # in dB
    error: Float[np.ndarray, " step"]  # in dB


class RollOff(NamedTuple):
    end: float  # the last frequency that the filter leaves alone
    peaks: Float[np.ndarray, " peak"]  # the frequencies of those beyond it


def passband(
    y: Float[np.ndarray, "sample channel"], dt: float, band: Band, asked: tuple[float, ...]
) -> tuple[Band, list[Diagnostic]]:
    """The frequencies between any roll-offs that reach into the band, and what they leave out."""
    from scipy.signal.windows import tukey

    spectrum = Spectrum.of((y - y.mean(0)) * tukey(len(y), _TAPERED)[:, None], dt)
    rising = _levels(spectrum)
    below, above = _roll_off(SmoothedSpectrum(*(x[::-1] for x in rising))), _roll_off(rising)
    low, high = 0.0, np.inf
    remarks: list[Diagnostic] = []
    if above and spectrum.count_in((band[0], above.end)) > FEWEST_LINES:
        high = max([above.end, *(frequency * _ROOM for frequency in asked)])
        remarks += _left_out(above, (high, band[1]), "above")
    if below and spectrum.count_in((below.end, min(band[1], high))) > FEWEST_LINES:
        low = min([below.end, *(frequency / _ROOM for frequency in asked)])
        remarks += _left_out(below, (band[0], low), "below")
    return (low, high), remarks


def _levels(spectrum: Spectrum) -> SmoothedSpectrum:
    """Each channel counts by its usual level, so that one with a tall peak does not count less."""
    power, count = np.abs(spectrum.y) ** 2, len(spectrum.f)
    level = 10 * np.log10(power @ (1 / (np.median(power, axis=0) + 1e-300)) + 1e-300)
    lines = np.exp(np.arange(np.log(_FIRST_LINE), np.log(count), _STEP))
    reach = np.maximum(_STEP * lines, _AVERAGED / 2)
    firsts, lasts = (np.clip(x, 0, count).astype(int) for x in (lines - reach, lines + reach))
    sums = np.append(0, np.cumsum(level))  # a mean of levels passes over tones
    means = (sums[lasts] - sums[firsts]) / (lasts - firsts)
    return SmoothedSpectrum(lines * spectrum.f[0], means, _LINE_ERROR / np.sqrt(lasts - firsts))


def _roll_off(levels: SmoothedSpectrum) -> RollOff | None:
    from scipy.signal import find_peaks

    f, level, error = levels
    peaks = find_peaks(level, prominence=_PEAK_ERRORS * error + 1, wlen=_KNEE_STEPS)[0]
    for foot in _cliff_feet(level):
        start = max([foot - _KNEE_STEPS, 0, *peaks[peaks < foot]])
        fall = level[start : foot + 1]
        if start in peaks:
            fall = _without_skirt(fall)
        heights = _above_convex_hull(fall)
        knee = int(heights.argmax())
        is_below = fall[knee:] < fall[knee] - _FLANK
        is_knee = heights[knee] > _KNEE_HEIGHT + _KNEE_ERRORS * error[start + knee]
        is_last = level[foot:].max() < level[start + knee]  # nothing stronger may be cut off
        if is_knee and is_below.any() and is_last and _keeps_falling(level[start + knee :]):
            end = start + max(knee - int(is_below.argmax()) // 2, knee // 2)
            return RollOff(float(f[end]), f[_narrow(level, peaks[peaks > end])])
    return None


def _keeps_falling(level: Float[np.ndarray, " step"]) -> bool:
    """Whether the second half of a fall from a knee is about as steep as the first.

    A faint mode on a slope makes a knee too, but its skirt soon flattens.
    """
    ceiling = np.maximum.accumulate(level[::-1])[::-1]
    drops = level[0] - ceiling[:_FALL_STEPS]
    is_cut_short = len(level) < _FALL_STEPS // 2 and drops[-1] < _DEEP
    depth = drops[-1] if is_cut_short else min(drops[-1] - _ABOVE_FLOOR, _FULL_FALL)
    if drops[-1] < level[0] - ceiling[-1] - _ABOVE_FLOOR:  # no floor of noise is near
        depth = _FULL_FALL
    middle, bottom = np.searchsorted(drops, [depth / 2, depth])
    return bool(bottom < len(drops) and bottom - middle <= _FLATTENING * middle + 1)


def _without_skirt(fall: Float[np.ndarray, " step"]) -> Float[np.ndarray, " step"]:
    """Levels from a peak's top on, without that resonance, whose skirt would hide a near knee."""
    half_width = max(int(np.argmax(fall < fall[0] - _HALF_POWER)), 1)
    return fall + 10 * np.log10(1 + (np.arange(len(fall)) / half_width) ** 2)


def _cliff_feet(level: Float[np.ndarray, " step"]) -> np.ndarray:
    """The steps at which the level between peaks has fallen steeply, and for good."""
    from scipy.ndimage import grey_opening

    floor = grey_opening(np.pad(level, _PEAK_STEPS, mode="edge"), _PEAK_STEPS)
    ceiling = np.maximum.accumulate(floor[_PEAK_STEPS:-_PEAK_STEPS][::-1])[::-1]
    is_foot = np.zeros(len(level), bool)
    is_near_end = np.arange(len(level)) >= len(level) - _CLIFF_STEPS // 2
    for steps in range(1, min(_CLIFF_STEPS, len(level))):
        top, foot = ceiling[:-steps], ceiling[steps:]
        is_steep = top - foot > _CLIFF_DROP + _CLIFF_SLOPE * steps * _STEP / np.log(10)
        is_foot[steps:] |= is_steep & ((top - ceiling[-1] > _DEEP) | is_near_end[steps:])
    return np.flatnonzero(is_foot)


def _above_convex_hull(level: Float[np.ndarray, " step"]) -> Float[np.ndarray, " step"]:
    """The height of each value above the highest convex curve that lies below all."""
    corners = [0]
    while (last := corners[-1]) < len(level) - 1:
        slopes = (level[last + 1 :] - level[last]) / np.arange(1, len(level) - last)
        corners.append(last + 1 + int(slopes.argmin()))
    return level - np.interp(np.arange(len(level)), corners, level[corners])


def _narrow(level: Float[np.ndarray, " step"], peaks: np.ndarray) -> np.ndarray:
    """The peaks that are no lobes between the notches of a stop band."""
    from scipy.ndimage import median_filter

    usual = median_filter(level, _PEAK_STEPS // 2, mode="nearest")
    return peaks[level[peaks] - usual[peaks] > _NARROW]


def _left_out(roll_off: RollOff, lost: Band, side: str) -> Iterator[Diagnostic]:
    if lost[0] >= lost[1]:
        return
    peaks = np.sort(roll_off.peaks[(lost[0] < roll_off.peaks) & (roll_off.peaks < lost[1])])
    at = ", ".join(f"{frequency:.3g}" for frequency in peaks)
    omitted = f"the peak at {at} Hz, which may be an alias, is" if at else "any pole beyond is"
    message = (
        f"The spectrum falls away {side} {roll_off.end:.3g} Hz, as behind a filter, so the band "
        f"ends there and {omitted} left out. If there was no filter, give a `band` beyond that, "
        "or name a mode there with `near`."
    )
    yield Diagnostic("doubtful_pole", (), message, "note")
