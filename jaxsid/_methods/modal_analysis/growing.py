"""Which poles spectra have: add them one by one, and then drop those that noise explains."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._methods.modal_analysis.descent import descend
from jaxsid._methods.modal_analysis.fractions import Fractions, Rows
from jaxsid._methods.modal_analysis.poles import WIDEST, Roots, chance_gain, mac
from jaxsid._methods.modal_analysis.spectra import Spectra
from jaxsid._progress import Progress
from jaxsid._residuals.lines import WINDOW_LAGS, likelier_profile

_QUIETEST = 1e-5  # of a channel's RMS: the noise that data without any are taken to have
_PATIENCE = 2  # poles that may gain nothing, before the search ends
_LARGE_SHARE = 0.03  # of the loss: while most modes are missing, they look like noise
_REACH = 8  # half-widths on each side of a candidate, over which it is compared
_OVERLAP = 1.5  # times the sum of two half-widths, within which peaks merge
_SKIRT = 5  # likewise, within which a pole may be a satellite
_ALIKE = 0.9  # the MAC from which two poles have one shape
# Prominences: under which a pole is hidden in another's peak, from which that peak is called
# misshapen, and under which a pole is no reason to search on.
_HIDDEN, _NOTABLE, NEGLIGIBLE = 0.5, 0.1, 0.01


def reweighted(fit: Fractions) -> Fractions:
    """With the noise that its residual shows.

    That may grow with the response, as when the input is noisy, and at each peak, as when
    the structure is disturbed or slightly nonlinear. A `sigma` that was given is its least.
    """
    spectra, noise = fit.spectra, np.ones(fit.noise.shape)
    values = spectra.seen.sum()
    spare = max(1 - (fit.unknowns.size + fit.shapes.size + 2.5 * spectra.y.shape[1]) / values, 0.1)
    for part in spectra.parts:
        r, seen, f = fit.residual[part], spectra.seen[part], spectra.f[part, None]
        given, count = spectra.sigma[part], np.maximum(seen.sum(0), 1)
        profile = np.where(seen & (given > 0), given, 1.0)
        floor = _QUIETEST * np.sqrt((np.abs(spectra.y[part]) ** 2).sum(0) / count) + 1e-150
        widths = np.maximum(np.abs(fit.roots.real), np.ptp(f) / len(f))
        peaks = [
            np.broadcast_to(1 / np.hypot(f - root.imag, width), r.shape)
            for root, width in zip(fit.roots, widths, strict=True)
        ]
        noisy = seen & (np.abs(r).max(0) > floor)
        likelier = likelier_profile(r, [r + spectra.y[part], profile, *peaks], noisy, profile)
        profile = profile if likelier is None else likelier
        level = np.sqrt((np.abs(r / profile) ** 2).sum(0) / count / spare)
        noise[part] = np.fmax(np.maximum(level * profile, floor), given)
    return dataclasses.replace(fit, noise=noise)


def _candidate(fit: Fractions) -> Complex[np.ndarray, " reference+1"]:
    """The resonance that best matches the residual, among all lines and a ladder of widths."""
    from scipy.signal import fftconvolve

    spectra = fit.spectra
    f, line = np.unique(spectra.f, return_inverse=True)
    weights = (spectra.seen / fit.noise**2)[:, :, None]
    pull, mass = (
        np.zeros((len(f), weights.shape[1], spectra.references.shape[1]), t) for t in "Dd"
    )
    np.add.at(pull, line, weights * fit.residual[:, :, None] * spectra.references[:, None].conj())
    np.add.at(mass, line, weights * np.abs(spectra.references[:, None]) ** 2)
    best, found = -1.0, np.zeros(0, complex)
    for width in 0.4 * 2.5 ** np.arange(np.log(len(f) / 2) / np.log(2.5)):
        reach = int(_REACH * width) + 3
        peak = 1 / (width + 1j * np.arange(-reach, reach + 1))[:, None, None]
        sizes = fftconvolve(mass, np.abs(peak) ** 2, "same", axes=0)
        sizes = np.maximum(sizes, 1e-12 * sizes.max(0) + 1e-300)
        for sign, kernel in ((-1, peak), (1, peak.conj())):  # it may decay, or seem to grow
            matches = fftconvolve(pull, kernel, "same", axes=0) / np.sqrt(sizes)
            scores = (np.abs(matches) ** 2).sum((1, 2))
            if scores[at := scores.argmax()] > best:
                root = sign * width * np.gradient(f)[at] + 1j * f[at]
                participation = np.linalg.svd(matches[at], full_matrices=False)[2][0]
                participation = participation / np.sqrt(sizes[at].sum(0) + 1e-300)
                best, found = (
                    scores[at],
                    np.append(root, participation / np.abs(participation).max()),
                )
    return found


def _settled(fit: Fractions, steps: int = 8, enough: float = 0.5) -> Fractions:
    return descend(fit, steps, lambda old, new: old.loss - new.loss < enough) if len(fit) else fit


def least_gain(fit: Fractions) -> float:
    """What a pole must gain. Noise that lines or outputs share gives more by chance."""
    spectra, z = fit.spectra, fit.residual / fit.noise
    phases = z / np.where(z == 0, 1, np.abs(z))
    total = np.abs(phases).sum() + 1e-300
    lags = range(1, WINDOW_LAGS + 1)
    along = 1 + 2 * sum(max(np.vdot(phases[:-lag], phases[lag:]).real / total, 0) for lag in lags)
    counts = np.sqrt(spectra.seen.sum(0))
    turn = np.exp(
        -1j * np.angle(fit.residual + spectra.y)
    )  # noise on an input follows the response
    largest = max(np.linalg.norm(each / counts, 2) ** 2 for each in (phases, phases * turn))
    across = max(largest / (1 + np.sqrt(len(counts) / len(z))) ** 2, 1)
    values = len(spectra.outputs) + spectra.references.shape[1]
    return chance_gain(values, len(z)) * along * across


def gains(fit: Fractions) -> Float[np.ndarray, " pole"]:
    """How much the loss would rise without each pole, if the others' roots stayed."""
    linear, covariance = (np.asarray(each) for each in fit.solution[:2])
    found = np.zeros(len(fit))
    for i in range(len(fit)):
        pair = slice(2 * i, 2 * i + 2)
        information = np.linalg.pinv(covariance[:, pair, pair])
        found[i] = np.einsum("oa,oab,ob->", linear[:, pair], information, linear[:, pair]) / 2
    return found


def overlapping(roots: Roots) -> np.ndarray:
    widths = np.abs(roots.real)
    near = np.abs(roots.imag[:, None] - roots.imag) < _OVERLAP * (widths[:, None] + widths)
    return near & ~np.eye(len(roots), dtype=bool)


def _without(fit: Fractions, i: int) -> Fractions:
    return _settled(fit.with_poles(np.delete(fit.unknowns, i, axis=0)))


def _pruned(fit: Fractions) -> Fractions:
    """A neighbour may take over a pole's work, which only a fit without that pole shows."""
    while len(fit):
        limit, gained = least_gain(fit), gains(fit)
        suspect = (gained < 3 * limit) | overlapping(fit.roots).any(1)
        trials = (_without(fit, i) for i in gained.argsort() if suspect[i])
        smaller = next((trial for trial in trials if trial.loss - fit.loss < limit), None)
        if smaller is None:
            break
        fit = reweighted(smaller)
    return fit


def prominence(fit: Fractions, i: int) -> float:
    """A pole's peak over the rest of the response there, in the channel where it most shows."""
    spectra, root, found = fit.spectra, fit.roots[i], 0.0
    own = fit.part(i) * spectra.seen
    rest = np.abs(fit.residual + spectra.y - own) ** 2
    for part in spectra.parts:
        distance = np.abs(spectra.f[part] - root.imag)
        near = distance <= max(abs(root.real), distance.min())
        peak = (np.abs(own[part][near]) ** 2).sum(0)
        beside = rest[part][near].sum(0) + (fit.noise[part][near] ** 2).mean(0)
        found = max(found, np.sqrt(peak / beside).max())
    return float(found)


def are_alike(fit: Fractions, i: int, j: int) -> bool:
    """Whether two poles move the structure in one shape, and respond to the same inputs."""
    shapes = fit.shapes / fit.spectra.rms(fit.spectra.y)[:, None]
    driven = fit.unknowns[:, 1 : 1 + len(fit.spectra.inputs)]
    same_inputs = driven.shape[1] < 2 or mac(driven[i], driven[j]) > _ALIKE
    return same_inputs and mac(shapes[:, i], shapes[:, j]) > _ALIKE


def _satellite(fit: Fractions) -> tuple[int, int] | None:
    """The weakest pole that only reshapes the peak of another, and that other one."""
    gained, roots = gains(fit), fit.roots
    for i in gained.argsort():
        reach = _SKIRT * (abs(roots[i].real) + np.abs(roots.real))
        near = (np.abs(roots.imag - roots[i].imag) < reach) & (-roots.real < WIDEST * np.abs(roots))
        stronger = np.flatnonzero(near & (gained > gained[i])).tolist()
        hosts = [j for j in stronger if are_alike(fit, i, j)]
        if hosts and (prominence(fit, i) < _HIDDEN or roots[i].real > 0):
            return i, max(hosts, key=gained.__getitem__)
    return None


class Growth(NamedTuple):
    fit: Fractions
    by_order: list[Roots]
    misshapen: list[float]  # the frequencies of peaks that had satellites


def grow(spectra: Spectra, count: int | None, most: int) -> Growth:
    """Poles are not merged to fewer than `count`."""
    references, progress = spectra.references.shape[1], Progress(keeps_work=False)
    flat = np.broadcast_to(spectra.rms(spectra.y), spectra.y.shape)
    none = np.zeros((0, references + 1), complex)
    fit, by_order, failures = reweighted(Fractions(spectra, Rows.of(spectra), flat, none)), [], 0
    most = min(most, len(np.unique(spectra.f)) // 4 - 1)
    while len(fit) < most and failures < _PATIENCE:
        progress.show(f"{len(fit)} poles")
        larger = _settled(fit.with_poles(np.vstack([fit.unknowns, _candidate(fit)])))
        if not (gain := fit.loss - larger.loss) >= 0:
            break
        is_large = gain > _LARGE_SHARE * spectra.seen.sum()
        fit = reweighted(larger)
        is_faint = prominence(fit, len(fit) - 1) < NEGLIGIBLE and not is_large
        failures = 0 if is_large or (gain > least_gain(fit) and not is_faint) else failures + 1
        by_order.append(fit.roots)
    progress.clear()
    fit, misshapen = _pruned(fit), []
    while (pair := _satellite(fit)) and _inside(fit) > (count or 0):
        if prominence(fit, pair[0]) > _NOTABLE:
            misshapen.append(abs(fit.roots[pair[1]]))
        fit = reweighted(_without(fit, pair[0]))
    for _ in range(2):
        fit = reweighted(_settled(fit, 15, 1e-2))
    return Growth(_settled(_pruned(fit), 30, 1e-3), by_order, misshapen)


def _inside(fit: Fractions) -> int:
    f = fit.spectra.f
    return int(((fit.roots.imag >= f.min()) & (fit.roots.imag <= f.max())).sum())
