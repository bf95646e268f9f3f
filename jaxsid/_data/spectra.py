"""Ordinary spectral estimates."""

import numpy as np


def power_density(x: np.ndarray, fs: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and a quick estimate of the density, for a plot. Missing samples count as zero."""
    from scipy.signal import welch

    x = (
        np.nan_to_num(x - np.nanmean(x), posinf=0, neginf=0)
        if np.isfinite(x).any()
        else np.zeros(len(x))
    )
    frequencies, density = welch(x, fs, nperseg=min(max(len(x) // 4, min(len(x), 64)), 8192))
    return frequencies[1:], density[1:]


def shortest_period(y: np.ndarray) -> float:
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
