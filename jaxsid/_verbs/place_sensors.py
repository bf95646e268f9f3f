"""The verb `place_sensors`."""

import functools
from collections.abc import Sequence

import numpy as np

from jaxsid._core.errors import InputError, listed, whole_number
from jaxsid._core.types import Params
from jaxsid._data.modes import Modes, require_modes
from jaxsid._data.record import Record, time_records
from jaxsid._design import sensors
from jaxsid._design.plan import (
    Guess,
    planned_channels,
    record_information,
    require_exact_inputs,
    solver_for,
)
from jaxsid._integrate.solver import SolverLike
from jaxsid._models.model import Model, require_model
from jaxsid._results.designs import ErrorComparison, Placement
from jaxsid._structures.structure import require_structure


def place_sensors(
    model: Model,
    data: Record | Modes,
    params: Params,
    count: int,
    *,
    candidates: Sequence[str] | None = None,
    targets: Sequence[str] | None = None,
    solver: SolverLike = None,
) -> Placement:
    """Choose the `count` sensors with which a fit would have the least errors.

    Args:
        model: A `Model` or `Structure`.
        data: A planned record, with a `sigma` for each candidate output. Or `Modes` with both
            sigmas, which stand for as many of the structure's lowest modes.
        params: The expected values, as for `fit`.
        count: How many to choose.
        candidates: By default the outputs with a `sigma`; for modes, the degrees of freedom of
            their shapes, or else all.
        targets: The parameters whose errors count, by their geometric mean; by default all.
        solver: As for `simulate`.
    """
    guess = Guess.of(params)
    places, prior = guess.places(targets), np.asarray(guess.prior_curvature(guess.values))
    names, information = _candidates(require_model(model), data, guess, candidates, solver)
    if whole_number(count, "count") > len(names):
        raise InputError(
            f"`count` is {count}, but the candidates number {len(names)}. Ask for fewer."
        )
    faint = 1e-9 * information(
        tuple(range(len(names)))
    )  # it ranks choices that leave some undetermined

    @functools.cache
    def score(choice: sensors.Choice) -> float:
        return float(np.log(sensors.errors_of(information(choice) + faint, prior)[places]).mean())

    even, best = (
        sensors.spread_out(len(names), count),
        sensors.best_choice(score, len(names), count),
    )
    before, after = (sensors.errors_of(information(choice), prior) for choice in (even, best))
    if vague := [guess.names[i] for i in places if not np.isfinite(after[i])]:
        raise InputError(
            f"No choice of {count} sensor(s) determines {listed(vague, 8)}. Choose more, give "
            "those parameters priors, or leave them out of `targets`, as a sensor's own offset."
        )
    chosen = tuple(names[i] for i in best)
    title = f"Sensors at {listed(chosen, 12)}; before is {listed((names[i] for i in even), 12)}"
    comparison = ErrorComparison(
        title, guess.names, np.asarray(guess.values), before, after, (), (names, even, best)
    )
    return Placement(chosen, guess.results(after), guess.results(before), comparison)


def _candidates(
    model: Model,
    data: Record | Modes,
    guess: Guess,
    given: Sequence[str] | None,
    solver: SolverLike,
) -> tuple[Sequence[str], sensors.Information]:
    wanted = list(dict.fromkeys([given] if isinstance(given, str) else given or ()))
    if (record := time_records([data]).get(0)) is None:  # nothing can be simulated on it
        modes, structure = (
            require_modes(data, "`place_sensors`"),
            require_structure(model, "Modal data"),
        )
        names = wanted or list(modes.shapes or structure.dofs)
        return names, sensors.modal_information(structure, modes, guess, names)
    channels = planned_channels(model, record)
    require_exact_inputs(record, "`place_sensors`")
    for name in wanted:
        if name not in channels:
            raise InputError(f"The candidate {name!r} has no `sigma` in the record. Give it one.")
    chosen, names = solver_for(model, record, guess, solver), wanted or list(channels)
    each = np.asarray(record_information(model, record, guess, guess.values, chosen)[0])
    each = each[[channels.index(name) for name in names]]
    return names, lambda choice: each[list(choice)].sum(0)
