"""The report of a set of modes."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from jaxsid._compile.tracing import require_concrete
from jaxsid._core.types import FilePath
from jaxsid._core.views import Table
from jaxsid._data.geometry import Geometry, GeometryLike, require_geometry
from jaxsid._data.matching import mac_matrix, turned_shapes
from jaxsid._data.modes import Modes
from jaxsid._report import cards, viewer
from jaxsid._report.mode_tables import modes_table, shapes_table
from jaxsid._report.page import folded_section, fragment, image, write_html
from jaxsid._report.plots import blank_figure, draw
from jaxsid._report.poles import draw_mac
from jaxsid._report.shapes import draw_shapes
from jaxsid._report.summary import Summary
from jaxsid._report.wireframe import mode_title, wireframe
from jaxsid._structures.drawing import sensor_panel

_MOST_IN_MATRIX = 40  # modes
_MOST_TABULATED = 2000  # channels


class Origin(NamedTuple):
    """What found modes can show of the test that they came from."""

    summary: Summary
    poles: Figure
    left_out: Table
    responses: Sequence[cards.Card]
    about: Mapping[str, Sequence[Table]]


def write_modal_page(
    path: FilePath, modes: Modes, given: GeometryLike | None, origin: Origin | None = None
) -> None:
    require_concrete(modes, "Modes to report")
    geometry = None if given is None else require_geometry(given)
    title = f"{len(modes)} mode{'s' if len(modes) > 1 else ''}"
    if modes.source:
        title += f" in {modes.source}"
    summary = origin.summary if origin else Summary(title, [modes_table(modes)], ())
    parts = [fragment(summary, "h1"), *_shapes(modes, geometry)]
    if origin:
        parts += ["<h2>Poles</h2>", image(origin.poles, "Poles")]
        parts.append(folded_section("Poles that were left out", [origin.left_out]))
        parts += ["<h2>Each response and its synthesis</h2>", cards.cards_section(origin.responses)]
    elif len(modes.shapes) > 1 and 1 < len(modes) <= _MOST_IN_MATRIX:
        parts += ["<h2>MAC</h2>", image(_auto_mac(modes), "MAC")]
    about = dict(origin.about) if origin else {}
    if geometry is not None:
        about["Geometry"] = _geometry_tables(geometry, modes)
    if len(modes.shapes) <= _MOST_TABULATED:
        about["Values of the shapes"] = [shapes_table(modes)]
    parts += [folded_section(*item) for item in about.items()]
    script = "" if geometry is None else viewer.SCRIPT
    write_html(path, summary.title, parts, cards.STYLE + viewer.STYLE, script)


def _shapes(modes: Modes, geometry: Geometry | None) -> list[str]:
    """Without a geometry they are drawn channel by channel."""
    if geometry is None:
        if len(modes.shapes) < 2:
            return []
        values, names = np.array(list(modes.shapes.values())).T, list(modes.shapes)
        panels = [sensor_panel(mode_title(modes, i), names, y) for i, y in enumerate(values)]
        return ["<h2>Shapes</h2>", image(draw(panels, shown=False), "Shapes")]
    frame = wireframe(modes, geometry)
    words = "The motion is greatly enlarged, and its colour goes from dark at rest to yellow."
    if not frame.is_measured.all():
        words += " Grey points have no channel, and are drawn at rest."
    if frame.is_guessed:
        words += " The geometry has no lines, so each point is joined to its nearest neighbours."
    stills = image(draw_shapes(frame, shown=False)[0], "Shapes")
    return ["<h2>Shapes</h2>", viewer.viewer(frame), f"<p>{escape(words)}</p>", stills]


def _auto_mac(modes: Modes) -> Figure:
    figure, shapes = blank_figure(5.5, 4.6, shown=False), np.array([*turned_shapes(modes).values()])
    draw_mac(figure.add_subplot(), mac_matrix(shapes, shapes))
    return figure


def _geometry_tables(geometry: Geometry, modes: Modes) -> list[Table]:
    points, unit, rows = geometry.points, (f" [{geometry.unit}]" if geometry.unit else ""), []
    for name in list(modes.shapes)[:_MOST_TABULATED]:
        if place := geometry.locate(name, modes.in_global_axes):
            along, about = (
                ", ".join(f"{x + 0:.3g}" for x in part) for part in np.split(place.direction, 2)
            )
            direction = along if place.direction[:3].any() else f"about {about}"
            rows.append((name, place.point, *(f"{x:.6g}" for x in points[place.point]), direction))
    source = ((geometry.source or "not from a file", f"{len(points):,}"),)
    header = ("channel", "point", *(axis + unit for axis in "xyz"), "direction")
    return [Table(("file", "points"), source), Table(header, tuple(rows))]
