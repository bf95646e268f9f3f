"""Descents on a window's poles, between estimates of its noise and of their scatter."""

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._analysis.modal.driven.evidence import term
from jaxsid._analysis.modal.driven.fractions import Fractions
from jaxsid._analysis.modal.driven.noise import (
    input_noise_variances,
    reweighted,
    share_beyond_scatter,
    summed,
)
from jaxsid._analysis.modal.driven.window import LocalFit

MOST_SCATTER = 0.015  # of a frequency; roving sensors move the modes of a light blade by up to 1%
_SCATTER_GAIN = 3.0  # in log likelihood; chance gives that in under 1% of tests
# In a broad peak, offsets can stand for a missing mode. Damped structures are heavy, and move less.
_BROAD, _MOST_IF_BROAD = 0.025, 0.005
_HARMLESS = 0.25  # half-widths of scatter, within which a pole cannot leave its peak
_CLEAR_PEAK = 8  # errors, at which a setup shows a peak well enough to move by a half-width
_MORE_THAN_USUAL = 3  # the factor by which a roving mass moves some modes more than most
_LONGEST_STEP = 1.5  # half-widths, beyond which a resonance is far from linear in its eigenvalue
_MOST_STEPS, _TRIES = 4, 3
_SLIGHT, _COLLAPSING = (
    0.02,
    0.6,
)  # of the loss: a gain that ends a descent, and a rest that renews it
_MOST_ROUNDS = 8
_WORTH_RETRYING = 10  # times the gain at which a descent ends
_STEADY_SCATTER = 0.4  # the share within which a new estimate of the scatter is not worth a refit
_STEADY_LOSS = 3  # for each part: a descent that gains less has not changed the noise


def _limited(steps: np.ndarray, limits: np.ndarray) -> np.ndarray:
    return steps * np.minimum(1, limits / (np.abs(steps) + 1e-300))


def _moved(fit: LocalFit, step: Complex[np.ndarray, "group pole"]) -> Fractions:
    poles, unknowns = fit.poles, fit.unknowns
    spacing = fit.spectra.spacing(poles.eigenvalues.imag)
    limits = _LONGEST_STEP * np.maximum(np.abs(poles.eigenvalues.real), spacing / 2)
    of_eigenvalues = _limited(step[unknowns.eigenvalue][0], limits)
    of_setups = _limited(
        step[unknowns.eigenvalue] + step[unknowns.offsets], limits + poles.scatter / 2
    )
    moved = poles._replace(
        eigenvalues=poles.eigenvalues + of_eigenvalues,
        offsets=(poles.offsets + of_setups - of_eigenvalues) * (poles.scatter > 0),
        shapes=poles.shapes + step[unknowns.shapes],
        participations=poles.participations + step[unknowns.participations],
    )
    mean = moved.offsets.mean(0)
    return moved._replace(eigenvalues=moved.eigenvalues + mean, offsets=moved.offsets - mean)


def descended(fit: LocalFit, steps: int, enough: float) -> LocalFit:
    """Levenberg-Marquardt steps, until one would gain less than `enough`."""
    damping = 0.0
    for _ in range(steps if fit.count else 0):
        step = fit.undamped.solve(fit.descent)
        promised = np.vdot(step, fit.descent).real
        if not promised > enough:
            break
        for _ in range(_TRIES if promised > _WORTH_RETRYING * enough else 1):
            if damping:
                step = fit.equations(damping).solve(fit.descent)
            trial = LocalFit(fit.window, _moved(fit, step))
            if trial.loss < fit.loss:
                break
            damping = max(20 * damping, 3e-2)
        else:
            break
        gain, fit = fit.loss - trial.loss, trial
        damping = damping / 10 if damping > 1e-3 else 0.0
        if gain < enough:
            break
    return fit


def _widest_scatter(fit: LocalFit) -> Float[np.ndarray, " pole"]:
    """Wide offsets would let each setup's pole wander to another mode, or to its own ripple.

    So they may exceed a share of the peak's width only if each setup shows that peak clearly, and
    if the test's other modes scatter too.
    """
    eigenvalues, references = fit.poles.eigenvalues, fit.window.excitations.shape[1]
    sizes = np.diagonal(fit.gram, axis1=1, axis2=2).real[:, : references * fit.count]
    sizes = sizes.reshape(-1, references, fit.count)
    energies = (np.abs(fit.poles.residues(fit.spectra)) ** 2 * sizes).sum(1)
    is_used = fit.window.weights.any(1)
    clarity = np.sqrt(np.median(energies[is_used], axis=0)) if is_used.any() else 0.0
    widths = np.maximum(np.abs(eigenvalues.real), fit.spectra.spacing(eigenvalues.imag) / 2)
    usual = _MORE_THAN_USUAL * fit.window.usual_scatter * np.abs(eigenvalues)
    widest = np.maximum(np.minimum(widths * clarity / _CLEAR_PEAK, usual), _HARMLESS * widths)
    is_broad = widths > _BROAD * np.abs(eigenvalues)
    return np.minimum(
        widest, np.where(is_broad, _MOST_IF_BROAD, MOST_SCATTER) * np.abs(eigenvalues)
    )


def _corrections(fit: LocalFit) -> Float[np.ndarray, " setup"]:
    """To an offset's variance: for noise that its channels share, and for none that is scatter."""
    peak, setups = term(fit, 0), fit.spectra.setup_of
    own = summed(np.vecdot(peak, peak).real, setups) + 1e-300
    shares = np.bincount(setups, share_beyond_scatter(fit)) / np.bincount(setups)
    return shares * (1 + input_noise_variances(fit, peak, setups) / own)


def _own_offsets(fit: LocalFit) -> tuple[np.ndarray, np.ndarray]:
    """By setup and pole, the offset that its own data give, and the precision of that."""
    setups = fit.unknowns.offsets
    prior, equations = fit.prior[setups], fit.equations(holds_roots=True)
    posterior = equations.variances[setups]
    share = 1 - prior * posterior  # of an offset, that its own data decide
    is_known = (share > 1e-9) & (posterior > 0)
    offsets = fit.poles.offsets + equations.solve(fit.descent)[setups]
    share = np.where(is_known, share, np.inf)
    precisions = np.where(is_known, share, 0.0) / (posterior * _corrections(fit)[:, None] + 1e-300)
    return offsets / share, precisions


def likeliest_scatter(fit: LocalFit) -> Float[np.ndarray, " pole"]:
    """Of each pole between setups, by restricted maximum likelihood; zero if noise explains it."""
    if fit.spectra.setups < 2 or not fit.count:
        return np.zeros(fit.count)
    offsets, precisions = _own_offsets(fit)
    ladder = _widest_scatter(fit) * np.append(0, 0.75 ** np.arange(30))[:, None]
    widening = 1 + precisions * ladder[:, None] ** 2
    weights = precisions / widening
    total = weights.sum(1) + 1e-300
    deviations = offsets - ((weights * offsets).sum(1) / total)[:, None]
    losses = (np.log(widening) + weights * np.abs(deviations) ** 2).sum(1) + np.log(total)
    best = ladder[losses.argmin(0), np.arange(fit.count)]
    return np.where(losses[0] - losses.min(0) > _SCATTER_GAIN, best, 0.0)


def with_scatter(poles: Fractions, scatter: np.ndarray) -> Fractions:
    return poles._replace(scatter=scatter, offsets=_limited(poles.offsets, 5 * scatter))


def refined(
    fit: LocalFit,
    precision: float,
    rounds: int = 3,
    holds_noise: bool = False,
    holds_scatter: bool = False,
) -> LocalFit:
    """Descents, with the noise and the scatter estimated before each.

    A descent ends once it gains less than `precision` for each part of the test.
    """
    parts, count = fit.unknowns.every.blocks, 0
    while fit.count:
        if not holds_noise:
            fit = reweighted(fit)
        scatter = fit.poles.scatter if holds_scatter else likeliest_scatter(fit)
        is_steady = np.allclose(scatter, fit.poles.scatter, rtol=_STEADY_SCATTER, atol=0)
        if not is_steady:
            fit = fit.with_poles(with_scatter(fit.poles, scatter))
        start, count = fit, count + 1
        fit = descended(fit, _MOST_STEPS, min(precision * parts, _SLIGHT * fit.loss))
        if fit.loss < _COLLAPSING * start.loss and count < _MOST_ROUNDS:
            continue  # what was taken for noise was misfit, and more of it may go
        if count >= rounds or start.loss - fit.loss < (_STEADY_LOSS if is_steady else 1) * parts:
            break
    return fit
