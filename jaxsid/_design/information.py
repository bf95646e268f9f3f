"""The information that any method would draw from a planned test, in pure JAX."""

from collections.abc import Container
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxsid._compile.compiled import compiled
from jaxsid._compile.tracing import concretely, is_traced, values_of
from jaxsid._core.errors import InputError, listed
from jaxsid._core.types import Unknowns
from jaxsid._data.dataset import DataSet
from jaxsid._data.record import Record, input_noise, time_records
from jaxsid._design.plan import Guess, planned_channels, require_exact_inputs, solver_for
from jaxsid._integrate.simulate import simulate
from jaxsid._integrate.solver import SolverLike
from jaxsid._likelihood import variants
from jaxsid._likelihood.joint import JointLikelihood
from jaxsid._likelihood.likelihood import Square
from jaxsid._likelihood.method import Method
from jaxsid._likelihood.problem import Problem
from jaxsid._likelihood.setup import Setup
from jaxsid._models.model import Model
from jaxsid._models.overrides import overridden
from jaxsid._models.parameters import Binder, Fixed
from jaxsid._structures.structure import in_full


def method_information(
    model: Model, data: DataSet, guess: Guess, method: Method | None, solver: SolverLike
) -> Square:
    """Fisher's matrix over the free entries, and then the unknowns of the data's own."""
    record = time_records([data]).get(0)
    noisy = {} if record is None else input_noise(record)
    if record is not None and (method is None or method.exact_inputs):
        require_exact_inputs(record, type(method).__name__)
    levels = {f"psd of {name}": 2 * cast(Record, record).dt * x**2 for name, x in noisy.items()}
    typical = _completed(model, data, guess, solver, noisy=True)
    free = {entry.name for entry in guess.free}
    expected = guess.by_name(guess.values)
    known = values_of(expected) or jax.tree.map(lambda value: np.ones(np.shape(value)), expected)
    # JAX has sorted those names, and the free entries must keep their order.
    specs = {name: known[name] if name in free else Fixed(known[name]) for name in expected}
    setup = Setup.of(values_of(typical) or typical, specs, method, solver)
    if setup.many:
        raise InputError("Errors are predicted for one data set. Call it for each.")
    with concretely():
        if is_traced(setup.data) or values_of(expected) is None:
            setup = setup.with_stand_ins()
        problem = setup.problem(in_full(model))
        _require_known_noise(problem, setup.methods[0], levels)
        joint = JointLikelihood.of(variants.restored(problem, problem.start))
    values = overridden(problem.parameters, problem.start, expected)
    is_simulated = bool(time_records([data])) and setup.methods[0].exact_inputs
    exact = _completed(model, data, guess, solver, noisy=False) if is_simulated else typical
    own = np.array([levels.get(one.name, np.nan) for one in problem.terms[0].own])
    return _fisher(joint, exact, problem.parameters.binder(0, values.fixed), guess.values, own)


@compiled
def _fisher(
    joint: JointLikelihood, data: DataSet, binder: Binder, free: Unknowns, own: Unknowns
) -> Square:
    """Those of the data's `own` unknowns that are NaN stay at their starts."""
    joint = joint.with_data([data], [binder], joint.priors)
    [likelihood] = joint.terms
    own = jnp.where(jnp.isnan(own), likelihood.own_starts(), own)
    return likelihood.quadratic(jnp.append(free, own)).curvature


def _completed(
    model: Model, data: DataSet, guess: Guess, solver: SolverLike, noisy: bool
) -> DataSet:
    """A record without outputs gets the simulated ones of its planned channels."""
    record = time_records([data]).get(0)
    if record is None or record.outputs:
        return data
    channels, draw = planned_channels(model, record), np.random.default_rng(0)
    chosen = solver_for(model, record, guess, solver)
    outputs = simulate(model, record, guess.by_name(guess.values), solver=chosen).outputs
    noise = {name: record.sigma[name] * draw.standard_normal(len(record)) for name in channels}
    inputs = {
        name: record.inputs[name] + record.sigma[name] * draw.standard_normal(len(record))
        for name in input_noise(record)
        if noisy
    }
    return record.replace(
        inputs=record.inputs | inputs,
        outputs={name: outputs[name] + (noise[name] if noisy else 0) for name in channels},
    )


def _require_known_noise(problem: Problem, method: Method, known: Container[str]) -> None:
    [term], name = problem.terms, type(method).__name__
    if term.why_not_a_likelihood or term.likelihood is None:
        raise InputError(
            f"{name} has no likelihood of its own to predict errors from. Leave `method` out, for "
            "those of output error."
        )
    unknown = [level.name for _, level in problem.noise_levels]
    unknown += [one.name for one in term.own if one.kind == "noise" and "drift" not in one.name]
    if unknown := [one for one in unknown if one not in known]:
        raise InputError(
            f"The noise of {listed(unknown, 6)} is not given, so the errors cannot be known. Give "
            "the data their sigmas, and any disturbance its level."
        )
