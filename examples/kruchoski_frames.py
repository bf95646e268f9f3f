"""Examples 1 to 5 of Kruchoski's thesis (1992): updating frames from modes and from a few steps.

Units are pounds, inches and seconds, so masses in slugs are divided by 12. The data are the
model's own response, as in the thesis. Its figures are lost: the upper storey's height and the
cantilever's length follow from its tables, and the tower's height and load are chosen here.
"""

import jax.numpy as jnp
import numpy as np

import jaxsid as sid
from jaxsid import elements as el

E = 30e6
WILSON = sid.Solver(sid.WilsonTheta(1.4), substeps=1)


def slugs(name):
    return lambda p: p[name] / 12


def storeys(heights, forces):
    """Rigid floors, each on two columns, under a sine of period 1.95 s."""
    floors = range(1, len(heights) + 1)
    stiffness = [lambda p, i=i: 24 * E * p[f"I{i}"] / heights[i - 1] ** 3 for i in floors]
    loads = [
        el.Force(f"x{i}", lambda t, p: jnp.sin(2 * np.pi * t / 1.95), gain=forces[i - 1])
        for i in floors
    ]
    return el.shear_building(
        [slugs(f"M{i}") for i in floors], stiffness, more=[*loads, el.Rayleigh("alpha", "beta")],
        sensors={f"a{i}": el.Acceleration(f"x{i}") for i in floors},
    )  # fmt: skip


def member(length, *parts):
    """Two beams in a line, with a step load at the tip and two accelerometers."""
    nodes = [el.Node(name, i * length, 0) for i, name in enumerate("ABC")]
    beams = [
        el.Beam(*ends, modulus=E, area=f"A{i}", inertia=f"I{i}", mass=slugs(f"m{i}"))
        for i, ends in enumerate(("AB", "BC"), 1)
    ]
    loads = [el.Force("C.y", lambda t, p: 20000.0), el.Rayleigh("alpha")]
    sensors = {"middle": el.Acceleration("B.y"), "tip": el.Acceleration("C.y")}
    return sid.Structure([*nodes, *beams, *loads, *parts], sensors=sensors)


ONE_STOREY = storeys([240], [4300]), {"I1": 61.9, "M1": 932, "alpha": 1.2886, "beta": 0}
TWO_STOREY = (
    storeys([240, 180], [4300, 3200]),
    {"I1": 61.9, "I2": 22.1, "M1": 745, "M2": 559, "alpha": -0.0235, "beta": 0.0176},
)
SECTIONS = {"I1": 888, "I2": 988, "m1": 0.888, "m2": 0.888, "alpha": 2.9}
CANTILEVER = member(100, el.Support("A")), SECTIONS | {"A1": 100, "A2": 100}
LOADED = (
    member(100, el.Support("A"), el.Mass("B", 124 / 12), el.Mass("C", 77.6 / 12)),
    SECTIONS | {"A1": 24, "A2": 15},
)
TOWER = (
    member(
        120,
        el.Support("A", ("x", "y")),
        el.Spring("A.rz", None, "K1"),
        el.Spring("B.y", None, "K2"),
        el.Mass("C", 2485 / 12),
    ),
    {
        "I1": 144,
        "I2": 144,
        "A1": 7.61,
        "A2": 7.61,
        "m1": 0.5,
        "m2": 0.5,
        "alpha": 0,
        "K1": 9e8,
        "K2": 3e4,
    },
)
INERTIAS, DENSITIES = {"I1": 956.6, "I2": 1148}, {"m1": 1.021, "m2": 1.066}
STUDIES = [  # example, structure, start, and data: the modes used, or the time step and count
    (1, ONE_STOREY, {"I1": 52.5}, (0.1, 5)),
    (1, ONE_STOREY, {"M1": 1072}, (0.1, 5)),
    (1, ONE_STOREY, {"alpha": 1.095}, (0.1, 5)),
    (1, ONE_STOREY, {"I1": 52.5}, [0]),
    (2, TWO_STOREY, {"I1": 74.3, "I2": 24.3, "alpha": -0.03, "beta": 0.0198}, (0.1, 6)),
    (2, TWO_STOREY, {"M1": 596, "M2": 503}, (0.1, 6)),
    (2, TWO_STOREY, {"I1": 74.3, "I2": 24.3}, [0, 1]),
    (2, TWO_STOREY, {"M1": 596, "M2": 503}, [0, 1]),
    (3, CANTILEVER, INERTIAS, [0, 1]),
    (3, CANTILEVER, DENSITIES, [0, 1]),
    (3, CANTILEVER, INERTIAS, (0.01, 5)),
    (4, LOADED, {"A1": 30, "A2": 30}, [2, 3]),
    (4, LOADED, INERTIAS | DENSITIES, (0.01, 5)),
    (4, LOADED, DENSITIES | {"alpha": 3.5}, (0.01, 5)),
    (5, TOWER, {"K1": 18e8}, [0, 2]),  # the mode between these is axial
    (5, TOWER, {"K2": 6e4}, [0, 2]),
    (5, TOWER, {"K1": 18e8, "K2": 6e4}, [0, 2]),
    (5, TOWER, {"K1": 18e8, "K2": 6e4}, (0.025, 4)),
]


def starting(truth, start):
    return {name: sid.Fixed(value) for name, value in truth.items()} | start


def study(case, start, data):
    """The fit, and its largest relative error."""
    structure, truth = case
    if isinstance(data, list):
        found = sid.modes(structure, truth).frequencies[: max(data) + 1]
        measured = sid.Modes(np.where(np.isin(np.arange(len(found)), data), found, np.nan))
    else:
        times = sid.Record(t=data[0] * np.arange(data[1] + 1), x0="rest")
        measured = sid.simulate(structure, times, truth, solver=WILSON)
    fit = sid.fit(structure, measured, starting(truth, start), solver=WILSON)
    return fit, max(abs(fit.params[name] / truth[name] - 1) for name in start)


if __name__ == "__main__":
    for example, case, start, data in STUDIES:
        fit, error = study(case, start, data)
        found = ", ".join(f"{name} {start[name]:g} -> {fit.params[name]:.5g}" for name in start)
        print(
            f"Example {example}, {'free' if isinstance(data, list) else 'forced'}: {found} (error "
            f"{error:.0e})"
        )
