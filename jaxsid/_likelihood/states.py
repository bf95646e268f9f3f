"""The initial states of a problem's records, among its unknowns and apart from them."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxsid._core.types import Matrix, Vector
from jaxsid._likelihood.problem import Evaluation, Problem
from jaxsid._likelihood.term import InitialStates, StateEstimates


def initial_states(problem: Problem, point: Evaluation, covariance: Matrix) -> list[StateEstimates]:
    """By data set, each initial state and its error. A reduced model gives its structure's."""
    found = []
    for i, (term, unknowns) in enumerate(problem.parts(point.z)):
        block, states = covariance[np.ix_(problem.indices[i], problem.indices[i])], {}
        if isinstance(term, InitialStates):
            states = term.initial_states(unknowns, point.parts[i], block)
        if problem.reduction is not None:
            own = slice(len(block) - len(term.own), None)
            names = [unknown.name for unknown in term.own]
            states = problem.reduction.in_full(i, states, names, block[own, own])
        found.append(states)
    return found


def initial_values(problem: Problem, point: Evaluation) -> list[dict[str, float]]:
    """The initial states without their errors."""
    found = initial_states(problem, point, np.zeros((len(point.z), len(point.z))))
    return [{name: value for name, (value, _) in x0.items()} for x0 in found]


def adopted(problem: Problem, z: Vector, x0: Sequence[Mapping[str, float]]) -> Vector:
    """This problem's unknowns, from the `z` and the initial states of another method's fit."""
    own = [
        x0[i].get(unknown.name, unknown.start)
        for i, term in enumerate(problem.terms)
        for unknown in term.own
    ]
    return np.append(z[: problem.parameters.size], own)
