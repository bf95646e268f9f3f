"""Time histories with so many cycles that a line would be a solid block."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxsid._core.views import Line, Panel

TIME = "time [s]"
_MOST_CYCLES = 60  # that a panel can show
_MOST_POINTS = 3000
_CLOSE_CYCLES = 8
_STRETCHES = 150  # of an envelope, at most


def cycles(line: Line) -> float:
    """Counted by swings between its upper and lower quartile, so that faint noise adds none."""
    y = np.asarray(line.y)[np.isfinite(line.y)]
    if len(y) < 2 * _MOST_CYCLES:
        return 0.0
    low, high = np.percentile(y, [25, 75])
    sides = np.sign(1.0 * (y > high) - (y < low))
    return int(np.count_nonzero(np.diff(sides[sides != 0]))) / 2


def _smoothest(panel: Panel) -> Line:
    return next((line for line in panel.lines if line.role == "model"), panel.lines[0])


def is_dense(panel: Panel) -> bool:
    """Noise alone has many cycles, but a short stretch of it is better seen as it is."""
    if panel.xlabel != TIME or not panel.lines:
        return False
    line = _smoothest(panel)
    return (line.role == "model" or len(line.x) > _MOST_POINTS) and cycles(line) > _MOST_CYCLES


def envelope(line: Line, panel: Panel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, and the least and greatest values, of stretches of a few cycles each."""
    x, y = np.asarray(line.x), np.asarray(line.y)
    count = int(min(_STRETCHES, cycles(_smoothest(panel)) / 3, len(x)))
    starts = np.linspace(0, len(x), count, endpoint=False).astype(int)
    middles = (x[starts] + x[np.append(starts[1:], len(x)) - 1]) / 2
    middles[[0, -1]] = x[[0, -1]]
    return middles, np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)


def close_up(panel: Panel) -> Panel:
    """A few cycles about the largest motion."""
    line = _smoothest(panel)
    x, y = np.asarray(line.x), np.asarray(line.y)
    span = (x[-1] - x[0]) * _CLOSE_CYCLES / max(cycles(line), _CLOSE_CYCLES)
    peak = x[np.nanargmax(np.abs(y - np.nanmedian(y)))] if np.isfinite(y).any() else x[0]
    start = np.clip(peak - span / 4, x[0], max(x[0], x[-1] - span))

    def cut(line: Line) -> Line:
        kept = (np.asarray(line.x) >= start) & (np.asarray(line.x) <= start + span)
        return dataclasses.replace(line, x=np.asarray(line.x)[kept], y=np.asarray(line.y)[kept])

    lines = tuple(map(cut, panel.lines))
    return dataclasses.replace(panel, title=f"{panel.title}: close-up", lines=lines)


def with_close_ups(panels: Sequence[Panel]) -> list[Panel]:
    """One follows each dense panel of measured values."""
    found = []
    for panel in panels:
        found.append(panel)
        if is_dense(panel) and panel.lines[0].role == "data":
            found.append(close_up(panel))
    return found
