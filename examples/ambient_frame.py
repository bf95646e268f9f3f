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


def main(path):
    """Near its peak a mode acts alone, and the rest of the frame counts as noise."""
    model = sid.Model(
        mode,
        states=["q", "v"],
        inputs=["fans"],
        outputs=["a"],
        observe=lambda *args: mode(*args)[1],
    )
    fits = []
    for column, band in ((3, (3.7, 4.4)), (4, (4.4, 5.2))):
        record = sid.signal.decimate(sid.read(path, outputs={"a": column}, fs=256), 8)
        start = {
            "frequency": np.mean(band),
            "damping": 0.01,
            "psd": 0.01 * record.outputs["a"].var(),
        }
        fits.append(
            sid.fit(
                model,
                record,
                start,
                method=sid.Spectral({"fans": sid.WhiteNoise("psd")}, band=band),
            )
        )
        print(fits[-1], end="\n\n")
    return fits


if __name__ == "__main__":
    main(sys.argv[1])
