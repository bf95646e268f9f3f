"""Trace a model's functions into programs that are cheap to step and safe to differentiate.

Functions are traced anew for every call of a verb, and compiled code is looked up by what the
trace holds. So a rebuilt model compiles nothing, and a changed global is never stale. Work that
depends on the parameters alone, such as assembling and inverting matrices, is split off and done
once, outside the time loop.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsid._compile.compiled import compiled, note_program
from jaxsid._compile.program import Program
from jaxsid._core.errors import InputError, unknown_name
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Inputs, Scalar, State, Unknowns
from jaxsid._models.parameters import Binder


@pytree
class Staged:
    """Named functions of the parameters. `bind` them to the free entries, then `call` them.

    After `bind`, `varying` holds every value that depends on the free entries.
    """

    programs: tuple[tuple[str, Program], ...] = static()
    captured: dict[str, list[Array]]
    binder: Binder
    step: Scalar  # the time step, for functions that prepare work on it
    steady: dict[str, list[Array]]
    varying: dict[str, list[Array]]
    jumps: tuple[int, ...] = static(default=())  # the switches of `rates` at which it jumps

    @property
    def rates(self) -> str:
        """The name of the function that a step integrates."""
        return "trial" if "trial" in self.captured else "rhs"

    def program(self, name: str) -> Program:
        return dict(self.programs)[name]

    def argument_shapes(self, name: str) -> tuple[tuple[int, ...], ...]:
        return self.program(name).argument_shapes

    @property
    def factorizes(self) -> bool:
        """Whether any function factors a matrix, which on a CPU is a call to LAPACK."""
        return self._uses("cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve")

    @property
    def has_corners(self) -> bool:
        """Whether any function may change its slope at once, as at a contact."""
        return self._uses("max", "min", "clamp", "select_n", "sign")

    def _uses(self, *primitives: str) -> bool:
        return any(op.primitive.name in primitives for _, each in self.programs for op in each.ops)

    def rebound(self, binder: Binder) -> "Staged":
        """With other fixed values."""
        return dataclasses.replace(self, binder=binder)

    def bind(self, free: Unknowns) -> "Staged":
        steady, varying = {}, {}
        for name, program in self.programs:
            inputs = [*self.captured[name], *self.binder.fixed, cast(Array, self.step), free]
            values = program.run(program.setup, dict(enumerate(inputs)))
            steady[name] = [values[i] for i in program.steady]
            varying[name] = [values[i] for i in program.varying]
        return dataclasses.replace(self, steady=steady, varying=varying)

    def _given(self, name: str, args: Sequence[PyTree]) -> dict[int, Array]:
        program = self.program(name)
        numbers = [*program.steady, *program.varying, *program.arguments]
        arrays = [jnp.asarray(arg, float) for arg in args]
        return dict(zip(numbers, [*self.steady[name], *self.varying[name], *arrays], strict=True))

    def held_rates(
        self, modes: Mapping[int, Array], t: Scalar, x: State, u: Inputs
    ) -> tuple[State, dict[int, jax.Array]]:
        """The rates with some switches held in their `modes`, and the argument of every switch."""
        program = self.program(self.rates)
        values, arguments = program.run_held(self._given(self.rates, (t, x, u)), modes)
        return values[program.results[0]], arguments

    def call(self, name: str, *args: PyTree) -> PyTree:
        program, given = self.program(name), self._given(name, args)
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


_REUSED: ContextVar[dict[Hashable, Staged] | None] = ContextVar("traces", default=None)

# A function of (p, step, *arguments), and the shapes of those arguments.
Signature = tuple[Callable[..., PyTree], Sequence[tuple[int, ...]]]


def stage(functions: Mapping[str, Signature], binder: Binder) -> Staged:
    """Trace `functions`, and turn the usual mistakes in a model into an `InputError`."""
    programs, captured = [], {}
    names = [name for name, _, _ in binder.layout]
    for name, (function, shapes) in functions.items():

        def flat(
            fixed: tuple[Array, ...],
            step: Scalar,
            free: Unknowns,
            *args: Array,
            function: Callable[..., PyTree] = function,
        ) -> PyTree:
            return function(Binder(fixed, binder.layout)(free), step, *args)

        fixed = tuple(_blank(np.shape(value)) for value in binder.fixed)
        blanks = map(_blank, [(), (binder.size,), *shapes])
        try:
            closed, result = jax.make_jaxpr(flat, return_shape=True)(fixed, *blanks)
        except InputError:
            raise
        except Exception as error:
            raise explain(error, name, names) from error
        try:  # any other error here is ours or JAX's, and not to be blamed on the model
            program = Program(closed.jaxpr, len(fixed) + 1, jax.tree.structure(result))
        except IndexError as error:
            raise explain(error, name, names) from error
        programs.append((name, program))
        captured[name] = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]
    note_program(tuple(programs))
    return Staged(tuple(programs), captured, binder, np.float64(1), {}, {})


@contextmanager
def reusing_traces() -> Iterator[None]:
    """For the length of one call, in which none of the user's code can change a model."""
    token = _REUSED.set({})
    try:
        yield
    finally:
        _REUSED.reset(token)


def stage_once(key: Hashable, functions: Mapping[str, Signature], binder: Binder) -> Staged:
    """As `stage`; but within `reusing_traces`, functions with the same `key` are traced once."""
    if (traces := _REUSED.get()) is None:
        return stage(functions, binder)
    if (key, binder.layout) not in traces:
        traces[key, binder.layout] = stage(functions, binder)
    return traces[key, binder.layout].rebound(binder)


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


@compiled
def run_staged(system: Staged, free: Unknowns) -> PyTree:
    """The value of a staged function of the parameters alone, called "value"."""
    return system.bind(free).call("value")
