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
