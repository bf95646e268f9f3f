"""The problem of a large structure, with a reduced model for each data set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxsid._core.errors import InputError, listed
from jaxsid._core.types import Matrix, Vector
from jaxsid._data.dataset import DataSet
from jaxsid._data.record import Record, time_records
from jaxsid._integrate.solver import steps_reduced
from jaxsid._likelihood.problem import Problem, Reduction
from jaxsid._likelihood.setup import Setup
from jaxsid._likelihood.states import adopted
from jaxsid._likelihood.term import StateEstimates
from jaxsid._models.dynamics import known_states
from jaxsid._models.model import Model
from jaxsid._structures.reduction.basis import Anchor, Reach, build_basis
from jaxsid._structures.reduction.mechanics import ReducedMechanics, motions_of
from jaxsid._structures.sparse_modes import Columns
from jaxsid._structures.structure import Structure, reducible

States = Sequence[Mapping[str, float]]  # by data set


@dataclass(frozen=True, eq=False)
class _Reduced:
    """One data set's model."""

    mechanics: ReducedMechanics
    reach: Reach
    at_start: Columns  # the modes there, which every later basis holds too


@dataclass(frozen=True, eq=False)
class ReducedModels(Reduction):
    structure: Structure
    setup: Setup
    models: tuple[_Reduced | None, ...]  # None where the structure is solved in full

    @property
    def is_complete(self) -> bool:
        return all(one is None or one.mechanics.basis.complete for one in self.models)

    @property
    def basis_size(self) -> int:
        return max(one.mechanics.n for one in self.models if one)

    def problem(self) -> Problem:
        models, data = [], list(self.setup.data)
        for i, one in enumerate(self.models):
            models.append(self.structure.with_mechanics(one.mechanics) if one else self.structure)
            if one and (record := time_records(data).get(i)) is not None:
                models[i], data[i] = _started(models[i], one.mechanics, record)
        problem = replace(self.setup, data=tuple(data)).problem_of(models)
        return replace(problem, reduction=self)

    def lean(self) -> Problem | None:
        if not all(one and not one.reach.driven for one in self.models):
            return None
        models = [replace(one, mechanics=one.mechanics.lean()) for one in self.models if one]
        if not any(one.mechanics.kept for one in models):
            return None
        return replace(self, models=tuple(models)).problem()

    def renewed(self, z: Vector, x0: States, enlarged: bool) -> tuple[Problem, Vector]:
        models = []
        for i, one in enumerate(self.models):
            if one is not None:
                last = one.mechanics.basis
                sizes, grows = last.sizes, not last.complete
                anchor = _anchor(self.structure, self.setup, i, z)._replace(earlier=one.at_start)
                doublings = sizes.doublings + (enlarged and grows)
                basis = build_basis(one.mechanics.full, anchor, one.reach, doublings, last)
                if enlarged and grows and not basis.complete and basis.sizes.shapes <= sizes.shapes:
                    raise InputError("It has as many shapes as a reduced model can.")
                mechanics = ReducedMechanics(one.mechanics.full, basis)
                one = replace(one, mechanics=mechanics)
            models.append(one)
        renewed = replace(self, models=tuple(models))
        problem = renewed.problem()
        pairs = zip(models, x0, strict=True)
        own = [one.mechanics.projected_state(x) if one and x else x for one, x in pairs]
        return problem, adopted(problem, z, own)

    def expanded(self, x0: States, fitted: States) -> list[dict[str, float]]:
        found = [dict(states) for states in x0]
        for i, one in enumerate(self.models):
            if one is not None and x0[i]:
                known = {**one.mechanics.projected_state(fitted[i]), **x0[i]}
                states = {name: (known[name], 0.0) for name in one.mechanics.states}
                whole = self.in_full(i, states, (), np.zeros((0, 0)))
                found[i] = {name: x for name, (x, _) in whole.items()}
        return found

    def in_full(
        self, position: int, states: StateEstimates, unknown: Sequence[str], covariance: Matrix
    ) -> StateEstimates:
        if (one := self.models[position]) is None or not states:
            return states
        names, record = one.mechanics.full.states, time_records(self.setup.data)[position]
        columns = np.array([[name == other for other in unknown] for name in states], float)
        moves = one.mechanics.expanded(columns.reshape(len(states), -1))
        values = one.mechanics.expanded(np.array([[x] for x, _ in states.values()]))[:, 0]
        with np.errstate(invalid="ignore"):
            errors = np.sqrt(np.abs(((moves @ covariance) * moves).sum(1)))
        errors[np.isnan(errors)] = np.inf
        found = dict(zip(names, zip(values.tolist(), errors.tolist(), strict=True), strict=True))
        return found | {k: (float(x), 0.0) for k, x in known_states(self.structure, record).items()}


def problem_for(model: Model, setup: Setup) -> Problem:
    """As `Setup.problem`, but a large structure is reduced, at the start."""
    if (structure := reducible(model)) is None:
        return setup.problem(model)
    setup.tasks(model)  # it checks the values
    z = setup.parameters().start
    models = tuple(_first_model(structure, setup, i, z) for i in range(len(setup.data)))
    return (
        ReducedModels(structure, setup, models).problem() if any(models) else setup.problem(model)
    )


def _first_model(structure: Structure, setup: Setup, position: int, z: Vector) -> _Reduced | None:
    data, method = setup.data[position], setup.methods[position]
    if (reach := method.reach(data)) is None or not _can_follow(structure, setup, data):
        return None
    anchor = _anchor(structure, setup, position, z)
    if not structure.gains_by(reach.likely_shapes(len(anchor.nearby))):
        return None
    try:
        basis = build_basis(structure.mechanics, anchor, reach, 0)
    except InputError:  # it needs too many shapes, or has no modes at rest
        if structure.has_choice:
            return None
        raise
    if not structure.gains_by(basis.sizes.shapes):
        return None
    mechanics = ReducedMechanics(structure.mechanics, basis)
    return _Reduced(mechanics, reach, basis.followed.copy())


def _anchor(structure: Structure, setup: Setup, position: int, z: Vector) -> Anchor:
    parameters, motions = setup.parameters(), None
    record = time_records(setup.data).get(position)
    if record is not None and not isinstance(record.x0, str) and any(record.x0.values()):
        motions = motions_of(structure.mechanics, record.x0)
    return Anchor.of(parameters.binder(position), z[parameters.index(position)])._replace(
        motions=motions
    )


def _can_follow(structure: Structure, setup: Setup, data: DataSet) -> bool:
    if (record := time_records([data]).get(0)) is None:
        return True
    if not steps_reduced(structure, setup.solver):
        return False
    # A shape moves every degree of freedom, so their initial states are all known, or none is.
    mechanics = structure.mechanics
    given = known_states(structure, record).keys() - mechanics.others
    usable = len(given) in (0, 2 * mechanics.n)
    if not (usable or structure.has_choice):
        raise InputError(
            f"The record's `x0` gives {listed(sorted(given), 4)} and leaves the other states "
            "unknown, which a reduced model cannot follow. Give them all, or 'rest', or none."
        )
    return usable


def _started(
    small: Structure, mechanics: ReducedMechanics, record: Record
) -> tuple[Structure, Record]:
    """With the record's initial state in the reduced model's terms.

    If it gives none, those of the modes that its samples can resolve are left unknown. The other
    shapes start in step with their loads.
    """
    if isinstance(record.x0, str):
        return small, record
    if record.x0.keys() - mechanics.others:
        return small, record.replace(x0=mechanics.projected_state(record.x0))
    fast = mechanics.basis.values > (np.pi / record.dt) ** 2
    fast[mechanics.resolved :] = True
    small.fast_states = tuple(np.flatnonzero(np.tile(fast, 2)).tolist())
    return small, record.replace(
        x0={small.states[i]: 0.0 for i in small.fast_states} | dict(record.x0)
    )
