"""The noise on each measured channel: Gaussian, or Student's t against outliers."""

from collections.abc import Sequence
from types import ModuleType
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree
from numpy.typing import ArrayLike

from jaxsid._compile.tracing import is_tracer, numpy_for
from jaxsid._core.algebra import epsilon
from jaxsid._core.errors import InputError
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, ByChannel, Outputs, SameArray, Scalar
from jaxsid._likelihood.likelihood import Given
from jaxsid._likelihood.quadratic import Quadratic
from jaxsid._likelihood.term import NoiseLevel

PRIOR_VALUES = 2.0  # that a weak prior on a noise level is worth
_NU = 4.0  # degrees of freedom of the robust loss
_SCALE = 0.8310  # of that t distribution when fitted to Gaussian noise of unit level
_WIDTH = _NU * _SCALE**2
_LOG_NORM = {False: 0.5 * np.log(2 * np.pi), True: np.log(8 / 3 * _SCALE)}


def noise_floor() -> float:
    """The share of a channel's RMS below which its estimated noise level does not go."""
    return max(1e-6, 1000 * epsilon())


def robust_weight(z: SameArray) -> SameArray:
    """The weight of a residual of `z` noise levels."""
    return cast(SameArray, (_NU + 1) / (_WIDTH + z**2))


def robust_penalty(z: Array) -> Array:
    return (_NU + 1) / 2 * jnp.log1p(z**2 / _WIDTH)


def robust_curvature(z: Array) -> Array:
    """The second derivative of the penalty."""
    return robust_weight(z) * (_WIDTH - z**2) / (_WIDTH + z**2)


def level_bend(information: Array, level: Array) -> Array:
    """What to add to Fisher's information on noise levels.

    A level acts through its square, so near zero it has a curvature but no gradient.
    """
    xp = numpy_for(information, level)
    return xp.fmax(xp.sqrt(information + 1e-300) / level - information, 0)


def too_few_spare(
    counts: Int[np.ndarray, " channel"], unknowns: int
) -> Bool[np.ndarray, " channel"]:
    """Whether the unknowns could fit a channel so closely that its level would fall to nothing.

    It would then outweigh all other data.
    """
    return (counts > 0) & (counts < unknowns + 2)


@pytree
class Noise:
    """Arrays have one entry per channel; residuals are (sample, channel), zero where missing."""

    known: ByChannel  # NaN where the level is estimated
    floor: ByChannel
    assumed: ByChannel  # where too few values show it, the level that a weak prior holds it near
    robust: bool = static()

    @property
    def held(self) -> ByChannel:
        """The number of values that each level's prior is worth."""
        return PRIOR_VALUES * (self.assumed == self.assumed)

    def normalizer(self, level: Array, count: Array) -> Scalar:
        """The part of the loss that has no residuals, with any priors on the levels."""
        xp = self._numpy(level)
        ratio = xp.where(self.held > 0, level / xp.where(self.held > 0, self.assumed, 1), 1)
        prior = self.held @ (xp.log(ratio) + (ratio**-2 - 1) / 2)
        return count @ (xp.log(level) + _LOG_NORM[self.robust]) + prior

    def _numpy(self, values: Array) -> ModuleType:
        return numpy_for(values, self.known, self.floor)

    def level(self, squares: SameArray, count: Array) -> SameArray:
        """The noise levels that suit these sums of squared residuals, and any priors."""
        xp, held = self._numpy(squares), self.held
        squares = squares + held * xp.where(held > 0, self.assumed, 0) ** 2
        estimate = xp.sqrt(xp.maximum(squares / xp.maximum(count + held, 1e-3), self.floor**2))
        return xp.where(xp.isnan(self.known), estimate, self.known)

    def best_level(self, r: SameArray, count: Array) -> SameArray:
        """The most likely levels for the residuals `r`."""
        r = jax.lax.stop_gradient(r) if is_tracer(r) else r
        level = self.level((r**2).sum(0), count)
        for _ in range(40 * self.robust):
            last, level = level, self.level((robust_weight(r / level) * r**2).sum(0), count)
            if not is_tracer(level) and np.abs(level - last).max() <= 1e-12 * level.min():
                break
        return cast(SameArray, level)

    def moving_level(self, r: Array, count: Array) -> Array:
        """The same in pure JAX, with its derivatives."""

        def reweighted(_: int, level: Array) -> Array:
            return self.level((robust_weight(r / level) * r**2).sum(0), count)

        level = self.level((r**2).sum(0), count)
        return jax.lax.fori_loop(0, 40, reweighted, level) if self.robust else level

    @property
    def estimated(self) -> tuple[int, ...]:
        """The channels whose level is unknown. The levels must be concrete."""
        return tuple(np.flatnonzero(np.isnan(self.known)).tolist())

    def unknown_levels(self, names: Sequence[str], counts: np.ndarray) -> list[NoiseLevel]:
        return [
            NoiseLevel(name, self.floor[c], counts[c] + self.held[c])
            for c, name in enumerate(names)
            if np.isnan(self.known[c])
        ]

    def given_level(self, channels: Sequence[str], given: Given) -> Array:
        levels = given.get("noise", {})
        return jnp.asarray(
            [levels.get(n, k) for n, k in zip(channels, self.known, strict=True)], float
        )

    def loss(self, r: Array, count: Array, level: Array) -> Scalar:
        """The negative log likelihood."""
        penalty = robust_penalty(r / level) if self.robust else 0.5 * (r / level) ** 2
        return penalty.sum() + self.normalizer(level, count)

    def quadratic(
        self,
        grams: Float[Array, "channel unknown+1 unknown+1"],
        count: Array,
        robust: tuple[Outputs, Scalar] | None,
    ) -> Quadratic:
        """From each channel's Gram matrix of [Jacobian, residual], with the best noise levels.

        For the robust loss the matrices are weighted, and `robust` has the levels and penalty.
        """
        level = self.level(grams[:, -1, -1], count) if robust is None else robust[0]
        total: PyTree = (grams / level[:, None, None] ** 2).sum(0)
        penalty = total[-1, -1] / 2 if robust is None else robust[1]
        cost: PyTree = penalty + self.normalizer(level, count)
        return Quadratic(
            cost, total[-1, :-1], total[:-1, :-1], total[-1, -1], cast(float, count.sum())
        )


def as_covariance(covariance: ArrayLike | None) -> Float[np.ndarray, "value value"] | None:
    if covariance is None:
        return None
    try:
        matrix = np.array(covariance, float)
        if matrix.ndim == 2 and np.allclose(
            matrix, matrix.T, rtol=1e-8, atol=1e-12 * np.abs(matrix).max()
        ):
            np.linalg.cholesky(matrix)
            return matrix
    except (TypeError, ValueError):
        pass
    raise InputError(
        "`covariance` must be a symmetric, positive definite matrix. Check its entries."
    )


def whitener(
    covariance: Float[np.ndarray, "value value"], count: int
) -> Float[np.ndarray, "value value"]:
    """The matrix that makes `count` data with this covariance independent, with unit variance."""
    from scipy.linalg import solve_triangular

    if len(covariance) != count:
        raise InputError(
            f"`covariance` has {len(covariance)} rows, but there are {count} measured values. "
            "Give it a row for each that is not NaN."
        )
    return solve_triangular(np.linalg.cholesky(covariance), np.eye(count), lower=True)
