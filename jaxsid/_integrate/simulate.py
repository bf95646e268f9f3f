"""Simulate a model on a record's times and inputs."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, cast, overload

import jax.numpy as jnp
import numpy as np

from jaxsid._compile.tracing import is_traced
from jaxsid._core.errors import InputError, positive_number
from jaxsid._core.progress import Progress
from jaxsid._core.types import Array, Params
from jaxsid._data.bandwidth import bandwidth
from jaxsid._data.record import Record, require_record, time_records
from jaxsid._integrate.delays import on_record
from jaxsid._integrate.grid import make_grid
from jaxsid._integrate.newmark import Implicit, Newmark
from jaxsid._integrate.run import Allowed, Launch, Run
from jaxsid._integrate.solver import Solver, SolverLike, as_solver, make_stepper, steps_reduced
from jaxsid._integrate.steppers import jump_advice
from jaxsid._models.dynamics import input_columns, known_states
from jaxsid._models.model import Model, require_model
from jaxsid._models.parameters import Binder, Parameters
from jaxsid._structures.reduction.accuracy import on_enough_shapes
from jaxsid._structures.reduction.basis import Reach
from jaxsid._structures.reduction.mechanics import ReducedMechanics
from jaxsid._structures.structure import Structure

_NOTHING = np.zeros(0)
_FAR_TOO_LARGE = 30  # times a harmless error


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
            of about 1e-7 of each output's RMS; if the values are traced, steps are adaptive
            and slower, which `choose_solver` avoids.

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
        simulate_record(model, item, parameters.binder(i), as_solver(solver))
        for i, item in enumerate(records)
    ]
    return results if many else results[0]


def simulate_record(
    model: Model, record: Record, binder: Binder, solver: Solver, harmless: Allowed | None = None
) -> Record:
    """`harmless` gives RMS errors that may stay, though they are above the stepper's tolerance."""
    if not is_traced(binder):
        model.check_values(binder(_NOTHING))
    outputs = _reduced_outputs(model, record, binder, solver, harmless)
    outputs = _outputs(model, record, binder, solver, harmless) if outputs is None else outputs
    return record.replace(
        outputs={name: outputs[:, i] for i, name in enumerate(model.outputs)}, sigma=None, source=""
    )


def _reduced_outputs(
    model: Model, record: Record, binder: Binder, solver: Solver, harmless: Allowed | None
) -> Array | None:
    if not steps_reduced(model, solver) or is_traced((binder, record)):
        return None
    known = known_states(model, record)

    def outputs(small: Structure) -> np.ndarray:
        start = record.replace(x0=cast(ReducedMechanics, small.mechanics).projected_state(known))
        return np.asarray(_outputs(small, start, binder, solver, harmless))

    reach = Reach(bandwidth(input_columns(model, record), record.dt, noisy=False), modes=4)
    return on_enough_shapes(model, binder(_NOTHING), reach, outputs, known)


def _outputs(
    model: Model, record: Record, binder: Binder, solver: Solver, harmless: Allowed | None
) -> Array:
    model = on_record(model, record)
    known, inputs = known_states(model, record), input_columns(model, record)
    grid = make_grid(record, inputs)
    traced = is_traced((binder, known, inputs))
    start = None if traced else _NOTHING
    stepper = make_stepper(model, binder, model.outputs, solver, grid, start, may_raise_order=True)
    if not traced and is_traced(stepper):  # the model's functions close over traced values
        traced, stepper = True, make_stepper(model, binder, model.outputs, solver, grid, None)
    if traced and stepper.system.jumps and not stepper.locates_jumps:
        message = f"Derivatives of this simulation may be wrong. {jump_advice(stepper)}"
        warnings.warn(message, RuntimeWarning, stacklevel=5)
    x0 = (jnp if is_traced(known) else np).asarray([known.get(n, 0.0) for n in model.states], float)
    run = Run.over(Launch(stepper, x0, ()), grid, len(model.outputs))
    by_point = run.traced_outputs(_NOTHING) if traced else _checked(run, solver, harmless)
    return run.grid.at_samples(by_point)


def choose_solver(
    model: Model, record: Record, params: Params, *, rtol: float | None = None
) -> Solver:
    """A solver with fixed substeps, which keeps `simulate` fast under `jit`, `grad` and `vmap`.

    Call it outside the transformation. Nothing checks the steps later, so give it the stiffest
    values and the largest inputs that will come.

    Args:
        model: A `Model` or `Structure`.
        record: As for `simulate`.
        params: Likewise.
        rtol: The error allowed, as a share of each output's RMS; by default that of `simulate`.
    """
    binder = Parameters(params, fix=True).binder(0)
    if is_traced((binder, require_record(record, "`choose_solver`"))):
        raise InputError(
            "Substeps cannot be chosen from traced values. Call `choose_solver` outside jit, grad "
            "and vmap, with typical values."
        )
    require_model(model).check_values(binder(_NOTHING))
    model = on_record(model, record)
    grid, known = make_grid(record, input_columns(model, record)), known_states(model, record)
    chosen = make_stepper(model, binder, model.outputs, Solver(), grid, _NOTHING)
    if type(make_stepper(model, binder, model.outputs, Solver(), grid, None)) is type(chosen):
        return Solver()  # a linear structure's steps are exact already
    # A stiff structure takes other steps when its values are traced, so those are what is tuned.
    method = Newmark() if isinstance(chosen, Implicit) else None
    least = Solver(method, substeps=int(chosen.substeps))
    stepper = dataclasses.replace(
        make_stepper(model, binder, model.outputs, least, grid, None), automatic=True
    )
    x0 = np.asarray([known.get(name, 0.0) for name in model.states], float)
    share = stepper.tolerance if rtol is None else positive_number(rtol, "rtol")
    run, excess = _tuned(Run.over(Launch(stepper, x0, ()), grid, len(model.outputs)), share)
    if not np.ptp(run.outputs(_NOTHING), axis=0).any():
        raise InputError(
            "The model does not move on this record, so it cannot show what steps are needed. Give "
            "the record an input or an initial state of the size that will come."
        )
    if not excess * share < max(1e-3, 10 * share):
        raise InputError(
            f"Even {run.stepper.describe()} do not follow this response. It may escape to "
            "infinity, or be chaotic or stiff. Check the values, or use diffrax.Kvaerno5()."
        )
    return Solver(method, substeps=int(run.stepper.substeps))


def _tuned(run: Run, share: float, harmless: Allowed | None = None) -> tuple[Run, float]:
    """For an error of that share of each output's RMS."""

    def allowed(outputs: np.ndarray) -> np.ndarray:
        usual = share * np.sqrt(np.mean(outputs**2, axis=0))
        return np.fmax(usual, harmless(run.grid.at_samples(outputs))) if harmless else usual

    progress = Progress(keeps_work=False)
    try:
        return run.tuned(_NOTHING, allowed, progress=progress)
    finally:
        progress.clear()


def _checked(run: Run, solver: Solver, harmless: Allowed | None) -> np.ndarray:
    excess = 0.0
    if run.stepper.automatic:
        run, excess = _tuned(run, run.stepper.tolerance, harmless)
    outputs = run.outputs(_NOTHING)
    finite = np.isfinite(outputs)
    if not finite.all():
        at = run.grid.record.t[np.argmin(run.grid.at_samples(finite).all(axis=1))]
        warnings.warn(
            f"The simulation is not finite from t = {at:.6g}, with {run.stepper.describe()}. "
            "Either the model escapes to infinity, or it is stiff: try solver=diffrax.Kvaerno5(). "
            f"{solver.failure_hint()}".rstrip(),
            RuntimeWarning,
            stacklevel=6,
        )
    elif harmless is not None and excess > _FAR_TOO_LARGE:
        warnings.warn(
            f"With {run.stepper.describe()}, the simulation's own error may be much of its misfit. "
            "The response may be chaotic, or stiff.",
            RuntimeWarning,
            stacklevel=6,
        )
    elif harmless is None and excess * run.stepper.tolerance > 1e-3:
        warnings.warn(
            f"The simulation's error is still {excess * run.stepper.tolerance:.1%} of its RMS with "
            f"{run.stepper.describe()}. The response may be chaotic, or stiff.",
            RuntimeWarning,
            stacklevel=6,
        )
    return np.where(finite, outputs, np.nan)
