"""Coulomb friction in a shaken one-storey frame, which sticks nearly half of the time.

Usage: python friction_frame.py FOLDER   (with the files s_b_*g_x.mat and s_b_*g_y.mat)
The data are by Marino and Cicirello (2023), published at github.com/l-marino/switching-GPLFM under
the GPL-3.0. The frame's top rubs on a fixed plate, under three loads.
"""

import sys
from pathlib import Path

import jax.numpy as jnp

import jaxsid as sid

MASS = 3.0799  # kg
LOADS = (250, 350, 450)  # g


def frame(t, x, u, p):
    top, velocity = x
    spring = p["k"] * (top - u[0])
    friction = p["friction"] * jnp.sign(velocity)
    return velocity, -(spring + p["c"] * velocity + friction) / MASS


def sensor(t, x, u, p):
    return x[0] + p["offset"]


MODEL = sid.Model(frame, states=["top", "velocity"], inputs=["y"], outputs=["x"], observe=sensor)
START = {"k": 1191.0, "c": 1.0, "friction": 0.5, "offset": 0.0}


def read(folder, load):
    """The motion of the base, `y`, and of the top, `x`, from millimetres into metres."""
    paths = [Path(folder, f"s_b_{load}g_{channel}.mat") for channel in ("x", "y")]
    record = sid.read(paths, inputs=["y"], outputs=["x"])
    return record.replace(
        inputs={"y": 1e-3 * record.inputs["y"]}, outputs={"x": 1e-3 * record.outputs["x"]}
    )


def main(folder):
    fits = [sid.fit(MODEL, read(folder, load), START) for load in LOADS]
    for load, fit in zip(LOADS, fits, strict=True):
        print(f"Under {load} g:\n{fit}\n")
    return fits


if __name__ == "__main__":
    main(sys.argv[1])
