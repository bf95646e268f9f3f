"""The part of a page in which shapes move. `viewer.js` draws them."""

import itertools
import json
from html import escape
from pathlib import Path

import numpy as np
from matplotlib.colors import to_hex

from jaxsid._report.shapes import COLOUR_MAP
from jaxsid._report.wireframe import Wireframe

SCRIPT = Path(__file__).with_name("viewer.js").read_text("utf-8")
STYLE = """
#shapes { width: 100%; height: 500px; border: 1px solid #ccd3d9; cursor: grab; touch-action: none }
.viewer button { font: inherit; font-size: 0.88em; padding: 0.2em 0.6em; margin: 0 0.3em 0.3em 0;
                 border: 1px solid #ccd3d9; border-radius: 4px; background: white; cursor: pointer }
.viewer button[aria-pressed=true] { background: #00798c; border-color: #00798c; color: white }
.viewer label { margin-left: 1em; font-size: 0.88em; white-space: nowrap }
.viewer input { vertical-align: middle } @media print { .viewer { display: none } }
"""
_STEPS = 4000  # of a structure's size, to which places and motions are rounded


def viewer(frame: Wireframe) -> str:
    buttons = "".join(
        f"<button>{escape(title.removeprefix('mode ').partition(',')[0])}</button>"
        for title in frame.titles
    )
    data = json.dumps(_model(frame), separators=(",", ":")).replace("<", "\\u003c")
    return (
        f'<div class="viewer"><div id="shapes-modes">{buttons}</div>'
        '<canvas id="shapes" role="img" aria-label="The chosen mode shape, moving"></canvas><div>'
        '<button id="shapes-play">Pause</button><button id="shapes-reset">Reset the view</button>'
        '<label>motion <input id="shapes-size" type="range" min="0.1" max="3" step="0.1" value="1">'
        '</label><label>zoom <input id="shapes-zoom" type="range" min="-1" max="3" step="0.1" '
        'value="0"></label><label><input id="shapes-names" type="checkbox"> names of points</label>'
        "<label>Drag the picture to turn it.</label></div></div>"
        f'<script type="application/json" id="shapes-data">{data}</script>'
    )


def _model(frame: Wireframe) -> dict[str, object]:
    places = frame.places - (frame.places.min(0) + frame.places.max(0)) / 2
    sizes = np.linalg.norm(frame.motions, axis=2)
    step = (max(np.ptp(places, axis=0).max(), sizes.max()) or 1) / _STEPS

    def rounded(values: np.ndarray) -> list:
        return np.rint(values / step).astype(int).tolist()

    modes = [
        {
            "title": title,
            "real": rounded(motion.real),
            "imaginary": rounded(motion.imag) if np.abs(motion.imag).max() > step else None,
            "shades": (size / (size.max() or 1)).round(2).tolist(),
            "idle": np.flatnonzero(~is_measured).tolist(),
        }
        for title, motion, size, is_measured in zip(
            frame.titles, frame.motions, sizes, frame.is_measured, strict=True
        )
    ]
    sides = {
        frozenset(pair) for face in frame.faces for pair in itertools.pairwise([*face, face[0]])
    }
    return {
        "names": frame.names,
        "places": rounded(places),
        "edges": frame.edges.tolist(),
        "bareEdges": [edge for edge in frame.edges.tolist() if frozenset(edge) not in sides],
        "faces": frame.faces,
        "modes": modes,
        "swing": sizes.max() / step or 1,
        "view": frame.view,
        "colours": [to_hex(COLOUR_MAP(shade)) for shade in np.linspace(0, 1, 64)],
    }
