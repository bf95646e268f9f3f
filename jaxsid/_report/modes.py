"""Plot a structure's modes."""

from typing import TYPE_CHECKING

import numpy as np

from jaxsid._structures.drawing import mode_panel
from jaxsid._structures.modes import modes_at
from jaxsid._structures.structure import Structure, require_structure
from jaxsid._types import FilePath, Params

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
    return draw(
        [
            mode_panel(layout, f"mode {i + 1}: {f:.5g} Hz", shapes[:, i])
            for i, f in enumerate(found.frequencies)
        ],
        path,
    )
