"""Whether the residual of a free run is the response to a force that the model does not know.

Such a response gathers at the model's own resonances, where noise on a sensor has no reason to.
The fit absorbs part of it, and no autoregression follows so sharp a peak; so errors are too small.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsid._core.algebra import column_products, invert
from jaxsid._core.types import Matrix, Signal
from jaxsid._data.record import Record
from jaxsid._likelihood.method import Task
from jaxsid._likelihood.residuals.correlation import chi_square_limit, fast_length

_PEAK = 3.0  # over the residual's density within an octave, where the estimates are set
_FEW_LINES = 100  # in that peak, too few for its height to be known
_BIASED = 0.5  # errors: the bias from a noisy or controlled input is about its share squared
_LOWEST_LINE = 8  # below it, a peak cannot be told from a drift
_LONG = 20_000  # samples, from which the test is spared where it is unlikely to fail
LOOP_SAMPLES = 8192  # in which to look for feedback
_DITHER = 0.01  # of an input's RMS
_INPUT_LAGS, _RESIDUAL_LAGS = 30, 4


class Peak(NamedTuple):
    channel: int
    frequency: float  # in cycles per sample


def find_peak(
    augmented: Float[np.ndarray, "channel sample unknown+1"],
    effects: Float[np.ndarray, "unknown entry"],
    share: float,
    inflation: float,
) -> Peak | None:
    """The highest peak of a residual that makes the errors too small.

    Args:
        augmented: [Jacobian, residual], over the noise level.
        effects: The inverse curvature's columns for the free parameter entries.
        share: The residual's pattern, as a share of the signal.
        inflation: The factor by which its correlation has widened the variances.
    """
    samples = augmented.shape[1]
    lines_at_most = samples / (2 * max(inflation, 1))
    if samples > _LONG and lines_at_most > 5 * _FEW_LINES and not _biased(share, lines_at_most):
        return None
    length = fast_length(samples)
    power = np.abs(np.fft.rfft(augmented[..., -1], length)) ** 2
    weights = np.abs(np.fft.rfft((augmented[..., :-1] @ effects).transpose(2, 0, 1), length)) ** 2
    background = np.array([background_of(channel) for channel in power])
    best, found = _PEAK, None
    for weight in weights:
        moving = weight[:, _LOWEST_LINE:].sum() > 0.5 * weight.sum()
        weight[:, :_LOWEST_LINE] = 0
        parts = weight * power
        height = parts.sum() / ((weight * background).sum() + 1e-300)
        relative = parts / (np.abs(parts).max() + 1e-300)  # a wild trial's squares overflow
        lines = 2 * relative.sum() ** 2 / ((relative**2).sum() + 1e-300) * samples / length
        if moving and height > best and (lines < _FEW_LINES or _biased(share, lines)):
            channel, line = np.unravel_index(parts.argmax(), parts.shape)
            best, found = height, Peak(int(channel), float(line / length))
    return found


def _biased(share: float, lines: float) -> bool:
    return share * math.sqrt(lines) > _BIASED


def background_of(power: Signal) -> Signal:
    """The mean density about each line, judged by the median within an octave either way."""
    centres = np.geomspace(_LOWEST_LINE, len(power), 24)
    ends = ((max(int(min(c / 2, c - 24)), 1), int(max(2 * c, c + 24))) for c in centres)
    medians = [np.median(power[low:high]) for low, high in ends]
    return np.interp(np.arange(len(power)), centres, medians) / math.log(2)


def following_inputs(task: Task[Record], residual: Signal) -> tuple[str, ...]:
    """The inputs that are under feedback, judged by the first samples of a residual."""
    inputs, residual = task.data.inputs, residual[:LOOP_SAMPLES]
    names = [name for name in task.model.inputs if name in inputs and task.data.clock.even]
    return tuple(n for n in names if _follows(np.asarray(inputs[n])[: len(residual)], residual))


def _follows(u: Signal, residual: Signal) -> bool:
    """Granger's test: whether earlier residuals predict an input, beyond what its own past does."""
    if len(u) < 8 * _INPUT_LAGS:
        return False
    # A smooth input is all but predictable, and then any trace of its distant past would count.
    dither = _DITHER * u.std() * np.random.default_rng(0).standard_normal(len(u))
    series = np.column_stack([u - u.mean() + dither, residual])
    past = np.lib.stride_tricks.sliding_window_view(series, _INPUT_LAGS + 1, axis=0)[..., ::-1]
    columns = np.hstack([past[:, 0], past[:, 1, 1 : _RESIDUAL_LAGS + 1]])
    gram = column_products(columns, columns)
    alone, together = _unexplained(gram[: _INPUT_LAGS + 1, : _INPUT_LAGS + 1]), _unexplained(gram)
    return bool(len(past) * (1 - together / alone) > chi_square_limit(_RESIDUAL_LAGS, 1e-5))


def _unexplained(gram: Matrix) -> float:
    """The sum of squares that is left of the first column, once the others are fitted to it."""
    return float(gram[0, 0] - ((gram[0, 1:] @ invert(gram[1:, 1:]).root) ** 2).sum()) + 1e-300
