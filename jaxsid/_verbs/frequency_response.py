"""The verb `frequency_response`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsid._compile.tracing import is_traced
from jaxsid._core.errors import InputError, warn
from jaxsid._core.types import Params
from jaxsid._data.responses import FrequencyResponse, checked_frequencies
from jaxsid._models.equilibrium import failure_to_rest
from jaxsid._models.model import Model, require_model
from jaxsid._models.parameters import Parameters
from jaxsid._models.transfer import stage_state_space, transfer
from jaxsid._structures.reduction.accuracy import on_enough_shapes
from jaxsid._structures.reduction.basis import Reach
from jaxsid._structures.structure import reducible, without_friction


def frequency_response(model: Model, params: Params, frequencies: ArrayLike) -> FrequencyResponse:
    """The response of each output to each input, for small motions about rest.

    Works under `jit`, `grad` and `vmap`.

    Args:
        model: A `Model` or `Structure` with inputs. Its equations are linearised about the
            equilibrium that is found from zero, so dry friction does not count.
        params: Values by name.
        frequencies: In Hz, rising.
    """
    if not require_model(model).inputs:
        raise InputError("The model has no input to respond to. Give it a force or a moving base.")
    f, binder = checked_frequencies(frequencies), Parameters(params, fix=True).binder(0)

    def by_channel(model: Model) -> Any:
        staged = stage_state_space(without_friction(model), model.outputs, model.inputs, binder)
        return transfer(staged, np.zeros(0), 2j * np.pi * f).reshape(len(f), -1)

    values = None
    if not is_traced(binder):
        model.check_values(binder(np.zeros(0)))
        for failure in () if reducible(model) else failure_to_rest(model, binder, np.zeros(0)):
            warn(failure.message)
    if not is_traced((binder, f)):
        values = on_enough_shapes(model, binder(np.zeros(0)), Reach(float(f[-1])), by_channel)
    values = by_channel(model) if values is None else values
    values = values.reshape(len(f), len(model.outputs), len(model.inputs))
    if not is_traced(values) and not (finite := np.isfinite(values).all((1, 2))).all():
        raise InputError(
            f"The response at {f[np.argmin(finite)]:g} Hz is not finite: the model has a free or "
            "undamped motion there, or no slope at rest. Leave that frequency out."
        )
    return FrequencyResponse(f, values, outputs=model.outputs, inputs=model.inputs)
