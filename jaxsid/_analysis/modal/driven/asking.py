"""Modes that the user asks for, by their frequencies or by their number."""

from collections.abc import Sequence

import numpy as np

from jaxsid._analysis.modal.driven.growing import DrivenSearch
from jaxsid._analysis.modal.driven.neighbourhoods import PoleEntry
from jaxsid._analysis.modal.driven.refining import with_scatter
from jaxsid._analysis.modal.driven.starts import halves, start_blank
from jaxsid._analysis.modal.poles import WIDEST
from jaxsid._core.errors import InputError

_LEEWAY = 0.02  # of a frequency, or two lines: how well it is read from a plot
_DAMPING_RATIOS = 0.1 / 3.0 ** np.arange(6)  # that are tried for a mode which the search passed by


def _is_peak(search: DrivenSearch, entry: PoleEntry) -> bool:
    low, high = search.spectra.band
    return low <= abs(entry.eigenvalue) <= high and abs(entry.eigenvalue.real) < WIDEST * abs(
        entry.eigenvalue
    )


def fit_unmerged(search: DrivenSearch, count: int) -> None:
    """If there are too few poles, search on, and let poles of one shape share a peak."""
    if sum(_is_peak(search, one) for one in search.entries) < count:
        search.merges, search.tried = False, []
        for entry in search.entries:
            entry.trials_left = 1
        search.run(rounds=2)


def _leeway(search: DrivenSearch, f: float) -> float:
    return max(_LEEWAY * f, 2 * search.spectra.spacing(f))


def fit_asked(search: DrivenSearch, near: Sequence[float]) -> None:
    """Each frequency takes the nearest pole that was found, or else gets a new one.

    Other poles stay as background, unless they share an asked one's peak.
    """
    from scipy.optimize import linear_sum_assignment

    found = [one for one in search.entries if _is_peak(search, one)]
    costs = np.full((len(near), len(found) + len(near)), 2.0)  # that of a new pole
    for (i, j), _ in np.ndenumerate(costs[:, : len(found)]):
        distance = abs(abs(found[j].eigenvalue) - near[i])
        share = distance / max(_leeway(search, near[i]), search.width(found[j]))
        costs[i, j] = share + 0.3 * found[j].is_faint if share < 1 else np.inf
    chosen = linear_sum_assignment(costs)[1]
    asked = [found[j] for j in chosen if j < len(found)]
    for entry in asked:
        entry.is_asked = True
    for entry in asked:
        for other in search.sharing_its_peak(entry):
            if not other.is_asked:
                search.entries.remove(other)
                entry.is_judged = False
    for f, j in zip(near, chosen, strict=True):
        if j >= len(found):
            _add(search, f)
    search.settle()


def _add(search: DrivenSearch, f: float) -> None:
    """With the width that shows best there. It is held near that frequency."""
    if not search.spectra.lines(f - _leeway(search, f), f + _leeway(search, f)).seen.any():
        raise InputError(
            f"`near` holds {f:g} Hz, but nothing was measured there. Leave it out, or add a test "
            "that covers it."
        )
    for twin in search.sharing_its_peak(search.blank(-_leeway(search, f) / 10 + 1j * f)):
        if twin.is_asked and min(len(search.spectra.outputs), len(search.spectra.inputs)) < 2:
            twin.pole, upper = halves(twin.pole)  # no spare reference could part them
            twin.is_judged = False
            search.entries.append(PoleEntry(upper, prominence=1.0, is_asked=True))
            return
    spacing, trials = search.spectra.spacing(f), []
    for width in np.unique(np.maximum(_DAMPING_RATIOS * f, spacing / 2)):
        entry = search.blank(-width + 1j * f)
        entry.is_asked, entry.bounds = True, (f - _leeway(search, f), f + _leeway(search, f))
        fit = start_blank(search, entry)
        if not search.is_astray(entry.eigenvalue):
            trials.append(((np.abs(fit.window.data) ** 2).sum() - fit.misfits.sum(), entry))
    entry = max(trials, key=lambda trial: trial[0])[1] if trials else entry
    for other in search.sharing_its_peak(entry):
        other.pole, other.is_judged = with_scatter(other.pole, np.zeros(1)), False
    search.entries.append(entry)
