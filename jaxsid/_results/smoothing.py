"""The states and disturbances along a record, as a band."""

import dataclasses
from collections.abc import Sequence
from statistics import NormalDist
from typing import cast

import numpy as np

from jaxsid._core.algebra import invert
from jaxsid._core.errors import warn
from jaxsid._core.exports import exported
from jaxsid._core.progress import Progress
from jaxsid._core.types import Matrix, ParamDict, Vector
from jaxsid._data.record import Record, require_record
from jaxsid._inference.search.choice import choose
from jaxsid._inference.search.descent import Result, Search
from jaxsid._inference.uncertainty.assessment import assess
from jaxsid._likelihood import variants
from jaxsid._likelihood.method import WithDisturbances
from jaxsid._likelihood.problem import Problem
from jaxsid._likelihood.setup import Setup
from jaxsid._likelihood.term import Smoothing
from jaxsid._models.drift import DriftSettings
from jaxsid._models.model import Model
from jaxsid._models.parameters import Entry
from jaxsid._report.summary import require_level
from jaxsid._results.band import Band
from jaxsid._results.estimate import Estimate
from jaxsid._results.validation import for_new_record

_STEP = 1e-3  # errors, by which the estimates are moved to find their effect
_STEPS, _NEAR_ENOUGH = 60, 0.5  # of the search for spectra; and standard errors from its optimum
_SPOILING = ("disturbance", "poor_fit")


def smoothed_band(
    problem: Problem, position: int, z: Vector, covariance: Matrix, record: Record, level: float
) -> Band:
    """It includes the errors of the parameters and initial states, to first order."""
    width = NormalDist().inv_cdf((1 + require_level(level)) / 2)
    term, index = cast(Smoothing, problem.terms[position]), problem.indices[position]
    unknowns, found = z[index], term.smoothed(z[index])
    means, variances = np.array(list(found.values())).swapaxes(0, 1)
    covariance = np.nan_to_num(covariance[np.ix_(index, index)], posinf=0)
    for move in (covariance @ invert(covariance).root).T:
        moved = np.clip(unknowns + _STEP * move, problem.lower[index], problem.upper[index])
        change = np.array([mean for mean, _ in term.smoothed(moved).values()]) - means
        variances = variances + (change / _STEP) ** 2
    half = width * np.sqrt(np.maximum(variances, 0))
    # An input that was not measured is all disturbance, and goes by its own name too.
    rows = {name: i for i, name in enumerate(found)}
    inputs = {name.removeprefix("disturbance of "): i for name, i in rows.items()}
    rows = {name: i for name, i in inputs.items() if name not in record.inputs} | rows
    edges = (
        record.replace(outputs={name: edge[i] for name, i in rows.items()}, sigma=None)
        for edge in (means - half, means, means + half)
    )
    return Band(next(edges), next(edges), next(edges), level, record, tuple(found))


def smoothed_anew(
    model: Model, fitted: Setup, estimate: Estimate, record: Record, level: float
) -> Band:
    """On any record. The fit's values are held, and the disturbances' spectra are estimated."""
    require_level(level)
    entries = fitted.parameters().entries
    params: ParamDict = {entry.name: for_new_record(entry, estimate.z) for entry in entries}
    # They are unknowns all the same, so that their errors can be carried into the band.
    held = [e for e in entries if e.free and not e.per_record]
    params |= {entry.name: params[entry.name].value for entry in held}
    _warn_beyond_drifts(entries, require_record(record, "`smooth`"))
    own = (method for method in fitted.methods if isinstance(method, WithDisturbances))
    first = next(own, exported("FilterError")())
    setup = Setup.of(record, params, first, fitted.solver)
    method, of_spectra = first.with_unknown_spectra(setup.tasks(model)[0])
    problem = Setup.of(record, params | of_spectra, method, fitted.solver).problem(model)
    index_of = {entry.name: entry.index for entry in problem.parameters.free}
    ours, theirs = (
        np.concatenate([np.zeros(0, int), *indices])
        for indices in ([index_of[e.name] for e in held], [e.index for e in held])
    )
    result = _fitted_holding(problem, ours)
    others = np.setdiff1d(np.arange(len(problem.start)), ours)
    covariance = np.zeros(result.point.at.curvature.shape)
    covariance[np.ix_(ours, ours)] = estimate.covariance[np.ix_(theirs, theirs)]
    covariance[np.ix_(others, others)] = invert(
        result.point.at.curvature[np.ix_(others, others)]
    ).matrix
    for one in result.uncertainty.diagnostics:
        if one.code in _SPOILING and one.level == "warning":
            warn(f"The model does not suit this record, so the bands may not hold. {one.message}")
    return smoothed_band(result.problem, 0, result.point.z, covariance, record, level)


def _warn_beyond_drifts(entries: Sequence[Entry], record: Record) -> None:
    for entry in entries:
        if isinstance(drift := entry.function, DriftSettings):
            first, last = drift.span[0] - drift.interval, drift.span[1] + drift.interval
            if record.t[0] < first or record.t[-1] > last:
                warn(
                    f"The record goes beyond the times in which {entry.name!r} was followed. That "
                    "is held there, so the bands may be too narrow. Fit this record too."
                )


def _fitted_holding(problem: Problem, held: np.ndarray) -> Result:
    problem = variants.prepared(problem, problem.start, rough=False)
    lower, upper = problem.lower.copy(), problem.upper.copy()
    lower[held] = upper[held] = problem.start[held]
    bounded = dataclasses.replace(
        problem, lower=lower, upper=upper, early_stop_distance=_NEAR_ENOUGH
    )
    search = Search(progress=Progress(keeps_work=False))
    try:
        with problem.sharing_cores():
            outcome = search.descend(bounded, problem.start, "spectra", _STEPS)
    finally:
        search.progress.clear()
    if outcome is None:
        return choose([])  # it raises the usual error
    return Result(problem, *outcome, assess(problem, outcome.point))
