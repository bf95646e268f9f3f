"""Starting values for a window's fit: with a new pole, without one, or with a setup's moved."""

import dataclasses

import numpy as np

from jaxsid._analysis.modal.driven.fractions import Fractions, overlap
from jaxsid._analysis.modal.driven.neighbourhoods import (
    HAS_STAYED,
    MOST_MOVES,
    REACH,
    Neighbourhoods,
    PoleEntry,
)
from jaxsid._analysis.modal.driven.noise import summed
from jaxsid._analysis.modal.driven.refining import MOST_SCATTER, descended, with_scatter
from jaxsid._analysis.modal.driven.scanning import NEGLIGIBLE
from jaxsid._analysis.modal.driven.window import LocalFit, Window

_SURE_PEAK = 100  # times the noise's variance, which no line of noise reaches
_ROUGHLY = 0.01  # of the misfit: a first descent ends once a step gains less


def start_blank(found: Neighbourhoods, entry: PoleEntry) -> LocalFit:
    """Fit a new pole to what the others leave, in a window that follows it.

    Its eigenvalue stays if it was asked for, or lies in another's peak.
    """
    hosts = found.sharing_its_peak(entry)
    for move in range(MOST_MOVES):
        window, before = found.window([entry], REACH / 2), entry.eigenvalue
        # The floor is too high at a peak that is not yet fitted.
        level = np.broadcast_to(window.floor.mean(1, keepdims=True), window.floor.shape)
        window = dataclasses.replace(window, variance=level)
        if move:
            fit = LocalFit(window, entry.pole)
        else:
            fit = _with_new_pole(window, entry.pole, found.poles(hosts))
        if not hosts and not entry.is_asked:
            fit = descended(fit, 3, _ROUGHLY * fit.loss)
        found.keep([entry], fit)
        is_lost = found.is_astray(entry.eigenvalue) or entry.prominence < NEGLIGIBLE / 2
        if (
            overlap(before, entry.eigenvalue) > HAS_STAYED
            or is_lost
            or found.sharing_its_peak(entry)
        ):
            break
    return fit


def halves(pole: Fractions) -> tuple[Fractions, Fractions]:
    """Two narrower poles side by side, which add up to about this one."""
    eigenvalue, common = pole.eigenvalues[0], with_scatter(pole, np.zeros(1))
    lower, upper = (
        common._replace(
            eigenvalues=np.array([eigenvalue - eigenvalue.real * (0.5 + side)]),
            shapes=pole.shapes / 2,
        )
        for side in (-0.5j, 0.5j)
    )
    return lower, upper


def _with_new_pole(window: Window, pole: Fractions, hosts: Fractions) -> LocalFit:
    """It gets the shape and participations that best match the window.

    Within the peak of `hosts`, it starts across their shapes or participations if there are
    enough of both. Along them lies only misfit.
    """
    spectra, by_output = window.spectra, window.unknowns.by_output
    fit = LocalFit(window, pole, solves=False)
    references = spectra.references_of.shape[1]
    pull, mass = (np.zeros((len(pole.shapes), len(pole.participations)), kind) for kind in "Dd")
    places = spectra.output_of[:, None], spectra.references_of
    np.add.at(pull, places, fit.moments[:, :references])
    np.add.at(mass, places, np.diagonal(fit.gram, axis1=1, axis2=2).real[:, :references])
    of_outputs, of_references = (
        np.sqrt(mass.sum(i) / (mass.sum() + 1e-300) + 1e-12) for i in (1, 0)
    )
    matches = pull / np.sqrt(mass + 1e-300)
    if 0 < len(hosts.eigenvalues) < min(len(spectra.outputs), len(spectra.inputs)):
        if by_output:
            known = np.linalg.qr(hosts.participations * of_references[:, None])[0]
            matches -= matches @ known.conj() @ known.T
        else:
            known = np.linalg.qr(hosts.shapes * of_outputs[:, None])[0]
            matches -= known @ known.conj().T @ matches
    left, _, right = np.linalg.svd(matches, full_matrices=False)
    fit.poles = pole._replace(
        shapes=(left[:, 0] / of_outputs)[:, None],
        participations=(right[0] / of_references)[:, None],
    )
    fit.solve_linear()
    return fit


def without_first(fit: LocalFit) -> LocalFit:
    """The better of two starts. In the second, a close neighbour takes over setup by setup."""
    poles, spectra = fit.poles, fit.spectra
    rest = poles.without(0)
    plain = LocalFit(fit.window, rest)
    distances = np.abs(rest.eigenvalues - poles.eigenvalues[0])
    if spectra.setups < 2 or distances.min(initial=np.inf) > MOST_SCATTER * abs(
        poles.eigenvalues[0]
    ):
        return plain
    nearest, merged = distances.argmin(), poles.without(0)
    pair = poles.only([0, nearest + 1])
    sizes = summed(np.linalg.norm(pair.residues(spectra), axis=1), spectra.setup_of) + 1e-300
    eigenvalues = np.average(pair.eigenvalues + pair.offsets, axis=1, weights=sizes)
    merged.eigenvalues[nearest], merged.offsets[:, nearest] = (
        eigenvalues.mean(),
        eigenvalues - eigenvalues.mean(),
    )
    merged.scatter[nearest] = eigenvalues.std()
    return min(plain, LocalFit(fit.window, merged), key=lambda one: one.misfits.sum())


def with_strays_moved(found: Neighbourhoods, entry: PoleEntry) -> Fractions | None:
    """If some setups have their peak elsewhere nearby, the pole with their eigenvalues moved there.

    A descent cannot reach a narrow peak that lies many widths from the others.
    """
    spectra, pole, f = found.spectra, entry.pole, entry.eigenvalue.imag
    lines = spectra.lines(f * (1 - MOST_SCATTER), f * (1 + MOST_SCATTER))
    if spectra.setups < 2 or not lines.seen.any():
        return None
    floor = spectra.cut(found.floor, lines.slices)
    window = Window.of(spectra, found.unknowns, lines, found.poles(), pole, floor)
    kernels = 1 / (lines.s - pole.channel_eigenvalues(spectra))
    own = (pole.residues(spectra) * lines.u).sum(1) * kernels
    left, own_power, noise = (
        summed(each * lines.seen, spectra.setup_of)
        for each in (np.abs(window.target - own) ** 2, np.abs(own) ** 2, floor)
    )
    peaks = left.argmax(1)
    heights = left.max(1)
    usual = np.maximum(noise.max(1), np.median(left, axis=1) / 10)
    is_stray = (heights > own_power.max(1)) & (heights > _SURE_PEAK * usual)
    if not is_stray.any():
        return None
    first_channels = np.unique(spectra.setup_of, return_index=True)[1]
    places = entry.eigenvalue.real + 1j * lines.s.imag[first_channels, peaks]
    eigenvalues = np.where(is_stray, places, entry.eigenvalue + pole.offsets[:, 0])
    mean = eigenvalues.mean(keepdims=True)
    return pole._replace(
        eigenvalues=mean,
        offsets=(eigenvalues - mean)[:, None],
        scatter=eigenvalues.std(keepdims=True),
    )
