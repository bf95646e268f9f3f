"""Random trials on disturbed rigs, for coverage and for the warnings' rates.

The tests run a few of each, and the studies in benchmarks/ many. NumPy and SciPy make the data.
"""

import numpy as np
from scipy.signal import cont2discrete

import jaxsid as sid
from rigs.cases import FORCED, FREE
from rigs.trials import DECAY, TIMES, Trial, ring_downs, truths, unit_noise

DUFFING = {"m": 1.0, "c": 1.2, "k": 3950.0, "k3": 3e6}
RATE, FORCE = 200, 5.0
_FINE = 16  # values of a force in each sample


def band_limited(draw, count, samples, top=30):
    """Forces (fine sample, trial) of unit RMS, flat up to `top` Hz."""
    lines = np.fft.rfft(draw.standard_normal((samples, count)), axis=0)
    lines[np.fft.rfftfreq(samples, 1 / RATE) > top] = 0
    forces = np.fft.irfft(lines, _FINE * samples, axis=0)
    return forces / forces.std(0)


def respond(p, forces, rate=RATE, start=0.0):
    """Displacements and velocities (sample, trial), by eight Runge-Kutta steps in each sample."""

    def rates(x, f):
        return np.array(
            [x[1], (f - p["c"] * x[1] - (p["k"] + p["k3"] * x[0] ** 2) * x[0]) / p["m"]]
        )

    x, h, found = np.array([start + 0 * forces[0], 0 * forces[0]]), 2 / (_FINE * rate), []
    for i in range(0, len(forces), 2):
        found += [x] * (i % _FINE == 0)
        a = rates(x, forces[i])
        b = rates(x + h / 2 * a, forces[i + 1])
        c = rates(x + h / 2 * b, forces[i + 1])
        x = x + h / 6 * (a + 2 * b + 2 * c + rates(x + h * c, forces[(i + 2) % len(forces)]))
    return np.transpose(found, (1, 0, 2))


def _noisy(draw, y, share):
    return y + share * y.std(0) * draw.standard_normal(y.shape)


def _near(truth):
    return {name: 1.02 * value for name, value in truth.items()}


def _accelerometer(t, x, u, p):
    return FORCED.rhs(t, x, u, p)[1]


ACCELEROMETER = sid.Model(
    FORCED.rhs, states=["q", "v"], inputs=["f"], outputs=["a"], observe=_accelerometer
)


def forced(count, seed, noise=0.0, unmeasured=0.0, given=False, samples=4000, sensor="q"):
    """A Duffing oscillator from rest, with 2% noise on its output.

    The measured force has `noise`, and another force is `unmeasured`; both are shares of its RMS.
    """
    draw = np.random.default_rng([5, seed])
    known, other = FORCE * band_limited(draw, count, samples), band_limited(draw, count, samples)
    whole = known + unmeasured * FORCE * other
    x = respond(DUFFING, whole)
    model, y = FORCED, x[0]
    if sensor == "a":
        model, y = ACCELEROMETER, whole[::_FINE] + _accelerometer(0, x, np.zeros(1), DUFFING)
    inputs = known[::_FINE] + noise * FORCE * draw.standard_normal(y.shape)
    sigma = {"f": noise * FORCE} if given else None
    for f, output in zip(inputs.T, _noisy(draw, y, 0.02).T, strict=True):
        record = sid.Record(
            fs=RATE, inputs={"f": f}, outputs={sensor: output}, x0="rest", sigma=sigma
        )
        yield Trial(model, record, _near(DUFFING), DUFFING, {})


def ring_down(count, seed, force=1.0):
    """A linear one from a unit release, under a random force that is held for each sample."""
    draw, truth = np.random.default_rng([6, seed]), {"c": 0.3, "k": 90.0}
    forces = force * draw.standard_normal((1000, count)).repeat(_FINE, axis=0)
    q = respond(truth | {"m": 1.0, "k3": 0.0}, forces, 50, start=1.0)[0]
    for y in _noisy(draw, q, 0.02).T:
        record = sid.Record(fs=50, outputs={"q": y})
        yield Trial(FREE, record, {"c": 0.3, "k": 89.0, "k3": sid.Fixed(0.0)}, truth, {})


def in_time(noise, sigma, prior, count, seed):
    """As in trials.py, with a random force too. The priors are about as narrow as the errors."""
    draw = np.random.default_rng([9, seed])
    values, params = truths(draw, DECAY, {"c": 0.03, "k": 0.5, "k3": 2.0}, prior, count)
    forces = draw.standard_normal((len(TIMES), count)).repeat(_FINE, axis=0)
    q = respond(dict(zip(DECAY, values.T, strict=True), m=1.0), 1.5 * forces, 50, start=1.0)[0].T
    levels = np.hypot(0.05 * q, 0.002) if noise == "uneven" else np.full(q.shape, 0.012)
    measured = q + levels * unit_noise(draw, q.shape, noise)
    for truth, y, level in zip(values, measured, levels, strict=True):
        given = {"q": level if noise == "uneven" else level[0]} if sigma else None
        record = sid.Record(t=TIMES, outputs={"q": y}, sigma=given)
        yield filtered(Trial(FREE, record, params, dict(zip(DECAY, truth, strict=True)), {}))


def feedback(count, seed, logged=True):
    """A digital controller damps a linear oscillator, and all the force that it sets is measured.

    It takes the velocity from the `logged` displacement, or else from a sensor of its own.
    """
    draw, truth = np.random.default_rng([7, seed]), {"m": 1.0, "c": 0.8, "k": 90.0}
    system = ([[0, 1], [-truth["k"], -truth["c"]]], [[0], [1]], np.eye(2), np.zeros((2, 1)))
    a, b = cont2discrete(tuple(map(np.array, system)), 0.02)[:2]
    x, forces, q = np.zeros((2, count)), [], [np.zeros(count)]
    for wanted, unmeasured, noise in draw.standard_normal((3000, 3, count)):
        q.append(x[0] + 1e-4 * noise)  # 2% of its RMS
        forces.append(wanted - 4 * ((q[-1] - q[-2]) / 0.02 if logged else x[1]))
        x = a @ x + b * (forces[-1] + 0.5 * unmeasured)
    for f, y in zip(np.transpose(forces), np.transpose(q[1:]), strict=True):
        record = sid.Record(fs=50, inputs={"f": f}, outputs={"q": y}, x0="rest", hold="zoh")
        yield Trial(FORCED, record, _near(truth) | {"k3": sid.Fixed(0.0)}, truth, {})


def filtered(trial):
    return trial._replace(options={"method": sid.FilterError()})


def repeats(count, seed, records=5, drift=0.0, noise="white"):
    """Lists of ring-downs of one rig, whose stiffness has the deviation `drift` between them."""
    draw = np.random.default_rng([8, seed])
    for _ in range(count):
        values = list(DECAY.values()) + np.outer(draw.standard_normal(records), [0, drift, 0])
        q = ring_downs(values, TIMES)
        data = [
            sid.Record(t=TIMES, outputs={"q": y})
            for y in q + 0.012 * unit_noise(draw, q.shape, noise)
        ]
        yield Trial(FREE, data, DECAY, DECAY, {})
