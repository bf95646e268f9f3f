"""Displacement, velocity and acceleration, from a channel that measures one of them."""

import numpy as np
from jaxtyping import Float

from jaxsid._core.types import Signal

_EDGE_CYCLES = 3  # of the lowest frequency kept, at each end, where the taper and the filter act


def motion_band(y: Signal, dt: float, order: int) -> tuple[float, float]:
    """From below the response to above its harmonics, where integrating and differentiating
    would only bring up noise."""
    f = np.fft.rfftfreq(len(y), dt)[1:]
    power = np.abs(np.fft.rfft((y - y.mean()) * np.hanning(len(y)))[1:]) ** 2
    power = np.maximum(power - 20 * np.median(power), 0) + 1e-300
    middle, high = f[np.searchsorted(np.cumsum(power) / power.sum(), [0.5, 0.99])]
    of_displacement = np.cumsum(power * (power >= 1e-4 * power.max()) / f ** (2 * order))
    low = f[np.searchsorted(of_displacement / of_displacement[-1], 0.005)]
    return low / 2 if order else 0.0, max(
        min(7 * middle, 1.3 * f[power > 1e-300].max(initial=0)), 1.5 * high
    )


def filtered(y: Signal, dt: float, band: tuple[float, float], edge: int, times: int = 0) -> Signal:
    """Within a band, differentiated that many times, and without the `edge` at each end."""
    from scipy.signal.windows import tukey

    f = np.fft.rfftfreq(len(y), dt)[1:]
    gain = (2j * np.pi * f) ** times / (1 + (band[0] / f) ** 16) / (1 + (f / band[1]) ** 16)
    spectrum = np.fft.rfft((y - y.mean()) * tukey(len(y), edge / len(y)))
    found = np.fft.irfft(spectrum * np.append(not times and not band[0], gain), len(y))
    return (found + y.mean() * (not times and not band[0]))[edge:-edge]


def edge_of(y: Signal, dt: float, band: tuple[float, float]) -> int:
    strongest = (1 + np.abs(np.fft.rfft(y - y.mean()))[1:].argmax()) / (len(y) * dt)
    lowest = band[0] or strongest
    return int(np.clip(_EDGE_CYCLES / lowest / dt, 8, len(y) // 8))


def motions(
    y: Signal, dt: float, order: int, band: tuple[float, float], edge: int
) -> Float[np.ndarray, "3 sample"]:
    return np.array([filtered(y, dt, band, edge, wanted - order) for wanted in range(3)])
