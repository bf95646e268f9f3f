"""Mode shapes on a geometry, as still pictures and as an animated GIF."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from jaxsid._compile.tracing import require_concrete
from jaxsid._core.files import replacing
from jaxsid._core.types import FilePath
from jaxsid._data.geometry import GeometryLike, require_geometry
from jaxsid._data.modes import Modes
from jaxsid._report.plots import COLOURS, blank_figure, finish, literal
from jaxsid._report.wireframe import Wireframe, padded, wireframe

COLOUR_MAP = colormaps["viridis"]  # from no motion to the largest
PANEL = (3.7, 2.7)  # inches
_MOST_SHOWN = 36  # modes
_MOST_MARKED = 400  # points
_FRAMES, _CYCLE = 16, 1120  # in a cycle, and its milliseconds

Mover = Callable[[float], None]  # takes a phase in radians


def plot_shapes(modes: Modes, geometry: GeometryLike, path: FilePath | None) -> Figure:
    require_concrete(modes, "Modes to plot")
    figure, movers = draw_shapes(wireframe(modes, require_geometry(geometry)), shown=path is None)
    if path is None or Path(path).suffix.lower() != ".gif":
        return finish(figure, path)
    _write_gif(finish(figure, None), movers, path)
    return figure


def draw_shapes(frame: Wireframe, shown: bool) -> tuple[Figure, list[Mover]]:
    count = min(len(frame.titles), _MOST_SHOWN)
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = blank_figure(columns * PANEL[0], rows * PANEL[1], shown)
    places = figure.add_gridspec(rows, columns)
    movers = [
        draw_shape(figure, places[i // columns, i % columns], frame, i, frame.titles[i])
        for i in range(count)
    ]
    if count < len(frame.titles):
        figure.suptitle(f"The first {count} of {len(frame.titles)} modes")
    return figure, movers


def draw_shape(
    figure: Figure, place: Any, frame: Wireframe, mode: int, title: str, turn: complex = 1
) -> Mover:
    """Over the structure at rest. `turn` is a factor on the shape, such as its sign."""
    axes: Any = figure.add_subplot(place, projection="3d", proj_type="ortho", computed_zorder=False)
    motion, rest, faces = turn * frame.motions[mode], frame.places, padded(frame.faces)
    sizes = np.linalg.norm(motion, axis=1)
    shades = sizes / (sizes.max() or 1)
    outline = Line3DCollection(rest[frame.edges], colors=COLOURS["data"], linewidths=0.5, alpha=0.6)
    surface = Poly3DCollection(rest[faces], facecolors=COLOUR_MAP(shades[faces].mean(1)), alpha=0.8)
    colours = "#1d2730" if len(faces) else COLOUR_MAP(0.85 * shades[frame.edges].mean(1))
    lines = Line3DCollection(rest[frame.edges], colors=colours, linewidths=0.5 if len(faces) else 2)
    for part, count in (
        (outline, len(frame.edges)),
        (surface, len(faces)),
        (lines, len(frame.edges)),
    ):
        if count:
            axes.add_collection(part, autolim=False)
            part.set_clip_on(False)
    points = np.arange(len(frame.names) if len(frame.names) <= _MOST_MARKED else 0)
    measured, idle = (
        points[frame.is_measured[mode, points]],
        points[~frame.is_measured[mode, points]],
    )
    [dots] = axes.plot([], [], [], ".", color="#1d2730", markersize=2.5, clip_on=False)
    axes.plot(*rest[idle].T, "x", color=COLOURS["data"], markersize=3, clip_on=False)
    _frame_the_view(axes, frame)
    axes.set_title(literal(title), fontsize="medium", pad=0)

    def move(phase: float) -> None:
        moved = rest + (motion * np.exp(1j * phase)).real
        lines.set_segments(moved[frame.edges])
        surface.set_verts(moved[faces])
        dots.set_data_3d(*moved[measured].T)

    move(0.0)
    return move


def _frame_the_view(axes: Any, frame: Wireframe) -> None:
    """With one scale for the three axes, as large as the panel allows, and their directions."""
    elevation, azimuth = np.radians(frame.view)
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    up = np.append(
        -np.sin(elevation) * np.array([np.cos(azimuth), np.sin(azimuth)]), np.cos(elevation)
    )
    screen = np.array([right, up])
    flat, reach = frame.places @ screen.T, np.abs(frame.motions @ screen.T).max(0)
    low, high = (flat - reach).min(0), (flat + reach).max(0)
    half = 0.54 * (((high - low) * (PANEL[1] / PANEL[0], 1)).max() or 1)
    centre = (low + high) / 2 @ screen
    limits = dict(zip(("xlim", "ylim", "zlim"), centre[:, None] + [-half, half], strict=True))
    axes.set(**limits)
    axes.set_box_aspect((1, 1, 1), zoom=1.65)
    axes.view_init(*frame.view)
    axes.set_axis_off()
    corner = np.array([-0.12, 0.06])
    for name, along in zip("xyz", screen.T, strict=True):
        if np.linalg.norm(along) > 0.1:
            style = {"arrowstyle": "-", "color": COLOURS["data"], "shrinkA": 0, "shrinkB": 0}
            tip = tuple(corner + 0.11 * along)
            axes.annotate(
                name, tuple(corner), tip, "axes fraction", arrowprops=style, size=7,
                color=COLOURS["data"], ha="center", va="center",
            ).set_in_layout(False)  # fmt: skip
    for artist in (*axes.collections, *axes.lines):
        artist.set_in_layout(False)


def _write_gif(figure: Figure, movers: Sequence[Mover], path: FilePath) -> None:
    from PIL import Image  # Matplotlib requires it

    canvas, frames = FigureCanvasAgg(figure), []
    for phase in np.linspace(0, 2 * np.pi, _FRAMES, endpoint=False):
        for move in movers:
            move(phase)
        canvas.draw()
        figure.set_layout_engine("none")  # so that the panels stay where they are
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    for move in movers:
        move(0.0)
    with replacing(path) as file:
        first, *later = frames
        first.save(
            file, "GIF", save_all=True, append_images=later, duration=_CYCLE // _FRAMES, loop=0
        )
