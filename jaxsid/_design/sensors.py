"""Choosing some sensors among candidates."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsid._core.algebra import invert
from jaxsid._core.errors import InputError, unknown_name
from jaxsid._core.types import Array, Matrix, Unknowns, Vector
from jaxsid._data.modes import Modes
from jaxsid._design.plan import Guess
from jaxsid._structures.modes import modes_at
from jaxsid._structures.reduction.basis import Anchor, Reach, build_basis
from jaxsid._structures.structure import Structure

Choice: TypeAlias = tuple[int, ...]
Information: TypeAlias = Callable[[Choice], Matrix]  # Fisher's matrix, from some candidates

_MOST_CHOICES = 3000  # that are all tried


def modal_information(
    structure: Structure, data: Modes, guess: Guess, candidates: Sequence[str]
) -> Information:
    """From the lowest elastic modes. A shape has unit length over the sensors that are chosen."""
    if data.frequency_sigma is None or data.shape_sigma is None:
        raise InputError(
            "The modes have no `frequency_sigma` or no `shape_sigma`, so their errors cannot be "
            "known. Give both, as in Modes(frequencies, frequency_sigma=0.01, shape_sigma=0.02)."
        )
    known = dict.fromkeys([*structure.dofs, *structure.mechanics.layout.points])
    for dof in candidates:
        if dof not in known:
            raise unknown_name(dof, known, "degree of freedom", "The structure")
    wanted = np.flatnonzero(data.frequencies[data.frequencies != 0] > 0)  # NaN keeps a place
    if structure.is_large:  # this basis has exact first derivatives, and no more are needed
        structure.check_values(guess.by_name(guess.values))
        anchor, reach = (
            Anchor.of(guess.by_name, np.asarray(guess.values)),
            Reach(0, wanted.max() + 1, False),
        )
        structure = structure.on_basis(build_basis(structure.mechanics, anchor, reach, 0))
    rigid = int((modes_at(structure, guess.by_name(guess.values), None, ()).frequencies == 0).sum())
    if rigid + wanted.max() >= structure.mechanics.resolved:
        raise InputError("The data have more modes than the structure has. Plan fewer.")

    def solve(z: Unknowns) -> tuple[tuple[Array, Array], Array]:
        found = modes_at(structure, guess.by_name(z), rigid + int(wanted.max()) + 1, candidates)
        shapes = jnp.stack([found.shapes[dof] for dof in candidates])[:, rigid + wanted]
        return (found.frequencies[rigid + wanted], shapes), shapes

    (of_frequencies, of_shapes), shapes = jax.device_get(
        jax.jacfwd(solve, has_aux=True)(guess.values)
    )
    used = data.frequencies > 0
    of_frequencies, levels = (
        of_frequencies / data.frequency_sigma[used, None],
        data.shape_sigma[used],
    )

    def information(choice: Choice) -> Matrix:
        part, jacobian = shapes[list(choice)], of_shapes[list(choice)]
        # Sensors that all sit near nodes of a mode see mostly noise, whatever `shape_sigma` says.
        lengths = np.maximum(np.linalg.norm(part, axis=0), 0.3 * np.abs(shapes).max(0) + 1e-300)
        unit = part / (np.linalg.norm(part, axis=0) + 1e-300)
        jacobian = jacobian - unit[..., None] * np.einsum("sm,smi->mi", unit, jacobian)
        rows = (jacobian / (lengths * levels)[:, None]).reshape(-1, jacobian.shape[-1])
        return of_frequencies.T @ of_frequencies + rows.T @ rows

    return information


def errors_of(information: Matrix, prior: Matrix) -> Vector:
    """Of the free entries, which come first; infinite for those that are undetermined."""
    inverse = invert(information + np.pad(prior, (0, len(information) - len(prior))))
    return np.where(inverse.undetermined, np.inf, np.sqrt(np.diag(inverse.matrix)))[: len(prior)]


def best_choice(score: Callable[[Choice], float], candidates: int, count: int) -> Choice:
    """With the least score: among all choices if they are few, and else by exchanges."""
    if math.comb(candidates, count) <= _MOST_CHOICES:
        return min(itertools.combinations(range(candidates), count), key=score)
    return by_exchanges(score, candidates, count)


def by_exchanges(score: Callable[[Choice], float], candidates: int, count: int) -> Choice:
    """Fedorov's: from a few starts, swap one sensor at a time for as long as that helps."""

    def improved(choice: Choice) -> Choice:
        while True:
            others = [j for j in range(candidates) if j not in choice]
            swaps = (tuple(sorted({*choice, j} - {i})) for i in choice for j in others)
            if not score(best := min(swaps, key=score, default=choice)) < score(choice):
                return choice
            choice = best

    greedy: Choice = ()
    for _ in range(count):
        greedy = min(
            (tuple(sorted({*greedy, j})) for j in range(candidates) if j not in greedy), key=score
        )
    draw = np.random.default_rng(0)
    random = (
        tuple(sorted(draw.choice(candidates, count, replace=False).tolist())) for _ in range(3)
    )
    return min(map(improved, [greedy, spread_out(candidates, count), *random]), key=score)


def spread_out(candidates: int, count: int) -> Choice:
    """Evenly through the list, ending with its last."""
    return tuple((i + 1) * candidates // count - 1 for i in range(count))
