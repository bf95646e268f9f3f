"""Trials whose residual has one known cause, each with the trial that mends it.

The rig is that of wrong_forms.py, with a second sensor. SciPy's filters spoil its channels.
"""

import re
from typing import NamedTuple

import numpy as np
from scipy import signal

import jaxsid as sid
from rigs.trials import Trial
from rigs.wrong_forms import FINE, RATE, TERMS, TRUTH, motion, noisy, random_forces

NOISE = 0.02


def _rates(t, x, u, p):
    q, v = x
    restoring = p["c"] * v + p["k"] * q + p["k3"] * q**3 + p["drag"] * v * abs(v) + p["k2"] * q**2
    return v, (u[0] - restoring) / p["m"]


MODEL = sid.Model(_rates, states=["q", "v"], inputs=["f"], outputs=["q", "v"])
START = TRUTH | {"drag": sid.Fixed(0.0), "k2": sid.Fixed(0.0)}


class Signals(NamedTuple):
    """As (trial, step), with `FINE / 2` steps in each sample."""

    f: np.ndarray
    q: np.ndarray
    v: np.ndarray


def _signals(forces, term=TERMS["drag"], size=0.0, unmeasured=0.0, is_held=False):
    q, v = motion(term, size, forces + unmeasured, is_held=is_held)
    return Signals(forces[::2].T, q, v)


def _filtered(y, kind, corners):
    rows = zip(y, corners, strict=True)
    rate = FINE * RATE / 2
    return np.array([signal.lfilter(*signal.butter(1, f, kind, fs=rate), x) for x, f in rows])


def _clean(draw, forces):
    return _signals(forces)


def _drag(draw, forces):
    return _signals(forces, size=draw.uniform(1, 4, forces.shape[1]))


def _quadratic_spring(draw, forces):
    return _signals(forces, lambda q, v: q**2, draw.uniform(8, 20, forces.shape[1]))


def _disturbed(draw, forces):
    other = random_forces(draw, forces.shape[1]) * draw.uniform(0.03, 0.15, forces.shape[1])
    return _signals(forces, unmeasured=other)


def _reversed(draw, forces):
    found = _signals(forces)
    return found._replace(v=-found.v)


def _gain(draw, forces):
    found = _signals(forces)
    return found._replace(v=found.v * draw.uniform(1.03, 1.2, (len(found.v), 1)))


def _late(draw, forces):
    found, steps = _signals(forces), draw.integers(1, 5, forces.shape[1])
    late = [np.pad(v, (n, 0))[: len(v)] for v, n in zip(found.v, steps, strict=True)]
    return found._replace(v=np.array(late))


def _high_pass(draw, forces):
    found = _signals(forces)
    return found._replace(q=_filtered(found.q, "highpass", draw.uniform(0.2, 0.6, len(found.q))))


def _low_pass(draw, forces):
    found = _signals(forces)
    return found._replace(v=_filtered(found.v, "lowpass", draw.uniform(8, 16, len(found.v))))


def _stepped(draw, forces):
    """The force is a converter's, which holds each sample."""
    return _signals(forces[::FINE].repeat(FINE, axis=0), is_held=True)


# By cause: its signals, the code of its warning, and words that the message must have.
CAUSES = {
    "none": (_clean, None, ""),
    "drag is left out": (_drag, "model_error", ""),
    "a quadratic spring is left out": (_quadratic_spring, "model_error", ""),
    "an unmeasured force": (_disturbed, "disturbance", ""),
    "a sensor is reversed": (_reversed, "sensor", "'v' seems to read -"),
    "a sensor's gain is 3 to 20% high": (_gain, "sensor", "'v' seems to read 1"),
    "a sensor is up to a sample late": (_late, "delay", "'v' seems to be logged"),
    "AC coupling": (_high_pass, "sensor", "highpass={'q'"),
    "a low-pass": (_low_pass, "sensor", "lowpass={'v'"),
    "the force is held in steps": (_stepped, "sensor", "hold='zoh'"),
}


def with_cause(cause, count, seed):
    draw = np.random.default_rng([12, seed])
    f, q, v = (x[:, :: FINE // 2] for x in CAUSES[cause][0](draw, random_forces(draw, count)))
    for force, *outputs in zip(f, noisy(draw, q, NOISE), noisy(draw, v, NOISE), strict=True):
        named = dict(zip(("q", "v"), outputs, strict=True))
        record = sid.Record(fs=RATE, inputs={"f": force}, outputs=named, x0="rest")
        yield Trial(MODEL, record, START, TRUTH, {})


def warnings_in(fit):
    return [one for one in fit.diagnostics if one.level == "warning"]


def names_the_cause(cause, warning):
    _, code, words = CAUSES[cause]
    return warning.code == code and words in warning.message


def following_the_advice(trial, warning, cause):
    """What its message says to do. For a wrong form, the missing term is added."""
    message = warning.message[warning.message.find(CAUSES[cause][2]) :]
    if warning.code == "model_error":
        return trial._replace(params=trial.params | {"drag": 0.0, "k2": 0.0})
    if warning.code == "disturbance":
        return trial._replace(options={"method": sid.FilterError()})
    if hold := re.match(r"hold='(\w+)'", message):
        return trial._replace(data=trial.data.replace(hold=hold[1]))
    if gain := re.match(r"'(\w+)' seems to read (\S+) times", message):
        outputs = trial.data.outputs
        outputs[gain[1]] = outputs[gain[1]] / float(gain[2])
        return trial._replace(data=trial.data.replace(outputs=outputs))
    channel, name, start = re.search(r"\{'(\w+)': '(\w+)'\}.*? with '\w+': (\S+)", message).groups()
    if name == "lag":
        model = trial.model.delayed({channel: name})
    else:
        order = re.match(r"\w+=\{.*?\}, order=(\d)", message)
        filters = {message.split("=")[0]: {channel: name}}
        model = trial.model.filtered(**filters, order=int(order[1]) if order else 1)
    return trial._replace(model=model, params=trial.params | {name: float(start)})


class Outcome(NamedTuple):
    codes: tuple  # of the warnings
    is_named: bool
    is_mended: bool  # whether no warning is left once its advice is followed


def judge(cause, trial):
    warnings = warnings_in(trial.fit())
    true = [one for one in warnings if names_the_cause(cause, one)]
    is_mended = bool(true) and not warnings_in(following_the_advice(trial, true[0], cause).fit())
    return Outcome(tuple(one.code for one in warnings), bool(true), is_mended)
