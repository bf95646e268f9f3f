"""The best model in the library's own elements, after a trial of the laws that no slot holds."""

import dataclasses
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from jaxsid._core.errors import InputError
from jaxsid._inference.discovery.assembly import Assembled, assembled, with_terms
from jaxsid._inference.discovery.evidence import Misfit, closer
from jaxsid._inference.discovery.places import Ends
from jaxsid._inference.discovery.relatives import exchanges
from jaxsid._inference.discovery.stepwise import Ranked, Stepwise
from jaxsid._inference.discovery.trials import unstrained
from jaxsid._inference.learning import with_learned_laws
from jaxsid._inference.search.descent import Search
from jaxsid._inference.searching import checked_problem
from jaxsid._inference.uncertainty.scales import unknowns_spared
from jaxsid._likelihood import variants
from jaxsid._likelihood.setup import Setup
from jaxsid._likelihood.states import adopted, initial_values
from jaxsid._models.parameters import restarted
from jaxsid._structures.elements.joints import Iwan
from jaxsid._structures.structure import Structure

_RANKED = 20  # rivals that are kept
_DOUBTED = 1.5  # the excess of a residual, from which larger laws are tried
_STEPS = 30  # of a descent with one of those


@dataclass(frozen=True)
class Candidate:
    """A term that `discover` has weighed.

    Attributes:
        kind: The name of its element's class, such as `"Cubic"`.
        link: The points that it joins, with None for the ground. A `Distortion` has its channel,
            and a link of unknown shape its new `Point`, beside None.
        probability: That the structure has it, if one of the models that were tried is right.
        gain: The natural logarithm of the evidence for the best model with it, over that without.
    """

    kind: str
    link: Ends
    probability: float
    gain: float


class Form(NamedTuple):
    """A structure with its terms, and starts near its optimum."""

    terms: list[Assembled]
    model: Structure
    setup: Setup
    x0: list[dict[str, float]]
    misfit: Misfit
    unknowns: float  # of the terms, in effect


class Conclusion:
    """`terms` holds the candidates that the `form` has, by name, and `others` the rest."""

    def __init__(self, search: Stepwise, relatives: Collection[type]) -> None:
        self.search, best, bench = search, search.best, search.bench
        self.structure, self.setup = bench.slots.structure, bench.setup
        built = assembled(best.terms, bench.slots.places, self.structure, self.setup.params)
        unknowns = sum(len(term.unknowns) for term in best.terms)
        self.form = Form(built, *self._set_up(built), best.x0, best.misfit, unknowns)
        added, rivals = search.ranking()
        pairs = zip(added, built, strict=True)
        self.terms = {term.name: _candidate(ranked, term.link) for ranked, term in pairs}
        self.others = [_candidate(one, _link_of(one)) for one in rivals[:_RANKED]]
        is_doubted = best.misfit.has_pattern or best.misfit.excess > _DOUBTED
        for replaced, new in exchanges(best.terms, built, relatives, is_doubted):
            bench.search.progress.show(f"trying {type(new.element).__name__}")
            if self.terms.keys() >= set(names := [built[i].name for i in replaced]):
                self._try(names, new)

    def _set_up(self, terms: list[Assembled]) -> tuple[Structure, Setup]:
        model, params = with_terms(self.structure, terms), dict(self.search.best.params)
        for term in terms:
            params |= term.params
        # The data cannot show where each of a joint's many sliders starts.
        joints = tuple(f"{term.name}." for term in terms if isinstance(term.element, Iwan))
        setup = unstrained(self.setup, [name for name in model.states if name.startswith(joints)])
        return model, dataclasses.replace(setup, params=params)

    def _fitted(self, terms: list[Assembled]) -> Form | None:
        """With the numerics of the search, so that the costs can be compared."""
        (model, setup), best = self._set_up(terms), self.search.best
        try:
            setup = with_learned_laws(model, setup, x0=best.x0)
        except InputError:  # it is not finite at its start
            return None
        problem = checked_problem(model, setup)
        z = adopted(problem, problem.start, best.x0)
        result = Search().solve(variants.like(problem, z, best.numerics, False), z, "trial", _STEPS)
        if result is None:
            return None
        estimates = restarted(setup.params, problem.parameters.results(result.point.z))
        spared = unknowns_spared(problem, result.point)
        unknowns = problem.parameters.size - spared - self.setup.parameters().size
        setup, x0 = (
            dataclasses.replace(setup, params=estimates),
            initial_values(problem, result.point),
        )
        return Form(terms, model, setup, x0, Misfit.of(result), unknowns)

    def _try(self, names: list[str], new: Assembled) -> None:
        """One law in the place of the terms with these names. They share out their probability."""
        old, evidence = self.form, self.search.evidence
        terms = [new if t.name == names[0] else t for t in old.terms if t.name not in names[1:]]
        if (rival := self._fitted(terms)) is None:
            return
        judge = closer(old.misfit, rival.misfit)
        gain = evidence.cost(old.misfit, judge) - evidence.cost(rival.misfit, judge)
        gain -= evidence.price(rival.unknowns - old.unknowns, len(terms) - len(old.terms), judge)
        share = 1 / (1 + math.exp(min(-gain, 700)))
        surest = max(self.terms[name].probability for name in names)
        candidate = Candidate(type(new.element).__name__, new.link, share * surest, gain)
        for name in names:
            was = self.terms[name]
            probability = was.probability * (1 - share)
            self.terms[name] = Candidate(was.kind, was.link, probability, min(was.gain, -gain))
        if gain > 0:
            self.others += [self.terms.pop(name) for name in names]
            self.form, self.terms[new.name] = rival, candidate
        else:
            self.others.append(candidate)


def _link_of(ranked: Ranked) -> Ends:
    a, b = ranked.term.place.ends
    return (b, a) if ranked.term.side < 0 and b is not None else (a, b)


def _candidate(ranked: Ranked, link: Ends) -> Candidate:
    return Candidate(ranked.term.kind.name, link, ranked.probability, ranked.gain)
