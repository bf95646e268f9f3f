"""The search for a population: descend, set the covariance, and again until that has settled."""

import contextlib
import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np

from jaxsid._core.algebra import invert
from jaxsid._core.errors import InputError
from jaxsid._core.progress import Progress
from jaxsid._core.types import Vector
from jaxsid._core.views import Diagnostic
from jaxsid._inference.optimizers.base import Status
from jaxsid._inference.populations.blocks import Equations, Normal
from jaxsid._inference.populations.descent import Point, descend
from jaxsid._inference.populations.layout import Layout
from jaxsid._inference.populations.spread import MixedModel
from jaxsid._inference.search.choice import choose
from jaxsid._inference.search.descent import Step
from jaxsid._inference.searching import search_for
from jaxsid._likelihood import variants
from jaxsid._likelihood.correction import Correction
from jaxsid._likelihood.problem import Problem
from jaxsid._likelihood.quadratic import Assessment, Quadratic
from jaxsid._likelihood.setup import Setup
from jaxsid._models.model import Model

_ROUNDS = 8
_SAME_SPREAD = 1.15  # the factor within which a spread has settled
_FIRST_STEPS = 30  # before any data set is rescued
_RESCUED = 0.1  # of cost for each value, by which a search of its own must be better
_FRUITLESS = 3  # such searches in a row, which show that the model itself leaves the pattern
_COLOURED = 0.1  # the share of data sets, far above chance, that shows coloured noise in the rig


class PopulationSearch:
    def __init__(self, model: Model, setup: Setup, problem: Problem, layout: Layout) -> None:
        self.model, self.setup, self.layout = model, setup, layout
        self.problem = variants.prepared(problem, problem.start, rough=True)
        self.drawn = np.array([index[layout.drawn] for index in problem.indices])  # in `z`
        self.steps: list[Step] = []
        self.notes: tuple[Diagnostic, ...] = ()
        self.progress, self.status = Progress(), Status.CONVERGED
        # At first, the values may scatter by as much as their size.
        starts = problem.start[self.drawn]
        sizes = np.abs(starts).mean(0)
        precision = np.diag((sizes > 0) / np.where(sizes > 0, sizes, 1) ** 2)
        designs = layout.designs.reshape(-1, layout.designs.shape[-1])
        normal = Normal(np.linalg.lstsq(designs, starts.ravel())[0], precision)
        self.point = self._at(problem.start, normal)

    def _at(self, z: Vector, normal: Normal) -> Point:
        latent = self.problem.start_latent(z)
        return Point(z, latent, self.problem.quadratics(z, latent), normal)

    def _watch(self, z: Vector, cost: float) -> None:
        self.steps.append(Step("descent", z, cost))
        self.progress.show(f"population, step {len(self.steps)}, loss {cost:.6g}")

    def _descend(self, problem: Problem, limit: int, is_new: bool = False) -> None:
        """If the problem `is_new`, the point has not been evaluated on it."""
        point = self.point
        if is_new:
            point = point._replace(parts=problem.quadratics(point.z, point.latent))
        self.point, self.status = descend(problem, self.layout, point, limit, self._watch)
        if self.status is Status.NOT_FINITE:
            choose([])  # it raises the usual error

    def run(self, limit: int, may_rescue: bool) -> list[Assessment]:
        """It gives each data set's assessment at the end. Ctrl-C keeps the last descent's."""
        try:
            for stage in variants.continuation(self.problem, is_resumed=False):
                self._descend(stage, min(limit, _FIRST_STEPS), is_new=stage is not self.problem)
            parts = self.assessed()
            if may_rescue and self._rescue(parts):
                self._descend(self.problem, limit)
                parts = self.assessed()
            return self._settle(parts, limit)
        except KeyboardInterrupt:
            if not self.steps:
                raise
            message = "Interrupted; the fit holds the best point so far."
            warnings.warn(message, RuntimeWarning, stacklevel=4)
            self.status, self.point = Status.INTERRUPTED, self._at(self.point.z, self.point.normal)
            return self.assessed()
        finally:
            self.progress.clear()

    def _settle(self, parts: list[Assessment], limit: int) -> list[Assessment]:
        spreads = np.zeros(len(self.layout.drawn))
        for _ in range(_ROUNDS):
            covariance = self.mixed_model(self.corrected(parts)).covariance()
            spreads, before = np.sqrt(np.diag(covariance)), spreads
            if np.allclose(before, spreads, rtol=_SAME_SPREAD - 1, atol=0):
                break
            normal = self.point.normal._replace(precision=invert(covariance).matrix)
            self.point = self.point._replace(normal=normal)
            self._descend(self.problem, limit)
            while not self.status.failed and self._refine():
                self._descend(self.problem, limit, is_new=True)
            parts = self.assessed()
        return parts

    def _refine(self) -> bool:
        """Whether the numerics have been made more accurate.

        Their error is alike in all the data sets, so it must be small beside that of a mean.
        """
        of_mean = len(self.problem.terms) ** -0.5
        finer, self.notes = variants.refined(self.problem, self.point.as_evaluation, of_mean)
        has_changed, self.problem = finer is not self.problem, finer
        return has_changed

    def assessed(self) -> list[Assessment]:
        problem, point = self.problem, self.point
        equations = Equations.of(problem, self.layout, point.z, point.parts, point.normal)
        solved = equations.solved(np.zeros(len(point.z), bool))
        blocks = [solved.covariance([i], index) for i, index in enumerate(problem.indices)]
        return problem.each(lambda term, *given: term.assess(*given), point.z, point.parts, blocks)

    def corrected(self, parts: Sequence[Assessment]) -> list[Quadratic]:
        """Each data set's loss with the same optimum, and the curvature that its errors imply."""
        found = []
        for at, part in zip(self.point.parts, _with_common_colour(parts), strict=True):
            gain = at.curvature @ invert(part.information).matrix
            variance, centre = gain @ part.variance @ gain.T, np.zeros(len(gain))
            if np.isfinite(variance).all():
                none = np.zeros((0, len(gain)))
                at = Correction.of(centre, at, at.curvature, variance, none).quadratic(at, centre)
            found.append(at)
        return found

    def mixed_model(self, parts: Sequence[Quadratic]) -> MixedModel:
        shared = self.problem.indices[0][self.layout.shared]
        _, gradient, curvature = self.problem.priors.quadratic(self.point.z)
        of_priors = Quadratic(0.0, gradient[shared], curvature[np.ix_(shared, shared)], 0.0, 0.0)
        return MixedModel.of(self.layout, parts, of_priors, self.point.z[self.drawn])

    def _rescue(self, parts: Sequence[Assessment]) -> bool:
        """Each data set with a pattern gets the whole search of `fit`. Whether any was stuck."""
        shares = {
            i: part.pattern.sum() if part.pattern is not None else 1.0
            for i, part in enumerate(parts)
            if part.pattern is not None or any(one.code == "poor_fit" for one in part.diagnostics)
        }
        z, shared, of_shared, fruitless = self.point.z.copy(), self.layout.shared, [], 0
        for i in sorted(shares, key=lambda i: -shares[i]):
            self.progress.show(f"searching data set {i} alone")
            found, index = self._alone(i), self.problem.indices[i]
            fruitless = 0 if found is not None else fruitless + 1
            if fruitless == _FRUITLESS:
                break
            if found is not None:
                local = self.layout.local(len(index))
                z[index[local]] = found[local]
                of_shared.append(found[shared])
        if of_shared:  # those that were stuck have led the shared values astray
            z[self.problem.indices[0][shared]] = np.median(of_shared, axis=0)
            self.problem = variants.prepared(self.problem, z, rough=True)
            self.point = self._at(z, self.point.normal)
        return bool(of_shared)

    def _alone(self, position: int) -> Vector | None:
        """That data set's unknowns, if a fit of its own from the start ends clearly lower."""
        setup, term = self.setup, self.problem.terms[position]
        params = self.problem.parameters.of_record(position, self.problem.start)
        one = slice(position, position + 1)
        alone = dataclasses.replace(
            setup, data=setup.data[one], methods=setup.methods[one], many=False, params=params
        )
        with contextlib.suppress(InputError):
            result, _ = search_for(self.model, alone)
            if result.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            gain = self.point.parts[position].cost - result.point.parts[0].cost
            if gain > _RESCUED * term.count:
                return result.point.z
        return None


def _with_common_colour(parts: Sequence[Assessment]) -> Sequence[Assessment]:
    """A short record often hides the colour of its noise, which would then pass for a spread.

    So if several show it, none has its variance raised by less than the median of their factors.
    """
    is_white = [np.array_equal(part.variance, part.information) for part in parts]
    if len(parts) - sum(is_white) <= max(1, _COLOURED * len(parts)):
        return parts
    roots = (invert(part.information).root for part in parts)
    pairs = zip(roots, parts, strict=True)
    factors = np.array([np.trace(x.T @ one.variance @ x) / max(x.shape[1], 1) for x, one in pairs])
    usual = np.median(factors[~np.array(is_white)])
    raised = np.fmax(usual / np.fmax(factors, 1e-3), 1)
    return [one._replace(variance=x * one.variance) for x, one in zip(raised, parts, strict=True)]
