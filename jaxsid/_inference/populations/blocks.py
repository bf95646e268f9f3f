"""The normal equations of a population, solved data set by data set.

A data set's own unknowns meet the others' only through the common ones: the shared parameters, and
then the coefficients of the means. So each block is eliminated alone (a Schur complement).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxsid._core.algebra import invert
from jaxsid._core.types import Matrix, Vector
from jaxsid._inference.populations.layout import Layout, Positions
from jaxsid._likelihood.problem import Problem
from jaxsid._likelihood.quadratic import Quadratic

_ROUNDING = 1e-12  # of a curvature
_INVOLVED = 1e-4  # a block's unknown with a larger share in a flat direction is undetermined


class Normal(NamedTuple):
    """The distribution from which the specimens are drawn."""

    coefficients: Vector  # of the means
    precision: Matrix


class _Block(NamedTuple):
    places: Positions  # of its unknowns in `z`
    gradient: Vector
    curvature: Matrix
    coupling: Matrix  # with the common unknowns


class Equations(NamedTuple):
    cost: float  # with the population's part, but not its constant
    blocks: list[_Block]
    shared: Positions  # in `z`
    gradient: Vector  # by the common unknowns
    curvature: Matrix

    @staticmethod
    def of(
        problem: Problem, layout: Layout, z: Vector, parts: Sequence[Quadratic], normal: Normal
    ) -> "Equations":
        shared, drawn = problem.indices[0][layout.shared], len(layout.drawn)
        size, means = len(shared) + len(normal.coefficients), slice(len(shared), None)
        cost, of_priors, by_priors = problem.priors.quadratic(z)
        gradient, curvature, blocks = np.zeros(size), np.zeros((size, size)), []
        gradient[: len(shared)] = of_priors[shared] + sum(x.gradient[layout.shared] for x in parts)
        within = np.ix_(layout.shared, layout.shared)
        curvature[: len(shared), : len(shared)] = by_priors[np.ix_(shared, shared)] + sum(
            part.curvature[within] for part in parts
        )
        for part, index, design in zip(parts, problem.indices, layout.designs, strict=True):
            local = layout.local(len(index))
            own = index[local]
            block = _Block(
                own,
                part.gradient[local] + of_priors[own],
                part.curvature[np.ix_(local, local)] + by_priors[np.ix_(own, own)],
                np.zeros((len(local), size)),
            )
            deviation = z[own[:drawn]] - design @ normal.coefficients
            pull = normal.precision @ deviation
            cost += float(part.cost) + deviation @ pull / 2
            block.gradient[:drawn] += pull
            block.curvature[:drawn, :drawn] += normal.precision
            block.coupling[:, : len(shared)] = part.curvature[np.ix_(local, layout.shared)]
            block.coupling[:drawn, means] = -normal.precision @ design
            gradient[means] -= pull @ design
            curvature[means, means] += design.T @ normal.precision @ design
            blocks.append(block)
        is_finite = np.isfinite(cost + sum(block.curvature.sum() for block in blocks))
        return Equations(cost if is_finite else np.inf, blocks, shared, gradient, curvature)

    def solved(self, is_held: Bool[np.ndarray, " unknown"], damping: float = 0.0) -> "Elimination":
        """`damping` is Marquardt's. The means are linear, and need none."""

        def inverse(curvature: Matrix, held: np.ndarray) -> tuple[Matrix, np.ndarray]:
            found = invert(curvature * np.outer(~held, ~held))
            return found.matrix, found.undetermined & ~held

        is_shared = np.arange(len(self.gradient)) < len(self.shared)
        curvature = self.curvature + damping * np.diag(np.diag(self.curvature) * is_shared)
        gradient, inverses, follows = self.gradient.copy(), [], []
        undetermined = np.zeros(len(is_held), bool)
        for block in self.blocks:
            damped = block.curvature + damping * np.diag(np.diag(block.curvature))
            own, undetermined[block.places] = inverse(damped, is_held[block.places])
            follow = -own @ block.coupling
            gradient += block.gradient @ follow
            curvature = curvature + block.coupling.T @ follow
            inverses.append(own)
            follows.append(follow)
        # What the blocks can mimic leaves only rounding, which must not pass for data.
        is_lost = np.diag(curvature) <= _ROUNDING * np.diag(self.curvature)
        held = np.pad(is_held[self.shared], (0, (~is_shared).sum()))
        common, is_open = inverse(curvature * np.outer(~is_lost, ~is_lost), held)
        undetermined[self.shared] = is_open[is_shared]
        for block, follow in zip(self.blocks, follows, strict=True):
            moves = np.abs(follow[:, is_open]) * np.sqrt(np.diag(block.curvature))[:, None]
            sizes = np.sqrt(np.diag(self.curvature)[is_open] / len(self.blocks))
            undetermined[block.places] |= (moves > _INVOLVED * sizes).any(1)
        return Elimination(self, inverses, follows, gradient, common, undetermined, is_open)


class Elimination(NamedTuple):
    equations: Equations
    inverses: list[Matrix]  # of each block's curvature
    follows: list[Matrix]  # how each block's unknowns move with the common ones
    gradient: Vector  # by the common unknowns, when the others follow them
    common: Matrix  # their covariance
    undetermined: Bool[np.ndarray, " unknown"]
    is_open: Bool[np.ndarray, " common"]  # likewise

    def step(self) -> tuple[Vector, Vector, float]:
        """Of `z`, and of the means' coefficients; and the fall in cost that it promises."""
        blocks, shared = self.equations.blocks, self.equations.shared
        common, step = -self.common @ self.gradient, np.zeros(len(self.undetermined))
        step[shared], slope = common[: len(shared)], self.equations.gradient @ common
        for block, inverse, follow in zip(blocks, self.inverses, self.follows, strict=True):
            step[block.places] = follow @ common - inverse @ block.gradient
            slope += block.gradient @ step[block.places]
        return step, common[len(shared) :], float(-slope / 2)

    def covariance(self, positions: Sequence[int], index: Positions) -> Matrix:
        """Of the unknowns at `index` in `z`, which belong to these data sets or are shared."""
        shared, place = self.equations.shared, np.zeros(len(self.undetermined), int)
        place[index] = np.arange(len(index))
        follows = np.zeros((len(index), len(self.common)))
        follows[place[shared]] = np.eye(len(shared), len(self.common))
        owns = [place[self.equations.blocks[i].places] for i in positions]
        for i, own in zip(positions, owns, strict=True):
            follows[own] = self.follows[i]
        covariance = follows @ self.common @ follows.T
        for i, own in zip(positions, owns, strict=True):
            covariance[np.ix_(own, own)] += self.inverses[i]
        return covariance
