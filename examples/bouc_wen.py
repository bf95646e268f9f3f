"""Identify a hysteretic oscillator, whose third state cannot be measured.

Usage: python bouc_wen.py FOLDER   (with train.h5, uval_multisine.mat and yval_multisine.mat)
The benchmark is by J.-P. Noel and M. Schoukens (2016), published at nonlinearbenchmark.org;
M. Forgione generated train.h5.
"""

import sys
from pathlib import Path

import jax.numpy as jnp

import jaxsid as sid


def bouc_wen(t, x, u, p):
    y, v, z = x
    rate = p["alpha"] * v - p["b1"] * jnp.abs(v) * z - p["b2"] * v * jnp.abs(z)
    return v, (u[0] - p["c"] * v - p["k"] * y - z) / p["m"], rate


def main(folder):
    folder = Path(folder)
    model = sid.Model(bouc_wen, states=["y", "v", "z"], inputs=["u"], outputs=["y"])
    train = sid.read(
        folder / "train.h5", inputs={"u": "multisine/u"}, outputs={"y": "multisine/y"}, x0="rest"
    )
    fit = sid.fit(model, train, {"m": 1.5, "c": 15, "k": 4e4, "alpha": 4e4, "b1": 500, "b2": -500})
    print(fit)
    u = sid.read(folder / "uval_multisine.mat", inputs={"u": 0}, fs=750)
    y = sid.read(folder / "yval_multisine.mat", outputs={"y": 0}, fs=750)
    check = fit.validate(u.replace(outputs=y.outputs))
    print(check)
    return fit, check


if __name__ == "__main__":
    main(sys.argv[1])
