"""A fitted model in the forms that other tools take."""

import copy
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxsid._core.errors import InputError, listed, unknown_name, warn
from jaxsid._core.types import Inputs, ParamDict, Params, Scalar, State, Vector
from jaxsid._data.record import Record, require_record, time_records
from jaxsid._inference.replay import fitted_position, undisturbed
from jaxsid._integrate.delays import on_record
from jaxsid._integrate.filters import FilteredModel
from jaxsid._integrate.grid import input_at, make_grid, split_row
from jaxsid._likelihood.setup import Setup
from jaxsid._models.drift import IN_TIME
from jaxsid._models.dynamics import dynamics, input_columns
from jaxsid._models.equilibrium import failure_to_rest
from jaxsid._models.model import Model
from jaxsid._models.parameters import Parameters
from jaxsid._models.staging import run_staged
from jaxsid._models.transfer import stage_state_space
from jaxsid._results.estimate import Estimate
from jaxsid._results.linearized import within_reach
from jaxsid._structures.structure import without_friction

if TYPE_CHECKING:
    from pandas import DataFrame
    from scipy.signal import StateSpace

VectorField = Callable[[Scalar, State, Params | None], State]

_NOTHING = np.zeros(0)


def parameter_frame(parameters: Parameters, estimate: Estimate, level: float) -> "DataFrame":
    import pandas as pd

    stderr = np.sqrt(np.diag(estimate.covariance))
    of_noise = stderr if estimate.noise_errors is None else estimate.noise_errors
    columns = (estimate.z, stderr, of_noise, *estimate.intervals(parameters, level))
    names, rows = [], []
    for entry in parameters.entries:
        names += entry.labels()
        if entry.free:
            rows += [(*(column[i] for column in columns), False) for i in entry.index.ravel()]
        else:
            rows += [(value, 0.0, 0.0, value, value, True) for value in entry.value.ravel()]
    headings = ["estimate", "stderr", "noise_stderr", "low", "high", "fixed"]
    return pd.DataFrame(rows, pd.Index(names, name="parameter"), headings)


def _require_shared_values(parameters: Parameters, remedy: str) -> None:
    if own := [entry.name for entry in parameters.entries if entry.stacked]:
        raise InputError(f"Each data set has its own value of {listed(own)}. {remedy}")


def _with_filters_as_states(model: Model) -> Model:
    """With the states of its filters, and without what no states can stand for."""
    kept = [f for f in model.filters if f.kind == "highpass" or f.channel not in model.inputs]
    lost = [f"the delay of {name!r}" for name in model.delays]
    lost += [f"the low-pass on {one.channel!r}" for one in model.filters if one not in kept]
    if lost:
        warn(
            f"A state space cannot hold {' or '.join(lost)}. It gives the responses as they would "
            "be if they had been logged without that."
        )
    plain = copy.copy(model)
    plain.delays, plain.filters = {}, tuple(kept)
    return FilteredModel(plain) if kept else plain


def state_space(model: Model, setup: Setup, z: Vector, position: int | None) -> "StateSpace":
    from scipy.signal import StateSpace

    parameters = setup.parameters()
    if position is None:
        _require_shared_values(parameters, "Name one, as in state_space(record=0).")
    binder, free = parameters.binder(position or 0), z[parameters.index(position or 0)]
    reaches = (method.reach(data) for method, data in zip(setup.methods, setup.data, strict=True))
    model = within_reach(without_friction(model), reaches, binder, free, doublings=1)
    for failure in failure_to_rest(model, binder, free):
        warn(failure.message)
    model = _with_filters_as_states(model)
    staged = stage_state_space(model, model.outputs, model.inputs, binder)
    matrices = [np.array(matrix) for matrix in run_staged(staged, free)[:4]]
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        raise InputError(
            "The model has no finite slope at rest, so it cannot be linearised there. Use "
            "`vector_field`, or smooth the term that has none."
        )
    return StateSpace(*matrices)


def _inputs_in_time(model: Model, record: Record | None) -> Callable[[Scalar], Inputs]:
    """As a simulation takes them."""
    if record is None or not model.inputs:
        return lambda t: jnp.zeros(len(model.inputs))
    grid = make_grid(record, input_columns(model, record))
    rows = jnp.asarray(grid.rows(0, len(grid)))

    def inputs(t: Scalar) -> Inputs:
        interval = jnp.maximum(jnp.searchsorted(rows[:, 0], t, side="right") - 1, 0)
        start, length, cubic = split_row(rows[interval])
        return input_at(cubic, jnp.clip((t - start) / jnp.where(length > 0, length, jnp.inf), 0, 1))

    return inputs


def _replaced(values: ParamDict, args: object) -> ParamDict:
    if not isinstance(args, Mapping):
        raise InputError("`args` must be None, or map names to values, as in {'k': 900.0}.")
    for name in args.keys() - values.keys():
        raise unknown_name(name, values, "parameter (named in `args`)", "The fit")
    if drifting := [name for name in args if name + IN_TIME in values]:
        raise InputError(f"{listed(drifting)} drifts, so `args` cannot replace it. Leave it out.")
    return values | dict(args)


def vector_field(model: Model, setup: Setup, z: Vector, record: Record | None) -> VectorField:
    parameters, fitted = setup.parameters(), time_records(setup.data)
    if record is None and len(fitted) > 1 and model.inputs:
        raise InputError("The fit has several records. Give the one whose inputs should act.")
    position = fitted_position(setup, record if record is None else require_record(record))
    if position is None or (record is None and len(setup.data) > 1):
        _require_shared_values(parameters, "Give one of the fitted records.")
    values = parameters.binder(position or 0)(z[parameters.index(position or 0)])
    record = fitted[position] if position is not None else record
    if record is not None:
        record = undisturbed(model, setup, record)
        model = on_record(model, record)
    elif model.filters:
        model = FilteredModel(model)
    binder = Parameters(values, fix=True).binder(0)
    system, inputs = dynamics(model, binder, model.outputs), _inputs_in_time(model, record)

    def rates(t: Scalar, x: State, args: Params | None = None) -> State:
        if np.shape(x) != (len(model.states),):
            raise InputError(
                f"`x` has shape {np.shape(x)}. Give an array with one value for each of the "
                f"{len(model.states)} states: {listed(model.states)}."
            )
        own = binder if args is None else Parameters(_replaced(values, args), fix=True).binder(0)
        if own.layout != binder.layout:
            raise InputError(
                "Each value in `args` must have the shape that it has in `fit.params`."
            )
        return system.rebound(own).bind(_NOTHING).call("rhs", t, x, inputs(t))

    return jax.jit(rates)
