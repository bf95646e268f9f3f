"""The estimates of repeated fits, side by side."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxsid._core.types import FilePath
from jaxsid._report.plots import COLOURS, finish, grid, literal

_WIDTH = 1.96  # errors, of a 95% interval


def draw_repeats(
    titles: Sequence[str],
    kind: str,
    whole: Float[np.ndarray, "3 entry"],
    pieces: Float[np.ndarray, "2 piece entry"],
    path: FilePath | None,
    shown: bool,
) -> Figure:
    """`whole` holds estimates, errors, and errors with the scatter; `pieces` the first two."""
    columns = 2 if len(titles) == 4 else min(len(titles), 3)
    figure, axes = grid(
        math.ceil(len(titles) / columns), columns, (max(3.9, 7.8 / columns), 2.9), shown
    )
    for one, title, (value, error, wider), (values, errors) in zip(
        axes.flat, titles, whole.T, pieces.transpose(2, 0, 1), strict=False
    ):
        for half, role, label in (
            (wider, "guide", "with the scatter"),
            (error, "model", "whole fit"),
        ):
            ends = value + _WIDTH * half * np.array([-1, 1])
            one.axhspan(
                *np.where(np.isfinite(ends), ends, value),
                color=COLOURS[role],
                alpha=0.3,
                lw=0,
                label=label,
            )
        kept = np.flatnonzero(np.isfinite(errors))
        one.errorbar(
            kept,
            values[kept],
            _WIDTH * errors[kept],
            fmt="o",
            capsize=3,
            color=COLOURS["residual"],
            label=f"each {kind}",
        )
        one.set_title(literal(title), loc="left", fontsize="medium")
        one.set(xlabel=kind, xlim=(-0.5, len(values) - 0.5))
        one.xaxis.set_major_locator(MaxNLocator(integer=True))
        one.ticklabel_format(axis="y", useOffset=False, scilimits=(-6, 9))
        one.grid(alpha=0.25)
    for one in axes.flat[len(titles) :]:
        one.set_visible(False)
    handles = axes.flat[0].get_legend_handles_labels()
    figure.legend(
        *handles, loc="outside upper center", ncols=3, title="95% intervals", frameon=False
    )
    return finish(figure, path)
