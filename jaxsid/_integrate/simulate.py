"""Simulate a model on a record's times and inputs."""

import warnings
from collections.abc import Sequence
from typing import Any, overload

import jax.numpy as jnp
import numpy as np

from jaxsid._compile.tracing import is_traced
from jaxsid._data.record import Record, time_records
from jaxsid._errors import InputError
from jaxsid._integrate.delays import on_record
from jaxsid._integrate.grid import make_grid
from jaxsid._integrate.run import Launch, Run
from jaxsid._integrate.solver import Solver, SolverLike, as_solver, make_stepper
from jaxsid._integrate.steppers import jump_advice
from jaxsid._models.dynamics import input_columns, known_states
from jaxsid._models.model import Model, require_model
from jaxsid._models.parameters import Binder, Parameters
from jaxsid._types import Params

_NOTHING = np.zeros(0)


@overload
def simulate(
    model: Model, record: Record, params: Params, *, solver: SolverLike = None
) -> Record: ...
@overload
def simulate(
    model: Model, record: Sequence[Record], params: Params, *, solver: SolverLike = None
) -> list[Record]: ...
def simulate(model: Model, record: Any, params: Params, *, solver: SolverLike = None) -> Any:
    """Simulate `model` on a record's times and inputs. Works under `jit`, `grad` and `vmap`.

    Args:
        model: A `Model` or `Structure`.
        record: Gives the times, inputs and initial states; states that it omits start at zero.
            A list of records gives a list.
        params: Values by name. `Param` and `Fixed` stand for their values.
        solver: A `Solver` or a Diffrax solver. By default the substeps are chosen for an error
            of about 1e-7 of each output's RMS; if the values are traced, steps are adaptive.

    Returns:
        The record, with all of the model's outputs in place of its own.
    """
    require_model(model)
    many = isinstance(record, list | tuple)
    records = list(record) if many else [record]
    if not records or len(time_records(records)) < len(records):
        raise InputError("`simulate` needs a jaxsid.Record, as in Record(t=times, inputs={...}).")
    parameters = Parameters(params, len(records) if many else None, fix=True)
    results = [
        _simulate(model, item, parameters.binder(i), as_solver(solver))
        for i, item in enumerate(records)
    ]
    return results if many else results[0]


def _simulate(model: Model, record: Record, binder: Binder, solver: Solver) -> Record:
    if not is_traced(binder):
        model.check_values(binder(_NOTHING))
    model = on_record(model, record)
    known, inputs = known_states(model, record), input_columns(model, record)
    grid = make_grid(record, inputs)
    traced = is_traced((binder, known, inputs))
    stepper = make_stepper(model, binder, model.outputs, solver, grid, None if traced else _NOTHING)
    if not traced and is_traced(stepper):  # the model's functions close over traced values
        traced, stepper = True, make_stepper(model, binder, model.outputs, solver, grid, None)
    if traced and stepper.system.jumps and not stepper.locates_jumps:
        message = f"Derivatives of this simulation may be wrong. {jump_advice(stepper)}"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    x0 = (jnp if is_traced(known) else np).asarray([known.get(n, 0.0) for n in model.states], float)
    run = Run.over(Launch(stepper, x0, ()), grid, len(model.outputs))
    outputs = run.grid.at_samples(run.traced_outputs(_NOTHING) if traced else _checked(run, solver))
    return record.replace(
        outputs={name: outputs[:, i] for i, name in enumerate(model.outputs)}, sigma=None
    )


def _checked(run: Run, solver: Solver) -> np.ndarray:
    def allowed(outputs: np.ndarray) -> np.ndarray:
        return run.stepper.tolerance * np.sqrt(np.mean(outputs**2, axis=0))

    run, excess = run.tuned(_NOTHING, allowed) if run.stepper.automatic else (run, 0.0)
    outputs = run.outputs(_NOTHING)
    finite = np.isfinite(outputs)
    if not finite.all():
        at = run.grid.record.t[np.argmin(run.grid.at_samples(finite).all(axis=1))]
        warnings.warn(
            f"The simulation is not finite from t = {at:.6g}, with {run.stepper.describe()}. "
            "Either the model escapes to infinity, or it is stiff: try solver=diffrax.Kvaerno5(). "
            f"{solver.blame()}".rstrip(),
            RuntimeWarning,
            stacklevel=5,
        )
    elif excess * run.stepper.tolerance > 1e-3:
        warnings.warn(
            f"The simulation's error is still {excess * run.stepper.tolerance:.1%} of its RMS with "
            f"{run.stepper.describe()}. The response may be chaotic, or stiff.",
            RuntimeWarning,
            stacklevel=5,
        )
    return np.where(finite, outputs, np.nan)
