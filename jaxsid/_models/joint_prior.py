"""One Gaussian prior over many values, with a scale that the data set."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsid._core.trees import pytree
from jaxsid._core.types import Array, Matrix, Scalar


@pytree
class JointPrior:
    """The `contrasts` of the values are independent and standard normal. The rest is left flat."""

    contrasts: Float[Array, "contrast entry"]
    log_constant: Scalar

    @staticmethod
    def of(contrasts: Sequence[Matrix]) -> "JointPrior":
        """From groups of rows, which may differ much in size."""
        rows = np.vstack(contrasts)
        lengths = np.linalg.norm(rows, axis=1)
        units = rows / lengths[:, None]
        log_volume = np.linalg.slogdet(units @ units.T)[1] / 2 + np.log(lengths).sum()
        return JointPrior(rows, np.float64(log_volume - len(rows) * math.log(2 * math.pi) / 2))

    @property
    def support(self) -> None:
        return None

    def shape(self) -> tuple[int, ...]:
        return ()

    def log_prob(self, value: Array) -> Array:
        return self.log_constant - ((self.contrasts @ value.ravel()) ** 2).sum() / 2
