"""Noise and nonlinear distortion in periodic records (Pintelon and Schoukens, 2012)."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._core.errors import InputError, whole_number
from jaxsid._data.averaging import alike_records, excited
from jaxsid._data.record import Record

_POWERS = 3  # of the distance from a line, in a local fit's numerator
_SPARE = 6  # values in a local fit, beyond its unknowns


class DistortionLevels(NamedTuple):
    frequencies: Float[np.ndarray, " line"]
    response: Float[np.ndarray, "line output"]
    noise: Float[np.ndarray, "line output"]
    distortion: Float[np.ndarray, "line output"]


def distortion(records: Record | Sequence[Record], period: int) -> DistortionLevels:
    """Tell noise from nonlinear distortion, in the steady state under a periodic, broadband input.

    Noise differs between periods. Distortion repeats, but is no linear response to the inputs.

    Args:
        records: Each of two or more periods. Several with other phases of input do better than one.
        period: The samples in a period.

    Returns:
        `.frequencies` of the excited lines; and `.response`, `.noise` and `.distortion`, each as
        (line, output): their RMS on that line, in one period.
    """
    records, period = alike_records(records), whole_number(period, "period", 4)
    if min(map(len, records)) < 2 * period:
        raise InputError(f"A record has under two periods of {period} samples. Give longer ones.")
    u, y = (
        [_periods(r, names, period) for r in records]
        for names in (records[0].inputs, records[0].outputs)
    )
    mean_u, mean_y = (np.stack([x.mean(1) for x in each], axis=1) for each in (u, y))
    lines = np.arange(1, (period + 1) // 2)
    lines = lines[excited(mean_u[lines])]
    noise = np.mean([x[lines].var(1, ddof=1) for x in y], axis=0)
    in_means = noise * np.mean([1 / x.shape[1] for x in y])
    left = _unexplained(lines, mean_u[lines], mean_y[lines])
    response = np.sqrt(np.mean(np.abs(mean_y[lines]) ** 2, axis=1))
    f = lines * records[0].fs / period
    return DistortionLevels(f, response, np.sqrt(noise), np.sqrt(np.maximum(left - in_means, 0)))


def _periods(
    record: Record, names: Iterable[str], period: int
) -> Complex[np.ndarray, "line period channel"]:
    x = np.array([(record.inputs | record.outputs)[name] for name in names])
    whole = x[:, len(record) % period :].reshape(len(x), -1, period)
    return np.sqrt(2) * np.fft.rfft(whole, norm="forward").T


def _unexplained(
    lines: np.ndarray,
    u: Complex[np.ndarray, "line record input"],
    y: Complex[np.ndarray, "line record output"],
) -> Float[np.ndarray, "line output"]:
    """The power that a rational response with one pole leaves, over each line and those nearby."""
    count, records, inputs = u.shape
    unknowns = _POWERS * inputs + 1
    width = max(-(-(unknowns + _SPARE) // records), _POWERS + 2)
    if count < width:
        raise InputError(
            f"The input has only {count} lines, and this needs {width}. Use a multisine."
        )
    found = np.zeros((count, y.shape[2]))
    for k in range(count):
        near = slice(first := int(np.clip(k - width // 2, 0, count - width)), first + width)
        distance = np.repeat((lines[near] - lines[k]) / width, records)[:, None]
        regressors = np.hstack([u[near].reshape(-1, inputs) * distance**n for n in range(_POWERS)])
        for o, effect in enumerate(y[near].reshape(len(distance), -1).T):
            design = np.hstack([regressors, -distance * effect[:, None]])
            design /= (scale := np.linalg.norm(design, axis=0) + 1e-300)
            fitted = np.linalg.lstsq(design, effect)[0]
            denominator = 1 + fitted[-1] / scale[-1] * distance[:, 0]
            misfit = np.sum(np.abs(effect - design @ fitted) ** 2) / np.mean(
                np.abs(denominator) ** 2
            )
            found[k, o] = misfit / (len(effect) - unknowns)
    return found
