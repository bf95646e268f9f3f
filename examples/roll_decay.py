"""Roll damping of a ship model from a measured decay, without a good start.

Usage: python roll_decay.py model_test_21337.csv
The data are by M. Alexandersson and co-authors (ISOPE 2021), under the MIT licence.
"""

import sys

import jax.numpy as jnp
import numpy as np

import jaxsid as sid


def roll(t, x, u, p):
    phi, rate = x
    damping = p["b1"] * rate + p["b2"] * rate * jnp.abs(rate)
    return rate, -damping - p["c1"] * phi - p["c3"] * phi**3


MODEL = sid.Model(
    roll, states=["angle", "rate"], outputs=["phi"], observe=lambda t, x, u, p: x[0] + p["offset"]
)
START = {"b1": 0, "b2": 0, "c1": 1, "c3": 0, "offset": 0}


def decay(path, release):
    """`release` is the time of the first peak: 24.92 s in test 21337, 8.07 s in 21338."""
    record = sid.read(path, outputs=["phi"])
    first, last = np.searchsorted(record.t, [float(release) - 0.005, float(release) + 59.995])
    return record[first:last]


def main(path, release=24.92):
    record = decay(path, release)
    fit = sid.fit(MODEL, record, START)
    print(fit)
    print(sid.fit(MODEL, record, START, method=sid.FilterError()))  # waves disturb the model
    return fit


if __name__ == "__main__":
    main(*sys.argv[1:])
