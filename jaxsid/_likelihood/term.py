"""The contract of a term: one data set's share of the loss.

Every term is a `Term`. What only some can do is a further class, which the tools look for.

A term is a function of its `unknowns`: the free parameter entries that its data set sees, then
its `own`. It may keep two other kinds out of that vector, because it can solve for them itself:
noise levels (`ProfiledNoise`) and states along the record (`Latent`).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeAlias, cast

import numpy as np
from jaxtyping import Float

from jaxsid._core.types import Array, Matrix, Scalar, Unknowns, Vector
from jaxsid._core.views import Diagnostic, Panel, Table

# Whatever a term carries from one step to the next; the optimisers pass it on unopened.
LatentValues: TypeAlias = Any
# Values for what a term otherwise solves for, by kind ("noise", "x0", "nodes") and then by name.
Given: TypeAlias = Mapping[str, Mapping[str, Scalar]]
# By state, its initial value and the error of that.
StateEstimates: TypeAlias = dict[str, tuple[float, float]]


class Unknown(NamedTuple):
    """An unknown that belongs to one data set."""

    kind: str  # "x0" or "noise"
    name: str
    start: float
    lower: float = -np.inf
    upper: float = np.inf


class Quadratic(NamedTuple):
    """The loss about a point, with the Gauss-Newton or Fisher matrix as its curvature."""

    cost: float
    gradient: Vector
    curvature: Matrix
    squares: float  # the sum of squared weighted residuals
    size: float  # the number of those residuals
    constraint: Float[np.ndarray, " constraint"] | None = None  # values that must be zero
    slope: Float[np.ndarray, "constraint unknown"] | None = None  # their Jacobian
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


class Term(ABC):
    own: tuple[Unknown, ...] = ()
    not_a_likelihood: str | None = None  # why its loss is no negative log likelihood

    @property
    @abstractmethod
    def count(self) -> int:
        """The number of measured values."""

    @abstractmethod
    def quadratic(self, unknowns: Vector, latent: LatentValues) -> Quadratic:
        """The loss, gradient and curvature for an optimiser. It is called outside `jit`.

        Args:
            unknowns: Where. A loss that is not finite there rejects the point.
            latent: None, unless the term is `Latent`.
        """

    @abstractmethod
    def loss(self, unknowns: Unknowns, given: Given | None = None) -> Scalar:
        """The same loss in pure JAX, for samplers, Optax and the user's own transformations.

        Args:
            unknowns: Where.
            given: Without it, noise levels take their best values, held constant.
        """

    @abstractmethod
    def assess(self, unknowns: Vector, at: Quadratic, inverse: Matrix) -> Assessment:
        """Judge a fit.

        Args:
            unknowns: The estimates.
            at: What `quadratic` gave there.
            inverse: The whole problem's inverse curvature over these unknowns.
        """

    @abstractmethod
    def panels(self, unknowns: Vector, latent: LatentValues) -> list[Panel]:
        """Plots of the data beside the model. The arguments are those of `quadratic`."""


class LeastSquares(ABC):
    """A term whose loss is made of residuals."""

    @abstractmethod
    def residuals(self, unknowns: Unknowns, given: Given) -> Float[Array, " value"]:
        """Model minus data over the noise level, in pure JAX."""


class Constrained(ABC):
    """A term whose unknowns must meet equalities, so that a sampler cannot move them freely."""

    @abstractmethod
    def constraints(self, unknowns: Unknowns, given: Given) -> Float[Array, " constraint"]:
        """Values that must be zero, in pure JAX."""

    @abstractmethod
    def unconstrained(self) -> Term:
        """A term with the same likelihood and no constraints."""


class NoiseLevel(NamedTuple):
    name: str
    floor: float  # its least value
    values: float  # how many it is estimated from


class ProfiledNoise(ABC):
    """A term that sets its unknown noise levels to their best values at each point."""

    @abstractmethod
    def noise_levels(self) -> list[NoiseLevel]:
        """Those levels. `loss` takes each from `given["noise"]` if it is there."""

    def best_noise(self, unknowns: Vector, latent: LatentValues) -> dict[str, float]:
        """At this point, those of them that an `Objective` has among its unknowns."""
        return {}


class Concurrent(ABC):
    """A term whose work may run in a thread, beside that of other terms."""

    @property
    @abstractmethod
    def is_laborious(self) -> bool:
        """Whether it spends its time in compiled code, so that a core of its own would help."""


class InitialStates(ABC):
    """A term that follows the model in time from an initial state."""

    @abstractmethod
    def initial_states(self, unknowns: Vector, at: Quadratic, covariance: Matrix) -> StateEstimates:
        """Each state and its error, given the `covariance` of the unknowns."""


class Smoothing(ABC):
    """A term that can estimate the states and disturbances along its record."""

    @abstractmethod
    def smoothed(self, unknowns: Vector) -> dict[str, Float[np.ndarray, "2 sample"]]:
        """By name, the mean and variance of each, given the whole record and these unknowns."""


class Refinable(ABC):
    """A term with numerical settings, such as substeps, that trade accuracy for time."""

    @abstractmethod
    def prepared(self, unknowns: Vector, rough: bool) -> Self:
        """The term with settings that suit this point; `rough` ones will do to start a search."""

    @abstractmethod
    def refined(
        self, unknowns: Vector, latent: LatentValues, at: Quadratic, inflation: float
    ) -> tuple[Self, tuple[Diagnostic, ...]]:
        """At an optimum: a more accurate term if one is needed and can be had, or else itself.

        `inflation` is how many times wider the reported errors are than white noise makes them.
        The diagnostics tell of inaccuracy that remains.
        """

    def restored(self, unknowns: Vector) -> Self:
        """The term with settings like those of a fit that ended here."""
        return self.prepared(unknowns, rough=False)

    def foreseen(self, unknowns: Vector, coarse: Quadratic) -> Quadratic | None:
        """Its quadratic with the true cost but a coarser term's slopes, where that saves time."""
        return None


class Shortenable(ABC):
    """A term on a time history whose first part is easier to fit than the whole."""

    @abstractmethod
    def first_share(self) -> float:
        """The share of it that can be fitted from a poor start."""

    @abstractmethod
    def shortened(self, share: float) -> Self:
        """The term for that first share."""


class Latent(ABC):
    """A term that carries unknowns of its own from step to step, such as shooting nodes."""

    @abstractmethod
    def start_latent(self, unknowns: Vector) -> LatentValues:
        """Their first values."""

    @abstractmethod
    def move_latent(
        self, latent: LatentValues, at: Quadratic, step: Vector, share: float
    ) -> LatentValues:
        """Their values after the other unknowns move by `step`, with `share` of their own step."""

    def named_latent(self, latent: LatentValues) -> Given:
        """Those that `loss` needs to be `given`."""
        return {}

    def continuation(self, latent: LatentValues) -> Sequence[Self]:
        """Ever harder terms to minimise in turn, ending with this. `latent` is None at first."""
        return (self,)
