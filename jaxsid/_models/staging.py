"""Trace a model's functions into programs that are cheap to step and safe to differentiate.

Functions are traced anew for every call of a verb, and compiled code is looked up by what the
trace holds. So a rebuilt model compiles nothing, and a changed global is never stale. Work that
depends on the parameters alone, such as assembling and inverting matrices, is split off and done
once, outside the time loop.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsid._errors import InputError, unknown_name
from jaxsid._models.parameters import Binder
from jaxsid._models.rewrites import PARTIAL, evaluate
from jaxsid._trees import Array, pytree, static

_STEADY, _VARYING, _LOOP = range(3)  # depends on: fixed values; free ones; the arguments


class _Op(NamedTuple):
    primitive: Any
    params: dict[str, Any]
    reads: tuple[int, ...]
    writes: tuple[int, ...]


class _Program:
    """A jaxpr of `(fixed, free, arguments)`, with nested `jit`s inlined and values numbered."""

    def __init__(self, jaxpr: Any, steady: int, tree: Any) -> None:
        self.tree = tree
        self.literals: dict[int, Any] = {}
        self.ops: list[_Op] = []
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        self.free = len(jaxpr.constvars) + steady
        self.levels = [_STEADY] * self.free + [_VARYING] + [_LOOP] * (len(inputs) - self.free - 1)
        self.arguments = range(self.free + 1, len(inputs))
        self.results = self._inline(jaxpr, list(range(len(inputs))))
        self.setup = [op for op in self.ops if self._level(op) != _LOOP]
        self.body = [op for op in self.ops if self._level(op) == _LOOP]
        used = {*self.results, *(i for op in self.body for i in op.reads)} - self.literals.keys()
        self.steady = sorted(i for i in used if self.levels[i] == _STEADY)
        self.varying = sorted(i for i in used if self.levels[i] == _VARYING)
        names = {op.primitive.name for op in self.body}
        self.guarded = "select_n" in names and bool(names & PARTIAL)
        self.key = (
            tuple(variable.aval for variable in inputs),
            tuple((op.primitive, _key(op.params), op.reads) for op in self.ops),
            _key(self.literals),
            (self.free, tuple(self.results), tree),
        )
        self._hash = hash(self.key)

    def _level(self, op: _Op) -> int:
        return self.levels[op.writes[0]] if op.writes else _LOOP

    def _new(self, level: int) -> int:
        self.levels.append(level)
        return len(self.levels) - 1

    def _literal(self, value: Any) -> int:
        number = self._new(_STEADY)
        self.literals[number] = value
        return number

    def _inline(self, jaxpr: Any, inputs: list[int]) -> list[int]:
        numbers = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(atom: Any) -> int:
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

    def _written_index(self, number: int) -> Any:
        """The constant behind an index, if any; JAX first wraps it in case it is negative."""
        for op in reversed(self.ops[-12:]):
            if number in op.writes and op.primitive.name == "select_n":
                return self.literals.get(op.reads[1])
        return self.literals.get(number)

    def _add(self, eqn: Any, reads: list[int]) -> list[int]:
        levels, primitive, params = [self.levels[i] for i in reads], eqn.primitive, eqn.params
        slow_division = primitive.name == "div" and levels[0] == _LOOP > levels[1]
        if slow_division and jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating):
            inverse = self._new(levels[1])
            self.ops.append(_Op(jax.lax.integer_pow_p, {"y": -1}, (reads[1],), (inverse,)))
            primitive, params, reads = jax.lax.mul_p, {"out_dtype": None}, [reads[0], inverse]
        level = _LOOP if eqn.effects else max(levels, default=_STEADY)
        writes = [self._new(level) for _ in eqn.outvars]
        self.ops.append(_Op(primitive, params, tuple(reads), tuple(writes)))
        return writes

    def run(self, ops: list[_Op], given: Mapping[int, Any], strict: bool = True) -> dict[int, Any]:
        values = {**self.literals, **given}
        for op in ops:
            results = evaluate(op.primitive, op.params, [values[i] for i in op.reads], strict)
            values.update(zip(op.writes, results, strict=True))
        return values

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        return self is other or (isinstance(other, _Program) and self.key == other.key)


def _key(value: Any) -> Any:
    """Something hashable that is equal for equal parts of two traces."""
    if isinstance(value, dict):
        return tuple((name, _key(item)) for name, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(_key, value))
    if isinstance(value, core.ClosedJaxpr):
        return _key(value.jaxpr), _key(value.consts)
    if isinstance(value, core.Jaxpr):
        return str(value), tuple(_key(eqn.params) for eqn in value.eqns)
    if hasattr(value, "debug_info"):  # the rule of a custom derivative
        return value.debug_info.func_src_info
    if isinstance(value, jax.core.Tracer):
        return id(value)
    if isinstance(value, float | np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        return array.dtype.str, array.shape, array.tobytes()
    return value if isinstance(value, int | str | None) or value.__hash__ else repr(value)


def _check_index(eqn: Any, indices: list[Any]) -> None:
    """JAX clamps an index that is out of range, which would give a wrong model silently."""
    shape = eqn.invars[0].aval.shape
    for index, length in zip(indices, shape, strict=False):
        if index is not None and np.ndim(index) == 0 and not -length <= int(index) < length:
            raise IndexError(f"index {int(index)} is out of range for an array of length {length}")


@pytree
class Staged:
    """Named functions of the parameters. `bind` them to the free entries, then `call` them.

    After `bind`, `varying` holds every value that depends on the free entries.
    """

    programs: tuple[tuple[str, _Program], ...] = static()
    captured: dict[str, list[Array]]
    binder: Binder
    step: Array  # the time step, for functions that prepare work on it
    steady: dict[str, list[Array]]
    varying: dict[str, list[Array]]

    @property
    def factorizes(self) -> bool:
        """Whether any function factors a matrix, which on a CPU is a call to LAPACK."""
        names = {op.primitive.name for _, program in self.programs for op in program.ops}
        return bool(names & {"cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"})

    def bind(self, free: Array) -> "Staged":
        steady, varying = {}, {}
        for name, program in self.programs:
            inputs = [*self.captured[name], *self.binder.fixed, self.step, free]
            values = program.run(program.setup, dict(enumerate(inputs)))
            steady[name] = [values[i] for i in program.steady]
            varying[name] = [values[i] for i in program.varying]
        return dataclasses.replace(self, steady=steady, varying=varying)

    def call(self, name: str, *args: Any) -> Any:
        program = dict(self.programs)[name]
        numbers = [*program.steady, *program.varying, *program.arguments]
        arrays = [jnp.asarray(arg, float) for arg in args]
        given = dict(zip(numbers, [*self.steady[name], *self.varying[name], *arrays], strict=True))
        values = program.run(program.body, given)
        results = [values[i] for i in program.results]
        if program.guarded:
            # NaN in the branch that `where` drops would still reach reverse-mode derivatives.
            # So differentiate a run without NaN, and keep only the NaN that reaches a result.
            tame = program.run(program.body, given, strict=False)
            results = [
                tame[i] + jnp.where(jnp.isfinite(jax.lax.stop_gradient(result)), 0.0, jnp.nan)
                for i, result in zip(program.results, results, strict=True)
            ]
        return jax.tree.unflatten(program.tree, results)


# A function of (p, step, *arguments), and the shapes of those arguments.
Signature = tuple[Callable[..., Any], Sequence[tuple[int, ...]]]


def stage(functions: Mapping[str, Signature], binder: Binder) -> Staged:
    """Trace `functions`, and turn the usual mistakes in a model into an `InputError`."""
    programs, captured = [], {}
    for name, (function, shapes) in functions.items():

        def flat(fixed: Any, step: Any, free: Any, *args: Any, function: Any = function) -> Any:
            return function(Binder(fixed, binder.layout)(free), step, *args)

        fixed = tuple(_blank(np.shape(value)) for value in binder.fixed)
        blanks = map(_blank, [(), (binder.size,), *shapes])
        try:
            closed, result = jax.make_jaxpr(flat, return_shape=True)(fixed, *blanks)
            program = _Program(closed.jaxpr, len(fixed) + 1, jax.tree.structure(result))
        except InputError:
            raise
        except Exception as error:
            raise explain(error, name, [entry[0] for entry in binder.layout]) from error
        programs.append((name, program))
        captured[name] = [c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts]
    return Staged(tuple(programs), captured, binder, np.float64(1), {}, {})


def _blank(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float))


def explain(error: Exception, function: str, params: list[str]) -> InputError:
    if isinstance(error, KeyError) and error.args:
        missing = unknown_name(error.args[0], params, "entry", "`params`")
        return InputError(f"The model reads p[{error.args[0]!r}], but {missing} Or add it.")
    if isinstance(error, jax.errors.TracerBoolConversionError):
        problem = "branches on a state, input or parameter with `if`, `and`, `min` or `max`"
        remedy = "Use jnp.where(condition, a, b), jnp.minimum or jnp.maximum."
    elif isinstance(error, jax.errors.JAXTypeError) or "array element with a seq" in str(error):
        problem = "passes a state, input or parameter to numpy, `math` or `float`"
        remedy = "Use the jax.numpy function of the same name, such as jnp.sin or jnp.array."
    else:
        problem = (
            f"raised {type(error).__name__}: {str(error).splitlines()[0] if str(error) else ''}"
        )
        remedy = (
            "It is called as f(t, x, u, p), with one entry of x per state and one of u per "
            "input. Check that `states` and `inputs` name all that it uses."
        )
    return InputError(f"The model's `{function}` {problem}. {remedy}")
