"""The contract of a term: one data set's share of a fit, on the host.

A term holds a `Likelihood`, and adds what needs concrete values: the choice of numerical settings,
diagnostics and plots. What only some terms can do is a further class, which the tools look for.

A term is a function of its `unknowns`: the free parameter entries that its data set sees, then
its `own`. It may keep two other kinds out of that vector, because it can solve for them itself:
noise levels (`ProfiledNoise`) and states along the record (`Latent`).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeAlias, cast

import numpy as np
from jaxtyping import Float

from jaxsid._compile.compiled import compiled
from jaxsid._compile.devices import fetched
from jaxsid._core.types import Array, Matrix, Scalar, Unknowns, Vector
from jaxsid._core.views import Diagnostic, Panel
from jaxsid._data.dataset import DataSet
from jaxsid._likelihood.likelihood import Given, Likelihood
from jaxsid._likelihood.quadratic import Assessment, Quadratic

# Whatever a term carries from one step to the next; the optimisers pass it on unopened.
LatentValues: TypeAlias = Any
# By state, its initial value and the error of that.
StateEstimates: TypeAlias = dict[str, tuple[float, float]]


class Unknown(NamedTuple):
    """An unknown that belongs to one data set."""

    kind: str  # "x0" or "noise"
    name: str
    start: float
    lower: float = -np.inf
    upper: float = np.inf


@compiled
def _quadratic(likelihood: Likelihood, unknowns: Unknowns) -> Quadratic:
    return likelihood.quadratic(unknowns)


def on_host(at: Quadratic) -> Quadratic:
    """All but its cache, as NumPy's arrays."""
    return fetched(at._replace(cache=None))._replace(cache=at.cache)


def quadratic_on_host(likelihood: Likelihood, unknowns: Vector) -> Quadratic:
    return on_host(_quadratic(likelihood, unknowns))


class Term(ABC):
    own: tuple[Unknown, ...] = ()  # its unknowns beside the parameters, such as initial states
    why_not_a_likelihood: str | None = None  # why its loss is no negative log likelihood

    @property
    @abstractmethod
    def count(self) -> int:
        """The number of measured values."""

    @property
    def likelihood(self) -> Likelihood | None:
        """None if the method has constraints. It must then define `quadratic` and `loss` itself."""
        return None

    def quadratic(self, unknowns: Vector, latent: LatentValues) -> Quadratic:
        """The likelihood's, for an optimiser on the host. A term may override it for speed.

        Only its `cache`, which stays on the device, may grow with the data.

        Args:
            unknowns: Where. A loss that is not finite there rejects the point.
            latent: None, unless the term is `Latent`.
        """
        return quadratic_on_host(cast(Likelihood, self.likelihood), unknowns)

    def loss(self, unknowns: Unknowns, given: Given | None = None) -> Scalar:
        """As for a `Likelihood`."""
        return cast(Likelihood, self.likelihood).loss(unknowns, given)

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
    values: float  # how many measured values it is estimated from


class ProfiledNoise(ABC):
    """A term that sets its unknown noise levels to their best values at each point."""

    @abstractmethod
    def noise_levels(self) -> list[NoiseLevel]:
        """The unknown noise levels. `loss` takes each from `given["noise"]` if it is there."""

    def best_noise(self, unknowns: Vector, latent: LatentValues) -> dict[str, float]:
        """The likeliest values here of the levels that an `Objective` has among its unknowns."""
        return {}


class Concurrent(ABC):
    """A term whose work may run in a thread, beside that of other terms."""

    @property
    @abstractmethod
    def is_worth_a_thread(self) -> bool:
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


class Prediction(NamedTuple):
    """What a model gives for a data set."""

    data: DataSet  # of the measured one's kind, with the model's values
    compared: dict[str, tuple[np.ndarray, np.ndarray]]  # by channel: as measured, and as predicted


class Predicting(ABC):
    """A term that compares values one by one, so that a model can be scored on new data."""

    @abstractmethod
    def prediction(self, unknowns: Vector) -> Prediction:
        """Values that were not measured are NaN."""


class Refinable(ABC):
    """A term with numerical settings, such as substeps, that trade accuracy for time."""

    @abstractmethod
    def prepared(self, unknowns: Vector, rough: bool) -> Self:
        """Before a descent: the term with settings that suit this point, if `rough` coarse ones."""

    @abstractmethod
    def refined(
        self, unknowns: Vector, latent: LatentValues, at: Quadratic, inflation: float
    ) -> tuple[Self, tuple[Diagnostic, ...]]:
        """At an optimum: a more accurate term if one is needed and can be had, or else itself.

        `inflation` is how many times wider the reported errors are than white noise makes them.
        Wider ones tolerate more numerical error. The diagnostics tell of inaccuracy that remains.
        """

    def restored(self, unknowns: Vector) -> Self:
        """For a loaded fit: the term with settings like those of a search that ended here."""
        return self.prepared(unknowns, rough=False)

    def like(self, other: Self, unknowns: Vector, rough: bool) -> Self:
        """With the settings of a term that has the same data and method, and a similar model.

        If `rough`, they may be a little coarser.
        """
        return self.prepared(unknowns, rough=True)

    def rough_inflation(self, unknowns: Vector, at: Quadratic) -> float | None:
        """A guess of `inflation` for `refined`; None unless that is much quicker than `assess`."""
        return None

    def quadratic_reusing_jacobian(self, unknowns: Vector, coarse: Quadratic) -> Quadratic | None:
        """Evaluate the loss with this term's finer steps, and reuse the coarse Jacobian.

        It is None where that would save no time.
        """
        return None


class Shortenable(ABC):
    """A term on a time history whose first part is easier to fit than the whole."""

    @abstractmethod
    def first_share(self) -> float:
        """The leading fraction of the record that can be fitted from a poor start."""

    @abstractmethod
    def shortened(self, share: float) -> Self:
        """The term for this leading fraction of the record."""


class Multimodal(ABC):
    """A term that knows where its loss is likely to have other optima."""

    @abstractmethod
    def other_starts(self, unknowns: Vector, at: Quadratic) -> list[Vector]:
        """From which to seek them, given one optimum. Mostly there are none."""


class Latent(ABC):
    """A term that carries unknowns of its own from step to step, such as shooting nodes."""

    @abstractmethod
    def start_latent(self, unknowns: Vector) -> LatentValues:
        """The latent unknowns' starting values."""

    @abstractmethod
    def move_latent(
        self, latent: LatentValues, at: Quadratic, step: Vector, share: float
    ) -> LatentValues:
        """The latent unknowns after the others move by `step`.

        `share`, above 0 and up to 1, scales the Newton step that they would take by themselves.
        """

    def named_latent(self, latent: LatentValues) -> Given:
        """The latent unknowns that `loss` needs to be `given`."""
        return {}


class Continued(ABC):
    """A term that is minimised by continuation: easier forms of it come first."""

    @abstractmethod
    def continuation(self, is_resumed: bool) -> Sequence[Self]:
        """Ever harder terms to minimise in turn, ending with this one.

        A descent `is_resumed` if it goes on from another one's end, latent unknowns included.
        """
