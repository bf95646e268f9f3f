"""A test and its errors, before and after it was designed."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsid._core.types import FilePath, Vector
from jaxsid._core.views import Panel
from jaxsid._report.plots import COLOURS, fill, finish, grid, literal

_MOST_BARS = 30


def draw_design(
    labels: Sequence[str],
    values: Vector,
    before: Vector,
    after: Vector,
    panels: Sequence[Panel],
    sensors: tuple[Sequence[str], Sequence[int], Sequence[int]] | None,
    path: FilePath | None,
    shown: bool,
) -> Figure:
    figure, axes = grid(math.ceil((len(panels) + 1) / 2), 2, (5.5, 2.9), shown)
    for one, panel in zip(axes.flat, panels, strict=False):
        fill(one, panel)
    if sensors is not None:
        _draw_sensors(axes.flat[0], *sensors)
    bars, *unused = axes.flat[len(panels) + (sensors is not None) :]
    relative = bool(np.all(values != 0))
    # A value of zero has no relative error, and the parameters' units are not comparable.
    units = np.abs(values) if relative else np.where(np.isfinite(before), before, after)
    places = np.arange(min(len(labels), _MOST_BARS))
    for errors, label, role, side in (
        (before, "before", "data", -0.2),
        (after, "after", "model", 0.2),
    ):
        heights = (100 * errors / np.where(np.isfinite(units), units, 1))[places]
        known = np.isfinite(heights)
        bars.bar(places[known] + side, heights[known], 0.4, color=COLOURS[role], label=label)
        for place in places[~known]:
            bars.text(
                place + side,
                0.5,
                "undetermined",
                transform=bars.get_xaxis_transform(),
                rotation=90,
                ha="center",
                va="center",
                color=COLOURS[role],
            )
    tops = [bar.get_height() for bar in bars.containers[0] + bars.containers[1]]
    bars.set_yscale("log" if max(tops, default=0) > 20 * min(tops, default=0) else "linear")
    bars.set_xticks(places, [*map(literal, labels[: len(places)])], rotation=60 * (len(places) > 8))
    bars.set(
        ylabel=f"error [% of {'value' if relative else 'that before'}]",
        xlim=(-0.6, len(places) - 0.4),
    )
    bars.set_title("predicted errors", loc="left", fontsize="medium")
    bars.legend(fontsize="small")
    bars.grid(alpha=0.25, axis="y")
    for one in unused:
        one.set_visible(False)
    return finish(figure, path)


def _draw_sensors(
    axes: Axes, names: Sequence[str], before: Sequence[int], after: Sequence[int]
) -> None:
    for row, (places, role) in enumerate(((before, "data"), (after, "model"))):
        axes.plot(range(len(names)), [row] * len(names), ".", color="#ccd3d9")
        axes.plot(places, [row] * len(places), "o", color=COLOURS[role], markersize=9)
    named = range(len(names)) if len(names) <= _MOST_BARS else sorted({*before, *after})
    axes.set_xticks(named, [literal(names[i]) for i in named], rotation=90 * (len(named) > 8))
    axes.set_yticks([0, 1], ["before", "after"])
    axes.set_ylim(1.7, -0.7)
    axes.set_title("sensors among the candidates", loc="left", fontsize="medium")
