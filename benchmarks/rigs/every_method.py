"""One oscillator, measured in each way that a method takes. The data are not jaxsid's."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.signal import lsim

import jaxsid as sid
from jaxsid import elements as el

STRUCTURE = el.oscillator("linear")
TRUTH = {"c": 1.0, "k": 40.0}
START = {"m": sid.Fixed(1.0), "c": sid.Param(1.2, lower=0), "k": 42.0}
RATE, PERIOD, NOISE = 20, 64, 2e-4
SOLVER = sid.Solver(substeps=3)
WHITE = {"f": sid.WhiteNoise("psd")}


class Case(NamedTuple):
    """`draw` makes the data from a seed, which sets only the noise."""

    method: object
    draw: object
    params: dict = START
    model: object = STRUCTURE

    def fit(self, seed=0, solver=SOLVER, **options):
        data = self.draw(seed)
        return sid.fit(self.model, data, self.params, method=self.method, solver=solver, **options)


def noise(seed, *shape):
    return np.random.default_rng([1, seed]).standard_normal(shape)


def states(force):
    system = ([[0, 1.0], [-TRUTH["k"], -TRUTH["c"]]], [[0], [1.0]], np.eye(2), np.zeros((2, 1)))
    return lsim(system, force, np.arange(len(force)) / RATE)[1]


@functools.cache
def forced(samples, period=None):
    force = np.resize(np.random.default_rng(0).standard_normal(period or samples), samples)
    return force, states(force)


def record(seed, samples=250, period=None, outputs="q", lag=0):
    force, x = forced(samples + lag, period)
    y = x[: len(x) - lag] + NOISE * noise(seed, samples, 2) * [1, 6]
    measured = {name: y[:, "qv".index(name)] for name in outputs}
    return sid.Record(fs=RATE, inputs={"f": force[lag:]}, outputs=measured, hold="linear")


def ambient(seed, tone=0.0):
    q = states(noise(seed, 2000))[:, 0] + NOISE * noise(seed + 10_000, 2000)
    return sid.Record(fs=RATE, outputs={"q": q + tone * np.sin(0.503 * np.arange(2000))})


def receptance(f):
    return 1 / (TRUTH["k"] + 2j * np.pi * f * TRUTH["c"] - (2 * np.pi * f) ** 2)


def response(seed):
    f = np.linspace(0.1, 3, 200)
    values = receptance(f) + 1e-3 * noise(seed, len(f), 2) @ [1, 1j]
    return sid.FrequencyResponse(f, values, outputs=["q"], inputs=["f"])


def sines(seed, by_force=True):
    f = np.linspace(0.7, 1.3, 15)
    errors = noise(seed, len(f), 2) @ [1, 1j]
    if by_force:
        return sid.SteppedSine(f, inputs={"f": 1.0}, outputs={"q": receptance(f) + 1e-3 * errors})
    force = 0.1 / receptance(f) + 0.01 * errors
    return sid.SteppedSine(f, inputs={"f": force}, outputs={"q": 0.1 + 0j})


def modes(seed):
    f = TRUTH["k"] ** 0.5 / (2 * np.pi) + 0.002 * noise(seed, 1)
    return sid.Modes(f, frequency_sigma=0.002)


BOTH = functools.partial(record, outputs="qv")
LAGGED = {"params": START | {"lag": 0.04}, "model": STRUCTURE.delayed({"q": "lag"})}
SPECTRAL = START | {"psd": 0.12}
CASES = {
    "output error": Case(sid.OutputError(), record),
    "output error, robust": Case(sid.OutputError(robust=True), record),
    "output error, with a covariance": Case(
        sid.OutputError(covariance=NOISE**2 * (np.eye(100) + 0.01)),
        functools.partial(record, samples=100),
    ),
    "output error, in a band": Case(sid.OutputError(band=(0.3, 3)), record),
    "output error, on periods": Case(
        sid.OutputError(period=PERIOD),
        functools.partial(record, samples=10 * PERIOD, period=PERIOD),
    ),
    "output error, with a delay": Case(
        sid.OutputError(), functools.partial(record, lag=1), **LAGGED
    ),
    "filter error": Case(sid.FilterError(), record),
    "spectral": Case(sid.Spectral(WHITE, band=(0, 2.5)), ambient, SPECTRAL),
    "spectral, without a tone": Case(
        sid.Spectral(WHITE, band=(0, 2.5), exclude=[(1.55, 1.65)]),
        functools.partial(ambient, tone=0.01),
        SPECTRAL,
    ),
    "response error": Case(sid.ResponseError(), response),
    "harmonic balance": Case(sid.HarmonicBalance(harmonics=1), sines),
    "harmonic balance, under response control": Case(
        sid.HarmonicBalance(harmonics=1), functools.partial(sines, by_force=False)
    ),
    "modal": Case(sid.Modal(), modes, START | {"c": sid.Fixed(1.0)}),
    "single step": Case(sid.SingleStep("rk4"), BOTH),
    "multistep": Case(sid.MultiStep(2), BOTH),
    "multiple shooting": Case(sid.MultipleShooting(), record),
    "quasilinearization": Case(sid.Quasilinearization(), BOTH),
}
