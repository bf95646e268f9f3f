"""The plots of two sets of modes: their MAC matrix, their frequencies, and shapes side by side."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsid._core.views import Line, Panel
from jaxsid._data.geometry import Geometry
from jaxsid._data.matching import common_shapes
from jaxsid._data.modes import Modes
from jaxsid._report.plots import COLOURS, blank_figure, fill
from jaxsid._report.poles import draw_mac
from jaxsid._report.shapes import draw_shape
from jaxsid._report.wireframe import mode_title, wireframe

_MOST_PAIRS = 16
_TOP, _ROW = 4.4, 2.2  # inches


def draw_comparison(
    sets: tuple[Modes, Modes],
    mac: np.ndarray,
    pairs: Sequence[tuple[int, int]],
    geometry: Geometry | None,
    shown: bool,
) -> Figure:
    """Without a geometry, shapes are drawn channel by channel."""
    drawn = [pair for pair in pairs if not np.isnan(mac[pair])][:_MOST_PAIRS]
    rows = math.ceil(len(drawn) / 2)
    figure = blank_figure(12, _TOP + _ROW * rows, shown)
    places = figure.add_gridspec(1 + rows, 4, height_ratios=[_TOP, *[_ROW] * rows])
    points = {i + 1: (sets[0].frequencies[i], sets[1].frequencies[j]) for i, j in pairs}
    points = {number: point for number, point in points.items() if np.isfinite(point).all()}
    matrix = figure.add_subplot(places[0, :2] if points else places[0, 1:3])
    draw_mac(matrix, mac)
    matrix.set(xlabel="other mode", ylabel="mode")
    matrix.set_title("MAC", loc="left", fontsize="medium")
    if points:
        _frequencies(figure.add_subplot(places[0, 2:]), points)
    ours, theirs = (np.nan_to_num(each) for each in common_shapes(*sets, geometry))
    frames = [wireframe(modes, geometry) for modes in sets] if geometry and drawn else []
    for n, (i, j) in enumerate(drawn):
        row, column = 1 + n // 2, 2 * (n % 2)
        factor = np.vdot(theirs[:, j], ours[:, i]) / np.vdot(theirs[:, j], theirs[:, j])
        own, other = mode_title(sets[0], i), f"other {mode_title(sets[1], j)}"
        if frames:
            draw_shape(figure, places[row, column], frames[0], i, own)
            title = f"{other}, MAC {mac[i, j]:.2f}"
            draw_shape(figure, places[row, column + 1], frames[1], j, title, factor / abs(factor))
            continue
        channels = np.arange(1.0, len(ours) + 1)
        lines = (
            Line(own, channels, ours[:, i].real, "points"),
            Line(other, channels, (factor * theirs[:, j]).real, "model"),
        )
        panel = Panel(f"MAC {mac[i, j]:.2f}", "channel", "shape", lines)
        fill(figure.add_subplot(places[row, column : column + 2]), panel)
    return figure


def _frequencies(axes: Axes, points: Mapping[int, tuple]) -> None:
    """`points` has both frequencies of each pair, by the number of its first mode."""
    ends = [0, 1.05 * np.max(list(points.values()))]
    axes.plot(ends, ends, "--", color=COLOURS["guide"], linewidth=0.9)
    for number, point in points.items():
        axes.plot(*point, "o", color=COLOURS["residual"], markersize=5)
        axes.annotate(str(number), point, (5, -10), textcoords="offset points", size=8)
    axes.set(xlabel="frequency [Hz]", ylabel="the other's frequency [Hz]", aspect="equal")
    axes.set_title("frequencies of the pairs", loc="left", fontsize="medium")
    axes.grid(alpha=0.25)
