"""Test systems. Their data come from SciPy or closed forms, never from jaxsid."""

import functools

import numpy as np
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import jaxsid as sid

W = 2 * np.pi * 10
LINEAR = {"c": 0.02 * W, "k": W**2, "k3": 0.0}
DUFFING = LINEAR | {"k3": 0.2 * W**2}  # 20% cubic force at a peak of 1
T = np.arange(5000) / 500


def solve(f, t, x0, **options):
    options = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-13} | options
    return solve_ivp(f, (t[0], t[-1]), x0, t_eval=t, **options).y


def duffing(t, x, u, p):
    q, v = x
    return v, (u.sum() - p["c"] * v - p["k"] * q - p["k3"] * q**3) / p.get("m", 1.0)


FREE = sid.Model(duffing, states=["q", "v"], outputs=["q"])
FULL = sid.Model(duffing, states=["q", "v"])
FORCED = sid.Model(duffing, states=["q", "v"], inputs=["f"], outputs=["q"])


def response(p, t, x0=(1.0, 0.0), force=lambda t: 0.0, **options):
    return solve(lambda t, x: duffing(t, x, np.array([force(t)]), p), t, x0, **options)


@functools.cache
def decay(cubic=True):
    """The displacement and velocity of the base case."""
    return response(DUFFING if cubic else LINEAR, T)


def noisy(y, share, seed, ar=0.0):
    white = np.random.default_rng(seed).standard_normal(len(y) + 200)
    noise = lfilter([np.sqrt(1 - ar**2)], [1, -ar], white)[200:]
    return y + share * np.sqrt(np.mean(y**2)) * noise


def decay_record(seed=0, *, cubic=True, share=0.02, ar=0.0, samples=5000, **options):
    return sid.Record(
        fs=500, outputs={"q": noisy(decay(cubic)[0][:samples], share, seed, ar)}, **options
    )


def near(p, factor=1.002):
    return {name: value * factor for name, value in p.items()}


def codes(fit):
    return {note.code for note in fit.diagnostics}


def note(fit, code):
    return next(note for note in fit.diagnostics if note.code == code)


def assert_within(fit, truth, errors=3.5):
    for name, value in truth.items():
        allowed = errors * fit.stderr[name]
        assert np.all((abs(fit.params[name] - value) <= allowed) & (allowed < np.inf)), (name, fit)


def assert_close(fit, truth, rtol):
    for name, value in truth.items():
        np.testing.assert_allclose(fit.params[name], value, rtol=rtol, err_msg=f"{name}\n{fit}")
