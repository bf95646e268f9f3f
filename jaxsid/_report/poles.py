"""The plots of a modal analysis: stabilisation diagram, synthesis and MAC matrix."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxsid._core.views import Line, Panel
from jaxsid._report.plots import COLOURS, fill, grid

_SAME_FREQUENCY, _SAME_DAMPING = 0.01, 0.2  # shares, within which a pole is stable between orders
_MOST_LABELLED = 10  # modes, whose MACs are written out


class Evidence(NamedTuple):
    band: tuple[float, float]
    by_order: Sequence[tuple[int, Complex[np.ndarray, " pole"]]]  # eigenvalues in Hz
    frequencies: Float[np.ndarray, " mode"]
    set_aside: Sequence[tuple[float, str]]
    overall: tuple[np.ndarray, np.ndarray, np.ndarray]  # frequencies, data and synthesis
    mac: Float[np.ndarray, "mode mode"]


def draw_poles(evidence: Evidence, shown: bool) -> Figure:
    figure, axes = grid(2, 3, (3.7, 3.6), shown)
    places = axes[0, 0].get_gridspec()
    for one in axes.ravel():
        one.remove()
    _stabilization(figure.add_subplot(places[0, :]), evidence)
    f, data, model = evidence.overall
    lines = Line("data", f, data, "data"), Line("poles", f, model, "model")
    synthesis = Panel("synthesis", "frequency [Hz]", "RMS of scaled channels", lines, "log")
    fill(figure.add_subplot(places[1, :2]), synthesis)
    matrix = figure.add_subplot(places[1, 2])
    draw_mac(matrix, evidence.mac)
    matrix.set_title("MAC of scaled channels", loc="left", fontsize="medium")
    return figure


def _stabilization(axes: Axes, evidence: Evidence) -> None:
    points, before = [], np.zeros(0, complex)
    for order, eigenvalues in evidence.by_order:
        for eigenvalue in eigenvalues:
            same = np.abs(before.imag - eigenvalue.imag) < _SAME_FREQUENCY * abs(eigenvalue)
            same &= np.abs(before.real - eigenvalue.real) < _SAME_DAMPING * abs(eigenvalue.real)
            points.append((abs(eigenvalue), order, order > 1 and same.any()))
        before = eigenvalues
    f, orders, stable = np.reshape(points, (-1, 3)).T
    for label, kept, marker in (("stable pole", stable > 0, "o"), ("new pole", stable == 0, "x")):
        colour = COLOURS["residual" if marker == "o" else "data"]
        axes.plot(f[kept], orders[kept], marker, color=colour, markersize=4, label=label)
    for i, frequency in enumerate(evidence.frequencies):
        axes.axvline(
            frequency, color=COLOURS["model"], linewidth=0.8, label=("mode" if i == 0 else "")
        )
    for i, (frequency, _) in enumerate(evidence.set_aside):
        axes.axvline(
            frequency, color=COLOURS["guide"], linestyle="--", label=("left out" if i == 0 else "")
        )
    behind = axes.twinx()
    behind.semilogy(*evidence.overall[:2], color=COLOURS["data"], alpha=0.35, linewidth=0.8)
    behind.set_axis_off()
    axes.set(xlim=evidence.band, xlabel="frequency [Hz]", ylabel="order, or step of the search")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_title("stabilisation", loc="left", fontsize="medium")
    axes.legend(fontsize="small", ncols=4, frameon=False, loc="lower right", bbox_to_anchor=(1, 1))


def draw_mac(axes: Axes, values: Float[np.ndarray, "mode other"]) -> None:
    rows, columns = values.shape
    image = axes.imshow(
        values, "Blues", vmin=0, vmax=1, extent=(0.5, columns + 0.5, rows + 0.5, 0.5)
    )
    if max(values.shape) > _MOST_LABELLED:
        axes.figure.colorbar(image, ax=axes, shrink=0.7)
    else:
        for i, j in np.argwhere(~np.isnan(values)):
            colour = "white" if values[i, j] > 0.6 else "black"
            axes.text(
                j + 1, i + 1, f"{values[i, j]:.2f}", ha="center", va="center", color=colour, size=7
            )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="mode", ylabel="mode")
