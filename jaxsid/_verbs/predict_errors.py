"""The verb `predict_errors`."""

import numpy as np

from jaxsid._compile.tracing import is_traced
from jaxsid._core.errors import InputError
from jaxsid._core.types import Params
from jaxsid._data.dataset import DataSet
from jaxsid._data.record import input_noise, time_records
from jaxsid._design.information import method_information
from jaxsid._design.plan import (
    Guess,
    information_with_noisy_inputs,
    planned_channels,
    record_information,
    solver_for,
    with_priors,
)
from jaxsid._inference.uncertainty.covariance import with_undetermined
from jaxsid._integrate.solver import SolverLike, as_solver
from jaxsid._likelihood.method import Method
from jaxsid._models.model import Model, require_model
from jaxsid._results.pure_fit import PredictedErrors


def predict_errors(
    model: Model,
    record: DataSet,
    params: Params,
    *,
    method: Method | None = None,
    solver: SolverLike = None,
) -> PredictedErrors:
    """The errors that a fit would have, before the test is run. It is pure JAX.

    They are the Cramér-Rao bound under white noise. A prior adds its curvature, so a uniform one
    adds nothing. With a `sigma` on an input, they are the wider scatter of the default fit, or with
    `method=FilterError()` that method's bound.

    Args:
        model: A `Model` or `Structure`.
        record: The planned test, with its noise. A `Record` has the times, the inputs, and a
            `sigma` for each output that will be measured; initial states that it leaves out are
            taken to be zero, and to be estimated. A `FrequencyResponse`, a `SteppedSine` or `Modes`
            have their sigmas, and about the values that are expected.
        params: The expected values, as for `fit`. `Fixed` ones have no error.
        method: As for `fit`. With `FilterError` or `Spectral`, the record needs typical outputs.
        solver: As for `simulate`.
    """
    guess, planned = Guess.of(params), time_records([record]).get(0)
    if planned is None or method is not None:
        information = method_information(require_model(model), record, guess, method, solver)
    else:
        planned_channels(require_model(model), planned)
        solver = solver_for(model, planned, guess, solver)
        if input_noise(planned):
            information = information_with_noisy_inputs(model, planned, guess, solver)
        else:
            information = record_information(model, planned, guess, guess.values, solver)[0].sum(0)
    if not is_traced(information) and not np.isfinite(information).all():
        raise InputError(
            "The model's response in this test is not finite. Check that the values are stable. "
            f"{as_solver(solver).failure_hint()}".rstrip()
        )
    covariance, stderr = with_undetermined(*with_priors(information, guess, guess.values))
    return PredictedErrors(guess.by_name(stderr, fixed=0.0), covariance, guess.names)
