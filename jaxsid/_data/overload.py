"""Channels that ran into the limit of their sensor or converter."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool

from jaxsid._core.errors import listed
from jaxsid._core.types import Signal
from jaxsid._core.views import Diagnostic
from jaxsid._data.record import Record

_LEAST_QUANTA = 10  # that a signal must rise into its limit; a coarse encoder flattens peaks too
_SHALLOW = 2e-3  # of a signal's span: a cut that is no deeper does no harm
_FOR_INPUTS = "Repeat the test with a wider range, or fit only what comes after those samples."
_FOR_OUTPUTS = "Leave them out with jaxsid.signal.drop_clipped(record), or --drop-clipped."


def _runs(mask: Bool[np.ndarray, " sample"]) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of True starts, and where it has ended."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def _is_limit(y: Signal, at_limit: Bool[np.ndarray, " sample"]) -> bool:
    """Whether the greatest value, which `y` has at several samples, cuts its peaks off.

    The level at which a signal rests is no limit, and nor is one to which it steps or ramps.
    """
    values, counts = np.unique(y, return_counts=True)
    span = values[-1] - values[0]
    starts, ends = _runs(at_limit)
    longest = (ends - starts).max()
    is_stepped = len(values) < 8
    rests_at_zero = abs(values[-1]) < 1e-3 * span
    is_plateau = longest > len(y) / 4
    if is_stepped or rests_at_zero or is_plateau:
        return False
    if longest < 3:
        # A noisy or fast signal only touches its limit. But among many values, that one is then
        # at least five times as frequent as any of the next five.
        is_piled_up = len(values) > 32 and counts[-1] >= 5 * counts[-6:-1].max()
        return bool(is_piled_up and _depth_of_cut(y, counts[-1]) > _SHALLOW * span)
    min_rise = max(_LEAST_QUANTA * np.diff(values).min(), _SHALLOW * span)
    return any(
        _is_cut_off(y, start, end - 1, stride, min_rise)
        for start, end in zip(starts, ends, strict=True)
        if end - start >= 3
        for stride in {1, max(1, (end - start) // 16)}  # a slow signal needs a longer look
    )


def _depth_of_cut(y: Signal, count: int) -> float:
    """About how far the `count` samples at a limit would have gone beyond it.

    That is about the distance from the limit down to the sample of twice that rank. A sine's
    samples crowd at its crests, and a few may hit them exactly, but the next ones are hardly lower.
    """
    rank = max(len(y) - 2 * count, 0)
    return float(np.max(y) - np.partition(y, rank)[rank])


def _is_cut_off(y: Signal, first: int, last: int, stride: int, min_rise: float) -> bool:
    """Whether both flanks of a flat top rise into it by `min_rise` or more, along a curve."""
    away = stride * np.arange(3, -1, -1)
    if first < away[0] or last + away[0] >= len(y):
        return False
    # For each flank, three successive rises towards the top, the outermost first.
    rises = np.diff([y[first - away], y[last + away]])
    is_ramp = np.abs(rises[:, 0] - rises[:, 1]) <= 1e-6 * np.abs(rises[:, 1])
    # Over a longer look, a step or noise also rises, but unevenly.
    steady = stride == 1 or (rises.max(1) < 1.5 * rises.min(1)).all()
    steep = (rises[:, 1:].sum(1) > min_rise) & (rises[:, 1] > 0)
    return bool(steady and (steep & ~is_ramp).all())


def clipped_samples(y: Signal) -> Bool[np.ndarray, " sample"]:
    """The samples at which a channel is at a limit."""
    clipped = np.zeros(len(y), bool)
    for signed in (y, -y):
        at_limit = signed == np.fmax.reduce(signed)
        if np.count_nonzero(at_limit) >= 3:
            measured = ~np.isnan(y)
            clipped |= at_limit & _is_limit(signed[measured], at_limit[measured])
    return clipped


def clipping_diagnostics(record: Record, names: Iterable[str]) -> list[Diagnostic]:
    """For those of the named channels that the record has."""
    remedies = ((record.inputs, _FOR_INPUTS), (record.outputs, _FOR_OUTPUTS))
    diagnostics, names = [], set(names)
    for channels, remedy in remedies:
        counts = {
            n: clipped_samples(np.asarray(y)).sum() for n, y in channels.items() if n in names
        }
        if clipped := [name for name, count in counts.items() if count]:
            verb = "is" if len(clipped) == 1 else "are"
            message = (
                f"{listed(clipped, 6)} {verb} cut off flat in {sum(counts.values())} samples, as "
                f"by an overloaded sensor, which biases the estimates. {remedy}"
            )
            diagnostics.append(Diagnostic("clipped", (), message))
    return diagnostics
