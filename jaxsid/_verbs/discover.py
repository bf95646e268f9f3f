"""The verb `discover`."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from jaxsid._core.errors import InputError, unknown_name
from jaxsid._core.types import Params
from jaxsid._core.views import Diagnostic
from jaxsid._data.record import Record
from jaxsid._data.stepped_sine import SteppedSine
from jaxsid._inference.discovery.assembly import Assembled, assembled, with_terms
from jaxsid._inference.discovery.places import Ends, places_of
from jaxsid._inference.discovery.relatives import RELATIVES, exchanges
from jaxsid._inference.discovery.slots import Slots
from jaxsid._inference.discovery.stepwise import MOST_TERMS, Ranked, Stepwise
from jaxsid._inference.discovery.trials import Bench, excess_of
from jaxsid._inference.learning import with_learned_laws
from jaxsid._inference.search.descent import Result
from jaxsid._inference.searching import search_for
from jaxsid._inference.uncertainty.scales import unknowns_spared
from jaxsid._integrate.solver import SolverLike
from jaxsid._likelihood.setup import DataLike, MethodLike, Setup
from jaxsid._models.model import Model
from jaxsid._models.parameters import restarted
from jaxsid._models.staging import reusing_traces
from jaxsid._report.code import as_code
from jaxsid._results.discovery import Candidate, Discovery
from jaxsid._results.fit import Fit, fit_of_result
from jaxsid._structures.kinds import CHANNEL_KINDS, LINK_KINDS
from jaxsid._structures.structure import Structure, require_structure

_RANKED = 20  # rivals that are kept
_DOUBTED = 1.5  # the excess of a residual, from which larger laws are tried
_SURE = 0.9  # the probability below which a term is said to be in doubt


def discover(
    model: Model,
    data: DataLike,
    params: Params,
    *,
    links: Sequence[Ends] | None = None,
    kinds: Sequence[str | type] | None = None,
    method: MethodLike = None,
    solver: SolverLike = None,
) -> Discovery:
    """Find where a structure is nonlinear, and in what way; and fit it with those terms.

    Args:
        model: A `Structure` with all that you know of, which is usually its linear part.
        data: Records, stepped sines or a list of both. Other data may go beside them.
        params: As for `fit`.
        links: The places to try, as pairs of points, with None for the ground. By default they are
            all that are plausible, and the inputs and sensors. In a model of modes, the default
            is links whose shapes are found too.
        kinds: The elements to try, as classes or their names. By default they are all that suit.
        method: As for `fit`; one that has a likelihood.
        solver: As for `fit`.

    Returns:
        A `Discovery`. Print it for the terms, their probabilities, and the model as code.
    """
    structure, allowed = _checked_structure(model), _checked_kinds(kinds)
    setup = Setup.of(data, params, method, solver)
    if not any(isinstance(one, Record | SteppedSine) for one in setup.data):
        raise InputError(
            "Modes and frequency responses describe a linear structure, so they cannot show a "
            "nonlinear term. Give time records or stepped sines."
        )
    with reusing_traces():
        setup = with_learned_laws(structure, setup)
        [task, *_] = setup.tasks(structure)
        places = places_of(structure, task.binder(task.start), setup.data, links)
        in_slots = [kind for kind in (*LINK_KINDS, *CHANNEL_KINDS) if kind.element in allowed]
        search = Stepwise(Bench(Slots(structure, places), setup), in_slots)
        is_whole = _run(search)
        try:
            return _concluded(structure, setup, search, allowed if is_whole else set())
        finally:
            search.bench.search.progress.clear()


def _checked_structure(model: Model) -> Structure:
    structure = require_structure(model, "`discover`")
    if structure.is_large:
        raise InputError(
            "The structure is too large to search in full. Give structure.reduced(params) in its "
            "place, and name the joints that you suspect in `links`."
        )
    return structure


def _checked_kinds(kinds: Sequence[str | type] | None) -> set[type]:
    known = {kind.name: kind.element for kind in (*LINK_KINDS, *CHANNEL_KINDS)}
    known |= {element.__name__: element for element in RELATIVES}
    if kinds is None:
        return set(known.values())
    if not isinstance(kinds, list | tuple | set) or not kinds:
        raise InputError("`kinds` must list elements, as in [el.Cubic, el.Friction] or ['Cubic'].")
    names = [kind.__name__ if isinstance(kind, type) else kind for kind in kinds]
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise unknown_name(name, known, "kind", "`discover`")
    return {known[name] for name in names}


def _run(search: Stepwise) -> bool:
    """Whether it ran to its end."""
    try:
        search.run()
    except KeyboardInterrupt:
        message = "Interrupted; the model has the terms that were found so far."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
        return False
    return True


class _Final(NamedTuple):
    terms: list[Assembled]
    model: Structure
    setup: Setup
    result: Result
    fit: Fit


def _fitted(structure: Structure, setup: Setup, search: Stepwise, terms: list[Assembled]) -> _Final:
    model, params = with_terms(structure, terms), dict(search.best.params)
    for term in terms:
        params |= term.params
    setup = with_learned_laws(model, dataclasses.replace(setup, params=params))
    result, steps = search_for(model, setup, rescue=False, x0=search.best.x0)
    return _Final(terms, model, setup, result, fit_of_result(model, setup, result, steps))


def _concluded(
    structure: Structure, setup: Setup, search: Stepwise, allowed: set[type]
) -> Discovery:
    """Fit the best model in its own elements, and then try the laws that no slot holds."""
    best, places = search.best, search.bench.slots.places
    built = assembled(best.terms, places, structure, setup.params)
    final, (added, rivals) = _fitted(structure, setup, search, built), search.ranking()
    found = {
        old.name: _candidate(ranked, old.link) for ranked, old in zip(added, built, strict=True)
    }
    others = [_candidate(one, _link_of(one)) for one in rivals[:_RANKED]]
    is_doubted = best.has_pattern or best.excess > _DOUBTED
    for replaced, new in exchanges(best.terms, built, allowed, is_doubted):
        names = [built[i].name for i in replaced]
        if not found.keys() >= set(names):
            continue
        terms = [new if t.name == names[0] else t for t in final.terms if t.name not in names[1:]]
        try:
            rival = _fitted(structure, setup, search, terms)
        except InputError:  # it is not finite at its start
            continue
        gain = _gain(search, final, rival)
        share = 1 / (1 + math.exp(min(-gain, 700)))
        surest = max(found[name].probability for name in names)
        candidate = Candidate(type(new.element).__name__, new.link, share * surest, gain)
        for name in names:
            old = found[name]
            found[name] = Candidate(
                old.kind, old.link, old.probability * (1 - share), min(old.gain, -gain)
            )
        if gain > 0:
            others += [found.pop(name) for name in names]
            final, found[new.name] = rival, candidate
        else:
            others.append(candidate)
    terms = tuple(found[term.name] for term in final.terms)
    ranking = tuple(sorted((*terms, *others), key=lambda one: (-one.probability, -one.gain)))
    parts = [part for term in final.terms for part in term.parts]
    code = as_code(structure, parts, restarted(final.setup.params, final.fit.params))
    is_linear = structure.mechanics.is_linear and all(term.kind.is_linear for term in best.terms)
    notes = _notes(terms, is_linear and best.has_pattern)
    return Discovery(terms, ranking, final.model, final.fit, code, is_linear and not notes, notes)


def _gain(search: Stepwise, old: _Final, new: _Final) -> float:
    """In log evidence, as the search reckons it, with the unknowns that each has in effect."""
    if new.result.status.failed:
        return -math.inf
    before, after = (_without_priors(one) for one in (old, new))
    excess = excess_of((old if before[0] < after[0] else new).result)
    price = search.price(after[1] - before[1], len(new.terms) - len(old.terms), excess)
    return (before[0] - after[0]) / excess - price


def _without_priors(final: _Final) -> tuple[float, float]:
    """The data's cost, and the number of parameters in effect."""
    problem, point = final.result.problem, final.result.point
    spared = unknowns_spared(problem, point, final.result.uncertainty.plain)
    return point.at.cost - problem.priors.quadratic(point.z)[0], problem.parameters.size - spared


def _link_of(ranked: Ranked) -> Ends:
    place, is_reversed = ranked.term.place, ranked.term.side < 0
    a, b = place.ends
    return (b, a) if is_reversed and b is not None else (a, b)


def _candidate(ranked: Ranked, link: Ends) -> Candidate:
    return Candidate(ranked.term.kind.name, link, ranked.probability, ranked.gain)


def _notes(terms: Sequence[Candidate], is_unexplained: bool) -> tuple[Diagnostic, ...]:
    notes = []
    if doubtful := [term for term in terms if term.probability < _SURE]:
        weakest = min(doubtful, key=lambda term: term.probability)
        message = (
            f"The {weakest.kind} at {weakest.link[0]!r} has a probability of only "
            f"{weakest.probability:.2f}, so another term or none fits about as well. The errors "
            "take it as given. See `ranking`, and test at a higher level or with a sensor nearer it."
        )
        notes.append(Diagnostic("ambiguous", (), message))
    if len(terms) >= MOST_TERMS:
        message = (
            f"The search stopped at {MOST_TERMS} terms, and more may help. To go on, give it this "
            "result's `model` and `fit.params`."
        )
        notes.append(Diagnostic("model_error", (), message, "note"))
    if is_unexplained:
        message = (
            "No nonlinear term was found, but the residual has a pattern, so the structure may have "
            "one that this hides. Check the start, and that the model has all its modes and inputs."
        )
        notes.append(Diagnostic("model_error", (), message))
    return tuple(notes)
