"""Plot a structure's modes."""

from typing import TYPE_CHECKING

import numpy as np

from jaxsid._core.types import FilePath, Params
from jaxsid._models.parameters import Parameters
from jaxsid._structures.drawing import is_shapeless, mode_panel, sensor_panel
from jaxsid._structures.modes import modes_at
from jaxsid._structures.structure import Structure, require_structure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_modes(
    structure: Structure, params: Params, path: FilePath | None = None, *, count: int = 4
) -> "Figure":
    """Plot a structure in its lowest `count` modes, and save the figure to any `path` given."""
    from jaxsid._report.plots import draw

    layout = require_structure(structure, "`plot_modes`").mechanics.layout
    found = modes_at(structure, params, count, structure.dofs)
    shapes = np.array([found.shapes.get(dof or "", np.zeros(len(found))) for dof in layout.order])
    titles = [f"mode {i + 1}: {f:.5g} Hz" for i, f in enumerate(found.frequencies)]
    if is_shapeless(layout) and structure.outputs != structure.dofs:
        p, mechanics = Parameters(params, fix=True).binder(0)(np.zeros(0)), structure.mechanics
        read = mechanics.read(structure.outputs, p, shapes).T
        panels = [sensor_panel(t, structure.outputs, y) for t, y in zip(titles, read, strict=True)]
        return draw(panels, path)
    return draw([mode_panel(layout, *pair) for pair in zip(titles, shapes.T, strict=True)], path)
