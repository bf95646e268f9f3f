"""A loss about one point, and what a data set contributes to the covariance there."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from jaxsid._core.types import Matrix, Scalar, Vector
from jaxsid._core.views import Diagnostic, Table

AMPLE_DOF = 60  # degrees of freedom, from which an estimated noise level's scatter is negligible


class Quadratic(NamedTuple):
    """The loss about a point, with the Gauss-Newton or Fisher matrix as its curvature."""

    cost: float
    gradient: Vector
    curvature: Matrix
    squares: float  # the sum of squared weighted residuals
    size: float  # the number of those residuals
    constraint: Float[np.ndarray, " constraint"] | None = None  # values that must be zero
    constraint_jacobian: Float[np.ndarray, "constraint unknown"] | None = None  # their Jacobian
    unsettled: float = 0.0  # twice the fall in cost that the latent unknowns' own step promises
    roughness: float = 0.0  # the size of the random wiggles in a simulated cost
    cache: Any = None  # whatever the term wants back

    @staticmethod
    def of_gram(
        gram: Float[np.ndarray, "unknown+1 unknown+1"], size: float, constant: float = 0.0
    ) -> "Quadratic":
        """For least squares, from the Gram matrix of the weighted [Jacobian, residual]."""
        squares = gram[-1, -1]
        return Quadratic(squares / 2 + constant, gram[-1, :-1], gram[:-1, :-1], squares, size)

    def plus(self, constant: Scalar) -> "Quadratic":
        return self._replace(cost=cast(float, self.cost + constant))

    @staticmethod
    def zero(size: int) -> "Quadratic":
        return Quadratic(0.0, np.zeros(size), np.zeros((size, size)), 0.0, 0.0)

    @staticmethod
    def total(parts: Sequence["Quadratic"]) -> "Quadratic":
        """The sum of some changes to a loss, over the same unknowns."""
        gradient = np.sum([part.gradient for part in parts], axis=0)
        curvature = np.sum([part.curvature for part in parts], axis=0)
        return Quadratic(sum(part.cost for part in parts), gradient, curvature, 0.0, 0.0)


class Scatter(NamedTuple):
    """A part of the gradient's covariance whose size was estimated from the data."""

    variance: Matrix
    dof: float  # of that estimate


class Examination(NamedTuple):
    """What a closer look at a data set's residual finds, once the search has ended."""

    between: Matrix | None  # to add to B, if parts of the data disagree
    diagnostics: tuple[Diagnostic, ...]  # they replace those of the assessment
    is_noise: bool  # whether any pattern in the residual can pass for correlated noise


class Assessment(NamedTuple):
    """What one data set contributes to the covariance, which is A^-1 B A^-1; and its verdicts."""

    information: Matrix  # A
    variance: Matrix  # B, the covariance of the gradient
    noise: dict[str, float]
    estimated: tuple[Scatter, ...]  # the parts of B that rest on estimated noise
    diagnostics: tuple[Diagnostic, ...]
    table: Table
    # Where B is not A: how the loss changes if the noise is taken to be as the residual shows it.
    # It is a function, since only the last assessment of a search needs it.
    noise_model: Callable[[], Quadratic] | None = None
    # If the residual has a pattern well above its noise: its shares of the signal's power.
    pattern: Float[np.ndarray, " band"] | None = None
    # Likewise only for the last. It is given the diagnostics, to which a term may have added.
    examine: Callable[[tuple[Diagnostic, ...]], Examination] | None = None
    # Likewise: the change of the gradient, if the response were filtered by these real gains.
    pull_of: Callable[[Callable[[Vector], Vector]], Vector] | None = None

    def brief(self) -> "Assessment":
        """Without its functions, which hold on to the whole Jacobian."""
        return self._replace(noise_model=None, examine=None, pull_of=None)
