"""The poles of tests whose inputs are known: frequency responses, forced records and ring-downs."""

import dataclasses

import numpy as np
from jaxtyping import Complex

from jaxsid._analysis.modal.analysis import Analysis
from jaxsid._analysis.modal.driven.asking import fit_asked, fit_unmerged
from jaxsid._analysis.modal.driven.evidence import at_peak, term
from jaxsid._analysis.modal.driven.growing import DrivenSearch
from jaxsid._analysis.modal.driven.misfits import Overall, PeakReport, misfit_diagnostics
from jaxsid._analysis.modal.driven.neighbourhoods import (
    FAINT,
    FINAL,
    FINAL_WITH_MISFIT,
    PoleEntry,
)
from jaxsid._analysis.modal.driven.noise import reweighted
from jaxsid._analysis.modal.driven.refining import refined
from jaxsid._analysis.modal.driven.repeats import Repeats
from jaxsid._analysis.modal.driven.responses import Responses
from jaxsid._analysis.modal.driven.spectra import Spectra
from jaxsid._analysis.modal.driven.uncertainty import RootErrors, root_errors, shape_sigma
from jaxsid._analysis.modal.driven.window import TERMS, LocalFit
from jaxsid._analysis.modal.poles import (
    UNKNOWN_SHAPE,
    Pole,
    chance_gain,
    frequency_and_damping,
)
from jaxsid._analysis.modal.repeated import is_one_eigenvalue
from jaxsid._analysis.modal.request import INTERRUPTED, Request

_WIDE_REACH = 60  # half-widths, at which the background costs under 8% of an error
_CLEAN = 0.01  # of a response: the misfit under which its last digits are worth refining
_MOSTLY_CLEAN = 0.2  # of the modes; a measured test leaves only noise at hardly any
_TONE_LINES = 3  # that a window spreads a tone over
_STEADY = 0.02  # by how much a tone's amplitude may fall over a record


def analyse_driven(spectra: Spectra, kind: str, request: Request) -> Analysis:
    search, diagnostics = DrivenSearch(spectra, request.progress), []
    try:
        search.run()
        if request.near is not None:
            fit_asked(search, request.near)
        elif request.count is not None:
            fit_unmerged(search, request.count)
        described = _polished(search)
    except KeyboardInterrupt:
        described, diagnostics = _as_they_stand(search), [INTERRUPTED]
        if not described:
            raise
    poles = [pole for pole, _ in described.values()]
    overall = Overall.of(search)
    peaks = [peak for pole, peak in described.values() if not (pole.is_faint or pole.is_tone)]
    diagnostics += misfit_diagnostics(overall, peaks)
    dynamic = [entry for entry, (pole, _) in described.items() if not pole.is_tone]
    shift = spectra.window_width
    return Analysis(
        kind,
        spectra.band,
        spectra.inputs if spectra.is_reciprocal else spectra.outputs,
        _point_sizes(spectra),
        poles,
        list(enumerate((eigenvalues + shift for eigenvalues in search.by_round), 1)),
        list(overall.curves()),
        diagnostics,
        Responses(search, dynamic) if spectra.inputs else None,
    )


def _polished(search: DrivenSearch) -> dict[PoleEntry, tuple[Pole, PeakReport]]:
    """Each pole's last fit. Where only noise is left, a wider window gives smaller errors."""
    modes = sorted(
        (one for one in search.entries if not one.is_faint), key=lambda one: -one.strength
    )
    # In a test that is so clean, the others' misfit may be only that of rough neighbours.
    if sum(one.is_amid_noise for one in modes) > _MOSTLY_CLEAN * len(modes):
        for entry in [one for one in modes if not one.is_amid_noise]:
            search.refit(entry, effort=FINAL_WITH_MISFIT)
        for entry in search.entries:
            entry.is_judged = not (entry.is_faint and entry.prominence > FAINT)
        search.settle()
    entries, described = sorted(search.entries, key=lambda one: -one.strength), {}
    for i, entry in enumerate(entries, 1):
        search.progress.show(f"refining pole {i} of {len(entries)}")
        described[entry] = _described(entry, _last_fit(search, entry))
    return described


def _last_fit(search: DrivenSearch, entry: PoleEntry) -> LocalFit:
    if entry.is_faint and not entry.is_asked:
        return _unmoved(search, entry)
    if entry.is_amid_noise:
        fit = search.refit(entry, _WIDE_REACH, FINAL)[1]
        if entry.is_amid_noise:
            return fit
    fit = search.refit(entry, effort=FINAL_WITH_MISFIT)[1]
    left, whole = (np.abs(each) ** 2 * fit.window.variance for each in (fit.residual, fit.model))
    if left.sum() > _CLEAN**2 * whole.sum():
        return fit
    group, fit = search.refit(entry, effort=FINAL)
    richer = LocalFit(dataclasses.replace(fit.window, terms=2 * TERMS), fit.poles)
    if richer.loss < fit.loss / 10:  # the misfit was no more than the background's shape
        fit = refined(richer, FINAL.precision)
        search.keep(group, fit)
    return fit


def _unmoved(search: DrivenSearch, entry: PoleEntry) -> LocalFit:
    return reweighted(LocalFit(search.window([entry]), entry.pole))


def _as_they_stand(search: DrivenSearch) -> dict[PoleEntry, tuple[Pole, PeakReport]]:
    """A pole that was not yet judged counts if it is plain to see."""
    for entry in search.entries:
        entry.support = entry.support or 1.0
    return {entry: _described(entry, _unmoved(search, entry)) for entry in search.entries}


def _point_sizes(spectra: Spectra) -> np.ndarray:
    """The RMS response at each point of the shapes."""
    if not spectra.is_reciprocal:
        return spectra.output_scales
    inputs = spectra.references_of[:, 0]
    power = (np.abs(spectra.y) ** 2).sum(1) * spectra.output_scales[spectra.output_of] ** 2
    return np.sqrt(np.bincount(inputs, power) / np.bincount(inputs, spectra.seen.sum(1)))


def _shape(
    fit: LocalFit, errors: RootErrors, repeats: Repeats
) -> tuple[Complex[np.ndarray, " point"], float]:
    """The first pole's, with its error. It is NaN at points that have no line at the peak."""
    spectra, unknowns = fit.spectra, fit.unknowns
    if spectra.is_reciprocal:
        values, scales = fit.poles.participations[:-1], 1 / spectra.reference_scales
        points, first = spectra.references_of[:, 0], unknowns.participations.start
    else:
        values, scales = fit.poles.shapes, spectra.output_scales
        points, first = spectra.output_of, unknowns.shapes.start
    known = np.unique(points[at_peak(fit, 0).any(1)])
    if not values[known, 0].any():  # the peak is in a gap, or outside the band
        known = np.flatnonzero(values[:, 0])
    if not len(known):
        return np.ones(len(values), complex), 1.0
    shape = np.full(len(values), complex(np.nan))
    shape[known], eigenvalues = (values[:, 0] * scales)[known], fit.poles.eigenvalues
    error = np.sqrt(2 * np.trace(errors.covariance))
    is_repeated = is_one_eigenvalue(
        np.abs(eigenvalues - eigenvalues[0]), error, abs(eigenvalues[0].real)
    )
    is_repeated[0] = True
    groups, span = first + known, values[known][:, is_repeated]
    # In the data's units, a setup whose scale is far too large would hide that error in itself.
    balanced = np.sqrt(fit.information[groups, 0])
    sigmas = [shape_sigma(fit, groups, span, each) for each in (scales[known], balanced)]
    is_lost = sigmas[1] * np.sqrt(len(known)) > UNKNOWN_SHAPE
    sigma = (max(sigmas) if is_lost else sigmas[0]) * np.sqrt(errors.widening)
    return shape, repeats.shape_sigma(sigma, groups, span, scales[known])


def _described(entry: PoleEntry, fit: LocalFit) -> tuple[Pole, PeakReport]:
    repeats = Repeats(fit)
    errors = root_errors(fit, repeats)
    shape, sigma = _shape(fit, errors, repeats)
    eigenvalue = fit.poles.eigenvalues[0] + fit.spectra.window_width
    frequency, frequency_sigma, damping, damping_sigma = frequency_and_damping(
        eigenvalue, errors.covariance
    )
    pole = Pole(
        frequency,
        frequency_sigma,
        damping,
        damping_sigma,
        shape,
        sigma,
        entry.support,
        entry.is_faint,
        _is_tone(fit, abs(fit.poles.eigenvalues[0].real) < 3 * damping_sigma * frequency),
        entry.is_asked,
    )
    return pole, PeakReport.of(fit, frequency)


def _is_driven(fit: LocalFit) -> bool:
    """Whether lasting forces, not a blow or a transient, make over a tenth of the first pole."""
    own, spectra = term(fit, 0), fit.spectra
    eigenvalues = fit.poles.channel_eigenvalues(spectra)[:, :1]
    free = fit.window.weights / (fit.window.lines.s - eigenvalues)
    free /= np.linalg.norm(free, axis=1, keepdims=True) + 1e-300
    forced = np.vecdot(own, own).real - np.abs(np.vecdot(free, own)) ** 2
    return bool(forced[spectra.is_transient.any(1)].sum() > 0.1 * np.vdot(own, own).real)


def _is_tone(fit: LocalFit, may_be_undamped: bool) -> bool:
    """In a record a tone is steady, and no input's doing. In a frequency response it is a spike."""
    spectra, eigenvalue = fit.spectra, fit.poles.eigenvalues[0]
    if abs(eigenvalue.real) > spectra.spacing(eigenvalue.imag) / 2:
        return False
    beside = np.sort(np.abs(term(fit, 0)) ** 2, axis=1)[:, :-_TONE_LINES].sum()
    is_spike = beside < chance_gain(len(spectra.y), len(spectra.f))
    if not spectra.has_records:
        return may_be_undamped and is_spike
    decay = (
        2
        * np.pi
        * abs(eigenvalue.real)
        * max(one.duration for one in spectra.experiments if one.dt)
    )
    is_steady = decay < _STEADY or (decay < 1 and may_be_undamped)
    return bool(is_steady and (is_spike or not _is_driven(fit)))
