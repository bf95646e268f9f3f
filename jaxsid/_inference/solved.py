"""What a fit keeps of its search, to go on from where that ended."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxsid._core.errors import InputError
from jaxsid._core.types import Vector
from jaxsid._inference.search.descent import Search, Solution
from jaxsid._inference.uncertainty.density import Optimum
from jaxsid._likelihood import variants
from jaxsid._likelihood.problem import Problem, require_likelihood
from jaxsid._likelihood.states import adopted
from jaxsid._likelihood.term import LatentValues


class Solved(NamedTuple):
    problem: Problem
    latent: tuple[LatentValues, ...]
    solution: Solution | None = None  # None for a loaded fit

    def optimum(self, z: Vector, x0: Sequence[Mapping[str, float]]) -> Optimum:
        """The fit at these estimates, as that of a problem whose unknowns can all move freely."""
        require_likelihood(self.problem)
        problem, solution = variants.unconstrained(self.problem), self.solution
        had_constraints = problem is not self.problem
        if solution is not None and not had_constraints:
            return Optimum.of(
                problem, solution.z, solution.uncertainty, solution.criteria_correction
            )
        if had_constraints:
            z = adopted(problem, z, x0)
            problem = variants.prepared(problem, z, rough=False)
        # A file holds no correction, and an earlier release may have had another loss.
        search = Search()
        result = search.solve(problem, z, "descent", near=True)
        if result is None or (result.poor and had_constraints):
            raise InputError(
                "A free run does not follow this record, as with chaos, so its posterior cannot be "
                "explored. Use the fit's covariance."
            )
        result = search.finish(result._replace(accurate=True))
        criteria_correction = result.solution([]).criteria_correction
        return Optimum.of(result.problem, result.point.z, result.uncertainty, criteria_correction)
