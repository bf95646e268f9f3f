"""Modes with two slipping links, driven by one force and read by three accelerometers.

With eight modes it has 18 states and 79 parameters, of which 27 reach only the outputs. The
scale of each link's stretch is free, so two directions are undetermined.
"""

import jax.numpy as jnp
import numpy as np

import jaxsid as sid

LINKS, CHANNELS, FS = 2, ("a1", "a2", "a3"), 400.0
STIFFNESS = np.array([60.0, 40.0])


def rates(t, x, u, p):
    n = len(p["w"])
    q, v, z = x[:n], x[n : 2 * n], x[2 * n :]
    d, speed = p["psi"] @ q, p["psi"] @ v
    g = STIFFNESS * (z - d) + p["k3"] * d**3
    a = u[0] - 2 * p["zeta"] * p["w"] * v - p["w"] ** 2 * q - p["chi"].T @ g
    return v, a, speed - jnp.abs(speed) * z / p["y"]


def accelerations(t, x, u, p):
    return p["R"] @ rates(t, x, u, p)[1] + p["D"] * u[0]


def model(modes):
    states = [f"{kind}{i}" for kind in "qv" for i in range(modes)] + ["z0", "z1"]
    return sid.Model(rates, states=states, inputs=["u"], outputs=CHANNELS, observe=accelerations)


def truth(modes):
    draw = np.random.default_rng(modes)
    psi = draw.uniform(0.4, 1, (LINKS, modes)) * draw.choice([-1, 1], (LINKS, modes))
    psi *= np.sqrt(8 / modes)
    return {
        "w": 2 * np.pi * np.linspace(3.5, 14, modes),
        "zeta": draw.uniform(0.01, 0.02, modes),
        "psi": psi,
        "chi": psi * draw.uniform(0.8, 1.2, psi.shape),
        "k3": np.array([30.0, 20.0]),
        "y": np.array([0.3, 0.6]),
        "R": draw.standard_normal((len(CHANNELS), modes)),
        "D": draw.standard_normal(len(CHANNELS)),
    }


def force(samples, seed=0):
    """Random, from 2 to 15 Hz."""
    f = np.fft.rfftfreq(samples, 1 / FS)
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).uniform(size=len(f)))
    u = np.fft.irfft(((f > 2) & (f < 15)) * phases, samples)
    return 100 * u / u.std()


def record(modes, samples, solver, seed=0):
    """From rest, with 2% noise."""
    test = sid.Record(fs=FS, inputs={"u": force(samples, seed)}, x0="rest")
    exact = sid.simulate(model(modes), test, truth(modes), solver=solver)
    return sid.signal.add_noise(exact, 0.02, seed=seed)


def start(modes):
    """Frequencies are 0.5% off, and the rest 5%."""
    draw = np.random.default_rng(1)
    return {
        name: value * (1 + (0.005 if name == "w" else 0.05) * draw.choice([-1, 1], value.shape))
        for name, value in truth(modes).items()
    }
