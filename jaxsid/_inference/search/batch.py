"""The search for a batch of data sets.

They descend together, each with the numerical effort that a search of its own would choose. One
whose optimum is in any way unusual is finished by such a search.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxsid._inference.optimizers.base import Status
from jaxsid._inference.optimizers.batched import Descent
from jaxsid._inference.optimizers.damped_step import Limits
from jaxsid._inference.search.descent import Search, Solution, Step
from jaxsid._inference.search.parallel import ParallelDescents, Start, accepted_steps
from jaxsid._inference.uncertainty.assessment import Uncertainty, degrees_of_freedom
from jaxsid._inference.uncertainty.bounds import greatest_variances
from jaxsid._inference.uncertainty.criteria import CriteriaCorrection
from jaxsid._likelihood.batch import Batch, Judgement, RefinableLoss
from jaxsid._likelihood.problem import Problem

# By effort: the loss, and the positions of the members that wait for it.
Queues = dict[int, tuple[RefinableLoss, list[int]]]


class Finished(NamedTuple):
    position: int
    solution: Solution
    problem: Callable[[], Problem]  # made when it is needed, which it seldom is


def _enqueue(queues: Queues, loss: RefinableLoss, position: int) -> None:
    queues.setdefault(loss.effort, (loss, []))[1].append(position)


class BatchSearch:
    def __init__(self, problem: Problem, batch: Batch) -> None:
        """`problem` is that of the batch's template."""
        self.problem, self.batch = problem, batch
        self.parallel = ParallelDescents(Limits.of(problem), jax.devices())
        self.points = dict(batch.starts)
        self.steps: dict[int, list[Step]] = defaultdict(list)

    def run(self) -> Iterator[Finished]:
        """The members that turn out well."""
        queues = {self.batch.loss.effort: (self.batch.loss, list(self.batch.members))}
        if self.batch.refinable:
            queues = self._prepared(queues)
        while queues:
            loss, positions = queues.pop(min(queues))
            for part, (descents, inspections) in self.parallel.descend(
                loss, self._starts(positions)
            ):
                yield from self._judged(loss, positions[part], descents, inspections, queues)

    def _starts(self, positions: Sequence[int]) -> list[Start]:
        return [(self.batch.members[position], self.points[position]) for position in positions]

    def _prepared(self, waiting: Queues) -> Queues:
        """The members by the effort that suits their start."""
        prepared: Queues = {}
        while waiting:
            loss, positions = waiting.pop(next(iter(waiting)))
            for part, inspections in self.parallel.inspect(loss, self._starts(positions)):
                choices = self.batch.prepared(loss, positions[part], inspections)
                for position, choice in zip(positions[part], choices, strict=True):
                    if choice is not None:
                        _enqueue(prepared if choice is loss else waiting, choice, position)
        return prepared

    def _judged(
        self,
        loss: RefinableLoss,
        positions: Sequence[int],
        descents: Descent,
        inspections: PyTree,
        queues: Queues,
    ) -> Iterator[Finished]:
        """The members that are done. Those that need a finer loss join the `queues`."""
        optima, caches = np.asarray(descents.z), np.asarray(descents.cache)
        inside = np.atleast_1d(
            np.all((optima > self.problem.lower) & (optima < self.problem.upper), axis=1)
        )
        greatest = greatest_variances(self.problem.lower, self.problem.upper)
        judgements = self.batch.judge(loss, positions, optima, caches, inspections)
        for i, (position, judgement) in enumerate(zip(positions, judgements, strict=True)):
            stage = "refine" if self.steps[position] else "descent"
            self.steps[position] += accepted_steps(stage, descents.path[i])
            self.points[position] = optima[i]
            if not descents.converged[i]:
                continue
            if judgement is None or not inside[i]:
                yield from self._finished_alone(position, loss, stage)
            elif isinstance(judgement, RefinableLoss):
                _enqueue(queues, judgement, position)
            elif (np.diag(judgement.covariance) > greatest).any():
                yield from self._finished_alone(position, loss, stage)
            else:
                solution = self._solution(position, float(descents.cost[i]), judgement)
                yield Finished(position, solution, cache(partial(self._alone, position, loss)))

    def _alone(self, position: int, loss: RefinableLoss) -> Problem:
        return Problem.of(self.problem.parameters, [self.batch.term(position, loss)])

    def _finished_alone(self, position: int, loss: RefinableLoss, stage: str) -> Iterator[Finished]:
        """Nothing, if it may be stuck: the whole search of `fit` then looks further."""
        search = Search(steps=self.steps[position])
        descended = search.solve(self._alone(position, loss), self.points[position], stage)
        if descended is not None and not descended.warrants_rescue:
            result = search.finish(descended)
            yield Finished(position, result.solution(search.steps), lambda: result.problem)

    def _solution(self, position: int, cost: float, judgement: Judgement) -> Solution:
        part, covariance = judgement.assessment, judgement.covariance
        dof = degrees_of_freedom(self.problem, [part], covariance, covariance, judgement.prior)
        return Solution(
            self.points[position],
            cost,
            Status.CONVERGED,
            Uncertainty(covariance, covariance, dof, [part], list(part.diagnostics)),
            [judgement.initial_states],
            judgement.measured,
            judgement.noise_levels,
            CriteriaCorrection(),
            (),
            self.steps[position],
        )
