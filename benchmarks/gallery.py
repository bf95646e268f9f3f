"""The pictures of docs/gallery.md. Each is drawn from the measured case of the same name."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from measure import DATA, ROOT
from measured_cases import sloshing_stiffness

# isort: split
# `measure` has put the examples and the docs on the path.
import modal_tests
from pages import keep_picture


def _aeroplane(comparison, modes, path):
    modes.plot_shapes(modal_tests.aeroplane_geometry(DATA), path)


def _frequency(fit, path):
    fit.curve("f").plot(path)


def _sloshing(fit, path):
    """The fitted model's curves for one harmonic, with a colour for each level."""
    test, p = fit._setup.data[0], fit.params
    speeds, measured = 2 * np.pi * test.frequencies, test.outputs["x"]
    levels = np.round(np.abs(test.inputs["tank"]) / speeds**2, 4)
    grid = np.meshgrid(np.linspace(0.9, 1.04, 600), np.linspace(0.01, 6.2, 600))

    def stiffness(speed, amplitude):
        linear, drag, cubic = sloshing_stiffness(p, speed)
        return linear + drag * amplitude + cubic * amplitude**2

    tank = np.abs(stiffness(*grid)) * grid[1] / (p["g"] * grid[0] ** 2)
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    for i, level in enumerate(np.unique(levels)):
        at, colour = levels == level, f"C{i}"
        for curve in left.contour(*grid, tank, [level], colors=colour).allsegs[0]:
            right.plot(curve[:, 0], -np.angle(stiffness(*curve.T), deg=True), color=colour)
        left.plot(speeds[at], np.abs(measured[at]), "o", color=colour, ms=4, label=f"{level:g}%")
        right.plot(speeds[at], np.angle(measured[at], deg=True), "o", color=colour, ms=4)
    left.set(xlabel="frequency / linear frequency", ylabel="amplitude [%]")
    right.set(xlabel="frequency / linear frequency", ylabel="phase [degrees]")
    left.legend(title="tank's amplitude")
    figure.suptitle("Water in a shaken tank: measured points, and the curves of one fitted model")
    figure.savefig(path, dpi=110)


_SPECIAL = {
    "sloshing_sines": _sloshing,
    "aeroplane_shapes": _aeroplane,
    "moving_support_followed": _frequency,
}


def draw(name, outcomes):
    """If the gallery shows this case."""
    if f"pictures/{name}.png" not in (ROOT / "docs" / "gallery.md").read_text("utf-8"):
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "picture.png"
        if name in _SPECIAL:
            _SPECIAL[name](*outcomes, path)
        else:
            outcomes[0].plot(path)
        keep_picture(path, f"{name}.png")
