"""Sampling the posterior of a reduced model, and checking it against the whole structure."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxsid._core.errors import InputError
from jaxsid._core.views import Diagnostic
from jaxsid._inference.uncertainty.density import Optimum
from jaxsid._likelihood import variants
from jaxsid._likelihood.problem import Problem
from jaxsid._likelihood.states import initial_values

_CHECKED = 6  # draws
_TOLERATED = 0.3  # the scatter of the loss's error; a mean is off by no more standard deviations


def quickest_first(optimum: Optimum) -> Iterator[Optimum]:
    """On a lean model, if there is one; and then on the fit's own."""
    problem = optimum.problem
    if problem.reduction and (lean := problem.reduction.lean()):
        yield optimum._replace(problem=lean.corrected(problem.correction))
    yield optimum


def reduction_faults(
    problem: Problem, draws: Float[np.ndarray, "draw unknown"]
) -> tuple[Diagnostic, ...]:
    """Compare the loss at some draws with that of a model that is built at each."""
    if problem.reduction is None:
        return ()
    sampled, errors = problem.reduction.problem(), []
    for z in draws[np.linspace(0, len(draws) - 1, _CHECKED).astype(int)]:
        point = variants.prepared(sampled, z, rough=False).evaluate(z)
        try:
            exact, there = problem.reduction.renewed(
                z, initial_values(sampled, point), enlarged=False
            )
            errors.append(
                variants.prepared(exact, there, rough=False).evaluate(there).at.cost - point.at.cost
            )
        except InputError:
            errors.append(np.nan)
    scatter = np.std(errors, ddof=1) * (problem.correction.weight if problem.correction else 1)
    if scatter <= _TOLERATED:
        return ()
    message = (
        "The posterior reaches values at which the reduced model no longer holds, so its means may "
        f"be off by {scatter:.2g} standard deviations. Narrow the bounds or priors, or give the "
        "structure reduce=False."
    )
    return (Diagnostic("inaccurate_reduction", (), message),)
