"""Ways out of a local minimum, tried in order of cost until the residual looks like noise."""

import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import jax
import numpy as np

from jaxsid._core.errors import warn
from jaxsid._core.types import Vector
from jaxsid._inference.optimizers.levenberg_marquardt import LevenbergMarquardt
from jaxsid._inference.search.choice import AS_GOOD, MOST_ALTERNATIVES, best_of
from jaxsid._inference.search.descent import Result, Search
from jaxsid._inference.search.stacked import can_be_stacked, descend_together
from jaxsid._likelihood import variants
from jaxsid._likelihood.problem import Problem
from jaxsid._likelihood.states import adopted, initial_values
from jaxsid._likelihood.term import Multimodal

Fallbacks = Iterator[tuple[str, Problem]]

_TRIAL = 30  # steps of a descent that may yet be abandoned
_PER_HORIZON = 12
_LEAP = 4  # from one horizon to the next, when the fit is nearly right already
_LONG = 30_000  # measured values
_SPREAD = 5.0  # the greatest factor by which a start is scattered
_SAME_END = 1e-2  # of each unknown, within which two descents have ended alike
_MOST_HOPS = 20  # from one optimum to a better one beside it
_CLEARLY_LOWER = 0.5  # in cost: its rise at one standard error


@dataclass
class Routes:
    """Descents on the whole problem from one start after another, each made accurate."""

    search: Search
    problem: Problem
    limit: int
    results: list[Result] = field(default_factory=list)

    def take(self, stage: str, z: Vector | None, near: bool = False) -> None:
        if z is None:
            return
        problem = variants.prepared(self.problem, z, rough=True) if self.results else self.problem
        solve = self.search.solve_from_near if near else self.search.solve
        result = solve(problem, z, stage, self.limit)
        if result is not None:
            # Refining rescales a loss that is no likelihood, so that two could not be compared.
            self.results.append(self.search.refine(result) if problem.is_likelihood else result)

    def seek_other_optima(self) -> None:
        """From where the terms expect any, and again from each one that is better."""
        for _ in range(_MOST_HOPS if self.results else 0):
            best = best_of(self.results)
            for z in [] if best.status.failed else _other_starts(best):
                self.take("another optimum", z)
            if best_of(self.results).cost > best.cost - _CLEARLY_LOWER:
                return

    def agreeing(self) -> int:
        """How many have ended at the best optimum."""
        best = best_of(self.results)
        gaps = np.array([abs(result.cost - best.cost) for result in self.results])
        return 0 if best.status.failed else int((gaps < 0.5 * best.uncertainty.inflation**2).sum())

    def stuck(self, particular: bool) -> bool:
        """Whether to look further. If `particular`, a small pattern in the residual is reason to.

        Routes that end at one optimum show that the model itself leaves that residual: two will
        do if it is small, and three if it is poor.
        """
        if not self.results:
            return True
        best = best_of(self.results)
        if best.poor or best.may_be_aliased:
            return self.agreeing() < 3
        return particular and best.warrants_rescue and self.agreeing() < 2


def candidates(
    search: Search,
    problem: Problem,
    fallbacks: Fallbacks,
    rescue: int,
    starts: int,
    particular: bool = True,
) -> Iterator[Result]:
    """Fits to the whole problem; the first descends from the user's start.

    `rescue` is the most scattered starts to try when all else has failed, or 0 for no rescue.
    Unless it is `particular`, only a poor fit is rescued.
    """
    limit = min(_TRIAL, search.limit) if rescue or starts > 1 else search.limit
    routes = Routes(search, variants.prepared(problem, problem.start, rough=True), limit)

    def stuck() -> bool:
        return rescue > 0 and routes.stuck(particular)

    if rescue and (head_start := _head_start(search, routes.problem)) is not None:
        routes.take("descent", head_start, near=True)
        particular = False  # the first eighth was a growing horizon already
    if not routes.results or stuck():
        routes.take("descent", problem.start)
    if not routes.results:  # the first samples may not have shown how small the steps must be
        routes.problem = variants.prepared(routes.problem, problem.start, rough=False)
        routes.take("descent", problem.start)
    problem = routes.problem
    if stuck() and routes.results:
        routes.take("descent with fresh noise levels", _revived(problem, best_of(routes.results)))
    if stuck():
        gentle = not routes.results or best_of(routes.results).poor
        grown = _grow(search, problem, problem.start, 2 if gentle else _LEAP)
        routes.take("descent after growing horizon", grown)
    for name, fallback in fallbacks if stuck() else ():
        z = _assisted(search, problem, fallback, name)
        routes.take(f"descent after {name}", z)
        if stuck() and z is not None:
            routes.take(f"descent after {name} and growing horizon", _grow(search, problem, z))
        if not stuck():
            break
    scattered = _scattered(problem)
    asked = list(itertools.islice(scattered, starts - 1))
    is_plain = isinstance(search.optimizer, LevenbergMarquardt)
    together = is_plain and len(asked) > 1 and can_be_stacked(problem)
    if len(asked) > 1 and len(problem.start) and not together:
        warn(
            f"The starts run one after another, which is slower than a batch: {_obstacle(problem)}."
        )
    if together:
        for z in _best_ends(search, problem, asked):
            routes.take("descent from the best start", z)
    for i, z in enumerate(itertools.chain(asked, scattered), 2):
        needed = stuck() and i <= max(starts, 1 + rescue) and problem.parameters.size > 0
        if not needed and (together or i > starts):
            break
        grown = _grow(search, problem, z)
        routes.take(f"start {i}", z if grown is None else grown)
    if rescue and search.needs_errors:
        routes.seek_other_optima()
    if routes.results and (best := best_of(routes.results)).status.failed and limit < search.limit:
        resumed = search.solve(best.problem, best.point.z, "descent", search.limit - limit)
        if resumed:
            routes.results = [
                search.refine(resumed) if one is best else one for one in routes.results
            ]
    yield from routes.results


def _obstacle(problem: Problem) -> str:
    """Why descents from several starts cannot be a batch."""
    if problem.reduction is not None:
        return "a large structure's reduced model follows each descent"
    if not all(term.likelihood for term in problem.terms):
        return "this method holds states along the record as unknowns"
    return "a batch takes only the default optimiser"


def _best_ends(search: Search, problem: Problem, starts: list[Vector]) -> list[Vector]:
    """Descend from all the starts side by side; the lowest end, and others that are nearly so."""
    stages = [f"start {i + 2}" for i in range(len(starts))]
    ends = list(descend_together([problem] * len(starts), starts, stages, jax.local_devices()))
    for end in ends:
        search.steps += end.steps
    ends = sorted((end for end in ends if np.isfinite(end.cost)), key=lambda end: end.cost)
    distinct: list[Vector] = []
    for end in ends:
        is_new = not any(np.allclose(end.z, z, rtol=_SAME_END, atol=0) for z in distinct)
        if is_new and end.cost < ends[0].cost + AS_GOOD:
            distinct.append(end.z)
    return distinct[: 1 + MOST_ALTERNATIVES]


def _other_starts(result: Result) -> list[Vector]:
    """Those that the terms propose, over all the unknowns and within the bounds."""
    problem, point, starts = result.problem, result.point, []
    for term, index, at in zip(problem.terms, problem.indices, point.parts, strict=True):
        for own in term.other_starts(point.z[index], at) if isinstance(term, Multimodal) else ():
            starts.append(point.z.copy())
            starts[-1][index] = own
        if starts:  # the other data sets would propose the same
            break
    return [np.clip(z, problem.lower, problem.upper) for z in starts]


def _head_start(search: Search, problem: Problem) -> np.ndarray | None:
    """The optimum for the first part of long records, where the long early steps cost little."""
    if problem.count < _LONG:
        return None
    short = variants.shortened(problem, 1 / 8)
    if 3 * short.count > problem.count:
        return None
    z = problem.start
    # The whole record's optimum is about this far from the part's anyway.
    short = dataclasses.replace(_tethered(short, z), early_stop_distance=np.sqrt(len(z)))
    outcome = search.descend(short, z, "first eighth", _PER_HORIZON, partial=True)
    return None if outcome is None or outcome.status.failed else outcome.point.z


def _grow(search: Search, problem: Problem, z: Vector, factor: float = 2) -> np.ndarray | None:
    """Fit the first cycle of each record, where a wrong frequency does little harm, then more."""
    shares = variants.first_shares(problem)
    if shares.min() >= 1:
        return None
    retreats = 0
    while shares.min() < 1:
        short = variants.shortened(problem, shares)
        outcome = search.descend(
            variants.prepared(_tethered(short, z), z, rough=True),
            z,
            "growing horizon",
            _PER_HORIZON,
            partial=True,
        )
        if outcome is not None:
            z, shares = outcome.point.z, shares * factor
        elif (retreats := retreats + 1) > 6:
            return None
        else:
            shares = shares / 3
    return z


def _revived(problem: Problem, result: Result) -> Vector | None:
    """Its point, with any collapsed noise level put back; at zero that has no gradient."""
    own = [unknown.kind == "noise" for term in problem.terms for unknown in term.own]
    is_level, z = np.append(np.zeros(problem.parameters.size, bool), own) > 0, result.point.z
    collapsed = is_level & (z < 1e-2 * problem.start) & (problem.lower > 0)
    return np.where(collapsed, problem.start, z) if collapsed.any() else None


def _tethered(problem: Problem, z: Vector) -> Problem:
    """A few cycles leave some parameters undetermined; this keeps them from running off."""
    size = np.maximum(np.abs(z), np.abs(problem.start))
    held = (problem.start != 0) & (np.arange(len(z)) < problem.parameters.size)
    held &= ~problem.is_joint
    return dataclasses.replace(problem, tether=(z, held / np.where(held, size, 1) ** 2))


def _assisted(search: Search, problem: Problem, fallback: Problem, name: str) -> np.ndarray | None:
    """The start that another method's estimates give."""
    fallback = variants.prepared(fallback, fallback.start, rough=True)
    outcome = search.descend(fallback, fallback.start, name, _TRIAL, partial=True)
    if outcome is None:
        return None
    return adopted(problem, outcome.point.z, initial_values(fallback, outcome.point))


def _scattered(problem: Problem) -> Iterator[np.ndarray]:
    """Starts about the user's: within the bounds if both are set, else by a factor either way."""
    draw, size = np.random.default_rng(0), problem.parameters.size
    lower, upper = problem.lower[:size], problem.upper[:size]
    boxed = np.isfinite(lower) & np.isfinite(upper)
    for i in itertools.count():
        share, z = draw.uniform(size=size), problem.start.copy()
        near = np.clip(z[:size] * _SPREAD ** (2 * share - 1), lower, upper)
        within = np.nan_to_num(lower) * boxed * (1 - share) + np.nan_to_num(upper) * boxed * share
        z[:size] = np.where(boxed & ((i % 2 == 0) | (near == 0)), within, near)
        yield np.where(problem.is_joint, problem.start, z)
