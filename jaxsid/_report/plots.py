"""Draw panels with Matplotlib."""

import itertools
import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from matplotlib import pyplot
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxsid._core.errors import one_of
from jaxsid._core.files import replacing
from jaxsid._core.types import Array, FilePath
from jaxsid._core.views import Line, Panel
from jaxsid._report.dense import envelope, is_dense, with_close_ups
from jaxsid._report.fonts import add_fallbacks
from jaxsid._report.many import select_panels

COLOURS = {"data": "#7f8c99", "model": "#d1495b", "residual": "#00798c", "guide": "#edae49"}
COLOURS |= dict.fromkeys(("dotted", "marks"), COLOURS["model"])
COLOURS |= dict.fromkeys(("cloud", "points"), COLOURS["data"])
_MOST_POINTS = 20_000  # per line
_MOST_PANELS = 48
_LABEL, _TITLE = 28, 42  # characters that fit beside a panel, and above it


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


def _wrapped(text: str, width: int) -> str:
    return literal(textwrap.fill(text, width, max_lines=3, placeholder="..."))


def _draw_line(axes: Axes, line: Line, panel: Panel) -> Artist:
    x, y = _thinned(line)
    style: dict[str, Any] = {"color": COLOURS[line.role], "linewidth": 0.9}
    if line.role in ("data", "residual"):
        if np.isfinite(y).sum() <= 120 or np.isnan(y).mean() > 0.3:
            style |= {"marker": "o", "markersize": 4, "linestyle": ""}
            if line.label == "input":  # it is known between its samples too
                style |= {"markersize": 2, "linestyle": "-"}
        elif len(panel.lines) > 1 and line.role == "data":
            style["linewidth"] = 1.7  # so that it shows beneath a model that fits
    elif line.role == "guide":
        style["linestyle"] = "--"
    elif line.role == "dotted":
        style["linestyle"] = ":"
    elif line.role == "cloud":
        style |= {"marker": ".", "markersize": 2, "linestyle": ""}
    elif line.role == "points":
        style |= {"marker": "o", "markersize": 4, "linestyle": ""}
    elif line.role == "marks":
        style |= {"marker": "+", "markersize": 5, "linestyle": ""}
    return axes.plot(x, y, **style)[0]


def _draw_envelope(axes: Axes, line: Line, panel: Panel) -> Artist:
    x, low, high = envelope(line, panel)
    if line.role == "model":
        return axes.plot(x, low, x, high, color=COLOURS[line.role], linewidth=1.1)[0]
    return axes.fill_between(x, low, high, color=COLOURS[line.role], alpha=0.55, linewidth=0)


def fill(axes: Axes, panel: Panel) -> None:
    dense, named = is_dense(panel), {}
    for line in panel.lines:
        draw_one = _draw_envelope if dense and line.role != "guide" else _draw_line
        named[literal(line.label)] = draw_one(axes, line, panel)
    named.pop("", None)
    if len(panel.lines) > 1:
        short = len(panel.lines[0].x) < 1000  # finding the best place is slow
        place: Literal["best", "upper right"] = "best" if short else "upper right"
        axes.legend(list(named.values()), list(named), fontsize="small", loc=place)
    title = _wrapped(panel.title + (" (envelope)" if dense else ""), _TITLE)
    axes.set_title(title, loc="left", fontsize="medium")
    axes.set(xlabel=literal(panel.xlabel), ylabel=_wrapped(panel.ylabel, _LABEL))
    if panel.xlabel == "record":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    axes.ticklabel_format(axis="x", scilimits=(-3, 6))  # or small numbers run together
    axes.grid(alpha=0.25)
    if panel.scale == "log" and any((line.y > 0).any() for line in panel.lines):
        axes.set_yscale("log")
    elif panel.scale == "equal":
        axes.set_aspect("equal", adjustable="datalim")


def blank_figure(width: float, height: float, shown: bool) -> Figure:
    """In inches. Only one that is to be `shown` is handed to pyplot."""
    make: Any = pyplot.figure if shown else Figure
    return make(figsize=(width, height), layout="constrained")


def grid(
    rows: int, columns: int, size: tuple[float, float], shown: bool
) -> tuple[Figure, np.ndarray]:
    """A figure and its axes."""
    figure = blank_figure(size[0] * columns, size[1] * rows, shown)
    return figure, figure.subplots(rows, columns, squeeze=False)


def finish(figure: Figure, path: FilePath | None) -> Figure:
    add_fallbacks(figure)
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
    overview, panels, words = select_panels([p for p in panels if details or not p.detail])
    panels = with_close_ups(panels) if details else panels
    total, rows = len(panels), _in_rows(panels[:_MOST_PANELS], details)
    columns = max(map(len, rows))
    rows = [overview[i : i + columns] for i in range(0, len(overview), columns)] + rows
    size = (min(5.5, 13.2 / columns), 2.9)
    figure, axes = grid(len(rows), columns, size, shown and path is None)
    for places, row in zip(axes, rows, strict=True):
        if details and len(row) == 1:  # it has the whole width
            place = places[0].get_subplotspec()
            places[0].set_subplotspec(place.get_gridspec()[place.rowspan.start, :])
        for one, panel in zip(places, row, strict=False):
            fill(one, panel)
        for one in places[len(row) :]:
            one.remove()
    if total > _MOST_PANELS:
        words = ". ".join(filter(None, [words, f"The first {_MOST_PANELS} of {total} panels"]))
    if words:
        figure.suptitle(words)
    return finish(figure, path)


def _in_rows(panels: Sequence[Panel], details: bool) -> list[Sequence[Panel]]:
    """In a report, each channel's panels have rows of their own. Their titles start alike."""
    groups = [list(g) for _, g in itertools.groupby(panels, lambda p: p.title.partition(": ")[0])]
    if details and 2 < (longest := max(map(len, groups))) <= 4:
        width = 3 if longest == 3 else 2
        return [group[i : i + width] for group in groups for i in range(0, len(group), width)]
    columns = 3 if details and len(panels) % 3 == 0 else 2
    return [panels[i : i + columns] for i in range(0, len(panels), columns)]
