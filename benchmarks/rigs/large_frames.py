"""Frames of any size: as jaxsid's beams, and as sparse matrices that are assembled here."""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

import jaxsid as sid
from jaxsid import elements as el

MODULUS, AREA, INERTIA, MASS = 2.1e11, 6e-3, 4e-5, 150.0
STOREY, BAY = 3.0, 5.0


class Grid:
    """Storeys and bays on clamped feet. Each member is cut into `cuts` beams of lumped mass.

    The members are shared out among `groups`, each with a factor on its modulus.
    """

    def __init__(self, storeys, bays, cuts, groups):
        self.groups, self.places, self.beams = groups, {}, []
        members = [((i, j), (i, j + 1)) for j in range(storeys) for i in range(bays + 1)]
        members += [((i, j + 1), (i + 1, j + 1)) for j in range(storeys) for i in range(bays)]
        members.sort(key=lambda ends: (ends[1][1], ends[0][1]))
        for number, (a, b) in enumerate(members):
            names = [self.corner(*a), *(f"m{number}_{c}" for c in range(1, cuts)), self.corner(*b)]
            for name, place in zip(names, np.linspace(a, b, cuts + 1) * (BAY, STOREY), strict=True):
                self.places[name] = tuple(place)
            group = number * groups // len(members)
            self.beams += [(*ends, group) for ends in pairwise(names)]
        self.feet = [self.corner(i, 0) for i in range(bays + 1)]
        self.nodes = [name for name in self.places if name not in self.feet]
        self.dofs = [f"{node}.{axis}" for node in self.nodes for axis in ("x", "y", "rz")]
        self.index = {dof: i for i, dof in enumerate(self.dofs)}
        self.mass, self.stiffnesses = self._assembled()

    @staticmethod
    def corner(i, j):
        return f"n{i}_{j}"

    def _assembled(self):
        """From the textbook's element matrix."""
        first = {node: 3 * i for i, node in enumerate([*self.nodes, *self.feet])}
        rows = np.array(
            [[first[n] + k for n in (a, b) for k in range(3)] for a, b, _ in self.beams]
        )
        spans = np.array([np.subtract(self.places[b], self.places[a]) for a, b, _ in self.beams])
        lengths = np.linalg.norm(spans, axis=1)
        kinds, kind = np.unique(spans.round(9), axis=0, return_inverse=True)
        blocks = np.array([_element(span) for span in kinds])[kind.ravel()]
        size, free = 3 * len(first), len(self.dofs)
        lumps = np.bincount(rows[:, [0, 1, 3, 4]].ravel(), np.repeat(MASS * lengths / 2, 4), size)
        owners, stiffnesses = np.array([group for *_, group in self.beams]), []
        for chosen in (owners == group for group in range(self.groups)):
            where = np.repeat(rows[chosen], 6, axis=1).ravel(), np.tile(rows[chosen], 6).ravel()
            whole = sparse.csr_array((blocks[chosen].ravel(), where), shape=(size, size))
            stiffnesses.append(whole[:free, :free])
        return sparse.diags_array(lumps[:free]).tocsr(), stiffnesses

    def stiffness(self, factors):
        return sum(f * k for f, k in zip(factors, self.stiffnesses, strict=True)).tocsc()

    def modes(self, factors, count):
        """Frequencies in Hz and shapes, by SciPy."""
        start = np.ones(len(self.dofs))
        values, vectors = eigsh(self.stiffness(factors), count, self.mass, sigma=0, v0=start)
        return np.sqrt(values) / (2 * np.pi), vectors

    def measured_modes(self, factors, count, sensors, draw, share=0.002, shape_sigma=0.01):
        hertz, vectors = self.modes(factors, count)
        shapes = vectors[[self.index[dof] for dof in sensors]]
        shapes = shapes / np.linalg.norm(shapes, axis=0) + shape_sigma * draw.normal(
            size=shapes.shape
        )
        return sid.Modes(
            hertz * (1 + share * draw.normal(size=count)),
            dict(zip(sensors, shapes, strict=True)),
            frequency_sigma=share * hertz,
            shape_sigma=shape_sigma,
        )

    def as_matrices(self):
        parts = [
            el.Matrices(self.dofs, K=k, scale=f"e[{i}]") for i, k in enumerate(self.stiffnesses)
        ]
        return [el.Matrices(self.dofs, M=self.mass), *parts]

    def as_beams(self):
        section = {"area": MODULUS * AREA, "inertia": MODULUS * INERTIA, "mass": MASS}
        return [
            *(el.Node(name, *place) for name, place in self.places.items()),
            *map(el.Support, self.feet),
            *(el.Beam(a, b, modulus=f"e[{group}]", **section) for a, b, group in self.beams),
        ]


def _element(span):
    length = np.linalg.norm(span)
    c, s = span / length
    local, ends = np.zeros((6, 6)), np.array([1, length, 1, length])
    local[np.ix_([0, 3], [0, 3])] = MODULUS * AREA / length * np.array([[1, -1], [-1, 1]])
    bending = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    local[np.ix_([1, 2, 4, 5], [1, 2, 4, 5])] = (
        MODULUS * INERTIA / length**3 * bending * ends * ends[:, None]
    )
    turn = np.kron(np.eye(2), [[c, s, 0], [-s, c, 0], [0, 0, 1]])
    return turn.T @ local @ turn
