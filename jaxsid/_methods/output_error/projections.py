"""Linear maps that output error may apply to a record's misfit: into a band, or to whiten it."""

from abc import ABC, abstractmethod

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsid._compile.tracing import numpy_for
from jaxsid._core.algebra import epsilon
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Scalar
from jaxsid._likelihood.residuals.least_squares import Augmented

Seen = Bool[Array, "value channel"]


class Projection(ABC):
    """A pytree. After it, the values of each channel are independent and have one noise level."""

    @abstractmethod
    def __call__(self, augmented: Augmented) -> Augmented:
        """Of the misfit's columns, by point."""

    def seen(self, by_point: Seen) -> Seen:
        """Which of the new values count."""
        return by_point

    def counts(self, by_point: Seen) -> Float[Array, " channel"]:
        """Of independent values."""
        return 1.0 * by_point.sum(0)

    @property
    def constant(self) -> Scalar:
        """What it takes out of the negative log likelihood."""
        return 0.0


@pytree
class BandProjection(Projection):
    """To the real parts of some lines of the spectrum, and then their imaginary ones."""

    lines: Int[Array, " line"]
    leakage: Float[Array, "value term"]  # orthonormal; what the record's ends may add is taken out
    first: int = static()  # the first sample that is measured

    def __call__(self, augmented: Augmented) -> Augmented:
        xp = numpy_for(augmented, self)
        spectrum = xp.fft.rfft(augmented[:, self.first :], axis=1, norm="ortho")[:, self.lines]
        values = np.sqrt(2) * xp.concatenate([spectrum.real, spectrum.imag], axis=1)
        values = values - self.leakage @ (self.leakage.T @ values)
        # What acts only outside the band, as an offset does, leaves nothing but rounding in it.
        inside, whole = ((part**2).sum(1, keepdims=True) for part in (values, augmented))
        is_residual = np.arange(values.shape[-1]) == values.shape[-1] - 1
        return values * ((inside > (1e3 * epsilon()) ** 2 * whole) | is_residual)

    def seen(self, by_point: Seen) -> Seen:
        return np.ones((len(self.leakage), by_point.shape[1]), bool)

    def counts(self, by_point: Seen) -> Float[Array, " channel"]:
        values, terms = self.leakage.shape
        return np.full(by_point.shape[1], float(values - terms))


@pytree
class Whitening(Projection):
    """By the inverse of a covariance's Cholesky factor, times each channel's RMS deviation."""

    matrix: Float[Array, "value value"]
    places: Int[Array, " value"]  # of the measured values, channel after channel

    def __call__(self, augmented: Augmented) -> Augmented:
        xp, rows = numpy_for(augmented, self), augmented.reshape(-1, augmented.shape[-1])
        white = self.matrix @ rows[self.places]
        everywhere = xp.arange(len(rows))
        nearest = xp.searchsorted(self.places, everywhere).clip(max=len(self.places) - 1)
        is_measured = (self.places[nearest] == everywhere)[:, None]
        return xp.where(is_measured, white[nearest], 0).reshape(augmented.shape)

    @property
    def constant(self) -> Scalar:
        return -numpy_for(self).log(self.matrix.diagonal()).sum()
