"""The results of pure JAX functions, as pytrees."""

from jaxtyping import Bool, Float

from jaxsid._trees import pytree, static
from jaxsid._types import Array, ParamDict, Scalar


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
