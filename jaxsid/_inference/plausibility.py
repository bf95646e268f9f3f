"""Signs of a mistake in a fit's set-up, which no residual need show."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxsid._core.algebra import epsilon
from jaxsid._core.errors import InputError, listed
from jaxsid._core.types import Params, Vector
from jaxsid._core.views import Diagnostic, merged
from jaxsid._data.dataset import DataSet
from jaxsid._data.overload import clipping_diagnostics
from jaxsid._data.record import Record, input_noise, time_records
from jaxsid._data.responses import response_units
from jaxsid._data.units import MOTIONS, motion_of, response_unit
from jaxsid._integrate.delays import MOST_OUTPUT_DELAY
from jaxsid._likelihood.setup import Setup
from jaxsid._models.model import Model
from jaxsid._models.parameters import Parameters
from jaxsid._models.values import evaluate, is_constant
from jaxsid._structures.elements.linear import Damper, Spring
from jaxsid._structures.structure import Structure


def implausibilities(
    model: Model, setup: Setup, parameters: Parameters, z: Vector, poor: bool
) -> tuple[Diagnostic, ...]:
    """For the estimates `z`; `poor` says that the fit is a poor one."""
    records, by_record = time_records(setup.data), []
    for i, method in enumerate(setup.methods):
        found: list[Diagnostic] = []
        record, binder, index = records.get(i), parameters.binder(i), parameters.index(i)
        if record is not None:
            used = (*model.outputs, *model.inputs * method.measures_inputs)
            found += clipping_diagnostics(record, used)
            found += [*_drive(model, record, poor), *_range(record, z)]
            found += _ignored_noise(model, record) if method.exact_inputs else ()
            found += _delays(model, record, binder(z[index])) if model.delays else ()
        if isinstance(model, Structure):
            found += _values(model, binder(parameters.start[index]), binder(z[index]))
            found += _units(model, {} if record is None else record.units)
        by_record.append(found)
    of_responses = _response_units(model, setup.data) if isinstance(model, Structure) else ()
    return (*merged(by_record), *of_responses)


def _ignored_noise(model: Model, record: Record) -> Iterator[Diagnostic]:
    if noisy := [name for name in input_noise(record) if name in model.inputs]:
        message = (
            f"The input {listed(noisy)} has a `sigma`, but this method takes inputs as exact, so "
            "the errors leave that noise out. Fit with method=FilterError()."
        )
        yield Diagnostic("disturbance", (), message)


def _delays(model: Model, record: Record, p: Params) -> Iterator[Diagnostic]:
    for name in model.delays.keys() & record.outputs.keys():
        if (samples := abs(float(evaluate(model.delays[name], p))) / record.dt) > MOST_OUTPUT_DELAY:
            message = (
                f"The delay of {name!r} is {samples:.3g} samples, too many to be followed "
                "accurately. Shift that channel by whole samples beforehand, and fit what is left."
            )
            yield Diagnostic("inaccurate_integration", (), message)


def _drive(model: Model, record: Record, poor: bool) -> Iterator[Diagnostic]:
    if unused := [name for name in record.inputs if name not in model.inputs]:
        message = (
            f"The record has the input {listed(unused)}, but the model does not. Add it to the "
            "model, as a Force or BaseAcceleration in a structure, or leave it out of the record."
        )
        yield Diagnostic("unused_input", (), message)
    elif poor and record.x0 == "rest" and not model.inputs:
        message = (
            "The record starts at rest, which means zero displacement too, and the model has no "
            "input to move it. For a ring-down, leave `x0` out to have it estimated."
        )
        yield Diagnostic("poor_fit", (), message)


def _range(record: Record, z: Vector) -> Iterator[Diagnostic]:
    """Squared sensitivities to a cubic term go as the sixth power of the motion."""
    if epsilon() < 1e-10:
        return
    sizes = [np.fmax(np.abs(y), 0).max() for y in record.outputs.values()]
    if any(0 < size < 1e-4 or size > 1e5 for size in sizes) or np.abs(z).max(initial=0) > 1e12:
        message = (
            "Values this small or large can leave the range of 32-bit floats, which spoils the "
            "estimates. Choose units that bring them nearer 1, or unset JAX_ENABLE_X64."
        )
        yield Diagnostic("units", (), message)


def _values(structure: Structure, start: Params, estimate: Params) -> Iterator[Diagnostic]:
    remedy = (
        "Check the channels' order, sign and units. "
        "Bounds, as in Param(1.0, lower=0), prevent this."
    )
    try:
        structure.check_values(estimate)
    except InputError as error:
        yield Diagnostic("unphysical", (), f"The estimates are not physical. {error} {remedy}")
    # A negative spring or damper may be meant, but then it starts so.
    each = structure.mechanics.layout.each
    for part, value in [*((s, s.k) for s in each(Spring)), *((d, d.c) for d in each(Damper))]:
        if evaluate(value, estimate) < 0 < evaluate(value, start):
            yield Diagnostic("unphysical", (), f"{part!r} has become negative. {remedy}")


def _units(structure: Structure, units: Mapping[str, str]) -> Iterator[Diagnostic]:
    channels = [(name, s.order, s.gain) for name, s in structure.sensors.items()]
    channels += [(base.source, 2, base.gain) for base in structure.mechanics.bases]
    lengths = {}
    for name, order, gain in channels:
        if (found := motion_of(units.get(name))) is None:
            continue
        if found[0] != order:
            message = (
                f"{name!r} is in {units[name]}, but the structure takes it as {MOTIONS[order]}. "
                f"Map that channel to a sensor of {MOTIONS[found[0]]}."
            )
            yield Diagnostic("units", (), message)
        elif is_constant(gain, 1) and found[1] not in ("rad", "deg"):
            lengths[found[1]] = f"{name!r} is in {units[name]}"
    if len(lengths) > 1:
        message = "Nothing is converted: scale the data, or give the sensor or base a `gain`."
        yield Diagnostic("units", (), f"{' and '.join(lengths.values())}. {message}")


def _response_units(structure: Structure, data: Sequence[DataSet]) -> Iterator[Diagnostic]:
    """Those of sensors without a gain must agree, also with the records', and may not be g."""

    def is_unscaled(name: str) -> bool:
        return name in structure.sensors and is_constant(structure.sensors[name].gain, 1)

    stated = {}
    for name, text in response_units(data):
        if is_unscaled(name) and (unit := response_unit(text)) and unit.kilograms:
            stated[unit.length, unit.force] = f"{name!r} is in {text}"
    if not stated:
        return
    force = next(iter(stated))[1]
    for record in time_records(data).values():
        for name, text in record.units.items():
            if (
                is_unscaled(name)
                and (motion := motion_of(text))
                and motion[1] not in ("rad", "deg")
            ):
                stated.setdefault((motion[1], force), f"{name!r} is in {text}")
    if len(stated) > 1:
        remedy = "Nothing is converted: scale the data, or give the sensors a `gain`."
        yield Diagnostic("units", (), f"{' and '.join(stated.values())}. {remedy}")
    elif ("g", force) in stated:
        message = (
            f"{stated['g', force]}, and nothing is converted, so masses, stiffnesses and dampers "
            "are off by the size of g. For metres, give the sensor gain=1 / 9.80665."
        )
        yield Diagnostic("units", (), message)
