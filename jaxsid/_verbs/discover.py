"""The verb `discover`."""

import math
import warnings
from collections.abc import Sequence

from jaxsid._core.errors import InputError, listed, unknown_name
from jaxsid._core.types import Params
from jaxsid._core.views import Diagnostic
from jaxsid._inference.discovery.conclusion import Candidate, Conclusion
from jaxsid._inference.discovery.of_modes import (
    weighted_by_size,
    with_bounded_modes,
    with_final_weights,
)
from jaxsid._inference.discovery.places import Ends, is_made_of_modes, places_of
from jaxsid._inference.discovery.relatives import RELATIVES
from jaxsid._inference.discovery.slots import Slots
from jaxsid._inference.discovery.stepwise import MOST_TERMS, Stepwise
from jaxsid._inference.discovery.trials import Bench
from jaxsid._inference.learning import with_learned_laws
from jaxsid._inference.searching import search_for
from jaxsid._integrate.solver import SolverLike
from jaxsid._likelihood.setup import DataLike, MethodLike, Setup
from jaxsid._models.model import Model
from jaxsid._models.parameters import restarted
from jaxsid._models.staging import reusing_traces
from jaxsid._report.code import as_code
from jaxsid._results.discovery import Discovery
from jaxsid._results.fit import fit_of_result
from jaxsid._structures.kinds import CHANNEL_KINDS, LINK_KINDS
from jaxsid._structures.structure import Structure, require_structure

_SURE = 0.9  # the probability below which a term is said to be in doubt
_NEAR_IF_LEAN = 0.5  # errors that allow for the misfit, from the optimum of the final fit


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
    if not any(one.peaks() for one in setup.data):
        raise InputError(
            "Modes and frequency responses describe a linear structure, so they cannot show a "
            "nonlinear term. Give time records or stepped sines."
        )
    with reusing_traces():
        setup = with_learned_laws(structure, setup)
        searched = setup
        if is_made_of_modes(structure):
            searched = weighted_by_size(with_bounded_modes(setup))
        [task, *_] = setup.tasks(structure)
        places = places_of(structure, task.binder(task.start), setup.data, links)
        in_slots = [kind for kind in (*LINK_KINDS, *CHANNEL_KINDS) if kind.element in allowed]
        slots = Slots(structure, places, any(kind.has_state for kind in in_slots))
        search = Stepwise(Bench(slots, searched), in_slots)
        is_whole = _run(search)
        try:
            relatives = allowed if is_whole and not search.effort.is_lean else set()
            return _discovery(search, relatives, is_weighted=searched.data is not setup.data)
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
    if all(known[name] in RELATIVES for name in names):
        raise InputError(
            f"{listed(names)} is tried only in the place of a simpler term. Add such kinds: 'Dahl' "
            "for a joint, or 'Cubic', 'Clearance' and 'Drag' for a learned law."
        )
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


def _discovery(search: Stepwise, relatives: set[type], is_weighted: bool) -> Discovery:
    found, structure = Conclusion(search, relatives), search.bench.slots.structure
    built, model, setup, x0, misfit, _ = found.form
    if is_weighted:
        setup = with_final_weights(setup, misfit)
    limit = search.effort.last_steps
    near = _NEAR_IF_LEAN * math.sqrt(misfit.excess) if search.effort.is_lean else 0.0
    result, steps = search_for(
        model, setup, rescue=False, max_iterations=limit, x0=x0, near_enough=near
    )
    fit = fit_of_result(model, setup, result, steps)
    terms = tuple(sorted(found.terms.values(), key=lambda term: -term.gain))
    ranking = sorted((*terms, *found.others), key=lambda one: (-one.probability, -one.gain))
    parts = [part for term in built for part in term.parts]
    code = as_code(structure, parts, restarted(setup.params, fit.params))
    is_linear = structure.mechanics.is_linear and all(x.kind.is_linear for x in search.best.terms)
    notes = _notes(terms, is_linear and misfit.has_pattern, search.effort.is_lean)
    return Discovery(terms, tuple(ranking), model, fit, code, is_linear and not notes, notes)


def _notes(
    terms: Sequence[Candidate], is_unexplained: bool, is_lean: bool
) -> tuple[Diagnostic, ...]:
    notes = []
    if doubtful := [term for term in terms if term.probability < _SURE]:
        weakest = min(doubtful, key=lambda term: term.probability)
        message = (
            f"The {weakest.kind} at {weakest.link[0]!r} has a probability of only "
            f"{weakest.probability:.2f}, so another term or none fits about as well. The errors "
            "take it as given. See `ranking`, and test harder, or with a sensor nearer it."
        )
        notes.append(Diagnostic("ambiguous", (), message))
    if len(terms) >= MOST_TERMS:
        message = (
            f"The search stopped at {MOST_TERMS} terms, and more may help. To go on, give it this "
            "result's `model` and `fit.params`."
        )
        notes.append(Diagnostic("model_error", (), message, "note"))
    if is_lean and terms:
        message = (
            "The data are large for this model, so the search tried three kinds for each term and "
            "kept each one that it added. Other kinds may fit as well, and the probabilities do "
            "not allow for those. Shorter records get a thorough search."
        )
        notes.append(Diagnostic("ambiguous", (), message, "note"))
    if is_unexplained:
        message = (
            "No nonlinear term was found, but the residual has a pattern that may hide one. Check "
            "the start, and that the model has all its modes and inputs."
        )
        notes.append(Diagnostic("model_error", (), message))
    return tuple(notes)
