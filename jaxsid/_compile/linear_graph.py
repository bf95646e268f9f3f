"""A traced derivative, taken apart into single numbers: a graph of weighted sums.

The tangent of a function is linear in the tangents of its arguments. So each of its numbers is a
sum of earlier ones, times constants or numbers that the function itself computes. In this form
slices, sums and zeros cost nothing, and what many results share is plain to see.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxsid._compile.program import Op, Program
from jaxsid._compile.tracing import concretely
from jaxsid._core.types import Array

Nodes = Int[np.ndarray, "..."]  # in place of a tangent: the node of each of its numbers
ZERO = -1  # in place of a node

_MOST_EDGES = 100_000
# Linear in their floats, and rare enough to be tried on unit vectors.
_TRIED = frozenset(
    """cumsum dynamic_slice dynamic_update_slice gather pad rev scatter scatter-add split stack
    tile unstack""".split()
)


class NoGraph(Exception):
    """The derivative is too large for this, or holds a loop or an operation without a rule."""


class Coefficient(NamedTuple):
    """One number of a value that is no tangent."""

    value: int
    place: int


class Gate(NamedTuple):
    """Lets a tangent pass only while `entry` equals `case`."""

    entry: Coefficient
    case: int


Factor = float | Coefficient | Gate
Edges = list[tuple[int, Factor]]  # the terms of a node: an earlier node, and its factor


def _rearranged(op: Op, arrays: list[np.ndarray]) -> np.ndarray | None:
    """The result of an operation that only moves numbers about; None for any other."""
    first, settings = arrays[0] if arrays else np.zeros(0), op.params
    match op.primitive.name:
        case "copy":
            return first
        case "squeeze":
            return first.squeeze(tuple(settings["dimensions"]))
        case "reshape" if settings["dimensions"] is None:
            return first.reshape(settings["new_sizes"])
        case "transpose":
            return first.transpose(settings["permutation"])
        case "concatenate":
            return np.concatenate(arrays, settings["dimension"])
        case "slice":
            strides = settings["strides"] or [1] * first.ndim
            ends = settings["start_indices"], settings["limit_indices"]
            return np.asarray(first[tuple(map(slice, *ends, strides))])
        case "broadcast_in_dim":
            shape = np.ones(len(settings["shape"]), int)
            shape[list(settings["broadcast_dimensions"])] = first.shape
            return np.broadcast_to(first.reshape(shape), settings["shape"])
    return None


class LinearGraph:
    """Of the body of a `Program` that is linear in its arguments.

    Args:
        program: Its last result is the tangent.
        constants: By number, inputs whose values are known now.
        nonzero: By number, for any inputs and arguments: which of their entries may not be zero.

    Attributes:
        edges: By node. The entries of the arguments are the first nodes, in order, and have none.
        results: The node of each entry of the tangent.
    """

    def __init__(
        self, program: Program, constants: Mapping[int, Array], nonzero: Mapping[int, np.ndarray]
    ) -> None:
        self._program, self._nonzero = program, nonzero
        self._constants = {**program.literals, **constants}
        self._writer = {number: op for op in program.ops for number in op.writes}
        self._tangents: dict[int, Nodes] = {}
        self._size = 0
        self.edges: list[Edges] = []
        for number in program.arguments:
            shape = program.types[number].shape
            nodes = len(self.edges) + np.arange(math.prod(shape)).reshape(shape)
            self.edges += [[] for _ in range(nodes.size)]
            self._tangents[number] = np.where(nonzero.get(number, True), nodes, ZERO)
        for op in program.needed(program.body, program.results[-1:]):
            self._tangents.update(zip(op.writes, self._apply(op), strict=True))
        self.results: list[int] = self._nodes(program.results[-1]).ravel().tolist()

    def _nodes(self, number: int) -> Nodes:
        """Whatever is added to a tangent, or set beside one, and is none itself, must be zero."""
        return self._tangents.get(number, np.full(self._program.types[number].shape, ZERO))

    def _sum(self, edges: Edges) -> int:
        edges = [(int(node), factor) for node, factor in edges if node != ZERO and factor != 0]
        if not edges:
            return ZERO
        if len(edges) == 1 and edges[0][1] == 1:
            return edges[0][0]
        self._size += len(edges)
        if self._size > _MOST_EDGES:
            raise NoGraph
        self.edges.append(edges)
        return len(self.edges) - 1

    def _sums(self, nodes: Nodes, factors: np.ndarray) -> Nodes:
        """Over the last axis."""
        nodes, factors = np.broadcast_arrays(nodes, factors)
        if nodes.size > 10 * _MOST_EDGES:
            raise NoGraph
        found = [
            self._sum(list(zip(nodes[at], factors[at].tolist(), strict=True)))
            for at in np.ndindex(nodes.shape[:-1])
        ]
        return np.reshape(found, nodes.shape[:-1]).astype(int)

    def _factors(self, number: int) -> np.ndarray:
        """A value's numbers as factors, traced back to where they were computed."""
        shape, op = self._program.types[number].shape, self._writer.get(number)
        if number in self._tangents:
            raise NoGraph  # the body is not linear after all
        if number in self._constants:
            return np.asarray(self._constants[number], float).astype(object)
        if op is not None and _only_moves(op):
            moved = _rearranged(op, [self._factors(read) for read in op.reads])
            if moved is not None:
                return moved
        factors = np.empty(math.prod(shape), object)
        nonzero = np.broadcast_to(self._nonzero.get(number, True), shape).ravel()
        for place in range(len(factors)):
            factors[place] = Coefficient(number, place) if nonzero[place] else 0.0
        return factors.reshape(shape)

    def _constant(self, number: int) -> Array:
        if number not in self._constants:
            if (op := self._writer.get(number)) is None:
                raise NoGraph  # an index that moves
            found = op.apply([self._constant(read) for read in op.reads])
            self._constants.update(zip(op.writes, found, strict=True))
        return self._constants[number]

    def _apply(self, op: Op) -> list[Nodes]:
        name, nodes = op.primitive.name, [self._nodes(read) for read in op.reads]
        types = [self._program.types[number].dtype for number in op.writes]
        if not all(jnp.issubdtype(dtype, jnp.floating) for dtype in types):
            raise NoGraph
        if (moved := _rearranged(op, nodes)) is not None:
            return [moved]
        if name in _TRIED:
            with concretely():
                return self._tried(op)
        signs = {"add": [1, 1], "add_any": [1, 1], "sub": [1, -1], "neg": [-1]}
        match name:
            case "convert_element_type":
                return nodes
            case "add" | "add_any" | "sub" | "neg":
                terms = np.stack(np.broadcast_arrays(*nodes), -1)
                return [self._sums(terms, np.array(signs[name], float))]
            case "reduce_sum":
                terms = _to_end(nodes[0], op.params["axes"])
                return [self._sums(terms, np.ones(1))]
            case "mul":
                tangent, other = self._tangent_first(op.reads)
                factors = self._factors(other)
                return [self._sums(self._nodes(tangent)[..., None], factors[..., None])]
            case "select_n":
                return [self._selected(self._factors(op.reads[0]), nodes[1:])]
            case "dot_general":
                return [self._product(op)]
        raise NoGraph

    def _tangent_first(self, reads: tuple[int, ...]) -> tuple[int, ...]:
        return reads if reads[0] in self._tangents else reads[::-1]

    def _selected(self, choices: np.ndarray, cases: list[Nodes]) -> Nodes:
        gates = np.empty((*choices.shape, len(cases)), object)
        for *at, case in np.ndindex(gates.shape):
            choice = choices[tuple(at)]
            known = not isinstance(choice, Coefficient)
            gates[*at, case] = float(choice == case) if known else Gate(choice, case)
        return self._sums(np.stack(cases, -1), gates)

    def _product(self, op: Op) -> Nodes:
        summed, batch = op.params["dimension_numbers"]
        if batch[0]:
            raise NoGraph
        tangent, _ = self._tangent_first(op.reads)
        left, right = (
            _to_end(self._nodes(read) if read == tangent else self._factors(read), axes)
            for read, axes in zip(op.reads, summed, strict=True)
        )
        left = left.reshape(left.shape[:-1] + (1,) * (right.ndim - 1) + left.shape[-1:])
        return self._sums(left, right) if op.reads[0] == tangent else self._sums(right, left)

    def _tried(self, op: Op) -> list[Nodes]:
        types = [self._program.types[read] for read in op.reads]
        floats = [i for i, kind in enumerate(types) if jnp.issubdtype(kind.dtype, jnp.floating)]
        indices = {i: self._constant(read) for i, read in enumerate(op.reads) if i not in floats}

        def apply(values: list[Array]) -> list[Array]:
            given = indices | dict(zip(floats, values, strict=True))
            return op.apply([given[i] for i in range(len(types))])

        zeros = [np.zeros(types[i].shape, types[i].dtype) for i in floats]
        nodes = np.concatenate([self._nodes(op.reads[i]).ravel() for i in floats])
        shapes = [self._program.types[number].shape for number in op.writes]
        if len(nodes) * sum(map(math.prod, shapes)) > 10 * _MOST_EDGES:
            raise NoGraph
        found = []
        for shape, parts in zip(shapes, jax.jit(jax.jacfwd(apply))(zeros), strict=True):
            matrices = [_to_end(np.asarray(p), range(len(shape), p.ndim)) for p in parts]
            found.append(self._sums(nodes, np.concatenate(matrices, -1)))
        return found


def _only_moves(op: Op) -> bool:
    return op.primitive.name in (
        "broadcast_in_dim concatenate copy reshape slice squeeze transpose".split()
    )


def _to_end(array: np.ndarray, axes: Any) -> np.ndarray:
    """With those axes joined into one last one."""
    axes = list(axes)
    kept = [axis for axis in range(array.ndim) if axis not in axes]
    shape = [array.shape[axis] for axis in kept]
    return array.transpose(kept + axes).reshape(*shape, math.prod(array.shape[a] for a in axes))
