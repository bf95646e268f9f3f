"""How high in frequency some signals reach."""

from collections.abc import Iterable

import numpy as np

from jaxsid._core.types import Array

_SEGMENT = 512  # samples
_LEFT_OUT = 1e-4  # of the power that stands above the noise


def bandwidth(signals: Iterable[Array], dt: float, noisy: bool) -> float:
    """In Hz, for the widest. If they are `noisy`, what is as flat as white noise does not count."""
    highest = 0.0
    for signal in map(np.asarray, signals):
        length = min(_SEGMENT, max(len(signal) // 4, 4))
        if len(signal) < length or np.isnan(signal).all():
            continue
        centred = np.nan_to_num(signal - np.nanmean(signal))
        segments = np.lib.stride_tricks.sliding_window_view(centred, length)[:: length // 2]
        power = (np.abs(np.fft.rfft(segments * np.hanning(length))) ** 2).mean(0)
        if noisy:
            power = np.maximum(
                power - (2 + 16 / np.sqrt(len(segments))) * np.quantile(power, 0.2), 0
            )
        below = np.searchsorted(np.cumsum(power), (1 - _LEFT_OUT) * power.sum())
        highest = max(highest, below / (length * dt))
    return highest
