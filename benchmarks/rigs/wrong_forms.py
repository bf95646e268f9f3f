"""Trials in which the model lacks one small term, or is right.

The rig is a Duffing oscillator with one more term, whose size is set so that the fitted model
leaves a drawn share of the signal. NumPy makes the data. The truth is that of small motions.
"""

import numpy as np

import jaxsid as sid
from rigs.cases import FORCED, FREE
from rigs.trials import Trial

TRUTH = {"m": 1.0, "c": 0.6, "k": 400.0, "k3": 10.0}
LINEAR = ("m", "c", "k")
# Forces of about unit size, where the displacement is 1 and the velocity 20.
TERMS = {
    "a signed-square spring": lambda q, v: q * np.abs(q),
    "a quintic spring": lambda q, v: q**5,
    "drag": lambda q, v: v * np.abs(v) / 400,
    "dry friction": lambda q, v: np.tanh(v / 0.2),
    "cubic damping": lambda q, v: v**3 / 8000,
}
LEAST, MOST = 0.005, 0.05  # of the signal, that the fit leaves
NOISE = 0.01  # of the signal
RATE, SAMPLES, FINE = 100, 2000, 8  # a force has FINE values in each sample


def _no_term(q, v):
    return 0 * q


def motion(term, sizes, forces, start=0.0, p=TRUTH, is_held=False):
    """Displacements and velocities (trial, step) under forces (fine sample, trial).

    A step of Runge and Kutta spans two fine samples. If the forces are held, it reads the first.
    """

    def rates(x, f):
        restoring = p["c"] * x[1] + p["k"] * x[0] + p["k3"] * x[0] ** 3 + sizes * term(*x)
        return np.array([x[1], (f - restoring) / p["m"]])

    x, h, found = np.array([start + 0 * forces[0], 0 * forces[0]]), 2 / (FINE * RATE), []
    for i in range(0, len(forces), 2):
        found.append(x)
        first, middle, last = forces[[i] * 3 if is_held else [i, i + 1, (i + 2) % len(forces)]]
        a = rates(x, first)
        b = rates(x + h / 2 * a, middle)
        c = rates(x + h / 2 * b, middle)
        x = x + h / 6 * (a + 2 * b + 2 * c + rates(x + h * c, last))
    return np.transpose(found, (1, 2, 0))


def respond(term, sizes, forces, start=0.0, p=TRUTH):
    """Displacements (trial, sample)."""
    return motion(term, sizes, forces, start, p)[0][:, :: FINE // 2]


def random_forces(draw, count, samples=SAMPLES, top=8):
    """(fine sample, trial), flat up to `top` Hz. They move the rig by about 0.4."""
    lines = np.fft.rfft(draw.standard_normal((samples, count)), axis=0)
    lines[np.fft.rfftfreq(samples, 1 / RATE) > top] = 0
    forces = np.fft.irfft(lines, FINE * samples, axis=0)
    return 35 * forces / forces.std(0)


def noisy(draw, y, share=NOISE):
    unit = draw.standard_normal(y.shape)
    if np.iscomplexobj(y):
        unit = (unit + 1j * draw.standard_normal(y.shape)) / np.sqrt(2)
    return y + share * np.sqrt(np.mean(np.abs(y) ** 2, axis=-1, keepdims=True)) * unit


def _trial(model, data, names):
    start = {name: TRUTH[name] for name in names}
    return Trial(model, data, start, {name: start[name] for name in LINEAR if name in names}, {})


def ring_downs(draw, term, sizes, noise):
    q = respond(term, sizes, np.zeros((FINE * SAMPLES // 2, len(sizes))), start=1.0)
    records = (sid.Record(fs=RATE, outputs={"q": y}) for y in noisy(draw, q, noise))
    return [_trial(FREE, record, ("c", "k", "k3")) for record in records]


def forced_records(draw, term, sizes, noise):
    forces = random_forces(draw, len(sizes))
    pairs = zip(forces[::FINE].T, noisy(draw, respond(term, sizes, forces), noise), strict=True)
    records = (sid.Record(fs=RATE, inputs={"f": f}, outputs={"q": y}, x0="rest") for f, y in pairs)
    return [_trial(FORCED, record, TRUTH) for record in records]


def responses(draw, term, sizes, noise):
    """Of a blow on the rig without its cubic spring, which a response cannot show."""
    samples = 2 * SAMPLES  # by then it is at rest
    t = np.arange(FINE * samples) / (FINE * RATE)
    blow = 400 * np.exp(-0.5 * ((t - 0.2) / 0.03) ** 2)
    q = respond(term, sizes, np.outer(blow, 1 + 0 * sizes), p=TRUTH | {"k3": 0.0})
    f = np.fft.rfftfreq(samples, 1 / RATE)
    band = (f > 1) & (f < 6)
    ratios = np.fft.rfft(q)[:, band] / np.fft.rfft(blow[::FINE])[band]
    trials = []
    for values in noisy(draw, ratios, noise):
        data = sid.FrequencyResponse(f[band], values, outputs=["q"], inputs=["f"])
        trial = _trial(FORCED, data, LINEAR)
        trials.append(trial._replace(params=trial.params | {"k3": sid.Fixed(0.0)}))
    return trials


def stepped_sines(draw, term, sizes, noise):
    """Three levels of 20 points each. The harmonics are a thousandth, and are left out."""
    f, force = np.tile(np.linspace(3.05, 3.35, 20), 3), np.repeat([3.0, 6.0, 10.0], 20)
    speed, turn = 2 * np.pi * f[:, None], np.exp(2j * np.pi * (np.arange(64) + 0.5) / 64)

    def needed(amplitude):
        """The complex force, by the describing function."""
        q, v = amplitude[..., None] * turn.real, -amplitude[..., None] * speed * turn.imag
        nonlinear = TRUTH["k3"] * q**3 + sizes[:, None, None] * term(q, v)
        linear = TRUTH["k"] - TRUTH["m"] * speed**2 + 1j * TRUTH["c"] * speed
        return linear[:, 0] * amplitude + 2 * np.mean(nonlinear * turn.conj(), axis=-1)

    low, high = np.zeros((len(sizes), len(f))), np.full((len(sizes), len(f)), 2.0)
    for _ in range(40):
        middle = (low + high) / 2
        is_enough = np.abs(needed(middle)) > force
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    values = noisy(draw, high * force / needed(high), noise)
    tests = (sid.SteppedSine(f, inputs={"f": force}, outputs={"q": y}) for y in values)
    return [_trial(FORCED, test, TRUTH) for test in tests]


KINDS = {
    "ring-downs": ring_downs,
    "forced records": forced_records,
    "responses": responses,
    "stepped sines": stepped_sines,
}


def share_left(fit, trial):
    """Of the signal, by the fitted model."""
    return max(fit.validate(trial.data).nrmse.values())


def _size_per_share(kind, term):
    """From a fit without noise, since what is left is about in proportion to the term."""
    size = 0.3
    for _ in range(2):
        [trial] = KINDS[kind](np.random.default_rng(0), term, np.array([size]), 0.0)
        fit = trial._replace(options={"rescue": False}).fit()
        size *= 0.015 / share_left(fit, trial)
    return size / 0.015


def with_missing_term(kind, name, count, seed):
    """The shares that the fits leave are spread evenly in the logarithm."""
    draw, term = np.random.default_rng([10, seed]), TERMS[name]
    shares = LEAST * (MOST / LEAST) ** draw.uniform(size=count)
    return KINDS[kind](draw, term, shares * _size_per_share(kind, term), NOISE)


def with_right_model(kind, count, seed):
    return KINDS[kind](np.random.default_rng([11, seed]), _no_term, np.zeros(count), NOISE)


def is_within_three_errors(trial, fit):
    """All of its linear parameters."""
    return all(abs(fit.params[k] - x) <= 3 * fit.stderr[k] for k, x in trial.truth.items())
