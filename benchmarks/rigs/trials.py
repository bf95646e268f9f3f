"""Random trials with known truths, for coverage and for the warnings' rates.

The tests run a few of each, and the studies in benchmarks/ many. The data come from NumPy and
SciPy. Where a trial has a prior, its truth is drawn from that prior.
"""

import functools
from typing import NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.linalg import eigh, expm, solve_continuous_lyapunov, toeplitz
from scipy.signal import lfilter, lsim

import jaxsid as sid
from jaxsid import elements as el
from rigs.cases import FORCED, FREE, solve

CORRELATION = 0.8  # between neighbouring values of correlated noise


class Trial(NamedTuple):
    model: object
    data: object
    params: dict
    truth: dict
    options: dict

    def fit(self):
        return sid.fit(self.model, self.data, self.params, **self.options)


def unit_noise(draw, shape, kind):
    """Along the last axis."""
    white = draw.standard_normal((*shape[:-1], shape[-1] + 100))
    a = CORRELATION * (kind == "correlated")
    return lfilter([np.sqrt(1 - a**2)], [1, -a], white)[..., 100:]


def truths(draw, centre, deviations, prior, count):
    """The values of each trial, and the parameters to fit them with."""
    spread = np.array(list(deviations.values())) * prior
    values = list(centre.values()) + spread * draw.standard_normal((count, len(centre)))
    params = {
        name: sid.Param(value, prior=dist.Normal(value, deviations[name]) if prior else None)
        for name, value in centre.items()
    }
    return values, params


def ring_downs(values, t):
    """Duffing decays (trial, sample) from a unit release, by small Runge-Kutta steps."""
    c, k, k3 = values.T

    def rates(x):
        return np.array([x[1], -c * x[1] - k * x[0] - k3 * x[0] ** 3])

    x, h, found = np.array([1 + 0 * c, 0 * c]), t[1] / 10, []
    for _ in t:
        found.append(x[0])
        for _ in range(10):
            a = rates(x)
            b = rates(x + h / 2 * a)
            d = rates(x + h / 2 * b)
            x = x + h / 6 * (a + 2 * b + 2 * d + rates(x + h * d))
    return np.transpose(found)


DECAY = {"c": 0.6, "k": 90.0, "k3": 25.0}
TIMES = np.arange(500) / 50


def in_time(method, noise, sigma, prior, count, seed):
    """Uneven noise is 5% of the reading. The priors are about as narrow as the data's errors."""
    draw = np.random.default_rng([1, seed])
    values, params = truths(draw, DECAY, {"c": 0.006, "k": 0.15, "k3": 0.6}, prior, count)
    q = ring_downs(values, TIMES)
    levels = np.hypot(0.05 * q, 0.002) if noise == "uneven" else np.full(q.shape, 0.012)
    for truth, y, level in zip(
        values, q + levels * unit_noise(draw, q.shape, noise), levels, strict=True
    ):
        given = level if noise == "uneven" else level[0]
        record = sid.Record(t=TIMES, outputs={"q": y}, sigma={"q": given} if sigma else None)
        chosen = method
        if method == "covariance":
            lags = (CORRELATION * (noise == "correlated")) ** np.arange(len(y))
            chosen = sid.OutputError(covariance=toeplitz(lags) * np.outer(level, level))
        yield Trial(FREE, record, params, dict(zip(DECAY, truth, strict=True)), {"method": chosen})


STOREYS = {"k1": 1200.0, "k2": 1000.0, "k3": 800.0}
BUILDING = el.shear_building([1.0] * 9, [name for name in STOREYS for _ in range(3)])


def modal(noise, sigma, prior, count, seed):
    """Five modes of nine storeys, with 1% noise on frequencies and 0.01 on shapes.

    Uneven noise grows fourfold from the first mode to the last. Correlated noise is so between
    the frequencies.
    """
    draw = np.random.default_rng([2, seed])
    values, params = truths(draw, STOREYS, dict.fromkeys(STOREYS, 12.0), prior, count)
    drift, growth = np.eye(9) - np.eye(9, k=-1), 2 ** (np.linspace(-1, 1, 5) * (noise == "uneven"))
    for truth in values:
        squares, shapes = (x[..., :5] for x in eigh(drift.T * truth.repeat(3) @ drift))
        f = np.sqrt(squares) / (2 * np.pi)
        levels = {"frequency_sigma": 0.01 * f * growth, "shape_sigma": 0.01 * growth}
        f = f + levels["frequency_sigma"] * unit_noise(draw, (5,), noise)
        shapes = shapes + levels["shape_sigma"] * draw.standard_normal(shapes.shape)
        data = sid.Modes(
            f, dict(zip(BUILDING.dofs, shapes, strict=True)), **levels if sigma else {}
        )
        method = None
        if sigma and noise == "correlated":
            covariance = 1e-4 * np.eye(50)
            covariance[:5, :5] = toeplitz(CORRELATION ** np.arange(5)) * np.outer(f, f) * 1e-4
            method = sid.Modal(covariance=covariance)
        yield Trial(
            BUILDING, data, params, dict(zip(STOREYS, truth, strict=True)), {"method": method}
        )


AMBIENT = {"c": 0.6, "k": 40.0, "psd": 3.0}
WHITE = {"f": sid.WhiteNoise("psd")}


def ambient(draw, truth, samples, k3=0.0, level=1.0):
    """Displacements (trial, sample) at 10 Hz under white noise, times `level` if that varies."""
    c, k, psd = np.transpose(truth)
    h, settling = 0.1 / 16, 200
    q, v, found = 0 * c, 0 * c, []
    for gain in np.append(np.ones(settling), np.broadcast_to(level, samples)):
        found.append(q)
        for kick in gain * draw.standard_normal((16, len(c))) * np.sqrt(psd * h / 2):
            q = q + h / 2 * v
            v = (v * (1 - c * h / 2) - h * (k * q + k3 * q**3) + kick) / (1 + c * h / 2)
            q = q + h / 2 * v
    return np.transpose(found[settling:])


def spectral(spectrum, noise, sigma, prior, count, seed):
    """Sensor noise is 5% of the response. If uneven, it grows tenfold along the record.

    The model is linear for the exact spectrum, and else has a known cubic spring.
    """
    draw, k3 = np.random.default_rng([3, seed]), 0.0 if spectrum == "exact" else 30.0
    values, params = truths(draw, AMBIENT, {"c": 0.08, "k": 0.6, "psd": 0.15}, prior, count)
    q = ambient(draw, values, 1500, k3)
    level = 0.009 * (np.geomspace(0.22, 2.2, 1500) if noise == "uneven" else 1.0)
    params |= {"m": sid.Fixed(1.0), "k3": sid.Fixed(k3)}
    method = sid.Spectral(WHITE, band=(0, 2.5), spectrum=spectrum)
    for truth, y in zip(values, q + level * unit_noise(draw, q.shape, noise), strict=True):
        record = sid.Record(dt=0.1, outputs={"q": y}, sigma={"q": level} if sigma else None)
        truth = dict(zip(AMBIENT, truth, strict=True))
        yield Trial(el.oscillator("duffing"), record, params, truth, {"method": method})


@functools.cache
def _sticking(friction):
    def rates(t, x):
        return x[1], -36 * x[0] - friction * np.tanh(x[1] / 0.005)

    return solve(rates, np.arange(800) / 100, [1, 0], method="LSODA", rtol=1e-10)[0]


def sticking(friction, start, seed):
    """A ring-down under dry friction, with 1% noise."""
    record = sid.Record(
        fs=100, outputs={"q": _noisy(np.random.default_rng(seed), _sticking(friction), 0.01)}
    )
    known = {"m": sid.Fixed(1.0), "c": sid.Fixed(0.0), "smoothing": sid.Fixed(0.005)}
    truth = {"k": 36.0, "friction": friction}
    return Trial(el.oscillator("friction", drive=None), record, known | start, truth, {})


def covered(trial, fit):
    intervals = fit.interval()
    return [intervals[name][0] < value < intervals[name][1] for name, value in trial.truth.items()]


def warnings_of(fit):
    return {one.code for one in fit.diagnostics if one.level == "warning"}


# Faults. Each gives a trial with the fault, or with `clean` the same trial without it.

LINEAR = {"m": 1.0, "c": 0.8, "k": 90.0}
LINEAR_START = {"m": 1.2, "c": 0.5, "k": 100.0, "k3": sid.Fixed(0.0)}


def _noisy(draw, y, share):
    return y + share * y.std() * draw.standard_normal(len(y))


def _response(force, t):
    """To a force that is a function of time."""
    fine = np.linspace(0, t[-1], 10 * (len(t) - 1) + 1)
    system = ([1.0], [LINEAR["m"], LINEAR["c"], LINEAR["k"]])
    return lsim(system, force(fine), fine)[1][::10]


def clipped_hammer(draw, clean):
    t, peak, when = np.arange(500) / 200, draw.uniform(90, 130), draw.uniform(0.2, 0.3)

    def hit(t):
        return peak * np.exp(-(((t - when) / 0.02) ** 2))

    force = (hit(t) + 0.02 * draw.standard_normal(len(t))).clip(max=np.inf if clean else 60)
    outputs = {"q": _noisy(draw, _response(hit, t), 0.03)}
    record = sid.Record(t=t, inputs={"f": force}, outputs=outputs, x0="rest")
    return Trial(FORCED, record, LINEAR_START, LINEAR, {})


def clipped_output(draw, clean):
    y = _noisy(draw, ring_downs(np.array([list(DECAY.values())]), TIMES)[0], 0.03)
    limit = np.inf if clean else draw.uniform(0.5, 0.7)
    counts = np.round(y.clip(-limit, limit) * 1024) / 1024
    return Trial(FREE, sid.Record(t=TIMES, outputs={"q": counts}), DECAY, DECAY, {})


def late_force(draw, clean, lag=0.02):
    phases = draw.uniform(0, 2 * np.pi, 12)

    def force(t):
        return np.sin(np.multiply.outer(t, np.linspace(3, 20, 12)) + phases).sum(-1)

    outputs = {"q": _noisy(draw, _response(force, TIMES), 0.05)}
    record = sid.Record(t=TIMES, inputs={"f": force(TIMES - lag * (not clean))}, outputs=outputs)
    return Trial(FORCED, record, LINEAR_START, LINEAR, {})


def missing_term(draw, clean):
    y = _noisy(draw, ring_downs(np.array([list(DECAY.values())]), TIMES)[0], 0.03)
    params = DECAY | ({} if clean else {"k3": sid.Fixed(0.0)})
    return Trial(FREE, sid.Record(t=TIMES, outputs={"q": y}), params, DECAY, {})


def missing_offset(draw, clean):
    y = _noisy(draw, ring_downs(np.array([list(DECAY.values())]), TIMES)[0], 0.03)
    return Trial(FREE, sid.Record(t=TIMES, outputs={"q": y + 0.02 * (not clean)}), DECAY, DECAY, {})


def aliased_mode(draw, clean):
    """A mode of about 32 Hz, sampled at 50 Hz, or if `clean` at 100 Hz."""
    t, w = TIMES / (1 + clean), 2 * np.pi * draw.uniform(30, 34)
    y = _noisy(draw, np.exp(-0.5 * t) * np.cos(w * t), 0.03)
    truth = {"c": 1.0, "k": w**2 + 0.25}
    params = truth | {"k": sid.Param(w**2, lower=(2 * np.pi * 28) ** 2), "k3": sid.Fixed(0.0)}
    return Trial(FREE, sid.Record(t=t, outputs={"q": y}), params, truth, {"rescue": False})


STEPPED = sid.Model(
    lambda t, x, u, p: (x[1], jnp.where(t > p["t0"], p["F"], 0.0) - 0.8 * x[1] - p["k"] * x[0]),
    states=["q", "v"],
)


def step_response(t, start, force=10.0, k=90.0):
    since, w = np.maximum(t - start, 0), np.sqrt(k - 0.16)
    return (
        force / k * (1 - np.exp(-0.4 * since) * (np.cos(w * since) + 0.4 / w * np.sin(w * since)))
    )


def unfollowed_jump(draw, clean):
    """A step at an unknown time, with a solver that cannot follow it, or if `clean` the default."""
    t, truth = TIMES[:200], {"t0": draw.uniform(1, 1.3), "F": 10.0, "k": 90.0}
    y = _noisy(draw, step_response(t, truth["t0"]), 0.03)
    implicit = sid.Solver(diffrax.Kvaerno5(), substeps=4)
    options = {} if clean else {"solver": implicit, "rescue": False}
    params = truth | {"t0": truth["t0"] + 0.004}
    return Trial(STEPPED, sid.Record(t=t, outputs={"q": y}, x0="rest"), params, truth, options)


def _steady_ambient(draw, samples, level=1.0):
    """By exact discretisation, which is quicker for one long record."""
    a, b = (
        np.array([[0, 1], [-AMBIENT["k"], -AMBIENT["c"]]]),
        np.array([0, np.sqrt(AMBIENT["psd"])]),
    )
    step, covariance = expm(0.1 * a), solve_continuous_lyapunov(a, -np.outer(b, b) / 2)
    kicks = draw.multivariate_normal([0, 0], covariance - step @ covariance @ step.T, samples + 200)
    kicks *= np.append(np.ones(200), np.broadcast_to(level, samples))[:, None]
    poles = np.poly(step)
    q = lfilter([1, -step[1, 1]], poles, kicks[:, 0]) + lfilter([0, step[0, 1]], poles, kicks[:, 1])
    return q[200:]


def _ambient_trial(y, **options):
    params, method = AMBIENT | {"m": sid.Fixed(1.0)}, sid.Spectral(WHITE, band=(0, 2.5), **options)
    record = sid.Record(dt=0.1, outputs={"q": y})
    return Trial(el.oscillator(), record, params, AMBIENT, {"method": method})


def tone(draw, clean, hertz=None):
    """Within 10% of the mode, and with the response's own RMS."""
    y, hertz = _noisy(draw, _steady_ambient(draw, 6000), 0.05), hertz or draw.uniform(0.9, 1.1)
    wave = np.sqrt(2) * y.std() * np.sin(2 * np.pi * hertz * 0.1 * np.arange(len(y)) + 1)
    return _ambient_trial(y + wave * (not clean))


def footfall(draw, clean):
    """The input's density varies a hundredfold, in spells of half a minute."""
    level = 1.0 if clean else draw.permutation(np.geomspace(0.3, 3, 20)).repeat(300)
    return _ambient_trial(_noisy(draw, _steady_ambient(draw, 6000, level), 0.05))


FAULTS = {
    "a hammer's force cut off at about half": ("clipped", clipped_hammer),
    "a ring-down's first peaks cut off": ("clipped", clipped_output),
    "a force logged one sample late": ("delay", late_force),
    "a cubic spring left out": ("poor_fit", missing_term),
    "a sensor's offset left out": ("offset", missing_offset),
    "a mode above half the rate": ("unresolved", aliased_mode),
    "a step in time, with a solver that cannot follow it": (
        "inaccurate_integration",
        unfollowed_jump,
    ),
    "a tone beside the mode": ("tone", tone),
    "an input whose density varies a hundredfold": ("nonstationary", footfall),
}
