"""The white noise that drives each disturbance, and the samples that a filter keeps of it.

Noise that only pushes the states is white in continuous time. Noise that a sensor feels directly
must end at half the sampling rate, or its samples would be infinite; so must a `CustomSpectrum`.
Each of those is a series of samples, and the filter's state holds the latest few, its taps.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, toeplitz
from jaxtyping import Float

from jaxsid._core.types import Array, Params, Scalar
from jaxsid._integrate.linear import steady_state
from jaxsid._methods.filter_error.disturbances import Disturbance
from jaxsid._models.excitations import CustomSpectrum, WhiteNoise
from jaxsid._models.values import evaluate

# (power, tap): the Catmull-Rom cubic between the middle two of four samples, newest first.
_CUBIC = np.array([[0, 0, 2, 0], [0, 1, 0, -1], [-1, 4, -5, 2], [1, -3, 3, -1]]) / 2
PRESENT_TAP = 2  # the one at the start of an interval
ORDER = 8  # of the autoregression that stands for a custom spectrum
_LINES = 2048  # at which that spectrum is taken
_DEPTH = 1e-6  # the share of its power that is spread evenly, so that it is nowhere zero


class Source(NamedTuple):
    column: int  # the input that it drives
    taps: int  # 0 if it is white in continuous time
    estimated: bool  # whether its level is one of the term's own unknowns

    @staticmethod
    def of(disturbance: Disturbance, column: int, felt: bool) -> "Source":
        custom = isinstance(disturbance.excitation, CustomSpectrum)
        taps = ORDER if custom else _CUBIC.shape[1] * felt
        return Source(column, taps, disturbance.excitation is None)


class Statistics(NamedTuple):
    """What the parameters say of the sources. Covariances are for a level of 1."""

    levels: Float[Array, " source"]  # densities; zero for those that are estimated
    shaping: Float[Array, "source shaping shaping"]  # the steady covariance of the shaping states
    taps: Float[Array, "source tap tap"]  # that of the taps
    kicks: Float[Array, "source tap"]  # the variance that each tap gains in a step
    recursion: Float[Array, "tap tap"]  # the next taps from these


def tap_cubics(sources: Sequence[Source], inputs: int) -> Float[np.ndarray, "coefficient tap"]:
    """What the taps add to the input coefficients of a row."""
    found, first = np.zeros((4, inputs, sum(source.taps for source in sources))), 0
    for source in (source for source in sources if source.taps):
        found[:, source.column, first : first + _CUBIC.shape[1]] = _CUBIC
        first += source.taps
    return found.reshape(4 * inputs, first)


def statistics(
    disturbances: Sequence[Disturbance], sources: Sequence[Source], p: Params, dt: Scalar
) -> Statistics:
    levels, shaping, taps, kicks, recursions = [], [], [], [], []
    for disturbance, source in zip(disturbances, sources, strict=True):
        excitation = disturbance.excitation
        correlations: Array
        weights: Array
        correlations, weights = jnp.eye(1, source.taps)[0], jnp.zeros(source.taps)
        if isinstance(excitation, CustomSpectrum):
            level, correlations, weights = _autoregression(excitation, p, dt)
        else:
            level = 0.0 if excitation is None else evaluate(cast(WhiteNoise, excitation).psd, p)
        levels.append(level)
        steady: Array = jnp.zeros((0, 0))
        if disturbance.is_shaped:
            a, b, _ = disturbance.shaping_filter(p)
            steady = steady_state(a, b[:, None], dt)[0]
        shaping.append(steady)
        taps.append(toeplitz(correlations) / (2 * dt) if source.taps else jnp.zeros((0, 0)))
        newest = jnp.eye(1, source.taps)[0]
        kicks.append(jnp.diag(newest) / (2 * dt))
        recursions.append(jnp.eye(source.taps, k=-1) + newest[:, None] * weights)
    return Statistics(
        jnp.asarray(levels, float),
        _each_in_its_place(shaping),
        _each_in_its_place(taps),
        jnp.einsum("sii->si", _each_in_its_place(kicks)),
        block_diag(*recursions),
    )


def _each_in_its_place(blocks: Sequence[Array]) -> Float[Array, "block row row"]:
    """For each block, the block-diagonal matrix in which the others are zero."""
    return jnp.stack(
        [
            block_diag(*(block * (i == j) for j, block in enumerate(blocks)))
            for i in range(len(blocks))
        ]
    )


def _autoregression(spectrum: CustomSpectrum, p: Params, dt: Scalar) -> tuple[Scalar, Array, Array]:
    """By Yule and Walker: its innovations' density, its covariances over theirs, its weights."""
    shares = (np.arange(_LINES) + 0.5) / _LINES  # of half the sampling rate
    density = spectrum.density(shares / (2 * dt), p)
    mean = density.mean()
    shape = density / jnp.where(mean == 0, 1, mean) + _DEPTH
    lagged = jnp.cos(np.pi * np.arange(ORDER + 1)[:, None] * shares) @ shape / _LINES
    weights = jnp.linalg.solve(toeplitz(lagged[:-1]), lagged[1:])
    left = lagged[0] - weights @ lagged[1:]
    return mean * left, lagged[:-1] / left, weights
