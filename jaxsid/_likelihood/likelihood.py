"""The contract of a likelihood: one data set's loss as a pytree, in pure JAX.

Each method has one. It goes under `jit`, `vmap` and `grad` with its data, and so serves fits,
estimators, objectives, batches, samplers and the planning of a test alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsid._core.algebra import invert, pure_inverse
from jaxsid._core.types import Array, Count, Scalar, Unknowns
from jaxsid._data.dataset import DataSet
from jaxsid._likelihood.quadratic import Assessment, Quadratic, Scatter
from jaxsid._models.parameters import Binder

Square = Float[Array, "unknown unknown"]
# Values for what is otherwise solved for, by kind ("noise", "x0", "nodes") and then by name.
Given: TypeAlias = Mapping[str, Mapping[str, Scalar]]


class Information(NamedTuple):
    """What one data set contributes to the sandwich covariance, A^-1 B A^-1."""

    matrix: Square  # A, Fisher's information
    variance: Square | None  # B, the covariance of the gradient; None if that is A
    estimated: tuple[Scatter, ...]  # the parts of B that rest on estimated noise
    doubtful: Bool[Array, ""] | bool  # whether `fit` would correct the errors, or warn


class Likelihood(ABC):
    """Its leaves hold all that depends on data or fixed values. Its settings are static."""

    @abstractmethod
    def with_data(self, data: DataSet, binder: Binder) -> Self:
        """For other fixed values, and data of the same shapes and settings. They may be traced."""

    @abstractmethod
    def loss(self, unknowns: Unknowns, given: Given | None = None) -> Scalar:
        """The negative log likelihood.

        Unknown noise levels are those in `given["noise"]`, if it has any. Otherwise they take their
        likeliest values: with derivatives if `given` is a mapping, and held constant if it is
        None, as Newton's method needs.
        """

    @abstractmethod
    def quadratic(self, unknowns: Unknowns) -> Quadratic:
        """The loss, its gradient, and the Gauss-Newton or Fisher matrix."""

    @abstractmethod
    def information(self, unknowns: Unknowns, at: Quadratic, inverse: Square) -> Information:
        """At the estimates. `inverse` is this data set's block of the joint inverse curvature."""

    @property
    def stages(self) -> int:
        """How many forms of it a descent from a poor start minimises in turn."""
        return 1

    @property
    def factorizes(self) -> bool:
        """Whether it may factor matrices; see `_core.algebra.eigh` for why a batch must know."""
        return True

    def at_stage(self, remaining: Count) -> Self:
        """The easier form after which that many stages remain. With none, it is the true one."""
        return self

    def for_stacking(self) -> Self:
        """A copy without the fields that only `with_data` needs, so that more can be batched."""
        return self

    def own_starts(self) -> Float[Array, " own"]:
        """The starts of this data set's own unknowns, such as initial states, which come last."""
        return jnp.zeros(0)

    def best_noise(self, unknowns: Unknowns) -> dict[str, Scalar]:
        """By name, the likeliest values of the noise levels that are not among the unknowns."""
        return {}

    def barrier(self, unknowns: Unknowns, gradient: Unknowns) -> Square:
        """Curvature that holds an unknown at an implicit limit, as zero for a noise level."""
        return jnp.zeros((len(unknowns), len(unknowns)))

    def calibrated(self, at: Quadratic, assessment: Assessment) -> Self:
        """The likelihood, with those corrections of `fit` that it cannot make in pure JAX."""
        return self


class LeastSquares(ABC):
    """A likelihood or a term whose loss is made of residuals."""

    @abstractmethod
    def residuals(self, unknowns: Unknowns, given: Given) -> Float[Array, " value"]:
        """Model minus data over the noise level, in pure JAX."""


class Calibration(NamedTuple):
    """The sandwich covariance C that `fit` found for the first data, for reuse on others.

    Each standard error is scaled by the ratio of the new uncorrected one to the first data's.
    """

    covariance: Square
    plain: Unknowns  # the variances without any correction

    @staticmethod
    def of(assessment: Assessment, plain: np.ndarray) -> "Calibration":
        """`plain` is the first data's uncorrected covariance."""
        inverse = invert(assessment.information).matrix
        return Calibration(inverse @ assessment.variance @ inverse, np.diag(plain))

    def variance(self, information: Square, scale: Scalar = 1.0) -> Square:
        """B = A D C D A, where D holds those ratios. `scale` multiplies the new variances."""
        known = self.plain > 0
        ratios = scale * jnp.diag(pure_inverse(information)[0]) / jnp.where(known, self.plain, 1)
        a_times_d = information * jnp.sqrt(jnp.where(known & (ratios > 0), ratios, 1))
        return a_times_d @ self.covariance @ a_times_d.T
