"""Adding, dropping and exchanging terms by their evidence."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsid._inference.discovery.addition import Addition
from jaxsid._inference.discovery.evidence import Evidence, Misfit, closer
from jaxsid._inference.discovery.screening import Lead, Screen
from jaxsid._inference.discovery.trials import Bench, Trial
from jaxsid._structures.kinds import Kind

MOST_TERMS = 9
# Other kinds at the first leader's place that are refitted too; and the share of its gain that they
# must promise.
_RIVAL_KINDS, _RIVAL_SHARE = 4, 0.3
_PROMISING = 0.6  # of its price, that a lead must gain to first order
_DECISIVE = (
    0.35  # of cost for each value, which halves the residual's power and may end its pattern
)
# Of the best one's gain, within which a trial is worth finishing; by whether it has converged.
_NEAR = {True: 0.1, False: 0.5}
_IN_REACH = 10.0  # of score, likewise


class Ranked(NamedTuple):
    term: Addition
    probability: float  # that the structure has it
    gain: float  # in log evidence, of the best model that has it over the best that has not


class Stepwise:
    def __init__(self, bench: Bench, kinds: Sequence[Kind]) -> None:
        self.bench, self.effort, self.screen = bench, bench.effort, Screen(bench, kinds)
        self.trials: dict[frozenset, Trial] = {}  # the best of each set of terms
        self.leads: dict[frozenset, list[Lead]] = {}  # of the trials that have been screened
        self.best = self._keep(bench.linear())
        places, of_channels = bench.slots.places, sum(kind.of == "channel" for kind in kinds)
        links = 1 if places.is_shaped else sum(place.odds for place in places.links)
        choices = links * (len(kinds) - of_channels)
        choices += len(places.channels) * of_channels
        self.evidence = Evidence(bench.count, choices, self.best.misfit)

    def _score(self, trial: Trial, judge: Misfit) -> float:
        return self.evidence.score(trial.misfit, trial.terms, judge)

    def _keep(self, trial: Trial) -> Trial:
        known = self.trials.get(trial.key)
        if known is None or trial.cost < known.cost:
            self.trials[trial.key] = trial
        return self.trials[trial.key]

    def run(self) -> None:
        """Until no addition, and no dropping or exchange of one term, is an improvement."""
        visited = set()
        while self.best.key not in visited:
            current = self.best
            visited.add(current.key)
            if self.bench.slots.places.is_shaped:
                # In an exchange, such a link could stand in for several terms that are yet to come.
                self._extend(current)
                if self._choose().key != current.key:
                    continue
            for term in () if self.effort.is_lean else current.terms:
                rest = self._without(current, term)
                self._extend(rest)
                if self._choose().key != current.key:
                    break
            else:
                self._extend(current)
                self._choose()

    def _choose(self) -> Trial:
        for trial in sorted(self.trials.values(), key=lambda trial: -trial.cost):
            judge = closer(trial.misfit, self.best.misfit)
            if self._score(trial, judge) < self._score(self.best, judge):
                self.best = trial
        return self.best

    def _without(self, trial: Trial, dropped: Addition) -> Trial | None:
        if (key := trial.key - {dropped.key}) in self.trials:
            return self.trials[key]
        terms = [term for term in trial.terms if term is not dropped]
        found = self.bench.refits(trial, [terms], self.effort.first_steps)
        return self._keep(self.bench.polish(found[0], self.effort.more_steps)) if found else None

    def _extend(self, base: Trial | None) -> None:
        """Screen every further term, and refit the leaders."""
        if base is None or base.key in self.leads or len(base.terms) >= MOST_TERMS:
            return
        leads = self.leads[base.key] = self.screen.leads(base)
        new = [
            term
            for term, _ in self._leaders(base, leads)
            if base.key | {term.key} not in self.trials
        ]
        sets = [[*base.terms, term] for term in new]
        if sets and self.effort.is_lean and not base.has_converged:
            sets.append([*base.terms])  # or any term would be credited with the rest of its descent
        self._finish(base, self.bench.refits(base, sets, self.effort.first_steps))

    def _leaders(self, base: Trial, leads: Iterable[Lead]) -> list[Lead]:
        """Those that promise most."""
        judge = closer(base.misfit, self.best.misfit)
        now = self.evidence.cost(base.misfit, judge)

        def is_promising(lead: Lead) -> bool:
            """An unknown shape may gain far more than its start promises."""
            then = self.evidence.cost(base.misfit._replace(cost=base.cost - lead.gain), judge)
            unshaped = lead.term._replace(weights=None)
            is_decisive = lead.gain > _DECISIVE * self.bench.count
            return is_decisive or now - then > _PROMISING * self.evidence.price_of(unshaped, judge)

        promising = list(filter(is_promising, leads))
        promising.sort(key=lambda x: judge.excess * self.evidence.price_of(x.term, judge) - x.gain)
        if self.effort.is_lean:
            best_of_kind: dict[Kind, Lead] = {}
            for lead in promising:
                best_of_kind.setdefault(lead.term.kind, lead)
            return list(best_of_kind.values())[: self.effort.leaders]
        leaders, others = promising[: self.effort.leaders], promising[self.effort.leaders :]
        rivals = [
            lead
            for lead in others
            if lead.term.place == leaders[0].term.place
            and lead.gain > _RIVAL_SHARE * leaders[0].gain
        ]
        return leaders + rivals[:_RIVAL_KINDS]

    def _finish(self, base: Trial, trials: list[Trial]) -> None:
        """Those that may yet be the best descend further, with accurate numerics."""
        lowest = min(trial.cost for trial in (self.best, *trials))
        for rank, trial in enumerate(sorted(trials, key=lambda trial: trial.cost)):
            reach = max(
                _IN_REACH * trial.misfit.excess, _NEAR[trial.has_converged] * (base.cost - lowest)
            )
            is_afforded = rank == 0 or not self.effort.is_lean
            if is_afforded and trial.cost < min(lowest + reach, base.cost):
                trial = self.bench.polish(trial, self.effort.more_steps)
                lowest = min(lowest, trial.cost)
            if not any(term.hides_a_spring for term in trial.terms[len(base.terms) :]):
                self._keep(trial)

    def _promised(self) -> Iterator[Trial]:
        """The leads that were not refitted, with their gains to first order."""
        for key, leads in self.leads.items():
            base = self.trials[key]
            for term, gain in leads:
                if key | {term.key} not in self.trials:
                    misfit = base.misfit._replace(cost=base.cost - gain)
                    yield base._replace(terms=(*base.terms, term), misfit=misfit)

    def ranking(self) -> tuple[list[Ranked], list[Ranked]]:
        """The best model's terms in their order; and all the others, the likeliest first.

        A probability is the share of the evidence that the models with that term have. Leads that
        were not refitted count with their first-order gain.
        """
        best, judge = self.best, self.best.misfit
        models = [(trial.terms, self._score(trial, judge)) for trial in self.trials.values()]
        least = self._score(best, judge)  # a promise may be too good, and was not kept
        models += [(one.terms, max(self._score(one, judge), least)) for one in self._promised()]
        models.sort(key=lambda model: (model[0] is not best.terms, model[1]))
        scores = np.array([score for _, score in models])
        shares = np.exp(scores.min() - scores) / np.exp(scores.min() - scores).sum()
        identities = [_identities(terms) for terms, _ in models]
        found: dict[object, Ranked] = {}
        for (terms, _), own in zip(models, identities, strict=True):
            for term, identity in zip(terms, own, strict=True):
                if identity not in found:
                    has_it = np.array([identity in others for others in identities])
                    gain = scores[~has_it].min(initial=np.inf) - scores[has_it].min()
                    found[identity] = Ranked(
                        term, min(float(shares[has_it].sum()), 1.0), float(gain)
                    )
        ranked, count = list(found.values()), len(best.terms)
        return ranked[:count], sorted(ranked[count:], key=lambda one: -one.gain)


def _identities(terms: Sequence[Addition]) -> list[tuple]:
    """A link of unknown shape has no place, so it counts as the first or second of its kind."""
    found: list[tuple] = []
    for term in terms:
        earlier = sum(identity[0] == term.kind for identity in found)
        found.append((term.kind, earlier) if term.place.is_shaped else term.key)
    return found
