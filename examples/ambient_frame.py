"""Frequencies and damping of a steel frame shaken by fans, from its response alone.

Usage: python ambient_frame.py measurement_1.npy
The data are by S. Marwitz, V. Zabel and co-authors, published with pyOMA under the GPL-3.0.
"""

import sys

import numpy as np

import jaxsid as sid


def mode(t, x, u, p):
    w = 2 * np.pi * p["frequency"]
    return x[1], u[0] - 2 * p["damping"] * w * x[1] - w**2 * x[0]


MODEL = sid.Model(
    mode, states=["q", "v"], inputs=["fans"], outputs=["a"], observe=lambda *args: mode(*args)[1]
)
MODES = [(3, (3.7, 4.4)), (4, (4.4, 5.2))]  # the column of a sensor that sees each, and its band


def read(path, column):
    return sid.signal.decimate(sid.read(path, outputs={"a": column}, fs=256), 8)


def fit_mode(record, band):
    """Near its peak a mode acts alone, and the rest of the frame counts as noise."""
    start = {"frequency": np.mean(band), "damping": 0.01, "psd": 0.01 * record.outputs["a"].var()}
    method = sid.Spectral({"fans": sid.WhiteNoise("psd")}, band=band)
    return sid.fit(MODEL, record, start, method=method)


def main(path):
    fits = [fit_mode(read(path, column), band) for column, band in MODES]
    print(*fits, sep="\n\n")
    return fits


if __name__ == "__main__":
    main(sys.argv[1])
