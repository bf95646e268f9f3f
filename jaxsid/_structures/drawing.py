"""A structure and one of its mode shapes, as lines."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsid._core.views import Line, Panel
from jaxsid._structures.elements.frames import Beam
from jaxsid._structures.layout import Layout

_SWING = 0.12  # of a frame's size
_MOST_IN_A_ROW = 50
_MOST_CURVED, _MOST_DRAWN = 500, 5000  # beams


def _members(layout: Layout, beams: Sequence[Beam], shape: np.ndarray) -> tuple[np.ndarray, ...]:
    """Points along them and their displacements, with NaN between one and the next."""
    shares, spots, moves = np.linspace(0, 1, 9 if len(beams) <= _MOST_CURVED else 2), [], []
    for beam in beams[:: 1 + len(beams) // _MOST_DRAWN]:
        ends = shape[[layout.index[dof] for dof in beam.acts_on()]]
        a, b = np.array(layout.nodes[beam.a]), np.array(layout.nodes[beam.b])
        spots += [*(a + s * (b - a) for s in shares), [np.nan] * 2]
        moves += [*(beam.shape_functions(layout.nodes, s) @ ends for s in shares), [np.nan] * 2]
    return np.array(spots), np.array(moves)


def is_shapeless(layout: Layout) -> bool:
    """Whether it has no geometry, and too many degrees of freedom to show in a row."""
    return not layout.nodes and layout.free > _MOST_IN_A_ROW


def sensor_panel(
    title: str, names: Sequence[str], model: np.ndarray, measured: np.ndarray | None = None
) -> Panel:
    places = np.arange(1.0, len(names) + 1)
    lines = [Line("model", places, model, "model")]
    lines += [] if measured is None else [Line("measured", places, measured, "data")]
    return Panel(title, f"sensor ({_span(names)})", "shape", tuple(lines))


def _span(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= 8 else f"{names[0]} to {names[-1]}"


def mode_panel(
    layout: Layout,
    title: str,
    shape: Float[np.ndarray, " dof"],
    measured: Float[np.ndarray, " dof"] | None = None,
) -> Panel:
    """`shape` and `measured` are in the layout's order; NaN marks what was not measured."""
    measured = np.full(len(shape), np.nan) if measured is None else measured
    if not (beams := layout.each(Beam)):
        rows, places = [layout.index[dof] for dof in layout.dofs], np.arange(1.0, layout.free + 1)
        lines = [Line("model", places, shape[rows], "model")]
        lines += [Line("measured", places, measured[rows], "data")] * bool(
            np.isfinite(measured).any()
        )
        return Panel(title, f"degree of freedom ({_span(layout.dofs)})", "shape", tuple(lines))
    rest, moved = _members(layout, beams, shape)
    size = (np.nanmax(rest, axis=0) - np.nanmin(rest, axis=0)).max()
    scale = _SWING * size / (np.nanmax(np.abs(moved)) or 1)
    lines = [Line("at rest", *rest.T, "guide"), Line("model", *(rest + scale * moved).T, "model")]  # type: ignore[call-arg]
    points = []
    for node, place in layout.nodes.items():
        rows = [layout.index[f"{node}.{axis}"] for axis in "xy"]
        if np.isfinite(measured[rows]).any():
            points.append(
                place + scale * np.where(np.isnan(measured[rows]), shape[rows], measured[rows])
            )
    if points:  # a point measured along one axis takes the other from the model
        seen = [
            a
            for a in "xy"
            if any(np.isfinite(measured[layout.index[f"{n}.{a}"]]) for n in layout.nodes)
        ]
        label = f"measured {' and '.join(seen)}"
        lines.append(Line(label, *np.array(points).T, "data"))  # type: ignore[call-arg]
    return Panel(title, "x", "y", tuple(lines), "equal")
