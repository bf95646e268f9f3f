"""Ways out of a local minimum, tried in order of cost until the residual looks like noise."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxsid._fit.search import Result, Search
from jaxsid._objective import Problem

_FIRST_TRY = 30  # trial steps before a fit that is going nowhere is rescued


def candidates(
    search: Search,
    problem: Problem,
    helpers: Callable[[], Iterator[tuple[str, Problem]]],
    rescue: bool,
    starts: int,
) -> Iterator[Result]:
    problem = problem.prepared(problem.start, rough=True)
    if result := search.solve(problem, problem.start, "descent"):
        yield result
