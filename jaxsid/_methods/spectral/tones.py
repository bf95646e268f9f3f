"""Subtracting steady tones from a record, which may be traced."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsid._compile.tracing import numpy_for
from jaxsid._core.types import Array, Scalar
from jaxsid._methods.spectral.checks import NEIGHBOURS

Histories = Float[Array, "sample channel"]

_PROMINENT = 12  # times the median of its neighbours, for a line in an excluded band to be a tone
_GRID = np.linspace(-0.6, 0.6, 9)  # lines from the peak, among which a tone is first sought
_PARABOLAS = (0.1, 0.01, 0.001)  # lines: the spacing of the three points of each refinement


def without_tones(y: Histories, dt: float, bands: Sequence[tuple[float, float]]) -> Histories:
    """Less the steady tone in each band that has one, whose leakage would reach every line."""
    xp, f, spread = numpy_for(y), np.fft.rfftfreq(len(y), dt), y.std(0)
    for low, high in bands:
        inside = (f >= low) & (f <= high) & (f > 0)
        if not inside.any():
            continue
        power = (xp.abs(xp.fft.rfft(y / spread, axis=0)) ** 2).sum(1)
        peak = xp.argmax(power * inside)
        beside = xp.where(xp.abs(np.arange(len(f)) - peak) <= NEIGHBOURS, power, np.nan)
        is_tone = power[peak] > _PROMINENT * xp.nanmedian(beside)
        y = xp.where(is_tone, y - _tone(y, _likeliest_line(y / spread, peak)), y)
    return y


def _tone(y: Histories, line: Scalar) -> Histories:
    """The sinusoid that fits each channel best, at a line that need not be whole."""
    xp = numpy_for(y, line)
    angle = 2 * np.pi * line * np.arange(len(y)) / len(y)
    waves = xp.stack([xp.cos(angle), xp.sin(angle)], axis=1)
    return waves @ xp.linalg.solve(waves.T @ waves + 1e-12 * np.eye(2), waves.T @ y)


def _likeliest_line(y: Histories, peak: Scalar) -> Scalar:
    xp = numpy_for(y, peak)

    def explained(line: Scalar) -> Scalar:
        return (_tone(y, line) ** 2).sum()

    line = peak + xp.asarray(_GRID)[xp.argmax(xp.asarray([explained(peak + x) for x in _GRID]))]
    for spacing in _PARABOLAS:
        below, at, above = (explained(line + step) for step in (-spacing, 0, spacing))
        curvature = xp.minimum(below - 2 * at + above, -1e-30)
        line = line + spacing * xp.clip((below - above) / (2 * curvature), -2, 2)
    return line
