"""Fit a softening oscillator to stepped sines of water in a shaken tank, across their jumps.

Usage: python sloshing.py FOLDER   (with the files Measurements_A=*.txt)
The data are by B. Bäuerlein and K. Avila (J. Fluid Mech. 925, 2021), published with SSMLearn under
the AGPL-3.0. Frequencies are over the linear one, and amplitudes in per cent.
"""

import sys
from pathlib import Path

import numpy as np

import jaxsid as sid


def water(t, x, u, p):
    q, v = x
    damping = (2 * p["zeta"] * p["w"] + p["c2"] * abs(v)) * v
    return v, p["g"] * u[0] - damping - p["w"] ** 2 * q - p["k3"] * q**3


MODEL = sid.Model(water, states=["x", "v"], inputs=["tank"], outputs=["x"])


def main(folder):
    rows = []
    for path in sorted(Path(folder).glob("Measurements_A=*.txt")):
        tank = float(path.stem.partition("=")[2].rstrip("%"))
        rows += [(*row, tank) for row in np.loadtxt(path, skiprows=1)]
    speed, amplitude, phase, tank = np.transpose(rows)
    test = sid.SteppedSine(
        speed / (2 * np.pi),
        inputs={"tank": tank * speed**2},
        outputs={"x": amplitude * np.exp(1j * np.radians(phase))},
    )
    fit = sid.fit(MODEL, test, {"w": 1.0, "zeta": 0.01, "c2": 0.0, "k3": 0.0, "g": 0.3})
    print(fit)
    return fit, test


if __name__ == "__main__":
    main(sys.argv[1])
