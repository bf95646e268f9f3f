"""Descents on a window's poles, between estimates of its noise and of their scatter."""

import dataclasses

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._methods.modal_analysis.evidence import in_time
from jaxsid._methods.modal_analysis.fractions import Fractions
from jaxsid._methods.modal_analysis.window import LocalFit

MOST_SCATTER = 0.015  # of a frequency; roving sensors move the modes of a light blade by up to 1%
QUIETEST = 1e-6  # of a channel's RMS: the noise that data without any are taken to have
_SCATTER_GAIN = 5.0  # in log likelihood; chance gives that once in a thousand tests
_LONGEST_STEP = 1.5  # half-widths, beyond which a resonance is far from linear in its root
_SETTLED = 0.01  # half-widths
_TRIES = 4
_NOISE_UPDATES = 4


def _limited(steps: np.ndarray, limits: np.ndarray) -> np.ndarray:
    return steps * np.minimum(1, limits / (np.abs(steps) + 1e-300))


def _moved(fit: LocalFit, step: Complex[np.ndarray, "group pole"]) -> Fractions:
    poles, unknowns = fit.poles, fit.unknowns
    spacing = fit.spectra.spacing(poles.roots.imag)
    limits = _LONGEST_STEP * np.maximum(np.abs(poles.roots.real), spacing / 2)
    of_roots = _limited(step[unknowns.root][0], limits)
    of_setups = _limited(step[unknowns.root] + step[unknowns.offsets], limits + poles.scatter / 2)
    moved = poles._replace(
        roots=poles.roots + of_roots,
        offsets=(poles.offsets + of_setups - of_roots) * (poles.scatter > 0),
        shapes=poles.shapes + step[unknowns.shapes],
        participations=poles.participations + step[unknowns.participations],
    )
    mean = moved.offsets.mean(0)
    return moved._replace(roots=moved.roots + mean, offsets=moved.offsets - mean)


def descended(fit: LocalFit, steps: int, enough: float) -> LocalFit:
    """Levenberg-Marquardt steps, until one would gain less than `enough`."""
    damping = 0.0
    for _ in range(steps if fit.count else 0):
        step = fit.undamped.solve(fit.descent)
        if not np.vdot(step, fit.descent).real > enough:
            break
        for _ in range(_TRIES):
            if damping:
                step = fit.equations(damping).solve(fit.descent)
            trial = LocalFit(fit.window, _moved(fit, step))
            if trial.loss < fit.loss:
                break
            damping = max(10 * damping, 1e-2)
        else:
            break
        gain, fit = fit.loss - trial.loss, trial
        damping = damping / 10 if damping > 1e-3 else 0.0
        if gain < enough:
            break
    return fit


def resonance_levels(fit: LocalFit, residual: np.ndarray) -> Float[np.ndarray, " channel"]:
    """What a resonance like the first would explain of the residual, on average over its places."""
    own = fit.basis[:, : fit.window.causes.shape[1] * fit.count : fit.count]
    envelope = np.abs(in_time(own.sum(1)[:: max(len(own) // 8, 1)])) ** 2
    envelope = (envelope / (envelope.sum(1, keepdims=True) + 1e-300)).mean(0)
    return np.abs(in_time(residual)) ** 2 @ envelope


def _widest_scatter(fit: LocalFit) -> Float[np.ndarray, " pole"]:
    """Setups may differ by more than a peak's width only if each shows that peak clearly."""
    references = fit.window.causes.shape[1]
    sizes = np.diagonal(fit.gram, axis1=1, axis2=2).real[:, : references * fit.count]
    energies = np.abs(fit.poles.residues(fit.spectra)) ** 2 * sizes.reshape(
        -1, references, fit.count
    )
    clarity = np.median(energies.sum(1)[fit.window.weights.any(1)], axis=0)
    widths = np.maximum(np.abs(fit.poles.roots.real), fit.spectra.spacing(fit.poles.roots.imag) / 2)
    return np.minimum(
        widths * np.maximum(np.sqrt(clarity) / 8, 0.3), MOST_SCATTER * np.abs(fit.poles.roots)
    )


def likeliest_scatter(fit: LocalFit) -> Float[np.ndarray, " pole"]:
    """Of each pole between setups, or zero if noise explains it.

    It rests on how far each setup's root would lie from the others' if it were free.
    """
    setups = fit.unknowns.offsets
    if fit.spectra.setups < 2 or not fit.count:
        return np.zeros(fit.count)
    prior, posterior = fit.prior(fit.poles.scatter)[setups], fit.undamped.variances[setups]
    offsets = fit.poles.offsets + fit.undamped.solve(fit.descent)[setups]
    share = 1 - prior * posterior  # of an offset, that its own data decide
    is_known = (share > 1e-9) & (posterior > 0)
    share = np.where(is_known, share, 1.0)
    squares, variances = np.abs(offsets / share) ** 2, np.where(is_known, posterior / share, 1.0)
    ladder = _widest_scatter(fit) * 0.75 ** np.arange(30)[:, None]
    widened = variances + ladder[:, None] ** 2
    gains = np.log(variances / widened) + squares / variances - squares / widened
    gains = (gains * is_known).sum(1)
    best = ladder[gains.argmax(0), np.arange(fit.count)]
    return np.where(gains.max(0) > _SCATTER_GAIN, best, 0.0)


def with_scatter(poles: Fractions, scatter: np.ndarray) -> Fractions:
    return poles._replace(scatter=scatter, offsets=_limited(poles.offsets, 5 * scatter))


def likeliest_variance(fit: LocalFit) -> Float[np.ndarray, "channel line"]:
    """A multiple of `floor` in each channel, and one of the squared response in all.

    The second stands for noise on an input and for the misfit of a real structure. A `sigma` that
    was given is the least.
    """
    window = fit.window
    used = window.weights > 0
    counts = np.maximum(used.sum(1, keepdims=True), 1)
    residual = fit.residual * np.sqrt(window.variance)
    squares, response = np.abs(residual) ** 2, np.abs(window.lines.y - residual) ** 2
    floor = np.where(used, window.floor, 1.0)

    def level(profile: np.ndarray) -> np.ndarray:
        return (squares / profile).sum(1, keepdims=True) / counts + 1e-100

    def loss(profile: np.ndarray) -> float:
        return float((counts * np.log(level(profile))).sum() + (np.log(profile) * used).sum())

    plain = level(floor) * floor
    even, share = plain / 2, np.median(squares.sum(1) / ((response * used).sum(1) + 1e-300)) / 2
    for _ in range(_NOISE_UPDATES):  # multiplicative, so that both stay positive
        weight = used / (even + share * response)
        pull = squares * weight**2
        share *= np.vdot(pull, response) / (np.vdot(weight, response) + 1e-300)
        even = even * ((np.vecdot(pull, even) + 1e-3) / (np.vecdot(weight, even) + 1e-3))[:, None]
    mixed = even + share * response
    profile = mixed if loss(floor) - loss(mixed) > _SCATTER_GAIN else floor
    per_channel = (window.terms * window.causes.shape[1] + 1.5 * fit.count) / counts
    variance = profile * level(profile) / np.maximum(1 - per_channel, 0.2)
    given = fit.spectra.cut(fit.spectra.sigma, window.lines.slices)
    return np.maximum(variance, np.maximum(given, QUIETEST) ** 2)


def reweighted(fit: LocalFit) -> LocalFit:
    variance = likeliest_variance(fit)
    levels = resonance_levels(fit, fit.residual * np.sqrt(fit.window.variance / variance))
    colour = np.where(levels > 2.5, levels, 1.0)
    window = dataclasses.replace(fit.window, variance=variance * colour[:, None], colour=colour)
    return LocalFit(window, fit.poles)


def refined(fit: LocalFit, precision: float, holds_noise: bool = False) -> LocalFit:
    """Descents, with the noise and the scatter estimated between them.

    A descent ends once it gains less than `precision` for each part of the test.
    """
    enough = precision * fit.unknowns.every.blocks
    for _ in range(3 if fit.count else 0):
        before = fit
        if not holds_noise:
            fit = reweighted(fit)
        scatter = likeliest_scatter(fit)
        is_steady = np.allclose(scatter, fit.poles.scatter, rtol=0.3, atol=0)
        if not is_steady:
            fit = LocalFit(fit.window, with_scatter(fit.poles, scatter))
        start, fit = fit, descended(fit, 4, enough)
        if is_steady and start.loss - fit.loss < 5 * max(enough, 1):
            break
    return fit
