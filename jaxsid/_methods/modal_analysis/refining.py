"""Descents on a window's poles, between estimates of its noise and of their scatter."""

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._methods.modal_analysis.evidence import term
from jaxsid._methods.modal_analysis.fractions import Fractions
from jaxsid._methods.modal_analysis.noise import (
    input_noise_variances,
    share_beyond_scatter,
    reweighted,
    summed,
)
from jaxsid._methods.modal_analysis.window import LocalFit

MOST_SCATTER = 0.015  # of a frequency; roving sensors move the modes of a light blade by up to 1%
_SCATTER_GAIN = 5.0  # in log likelihood; chance gives that once in a thousand tests
_LONGEST_STEP = 1.5  # half-widths, beyond which a resonance is far from linear in its root
_TRIES = 4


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


def _corrections(fit: LocalFit) -> Float[np.ndarray, " setup"]:
    """To an offset's variance: for noise that its channels share, and for none that is scatter."""
    peak, setups = term(fit, 0), fit.spectra.setup_of
    own = summed(np.vecdot(peak, peak).real, setups) + 1e-300
    shares = np.bincount(setups, share_beyond_scatter(fit)) / np.bincount(setups)
    return shares * (1 + input_noise_variances(fit, peak, setups) / own)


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
    variances = variances * _corrections(fit)[:, None]
    ladder = _widest_scatter(fit) * 0.75 ** np.arange(30)[:, None]
    widened = variances + ladder[:, None] ** 2
    gains = np.log(variances / widened) + squares / variances - squares / widened
    gains = (gains * is_known).sum(1)
    best = ladder[gains.argmax(0), np.arange(fit.count)]
    return np.where(gains.max(0) > _SCATTER_GAIN, best, 0.0)


def with_scatter(poles: Fractions, scatter: np.ndarray) -> Fractions:
    return poles._replace(scatter=scatter, offsets=_limited(poles.offsets, 5 * scatter))


def refined(fit: LocalFit, precision: float, holds_noise: bool = False) -> LocalFit:
    """Descents, with the noise and the scatter estimated between them.

    A descent ends once it gains less than `precision` for each part of the test.
    """
    enough = precision * fit.unknowns.every.blocks
    for _ in range(3 if fit.count else 0):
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
