"""The results of pure JAX functions, as pytrees."""

import numpy as np
from jaxtyping import Bool, Float

from jaxsid._compile.tracing import is_traced
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, ParamDict, Scalar
from jaxsid._core.views import Table
from jaxsid._report.summary import estimate_cells
from jaxsid._report.text import format_table


@pytree
class PureFit:
    """What an `estimator` gives. It is a pytree.

    Attributes:
        params: Every parameter by name.
        stderr: Standard errors by name: 0 if fixed, and infinite if the data cannot determine it.
        covariance: That of the free parameters.
        loss: The objective's loss at the estimate.
        converged: Whether the descent reached a minimum.
        doubtful: Whether the values or errors may be wrong, so that `fit` should be asked: the
            residual is not white and even, as in a local minimum, or the steps are too long.
        names: The free parameter entries that label the rows of `covariance`.
    """

    params: ParamDict
    stderr: ParamDict
    covariance: Float[Array, "entry entry"]
    loss: Scalar
    converged: Bool[Array, ""]
    doubtful: Bool[Array, ""]
    names: tuple[str, ...] = static()


@pytree
class PredictedErrors:
    """The result of `predict_errors`. It is a pytree.

    Attributes:
        stderr: Standard errors by name: 0 if fixed, and infinite if the test cannot determine it.
        covariance: That of the free parameters.
        names: The free parameter entries that label its rows.
    """

    stderr: ParamDict
    covariance: Float[Array, "entry entry"]
    names: tuple[str, ...] = static()

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.covariance) != 2:
            return repr(self)
        errors = (estimate_cells(0, error)[1] for error in np.sqrt(np.diag(self.covariance)))
        rows = tuple(zip(self.names, errors, strict=True))
        return format_table(Table(("parameter", "predicted error"), rows))
