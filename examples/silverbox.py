"""Fit a Duffing model to the Silverbox, an electronic oscillator, and score it on unseen data.

Usage: python silverbox.py SNLS80mV.mat   (or SNLS80mV.csv)
The data are by T. Wigren and J. Schoukens (ECC 2013), published at nonlinearbenchmark.org.
"""

import sys

import jaxsid as sid


def duffing(t, x, u, p):
    q, v = x
    return v, (u[0] + p["u0"] - p["c"] * v - p["k"] * q - p["k3"] * q**3) / p["m"]


MODEL = sid.Model(duffing, states=["q", "v"], inputs=["u"], outputs=["q"])
START = {"m": 5e-6, "c": 2e-4, "k": 1.0, "k3": 0.0, "u0": 0.0}


def main(path, model=MODEL, start=START):
    data = sid.read(path, inputs={"u": "V1"}, outputs={"q": "V2"}, fs=1e7 / 2**14)
    fit = sid.fit(model, data[40650:105712], start)
    print(fit)
    tests = {
        "multisine": data[105712:127400],
        "arrow": data[100:40575],
        "no extrapolation": data[100:32100],
    }
    scores = {name: 1e3 * fit.validate(test, skip=50).rmse["q"] for name, test in tests.items()}
    for name, rmse in scores.items():
        print(f"{name}: {rmse:.3f} mV")
    return fit, scores


if __name__ == "__main__":
    main(sys.argv[1])
