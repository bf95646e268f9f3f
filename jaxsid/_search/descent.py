"""Descents, and the refinement of the numerics at their end."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxsid._errors import InputError
from jaxsid._objective.problem import Point, Problem
from jaxsid._objective.term import LatentValues, StateEstimates
from jaxsid._optimize.base import Optimizer, Outcome, Status
from jaxsid._optimize.levenberg_marquardt import LevenbergMarquardt
from jaxsid._search.progress import Progress
from jaxsid._types import Vector
from jaxsid._uncertainty.covariance import Uncertainty, assess
from jaxsid._views import Diagnostic

_PER_STAGE = 30  # trial steps on each easier form of a problem


class Step(NamedTuple):
    """An accepted point of a search."""

    stage: str
    z: Vector
    cost: float


class Solution(NamedTuple):
    """The end of a search, as plain values."""

    z: Vector
    cost: float
    status: Status
    uncertainty: Uncertainty
    initial_states: Sequence[StateEstimates]
    measured: int  # values
    noise_levels: int  # that were estimated outside `z`
    notes: tuple[Diagnostic, ...]  # beside those of `uncertainty`
    steps: Sequence[Step]


class Result(NamedTuple):
    """The end of a descent."""

    problem: Problem
    point: Point
    status: Status
    uncertainty: Uncertainty
    notes: tuple[Diagnostic, ...] = ()

    @property
    def poor(self) -> bool:
        return self.uncertainty.poor

    def solution(self, steps: Sequence[Step]) -> Solution:
        problem, point = self.problem, self.point
        return Solution(
            point.z,
            float(point.at.cost),
            self.status,
            self.uncertainty,
            problem.initial_states(point, self.uncertainty.covariance),
            problem.count,
            len(problem.noise_levels),
            self.notes,
            steps,
        )


@dataclass
class Search:
    optimizer: Optimizer = field(default_factory=LevenbergMarquardt)
    limit: int = LevenbergMarquardt.default_iterations
    steps: list[Step] = field(default_factory=list)
    best: tuple[Problem, Vector, float] | None = None  # what Ctrl-C keeps
    progress: Progress = field(default_factory=Progress)

    def descend(
        self,
        problem: Problem,
        z: Vector,
        stage: str,
        limit: int,
        *,
        latent: tuple[LatentValues, ...] | None = None,
        partial: bool = False,
        near: bool = False,
    ) -> Outcome | None:
        """Minimise from `z`; None if the loss is not finite there.

        The cost of a `partial` problem cannot be compared with that of the whole one. If `near`,
        `z` is the optimum of a very similar problem.
        """
        optimizer = self.optimizer.resumed() if near else self.optimizer

        def watch(z: Vector, cost: float) -> None:
            self.steps.append(Step(stage, z, cost))
            if not partial and (self.best is None or cost < self.best[2]):
                self.best = (problem, z, cost)
            self.progress.show(f"{stage}, step {len(self.steps)}, loss {cost:.6g}")

        outcome, ladder = None, problem.continuation(latent)
        for eased in ladder:
            point = eased.evaluate(z, latent)
            if not np.isfinite(point.at.cost):
                return None
            watch(z, point.at.cost)
            outcome = Outcome(point, Status.CONVERGED)
            if len(z):
                most = limit if eased is ladder[-1] else min(limit, _PER_STAGE)
                outcome = optimizer.minimize(eased, point, most, watch)
            z, latent = outcome.point.z, outcome.point.latent
        return outcome

    def solve(
        self,
        problem: Problem,
        z: Vector,
        stage: str,
        limit: int | None = None,
        *,
        latent: tuple[LatentValues, ...] | None = None,
        near: bool = False,
    ) -> Result | None:
        """`descend` on a whole problem, and assess where it ends."""
        limit = self.limit if limit is None else limit
        outcome = self.descend(problem, z, stage, limit, latent=latent, near=near)
        if outcome is None:
            return None
        return Result(problem, outcome.point, outcome.status, assess(problem, outcome.point))

    def refine(self, result: Result) -> Result:
        """Make the numerics as accurate as the residual demands, and descend again."""
        while not (result.status.failed and result.poor):
            problem, point = result.problem, result.point
            # A poor fit's errors mean little, so only gross inaccuracy is worth mending.
            finer, notes = problem.refined(
                point, np.inf if result.poor else result.uncertainty.inflation
            )
            if finer is problem:
                return result._replace(notes=notes)
            self.best = (finer, point.z, np.inf)
            again = self.solve(finer, point.z, "refine", latent=point.latent, near=True)
            if again is None:
                return result._replace(status=Status.UNSTABLE)
            result = again
        return result

    def run(self, candidates: Iterator[Result]) -> Result:
        """The best of the `candidates`, refined. Ctrl-C gives the best point so far."""
        try:
            return self.refine(_best(candidates))
        except KeyboardInterrupt:
            if self.best is None:
                raise
            warnings.warn(
                "Interrupted; the fit holds the best point so far.", RuntimeWarning, stacklevel=4
            )
            problem, z, _ = self.best
            point = problem.evaluate(z)
            return Result(problem, point, Status.INTERRUPTED, assess(problem, point))
        finally:
            self.progress.clear()


def _best(candidates: Iterator[Result]) -> Result:
    best = None
    for result in candidates:
        margin = 0.01 if best is not None and best.status.failed else 0.0
        if best is None or result.point.at.cost < best.point.at.cost + margin:
            best = result
    if best is None:
        raise InputError(
            "The model's response or its derivatives are not finite at the start, however small "
            "the steps. Either it escapes to infinity (is a stiffness or damping negative, or a "
            "softening term too strong?), a function is outside its domain (a zero mass, a log of "
            "zero), or it is stiff. Start nearer the truth, or try solver=diffrax.Kvaerno5()."
        )
    return best
