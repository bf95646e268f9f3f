"""Renewing a reduced model: its basis is rebuilt at the optimum until the estimates stay put."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxsid._core.algebra import invert
from jaxsid._core.errors import InputError
from jaxsid._core.types import Vector
from jaxsid._core.views import Diagnostic
from jaxsid._inference.search.choice import best_of, choose
from jaxsid._inference.search.descent import BestSoFar, Result, Search
from jaxsid._likelihood import variants
from jaxsid._likelihood.problem import Problem, Reduction
from jaxsid._likelihood.states import initial_values

# Standard errors by which a better basis moves the estimates. They lie below the 0.4 that is
# allowed for integration error.
_SETTLED = 0.05  # up to which the present basis will do
_ACCEPT_LARGER_BELOW = 0.2  # a larger basis is then itself far more accurate than that
_WARN_ABOVE = 0.3
_EXACT = 1e-6  # of a value: as far as accuracy is pursued for data without noise
_FIRST_HALF_CYCLES, _FIRST_STEPS = 4, 5  # of the fit that gives the initial states a start
_CLEARLY_LOWER = 0.5  # in cost: its rise at one standard error
_RENEWALS_BEFORE_RESCUE = 2
_MOST_RENEWALS = 12


def with_initial_states(problem: Problem) -> Problem:
    """Start the unknown initial states from a fit to the first cycles, with the parameters held.

    They are modal coordinates, which no sensor measures.
    """
    own, z = np.arange(len(problem.start)) >= problem.parameters.size, problem.start
    if not own.any():
        return problem
    lower, upper = np.where(own, problem.lower, z), np.where(own, problem.upper, z)
    held = replace(
        variants.shortened(problem, _FIRST_HALF_CYCLES * variants.first_shares(problem)),
        lower=lower,
        upper=upper,
    )
    outcome = Search().descend(
        variants.prepared(held, z, rough=True), z, "initial states", _FIRST_STEPS, partial=True
    )
    return problem if outcome is None else replace(problem, start=outcome.point.z)


def renewed(
    search: Search, plain: Iterator[Result], rescued: Iterator[Result] | None
) -> Iterator[Result]:
    """The best of a reduced problem's candidates, after its renewals.

    A poor fit may be the fault of a basis that was built far away. So the `rescued` candidates,
    which cost much more than the `plain` ones, are tried only if renewing does not mend it.
    """
    found = list(plain)
    if rescued is None or not found:
        yield converge_basis(search, choose(found or list(rescued or ())))
        return
    result = first = choose(found)
    moved = 0.0
    with contextlib.suppress(InputError):
        for _ in range(_RENEWALS_BEFORE_RESCUE):
            if result.warrants_rescue:
                result, before = _renew(search, result, enlarged=False), result
                moved = _distance(before, result)
    if result.warrants_rescue:
        moved = 0.0
        best = choose(list(rescued))
        of_rivals = _poor_fit_notes(best)  # which a renewal would drop
        if best.cost < first.cost - _CLEARLY_LOWER:
            with contextlib.suppress(InputError):  # costs on two bases compare only once renewed
                best = _renew(search, best, enlarged=False)
            if best_of([best, result]) is best:
                result = best._replace(notes=tuple(dict.fromkeys(of_rivals + best.notes)))
    yield converge_basis(search, result, moved)


def _poor_fit_notes(result: Result) -> tuple[Diagnostic, ...]:
    return tuple(note for note in result.notes if note.code == "poor_fit")


def converge_basis(search: Search, result: Result, last: float = 0.0) -> Result:
    """Rebuild the basis at the optimum and refit, until the estimates hardly move.

    Then refit on a larger basis. Keep the smaller if they hardly move again, accept the larger if
    they move a little, and otherwise go on from the larger. `last` is an earlier renewal's move.
    """
    kept = _poor_fit_notes(result)
    moved, cause, try_larger = np.inf, "", False
    for _ in range(_MOST_RENEWALS):
        try:
            again = _renew(search, result, enlarged=try_larger)
        except InputError as error:
            cause = f" {error}"
            if try_larger:
                moved = np.inf  # the error of truncation was never measured
            break
        moved = _distance(result, again)
        if try_larger and moved <= _SETTLED:
            break
        result = again
        if not try_larger:
            moved, last = _next_move(moved, last), moved
        else:
            last = 0.0
        if try_larger and moved <= _ACCEPT_LARGER_BELOW:
            break
        try_larger = moved <= _SETTLED
        if result.status.failed or (try_larger and _reduction(result).is_complete):
            break
    notes = (*kept, *(note for note in result.notes if note not in kept))
    if moved > _WARN_ABOVE and not result.status.failed:
        amount = f"about {moved:.2g} standard errors" if moved < 1e6 else "any amount"
        message = (
            f"The reduced model, of {_reduction(result).basis_size} shapes, may move the estimates "
            f"by {amount}.{cause} Fit again from them, fit a narrower band or fewer parameters, or "
            "give the structure reduce=False."
        )
        notes += (Diagnostic("inaccurate_reduction", (), message),)
    return result._replace(notes=notes)


def _next_move(moved: float, last: float) -> float:
    """A bound on it. The error of a basis goes with the square of the distance from its anchor."""
    return moved * min(moved / last, 1.0) if last else moved


def reconverge_basis(reduction: Reduction, z: Vector, x0: Sequence[Mapping[str, float]]) -> Result:
    """The end of a search on reduced models, from the estimates that it once gave."""
    search = Search()
    return search.finish(
        converge_basis(search, _descend_anew(search, reduction, z, x0, enlarged=False))
    )


def _reduction(result: Result) -> Reduction:
    assert result.problem.reduction is not None
    return result.problem.reduction


def _renew(search: Search, result: Result, enlarged: bool) -> Result:
    x0 = initial_values(result.problem, result.point)
    return _descend_anew(search, _reduction(result), result.point.z, x0, enlarged)


def _descend_anew(
    search: Search,
    reduction: Reduction,
    z: Vector,
    x0: Sequence[Mapping[str, float]],
    enlarged: bool,
) -> Result:
    stage = "larger basis" if enlarged else "renewed basis"
    search.progress.show(stage)
    problem, z = reduction.renewed(z, x0, enlarged)
    problem = variants.prepared(problem, z, rough=True)
    search.best = BestSoFar(problem, z)
    if (again := search.solve(problem, z, stage, near=True)) is None:
        raise InputError("A new one has no finite response there.")
    return search.refine(again)


def _distance(before: Result, after: Result) -> float:
    """The Mahalanobis distance between the estimates, in standard errors."""
    size = after.problem.parameters.size
    z, covariance = after.point.z[:size], after.uncertainty.covariance[:size, :size]
    step = z - before.point.z[:size]
    known = np.flatnonzero(np.isfinite(np.diag(covariance)))
    # With this floor, a relative move of `_EXACT` counts as settled.
    floored = covariance[np.ix_(known, known)] + np.diag((_EXACT * z[known] / _SETTLED) ** 2)
    return float(np.linalg.norm(step[known] @ invert(floored).root))
