"""Whether an ambient record is what the spectral method takes it for: broadband, and steady."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsid._core.types import Signals
from jaxsid._core.views import Diagnostic
from jaxsid._likelihood.residuals.correlation import FALSE_ALARM, chi_square_limit
from jaxsid._methods.spectral.expected import Frame

NEIGHBOURS = 20  # lines on each side, which give the level beside a tone
_MOST_TONES = 6
_REACH = 2.5  # lines on each side of a tone that are best left out
_UNSTEADY = 1.4  # the factor by which a changing level must widen variances, to be told of
_BLOCKS = (4, 16, 64)  # the parts in which the level is compared

Densities = Float[np.ndarray, "line channel"]


class Tone(NamedTuple):
    frequency: float
    reach: float  # in Hz


def find_tones(frame: Frame, y: Signals, expected: Densities) -> list[Tone]:
    """A fit bends towards a tone, so each candidate is judged beside the lines that it leaves."""
    from scipy.special import fdtri

    tones: list[Tone] = []
    spacing, chance = 1 / (frame.length * frame.dt), FALSE_ALARM / (2 * expected.size)
    for segments, density in zip(frame.cut(y).transpose(2, 0, 1), expected.T, strict=True):
        for _ in range(_MOST_TONES):
            line, index = _highest_line(frame, segments, density)
            turn = np.exp(2j * np.pi * line * np.arange(frame.length) / frame.length)
            amplitudes = 2 * segments @ turn.conj() / frame.length
            segments = segments - (amplitudes[:, None] * turn).real
            power = np.mean(np.abs(amplitudes) ** 2) / (2 * spacing)
            near = np.abs(frame.lines - line) <= NEIGHBOURS
            left = np.abs(frame.transform(segments[..., None])[:, near, 0]) ** 2 / density[near]
            beside = left.sum() / max(left.size - frame.segments, 1)
            limit = fdtri(2 * frame.segments, 2 * max(left.size - frame.segments, 1), 1 - chance)
            if power / density[index] <= limit * beside:
                break
            tone = Tone(line * spacing, _REACH * spacing)
            if not any(abs(tone.frequency - other.frequency) <= other.reach for other in tones):
                tones.append(tone)
    return sorted(tones)


def _highest_line(
    frame: Frame, segments: Float[np.ndarray, "segment sample"], density: Float[np.ndarray, " line"]
) -> tuple[float, int]:
    """Where the spectrum most exceeds `density`: in fractions of a line, and the nearest in use."""
    fine = 8
    power = (np.abs(np.fft.rfft(segments, fine * frame.length)) ** 2).mean(0)
    places = fine * frame.lines[:, None] + np.arange(-fine // 2, fine // 2)
    index, offset = np.unravel_index(np.argmax(power[places] / density[:, None]), places.shape)
    peak = places[index, offset]
    before, at, after = np.log(power[peak - 1 : peak + 2] + 1e-300)
    shift = np.clip((after - before) / (2 * (2 * at - before - after) + 1e-300), -0.5, 0.5)
    return float(peak + shift) / fine, int(index)


def tone_diagnostics(tones: Sequence[Tone]) -> Iterator[Diagnostic]:
    if tones:
        places = ", ".join(f"{tone.frequency:.5g}" for tone in tones)
        bands = ", ".join(f"({max(f - reach, 0):.5g}, {f + reach:.5g})" for f, reach in tones)
        message = (
            f"The record holds a steady tone at {places} Hz, as a machine makes, which "
            "the fit takes for part of the structure's response. Leave it out by "
            f"adding [{bands}] to `exclude`."
        )
        yield Diagnostic("tone", (), message)


def unsteadiness(frame: Frame, y: Signals, expected: Densities) -> float:
    """The factor by which a changing level widens variances; 1 unless that is clear and large.

    It is the mean square of the local power over its squared mean, in the whitened band.
    """
    transforms = frame.transform(frame.cut(y)) / np.sqrt(expected)
    padded = np.zeros((frame.segments, frame.lines[-1] - frame.lines[0] + 1, y.shape[1]), complex)
    padded[:, frame.lines - frame.lines[0]] = transforms
    power = (np.abs(np.fft.ifft(padded, axis=1)) ** 2).reshape(-1, y.shape[1])
    values, factor = frame.segments * len(frame.lines), 1.0
    for blocks in (count for count in _BLOCKS if values >= 8 * count):
        levels = np.array([part.mean(0) for part in np.array_split(power, blocks)])
        spread = (levels.var(0, ddof=1) / levels.mean(0) ** 2).max()
        by_chance = blocks / values
        if spread > 2 * by_chance * chi_square_limit(blocks - 1.0, FALSE_ALARM) / (blocks - 1):
            factor = max(factor, 1 + spread - by_chance)
    return factor if factor > _UNSTEADY else 1.0


def unsteadiness_diagnostics(factor: float) -> Iterator[Diagnostic]:
    if factor > 1:
        message = (
            "The level of the response changes along the record, as under footfall, gusts or a "
            "ring-down, but the method takes it as steady. The errors are widened "
            f"{factor**0.5:.2g} times, and may still be too small. Cut the record into steady "
            "parts, and fit them as a list with the input's level as Param(..., per_record=True)."
        )
        yield Diagnostic("nonstationary", (), message)


def misfit_diagnostics(
    frame: Frame, names: Sequence[str], measured: Densities, expected: Densities
) -> Iterator[Diagnostic]:
    """Where the measured spectrum, smoothed over few lines or many, is far from the expected."""
    ratios, f = measured / expected, frame.frequencies
    worst: dict[str, tuple[float, float]] = {}
    for values, least in ((40, 4.0), (160, 2.0), (640, 1.4)):
        width = min(len(ratios), math.ceil(values / frame.segments))
        logs = np.log(smoothed(ratios, width) + 1e-300)
        scatter = 1 / math.sqrt(width * frame.segments)
        for c in np.flatnonzero(np.abs(logs).max(0) > max(math.log(least), 8 * scatter)):
            line = int(np.argmax(np.abs(logs[:, c])))
            worst.setdefault(names[int(c)], (f[line + width // 2], math.exp(logs[line, c])))
    if worst:
        name, (where, factor) = next(iter(worst.items()))
        message = (
            f"Near {where:.4g} Hz the spectrum of {name!r} is {factor:.2g} times the expected one. "
            "The model may miss a peak, the input or the sensor's noise may not have the spectrum "
            "assumed, or the search may be in a local minimum. Look at the plot, and try a "
            "narrower `band` or another start."
        )
        yield Diagnostic("poor_fit", (), message)


def smoothed(values: Float[np.ndarray, "line ..."], width: int) -> Float[np.ndarray, "line ..."]:
    return np.lib.stride_tricks.sliding_window_view(values, width, axis=0).mean(-1)
