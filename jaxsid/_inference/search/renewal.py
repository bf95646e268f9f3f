"""Renewing a reduced model at its optimum, until the estimates no longer depend on it."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxsid._core.algebra import invert
from jaxsid._core.errors import InputError
from jaxsid._core.types import Vector
from jaxsid._core.views import Diagnostic
from jaxsid._inference.search.descent import Result, Search, best_of, choose
from jaxsid._likelihood import variants
from jaxsid._likelihood.problem import Problem, Reduction
from jaxsid._likelihood.states import initial_values

_SETTLED = 0.05  # standard errors by which a better reduced model may move the estimates
_NEARLY, _ALARMING = 0.2, 0.3
_EXACT = 1e-6  # of a value: as far as accuracy is pursued for data without noise
_CYCLES = 2
_MENDING = 2  # renewals, before a rescue
_MOST_RENEWALS = 12


def with_initial_states(problem: Problem) -> Problem:
    """Started from those that fit the first cycles; no sensor reads the amount of a shape."""
    own, z = np.arange(len(problem.start)) >= problem.parameters.size, problem.start
    if not own.any():
        return problem
    lower, upper = np.where(own, problem.lower, z), np.where(own, problem.upper, z)
    held = replace(
        variants.shortened(problem, _CYCLES * 2 * variants.first_shares(problem)),
        lower=lower,
        upper=upper,
    )
    outcome = Search().descend(
        variants.prepared(held, z, rough=True), z, "initial states", 5, partial=True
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
        yield settle(search, choose(found or list(rescued or ())))
        return
    result = first = choose(found)
    with contextlib.suppress(InputError):
        for _ in range(_MENDING):
            result = _renew(search, result, enlarged=False) if result.doubtful else result
    if result.doubtful and (best := choose(list(rescued))).cost < first.cost - 0.5:
        with contextlib.suppress(InputError):  # the costs on two bases compare only once renewed
            best = _renew(search, best, enlarged=False)
        result = best_of([best, result])
    yield settle(search, result)


def settle(search: Search, result: Result) -> Result:
    """Build the model anew at the optimum until that stays, and then try a larger one there."""
    kept = tuple(note for note in result.notes if note.code == "poor_fit")
    moved, cause, enlarged = np.inf, "", False
    for _ in range(_MOST_RENEWALS):
        try:
            again = _renew(search, result, enlarged)
        except InputError as error:
            moved, cause = np.inf if enlarged and moved <= _SETTLED else moved, f" {error}"
            break
        moved = _distance(result, again)
        if enlarged and moved <= _SETTLED:  # the smaller model will do
            break
        if enlarged and moved <= _NEARLY:  # the larger one is then far more accurate than that
            result = again
            break
        result, enlarged = again, moved <= _SETTLED
        if result.status.failed or (enlarged and _reduction(result).is_complete):
            break
    notes = (*kept, *(note for note in result.notes if note not in kept))
    if moved > _ALARMING and not result.status.failed:
        amount = f"about {moved:.2g} standard errors" if moved < 1e6 else "any amount"
        message = (
            f"The reduced model, of {_reduction(result).shapes} shapes, may move the estimates by "
            f"{amount}.{cause} Fit again from them, fit a narrower band or fewer parameters, or "
            "give the structure reduce=False."
        )
        notes += (Diagnostic("inaccurate_reduction", (), message),)
    return result._replace(notes=notes)


def resettle(reduction: Reduction, z: Vector, x0: Sequence[Mapping[str, float]]) -> Result:
    """The end of a search, from the estimates that it once gave."""
    search = Search()
    return search.finish(settle(search, _descend_anew(search, reduction, z, x0, enlarged=False)))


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
    search.best = (problem, z, np.inf)
    if (again := search.solve(problem, z, stage, near=True)) is None:
        raise InputError("A new one has no finite response there.")
    return search.refine(again)


def _distance(before: Result, after: Result) -> float:
    """The most standard errors by which any function of the parameters has moved."""
    size = after.problem.parameters.size
    z, covariance = after.point.z[:size], after.uncertainty.covariance[:size, :size]
    step = z - before.point.z[:size]
    known = np.flatnonzero(np.isfinite(np.diag(covariance)))
    blurred = covariance[np.ix_(known, known)] + np.diag((_EXACT * z[known] / _SETTLED) ** 2)
    return float(np.linalg.norm(step[known] @ invert(blurred).root))
