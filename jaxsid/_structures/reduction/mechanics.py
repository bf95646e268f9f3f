"""A structure's equations of motion, projected on a reduced basis."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, reduce
from operator import add
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxsid._compile.tracing import concretely, is_traced, numpy_for
from jaxsid._core.types import Array, Inputs, Outputs, Params, Scalar, Sparse, State
from jaxsid._models.values import evaluate
from jaxsid._structures.elements.base import Dof, Motion
from jaxsid._structures.mechanics import Equations, Mechanics
from jaxsid._structures.operators import Dense
from jaxsid._structures.reduction.basis import ReducedBasis
from jaxsid._structures.sparse import Share, SparseSum
from jaxsid._structures.sparse_modes import Columns


class ProjectedMatrix:
    """`V' A(p) V`. The shares that only scale with `p` are projected once."""

    def __init__(
        self,
        whole: SparseSum,
        rows_of: Callable[[np.ndarray], Columns],
        diagonal: Float[np.ndarray, " shape"],
        rigid: int = 0,
    ) -> None:
        """It adds `diagonal`. The first `rigid` shapes strain nothing, but for rounding."""
        self.scaled = [share for share in whole.shares if not callable(share.matrix)]
        self.varying = [(s, rows_of(s.rows)) for s in whole.shares if callable(s.matrix)]
        stack = np.zeros((len(self.scaled), len(diagonal), len(diagonal)))
        for share, block in zip(self.scaled, stack, strict=True):
            block[:] = _projected(share, rows_of(share.rows), rigid)
        self.diagonal, self.elastic = diagonal, np.arange(len(diagonal)) >= rigid
        with concretely():
            self.stack = jax.device_put(stack)

    def __call__(self, p: Params) -> Dense:
        strengths = [share.strength(p) for share in self.scaled]
        xp = numpy_for(strengths, p)
        stack = self.stack if xp is jnp else np.asarray(self.stack)
        matrix = xp.tensordot(xp.asarray(strengths, float), stack, 1) + np.diag(self.diagonal)
        for share, vectors in self.varying:
            kept = vectors * self.elastic
            matrix = matrix + share.strength(p) * (kept.T @ share.matrix(p) @ kept)
        return Dense(matrix)


def _projected(share: Share, vectors: Columns, rigid: int) -> Float[np.ndarray, "shape shape"]:
    block = share.projected(vectors)
    gross = np.abs(cast(Sparse, share.matrix).diagonal()) @ vectors[:, :rigid] ** 2
    unstrained = np.flatnonzero(np.abs(np.diag(block)[:rigid]) <= 1e-6 * gross)
    block[unstrained] = block[:, unstrained] = 0
    return block


class ReducedMechanics(Mechanics):
    """Its coordinates are the amounts of the shapes. Its layout is the whole structure's."""

    def __init__(self, full: Mechanics, basis: ReducedBasis) -> None:
        names = [f"shape {i + 1}" for i in range(basis.sizes.shapes)]
        super().__init__(full.layout, full.sensors, names)
        self.full, self.basis = full, basis
        self.free, self.resolved = self.n, basis.sizes.modes
        self.by_links, self.has_high_modes = False, True

    def lean(self) -> "ReducedMechanics":
        """The same, but its modes are found by condensing the stiffest shapes, if they are many."""
        kept = 2 * self.resolved
        if 2 * kept > self.n:
            return self
        lean = copy.copy(self)
        lean.kept = kept
        return lean

    def rows(self, positions: np.ndarray) -> Columns:
        """The shapes at those of the layout's degrees of freedom."""
        free = positions < self.full.free
        rows = self.basis.vectors[np.where(free, positions, 0)]
        rows[~free] = 0
        return rows

    def in_full(self, vectors: Float[Array, "shape column"]) -> Float[Array, "dof column"]:
        held = len(self.layout.order) - self.full.free
        return numpy_for(vectors).pad(self.basis.vectors @ vectors, ((0, held), (0, 0)))

    @cached_property
    def _mass_with_bases(self) -> ProjectedMatrix:
        """Its last rows and columns are those of the ground's shifts."""

        def rows_of(positions: np.ndarray) -> Columns:
            return np.hstack([self.rows(positions), self.full.base_shifts[positions]])

        added = np.pad(self.basis.added_mass, (0, len(self.bases)))
        return ProjectedMatrix(self.full.sparse.mass, rows_of if self.bases else self.rows, added)

    @property
    def mass(self) -> Callable[[Params], Dense]:
        return lambda p: Dense(self._mass_with_bases(p).matrix[: self.n, : self.n])

    def base_inertias(self, p: Params) -> Float[Array, "shape base"]:
        return self._mass_with_bases(p).matrix[: self.n, self.n :]

    @cached_property
    def damping(self) -> ProjectedMatrix:
        return ProjectedMatrix(self.full.sparse.damping, self.rows, np.zeros(self.n))

    @cached_property
    def stiffness(self) -> ProjectedMatrix:
        return self._stiffness(self.full.sparse.stiffness) if self.links else self.stiffness_at_rest

    @cached_property
    def stiffness_at_rest(self) -> ProjectedMatrix:
        return self._stiffness(self.full.sparse.stiffness_at_rest)

    def _stiffness(self, whole: SparseSum) -> ProjectedMatrix:
        basis = self.basis
        filling = ~basis.vectors.any(0)
        return ProjectedMatrix(
            whole, self.rows, filling * basis.values, int((basis.values == 0).sum())
        )

    def weighted_rows(
        self, ends: Sequence[Mapping[Dof, Scalar]], p: Params
    ) -> Float[Array, "sum shape"]:
        sums, positions, weights = self.entries(ends, p)
        parts = numpy_for(weights).asarray(weights, float)[:, None] * self.rows(positions)
        if is_traced(parts):
            return jnp.zeros((len(ends), self.n)).at[sums].add(parts)
        found = np.zeros((len(ends), self.n))
        np.add.at(found, sums, parts)
        return found

    def at(self, p: Params) -> "ReducedEquations":
        return ReducedEquations(self, p)

    def projected_state(self, x0: Mapping[str, Scalar]) -> dict[str, float]:
        """A state of the whole structure, in which what is left out is zero."""
        motions = np.pad(motions_of(self.full, x0), ((0, self.full.free - self.full.n), (0, 0)))
        amounts = self.basis.vectors.T @ (self.basis.mass @ motions)
        found = dict(zip(self.states, amounts.T.ravel().tolist(), strict=False))
        return found | {name: float(x0[name]) for name in self.others if name in x0}

    def expanded(self, states: Float[np.ndarray, "state column"]) -> Columns:
        """States of the whole structure, from those of this one."""
        n, shapes = self.n, self.basis.vectors[: self.full.n]
        return np.vstack([shapes @ states[:n], shapes @ states[n : 2 * n], states[2 * n :]])


def motions_of(mechanics: Mechanics, x0: Mapping[str, Scalar]) -> Float[np.ndarray, "mass 2"]:
    """The displacements and velocities in a state."""
    values = [x0.get(name, 0.0) for name in mechanics.states[: 2 * mechanics.n]]
    return np.array(values, float).reshape(2, -1).T


class ReducedEquations(Equations):
    mechanics: ReducedMechanics

    def coordinate(self, x: State, first: int, dof: Dof) -> Scalar:
        if self.layout.index[dof] >= self.layout.free:
            return 0.0
        row = self.mechanics.basis.vectors[self.layout.index[dof]]
        return (row * x[first : first + self.n]).sum()

    def load(self, motion: Motion, through: Array) -> Array:
        mechanics, forces = self.mechanics, self.forces(motion)
        acting = [jnp.asarray(reduce(add, parts), float) for parts in forces.values()]
        acting += [-jnp.asarray(base.acceleration(motion)) for base in mechanics.bases]
        if not acting:
            return jnp.zeros(len(through))
        shares = [mechanics.rows(np.array(list(forces), int)).T, mechanics.base_inertias(self.p)]
        return (through @ jnp.hstack(shares)) @ jnp.stack(acting)

    def sense(
        self, t: Scalar, x: State, u: Inputs, names: Sequence[str], a: PyTree = None
    ) -> Outputs:
        mechanics, n, p, motion = self.mechanics, self.n, self.p, self.motion(t, x, u)
        sensors = [mechanics.sensors[name] for name in names]
        ends = [mechanics.ends_of(sensor, p) for sensor in sensors]
        rows, orders = mechanics.weighted_rows(ends, p), np.array([s.order for s in sensors])
        if a is None and 2 in orders:
            a = self.accelerations(x, motion)
        offsets = [evaluate(sensor.offset, p) for sensor in sensors]
        readings = jnp.asarray(numpy_for(offsets).asarray(offsets, float))
        for order in np.unique(orders).tolist():
            amounts = a if order == 2 else x[order * n : (order + 1) * n]
            readings += (rows * (orders == order)[:, None]) @ amounts
        absolute = np.array([sensor.absolute and sensor.relative_to is None for sensor in sensors])
        if not (mechanics.bases and absolute.any()):
            return readings
        sums, positions, weights = mechanics.entries(ends, p)
        for base, shift in zip(mechanics.bases, mechanics.full.base_shifts.T, strict=True):
            shares = jnp.zeros(len(names)).at[sums].add(jnp.asarray(weights) * shift[positions])
            ground = [motion.z.get(f"{base.source}.{part}", 0.0) for part in "qv"]
            readings += (
                absolute * shares * jnp.asarray([*ground, base.acceleration(motion)])[orders]
            )
        return readings
