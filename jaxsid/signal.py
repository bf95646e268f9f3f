"""Preparing records, spectral estimates, and views of a nonlinearity that need no model."""

from jaxsid._data.distortion import distortion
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
from jaxsid._results.measured_curves import backbone, restoring_force

__all__ = [
    "add_noise",
    "backbone",
    "bandpass",
    "coherence",
    "csd",
    "decimate",
    "detrend",
    "differentiate",
    "distortion",
    "drop_clipped",
    "frf",
    "highpass",
    "integrate",
    "lowpass",
    "psd",
    "resample",
    "restoring_force",
]
