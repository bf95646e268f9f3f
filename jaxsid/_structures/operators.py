"""A structure's mass, damping and stiffness, as sums of rank-one pieces and dense blocks."""

from functools import cached_property
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsid._compile.tracing import is_traced
from jaxsid._core.errors import InputError
from jaxsid._core.types import Array, Params
from jaxsid._models.values import Value, evaluate
from jaxsid._structures.elements.base import Piece
from jaxsid._structures.elements.hysteretic import Hysteretic
from jaxsid._structures.elements.matrices import Matrices
from jaxsid._structures.layout import Layout

MOST_IN_FULL = 6000  # degrees of freedom; without reduction the matrices are dense


class Operator(Protocol):
    """A mass, damping or stiffness matrix."""

    @property
    def size(self) -> int: ...

    def dense(self) -> Float[Array, "dof dof"]: ...

    def apply(self, x: Float[Array, "dof column"]) -> Float[Array, "dof column"]: ...

    def energy(self, x: Float[Array, "dof column"]) -> Float[Array, " column"]: ...


class Dense(NamedTuple):
    """A small matrix."""

    matrix: Float[Array, "shape shape"]

    @property
    def size(self) -> int:
        return len(self.matrix)

    def dense(self) -> Float[Array, "shape shape"]:
        return self.matrix

    def apply(self, x: Float[Array, "shape column"]) -> Float[Array, "shape column"]:
        return self.matrix @ x

    def energy(self, x: Float[Array, "shape column"]) -> Float[Array, " column"]:
        return (x * self.apply(x)).sum(0)


class Assembled(NamedTuple):
    """A matrix over all degrees of freedom, the held ones and the ground included."""

    size: int
    rows: Int[np.ndarray, "piece entry"]  # (piece, entry): the degrees of freedom of each piece
    weights: Float[Array, "piece entry"]
    strengths: Float[Array, " piece"]  # (piece,)
    blocks: list[tuple[np.ndarray, Array]]

    def dense(self) -> Float[Array, "dof dof"]:
        entries = self.strengths[:, None, None] * (self.weights[:, :, None] * self.weights[:, None])
        parts: list[tuple[tuple[np.ndarray, ...], Array]] = [
            ((self.rows[:, :, None], self.rows[:, None]), entries)
        ]
        parts += [(np.ix_(rows, rows), block) for rows, block in self.blocks]
        matrix: Array = np.zeros((self.size, self.size))
        for where, values in parts:
            if is_traced([matrix, values]):
                matrix = jnp.asarray(matrix).at[where].add(values)
            else:
                np.add.at(np.asarray(matrix), where, np.asarray(values))
        return matrix

    def _strains(self, x: Array) -> Array:
        return sum(
            w[:, None] * x[rows] for rows, w in zip(self.rows.T, self.weights.T, strict=True)
        )

    def apply(self, x: Float[Array, "dof column"]) -> Float[Array, "dof column"]:
        """The product with `x` (degree of freedom, column), without forming the matrix."""
        x = jnp.asarray(x)
        stresses = self.strengths[:, None] * self._strains(x)
        result = jnp.zeros_like(x).at[self.rows].add(self.weights[..., None] * stresses[:, None])
        for rows, block in self.blocks:
            result = result.at[rows].add(block @ x[rows])
        return result

    def energy(self, x: Float[Array, "dof column"]) -> Float[Array, " column"]:
        """`x' A x` for each column. Summing squares keeps a low mode accurate in a fine mesh."""
        total = self.strengths @ self._strains(x) ** 2
        return total + sum((x[rows] * (block @ x[rows])).sum(0) for rows, block in self.blocks)


class Assembler:
    """Makes one of the three operators from `p`, evaluating each distinct value once."""

    def __init__(self, layout: Layout, kind: str, *, at_rest: bool = False) -> None:
        """With `at_rest`, hysteretic links add their stiffness for small motions."""
        self.layout, self.kind = layout, kind
        self.pieces = [piece for piece in layout.pieces if piece.matrix == kind]
        for link in layout.each(Hysteretic) if at_rest else ():
            self.pieces.append(Piece(kind, {link.a: 1.0, link.b: -1.0}, (link.initial_stiffness,)))
        self.matrices = [part for part in layout.each(Matrices) if getattr(part, kind) is not None]
        entries = [
            [
                (dof, sign, w)
                for end, sign in piece.weights.items()
                for dof, w in layout.weights(end).items()
            ]
            for piece in self.pieces
        ]
        width = max(map(len, entries), default=1)
        depth = max((len(piece.factors) for piece in self.pieces), default=1)
        self.rows = np.full((len(self.pieces), width), layout.index[None])
        self.weights = np.zeros(self.rows.shape)
        self.scales = np.array([piece.scale for piece in self.pieces], float)
        self.values: dict[Value, int] = {}
        # Each names a value by its position. The last value is 1.
        self.factors, self.weight_factors = (
            np.full((len(entries), depth), -1),
            np.full(self.rows.shape, -1),
        )
        for i, piece in enumerate(self.pieces):
            for j, (dof, sign, weight) in enumerate(entries[i]):
                number, self.weight_factors[i, j] = self._split(weight)
                self.rows[i, j], self.weights[i, j] = layout.index[dof], sign * number
            for j, factor in enumerate(piece.factors):
                number, self.factors[i, j] = self._split(factor)
                self.scales[i] *= number
        self.factors %= len(self.values) + 1

    def _split(self, value: Value) -> tuple[float, int]:
        """A number, and the position of the value that multiplies it."""
        if isinstance(value, float):
            return value, -1
        return 1.0, self.values.setdefault(value, len(self.values))

    def piece_values(self, p: Params) -> tuple[Float[Array, " piece"], Float[Array, "piece entry"]]:
        """Their strengths and weights."""
        found = [*(evaluate(value, p) for value in self.values), 1.0]
        values = (jnp if is_traced(found) else np).asarray(found, float)
        strengths, weights = self.scales, self.weights
        for column in self.factors.T:
            strengths = strengths * values[column]
        if (self.weight_factors >= 0).any():
            weights = weights * values[self.weight_factors]
        return strengths, weights

    def __call__(self, p: Params) -> Assembled:
        if self.layout.free > MOST_IN_FULL:
            raise InputError(
                f"This needs all {self.layout.free:,} degrees of freedom of the structure at once, "
                f"and the limit for that is {MOST_IN_FULL:,}. Use structure.reduced(params) in "
                "its place, or give `modes` a `count`."
            )
        index, (strengths, weights) = self.layout.index, self.piece_values(p)
        blocks = [
            (np.array([index[dof] for dof in part.dofs]), part.matrix(self.kind, p))
            for part in self.matrices
        ]
        return Assembled(len(index), self.rows, weights, strengths, blocks)


class Assemblers:
    """Each is made when it is first needed."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    @cached_property
    def mass(self) -> Assembler:
        return Assembler(self.layout, "M")

    @cached_property
    def damping(self) -> Assembler:
        return Assembler(self.layout, "C")

    @cached_property
    def stiffness(self) -> Assembler:
        return Assembler(self.layout, "K")

    @cached_property
    def stiffness_at_rest(self) -> Assembler:
        differs = self.layout.each(Hysteretic)
        return Assembler(self.layout, "K", at_rest=True) if differs else self.stiffness
