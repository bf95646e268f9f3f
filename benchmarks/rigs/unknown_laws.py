"""An oscillator with one link whose law is to be learned. NumPy makes the data."""

from typing import NamedTuple

import numpy as np

import jaxsid as sid
from jaxsid import elements as el
from rigs import wrong_forms

LINEAR = {"m": 1.0, "c": 0.6, "k": 400.0, "k3": 0.0}


class Law(NamedTuple):
    of: str
    force: object  # for a stretch of about 0.4, or a rate of about 8


LAWS = {
    "a cubic spring": Law("stretch", lambda d: 30 * d**3),
    "a stop beyond a gap": Law("stretch", lambda d: 60 * np.maximum(d - 0.3, 0)),
    "friction with a hump": Law("rate", lambda w: 2 * np.tanh(w) * (1 + np.exp(-((w / 4) ** 2)))),
}


class Case(NamedTuple):
    law: Law
    record: sid.Record
    visited: np.ndarray  # points over the range that the motion covers

    def fit(self, is_alone=True):
        """Unless the law `is_alone`, the spring or damper beside it is free too."""
        parts = [*el.oscillator().elements, el.Learned("q", None, "g", of=self.law.of)]
        model = sid.Structure(parts, sensors={"a": el.Acceleration("q")})
        params = {"m": 0.95, "c": 0.7, "k": 390.0}
        beside = "k" if self.law.of == "stretch" else "c"
        known = {beside: sid.Fixed(LINEAR[beside])} if is_alone else {}
        return sid.fit(model, self.record, params | known)

    def covered(self, fit):
        """The share of the visited range at which the 95% band holds the truth."""
        curve = fit.curve("g", self.visited)
        return np.mean(np.abs(curve.values - self.law.force(curve.x)) <= 1.96 * curve.stderr)


def cases(name, count, seed, noise=0.05, colour=0.0):
    """`colour` is the correlation of the noise from one sample to the next."""
    draw, law = np.random.default_rng([32, seed]), LAWS[name]

    def term(q, v):
        return law.force(q if law.of == "stretch" else v)

    forces = wrong_forms.random_forces(draw, count)
    q, v = (x[:, :: wrong_forms.FINE // 2] for x in wrong_forms.motion(term, 1.0, forces, p=LINEAR))
    f = forces[:: wrong_forms.FINE].T
    a = f - LINEAR["c"] * v - LINEAR["k"] * q - term(q, v)
    errors = draw.standard_normal(a.shape)
    for i in range(1, a.shape[1]):
        errors[:, i] = colour * errors[:, i - 1] + np.sqrt(1 - colour**2) * errors[:, i]
    a += noise * a.std(1, keepdims=True) * errors
    return [
        Case(
            law,
            sid.Record(fs=wrong_forms.RATE, inputs={"f": u}, outputs={"a": y}, x0="rest"),
            np.linspace(x.min(), x.max(), 100),
        )
        for u, y, x in zip(f, a, q if law.of == "stretch" else v, strict=True)
    ]
