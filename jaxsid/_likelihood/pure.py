"""The contract of a term as a pytree, which goes under `jit`, `vmap` and `grad` with its data."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsid._core.algebra import invert, pure_inverse
from jaxsid._core.types import Array, Scalar, Unknowns
from jaxsid._data.dataset import DataSet
from jaxsid._likelihood.term import Assessment, Given, Quadratic, Scatter
from jaxsid._models.parameters import Binder

Square = Float[Array, "unknown unknown"]


class Precision(NamedTuple):
    """What one data set contributes to the covariance, as in an `Assessment`."""

    information: Square
    variance: Square | None  # None if it is the information
    estimated: tuple[Scatter, ...]
    doubtful: Bool[Array, ""] | bool  # whether a whole fit would correct the errors, or warn


class PureTerm(ABC):
    """Its methods are pure JAX. Its leaves hold all that depends on data or fixed values."""

    @abstractmethod
    def load(self, data: DataSet, binder: Binder) -> Self:
        """The term for other fixed values and data of the same `form`, which may be traced."""

    @abstractmethod
    def loss(self, unknowns: Unknowns, given: Given | None = None) -> Scalar:
        """As for a `Term`, but noise levels that are not `given` move with the unknowns."""

    @abstractmethod
    def quadratic(self, unknowns: Unknowns) -> Quadratic:
        """As for a `Term`. Its `cache` is a pytree."""

    @abstractmethod
    def precision(self, unknowns: Unknowns, at: Quadratic, inverse: Square) -> Precision:
        """As `Term.assess`."""

    def own_starts(self) -> Float[Array, " own"]:
        return jnp.zeros(0)

    def best_noise(self, unknowns: Unknowns) -> dict[str, Scalar]:
        """As for a `ProfiledNoise` term."""
        return {}

    def barrier(self, unknowns: Unknowns, gradient: Unknowns) -> Square:
        """The curvature that holds an unknown at a limit which no bound expresses."""
        return jnp.zeros((len(unknowns), len(unknowns)))

    def calibrated(self, at: Quadratic, assessment: Assessment) -> Self:
        """The term, having learnt from a whole fit what it cannot find in pure JAX."""
        return self


class Traceable(ABC):
    """A term that has such a form."""

    @abstractmethod
    def pure(self) -> PureTerm | None:
        """None if its settings rule that out."""


class Calibration(NamedTuple):
    """A whole fit's covariance, to be rescaled to other data as their plain errors are."""

    covariance: Square
    plain: Unknowns  # the variances without any correction

    @staticmethod
    def of(assessment: Assessment, plain: np.ndarray) -> "Calibration":
        """`plain` is the inverse of what `variance` will be given."""
        inverse = invert(assessment.information).matrix
        return Calibration(inverse @ assessment.variance @ inverse, np.diag(plain))

    def variance(self, information: Square, scale: Scalar = 1.0) -> Square:
        """B, for errors that grow as the root of `scale` over the information."""
        known = self.plain > 0
        ratios = scale * jnp.diag(pure_inverse(information)[0]) / jnp.where(known, self.plain, 1)
        carried = information * jnp.sqrt(jnp.where(known & (ratios > 0), ratios, 1))
        return carried @ self.covariance @ carried.T
