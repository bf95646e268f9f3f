"""A traced function as a flat program, split by what each operation depends on."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsid._compile.keys import array_type, cache_key, equation_key
from jaxsid._compile.rewrites import PARTIAL, bind, evaluate
from jaxsid._compile.switches import Switch, switches_within
from jaxsid._core.types import Array

_STEADY, _VARYING, _LOOP = range(3)  # depends on: fixed values; free ones; the arguments


class Op(NamedTuple):
    primitive: core.Primitive
    params: dict[str, Any]
    reads: tuple[int, ...]
    writes: tuple[int, ...]
    key: Hashable = None  # of its `params`
    switch: Switch | None = None

    def apply(self, operands: list[Array]) -> list[Array]:
        return bind(self.primitive, self.params, operands)


class Program:
    """A jaxpr of `(fixed, free, arguments)`, with nested `jit`s inlined and values numbered."""

    def __init__(self, jaxpr: core.Jaxpr, steady: int, tree: jax.tree_util.PyTreeDef) -> None:
        self.tree = tree
        self.literals: dict[int, Array] = {}
        self.ops: list[Op] = []
        self.switch_names: dict[str, None] = {}  # of all that the arguments reach, however nested
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        self.free = len(jaxpr.constvars) + steady
        self.levels = [_STEADY] * self.free + [_VARYING] + [_LOOP] * (len(inputs) - self.free - 1)
        self.types = list(map(array_type, inputs))  # by number, as `levels`
        self.arguments = range(self.free + 1, len(inputs))
        self.argument_shapes = tuple(self.types[i].shape for i in self.arguments)
        self.results = self._inline(jaxpr, list(range(len(inputs))))
        self.setup = [op for op in self.ops if self._level(op) != _LOOP]
        self.body = [op for op in self.ops if self._level(op) == _LOOP]
        used = {*self.results, *(i for op in self.body for i in op.reads)} - self.literals.keys()
        self.steady = sorted(i for i in used if self.levels[i] == _STEADY)
        self.varying = sorted(i for i in used if self.levels[i] == _VARYING)
        names = {op.primitive.name for op in self.body}
        # By the number of the value that each writes.
        self.switches = {op.writes[0]: op.switch for op in self.body if op.switch}
        self.partial = bool(names & PARTIAL)
        self.guarded = "select_n" in names and self.partial
        self.key = (
            tuple(variable.aval for variable in inputs),
            tuple((op.primitive, op.key, op.reads) for op in self.ops),
            cache_key(self.literals),
            (self.free, tuple(self.results), tree),
        )
        self._hash = hash(self.key)

    def _level(self, op: Op) -> int:
        return self.levels[op.writes[0]] if op.writes else _LOOP

    def _new(self, level: int, kind: jax.ShapeDtypeStruct) -> int:
        self.levels.append(level)
        self.types.append(kind)
        return len(self.levels) - 1

    def _literal(self, value: Array) -> int:
        number = self._new(_STEADY, jax.ShapeDtypeStruct(np.shape(value), jax.typeof(value).dtype))
        self.literals[number] = value
        return number

    def _inline(self, jaxpr: core.Jaxpr, inputs: list[int]) -> list[int]:
        numbers = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(atom: core.Var | core.Literal) -> int:
            return self._literal(atom.val) if isinstance(atom, core.Literal) else numbers[atom]

        for eqn in jaxpr.eqns:
            reads = [read(atom) for atom in eqn.invars]
            if eqn.primitive.name == "jit":
                inner = eqn.params["jaxpr"]
                writes = self._inline(inner.jaxpr, [*map(self._literal, inner.consts), *reads])
            else:
                if eqn.primitive.name == "dynamic_slice":
                    _check_index(eqn, [self._written_index(i) for i in reads[1:]])
                writes = self._add(eqn, reads)
            numbers.update(zip(eqn.outvars, writes, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _written_index(self, number: int) -> Array | None:
        """The constant behind an index, if any; JAX first wraps it in case it is negative."""
        for op in reversed(self.ops[-12:]):
            if number in op.writes and op.primitive.name == "select_n":
                return self.literals.get(op.reads[1])
        return self.literals.get(number)

    def _add(self, eqn: core.JaxprEqn, reads: list[int]) -> list[int]:
        levels, primitive, params = [self.levels[i] for i in reads], eqn.primitive, eqn.params
        slow_division = primitive.name == "div" and levels[0] == _LOOP > levels[1]
        if slow_division and jnp.issubdtype(array_type(eqn.outvars[0]).dtype, jnp.floating):
            inverse = self._new(levels[1], self.types[reads[1]])
            self.ops.append(Op(jax.lax.integer_pow_p, {"y": -1}, (reads[1],), (inverse,)))
            primitive, params, reads = jax.lax.mul_p, {"out_dtype": None}, [reads[0], inverse]
        level = _LOOP if eqn.effects else max(levels, default=_STEADY)
        writes = [self._new(level, array_type(result)) for result in eqn.outvars]
        switch = Switch.of(eqn) if level == _LOOP else None
        self.switch_names |= dict.fromkeys(s.name for s in switches_within(eqn) if level == _LOOP)
        self.ops.append(
            Op(primitive, params, tuple(reads), tuple(writes), equation_key(eqn), switch)
        )
        return writes

    def run(
        self, ops: list[Op], given: Mapping[int, Array], strict: bool = True
    ) -> dict[int, Array]:
        values = {**self.literals, **given}
        for op in ops:
            results = evaluate(op.primitive, op.params, [values[i] for i in op.reads], strict)
            values.update(zip(op.writes, results, strict=True))
        return values

    def run_held(
        self, given: Mapping[int, Array], modes: Mapping[int, Array]
    ) -> tuple[dict[int, Array], dict[int, jax.Array]]:
        """The body's values with some switches held in their `modes`, and each switch's argument.

        A branch may then run beyond its domain, so undefined powers are finite.
        """
        values, arguments = {**self.literals, **given}, {}
        for op in self.body:
            operands = [values[i] for i in op.reads]
            if op.switch:
                arguments[op.writes[0]] = op.switch.argument(operands)
            if op.switch and op.writes[0] in modes:
                results: list[Array] = [op.switch.held(operands, modes[op.writes[0]])]
            else:
                results = evaluate(op.primitive, op.params, operands, strict=False)
            values.update(zip(op.writes, results, strict=True))
        return values, arguments

    def is_steady(self, number: int) -> bool:
        return self.levels[number] == _STEADY

    def needed(self, ops: list[Op], wanted: Iterable[int]) -> list[Op]:
        """Those of `ops` on which the `wanted` values depend."""
        reached, kept = set(wanted), []
        for op in reversed(ops):
            if reached.intersection(op.writes):
                reached.update(op.reads)
                kept.append(op)
        return kept[::-1]

    def reads_argument(self, position: int) -> bool:
        """Whether any result depends on that argument."""
        reached = {self.arguments[position]}
        for op in self.body:
            reached.update(op.writes if reached.intersection(op.reads) else ())
        return bool(reached.intersection(self.results))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, Program) and hash(self) == hash(other)
        return self is other or (is_alike and self.key == cast(Program, other).key)


def _check_index(eqn: core.JaxprEqn, indices: list[Array | None]) -> None:
    """JAX clamps an index that is out of range, which would give a wrong model silently."""
    shape = array_type(eqn.invars[0]).shape
    for index, length in zip(indices, shape, strict=False):
        if index is not None and np.ndim(index) == 0 and not -length <= int(index) < length:
            raise IndexError(f"index {int(index)} is out of range for an array of length {length}")
