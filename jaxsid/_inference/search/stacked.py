"""Descents of any problems that have likelihoods, side by side in one compiled loop."""

import dataclasses
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxsid._core.types import Vector
from jaxsid._inference.optimizers.base import Status
from jaxsid._inference.optimizers.damped_step import Limits
from jaxsid._inference.search.choice import conclude
from jaxsid._inference.search.descent import Result, Search, Step
from jaxsid._inference.search.parallel import ParallelDescents, accepted_steps
from jaxsid._likelihood.batch import StackedLikelihoods
from jaxsid._likelihood.joint import JointLikelihood
from jaxsid._likelihood.problem import Problem

FEWEST_STACKED = 8  # problems; fewer would not repay the compiling of a batch


class Descended(NamedTuple):
    z: Vector
    cost: float
    steps: list[Step]


def can_be_stacked(problem: Problem) -> bool:
    """A reduced model must be renewed as the search moves, which only the host can do."""
    has_likelihoods = all(term.likelihood is not None for term in problem.terms)
    return has_likelihoods and problem.reduction is None and len(problem.start) > 0


def _stackable(problem: Problem) -> JointLikelihood:
    joint = JointLikelihood.of(problem)
    return dataclasses.replace(joint, terms=tuple(term.for_stacking() for term in joint.terms))


def descend_together(
    problems: Sequence[Problem],
    starts: Sequence[Vector],
    stages: Sequence[str],
    devices: Sequence[jax.Device],
) -> Iterator[Descended]:
    """The problems' likelihoods must have one structure. `stages` name their steps."""
    loss, members = StackedLikelihoods.of(list(map(_stackable, problems)), problems[0].count)
    lower = np.min([problem.lower for problem in problems], axis=0)
    upper = np.max([problem.upper for problem in problems], axis=0)
    limits = Limits.of(problems[0])._replace(lower=lower, upper=upper)
    per_device = -(-len(problems) // len(devices))
    parallel = ParallelDescents(limits, devices, most=1 << (per_device - 1).bit_length())
    for part, (descents, _) in parallel.descend(loss, list(zip(members, starts, strict=True))):
        for i, (problem, stage) in enumerate(zip(problems[part], stages[part], strict=True)):
            z = np.clip(descents.z[i], problem.lower, problem.upper)
            yield Descended(z, float(descents.cost[i]), accepted_steps(stage, descents.path[i]))


def fit_together(problems: Mapping[int, Problem]) -> Iterator[tuple[int, Result, list[Step]]]:
    """By position, the results of those that are alike and turn out well, with their steps.

    Each is finished on the host, so that it is refined and judged as a fit of its own would be.
    """
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for position, problem in problems.items():
        if can_be_stacked(problem):
            leaves, structure = jax.tree.flatten(_stackable(problem))
            groups[structure, tuple(map(np.shape, leaves))].append(position)
    for positions in (group for group in groups.values() if len(group) >= FEWEST_STACKED):
        alike = [problems[position] for position in positions]
        starts, stages = [problem.start for problem in alike], ["descent"] * len(alike)
        ends = descend_together(alike, starts, stages, jax.devices())
        for position, problem, end in zip(positions, alike, ends, strict=True):
            if np.isfinite(end.cost) and (finished := _finished(problem, end)):
                yield position, *finished


def _finished(problem: Problem, end: Descended) -> tuple[Result, list[Step]] | None:
    """None if it may be stuck: the whole search of `fit` then looks further."""
    search, latent = Search(steps=end.steps), problem.start_latent(end.z)
    result = search.solve(problem, end.z, "descent", latent=latent, near=True)
    if result is None or result.status.failed:
        return None
    result = conclude(search, iter([result]))
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return None if result.warrants_rescue else (result, search.steps)
