"""Roving tests of a chain of six masses, imperfect in the ways that real ones are.

The functions of `TESTS` give the responses, and the mean frequencies of the structures that were
tested.
"""

import numpy as np
import scipy.interpolate
import scipy.linalg

import jaxsid as sid

MASSES = 6
STRETCH = np.eye(MASSES) - np.eye(MASSES, k=-1)
F = np.arange(40, 1160) * 0.1
BAND = (5, 115)
RATE, SAMPLES = 512, 5120  # of records
NOISE = 0.02  # of each channel's RMS


def _complex_noise(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def _modes(stiffness, masses):
    squares, shapes = scipy.linalg.eigh(stiffness, np.diag(masses))
    return np.sqrt(squares) / (2 * np.pi), shapes


def _chain(rng):
    """A stiffness matrix, and damping ratios from 0.2 to 1%."""
    links = 1e5 * rng.uniform(0.8, 1.2, MASSES)
    return STRETCH.T @ np.diag(links) @ STRETCH, 0.002 * 5 ** rng.uniform(size=MASSES)


def accelerance(frequencies, damping, constants, f=F):
    """By line, for modal constants whose last axis is the mode."""
    f = f.reshape(-1, *[1] * np.ndim(constants))
    return (-(f**2) * constants / (frequencies**2 - f**2 + 2j * damping * frequencies * f)).sum(-1)


def _response(h, rng):
    h = h + NOISE * np.sqrt(np.mean(np.abs(h) ** 2, axis=0)) * _complex_noise(rng, *h.shape)
    outputs, inputs = (
        [f"{kind}{i}" for i in range(n)] for kind, n in zip("ap", h.shape[1:], strict=True)
    )
    return sid.FrequencyResponse(F, h, outputs=outputs, inputs=inputs)


def hammer(rng, scatter=0.0, force_noise=0.0):
    """It hits each mass, and between them; one to three sensors stay in place."""
    stiffness, damping = _chain(rng)
    frequencies, shapes = _modes(stiffness, np.ones(MASSES))
    places = np.linspace(0, MASSES - 1, rng.choice([6, 11, 26]))
    hit = np.array([np.interp(places, np.arange(MASSES), shape) for shape in shapes.T]).T
    sensors = shapes[[0, 5, 2][: rng.integers(1, 4)]]
    own = frequencies * (1 + scatter * rng.standard_normal(hit.shape))
    h = accelerance(own, damping, sensors[:, None] * hit)
    return _response(
        h / (1 + force_noise * _complex_noise(rng, len(F), 1, len(hit))), rng
    ), frequencies


def roving_sensor(rng, share):
    """It carries this share of a mass with it, and the force stays on the first."""
    stiffness, damping = _chain(rng)
    each = [_modes(stiffness, 1 + share * unit) for unit in np.eye(MASSES)]
    h = [accelerance(f, damping, shapes[i] * shapes[0]) for i, (f, shapes) in enumerate(each)]
    return _response(np.array(h).T[..., None], rng), np.mean([f for f, _ in each], axis=0)


TESTS = {
    "0.1 to 0.3% scatter between hits": lambda rng: hammer(rng, rng.uniform(1e-3, 3e-3)),
    "3% noise on each hit's force": lambda rng: hammer(rng, force_noise=0.03),
    "both of those": lambda rng: hammer(rng, rng.uniform(1e-3, 3e-3), 0.03),
    "a roving sensor of 0.2 to 2% of a mass": lambda rng: roving_sensor(
        rng, rng.uniform(2e-3, 0.02)
    ),
}


def repeated_hits(rng, aim=0.0, scatter=0.0, hits=3, points=11):
    """Responses averaged from records of 10 s, with the true frequencies and shapes at the points.

    The hammer misses each point by `aim` of the chain's length. With one point, the shapes are at
    the sensors.
    """
    stiffness, damping = _chain(rng)
    frequencies, shapes = _modes(stiffness, np.ones(MASSES))
    along = scipy.interpolate.CubicSpline(np.linspace(0, 1, MASSES), shapes)
    places, sensors = np.linspace(0, 1, points), shapes[[0, 5]]
    f, parts = np.fft.rfftfreq(2 * SAMPLES, 1 / RATE), []
    for point, place in enumerate(places):
        records = []
        for _ in range(hits):
            force = np.pad(rng.uniform(60, 140) * np.hanning(5), (20, SAMPLES - 25))
            own = frequencies * (1 + scatter * rng.standard_normal(MASSES))
            constants = sensors * along(place + aim * rng.standard_normal())
            h = accelerance(own, damping + 0.005, constants, f)
            a = np.fft.irfft(h.T * np.fft.rfft(force, 2 * SAMPLES))[:, :SAMPLES]
            a += NOISE * a.std() * rng.standard_normal(a.shape)
            outputs = dict(zip(("a0", "a1"), a, strict=True))
            records.append(sid.Record(fs=RATE, inputs={f"p{point}": force}, outputs=outputs))
        parts.append(sid.FrequencyResponse.from_records(records))
    truth = along(places) if points > 1 else sensors
    return sid.FrequencyResponse.join(parts), frequencies, truth / np.linalg.norm(truth, axis=0)


def scores(modes, frequencies, shapes):
    """The errors of the frequencies and of the shapes' values, over their standard errors."""
    nearest = np.abs(modes.frequencies[:, None] - frequencies).argmin(0)
    found = np.array(list(modes.shapes.values()))[:, nearest]
    misses = found * np.sign((found * shapes).sum(0)) - shapes
    of_frequencies = (modes.frequencies[nearest] - frequencies) / modes.frequency_sigma[nearest]
    return of_frequencies, misses / modes.shape_sigma[nearest]


REPEATED_HITS = {
    "noise alone": {},
    "the hammer misses by 0.5% of the length": {"aim": 0.005},
    "the same, with two hits": {"aim": 0.005, "hits": 2},
    "the same, with three hits and 0.1% scatter": {"aim": 0.005, "scatter": 1e-3},
    "five hits on one point, with 0.1% scatter": {"scatter": 1e-3, "hits": 5, "points": 1},
}
