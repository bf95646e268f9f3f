"""What a window's residual shows of its noise: its size by line, its colour, and what is shared."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxsid._analysis.modal.driven.normal_equations import damped_inverse
from jaxsid._analysis.modal.driven.window import ByLine, LocalFit

QUIETEST = 1e-6  # of a channel's RMS: the noise that data without any are taken to have
COLOURED = 2.5  # times white noise's level, which chance reaches in under 1% of windows
_GAIN = 3.0  # in log likelihood, from which noise is taken to grow with the response
_MOST_UPDATES, _SETTLED = 20, 0.1  # of that growth; and the share by which the last may change it
_LEAST_RESPONSE = 0.01  # of its mean power, so that a few quiet lines far off cannot rule a fit
_VALUES_PER_POLE = 1.5  # that a channel loses: its residue, and in part its eigenvalue
_DEPLETION = 2.0  # by which own eigenvalues lower the level of a misfit that is no scatter
_SAMPLED_CHANNELS = 8  # that are enough for the mean envelope of a decay


def in_time(values: np.ndarray) -> np.ndarray:
    """A shift along the lines is a turn of each of these."""
    from scipy.fft import ifft, next_fast_len

    return ifft(values, next_fast_len(values.shape[-1]), norm="ortho")


def summed(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The sum over the channels of each group."""
    order = np.argsort(groups, kind="stable")
    return np.add.reduceat(values[order], np.flatnonzero(np.diff(groups[order], prepend=-1)))


def _likeliest_variance(fit: LocalFit) -> Float[np.ndarray, "channel line"]:
    """A multiple of the floor in each channel, and one of the squared response in all.

    The second stands for noise on an input and for the misfit of a real structure. A `sigma` that
    was given is the least.
    """
    window = fit.window
    used = window.weights > 0
    counts = np.maximum(used.sum(1, keepdims=True), 1)
    squares, response = (np.abs(each) ** 2 * window.variance for each in (fit.residual, fit.model))
    response = response + _LEAST_RESPONSE * response.sum(1, keepdims=True) / counts * used
    floor = np.where(used, window.floor, 1.0)

    def level(profile: np.ndarray) -> np.ndarray:
        return (squares / profile).sum(1, keepdims=True) / counts + 1e-100

    def loss(profile: np.ndarray) -> float:
        return float((counts * np.log(level(profile))).sum() + (np.log(profile) * used).sum())

    even = level(floor) * floor / 2
    share = np.median(squares.sum(1) / (response.sum(1) + 1e-300)) / 2
    for _ in range(_MOST_UPDATES):  # multiplicative, so that both stay positive
        weight = used / (even + share * response)
        pull = squares * weight**2
        growth = np.vdot(pull, response) / (np.vdot(weight, response) + 1e-300)
        factors = (np.vecdot(pull, even) + 1e-3) / (np.vecdot(weight, even) + 1e-3)
        even, share = even * factors[:, None], share * growth
        if abs(growth - 1) < _SETTLED and abs(np.median(factors) - 1) < _SETTLED / 3:
            break
    mixed = even + share * response
    profile = mixed if loss(floor) - loss(mixed) > _GAIN else floor
    fitted = (window.terms * window.excitations.shape[1] + _VALUES_PER_POLE * fit.count) / counts
    variance = profile * level(profile) / np.maximum(1 - fitted, 0.2)
    return np.maximum(variance, np.maximum(window.lines.sigma, QUIETEST) ** 2)


def _resonance_levels(fit: LocalFit, residual: ByLine) -> Float[np.ndarray, " channel"]:
    """What a resonance like the first would explain of the residual, on average over its places."""
    own = fit.basis[:, : fit.window.excitations.shape[1] * fit.count : fit.count]
    own = fit.window.projected(own.sum(1, keepdims=True))
    envelopes = np.abs(in_time(own[:: max(len(own) // _SAMPLED_CHANNELS, 1), 0])) ** 2
    envelope = (envelopes / (envelopes.sum(1, keepdims=True) + 1e-300)).mean(0)
    return np.abs(in_time(residual)) ** 2 @ envelope


def reweighted(fit: LocalFit) -> LocalFit:
    """With the noise that it shows. A channel with a smooth misfit counts that much less."""
    variance = _likeliest_variance(fit)
    levels = _resonance_levels(fit, fit.residual * np.sqrt(fit.window.variance / variance))
    colour = np.where(levels > COLOURED, levels, 1.0)
    window = dataclasses.replace(fit.window, variance=variance * colour[:, None], colour=colour)
    return LocalFit(window, fit.poles)


def share_beyond_scatter(fit: LocalFit) -> Float[np.ndarray, " channel"]:
    """The share of each channel's noise that stays if it gets its own eigenvalues.

    Scatter that the fit does not yet allow for is taken as noise, and would so hide itself.
    """
    steps = damped_inverse(fit.gram, 1e-6) @ fit.pulls
    free = fit.residual - fit.combined(steps.swapaxes(1, 2))
    white = np.vecdot(free, free).real / np.maximum((fit.window.weights > 0).sum(1), 1)
    return np.minimum(np.maximum(_DEPLETION * _resonance_levels(fit, free), white) + 1e-12, 1)


def _cross_terms(values: ByLine, groups: np.ndarray) -> Float[np.ndarray, " group"]:
    """The sum over lines of the products of different channels in each group."""
    return (np.abs(summed(values, groups)) ** 2 - summed(np.abs(values) ** 2, groups)).sum(1)


def input_noise_variances(
    fit: LocalFit, pattern: ByLine, groups: np.ndarray
) -> Float[np.ndarray, " group"]:
    """What noise on the inputs adds to the variance of `pattern . noise`, by being shared.

    It multiplies all of an experiment's responses alike. Each group lies within one experiment.
    """
    experiments = fit.spectra.experiment_of
    if len(set(groups)) == len(groups):
        return np.zeros(len(groups))
    seen = _cross_terms(fit.model.conj() * fit.residual, experiments).sum()
    possible = _cross_terms(np.abs(fit.model) ** 2, experiments).sum()
    share = max(seen, 0.0) / (possible + 1e-300)
    return share * np.maximum(_cross_terms(pattern.conj() * fit.model, groups), 0)
