"""The examples of Zupp's thesis (1968), by quasilinearization. `jaxsid demo` has its coast-downs.

The observations are SciPy's solution, rounded as in the thesis.
"""

import numpy as np
from scipy.integrate import solve_ivp

import jaxsid as sid

LINEAR = {"A": 0.1, "B": 3.0}
NONLINEAR = LINEAR | {"C": 0.2, "D": 4.0}


def oscillator(t, x, u, p):
    y, v = x
    return v, -p["A"] * v - p["B"] * y - p.get("C", 0) * v**3 - p.get("D", 0) * y**3


def problem(points, truth):
    """A model, a record and a start."""
    t = np.linspace(0, 6.5, points)
    y = solve_ivp(oscillator, (0, 6.5), [0, 1], "DOP853", t, args=((), truth), rtol=1e-11).y[0]
    y = np.round(y, 2) if "C" in truth else [float(f"{value:.2g}") for value in y]
    start = {name: 0.8 * value for name, value in truth.items()}
    return sid.Model(oscillator, states=["y", "v"]), sid.Record(t=t, outputs={"y": y}), start


def frequency(exact=None):
    """Example 3.23, whose answer is pi squared. Its three times are lost, and chosen here."""
    model = sid.Model(lambda t, x, u, p: (x[1], -p["xi"] * x[0]), states=["x", "u"])
    t = np.array([0, 0.4, 0.8])
    record = sid.Record(t=t, outputs={"x": np.cos(np.pi * t)})
    return sid.fit(model, record, {"xi": 1.0}, method=sid.Quasilinearization(exact=exact))


if __name__ == "__main__":
    print("Example 3.23:", *(f"{step.params['xi']:.5f}" for step in frequency().history))
    for table, points, truth in (
        ("4.1", 14, LINEAR),
        ("4.3", 14, NONLINEAR),
        ("4.4", 66, NONLINEAR),
    ):
        fit = sid.fit(*problem(points, truth), method=sid.Quasilinearization())
        print(f"\nTable {table}\n{fit}")
