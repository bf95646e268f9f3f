"""Preparing records, and ordinary spectral estimates."""

from jaxsid._data.estimates import coherence, csd, frf, psd
from jaxsid._data.preparing import (
    add_noise,
    bandpass,
    decimate,
    detrend,
    differentiate,
    drop_clipped,
    highpass,
    integrate,
    lowpass,
    resample,
)

__all__ = [
    "add_noise",
    "bandpass",
    "coherence",
    "csd",
    "decimate",
    "detrend",
    "differentiate",
    "drop_clipped",
    "frf",
    "highpass",
    "integrate",
    "lowpass",
    "psd",
    "resample",
]
