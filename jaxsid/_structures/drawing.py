"""A structure and one of its mode shapes, as lines."""

import numpy as np
from jaxtyping import Float

from jaxsid._structures.elements.frames import Beam
from jaxsid._structures.layout import Layout
from jaxsid._views import Line, Panel

_SWING = 0.12  # of a frame's size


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
        names = (
            ", ".join(layout.dofs) if layout.free <= 8 else f"{layout.dofs[0]} to {layout.dofs[-1]}"
        )
        return Panel(title, f"degree of freedom ({names})", "shape", tuple(lines))
    shares, spots, moves = np.linspace(0, 1, 9), [], []
    for beam in beams:
        ends = shape[[layout.index[dof] for dof in beam.acts_on()]]
        a, b = np.array(layout.nodes[beam.a]), np.array(layout.nodes[beam.b])
        spots += [*(a + s * (b - a) for s in shares), [np.nan] * 2]
        moves += [*(beam.shape_functions(layout.nodes, s) @ ends for s in shares), [np.nan] * 2]
    rest, moved = np.array(spots), np.array(moves)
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
