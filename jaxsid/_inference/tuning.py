"""What the searches share that set a joint prior's scale between descents."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Int

from jaxsid._core.progress import Progress
from jaxsid._core.types import Matrix, Params, Vector
from jaxsid._inference.search.choice import choose
from jaxsid._inference.search.descent import Result, Search
from jaxsid._inference.search.rescue import candidates
from jaxsid._inference.searching import checked_problem
from jaxsid._inference.uncertainty.assessment import assess
from jaxsid._inference.uncertainty.scales import marginal
from jaxsid._likelihood import variants
from jaxsid._likelihood.problem import Evaluation, Problem
from jaxsid._likelihood.setup import Setup
from jaxsid._likelihood.states import adopted, initial_values
from jaxsid._models.model import Model
from jaxsid._models.parameters import Entry, restarted

ROUNDS, _STEPS = 12, 8  # of a new scale, and of the descent after each
_SAME_SCALE = 1.15  # the factor within which a prior's scale has settled
_NEAR_ENOUGH = 1.0  # standard errors from an optimum; the fit itself goes the rest of the way


class Tuner:
    """It holds the estimates so far as the starts of its `setup`."""

    def __init__(self, model: Model, setup: Setup, names: Sequence[str]) -> None:
        self.model, self.setup, self.names = model, setup, names
        self.search = Search(progress=Progress(keeps_work=False), needs_errors=False)
        self.x0: Sequence[Mapping[str, float]] = [{} for _ in setup.data]
        self._own: Vector | None = None  # all the data sets' own unknowns, as last fitted

    def change(self, values: Params) -> None:
        self.setup = dataclasses.replace(self.setup, params={**self.setup.params, **values})

    def entries(self, problem: Problem) -> list[Entry]:
        return [entry for entry in problem.parameters.free if entry.name in self.names]

    def _problem(self) -> Problem:
        problem = checked_problem(self.model, self.setup)
        z = adopted(problem, problem.start, self.x0)
        if self._own is not None and problem.reduction is None:
            z[problem.parameters.size :] = self._own
        problem = dataclasses.replace(problem, start=z, early_stop_distance=_NEAR_ENOUGH)
        return variants.prepared(problem, z, rough=True)

    def evaluated(self) -> tuple[Problem, Evaluation]:
        problem = self._problem()
        point = problem.evaluate(problem.start)
        if not np.isfinite(point.at.cost):
            choose([])  # it raises the usual error
        return problem, point

    def _keep(self, result: Result) -> None:
        problem, z = result.problem, result.point.z
        self.change(restarted(self.setup.params, problem.parameters.results(z)))
        self.x0, self._own = initial_values(problem, result.point), z[problem.parameters.size :]

    def search_widely(self, may_scatter: bool) -> None:
        """With a rescue from a poor start, as in any fit."""
        rescue = max(method.rescue_starts for method in self.setup.methods)
        rescue, fallbacks = min(rescue, 1 + may_scatter), self.setup.fallbacks(self.model)
        fallbacks = fallbacks if may_scatter else iter(())
        found = candidates(self.search, self._problem(), fallbacks, rescue, 1, particular=False)
        self._keep(choose(list(found)))

    def descend(self) -> bool:
        """Whether it has converged."""
        problem = self._problem()
        result = self.search.solve(problem, problem.start, "smoothing", _STEPS)
        if result is not None:
            self._keep(result)
        return result is not None and not result.status.failed

    @staticmethod
    def corrected(problem: Problem, point: Evaluation) -> Evaluation:
        """A pattern in the residual weakens the data, as noise does."""
        corrected = problem.corrected(assess(problem, point).correction)
        return corrected.point_of(point.z, point.latent, point.parts)


def without_prior(
    point: Evaluation, index: Int[np.ndarray, " entry"], contrasts: Matrix
) -> tuple[Vector, Matrix]:
    """The gradient and curvature over these unknowns, of all the loss but their own prior."""
    own = np.zeros(point.at.curvature.shape)
    own[np.ix_(index, index)] = contrasts.T @ contrasts
    return marginal(point.at.gradient - own @ point.z, point.at.curvature - own, index)


def is_other_scale(new: float, old: float) -> bool:
    return max(new / old, old / new) > _SAME_SCALE
