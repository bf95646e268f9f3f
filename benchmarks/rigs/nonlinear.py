"""A Duffing oscillator's ring-downs and stepped sines, from SciPy."""

import functools

import numpy as np
from scipy.integrate import odeint
from scipy.signal import lfilter

import jaxsid as sid

TRUTH = {"m": 1.0, "c": 0.05, "k": 1.0, "k3": 0.1}
FORCE, BAND = 0.25, (0.1, 0.3)


def sweep(frequencies, force=FORCE, p=TRUTH, cycles=100, rtol=1e-8):
    """The fundamental at each step, each of which starts where the last one ended."""
    state, found, angles = [0.0, 0.0], [], 2 * np.pi * np.arange(65) / 64

    def rates(x, t, speed):
        restoring = p["c"] * x[1] + p["k"] * x[0] + p["k3"] * x[0] ** 3
        return x[1], (force * np.cos(speed * t) - restoring) / p["m"]

    for speed in 2 * np.pi * np.asarray(frequencies):
        t = np.append(0, 2 * np.pi * cycles + angles) / speed
        run = odeint(rates, state, t, (speed,), rtol=rtol, atol=rtol, mxstep=10**7)
        state = run[-1]
        found.append(2 * np.mean(run[1:-1, 0] * np.exp(-1j * angles[:-1])))
    return np.array(found)


@functools.cache
def _up_and_down():
    f = np.linspace(0.13, 0.25, 31)
    f = np.append(f, f[::-1])
    return np.tile(f, 2), np.repeat([FORCE, 0.15], len(f)), np.append(sweep(f), sweep(f, 0.15))


def stepped_sine(noise, rng):
    """Up and down through the jumps at two levels, with 5% noise of that kind."""
    f, force, y = _up_and_down()
    draw = 0.05 * rng.standard_normal((2, len(f), 2)) @ [1, 1j] / np.sqrt(2)
    size = np.sqrt(np.mean(np.abs(y) ** 2))
    if noise == "response control":
        force = force + draw[0] * np.sqrt(np.mean(force**2))
    elif noise == "no phase":
        y = np.abs(y) * (1 + np.sqrt(2) * draw[0].real)
    elif noise == "force":
        force, y = force * (1 + 0.2 * np.sqrt(2) * draw[1].real), y + size * draw[0]
    else:
        y = y + draw[0] * (size if noise == "even" else np.abs(y))
    return sid.SteppedSine(f, inputs={"f": force}, outputs={"q": y})


def sine_trial(model, noise, seed):
    """From k3 = 0: which intervals cover the truth, and whether there was a warning."""
    rng = np.random.default_rng(seed)
    start = {name: value * rng.uniform(0.8, 1.25) for name, value in TRUTH.items()} | {"k3": 0.0}
    method = sid.HarmonicBalance(control="response") if noise == "response control" else None
    fit = sid.fit(model, stepped_sine(noise, rng), start, method=method)
    covered = [
        fit.interval(name)[0] <= value <= fit.interval(name)[1] for name, value in TRUTH.items()
    ]
    return covered, any(one.level == "warning" for one in fit.diagnostics)


DECAY = {"c": 0.1, "k": 40.0, "k3": 8.0, "c2": 0.02}


@functools.cache
def _decay():
    def rates(x, t):
        c, k, k3, c2 = DECAY.values()
        return x[1], -c * x[1] - k * x[0] - k3 * x[0] ** 3 - c2 * x[1] * abs(x[1])

    return odeint(rates, [1.0, 0.0], np.arange(3000) / 50, rtol=1e-11, atol=1e-11)[:, 0]


def ring_down(rng, colour=0.0):
    """With 5% noise."""
    noise = lfilter([np.sqrt(1 - colour**2)], [1, -colour], rng.standard_normal(3000))
    return sid.Record(fs=50, outputs={"q": _decay() + 0.05 * _decay().std() * noise})


def true_backbone(a):
    """Frequency and damping at the fundamental's amplitude, by averaging to second order."""
    c, k, k3, c2 = DECAY.values()
    speed = np.sqrt(k + 0.75 * k3 * a**2 + 3 / 128 * k3**2 * a**4 / (k + 0.75 * k3 * a**2))
    return np.array([speed / (2 * np.pi), c / (2 * speed) + 4 * c2 * a / (3 * np.pi)])


def decay_trial(seed, colour=0.0):
    """As (frequency or damping, point): whether the 95% band covers the truth."""
    found = sid.signal.backbone(ring_down(np.random.default_rng(seed), colour), "q")
    errors = np.array([found.frequency, found.damping]) - true_backbone(found.amplitude)
    return np.abs(errors) < 1.96 * np.array([found.frequency_sigma, found.damping_sigma])
