"""The choice among the optima that a search has found, and the rivals of the chosen one."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._core.views import Diagnostic
from jaxsid._inference.optimizers.base import Status
from jaxsid._inference.search.descent import Result, Search
from jaxsid._inference.uncertainty.assessment import assess

# By how much a doubtful optimum's negative log likelihood must be lower, for it to be preferred.
_FAILED_MARGIN = 0.01  # one that did not converge: more than two ends at one optimum differ by
_ALIAS_MARGIN = 10.0  # one with a mode that may be an alias: odds of 20,000 to 1
_TIED = 0.01  # costs within it are equal, and the optimum that was found first is kept
AS_GOOD = 4.6  # of cost, within which another optimum fits about as well: odds of 100 to 1
MOST_ALTERNATIVES = 5
_APART = 3.0  # standard errors, by which some parameter of another optimum differs
# A rival optimum counts if it leaves at most this share of the signal's power; and is this many
# times lower in bands that hold this share of the best one's residual.
_RIVAL_LEAVES, _RIVAL_GAIN, _RIVAL_BANDS = 0.5, 10, 0.25


class NotFinite(InputError):
    """No descent could begin."""


def conclude(search: Search, candidates: Iterator[Result]) -> Result:
    """The best of the `candidates`, finished. Ctrl-C gives the best point so far."""
    try:
        results = list(candidates)
        chosen = choose(results)
        others = rivals(chosen, results) if search.needs_errors else []
        return with_alternatives(search.finish(chosen), list(map(search.finish, others)))
    except KeyboardInterrupt:
        if search.best is None:
            raise
        warnings.warn(
            "Interrupted; the fit holds the best point so far.", RuntimeWarning, stacklevel=4
        )
        problem, z, _ = search.best
        point = problem.evaluate(z)
        return Result(problem, point, Status.INTERRUPTED, assess(problem, point))
    finally:
        search.progress.clear()


def best_of(results: Sequence[Result]) -> Result:
    """The lowest. One that failed, or has a mode that may be an alias, must be clearly lower."""

    def standing(result: Result) -> float:
        if result.status is Status.UNSTABLE:
            return np.inf
        margin = _FAILED_MARGIN if result.status.failed else 0.0
        if result.may_be_aliased:
            # If it does not explain the data either, it must leave under half the power.
            is_wrong = result.poor or result.uncertainty.patterned
            margin += max(_ALIAS_MARGIN, result.problem.count * np.log(2) / 2 if is_wrong else 0)
        return result.cost + margin

    lowest = min(map(standing, results))
    return next(result for result in results if not standing(result) > lowest + _TIED)


def rivals(best: Result, results: Sequence[Result]) -> list[Result]:
    """The other optima that fit about as well, each once and the best first."""
    if best.poor or best.status.failed or best.uncertainty.has_warning("unidentifiable"):
        return []
    highest, size = (
        best.cost + AS_GOOD * best.uncertainty.inflation**2,
        best.problem.parameters.size,
    )

    def is_apart(a: Result, b: Result) -> bool:
        variances = np.minimum(np.diag(a.uncertainty.covariance), np.diag(b.uncertainty.covariance))
        steps = a.point.z - b.point.z
        # Data without noise have errors below the accuracy of a descent.
        least = np.maximum(_APART**2 * variances, (1e-3 * a.point.z) ** 2)
        return bool((steps**2 > least)[:size].any())

    found = [best]
    for result in sorted(results, key=lambda result: result.cost):
        is_good = result.cost < highest and not (result.status.failed or result.poor)
        if is_good and all(is_apart(result, other) for other in found):
            found.append(result)
    return found[1 : 1 + MOST_ALTERNATIVES]


def with_alternatives(best: Result, others: Sequence[Result]) -> Result:
    """Each of them gets the warning `ambiguous`."""
    if not others:
        return best
    others = [_ambiguous(other, best, len(others), "") for other in others]
    where = "`alternatives` lists them. "
    return _ambiguous(best, others[0], len(others), where)._replace(alternatives=tuple(others))


def _ambiguous(result: Result, rival: Result, count: int, where: str) -> Result:
    parameters, variances = result.problem.parameters, np.diag(result.uncertainty.covariance)
    distances = (np.abs(rival.point.z - result.point.z) / np.sqrt(variances + 1e-300))[
        : parameters.size
    ]
    apart = np.flatnonzero(distances >= min(_APART, distances.max()))
    shown = apart[np.argsort(-distances[apart])][:3]
    values = ", ".join(f"{parameters.names[i]} = {rival.point.z[i]:.5g}" for i in sorted(shown))
    others = "Another optimum fits" if count == 1 else f"{count} other optima fit"
    message = (
        f"{others} about as well, with {values} in the {'other' if count == 1 else 'best'} one. "
        f"The errors are those of this optimum alone. {where}Tell them apart by more data, such as "
        "shapes or a faster rate, or by bounds."
    )
    names = tuple(dict.fromkeys(parameters.owners[i] for i in apart))
    return result._replace(notes=(*result.notes, Diagnostic("ambiguous", names, message)))


def choose(results: Sequence[Result]) -> Result:
    """The best, with a warning if it gave up something that another optimum explains."""
    if not results:
        raise NotFinite(
            "The model's response or its derivatives are not finite at the start. Either it "
            "escapes to infinity (is a stiffness or damping negative, or a softening term too "
            "strong?), a function is outside its domain (a zero mass, a log of zero), or it is "
            "stiff. Start nearer the truth, or try solver=diffrax.Kvaerno5()."
        )
    best = best_of(results)
    if best.poor or not any(_explains_residual_peak(best, rival) for rival in results):
        return best
    message = (
        "The search found another optimum, which fits less well in all but explains a peak that "
        "this one leaves in its residual. So the model cannot explain all of the data, and one of "
        "its modes or terms may be standing in for a missing one. Look at the residual's spectrum "
        "in the report, and add that term; rescue=False gives the optimum nearest your start."
    )
    return best._replace(notes=(Diagnostic("poor_fit", (), message), *best.notes))


def _explains_residual_peak(best: Result, rival: Result) -> bool:
    """Whether a rival that explains most of the signal also explains much of the best's residual.

    A `pattern` is a residual's power by band, as a share of the signal's.
    """
    for own, other in zip(best.uncertainty.assessments, rival.uncertainty.assessments, strict=True):
        ours, theirs = own.pattern, other.pattern
        if ours is None or theirs is None or ours.shape != theirs.shape:
            continue
        explained = ours[ours > _RIVAL_GAIN * theirs].sum()
        if theirs.sum() <= _RIVAL_LEAVES and explained > _RIVAL_BANDS * ours.sum():
            return True
    return False
