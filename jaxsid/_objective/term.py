"""The contract of a term."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxsid._errors import InputError
from jaxsid._trees import Array
from jaxsid._views import Diagnostic, Panel, Table


class Unknown(NamedTuple):
    """An unknown that belongs to one data set."""

    kind: str  # "x0" or "noise"
    name: str
    start: float
    lower: float = -np.inf
    upper: float = np.inf


class Quadratic(NamedTuple):
    """The loss about a point, with the Gauss-Newton or Fisher matrix as its curvature."""

    cost: Array
    gradient: Array
    curvature: Array
    squares: Array  # the sum of squared weighted residuals
    count: Array  # of those residuals
    constraint: Array = None  # values that must be zero
    slope: Array = None  # their Jacobian
    unsettled: Array = 0.0  # twice the fall in cost that the inner unknowns' own step promises
    roughness: float = 0.0  # the size of the random wiggles in a simulated cost
    extra: Any = None  # whatever the term wants back


class Assessment(NamedTuple):
    """What one data set contributes to the covariance, which is A^-1 B A^-1."""

    information: np.ndarray  # A
    variance: np.ndarray  # B, the covariance of the gradient
    noise: dict[str, float]
    dof: float  # of the estimated noise levels; infinite if they are known
    diagnostics: tuple[Diagnostic, ...]
    table: Table


class Term:
    """One data set's share of the loss.

    It is a function of `local`: the free parameter entries that the data set sees, then its
    `own` unknowns. Two kinds of unknown are kept out of `local`, because the term can solve for
    them: noise levels that have a closed form, and `inner` unknowns such as shooting nodes,
    which the optimiser carries along unopened. `given` sets both kinds explicitly.
    """

    own: tuple[Unknown, ...] = ()
    count: int  # of scalar data
    not_a_likelihood: str | None = None  # why not

    def quadratic(self, local: np.ndarray, inner: Any) -> Quadratic:
        raise NotImplementedError

    def loss(self, local: Array, given: Mapping[str, Any] | None = None) -> Array:
        """Pure JAX. Without `given`, noise levels take their best values, held constant."""
        raise NotImplementedError

    def residuals(self, local: Array, given: Mapping[str, Any]) -> Array:
        raise InputError("This method is not least squares, so it has no residuals. Use `loss`.")

    def constraints(self, local: Array, given: Mapping[str, Any]) -> Array:
        return jnp.zeros(0)

    def eliminated(self, local: np.ndarray, inner: Any) -> dict[str, Any]:
        """Values for `given`, under the keys "noise" and "nodes"."""
        return {}

    def noise_floor(self) -> dict[str, float]:
        return {}

    def assess(self, local: np.ndarray, at: Quadratic, inverse: np.ndarray) -> Assessment:
        """Judge the fit, given the problem's inverse curvature over `local`."""
        raise NotImplementedError

    def view(self, local: np.ndarray, inner: Any) -> list[Panel]:
        raise NotImplementedError

    def initial_states(
        self, local: np.ndarray, at: Quadratic, covariance: np.ndarray
    ) -> dict[str, tuple[float, float]]:
        """Each initial state and its error, given the covariance of `local`."""
        return {}

    def prepared(self, local: np.ndarray, rough: bool) -> Self:
        """The term with its numerical settings chosen; `rough` will do to start a search."""
        return self

    def refined(
        self, local: np.ndarray, inner: Any, at: Quadratic, slack: float
    ) -> tuple[Self, tuple[Diagnostic, ...]]:
        """At an optimum: a more accurate term if one is needed and can be had, or else itself.

        `slack` is how many times wider the reported errors are than white noise would make them.
        """
        return self, ()

    def first_share(self) -> float:
        """The share of a time history that can be fitted from a poor start."""
        return 1.0

    def shortened(self, share: float) -> Self:
        """The term for the first `share` of a time history, where that makes a fit easier."""
        return self

    def stages(self, inner: Any) -> Sequence[Self]:
        """Terms to minimise in turn, ending with this one. `inner` is None for a cold start."""
        return (self,)

    def start_inner(self, local: np.ndarray) -> Any:
        return None

    def move_inner(self, inner: Any, at: Quadratic, step: np.ndarray, share: float) -> Any:
        """The inner unknowns after `local` moves by `step`, with `share` of their own update."""
        return inner
