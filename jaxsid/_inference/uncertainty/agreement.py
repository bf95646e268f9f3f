"""Whether the data sets of one fit agree, judged by their gradients at the joint optimum."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxsid._core.algebra import invert
from jaxsid._core.errors import listed
from jaxsid._core.types import Matrix, Vector
from jaxsid._core.views import Diagnostic
from jaxsid._likelihood.problem import Problem
from jaxsid._likelihood.quadratic import Assessment, Scatter

FALSE_ALARM = 0.005  # the chance that data which agree are said not to
_MOST_SHARE = 0.95  # of a data set's information, that leaving it out takes away

# Independent residuals of unit variance, and their Jacobian by the shared entries.
Whitened = tuple[np.ndarray, np.ndarray]


class _Score(NamedTuple):
    """What one data set says of the shared entries, once its other unknowns are refitted."""

    gradient: Vector
    information: Matrix
    variance: Matrix

    @staticmethod
    def of(view: "View", shared: Bool[np.ndarray, " unknown"]) -> "_Score":
        a, own = view.information, np.flatnonzero(~shared)
        reduce = np.eye(len(a))[shared]
        reduce[:, own] = -a[shared][:, own] @ invert(a[np.ix_(own, own)]).matrix
        information, variance = (reduce @ matrix @ reduce.T for matrix in (a, view.variance))
        # What its own unknowns can mimic leaves only rounding, which must not pass for data.
        kept = np.diag(information) > 1e-9 * np.diag(a)[shared]
        mask = np.outer(kept, kept)
        return _Score(reduce @ view.gradient * kept, information * mask, variance * mask)

    def whitened(self) -> Whitened:
        root = invert(self.variance).root
        return self.gradient @ root, root.T @ self.information


class View(NamedTuple):
    """A data set's gradient at the joint optimum, and its A and B."""

    gradient: Vector
    information: Matrix
    variance: Matrix
    residual_dof: float = np.inf  # the values that its errors rest on

    @staticmethod
    def of(gradient: Vector, part: Assessment) -> "View":
        residual_dof = sum(scatter.dof for scatter in part.estimated) if part.estimated else np.inf
        return View(gradient, part.information, part.variance, residual_dof)


class Disagreement(NamedTuple):
    """Both are empty if the data sets agree."""

    diagnostics: tuple[Diagnostic, ...] = ()
    between: tuple[Scatter, ...] = ()  # to add to B


def disagreement(problem: Problem, views: Sequence[View]) -> Disagreement:
    """Whether the data sets want different values of the parameters that they share."""
    shared = functools.reduce(np.intersect1d, problem.indices)
    if not len(shared) or not all(np.isfinite(view.variance).all() for view in views):
        return Disagreement()
    pairs = zip(views, problem.indices, strict=True)
    scores = [_Score.of(view, np.isin(index, shared)) for view, index in pairs]
    squares, dof = unexplained([score.whitened() for score in scores])
    residual_dof = sum(view.residual_dof for view in views)
    if not exceeds_errors(squares, dof, residual_dof):
        return Disagreement()
    owners = problem.parameters.owners
    params = tuple(dict.fromkeys(owners[i] for i in _culprits(scores, shared, residual_dof)))
    which = f", most of all on {listed(params, 8)}" if params else ""
    message = (
        f"The data sets disagree by {np.sqrt(squares / dof):.2g} times their errors{which}. The "
        "rig may have changed between them, a disturbance may act, or the model may lack a term. "
        "The errors include that scatter, and are those of the mean. `repeatability` shows each "
        "one's values, and a parameter that is `per_record` may differ."
    )
    added = np.zeros((len(problem.start),) * 2)
    added[np.ix_(shared, shared)] = _jackknife(scores) * (1 - dof / squares)
    between = Scatter(added, len(views) - 1.0)
    return Disagreement((Diagnostic("not_repeatable", params, message),), (between,))


def _jackknife(scores: Sequence[_Score]) -> Matrix:
    """As a part of B: the scatter of the estimates as each data set in turn is left out."""
    information = np.sum([score.information for score in scores], axis=0)
    step = -invert(information).matrix @ np.sum([score.gradient for score in scores], axis=0)
    pulls = []
    for score in scores:
        # One that holds nearly all the information would otherwise move them without limit.
        others = information - _MOST_SHARE * score.information
        pulls.append(
            information @ invert(others).matrix @ (score.gradient + score.information @ step)
        )
    return (1 - 1 / len(scores)) * np.transpose(pulls) @ pulls


def unexplained(parts: Sequence[Whitened]) -> tuple[float, int]:
    """The sum of squares that no common values remove, and its degrees of freedom."""
    residuals, jacobian = map(np.concatenate, zip(*parts, strict=True))
    root = invert(jacobian.T @ jacobian).root
    squares = residuals @ residuals - ((residuals @ jacobian @ root) ** 2).sum()
    return float(squares), len(residuals) - root.shape[1]


def exceeds_errors(squares: float, dof: float, residual_dof: float, tests: int = 1) -> bool:
    """Whether a sum of squares is beyond chance, if its errors rest on `residual_dof` values."""
    if not squares > 1.5 * dof > 0:  # a smaller excess hardly changes an interval
        return False
    from scipy.special import fdtrc

    return bool(fdtrc(dof, np.clip(residual_dof, 1, 1e6), squares / dof) < FALSE_ALARM / tests)


def _culprits(
    scores: Sequence[_Score], shared: Int[np.ndarray, " entry"], residual_dof: float
) -> list[int]:
    """The entries whose estimates from each data set alone, by one step, scatter too widely."""
    steps, weights = np.zeros((2, len(scores), len(shared)))
    for i, score in enumerate(scores):
        inverse = invert(score.information)
        variances = np.diag(inverse.matrix @ score.variance @ inverse.matrix)
        steps[i] = inverse.matrix @ score.gradient
        weights[i] = ~inverse.undetermined / np.where(variances > 0, variances, np.inf)
    mean = (weights * steps).sum(0) / (weights.sum(0) + 1e-300)
    squares, dof = (weights * (steps - mean) ** 2).sum(0), (weights > 0).sum(0) - 1
    return [
        int(i)
        for i, s, n in zip(shared, squares, dof, strict=True)
        if exceeds_errors(s, n, residual_dof)
    ]
