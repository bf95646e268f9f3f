"""Quantities that follow from the estimates, with their errors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsid._core.errors import InputError, unknown_name
from jaxsid._core.types import Array, Matrix, ParamDict, Params, ParamValue, Vector
from jaxsid._core.views import Table
from jaxsid._models.parameters import Parameters
from jaxsid._report.display import Summarized
from jaxsid._report.summary import Summary, estimate_cells

# Central values, and others with weights: a result's weighted changes add in squares to its error.
Spread = tuple[ParamDict, list[tuple[ParamDict, float]]]

_STEP = 1e-3  # of an error, for central differences


@dataclass(frozen=True, eq=False, repr=False)
class Derived(Summarized):
    """The result of `Fit.derive`.

    Attributes:
        values: By name, what the function gives at the estimates.
        stderr: Their standard errors, to first order. One that depends on an undetermined
            parameter is infinite.
    """

    values: ParamDict
    stderr: ParamDict

    def as_summary(self) -> Summary:
        rows = tuple(
            (
                f"{name}{list(at) if at else ''}",
                *estimate_cells(
                    np.asarray(value).item(*at), np.asarray(self.stderr[name]).item(*at)
                ),
            )
            for name, value in self.values.items()
            for at in np.ndindex(np.shape(value))
        )
        return Summary("", [Table(("quantity", "value", "std. error", "relative"), rows)], ())


def carried_errors(jacobian: Float[np.ndarray, "*value entry"], covariance: Matrix) -> np.ndarray:
    """The standard errors of values with this Jacobian by the free entries."""
    variances = np.diag(covariance)
    known, reached = np.isfinite(variances), jacobian != 0
    part = jacobian[..., known]
    errors = np.sqrt(np.maximum((part @ covariance[np.ix_(known, known)] * part).sum(-1), 0))
    return errors + np.where(reached, variances, 0)[..., ~known].sum(-1)


def spread_about(parameters: Parameters, z: Vector, covariance: Matrix) -> Spread:
    """By a small step along each principal direction."""
    errors = np.sqrt(np.diag(covariance))
    if not np.isfinite(errors).all():
        raise InputError(
            "Some of the fit's parameters are undetermined, so it gives no errors here. Fix those "
            "and fit again, or pass fit.params."
        )
    variances, directions = np.linalg.eigh(covariance / (np.outer(errors, errors) + 1e-300))
    steps = _STEP * errors * (directions * np.sqrt(variances.clip(0))).T
    return parameters.results(z), [(parameters.results(z + step), 1 / _STEP) for step in steps]


def derive(
    function: Callable[[Params], Mapping[str, ParamValue]],
    parameters: Parameters,
    z: Vector,
    covariance: Matrix,
) -> Derived:
    def numbers(params: Params) -> dict[str, Array]:
        found = function(params) if callable(function) else None
        if not isinstance(found, Mapping):
            raise InputError(
                "`derive` needs a function of the parameters that returns a dictionary, as in "
                "lambda p: {'w': (p['k'] / p['m']) ** 0.5}."
            )
        arrays = {name: jnp.asarray(value) for name, value in found.items()}
        if any(map(jnp.iscomplexobj, arrays.values())):
            raise InputError("The function returned complex values. Return abs and angle instead.")
        return {name: array.astype(float) for name, array in arrays.items()}

    estimates = parameters.results(z)
    try:
        values = jax.device_get(numbers(estimates))
    except TypeError as error:
        raise InputError(
            f"The function raised TypeError: {str(error).splitlines()[0]} It must take one mapping "
            "of the parameters, and return a number or an array for each name."
        ) from error
    except KeyError as error:
        raise unknown_name(error.args[0], estimates, "parameter", "The fit") from error
    try:
        jacobian = jax.device_get(
            jax.jacfwd(lambda z: numbers(estimates | parameters.values(z)))(z)
        )
    except (TypeError, ValueError):  # it uses NumPy or `math`, which JAX cannot differentiate
        jacobian = _differences(lambda z: numbers(parameters.results(z)), z, covariance)
    errors = {name: carried_errors(jacobian[name], covariance) for name in values}
    order = list(function(estimates))  # JAX sorts a dictionary's keys
    return Derived(*({name: _plain(part[name]) for name in order} for part in (values, errors)))


def _differences(
    function: Callable[[Vector], dict[str, Array]], z: Vector, covariance: Matrix
) -> dict[str, np.ndarray]:
    errors = np.sqrt(np.diag(covariance))
    steps = np.where(
        np.isfinite(errors) & (errors > 0), _STEP * errors, 1e-6 * (np.abs(z) + (z == 0))
    )
    pairs = [(function(z + move), function(z - move)) for move in np.diag(steps)]
    return {
        name: np.stack([ahead[name] - behind[name] for ahead, behind in pairs], -1) / (2 * steps)
        for name in pairs[0][0]
    }


def _plain(array: np.ndarray) -> ParamValue:
    return float(array) if np.ndim(array) == 0 else np.asarray(array)
