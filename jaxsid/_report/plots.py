"""Draw panels with Matplotlib."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsid._errors import one_of
from jaxsid._files import replacing
from jaxsid._types import Array, FilePath
from jaxsid._views import Line, Panel

COLOURS = {"data": "#7f8c99", "model": "#d1495b", "residual": "#00798c", "guide": "#edae49"}
_MOST_POINTS = 20_000  # per line
_MOST_PANELS = 48


def literal(text: str) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def _thinned(line: Line) -> tuple[Array, Array]:
    """A long line as the extremes of short stretches, which looks the same."""
    if len(line.x) <= _MOST_POINTS:
        return line.x, line.y
    starts = np.arange(0, len(line.x), math.ceil(2 * len(line.x) / _MOST_POINTS))
    extremes = [np.fmin.reduceat(line.y, starts), np.fmax.reduceat(line.y, starts)]
    return line.x[starts].repeat(2), np.stack(extremes, axis=1).ravel()


def fill(axes: Axes, panel: Panel) -> None:
    for line in panel.lines:
        x, y = _thinned(line)
        style: dict[str, Any] = {"color": COLOURS[line.role], "linewidth": 0.9}
        if line.role in ("data", "residual"):
            if np.isfinite(y).sum() <= 120 or np.isnan(y).mean() > 0.3:
                style |= {"marker": "o", "markersize": 4, "linestyle": ""}
            elif len(panel.lines) > 1 and line.role == "data":
                style["linewidth"] = 1.7  # so that it shows beneath a model that fits
        elif line.role == "guide":
            style["linestyle"] = "--"
        axes.plot(x, y, **style)
    if len(panel.lines) > 1:
        named = {
            literal(line.label): drawn
            for line, drawn in zip(panel.lines, axes.lines, strict=True)
            if line.label
        }
        short = len(panel.lines[0].x) < 1000  # finding the best place is slow
        place: Literal["best", "upper right"] = "best" if short else "upper right"
        axes.legend(list(named.values()), list(named), fontsize="small", loc=place)
    axes.set_title(literal(panel.title), loc="left", fontsize="medium")
    axes.set(xlabel=literal(panel.xlabel), ylabel=literal(panel.ylabel))
    axes.grid(alpha=0.25)
    if panel.scale == "log" and any((line.y > 0).any() for line in panel.lines):
        axes.set_yscale("log")
    elif panel.scale == "equal":
        axes.set_aspect("equal", adjustable="datalim")


def grid(
    rows: int, columns: int, size: tuple[float, float], shown: bool
) -> tuple[Figure, np.ndarray]:
    """A figure and its axes. Only one that is to be `shown` is handed to pyplot."""
    make: Any = pyplot.figure if shown else Figure
    figure = make(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def finish(figure: Figure, path: FilePath | None) -> Figure:
    if path is not None:
        with replacing(path) as file:
            kind = Path(path).suffix[1:].lower() or "png"
            one_of(kind, "the plot's file type", figure.canvas.get_supported_filetypes())
            figure.savefig(file, format=kind, dpi=110)
    return figure


def draw(
    panels: Sequence[Panel],
    path: FilePath | None = None,
    *,
    details: bool = False,
    shown: bool = True,
) -> Figure:
    panels = [panel for panel in panels if details or not panel.detail]
    total, panels = len(panels), panels[:_MOST_PANELS]
    columns = min(len(panels), 3 if details and len(panels) % 3 == 0 else 2)
    rows = math.ceil(len(panels) / columns)
    figure, axes = grid(rows, columns, (4.3 if columns == 3 else 5.5, 2.9), shown and path is None)
    for one, panel in zip(axes.flat, panels, strict=False):
        fill(one, panel)
    for one in axes.flat[len(panels) :]:
        one.set_visible(False)
    if total > len(panels):
        figure.suptitle(f"The first {len(panels)} of {total} panels")
    return finish(figure, path)
