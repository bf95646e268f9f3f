"""The likelihood of any method that gives only residuals and a noise model."""

from abc import abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxsid._compile.compiled import compiled
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Outputs, Scalar, Unknowns
from jaxsid._likelihood.likelihood import Given, Information, LeastSquares, Likelihood, Square
from jaxsid._likelihood.quadratic import Quadratic, Scatter
from jaxsid._likelihood.residuals.noise import (
    Noise,
    robust_curvature,
    robust_penalty,
    robust_weight,
)
from jaxsid._likelihood.residuals.screening import is_irregular

Misfit = Float[Array, "value channel"]
# The columns of a misfit's Jacobian, and after them the misfit itself.
Augmented = Float[Array, "channel value unknown+1"]


class Linearization(NamedTuple):
    """What a least-squares `Quadratic` keeps in its cache."""

    augmented: Augmented
    grams: Float[Array, "channel unknown+1 unknown+1"]  # of those columns
    level: Outputs  # of the noise


def gram_matrices(augmented: Augmented, level: Outputs | None) -> tuple[Array, Scalar]:
    """By channel. For the robust loss, whose noise `level` weighs them, also its penalty."""
    weighted, penalty = augmented, jnp.zeros(())
    if level is not None:
        z = augmented[..., -1:] / level[:, None, None]
        weighted, penalty = augmented * robust_weight(z), jnp.sum(robust_penalty(z))
    return jnp.einsum("cni,cnj->cij", weighted, augmented), penalty


@pytree
class LeastSquaresLikelihood(Likelihood, LeastSquares):
    """Independent errors, with one noise level for each channel."""

    measured: Int[Array, " value"]  # the places of the first data's values, channel after channel
    channels: tuple[str, ...] = static()
    estimated: tuple[int, ...] = static()  # the channels whose level is unknown

    @abstractmethod
    def misfit(self, unknowns: Unknowns) -> Misfit:
        """Model minus data, scaled so that each channel's noise is even; zero where not `seen`."""

    @property
    @abstractmethod
    def seen(self) -> Bool[Array, "value channel"]:
        """Which values were measured."""

    @property
    @abstractmethod
    def noise_model(self) -> Noise:
        """The channels' known levels, and the limits on the others."""

    @property
    def counts(self) -> Float[Array, " channel"]:
        """Of independent values."""
        return 1.0 * self.seen.sum(0)

    @property
    def constant(self) -> Scalar:
        """What the scaling of the misfit takes out of the negative log likelihood."""
        return 0.0

    def augmented(self, unknowns: Unknowns) -> Augmented:
        """By forward mode. A likelihood that knows a cheaper way overrides it."""
        jacobian, misfit = jax.jacfwd(lambda z: (self.misfit(z),) * 2, has_aux=True)(unknowns)
        return jnp.concatenate([jacobian, misfit[..., None]], axis=-1).swapaxes(0, 1)

    def _level(self, misfit: Misfit, given: Given | None) -> Outputs:
        noise, stated = self.noise_model, (given or {}).get("noise", {})
        if all(self.channels[c] in stated for c in self.estimated):
            return noise.given_level(self.channels, given or {})
        best = noise.moving_level(misfit, self.counts)
        return jax.lax.stop_gradient(best) if given is None else best

    def best_noise(self, unknowns: Unknowns) -> dict[str, Scalar]:
        level = self._level(_misfit(self, unknowns), None)
        return {self.channels[c]: level[c] for c in self.estimated}

    def loss(self, unknowns: Unknowns, given: Given | None = None) -> Scalar:
        misfit = _misfit(self, unknowns)
        level = self._level(misfit, given)
        return self.noise_model.loss(misfit, self.counts, level) + self.constant

    def residuals(self, unknowns: Unknowns, given: Given) -> Float[Array, " value"]:
        misfit = _misfit(self, unknowns)
        return (misfit / self._level(misfit, given)).T.ravel()[self.measured]

    def quadratic(self, unknowns: Unknowns) -> Quadratic:
        return self.quadratic_of(self.augmented(unknowns))

    def quadratic_of(self, augmented: Augmented) -> Quadratic:
        """Its `cache` is a `Linearization`."""
        noise, counts = self.noise_model, self.counts
        level = noise.moving_level(augmented[..., -1].T, counts) if noise.robust else None
        grams, penalty = gram_matrices(augmented, level)
        at = noise.quadratic(grams, counts, None if level is None else (level, penalty))
        level = noise.level(grams[:, -1, -1], counts) if level is None else level
        return at.plus(self.constant)._replace(cache=Linearization(augmented, grams, level))

    def is_inaccurate(
        self, unknowns: Unknowns, z: Misfit, level: Outputs
    ) -> Bool[Array, ""] | bool:
        """Whether finer numerics would clearly change `z`, the misfit over its `level`."""
        return False

    def information(self, unknowns: Unknowns, at: Quadratic, inverse: Square) -> Information:
        (augmented, grams, level), noise, counts = at.cache, self.noise_model, self.counts
        jacobian, residual = augmented[..., :-1], augmented[..., -1]
        dof = counts - jnp.einsum("cij,ij->c", grams[:, :-1, :-1], inverse) / level**2
        level = noise.level(level**2 * counts if noise.robust else grams[:, -1, -1], dof)
        z = residual.T / level
        is_inaccurate = self.is_inaccurate(unknowns, z, level)
        if not noise.robust:
            by_channel = grams[:, :-1, :-1] / level[:, None, None] ** 2
            scatters = tuple(Scatter(by_channel[c], dof[c] + noise.held[c]) for c in self.estimated)
            doubtful = is_irregular(z, self.seen) | is_inaccurate
            return Information(by_channel.sum(0), None, scatters, doubtful)
        # Huber's covariance of an M-estimate, from the mean slope and power of its score.
        gain = jnp.maximum((robust_curvature(z) * self.seen).sum(0) / counts, 0.1)
        score = z * robust_weight(z)
        power = jnp.maximum((score**2).sum(0) / counts, 0.5)
        plain = jnp.einsum("cni,cnj,c->cij", jacobian, jacobian, level**-2)
        information, variance = (jnp.tensordot(factors, plain, 1) for factors in (gain, power))
        return Information(
            information, variance, (), is_irregular(score, self.seen) | is_inaccurate
        )


@compiled
def _misfit(likelihood: LeastSquaresLikelihood, unknowns: Unknowns) -> Misfit:
    return likelihood.misfit(unknowns)


@compiled
def quadratic_of(likelihood: LeastSquaresLikelihood, augmented: Augmented) -> Quadratic:
    """For a term that has the Jacobian from a compiled program of its own."""
    return likelihood.quadratic_of(augmented)
