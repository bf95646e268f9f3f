"""Noise on a measured input.

A filter that takes such noise for a disturbance finds too small a gain, since the noise is part
of what was measured. So its expected value, given the measurement, is taken out first by Wiener's
filter. What is left unknown of the input is then uncorrelated with what is known.
"""

import importlib
import math
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsid._compile.tracing import is_traced, numpy_for
from jaxsid._core.types import Array, Scalar, Signal, Signals

_WIDTH = 33  # cosine coefficients, over which a spectrum is smoothed
_BANDS = 16
_FLAT_BANDS = 4  # that make a floor
_GROUP = 8  # lines, over which coherence is taken
_FEWEST = 2 * _BANDS * _GROUP  # samples that can show a floor
_CLEAR = 0.125  # the most that a floor is of the input's typical density
_NEGLIGIBLE = 0.1  # that share times the samples: about the square of the bias in errors
_QUIET_SHARE = 0.2  # of the lines, that must hold no input to show an output's noise
_MEDIAN_SIZE = 0.6745  # of a standard Gaussian value


def _transforms(values: Array) -> ModuleType:
    return importlib.import_module("jax.scipy.fft" if is_traced(values) else "scipy.fft")


class InputSpectrum(NamedTuple):
    """Of a signal, in units in which white noise has its variance."""

    coefficients: Float[Array, " sample"]  # of its cosine transform
    power: Float[Array, " sample"]  # smoothed

    @staticmethod
    def of(u: Array) -> "InputSpectrum":
        xp, coefficients = numpy_for(u), _transforms(u).dct(u - u.mean(), norm="ortho")
        padded = xp.pad(coefficients**2, _WIDTH // 2, "reflect")
        return InputSpectrum(
            coefficients, xp.convolve(padded, np.full(_WIDTH, 1 / _WIDTH), "valid")
        )

    def expected_noise(self, level: Scalar) -> Array:
        """Of white noise at this level. The factor is James and Stein's, for a rough spectrum."""
        variance = level**2 * (1 - 2 / _WIDTH)
        shares = variance / numpy_for(self, level).maximum(self.power, variance)
        return _transforms(shares).idct(self.coefficients * shares, norm="ortho")

    def output_noise(self, level: float, y: Signal) -> float:
        """An output's white noise, from where this input is only noise; 0 if that is too little."""
        is_quiet = np.asarray(self.power) < 2 * level**2
        if is_quiet.mean() < _QUIET_SHARE or np.isnan(y).any():
            return 0.0
        coefficients = np.asarray(InputSpectrum.of(y).coefficients)[is_quiet]
        return float(np.median(np.abs(coefficients))) / _MEDIAN_SIZE

    @property
    def typical(self) -> float:
        """The density where its power lies."""
        return float(self.power @ self.power / (self.power.sum() + 1e-300))


def _lines(x: Signal) -> np.ndarray:
    """(band, group, line) of the tapered Fourier transform, scaled as `InputSpectrum` is."""
    shares = np.linspace(0, 1, len(x))
    taper = np.sin(np.pi / 2 * np.minimum(10 * np.minimum(shares, 1 - shares), 1)) ** 2
    lines = np.fft.rfft(np.nan_to_num(x - np.nanmean(x)) * taper)[1:] / np.linalg.norm(taper)
    return lines[: len(lines) // (_BANDS * _GROUP) * _BANDS * _GROUP].reshape(_BANDS, -1, _GROUP)


def _band_powers(lines: np.ndarray) -> Float[np.ndarray, " band"]:
    """With any tones cut down."""
    power = np.abs(lines.reshape(_BANDS, -1)) ** 2
    return np.minimum(power, 10 * np.median(power, axis=1, keepdims=True)).mean(1) + 1e-300


def quietest_level(y: Signal) -> float:
    """That of the white noise which would fill its quietest band; a guess for a short signal."""
    y = y[~np.isnan(y)]
    return 0.05 * y.std() if len(y) < _FEWEST else math.sqrt(_band_powers(_lines(y)).min())


def noise_floor_of(u: Signal, outputs: Signals) -> float:
    """The level of a flat floor under the input's spectrum, to which no output responds; or 0."""
    if len(u) < _FEWEST:
        return 0.0
    lines = _lines(u)
    logs, scatter = np.log(_band_powers(lines)), 1.1 / math.sqrt(lines[0].size)
    runs = np.lib.stride_tricks.sliding_window_view(logs, _FLAT_BANDS)
    flat = runs[np.ptp(runs, axis=1) < 4.5 * scatter]
    if not len(flat):
        return 0.0
    within = np.abs(logs - flat.mean(1).min()) < 4 * scatter
    floor = float(np.exp(logs[within]).mean())
    share = floor / (InputSpectrum.of(u).typical + 1e-300)
    if not _NEGLIGIBLE / len(u) < share < _CLEAR:
        return 0.0
    responds = any(_coherent(lines[within], _lines(y)[within]) for y in outputs.T)
    return 0.0 if responds else math.sqrt(floor)


def _coherent(u: np.ndarray, y: np.ndarray) -> bool:
    """Between independent signals, each group's coherence has the mean and deviation 1 / lines."""
    powers = (np.abs(u) ** 2).sum(-1) * (np.abs(y) ** 2).sum(-1)
    coherence = np.abs((u * y.conj()).sum(-1)) ** 2 / (powers + 1e-300)
    return bool(_GROUP * coherence.mean() > 1.15 + 4 / math.sqrt(coherence.size))


def noise_share(level: Array, floor: Array) -> Array:
    """How much of a floor counts as noise, given the density of the disturbance on that input.

    Noise acts as a disturbance, so a floor well above that must be part of the true input.
    """
    return jnp.tanh((1.5 * level / jnp.where(floor > 0, floor, jnp.inf)) ** 2)
