"""Quick looks at the spectrum of a record."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from jaxsid._core.errors import InputError
from jaxsid._core.types import Array, Frequencies, Signal, Signals


def power_density(x: Array, fs: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and a quick density, for a plot. Missing samples count as zero."""
    from scipy.signal import welch

    x = (
        np.nan_to_num(x - np.nanmean(x), posinf=0, neginf=0)
        if np.isfinite(x).any()
        else np.zeros(len(x))
    )
    frequencies, density = welch(x, fs, nperseg=min(max(len(x) // 4, min(len(x), 64)), 8192))
    return frequencies[1:], density[1:]


def shortest_period(y: Signals) -> float:
    """In samples, the period of the fastest strong oscillation in `y` (sample, channel)."""
    periods = [float(len(y))]
    for column in y.T:
        if len(seen := np.flatnonzero(~np.isnan(column))) >= 12:
            column = np.interp(np.arange(len(y)), seen, column[seen])
            slope = np.abs(np.fft.rfft(np.diff(column))[1:]) ** 2
            power = slope / np.sin(np.pi * np.arange(1, len(slope) + 1) / (len(y) - 1)) ** 2
            # The energy of motion in the lines that stand clear of white noise and of leakage.
            energy = np.cumsum(slope * (power > max(20 * np.median(power), 1e-3 * power.max())))
            periods.append(len(y) / (1 + int(np.searchsorted(energy, 0.7 * energy[-1]))))
    return min(periods)


def checked_band(band: Sequence[float]) -> tuple[float, float]:
    try:
        low, high = map(float, band)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise InputError(f"`band` is {band!r}. Give two rising frequencies in Hz, as in (0.5, 14).")
    return low, high


def band_lines(
    band: Sequence[float], frequencies: Frequencies, samples: int
) -> Int[np.ndarray, " line"]:
    """The lines within a band, without those at zero and at half the sampling rate."""
    low, high = checked_band(band)
    lines = np.arange(1, (samples + 1) // 2)
    lines = lines[
        (frequencies[lines] >= low * (1 - 1e-9)) & (frequencies[lines] <= high * (1 + 1e-9))
    ]
    if len(lines) < 2:
        raise InputError(
            f"The band {low:g} to {high:g} Hz holds {len(lines)} lines; they are "
            f"{frequencies[1]:.4g} Hz apart, up to {frequencies[-1]:.4g} Hz. Widen it."
        )
    return lines


def peaks(t: Signal, y: np.ndarray, dt: float, most: int = 6) -> list[float]:
    """The frequencies of the most prominent spectral peaks, in rising order."""
    from scipy.signal import find_peaks, welch

    if len(y) < 32 or not np.ptp(y):
        return []
    even = np.interp(dt * np.arange(min(round((t[-1] - t[0]) / dt) + 1, 4 * len(t))), t - t[0], y)
    block = min(len(even), max(256, len(even) // 8), 1 << 14)
    f, density = welch(even, 1 / dt, nperseg=block, nfft=4 * block)
    level = np.log(density + 1e-8 * density.max())
    at, found = find_peaks(
        level, prominence=np.log(6 if len(even) >= 4 * block else 30), distance=8
    )
    clear = (
        (level[at] > np.median(level) + np.log(4))
        & (level[at] > level.max() - np.log(1e5))
        & (at > 4)
    )
    ranked = at[clear][np.argsort(-(found["prominences"] + level[at])[clear])]
    return sorted(f[ranked[:most]].tolist())


def response_peaks(f: Frequencies, values: np.ndarray, most: int = 6) -> list[float]:
    """The same of a frequency response: the highest that clear their flanks and the noise."""
    from scipy.signal import find_peaks

    noise = np.quantile(np.abs(np.diff(values, prepend=0)), 0.1) if len(values) else 0
    sizes = np.abs(values) + 10 * noise + 1e-300
    at, _ = find_peaks(np.log(sizes), prominence=np.log(1.5), distance=8)
    return sorted(np.asarray(f)[at[np.argsort(-np.abs(values[at]))[:most]]].tolist())
