"""Fits of the structure with some terms in its slots."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from jaxsid._core.algebra import flatness, invert
from jaxsid._core.threads import quiet_blas, side_by_side
from jaxsid._core.types import ParamDict, Vector
from jaxsid._data.record import time_records
from jaxsid._inference.discovery.addition import Addition
from jaxsid._inference.discovery.slots import FREE, Capacity, Slots
from jaxsid._inference.search.choice import choose
from jaxsid._inference.search.descent import Result, Search
from jaxsid._inference.search.rescue import candidates
from jaxsid._inference.searching import checked_problem
from jaxsid._likelihood import variants
from jaxsid._likelihood.problem import Problem, require_likelihood
from jaxsid._likelihood.setup import Setup
from jaxsid._likelihood.states import adopted, initial_values
from jaxsid._likelihood.term import Term
from jaxsid._models.parameters import restarted

Item = TypeVar("Item")
Found = TypeVar("Found")

_SLOTS_AT_ONCE = 3  # by which the structure grows, and is compiled anew
_VALUES_OF_SLOT = 4  # free ones: three for its law, and some to spare for screening
_NEAR_ENOUGH = 0.5  # standard errors from an optimum, which leaves 0.12 of the cost
# A misfit is no noise: whatever the length of a record, some of many candidates will explain a few
# per cent of it. So each channel's is taken to be worth no more than this many independent values.
_WAYS_OF_MISFIT = 100


class Trial(NamedTuple):
    terms: tuple[Addition, ...]
    params: ParamDict  # the user's, which start at their estimates
    x0: list[dict[str, float]]
    cost: float
    excess: (
        float  # the factor by which noise and misfit make differences of cost larger than they seem
    )
    has_pattern: bool  # whether its residual shows that something is still missing
    has_converged: bool
    numerics: tuple[Term, ...]  # whose substeps and the like suit it

    @property
    def key(self) -> frozenset:
        return frozenset(term.key for term in self.terms)


class Bench:
    """It sets up and fits each trial."""

    def __init__(self, slots: Slots, setup: Setup) -> None:
        self.slots, self.setup, self.search = slots, setup, Search()
        self.count = 0  # of the measured values
        self.capacity = self._capacity(_SLOTS_AT_ONCE)

    def _capacity(self, slots: int) -> Capacity:
        places = self.slots.places
        of_shape = len(places.points) - 1 if places.is_shaped else 0
        return Capacity(slots, slots * (_VALUES_OF_SLOT + of_shape))

    def room(self, terms: Sequence[Addition]) -> Capacity:
        """What is left beside these terms. The structure grows if no further one would fit."""
        slots = self.capacity.slots - sum(not term.place.is_channel for term in terms)
        unknowns = self.capacity.unknowns - sum(len(term.unknowns) for term in terms)
        if slots > 0 and unknowns >= self._capacity(1).unknowns:
            return Capacity(slots, unknowns)
        self.capacity = self._capacity(self.capacity.slots + _SLOTS_AT_ONCE)
        return self.room(terms)

    def problem(
        self,
        base: Trial | None,
        terms: Sequence[Addition],
        probes: Sequence[Sequence[Addition]] = (),
        rough: bool = False,
    ) -> Problem:
        """It starts where `base` has ended, and with those settings. For `probes`, see `Slots`."""
        model = self.slots.model(self.capacity.slots)
        params = {**(base or self.setup).params, **self.slots.params(self.capacity, terms, probes)}
        # The added links start unstrained. Only the final fit estimates that.
        unstrained, data = (
            {name: 0.0 for name in model.states if name.startswith(FREE)},
            list(self.setup.data),
        )
        for i, record in time_records(data).items():
            if not isinstance(record.x0, str):
                data[i] = record.replace(x0={**record.x0, **unstrained})
        setup = dataclasses.replace(self.setup, data=tuple(data), params=params)
        problem = checked_problem(model, setup)
        problem = dataclasses.replace(problem, early_stop_distance=_NEAR_ENOUGH)
        if base is None:
            return problem
        z = adopted(problem, problem.start, base.x0)
        return variants.like(dataclasses.replace(problem, start=z), z, base.numerics, rough)

    def linear(self) -> Trial:
        """The structure as it was given. A poor start is rescued, but the fit may stay poor."""
        problem = self.problem(None, ())
        require_likelihood(problem)
        self.count = problem.count
        rescue = min(max(method.rescue_starts for method in self.setup.methods), 1)
        found = candidates(self.search, problem, iter(()), rescue, starts=1, particular=False)
        return self._trial((), choose(list(found)))

    def each(self, function: Callable[[Item], Found], items: Iterable[Item]) -> list[Found]:
        """On all the cores, unless the data sets of each problem share those."""
        with quiet_blas:
            return (
                side_by_side(function, items)
                if len(self.setup.data) == 1
                else [*map(function, items)]
            )

    def refits(self, base: Trial, sets: Sequence[Sequence[Addition]], steps: int) -> list[Trial]:
        """For each set of terms, a descent with the numerics of `base`, if its loss is finite."""

        def refit(job: tuple[Sequence[Addition], Problem]) -> Trial | None:
            terms, problem = job
            result = Search(progress=self.search.progress).solve(
                problem, problem.start, "trial", steps
            )
            return result and self._trial(terms, result)

        found = self.each(refit, ((terms, self.problem(base, terms)) for terms in sets))
        return [trial for trial in found if trial is not None]

    def polish(self, trial: Trial, steps: int) -> Trial:
        """To its optimum, with numerics as accurate as its residual demands."""
        problem = self.problem(trial, trial.terms)
        search = Search(limit=steps, progress=self.search.progress)
        with problem.sharing_cores():
            result = search.solve(problem, problem.start, "trial", near=True)
            return trial if result is None else self._trial(trial.terms, search.refine(result))

    def _trial(self, terms: Sequence[Addition], result: Result) -> Trial:
        problem, found = result.problem, result.problem.parameters.results(result.point.z)
        own = restarted(self.setup.params, {name: found[name] for name in self.setup.params})
        parts = np.split(found[FREE], np.cumsum([len(term.unknowns) for term in terms], dtype=int))
        fitted = tuple(term.with_unknowns(x) for term, x in zip(terms, parts, strict=False))
        return Trial(
            fitted,
            own,
            initial_values(problem, result.point),
            result.cost,
            excess_of(result),
            _has_pattern(result),
            not result.status.failed,
            problem.terms,
        )


def _has_pattern(result: Result) -> bool:
    return result.poor or result.uncertainty.patterned


def excess_of(result: Result) -> float:
    """The mean ratio of the sandwich's variances to the plain ones, or more for a misfit."""
    problem, parts = result.problem, result.uncertainty.assessments
    information = problem.gather([part.information for part in parts])
    variance = problem.gather([part.variance for part in parts])
    sizes: Vector = np.diag(information)
    used = np.ix_(*[np.flatnonzero(sizes > flatness() ** 6 * sizes.max())] * 2)
    root = invert(information[used]).root
    ratio = np.trace(root.T @ variance[used] @ root) / max(root.shape[1], 1)
    channels = max(sum(len(part.noise) for part in parts), 1)
    of_misfit = problem.count / (_WAYS_OF_MISFIT * channels) if _has_pattern(result) else 1.0
    return float(np.fmax(max(of_misfit, 1.0), ratio))
