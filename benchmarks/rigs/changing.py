"""Populations of specimens, and a structure that changes in time. NumPy makes the data."""

from typing import NamedTuple

import numpy as np

import jaxsid as sid
from jaxsid import elements as el
from rigs import wrong_forms
from rigs.wrong_forms import FINE, RATE, SAMPLES

# Specimens: each is let go from a displacement of 1, and rings down.
T, STIFFNESS, DAMPING, NOISE = np.arange(60) / 50, 400.0, 1.0, 0.05
ERROR = 0.8  # of one record's stiffness, at this noise
RINGING = sid.Model(
    lambda t, x, u, p: (x[1], -p["c"] * x[1] - p["k"] * x[0]), states=["q", "v"], outputs=["q"]
)


def ring_down(k, c=DAMPING, xp=np):
    w = xp.sqrt(k - c**2 / 4)
    return xp.exp(-c / 2 * T) * (xp.cos(w * T) + c / (2 * w) * xp.sin(w * T))


def correlated(draw, shape, colour):
    """Noise of unit variance: an autoregression along the last axis."""
    noise = draw.standard_normal(shape)
    for i in range(1, shape[-1] if colour else 0):
        noise[..., i] = colour * noise[..., i - 1] + np.sqrt(1 - colour**2) * noise[..., i]
    return noise


def specimens(draw, stiffnesses, dampings=DAMPING, colour=0.0):
    clean = ring_down(np.asarray(stiffnesses)[:, None], np.asarray(dampings)[..., None])
    values = clean + NOISE * correlated(draw, clean.shape, colour)
    return [sid.Record(t=T, outputs={"q": y}, x0={"q": 1.0, "v": 0.0}) for y in values]


def population_is_covered(seed, count, spread, colour=0.0, is_skewed=False):
    """Whether the intervals hold the mean, and the spread."""
    draw = np.random.default_rng([32, seed])
    unit = draw.gumbel(-0.45, 0.78, count) if is_skewed else draw.standard_normal(count)
    records = specimens(draw, STIFFNESS + spread * unit, colour=colour)
    found = sid.fit(RINGING, records, {"k": sid.Population(390.0), "c": 0.8}).population("k")
    low, high = found.spread_interval
    return abs(found.mean - STIFFNESS) <= 1.96 * found.mean_stderr, low <= spread <= high


# A structure in time: one mass under a random force, for 20 s.
DURATION = SAMPLES / RATE
FORCED = sid.Model(
    lambda t, x, u, p: (x[1], (u[0] - p["c"] * x[1] - p["k"] * x[0]) / p["m"]),
    states=["q", "v"],
    inputs=["f"],
    outputs=["q"],
)


class History(NamedTuple):
    """A stiffness in time."""

    step_time: float
    step: float
    trend: float  # over the whole record
    swing: float  # the amplitude of a slow wave
    phase: float

    def __call__(self, t):
        wave = self.swing * np.sin(2 * np.pi * 1.3 * t / DURATION + self.phase)
        return STIFFNESS + self.step * (t > self.step_time) + self.trend * t / DURATION + wave


def history(draw, kind):
    steady = History(DURATION * draw.uniform(0.15, 0.85), 0.0, 0.0, 0.0, draw.uniform(0, 7))
    size = STIFFNESS * draw.choice([-1, 1])
    return {
        "step": steady._replace(step=0.05 * size),
        "drift": steady._replace(trend=0.03 * size, swing=0.01 * size),
        "steady": steady,
    }[kind]


def responses(histories, forces):
    """Displacements (trial, sample), for forces (fine sample, trial)."""
    t = np.arange(len(forces) + 1) / (FINE * RATE)
    k, forces = np.transpose([one(t) for one in histories]), np.vstack([forces, forces[:1]])

    def rates(x, i):
        return np.array([x[1], forces[i] - 0.6 * x[1] - k[i] * x[0]])

    x, h, found = np.zeros((2, len(histories))), 2 / (FINE * RATE), []
    for i in range(0, len(t) - 1, 2):
        found.append(x[0])
        a = rates(x, i)
        b = rates(x + h / 2 * a, i + 1)
        c = rates(x + h / 2 * b, i + 1)
        x = x + h / 6 * (a + 2 * b + 2 * c + rates(x + h * c, i + 2))
    return np.transpose(found[:: FINE // 2])


class Changing(NamedTuple):
    truth: History
    record: sid.Record
    is_disturbed: bool

    def fit(self):
        start = {"m": 1.05, "c": 0.8, "k": sid.Drifting(390.0)}
        method = sid.FilterError() if self.is_disturbed else None
        return sid.fit(FORCED, self.record, start, method=method)

    def has_found_step(self, curve):
        """Once, and with its time and its size within three of their errors."""
        if len(curve.changes) != 1:
            return False
        [change] = curve.changes
        return (
            abs(change.time - self.truth.step_time) <= 3 * change.time_stderr
            and abs(change.size - self.truth.step) <= 3 * change.size_stderr
        )

    def covered(self, curve):
        return np.mean(np.abs(curve.values - self.truth(curve.x)) <= 1.96 * curve.stderr)


def changing(kind, count, seed, colour=0.0, unmeasured=0.0):
    """With 5% noise. An `unmeasured` white force has this share of the measured one's density."""
    draw = np.random.default_rng([33, seed])
    histories, forces = (
        [history(draw, kind) for _ in range(count)],
        wrong_forms.random_forces(draw, count),
    )
    hidden = unmeasured * np.sqrt(RATE / 16) * wrong_forms.random_forces(draw, count, top=RATE / 2)
    clean = responses(histories, forces + hidden)
    noisy = clean + 0.05 * clean.std(1, keepdims=True) * correlated(draw, clean.shape, colour)
    records = (
        sid.Record(fs=RATE, inputs={"f": f}, outputs={"q": y}, x0="rest")
        for f, y in zip(forces[::FINE].T, noisy, strict=True)
    )
    return [Changing(*pair, unmeasured > 0) for pair in zip(histories, records, strict=True)]


# Three storeys, shaken at the top by a low-passed force that nothing measures.
STOREYS, FRAME_RATE, CORNER = np.array([900.0, 800.0, 700.0]), 50, 6.0  # Hz
FRAME = el.shear_building(
    [1.0] * 3,
    ["k[0]", "k[1]", "k[2]"],
    dampers=[1.5] * 3,
    more=[el.Force("x3", "f")],
    sensors={
        "x1": el.Displacement("x1"),
        "x2": el.Displacement("x2"),
        "a2": el.Acceleration("x2"),
        "a3": el.Acceleration("x3"),
    },
)


def force_density(f, p=None):
    return 1 / (1 + (f / CORNER) ** 8)


def shaken_frame(seed, samples=2000):
    """All its channels, without noise. They are periodic, so their spectra give them exactly."""
    draw, f = np.random.default_rng([34, seed]), np.fft.rfftfreq(samples, 1 / FRAME_RATE)
    force = np.fft.rfft(draw.standard_normal(samples)) * np.sqrt(force_density(f) * FRAME_RATE / 2)
    storeys, s = np.eye(3) - np.eye(3, k=-1), 2j * np.pi * f[:, None, None]
    dynamic = s**2 * np.eye(3) + 1.5 * s * storeys.T @ storeys + storeys.T * STOREYS @ storeys
    x = np.linalg.inv(dynamic)[..., 2] * force[:, None]
    a = s[:, 0] ** 2 * x
    spectra = {"x1": x[:, 0], "x2": x[:, 1], "a2": a[:, 1], "a3": a[:, 2]}
    outputs = {name: np.fft.irfft(values) for name, values in spectra.items()}
    return sid.Record(fs=FRAME_RATE, inputs={"f": np.fft.irfft(force)}, outputs=outputs)


def as_measured(whole, seed, names=("x1", "a3")):
    """With 5% noise, and without its force."""
    draw = np.random.default_rng([35, seed])
    outputs = {name: wrong_forms.noisy(draw, whole.outputs[name], 0.05) for name in names}
    return sid.Record(fs=FRAME_RATE, outputs=outputs)


def frame_fit():
    """From a test in which the force was measured."""
    whole = shaken_frame(10**6)
    record = as_measured(whole, 10**6).replace(inputs=whole.inputs)
    return sid.fit(FRAME, record, {"k": 1.02 * STOREYS})


def recovery(fit, seed):
    """For each unmeasured channel, the band's coverage and the median's RMS error.

    That error is over the one of a smoother that is told the force's spectrum and the stiffnesses.
    """
    whole = shaken_frame(seed)
    record, truth = as_measured(whole, seed), whole.outputs | whole.inputs
    band, method = fit.smooth(record), sid.FilterError({"f": sid.CustomSpectrum(force_density)})
    told = sid.fit(FRAME, record, {"k": sid.Fixed(STOREYS)}, method=method).smooth().median.outputs
    lower, median, upper = (edge.outputs for edge in (band.lower, band.median, band.upper))
    return {
        name: (
            np.mean((lower[name] <= truth[name]) & (truth[name] <= upper[name])),
            np.std(median[name] - truth[name]) / np.std(told[name] - truth[name]),
        )
        for name in ("x2", "a2", "f")
    }
