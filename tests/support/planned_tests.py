"""Tests that are planned, and simulations of them by SciPy and NumPy."""

import numpy as np
from rigs.cases import FORCED, solve
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh
from scipy.signal import lsim

import jaxsid as sid
from jaxsid import elements as el

DUFFING = {"m": 1.0, "c": 0.8, "k": 90.0, "k3": 400.0}
TIMES, BAND, PEAK = np.arange(400) / 40, (0.5, 4.0), 2.0
PLAN = sid.Record(t=TIMES, x0="rest", sigma={"q": 0.005})


def multisine(seed):
    """With random phases over the band, at the limit on its peak."""
    f = np.fft.rfftfreq(len(TIMES), TIMES[1])
    lines = np.exp(2j * np.pi * np.random.default_rng(seed).uniform(size=len(f)))
    u = np.fft.irfft(lines * ((f >= BAND[0]) & (f <= BAND[1])))
    return PLAN.replace(inputs={"f": PEAK * u / np.abs(u).max()})


def duffing_response(record):
    force = CubicSpline(record.t, record.inputs["f"], bc_type="natural")
    return {
        "q": solve(lambda t, x: FORCED.rhs(t, x, force([t]), DUFFING), record.t, [0, 0], rtol=1e-9)[
            0
        ]
    }


def frame(storeys):
    """A shear frame in three sections, shaken at the top; and its values."""
    sections = [f"k{1 + 3 * i // storeys}" for i in range(storeys)]
    more = [el.Force(f"x{storeys}", "f"), el.Rayleigh("alpha", 0.0)]
    return el.shear_building([1.0] * storeys, sections, more=more), {
        "k1": 1200.0,
        "k2": 1000.0,
        "k3": 800.0,
        "alpha": 0.4,
    }


def stiffness(values, storeys):
    drift = np.eye(storeys) - np.eye(storeys, k=-1)
    return drift.T * np.repeat([values[f"k{i}"] for i in (1, 2, 3)], storeys // 3) @ drift


def frame_plan(sensors):
    force = np.random.default_rng(0).standard_normal(300)
    return sid.Record(
        fs=50, inputs={"f": force}, hold="linear", x0="rest", sigma=dict.fromkeys(sensors, 2e-4)
    )


def frame_response(record, values, storeys):
    unit = np.eye(storeys)
    a = np.block([[0 * unit, unit], [-stiffness(values, storeys), -values["alpha"] * unit]])
    system = (a, np.eye(2 * storeys)[:, -1:], np.eye(storeys, 2 * storeys), np.zeros((storeys, 1)))
    q = lsim(system, record.inputs["f"], record.t)[1]
    return {name: q[:, int(name[1:]) - 1] for name in record.sigma}


def measured_modes(values, storeys, floors, count, draw):
    squares, shapes = eigh(stiffness(values, storeys))
    f, shapes = np.sqrt(squares[:count]) / (2 * np.pi), shapes[floors, :count]
    shapes = shapes / np.linalg.norm(shapes, axis=0) + 0.01 * draw.standard_normal(shapes.shape)
    by_dof = {f"x{floor + 1}": row for floor, row in zip(floors, shapes, strict=True)}
    return sid.Modes(
        f + 0.03 * draw.standard_normal(count), by_dof, frequency_sigma=0.03, shape_sigma=0.01
    )


def scatter(model, record, values, response, count, seed=0):
    """The RMS error of each estimate over `count` simulated tests."""
    draw = np.random.default_rng([10, seed])
    records = [
        record.replace(
            outputs={
                n: y + record.sigma[n] * draw.standard_normal(len(y)) for n, y in response.items()
            }
        )
        for _ in range(count)
    ]
    fits = sid.fit_many(model, records, values)
    return {
        n: np.sqrt(np.mean([(fit.params[n] - x) ** 2 for fit in fits])) for n, x in values.items()
    }
