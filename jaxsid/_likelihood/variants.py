"""Other forms of a problem: more accurate ones, and easier ones for a search to start with.

Each changes those of its terms that have the ability, and leaves the others as they are.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsid._core.types import Vector
from jaxsid._core.views import Diagnostic, merged
from jaxsid._likelihood.problem import Evaluation, Problem
from jaxsid._likelihood.quadratic import Quadratic
from jaxsid._likelihood.term import (
    Constrained,
    Continued,
    LatentValues,
    Refinable,
    Shortenable,
    Term,
)


def prepared(problem: Problem, z: Vector, rough: bool) -> Problem:
    """With numerical settings that suit `z`; `rough` ones will do to start a search."""

    def prepare(term: Term, unknowns: Vector) -> Term:
        return term.prepared(unknowns, rough) if isinstance(term, Refinable) else term

    return problem.with_terms(problem.each(prepare, z))


def like(problem: Problem, z: Vector, others: Sequence[Term], rough: bool) -> Problem:
    """With the settings of these terms, which have the same data and a similar model."""

    def copy(term: Term, unknowns: Vector, other: Term) -> Term:
        if isinstance(term, Refinable) and isinstance(other, Refinable):
            return term.like(other, unknowns, rough)
        return term

    return problem.with_terms(problem.each(copy, z, others))


def restored(problem: Problem, z: Vector) -> Problem:
    """With settings like those of a fit that ended at `z`."""

    def restore(term: Term, unknowns: Vector) -> Term:
        return term.restored(unknowns) if isinstance(term, Refinable) else term

    return problem.with_terms(problem.each(restore, z))


def refined(
    problem: Problem, point: Evaluation, inflation: float
) -> tuple[Problem, tuple[Diagnostic, ...]]:
    """A more accurate problem, or the same one; and warnings of any inaccuracy that remains."""

    def refine(term: Term, unknowns: Vector, latent: LatentValues, at: Quadratic) -> tuple:
        if not isinstance(term, Refinable):
            return term, ()
        return term.refined(unknowns, latent, at, inflation)

    refinements = problem.each(refine, point.z, point.latent, point.parts)
    terms = [term for term, _ in refinements]
    is_same = all(new is old for new, old in zip(terms, problem.terms, strict=True))
    notes = tuple(merged([notes for _, notes in refinements]))
    return problem if is_same else problem.with_terms(terms), notes


def rough_inflation(problem: Problem, point: Evaluation) -> float | None:
    """A quick guess of the `inflation` for `refined`, if every term has one."""

    def guess(term: Term, unknowns: Vector, at: Quadratic) -> float | None:
        return term.rough_inflation(unknowns, at) if isinstance(term, Refinable) else None

    guesses = problem.each(guess, point.z, point.parts)
    return None if None in guesses else min(filter(None, guesses))


def first_shares(problem: Problem) -> Float[np.ndarray, " term"]:
    """The share of each term that can be fitted from a poor start."""
    return np.array([t.first_share() if isinstance(t, Shortenable) else 1 for t in problem.terms])


def shortened(problem: Problem, shares: Float[np.ndarray, " term"] | float) -> Problem:
    """With only these first shares of its time histories."""
    pairs = zip(problem.terms, np.broadcast_to(shares, len(problem.terms)), strict=True)
    return problem.with_terms(
        [term.shortened(share) if isinstance(term, Shortenable) else term for term, share in pairs]
    )


def continuation(problem: Problem, is_resumed: bool) -> list[Problem]:
    """Ever harder problems to minimise in turn, ending with this one."""
    by_term = [
        term.continuation(is_resumed) if isinstance(term, Continued) else (term,)
        for term in problem.terms
    ]
    # Stages count back from the last; a term with fewer of them waits at its easiest.
    return [
        problem.with_terms([forms[max(stage, -len(forms))] for forms in by_term])
        for stage in range(-max(map(len, by_term)), 0)
    ]


def unconstrained(problem: Problem) -> Problem:
    """A problem with the same likelihood whose unknowns can all move freely; maybe the same one."""
    if not any(isinstance(term, Constrained) for term in problem.terms):
        return problem
    terms = [t.unconstrained() if isinstance(t, Constrained) else t for t in problem.terms]
    return Problem.of(problem.parameters, terms)
