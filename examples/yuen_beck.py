"""The four examples of Yuen and Beck (2003): parameters from the response alone.

Usage: python yuen_beck.py [1] [2] [3] [4]
The data come from plain NumPy. Densities here are one-sided per Hz, 4 pi times the paper's.
In Examples 3 and 4 the noise is 10% of each floor's RMS, which is less than the paper's table has.
"""

import sys

import numpy as np

import jaxsid as sid
from jaxsid import elements as el

PSD = 4 * np.pi


def respond(accelerate, size, psd, dt, samples, seeds, limit=np.inf, substeps=10):
    """Displacements (seed, sample, floor) under white noise, by velocity-Verlet steps.

    `accelerate(q, v, z, u)` also gets each storey's elastic drift `z`.
    """
    h, settle, psd = dt / substeps, samples // 5, np.asarray(psd)
    draws = np.stack(
        [
            np.random.default_rng(seed).standard_normal((settle + samples, substeps))
            for seed in seeds
        ],
        -1,
    )
    q, v, z = np.zeros((3, len(seeds), size))
    found = []
    for forces in draws * np.sqrt(psd / (2 * h)):
        found.append(q)
        for u in forces:
            half = v + h / 2 * accelerate(q, v, z, u)
            q, z = q + h * half, np.clip(z + h * np.diff(half, prepend=0), -limit, limit)
            v = half + h / 2 * accelerate(q, 2 * half - v, z, u)
    return np.stack(found[settle:], axis=1)


def records(motions, dt, names, share, seeds):
    return [
        sid.signal.add_noise(
            sid.Record(dt=dt, outputs=dict(zip(names, y.T, strict=True))), share, seed=10**6 + seed
        )
        for y, seed in zip(motions, seeds, strict=True)
    ]


def duffing(sets):
    """Example 1: a structure, data sets, the truth, a start, and the method's arguments."""
    psd, seeds = PSD * np.array([0.01, 0.04]), range(2 * sets)
    q = respond(
        lambda q, v, z, u: u[:, None] - 0.1 * v - 4 * q - q**3,
        1,
        np.tile(psd, sets),
        0.1,
        10000,
        seeds,
    )
    found = records(q, 0.1, ["q"], 0.2, seeds)
    start = {
        "m": sid.Fixed(1),
        "c": 0.12,
        "k": 4.6,
        "k3": 0.7,
        "psd": sid.Param(0.8 * psd, per_record=True),
    }
    truth = {"c": 0.1, "k": 4.0, "k3": 1.0, "psd": psd}
    options = {"excitation": {"f": sid.WhiteNoise("psd")}, "band": (0, 1)}
    return el.oscillator("duffing"), [found[i : i + 2] for i in seeds[::2]], truth, start, options


def elastoplastic(sets):
    """Example 2."""
    truth = {"k": 16.0, "limit": 1.0, "psd": 0.15 * PSD}
    q = respond(
        lambda q, v, z, u: u[:, None] - 16 * z, 1, truth["psd"], 0.05, 4000, range(sets), 1.0
    )
    start = {
        "m": sid.Fixed(1),
        "c": sid.Fixed(0),
        "k": 18.0,
        "limit": 0.8,
        "psd": 1.25 * truth["psd"],
    }
    options = {"excitation": {"f": sid.WhiteNoise("psd")}, "band": (0, 1.25)}
    noise = 0.1206 * np.random.default_rng(10**6).standard_normal(q.shape)
    data = [sid.Record(dt=0.05, outputs={"q": y}) for y in q + noise]
    return el.oscillator("elastoplastic"), data, truth, start, options


def building(sets, soil=False):
    """Example 3, or with `soil` Example 4. Floors have unit mass, so stiffnesses are per mass."""
    w = 5 * np.pi

    def accelerate(q, v, z, u):
        layer = -(w**2) * q[:, 4:] - w * v[:, 4:]  # a fifth oscillator is the soil
        return np.hstack(
            [
                np.diff(1310 * z[:, :4], append=0) - (layer if soil else u[:, None]),
                layer - u[:, None],
            ]
        )

    truth = {"k1": 1.0, "k2": 1.0, "k3": 1.0, "k4": 1.0, "yield": 1.0, "psd": 0.006 * PSD}
    truth |= {"soil": 2.5, "zeta": 0.5} if soil else {}
    q = respond(accelerate, 5, truth["psd"], 0.01, 2500, range(sets), 0.015)[..., [0, 3]]
    stiffness = [lambda p, i=i: 1310 * p[f"k{i}"] for i in range(1, 5)]
    structure = el.shear_building(
        [1.0] * 4, stiffness, limits=[lambda p: 0.015 * p["yield"]] * 4, base="ag"
    )
    start = dict(
        zip(
            truth,
            np.array(list(truth.values()))
            * [1.1, 0.9, 1.12, 0.88, 1.2, 1.3, 1.15, 0.8][: len(truth)],
            strict=True,
        )
    )
    excitation = sid.KanaiTajimi("psd", "soil", "zeta") if soil else sid.WhiteNoise("psd")
    options = {"excitation": {"ag": excitation}, "band": (0, 16), "segments": 5}
    return structure, records(q, 0.01, ["x1", "x4"], 0.1, range(sets)), truth, start, options


EXAMPLES = {
    "1": duffing,
    "2": elastoplastic,
    "3": building,
    "4": lambda sets: building(sets, soil=True),
}


def run(number, spectrum="auto"):
    structure, [data], truth, start, options = EXAMPLES[number](1)
    fit = sid.fit(structure, data, start, method=sid.Spectral(spectrum=spectrum, **options))
    print(f"\nExample {number}, spectrum={spectrum!r}")
    print(f"{'':8}{'actual':>9}{'optimal':>9}{'std. dev.':>10}{'COV':>7}{'beta':>6}")
    for name in truth:
        for actual, value, error in np.broadcast(truth[name], fit.params[name], fit.stderr[name]):
            cov, beta = error / actual, abs(value - actual) / error
            print(f"{name:8}{actual:9.4f}{value:9.4f}{error:10.4f}{cov:7.3f}{beta:6.2f}")
    print(
        "noise:",
        *(f"{level:.4g}" for levels in fit.noise for level in levels.values()),
        *(note.code for note in fit.diagnostics),
    )
    return fit, truth


if __name__ == "__main__":
    for number in sys.argv[1:] or EXAMPLES:
        for spectrum in ("linearize", "auto") if number in "12" else ("auto",):
            run(number, spectrum)
