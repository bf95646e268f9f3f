"""The systems of Adams and Allemang (2000), with data from plain NumPy, for other examples."""

import functools

import numpy as np
from scipy.signal import resample

import jaxsid as sid
from jaxsid import elements as el

SETTINGS = {"block": 2500, "overlap": 0.51, "band": (0.5, 14)}
ONE = {"m1": 1.0, "c0": 4.0, "k0": 1000.0, "ground": 1e5}
TWO = {
    "m1": 1.0,
    "m2": 1.0,
    "c0": 2.0,
    "c1": 2.0,
    "c2": 2.0,
    "k0": 800.0,
    "k1": 1000.0,
    "k2": 1000.0,
}
TWO |= {"ground": 800 * 1500.0, "between": 1000 * 1800.0}  # the paper's mu, times a stiffness


def structure(masses, nonlinear, forces=1, sensor=el.Displacement):
    ends = [("x1", None), ("x1", "x2"), ("x2", None)][: 2 * masses - 1]
    parts = [el.Mass(f"x{i}", f"m{i}") for i in range(1, masses + 1)]
    parts += [el.Force(f"x{i}", f"f{i}") for i in range(1, forces + 1)]
    for i, pair in enumerate(ends):
        parts += [el.Spring(*pair, f"k{i}"), el.Damper(*pair, f"c{i}")]
    return sid.Structure(
        [*parts, *nonlinear], sensors={f"y{i}": sensor(f"x{i}") for i in range(1, masses + 1)}
    )


GROUND, BETWEEN = el.Cubic("x1", None, "ground"), el.Cubic("x1", "x2", "between")
CANDIDATES = [
    GROUND,
    BETWEEN,
    el.Cubic("x2", None, "far"),
    el.PolynomialSpring("x1", None, {2: "square"}),
    el.Drag("x1", None, "drag"),
    el.CubicDamper("x1", "x2", "c3"),
]


def matrices(p):
    if "m2" not in p:
        return np.eye(1), np.array([[p["c0"]]]), np.array([[p["k0"]]])
    return np.eye(2), *(
        np.array([[p[x + "0"] + p[x + "1"], -p[x + "1"]], [-p[x + "1"], p[x + "1"] + p[x + "2"]]])
        for x in "ck"
    )


def receptance(p, f):
    (m, c, k), s = matrices(p), 2j * np.pi * f[:, None, None]
    return np.linalg.inv(s**2 * m + s * c + k)


@functools.cache
def _motion(items, forces, seed, samples, periods):
    """Forces, and displacements, velocities and accelerations, by Runge-Kutta steps of 2.5 ms."""
    p = dict(items)
    _, c, k = matrices(p)
    lines = np.fft.rfft(np.random.default_rng(seed).standard_normal((samples, forces)), axis=0)
    force = np.fft.irfft(lines * (np.fft.rfftfreq(samples, 0.01) < 15)[:, None], samples, axis=0)
    force *= (
        (14 if len(k) == 1 else 4) / force.std() / np.sqrt(forces)
    )  # for about 15% nonlinear force
    force, samples = np.tile(force, (periods, 1)), periods * samples
    fine = np.pad(resample(force, 8 * samples), ((0, 1), (0, 2 - forces)), "wrap") * (
        np.arange(2) < forces
    )
    (c00, c01), (_, c11) = np.pad(c, (0, 2 - len(c))).tolist()
    (k00, k01), (_, k11) = np.pad(k, (0, 2 - len(k))).tolist()
    ground, between, h = p["ground"], p.get("between", 0), 0.0025

    def rates(a, b, va, vb, f):
        link = between * (a - b) ** 3
        return (
            va,
            vb,
            f[0] - k00 * a - k01 * b - c00 * va - c01 * vb - ground * a**3 - link,
            f[1] - k01 * a - k11 * b - c01 * va - c11 * vb + link,
        )

    x, rows, fine = (0.0,) * 4, [], fine.tolist()
    for i in range(0, 8 * samples, 2):
        k1 = rates(*x, fine[i])
        rows += [(*x, *k1[2:])] * (i % 8 == 0)
        k2 = rates(*[a + h / 2 * b for a, b in zip(x, k1, strict=True)], fine[i + 1])
        k3 = rates(*[a + h / 2 * b for a, b in zip(x, k2, strict=True)], fine[i + 1])
        k4 = rates(*[a + h * b for a, b in zip(x, k3, strict=True)], fine[i + 2])
        x = [
            a + h / 6 * (b + 2 * (c + d) + e)
            for a, b, c, d, e in zip(x, k1, k2, k3, k4, strict=True)
        ]
    return force, np.array(rows).reshape(-1, 3, 2)[..., : len(k)]


def record(p, forces=1, seed=0, order=0, samples=50400, periods=1):
    """Forty averages at the paper's settings. `order` is 1 for velocities, 2 for accelerations."""
    force, motion = _motion(tuple(p.items()), forces, seed, samples, periods)
    inputs = {f"f{i}": f for i, f in enumerate(force.T, 1)}
    return sid.Record(
        dt=0.01, inputs=inputs, outputs={f"y{i}": y for i, y in enumerate(motion[:, order].T, 1)}
    )
