"""Corner, contour and correlation plots."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from jaxsid._core.types import FilePath, Matrix
from jaxsid._report.plots import COLOURS, finish, grid, literal


def corner(
    names: Sequence[str], draws: np.ndarray, path: FilePath | None, shown: bool = True
) -> Figure:
    count = len(names)
    figure, axes = grid(count, count, (max(1.9, 4.5 / count),) * 2, shown and path is None)
    for (row, column), one in np.ndenumerate(axes):
        if column > row:
            one.set_visible(False)
            continue
        if column == row:
            one.hist(draws[:, row], 30, color=COLOURS["residual"])
            one.set_yticks([])
        else:
            one.plot(
                *draws[:: -(-len(draws) // 2000), [column, row]].T,
                ".",
                ms=2,
                alpha=0.3,
                color=COLOURS["residual"],
            )
            one.yaxis.set_major_locator(MaxNLocator(3))
            one.set_ylabel(literal(names[row]) if column == 0 else "")
        one.set_xlim(np.quantile(draws[:, column], [0, 1]) if np.ptp(draws[:, column]) else None)
        one.xaxis.set_major_locator(MaxNLocator(3))
        one.set_xlabel(literal(names[column]) if row == count - 1 else "")
        one.ticklabel_format(useOffset=False)
        one.tick_params(labelsize="small", labelbottom=row == count - 1, labelleft=column == 0)
        one.tick_params("x", labelrotation=30)
    return finish(figure, path)


def contours(
    names: Sequence[str],
    axes: Sequence[np.ndarray],
    loss: np.ndarray,
    gaussian: np.ndarray | None,
    path: FilePath | None,
) -> Figure:
    figure, [[one]] = grid(1, 1, (5.5, 4.5), path is None)
    styles: list[tuple[str, np.ndarray | None, str, Literal["-", "--"]]] = [
        ("true", loss, COLOURS["residual"], "-"),
        ("Gaussian", gaussian, COLOURS["model"], "--"),
    ]
    handles = []
    for label, values, colour, dashes in styles:
        if values is not None:
            one.contour(
                *axes, np.minimum(values, 1e6), [0.5, 2, 4.5], colors=colour, linestyles=dashes
            )
            handles.append(Line2D([], [], color=colour, linestyle=dashes, label=label))
    one.legend(handles=handles)
    one.ticklabel_format(useOffset=False)
    one.xaxis.set_major_locator(MaxNLocator(5))
    one.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    one.set_title(
        "1, 2 and 3 deviations, with the other unknowns held", loc="left", fontsize="medium"
    )
    return finish(figure, path)


def correlations(names: Sequence[str], covariance: Matrix) -> Figure:
    side = min(3 + 0.4 * len(names), 10)
    figure, [[one]] = grid(1, 1, (side + 1, side), shown=False)
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diag(covariance))
        matrix = covariance / errors / errors[:, None]
    figure.colorbar(one.imshow(matrix, vmin=-1, vmax=1, cmap="RdBu_r"), shrink=0.8)
    if len(names) <= 40:
        one.set_xticks(range(len(names)), list(map(literal, names)), rotation=45, ha="right")
        one.set_yticks(range(len(names)), list(map(literal, names)))
    for (row, column), value in np.ndenumerate(matrix) if len(names) <= 12 else ():
        text = f"{value:.2f}" if np.isfinite(value) else "?"
        one.text(
            column,
            row,
            text,
            ha="center",
            va="center",
            color="white" if abs(value) > 0.6 else "black",
            fontsize="small",
        )
    return figure
