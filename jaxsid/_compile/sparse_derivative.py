"""A function's derivative in many directions at once, as few vector operations as it needs.

JAX would carry every direction through every operation of the function. Here the function is
run once, for the few numbers on which its derivative depends. Each entry of the derivative is then
one weighted sum of vectors along the directions, which XLA compiles to a tight loop.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsid._compile.linear_graph import ZERO, Coefficient, Factor, Gate, LinearGraph, NoGraph
from jaxsid._compile.program import Program
from jaxsid._core.types import Array, Scalar

# Of some numbers, one after another. XLA's loops are fastest over one long axis.
Tangents = Float[Array, " entry*direction"]
Weights = Float[Array, " weight"]
Weight = Scalar | float

_SHARED = 6  # products that a sum must save, to be worth keeping in memory


class Argument(NamedTuple):
    """An array that stays the same along a run."""

    example: Array  # of its shape and type
    known: bool  # whether it always has that very value
    nonzero: np.ndarray  # the entries that may be
    moving: np.ndarray  # the entries that have tangents


class Along(NamedTuple):
    """What stays the same along a run."""

    arguments: list[Array]
    weights: Weights
    seeds: Float[Array, "entry+1 direction"]  # the arguments' tangents, and a row of ones


class _Term(NamedTuple):
    weight: Weight
    gated: bool  # whether it may come from a branch that is not taken


class SparseDerivative:
    """Of `function(arguments, point, x)`, by `x` and by the moving entries of the arguments.

    It raises `NoGraph` if that cannot be done.

    Args:
        function: It returns a vector.
        arguments: What is known of each.
        sizes: Of the vectors `point` and `x`.

    Attributes:
        products: The multiplications that a tangent takes, for each direction.
    """

    def __init__(
        self,
        function: Callable[[list[Array], Array, Array], Array],
        arguments: Sequence[Argument],
        sizes: tuple[int, int],
    ) -> None:
        moving = [i for i, argument in enumerate(arguments) if np.any(argument.moving)]
        examples = [argument.example for argument in arguments]

        def derivative(
            values: list[Array], values_and_free: Array, dx: Array, *tangents: Array
        ) -> object:
            pairs = zip(arguments, values, strict=True)
            values = [np.asarray(a.example) if a.known else value for a, value in pairs]

            def moved(x: Array, *changed: Array) -> Array:
                new = dict(zip(moving, changed, strict=True))
                return function(
                    [new.get(i, v) for i, v in enumerate(values)], values_and_free[: sizes[0]], x
                )

            primals = (values_and_free[sizes[0] :], *(values[i] for i in moving))
            return jax.jvp(moved, primals, (dx, *tangents))

        blanks = np.zeros(sum(sizes)), np.zeros(sizes[1]), *(examples[i] for i in moving)
        closed, shape = jax.make_jaxpr(derivative, return_shape=True)(examples, *blanks)
        self._program = program = Program(closed.jaxpr, len(examples), jax.tree.structure(shape))
        self._captured, self._moving = list(closed.consts), moving
        if any(program.results[0] in op.writes for op in program.body):
            raise NoGraph  # a loop or a branch computes the value along with its tangent
        first = len(self._captured)
        nonzero = {first + i: a.nonzero for i, a in enumerate(arguments)}
        masks = (arguments[i].moving for i in moving)
        nonzero.update(zip(program.arguments[1:], masks, strict=True))
        self._graph = LinearGraph(program, dict(enumerate(self._captured)), nonzero)
        self._plan()

    def _plan(self) -> None:
        """Find the nodes in use, those that are worth keeping, and the values that they read."""
        edges, uses = self._graph.edges, Counter(self._graph.results)
        for node in reversed(range(len(edges))):
            uses.update(source for source, _ in edges[node] if uses[node])
        self._live = live = [node for node in range(len(edges)) if uses[node]]
        sources: dict[int, set[int]] = {ZERO: set()}
        self._kept: set[int] = set()
        self.products = 0
        for node in live:
            sources[node] = set().union(*(sources[source] for source, _ in edges[node])) or {node}
            if (len(sources[node]) - 1) * (uses[node] - 1) >= _SHARED:
                self._kept.add(node)
                self.products += len(sources[node])
                sources[node] = {node}
        self.products += sum(len(sources[node]) for node in self._graph.results)
        entries = (_entry(factor) for node in live for _, factor in edges[node])
        read = sorted({entry.value for entry in entries if entry is not None})
        self._changing = [value for value in read if not self._program.is_steady(value)]
        self._steady = [value for value in read if self._program.is_steady(value)]

    def _run(
        self, arguments: Sequence[Array], values_and_free: Array | None, wanted: list[int]
    ) -> list[Array]:
        program = self._program
        values = {**program.literals, **dict(enumerate([*self._captured, *arguments]))}
        if values_and_free is not None:
            values[program.free] = values_and_free
        for op in program.needed(program.setup, wanted):
            values.update(zip(op.writes, op.apply([values[i] for i in op.reads]), strict=True))
        return [values[number] for number in wanted]

    def along(
        self, arguments: Sequence[Array], tangents: Sequence[Array | None], directions: int
    ) -> Along:
        """`tangents` are the tangents of the arguments, with the directions as a last axis."""
        seeds = [jnp.asarray(tangents[i]).reshape(-1, directions) for i in self._moving]
        return Along(
            list(arguments),
            _joined(self._run(arguments, None, self._steady)),
            jnp.concatenate([*seeds, jnp.ones((1, directions))]),
        )

    def value(self, along: Along, point: Array, x: Array) -> tuple[Array, Weights]:
        """The function's value, and the weights that change with `point` and `x`."""
        wanted = [self._program.results[0], *self._changing]
        value, *weights = self._run(along.arguments, jnp.concatenate([point, x]), wanted)
        return value, _joined(weights)

    def tangent(self, along: Along, weights: Weights, dx: Tangents) -> list[Tangents]:
        """That of the value, in consecutive parts."""
        number, (*_, width) = self._reader(along.weights, weights), along.seeds.shape
        states = len(dx) // width
        kept: dict[int, Tangents] = {}
        expanded: dict[int, dict[int, _Term]] = {ZERO: {}}

        def vector(origin: int, count: int = 1) -> Tangents:
            if origin < states:
                return dx[origin * width : (origin + count) * width]
            return kept[origin] if origin in kept else along.seeds[origin - states]

        def weighted_sum(node: int) -> Tangents:
            parts = []
            for origin, (weight, gated) in expanded[node].items():
                part = vector(origin) if _is_one(weight) else weight * vector(origin)
                if gated and origin in kept:  # a branch that is not taken may hold NaN
                    part = jnp.where(weight == 0, 0.0, part)
                parts.append(part)
            return reduce(add, parts) if parts else jnp.zeros(width)

        for node in self._live:
            edges = self._graph.edges[node]
            expanded[node] = terms = {} if edges else {node: _Term(1.0, False)}
            for source, factor in edges:
                for origin, term in expanded[source].items():
                    terms[origin] = _plus(terms.get(origin), _times(term, factor, number))
            if node in self._kept:
                # XLA would repeat the sum in each of its users, but never repeats a division.
                kept[node] = weighted_sum(node) / along.seeds[-1]
                expanded[node] = {node: _Term(1.0, False)}
        return [
            vector(node, count) if 0 <= node < states else weighted_sum(node)
            for node, count in _runs(self._graph.results, states)
        ]

    def _reader(self, steady: Weights, changing: Weights) -> Callable[[Coefficient], Scalar]:
        places = {}
        for weights, values in ((steady, self._steady), (changing, self._changing)):
            first = 0
            for value in values:
                places[value] = weights, first
                first += self._program.types[value].size

        @cache
        def number(entry: Coefficient) -> Scalar:
            weights, first = places[entry.value]
            return lax.index_in_dim(weights, first + entry.place, keepdims=False)

        return number


def _runs(nodes: list[int], states: int) -> list[tuple[int, int]]:
    """Each node with a count. Consecutive entries of `x`, as velocities are, count as one."""
    runs: list[tuple[int, int]] = []
    for node in nodes:
        if runs and 0 <= runs[-1][0] < node < states and node == sum(runs[-1]):
            runs[-1] = (runs[-1][0], runs[-1][1] + 1)
        else:
            runs.append((node, 1))
    return runs


def _entry(factor: Factor) -> Coefficient | None:
    if isinstance(factor, Gate):
        return factor.entry
    return factor if isinstance(factor, Coefficient) else None


def _is_one(weight: Weight) -> bool:
    return isinstance(weight, float) and weight == 1


def _times(term: _Term, factor: Factor, number: Callable[[Coefficient], Scalar]) -> _Term:
    if isinstance(factor, Gate):
        passes = number(factor.entry) == factor.case
        return _Term(lax.select(passes, jnp.asarray(term.weight, float), jnp.zeros(())), True)
    scale = number(factor) if isinstance(factor, Coefficient) else factor
    if _is_one(scale):
        return term
    return term._replace(weight=scale if _is_one(term.weight) else scale * term.weight)


def _plus(first: _Term | None, second: _Term) -> _Term:
    if first is None:
        return second
    return _Term(first.weight + second.weight, first.gated or second.gated)


def _joined(values: Sequence[Array]) -> Weights:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(value).astype(float) for value in values)])
