"""Peaks that are a machine's tones, although its speed wanders.

A mode under random forces swells and fades, and its envelope has Rayleigh's distribution. A tone's
envelope is steady, as long as the band around it holds all of the frequencies that it visits.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxsid._analysis.modal.ambient.peaks import Peaks
from jaxsid._analysis.modal.poles import Pole
from jaxsid._core.views import Diagnostic

_STEADY = 0.3  # e-foldings over the record, under which a pole is a tone
_WIDEST = 0.05  # of its frequency, that a tone may stray; five deviations of a 1% wander
_FEWEST_LINES = 8  # on each side of a peak, for an envelope
_WIDENING = 1.6  # from one trial band to the next
_ENDS = 0.05  # of the record at each end, where a narrow band rings
_RAYLEIGH = 0.523  # the standard deviation of a random mode's envelope, over its mean
# In a record of `n` e-foldings that ratio is smaller by about `sqrt(n / (n + 3))`, and its
# logarithm scatters by about `0.7 / sqrt(n + 3)`.
_SHORT, _SCATTER = 3.0, 0.7
_LARGEST_RIPPLE = 0.8  # of a random mode's; a tone with two thirds of the band's power has that
# Deviations by which an envelope is steadier than a random mode's. Of 1,800 simulated modes with
# 1 to 55 e-foldings, none reached the first, two the second, and one in 40 the third.
_SURE, _SUSPECT, _HINT = 5.0, 3.8, 2.0
_HIGHEST_ORDER = 12  # beyond which some multiple of a tone lies near almost any mode
_STRAY = 0.02  # the share of the time that a tone may spend beyond each end of its range


class Envelope(NamedTuple):
    """Of the band around a pole in which it is steadiest."""

    steadiness: float  # in standard deviations of a random mode's
    frequency: float  # the mean, in Hz
    low: float  # the range of its instantaneous frequency
    high: float


class Tones(NamedTuple):
    """Poles of a fit, by their indices."""

    sure: dict[int, Envelope]  # the strongest pole of each tone
    sidebands: set[int]  # further poles that only describe a tone's wander
    envelopes: dict[int, Envelope]  # of the other narrow poles


def find_tones(peaks: Peaks) -> Tones:
    tones = Tones({}, set(), {})
    eigenvalues, spacing = peaks.eigenvalues, peaks.zoom.spacing
    for i in map(int, np.argsort(-peaks.powers)):
        frequency, half_width = eigenvalues[i].imag, -eigenvalues[i].real
        if i in tones.sidebands or abs(half_width) > max(_WIDEST * frequency / 2, spacing):
            continue
        envelope = _steadiest(peaks, i)
        if envelope.steadiness > _SURE:
            tones.sure[i] = envelope
            tones.sidebands.update(_sidebands(peaks, i, envelope) - {*tones.sure, *tones.envelopes})
        elif 2 * np.pi * half_width / spacing < _STEADY:
            tones.sure[i] = Envelope(np.inf, frequency, frequency, frequency)
        else:
            tones.envelopes[i] = envelope
    return tones


def _steadiest(peaks: Peaks, i: int) -> Envelope:
    zoom, frequency, half_width = (
        peaks.zoom,
        peaks.eigenvalues[i].imag,
        abs(peaks.eigenvalues[i].real),
    )
    best = Envelope(-np.inf, frequency, frequency, frequency)
    reach = _FEWEST_LINES * zoom.spacing + 2 * half_width
    widest, middle = max(reach, _WIDEST * frequency), frequency
    while reach <= widest:
        lines = zoom.around(middle, reach)
        spectrum = peaks.modal_response(i, lines)
        if len(spectrum) > _FEWEST_LINES:
            found = _envelope(spectrum, zoom.f[lines], 2 * np.pi * half_width / zoom.spacing)
            middle = found.frequency
            is_own = found.low - half_width <= frequency <= found.high + half_width
            if is_own and found.steadiness > best.steadiness:
                best = found
        reach *= _WIDENING
    return best


def _envelope(spectrum: Complex[np.ndarray, " line"], f: np.ndarray, decays: float) -> Envelope:
    """`decays` is the number of e-foldings of the pole over the record."""
    from scipy.fft import ifft, next_fast_len
    from scipy.ndimage import uniform_filter1d
    from scipy.signal.windows import tukey

    spectrum, length = spectrum * tukey(len(f), 0.4), next_fast_len(2 * len(f))
    inner = slice(int(_ENDS * length) + 1, -int(_ENDS * length) - 1)
    signal, by_frequency = ifft(spectrum, length)[inner], ifft(spectrum * f, length)[inner]
    amplitude = np.abs(signal)
    ripple = amplitude.std() / amplitude.mean()

    # A peak that several poles share is wider than one of them.
    power = np.abs(spectrum) ** 2
    decays = max(decays, power.sum() ** 2 / np.sum(power**2) - _SHORT, _STEADY)
    usual = _RAYLEIGH * np.sqrt(decays / (decays + _SHORT))
    steadiness = np.log(usual / ripple) * np.sqrt(decays + _SHORT) / _SCATTER
    if ripple > _LARGEST_RIPPLE * usual:
        steadiness = min(steadiness, 0.0)

    moment = (by_frequency * signal.conj()).real
    instantaneous = uniform_filter1d(moment, 5) / uniform_filter1d(amplitude**2, 5)
    low, high = np.quantile(instantaneous, [_STRAY, 1 - _STRAY])
    return Envelope(float(steadiness), moment.sum() / np.sum(amplitude**2), low, high)


def _sidebands(peaks: Peaks, i: int, envelope: Envelope) -> set[int]:
    """The poles of a tone's shape that lie about its range, and are narrower than that."""
    span = envelope.high - envelope.low + peaks.zoom.spacing
    return {
        j
        for j, eigenvalue in enumerate(peaks.eigenvalues)
        if envelope.low - span / 2 < eigenvalue.imag < envelope.high + span / 2
        and abs(eigenvalue.real) < span
        and peaks.are_alike(i, j)
    }


def is_order(pole: Pole, tones: Sequence[Envelope]) -> bool:
    """Whether a pole lies at a whole multiple or fraction of a tone, and is no wider than that."""
    for tone in tones:
        ratio = pole.frequency / tone.frequency
        order = round(ratio) if ratio > 1 else 1 / round(1 / ratio)
        wander = order * (tone.high - tone.low)
        is_near = (
            abs(pole.frequency - order * tone.frequency) < wander / 2 + 3 * pole.frequency_sigma
        )
        is_narrow = pole.half_width < wander / 2 + 3 * pole.frequency_sigma
        if is_near and is_narrow and 1 < max(order, 1 / order) <= _HIGHEST_ORDER:
            return True
    return False


def is_steady_order(pole: Pole, envelope: Envelope, tones: Sequence[Envelope]) -> bool:
    return envelope.steadiness > _HINT and is_order(pole, tones)


def possible_tones(
    modes: Sequence[tuple[Pole, Envelope]], tones: Sequence[Envelope]
) -> Iterator[Diagnostic]:
    """A warning about the modes that cannot be told from tones."""
    suspects = sorted(
        pole.frequency
        for pole, envelope in modes
        if envelope.steadiness > _SUSPECT or is_order(pole, tones)
    )
    if suspects:
        at = ", ".join(f"{frequency:.5g}" for frequency in suspects)
        message = (
            f"The peak at {at} Hz is taken as a mode, but it is steadier than random forces would "
            "make it, or is an order of a tone. It may be a machine whose speed wanders, or a mode "
            "that such a machine drives, whose damping is then wrong. Measure again with the "
            "machine off or at another speed."
        )
        yield Diagnostic("tone", (), message)
