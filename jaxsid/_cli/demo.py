"""The demonstration: three measured coast-downs.

The speeds are from Road & Track's 1966 road tests, as tabulated by G. A. Zupp, "Identification
of Systems by Quasilinearization", University of Houston, 1968, Table 4.6.
"""

from pathlib import Path
from typing import Any

import jaxsid as sid
from jaxsid._core.types import Inputs, Params, Scalar, State

AIR_DENSITY = 0.00238  # slug/ft^3
GRAVITY = 32.2  # ft/s^2
CARS = {  # frontal area in ft^2, mass in slugs, and speeds in ft/s every 5 s
    "Sunbeam Alpine": (17.3, 80.43, [117.3, 104.9, 95.3, 87.3, 79.2, 71.9, 65.7, 59.8, 54.0]),
    "Porsche 911": (18.4, 76.39, [117.3, 108.4, 100.9, 93.9, 88.0, 82.1, 76.3, 70.5, 65.4]),
    "Jaguar XKE": (18.2, 105.59, [117.3, 108.5, 101.2, 94.6, 88.6, 82.1, 76.4, 71.6, 66.0]),
}


def coasting(t: Scalar, x: State, u: Inputs, p: Params) -> list[Scalar]:
    drag = 0.5 * AIR_DENSITY * p["area"] * p["C_D"] * x[0] ** 2
    return [-drag / p["mass"] - p["mu"] * GRAVITY]


def fit_car(name: str, **options: Any) -> "sid.Fit":
    area, mass, speeds = CARS[name]
    record = sid.Record(dt=5.0, outputs={"v": speeds}, units={"v": "ft/s"})
    params = {"C_D": 0.4, "mu": 0.01, "area": sid.Fixed(area), "mass": sid.Fixed(mass)}
    return sid.fit(sid.Model(coasting, states=["v"]), record, params, **options)


def run(plot: Path) -> None:
    import dataclasses

    from jaxsid._report.plots import draw

    print("Drag and rolling friction of three cars, from their speeds while coasting (Zupp 1968).")
    panels = []
    for name in CARS:
        fit = fit_car(name)
        print(f"\n== {name}\n{fit}")
        panels += [
            dataclasses.replace(panel, title=name + panel.title.removeprefix("v"))
            for panel in fit.as_panels
        ]
    draw(panels, plot)
    print(f"\nThe plot is in {plot}")
