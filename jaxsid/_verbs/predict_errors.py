"""The verb `predict_errors`."""

import numpy as np

from jaxsid._compile.tracing import is_traced
from jaxsid._core.errors import InputError
from jaxsid._core.types import Params
from jaxsid._data.record import Record
from jaxsid._design.plan import Guess, planned_channels, record_information, solver_for, with_priors
from jaxsid._inference.uncertainty.pure_covariance import with_undetermined
from jaxsid._integrate.solver import SolverLike
from jaxsid._models.model import Model, require_model
from jaxsid._results.pure_fit import PredictedErrors


def predict_errors(
    model: Model, record: Record, params: Params, *, solver: SolverLike = None
) -> PredictedErrors:
    """The errors that a fit would have, before the test is run. It is pure JAX.

    They are those of output error under white noise: the Cramér-Rao bound. A prior adds its
    curvature, so a uniform one adds nothing.

    Args:
        model: A `Model` or `Structure`.
        record: The planned times and inputs, and a `sigma` for each output that will be measured.
            Initial states that it leaves out are taken to be zero, and to be estimated.
        params: The expected values, as for `fit`. `Fixed` ones have no error.
        solver: As for `simulate`.
    """
    guess = Guess.of(params)
    planned_channels(require_model(model), record)
    chosen = solver_for(model, record, guess, solver)
    information, _ = record_information(model, record, guess, guess.values, chosen)
    if not is_traced(information) and not np.isfinite(information).all():
        raise InputError(
            "The model's response to this record is not finite. Check that the values are stable. "
            f"{chosen.blame()}".rstrip()
        )
    covariance, stderr = with_undetermined(*with_priors(information.sum(0), guess, guess.values))
    return PredictedErrors(guess.by_name(stderr, fixed=0.0), covariance, guess.names)
