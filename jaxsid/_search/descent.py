"""The course of a fit: descend, get out of a local minimum, and refine the integration."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxsid._errors import InputError
from jaxsid._objective.problem import Point, Problem
from jaxsid._optimize.base import Optimizer, Outcome
from jaxsid._search.progress import Progress
from jaxsid._uncertainty.covariance import Uncertainty, assess
from jaxsid._views import Diagnostic

INTERRUPTED = "it was interrupted"
_PER_STAGE = 30  # trial steps on each easier form of a problem


class Trail(NamedTuple):
    stage: str
    z: np.ndarray
    cost: float


class Result(NamedTuple):
    problem: Problem
    point: Point
    failure: str | None
    uncertainty: Uncertainty
    notes: tuple[Diagnostic, ...] = ()

    @property
    def poor(self) -> bool:
        return any(note.code == "poor_fit" for note in self.uncertainty.diagnostics)


@dataclass
class Search:
    optimizer: Optimizer
    limit: int
    trail: list[Trail] = field(default_factory=list)
    best: tuple[Problem, np.ndarray, float] | None = None
    progress: Progress = field(default_factory=Progress)

    def descend(
        self,
        problem: Problem,
        z: np.ndarray,
        stage: str,
        limit: int,
        *,
        inner: tuple | None = None,
        partial: bool = False,
        near: bool = False,
    ) -> Outcome | None:
        """Minimise from `z`; None if the loss is not finite there.

        The cost of a `partial` problem cannot be compared with that of the whole one. If `near`,
        `z` is the optimum of a very similar problem.
        """
        optimizer = self.optimizer._resumed() if near else self.optimizer

        def watch(z: np.ndarray, cost: float) -> None:
            self.trail.append(Trail(stage, z, cost))
            if not partial and (self.best is None or cost < self.best[2]):
                self.best = (problem, z, cost)
            self.progress.show(f"{stage}, step {len(self.trail)}, loss {cost:.6g}")

        carried = inner or (None,) * len(problem.terms)
        outcome, stages = None, [t.stages(i) for t, i in zip(problem.terms, carried, strict=True)]
        for i in range(-max(map(len, stages)), 0):
            eased = problem.with_terms([terms[max(i, -len(terms))] for terms in stages])
            point = eased.evaluate(z, inner)
            if not np.isfinite(point.at.cost):
                return None
            watch(z, point.at.cost)
            outcome = Outcome(point, None)
            if len(z):
                most = limit if i == -1 else min(limit, _PER_STAGE)
                outcome = optimizer._minimize(eased, point, most, watch)
            z, inner = outcome.point.z, outcome.point.inner
        return outcome

    def solve(
        self, problem: Problem, z: np.ndarray, stage: str, limit: int, **options: Any
    ) -> Result | None:
        outcome = self.descend(problem, z, stage, limit, **options)
        return outcome and Result(problem, *outcome, assess(problem, outcome.point))

    def refine(self, result: Result) -> Result:
        """Make the numerics as accurate as the residual demands, and descend again."""
        while not (result.failure and result.poor):
            problem, point = result.problem, result.point
            # A poor fit's errors mean little, so only gross inaccuracy is worth mending.
            slack = np.inf if result.poor else result.uncertainty.slack
            each = zip(problem.parts(point.z), point.inner, point.at.extra, strict=True)
            found = [term.refined(local, inner, at, slack) for (term, local), inner, at in each]
            notes = tuple(note for _, notes in found for note in notes)
            if all(new is old for (new, _), old in zip(found, problem.terms, strict=True)):
                return result._replace(notes=notes)
            finer = problem.with_terms([term for term, _ in found])
            self.best = (finer, point.z, np.inf)
            again = self.solve(finer, point.z, "refine", self.limit, inner=point.inner, near=True)
            if again is None:
                return result._replace(
                    failure="the model blows up when it is integrated accurately"
                )
            result = again
        return result

    def run(self, candidates: Iterator[Result]) -> Result:
        """The best of the `candidates`, refined. Ctrl-C gives the best point so far."""
        try:
            best = None
            for result in candidates:
                if best is None or result.point.at.cost < best.point.at.cost + 0.01 * (
                    best.failure is not None
                ):
                    best = result
            if best is None:
                raise InputError(
                    "The model's response or its derivatives are not finite at the start, "
                    "however small the steps. Either it escapes to infinity (is a stiffness or "
                    "damping negative, or a softening term too strong?), a function is outside its "
                    "domain (a zero mass, a log of zero), or it is stiff. Start nearer the truth, "
                    "or try solver=diffrax.Kvaerno5()."
                )
            return self.refine(best)
        except KeyboardInterrupt:
            if self.best is None:
                raise
            warnings.warn(
                "Interrupted; the fit holds the best point so far.", RuntimeWarning, stacklevel=3
            )
            point = self.best[0].evaluate(self.best[1])
            return Result(self.best[0], point, INTERRUPTED, assess(self.best[0], point))
        finally:
            self.progress.clear()
