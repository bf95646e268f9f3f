"""A look at frequency responses: magnitude, phase, coherence, a mode indicator and the checks."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from jaxsid._core.errors import InputError
from jaxsid._core.types import FilePath
from jaxsid._data.measured_response import MeasuredResponse
from jaxsid._data.response_checks import (
    DrivingPoint,
    ReciprocalPair,
    driving_points,
    reciprocal_pairs,
)
from jaxsid._data.responses import FrequencyResponse
from jaxsid._data.units import KINDS
from jaxsid._report.plots import COLOURS, blank_figure, finish, literal

_MOST_NAMED = 6  # responses; of more, the strongest few stand out from the rest
_NAMED_AMONG_MANY = 3
_MOST_BEHIND = 300
_MOST_CHECKED = 2  # driving points, and reciprocal pairs: the worst
_SINGULAR_VALUES = 3
_WHOLE = (0.0, np.inf)

Quantity = Callable[[MeasuredResponse], np.ndarray | None]


def plot_responses(data: FrequencyResponse, path: FilePath | None) -> Figure:
    if not (responses := data.each()):
        raise InputError("Every value of the response is NaN, so there is nothing to plot.")
    driving = sorted(driving_points(responses, _WHOLE), key=lambda one: -one.active)[:_MOST_CHECKED]
    pairs = reciprocal_pairs(responses, _WHOLE)[:_MOST_CHECKED]
    heights = {"indicator": 2.2} if len(responses) > 1 else {}
    heights |= {"magnitude": 3.0, "phase": 1.5}
    heights |= {} if data.coherence is None else {"coherence": 1.3}
    checks = [2.4] * bool(driving) + [2.4] * bool(pairs)
    figure = blank_figure(11, sum([*heights.values(), *checks]) + 0.5, shown=path is None)
    places = figure.add_gridspec(
        len(heights) + len(checks), 2, height_ratios=[*heights.values(), *checks]
    )
    axes: dict[str, Axes] = {}
    for row, name in enumerate(heights):
        axes[name] = figure.add_subplot(places[row, :], sharex=next(iter(axes.values()), None))
        axes[name].tick_params(labelbottom=row == len(heights) - 1)
        axes[name].grid(alpha=0.25)
    list(axes.values())[-1].set(xlabel="frequency [Hz]")
    axes["phase"].margins(x=0)

    unit = _unit(responses)
    if "indicator" in axes:
        _indicator(axes["indicator"], data)
    _overlay(axes["magnitude"], responses, lambda one: np.abs(one.values), has_legend=True)
    axes["magnitude"].set(yscale="log", ylabel=literal(f"magnitude{unit}"))
    kinds = " and ".join(dict.fromkeys(one.kind or "response" for one in responses))
    count = f", {len(responses)} channels" if len(responses) > 1 else ""
    axes["magnitude"].set_title(kinds + count, loc="left", fontsize="medium")
    _overlay(axes["phase"], _named(responses), lambda one: broken_phase(one.values, 180))
    axes["phase"].set(ylabel="phase [deg]", ylim=(-190, 190), yticks=range(-180, 181, 90))
    if "coherence" in axes:
        _overlay(axes["coherence"], responses, lambda one: one.coherence)
        axes["coherence"].set(ylabel="coherence", ylim=(0, 1.03))
    for column, point in enumerate(driving):
        span = column if len(driving) > 1 else slice(None)
        _driving_point(figure.add_subplot(places[len(heights), span]), point)
    for column, pair in enumerate(pairs):
        _reciprocity(
            figure.add_subplot(places[-1, column if len(pairs) > 1 else slice(None)]), pair
        )
    return finish(figure, path)


def broken_phase(values: np.ndarray, top: float) -> np.ndarray:
    """In degrees, up to `top`. It is NaN where it wraps around, so that no line crosses there."""
    phases = top - (top - np.angle(values, deg=True)) % 360
    return np.where(np.abs(np.diff(phases, prepend=phases[:1])) > 270, np.nan, phases)


def _unit(responses: Sequence[MeasuredResponse]) -> str:
    units = dict.fromkeys(one.unit for one in responses if one.unit)
    return f" [{', '.join(units)}]" if units else ""


def _label(response: MeasuredResponse) -> str:
    return literal(f" {response.output} / {response.input}")  # a leading _ would hide it


def _named(responses: Sequence[MeasuredResponse]) -> Sequence[MeasuredResponse]:
    """Of many, the driving points and the strongest."""
    if len(responses) <= _MOST_NAMED:
        return responses

    def rank(one: MeasuredResponse) -> tuple[bool, float]:
        return one.output != one.input, -np.nanmax(np.abs(one.values) * (one.f > 0))

    return sorted(responses, key=rank)[:_NAMED_AMONG_MANY]


def _overlay(
    axes: Axes, responses: Sequence[MeasuredResponse], quantity: Quantity, has_legend: bool = False
) -> None:
    """The line at zero is left out: it holds the sensors' offsets."""

    def curve(one: MeasuredResponse) -> np.ndarray:
        values = quantity(one)
        return np.column_stack([one.f, one.f * np.nan if values is None else values])[one.f > 0]

    named = _named(responses)
    if len(named) < len(responses):
        behind = list(map(curve, responses[:: -(-len(responses) // _MOST_BEHIND)]))
        others = LineCollection(behind, colors="#c5ccd3", linewidths=0.4, label="the others")
        axes.add_collection(others)
    for one in named:
        axes.plot(*curve(one).T, linewidth=0.9, label=_label(one))
    if has_legend:
        axes.legend(
            fontsize="small", ncols=4, frameon=False, loc="lower right", bbox_to_anchor=(1, 1)
        )


def _indicator(axes: Axes, data: FrequencyResponse) -> None:
    """Each mode makes a peak in the first singular value, and a repeated one in the second too."""
    f = np.asarray(data.frequencies)
    singular = np.linalg.svd(np.nan_to_num(np.asarray(data.values)[f > 0]), compute_uv=False)
    for values, colour in zip(
        singular.T[:_SINGULAR_VALUES], ("#1d2730", "#00798c", "#9fc5cb"), strict=False
    ):
        shown = np.where(values > 1e-9 * singular[:, 0], values, np.nan)
        axes.plot(f[f > 0], shown, color=colour, linewidth=0.9)
    axes.set(yscale="log", ylabel="singular values")
    axes.set_title("complex mode indicator function", loc="left", fontsize="medium")


def _verdict(axes: Axes, title: str, passes: bool) -> None:
    colour = "black" if passes else COLOURS["model"]
    axes.set_title(literal(title), loc="left", fontsize="medium", color=colour)
    axes.set(xlabel="frequency [Hz]")
    axes.margins(x=0)
    axes.grid(alpha=0.25)


def _driving_point(axes: Axes, point: DrivingPoint) -> None:
    """Its phase, over the half of the circle in which it must lie."""
    response = point.response
    f, values = response.within(_WHOLE)
    middle = 0 if response.kind is None else 90 * (KINDS.index(response.kind) - 1)
    phases = middle + np.angle(values * np.exp(-1j * np.radians(middle)), deg=True)
    if response.kind is not None:
        axes.axhspan(middle - 90, middle + 90, color=COLOURS["residual"], alpha=0.12, linewidth=0)
    axes.plot(f, phases, ".", markersize=2, color="#1d2730")
    axes.set(ylabel="phase [deg]", yticks=range(middle - 180, middle + 181, 90))
    _verdict(axes, f"driving point {response.output}: {point.verdict}", point.verdict == "passes")


def _reciprocity(axes: Axes, pair: ReciprocalPair) -> None:
    for one, style in ((pair.forward, "-"), (pair.backward, "--")):
        f, values = one.within(_WHOLE)
        axes.semilogy(f, np.abs(values), style, linewidth=0.9, label=_label(one))
    axes.set(ylabel=literal(f"magnitude{_unit([pair.forward])}"))
    axes.legend(fontsize="small", loc="lower right")
    turned = ", with opposite signs" if pair.factor and pair.factor < 0 else ""
    _verdict(axes, f"reciprocity: they differ by {pair.difference:.0%}{turned}", pair.passes)
