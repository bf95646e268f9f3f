"""Running a fitted model again, on a record of the fit or on another."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._core.types import Vector
from jaxsid._data.record import Record, require_record, same_data, time_records
from jaxsid._integrate.run import Allowed
from jaxsid._integrate.simulate import simulate, simulate_record
from jaxsid._likelihood.setup import Setup
from jaxsid._models.model import Model
from jaxsid._models.parameters import Parameters


def replay(
    model: Model,
    setup: Setup,
    record: Record | None,
    z: Vector,
    x0: Sequence[Mapping[str, float]],
    harmless: Allowed | None = None,
) -> tuple[Record, Record]:
    """The record, and its simulation for the free entries `z`. `x0` is by fitted record.

    For a fitted record, `harmless` may give integration errors that will do.
    """
    parameters, position = setup.parameters(), fitted_position(setup, record)
    if position is not None:
        item = time_records(setup.data)[position]
        params = parameters.binder(position)(z[parameters.index(position)])
        known = undisturbed(model, setup, item).replace(x0=x0[position] or item.x0)
        binder = Parameters(params, fix=True).binder(0)
        return item, simulate_record(model, known, binder, setup.solver, harmless)
    if record is None:
        raise InputError("This fit has no records of its own. Give the record to simulate.")
    other = undisturbed(model, setup, record)
    return record, simulate(model, other, parameters.results(z), solver=setup.solver)


def fitted_position(setup: Setup, record: Record | None) -> int | None:
    """Where a record is among the fitted data, if it is there. None stands for the first."""
    fitted = sorted(time_records(setup.data).items(), key=lambda pair: pair[1] is not record)
    return next((i for i, item in fitted if record is None or same_data(item, record)), None)


def undisturbed(model: Model, setup: Setup, record: Record) -> Record:
    """With zeros for the inputs that a filter took as nothing but their disturbance."""
    filtered = [r for i, r in time_records(setup.data).items() if setup.methods[i].measures_inputs]
    absent = [name for name in model.inputs if any(name not in one.inputs for one in filtered)]
    if not absent:
        return record
    zeros = dict.fromkeys(absent, np.zeros(len(require_record(record))))
    return record.replace(inputs=zeros | record.inputs)
