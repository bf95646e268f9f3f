"""Fits of the structure with some terms in its slots."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from jaxsid._core.threads import quiet_blas, side_by_side
from jaxsid._core.types import ParamDict
from jaxsid._data.record import time_records
from jaxsid._inference.discovery.addition import Addition
from jaxsid._inference.discovery.effort import Effort
from jaxsid._inference.discovery.evidence import Misfit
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
_REFINEMENTS, _LEEWAY = 3, 3.0  # at most so many, for an error of so many times what a fit allows
_NEAR_ENOUGH = 0.5  # standard errors from an optimum, which leaves 0.12 of the cost
_NEAR_IF_LEAN = 1.5  # errors that allow for the misfit, which leaves a twentieth of a link's price


class Trial(NamedTuple):
    terms: tuple[Addition, ...]
    params: ParamDict  # the user's, which start at their estimates
    x0: list[dict[str, float]]
    misfit: Misfit
    has_converged: bool
    numerics: tuple[Term, ...]  # whose substeps and the like suit it

    @property
    def cost(self) -> float:
        return self.misfit.cost

    @property
    def key(self) -> frozenset:
        return frozenset(term.key for term in self.terms)


class Bench:
    """It sets up and fits each trial."""

    def __init__(self, slots: Slots, setup: Setup) -> None:
        self.slots, self.setup, self.search = slots, setup, Search(needs_errors=False)
        self.capacity = self._capacity(_SLOTS_AT_ONCE)
        self._given = self.problem(None, ())
        require_likelihood(self._given)
        self.count = self._given.count  # of the measured values
        states = len(slots.model(self.capacity.slots).states)
        self.effort = Effort.suiting(self.count, len(self._given.start), states)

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
        # Only the final fit estimates how the added links start.
        setup = unstrained(self.setup, [name for name in model.states if name.startswith(FREE)])
        setup = dataclasses.replace(setup, params=params)
        problem = checked_problem(model, setup)
        problem = dataclasses.replace(problem, early_stop_distance=_NEAR_ENOUGH)
        if base is None:
            return problem
        if self.effort.is_lean:
            distance = _NEAR_IF_LEAN * math.sqrt(base.misfit.excess)
            problem = dataclasses.replace(problem, early_stop_distance=distance)
        z = adopted(problem, problem.start, base.x0)
        return variants.like(dataclasses.replace(problem, start=z), z, base.numerics, rough)

    def linear(self) -> Trial:
        """The structure as it was given. A poor start is rescued, but the fit may stay poor.

        Measured modes are a good start, even if the records are far from linear.
        """
        rescue = min(max(method.rescue_starts for method in self.setup.methods), 1)
        if self.slots.places.is_shaped:
            rescue, self.search.limit = 0, self.effort.more_steps
        found = candidates(self.search, self._given, iter(()), rescue, starts=1, particular=False)
        return self.polish(self._trial((), choose(list(found))), self.search.limit)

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
                problem, problem.start, "trial", steps, latent=problem.start_latent(problem.start)
            )
            return result and self._trial(terms, result)

        found = self.each(refit, ((terms, self.problem(base, terms)) for terms in sets))
        return [trial for trial in found if trial is not None]

    def polish(self, trial: Trial, steps: int) -> Trial:
        """To its optimum, with numerics that are accurate enough to compare its cost."""
        problem, search = self.problem(trial, trial.terms), Search(progress=self.search.progress)
        with problem.sharing_cores():
            point = problem.evaluate(problem.start)
            for _ in range(_REFINEMENTS):
                finer, _ = variants.refined(
                    problem, point, _LEEWAY * math.sqrt(trial.misfit.excess)
                )
                if finer is problem and trial.has_converged:
                    break
                if (
                    result := search.solve(
                        finer, point.z, "trial", steps, latent=point.latent, near=True
                    )
                ) is None:
                    break
                is_last = finer is problem or result.status.failed
                trial, problem, point = self._trial(trial.terms, result), finer, result.point
                if is_last:
                    break
        return trial

    def _trial(self, terms: Sequence[Addition], result: Result) -> Trial:
        problem, found = result.problem, result.problem.parameters.results(result.point.z)
        own = restarted(self.setup.params, {name: found[name] for name in self.setup.params})
        parts = np.split(found[FREE], np.cumsum([len(term.unknowns) for term in terms], dtype=int))
        fitted = tuple(term.with_unknowns(x) for term, x in zip(terms, parts, strict=False))
        return Trial(
            fitted,
            own,
            initial_values(problem, result.point),
            Misfit.of(result),
            not result.status.failed,
            problem.terms,
        )


def unstrained(setup: Setup, states: Sequence[str]) -> Setup:
    """With these states known to be zero at the start of each record."""
    data = list(setup.data)
    for i, record in time_records(data).items():
        if states and not isinstance(record.x0, str):
            data[i] = record.replace(x0={**record.x0, **dict.fromkeys(states, 0.0)})
    return dataclasses.replace(setup, data=tuple(data))
