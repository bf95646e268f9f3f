"""Roving tests of a chain of six masses, imperfect in the ways that real ones are.

Each function gives the responses, and the mean frequencies of the structures that were tested.
"""

import numpy as np
import scipy.linalg

import jaxsid as sid

MASSES = 6
STRETCH = np.eye(MASSES) - np.eye(MASSES, k=-1)
F = np.arange(40, 1160) * 0.1
BAND = (5, 115)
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


def accelerance(frequencies, damping, constants):
    """By line, for modal constants whose last axis is the mode."""
    f = F.reshape(-1, *[1] * np.ndim(constants))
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
