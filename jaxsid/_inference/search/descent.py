"""Descents, and the refinement of the numerics at their end."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxsid._core.progress import Progress
from jaxsid._core.types import Vector
from jaxsid._core.views import Diagnostic
from jaxsid._inference.optimizers.base import Optimizer, Outcome, Status, StepCallback
from jaxsid._inference.optimizers.levenberg_marquardt import LevenbergMarquardt
from jaxsid._inference.search.examining import examined
from jaxsid._inference.uncertainty.assessment import Uncertainty, assess, is_near_optimum
from jaxsid._inference.uncertainty.criteria import CriteriaCorrection, criteria_correction
from jaxsid._likelihood import variants
from jaxsid._likelihood.problem import Evaluation, Problem
from jaxsid._likelihood.states import initial_states
from jaxsid._likelihood.term import LatentValues, StateEstimates

_SAME_NOISE = 0.1  # the share by which two noise levels may differ, for one check to serve both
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
    measured: int  # the count of measured values
    noise_levels: int  # the count of those that were estimated outside `z`
    criteria_correction: CriteriaCorrection
    notes: tuple[Diagnostic, ...]  # beside those of `uncertainty`
    steps: Sequence[Step]


class Result(NamedTuple):
    """The end of a descent."""

    problem: Problem
    point: Evaluation
    status: Status
    uncertainty: Uncertainty
    notes: tuple[Diagnostic, ...] = ()
    accurate: bool = False  # whether its numerics have been checked
    alternatives: tuple["Result", ...] = ()  # the other optima that fit about as well

    @property
    def poor(self) -> bool:
        """Whether it has the warning `poor_fit`."""
        return self.uncertainty.poor

    @property
    def may_be_aliased(self) -> bool:
        return self.uncertainty.has_warning("unresolved")

    @property
    def warrants_rescue(self) -> bool:
        """Whether it gives any reason to look for a better optimum."""
        return self.poor or self.may_be_aliased or self.uncertainty.patterned

    @property
    def cost(self) -> float:
        return self.point.at.cost

    def solution(self, steps: Sequence[Step]) -> Solution:
        problem, point = self.problem, self.point
        brief = [part.brief() for part in self.uncertainty.assessments]
        return Solution(
            point.z,
            float(point.at.cost),
            self.status,
            self.uncertainty._replace(assessments=brief),
            initial_states(problem, point, self.uncertainty.covariance),
            problem.count,
            len(problem.noise_levels),
            criteria_correction(problem, point, self.uncertainty)
            if problem.is_likelihood
            else CriteriaCorrection(),
            self.notes,
            steps,
        )


class BestSoFar(NamedTuple):
    """What Ctrl-C keeps."""

    problem: Problem
    z: Vector
    cost: float = np.inf  # infinite if it cannot be compared, so that any new point replaces it


@dataclass
class Search:
    """The optimiser and the history of one fit.

    `descend` minimises, and `solve` adds the covariance. `refine` makes the numerics accurate, and
    `finish` also examines the residuals and weighs any priors.
    """

    optimizer: Optimizer = field(default_factory=LevenbergMarquardt)
    limit: int = LevenbergMarquardt.default_iterations
    steps: list[Step] = field(default_factory=list)
    best: BestSoFar | None = None
    progress: Progress = field(default_factory=Progress)
    needs_errors: bool = True  # if not, only gross inaccuracy of the numerics is mended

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
        first: Evaluation | None = None,
    ) -> Outcome | None:
        """Minimise from `z`; None if the loss is not finite there.

        The cost of a `partial` problem cannot be compared with that of the whole one. If `near`,
        `z` is the optimum of a very similar problem. `first` is the evaluation there, if known.
        """
        optimizer = self.optimizer.resumed() if near else self.optimizer
        watch = self._watch(problem, stage, partial)
        outcome, stages = None, variants.continuation(problem, is_resumed=latent is not None)
        for eased in stages:
            point = first if first and len(stages) == 1 else eased.evaluate(z, latent)
            if not np.isfinite(point.at.cost):
                return None
            if len(stages) > 1 and not partial:  # an easier stage's costs are lower
                self.best = BestSoFar(problem, z)
            watch(z, point.at.cost)
            outcome = Outcome(point, Status.CONVERGED)
            if len(z):
                most = limit if eased is stages[-1] else min(limit, _PER_STAGE)
                outcome = optimizer.minimize(eased, point, most, watch)
            z, latent = outcome.point.z, outcome.point.latent
        return outcome

    def _watch(self, problem: Problem, stage: str, partial: bool) -> StepCallback:
        def watch(z: Vector, cost: float) -> None:
            self.steps.append(Step(stage, z, cost))
            if not partial and (self.best is None or cost < self.best.cost):
                self.best = BestSoFar(problem, z, cost)
            self.progress.show(f"{stage}, step {len(self.steps)}, loss {cost:.6g}")

        return watch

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
        point, status = outcome
        uncertainty = assess(problem, point)
        if status in (Status.LIMIT, Status.STALLED) and is_near_optimum(
            problem, point, uncertainty
        ):
            status = Status.CONVERGED
        return Result(problem, point, status, uncertainty)

    def solve_from_near(self, problem: Problem, z: Vector, stage: str, limit: int) -> Result | None:
        """As `solve`, from near the optimum of long records.

        Each pass over those is costly, so the numerics are checked before the first step.
        """
        first = problem.evaluate(z)
        if not np.isfinite(first.at.cost):
            return None
        # The least inflation at which the numerics are known to suffice.
        verified_inflation = np.inf
        if (inflation_guess := variants.rough_inflation(problem, first)) is not None:
            finer, notes = variants.refined(problem, first, inflation_guess)
            if finer is not problem:
                self.steps.append(Step(stage, z, first.at.cost))
                self.best = BestSoFar(finer, z)
                again = self._descend_from_coarse(finer, first, limit)
                again = again or self.solve(finer, z, "refine", limit, near=True)
                if again is not None:
                    return again
            elif not notes:
                verified_inflation = inflation_guess
        outcome = self.descend(problem, z, stage, limit, near=True, first=first)
        if outcome is None:
            return None
        point, status = outcome
        uncertainty = assess(problem, point)
        # The allowed integration error scales with the noise level, and the cost is about the
        # count times that level's logarithm.
        has_same_noise = first.at.cost - point.at.cost < _SAME_NOISE * problem.count
        is_accurate = has_same_noise and uncertainty.inflation >= verified_inflation
        return Result(problem, point, status, uncertainty, accurate=is_accurate)

    def refine(self, result: Result) -> Result:
        """Make the numerics as accurate as the residual demands, and descend again."""
        while not result.accurate:
            problem, point = result.problem, result.point
            # A poor fit's errors mean little, so only gross inaccuracy is worth mending.
            gross = result.poor or not self.needs_errors
            inflation = np.inf if gross else result.uncertainty.inflation
            self.progress.show("checking the accuracy")
            finer, notes = variants.refined(problem, point, inflation)
            if finer is problem:
                return result._replace(notes=(*result.notes, *notes), accurate=True)
            self.best = BestSoFar(finer, point.z)
            is_hopeless = result.status.failed and result.poor
            limit = 0 if is_hopeless else self.limit  # with 0, only its true cost is found
            again = None if result.poor else self._descend_from_coarse(finer, point, limit)
            again = again or self.solve(
                finer, point.z, "refine", limit, latent=point.latent, near=True
            )
            if again is None:
                return result._replace(status=Status.UNSTABLE, accurate=True)
            result = again._replace(status=result.status) if is_hopeless else again
        return result

    def _descend_from_coarse(self, finer: Problem, coarse: Evaluation, limit: int) -> Result | None:
        """Take the first step with the coarse Jacobian, which saves one of the finer."""
        point = finer.evaluate_reusing_jacobian(coarse) if len(coarse.z) else None
        if point is None or not np.isfinite(point.at.cost):
            return None
        self.steps.append(Step("refine", point.z, point.at.cost))
        watch = self._watch(finer, "refine", partial=False)
        end, status = self.optimizer.resumed().minimize(finer, point, limit, watch)
        if end.parts is point.parts:  # no step was taken, so the true Jacobian is still unknown
            return None
        return Result(finer, end, status, assess(finer, end))

    def finish(self, result: Result) -> Result:
        """Refine a result, examine its residuals, and weigh any priors properly.

        If the noise is not white, that takes another descent, on the corrected likelihood. A
        misfit is no noise, and does not weaken the data against the priors.
        """
        result = self.refine(result)
        # A fault of a channel can stall a descent, so such an end is examined too.
        if result.status not in (Status.CONVERGED, Status.STALLED) or not self.needs_errors:
            return result
        problem, point = result.problem, result.point
        uncertainty, notes, is_noise = examined(problem, point, result.uncertainty)
        result = result._replace(uncertainty=uncertainty, notes=(*result.notes, *notes))
        if (
            uncertainty.correction is None
            or not problem.priors.count
            or not is_noise
            or result.status.failed
        ):
            return result
        corrected, stage = problem.corrected(uncertainty.correction), "corrected likelihood"
        outcome = self.descend(
            corrected, point.z, stage, self.limit, latent=point.latent, partial=True, near=True
        )
        if outcome is None:
            return result
        point = problem.evaluate(outcome.point.z, outcome.point.latent)
        weighed = assess(problem, point, is_weighed=True)
        uncertainty, _, _ = examined(problem, point, weighed)
        return result._replace(point=point, status=outcome.status, uncertainty=uncertainty)
