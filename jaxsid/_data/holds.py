"""What an input does between its samples."""

from typing import Literal

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._compile.tracing import numpy_for
from jaxsid._core.types import Array

Hold = Literal["cubic", "linear", "zoh", "bandlimited"]

_NODES = 8  # of the Gauss rule over an interval; it is exact to rounding up to half the rate


def hold_response(hold: Hold, f: Float[np.ndarray, " line"]) -> Complex[np.ndarray, " line"]:
    """The gain and phase that a hold gives a sine of `f` cycles per sample."""
    if hold == "zoh":
        return np.sinc(f) * np.exp(-1j * np.pi * f)
    if hold == "linear":
        return np.sinc(f) ** 2 + 0j
    if hold == "cubic":
        return 3 * np.sinc(f) ** 4 / (2 + np.cos(2 * np.pi * f)) + 0j
    return np.ones(len(f), complex)


def _sine_series(u: Float[Array, " sample"]) -> tuple[Array, Array]:
    """The rise per sample of the line through the ends; and the spectrum of what it leaves.

    That rest is continued by odd reflection, so that neither it nor its slope jumps at the ends.
    """
    xp = numpy_for(u)
    rise = (u[-1] - u[0]) / (len(u) - 1)
    rest = u - u[0] - rise * np.arange(len(u))
    return rise, xp.fft.rfft(xp.concatenate([rest, -rest[-2:0:-1]]))


def upsampled(u: Float[Array, " sample"], factor: int) -> Float[Array, " finer"]:
    """The band-limited signal through the samples, at `factor` times their rate."""
    (rise, spectrum), count = _sine_series(u), factor * (len(u) - 1)
    rest = factor * numpy_for(u).fft.irfft(spectrum, 2 * count)[: count + 1]
    return u[0] + rise * np.arange(count + 1) / factor + rest


def bandlimited_cubics(u: Float[Array, " sample"]) -> Float[Array, "3 sample"]:
    """For each interval, the coefficients of s, s^2 and s^3 that stand for that signal.

    Each cubic starts at its sample, and has the signal's first three moments over the interval,
    which are what moves a structure. It need not end at the next sample.
    """
    xp, (rise, spectrum) = numpy_for(u), _sine_series(u)
    filters = _cubic_filters(np.linspace(0, np.pi, len(u)))
    cubics = xp.fft.irfft(filters * spectrum, 2 * (len(u) - 1))[:, : len(u)]
    return cubics + rise * np.array([[1.0], [0.0], [0.0]])


def _cubic_filters(angles: Float[np.ndarray, " line"]) -> Complex[np.ndarray, "3 line"]:
    """Those coefficients for a wave of unit size that turns by each angle in an interval."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    s, weights = (nodes + 1) / 2, weights / 2
    waves = np.exp(1j * np.outer(s, angles))
    powers = s[:, None] ** np.arange(1, 4)
    moments = weights * s ** np.arange(3)[:, None]
    filters = np.linalg.solve(moments @ powers, moments @ (waves - 1))
    # A slight tilt makes the gain at the wave's own frequency exact.
    gain = weights @ ((1 + powers @ filters) * waves.conj())
    filters[0] += (1 - gain) / (weights * s @ waves.conj())
    return filters
