"""The posterior about one optimum, as a pure function of coordinates without bounds."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from jaxsid._compile.tracing import numpy_for
from jaxsid._core.errors import InputError, listed
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Matrix, Scalar, Vector
from jaxsid._inference.uncertainty.assessment import Uncertainty
from jaxsid._inference.uncertainty.criteria import CriteriaCorrection
from jaxsid._likelihood.correction import Correction
from jaxsid._likelihood.problem import Problem, require_likelihood
from jaxsid._likelihood.term import Term

Draws = Float[np.ndarray, "*draw unknown"]


class Optimum(NamedTuple):
    """A problem without constraints, with its likelihood corrected; and its fit."""

    problem: Problem
    z: Vector
    covariance: Matrix
    dof: Vector
    noise: tuple[dict[str, float], ...]
    criteria_correction: CriteriaCorrection

    @staticmethod
    def of(
        problem: Problem,
        z: Vector,
        uncertainty: Uncertainty,
        criteria_correction: CriteriaCorrection,
    ) -> "Optimum":
        noise = tuple(part.noise for part in uncertainty.assessments)
        corrected = problem.corrected(uncertainty.correction)
        return Optimum(
            corrected, z, uncertainty.covariance, uncertainty.dof, noise, criteria_correction
        )


@pytree
class Potential:
    """The negative log posterior over `z` and the logarithms of the noise levels that it lacks.

    The prior of those is flat in the logarithm. `x` counts standard errors from the centre.
    Sampling runs in coordinates `w` that have no bounds: they follow `x`, and bend away only near
    a bound. So a ridge that is straight in the unknowns stays straight.
    """

    losses: tuple[Partial, ...]  # by term
    log_prior: Partial
    correction: Correction | None
    centre: Vector
    scale: Vector
    lower: Vector  # of `x`
    upper: Vector
    counts: Vector  # of the values from which each noise level is estimated
    indices: tuple[tuple[int, ...], ...] = static()  # of each term's unknowns in `z`
    levels: tuple[tuple[int, str], ...] = static()  # each one's term and name
    factorizes: bool = static()  # if so, it must not run as a batch; see `_core.algebra.eigh`

    def loss(self, x: Array) -> Scalar:
        values, size = self.centre + self.scale * x, len(x) - len(self.levels)
        z = values[:size]
        noise: list[dict[str, Scalar]] = [{} for _ in self.losses]
        for j, (i, name) in enumerate(self.levels, size):
            noise[i][name] = jnp.exp(values[j])
        each = zip(self.losses, self.indices, noise, strict=True)
        data = sum(loss(z[np.array(index, int)], {"noise": own}) for loss, index, own in each)
        if self.correction is not None:
            # It takes weight from what the data say of `z`, and not of the noise levels.
            logs = (self.scale * x)[size:]
            of_noise = self.counts @ (logs + jnp.expm1(-2 * logs) / 2)
            data = self.correction.loss(data, z) + (1 - self.correction.weight) * of_noise
        return data - self.log_prior(z)

    def bounded(self, w: Array) -> tuple[Array, Array]:
        """`x` within its bounds, and the log determinant of that map's Jacobian."""
        xp = numpy_for(self.lower, w)
        bend = xp.minimum(0.5, (self.upper - self.lower) / 4)
        low, high = ((xp.clip(bound, -1e6, 1e6) - w) / bend for bound in (self.lower, self.upper))
        x = w + bend * (xp.logaddexp(0, low) - xp.logaddexp(0, -high))
        log_slopes = -xp.logaddexp(0, low) - xp.logaddexp(0, -high)
        return xp.clip(x, self.lower, self.upper), log_slopes.sum(-1)


def _loss_of(term: Term) -> Partial:
    """With a likelihood as its argument, other data of the same shapes compile nothing."""
    likelihood = term.likelihood
    return Partial(term.loss) if likelihood is None else Partial(type(likelihood).loss, likelihood)


@dataclass(frozen=True, eq=False)
class Density:
    """A `Potential`, with what the fit knows of it."""

    optimum: Optimum
    potential: Potential
    correlation: Matrix  # of `x`

    @staticmethod
    def of(optimum: Optimum) -> "Density":
        problem = optimum.problem
        require_likelihood(problem)
        variances = np.diag(optimum.covariance)
        if not (np.isfinite(variances) & (variances > 0)).all():
            vague = [
                name for name, v in zip(problem.names, variances, strict=True) if not 0 < v < np.inf
            ]
            raise InputError(
                f"The data do not determine {listed(vague, 8)}, so there is no posterior to draw "
                "from. Fix one, or give them priors, and fit again."
            )
        levels = problem.noise_levels
        counts = np.array([level.values for _, level in levels], float)
        centre = np.append(optimum.z, np.log([optimum.noise[i][level.name] for i, level in levels]))
        scale = np.append(np.sqrt(variances), (2 * counts) ** -0.5)
        correlation, size = np.eye(len(centre)), len(optimum.z)
        correlation[:size, :size] = optimum.covariance / scale[:size] / scale[:size, None]
        lower = np.append(problem.lower, np.log([level.floor for _, level in levels]))
        upper = np.append(problem.upper, [np.inf] * len(levels))
        likelihoods, priors = [term.likelihood for term in problem.terms], problem.priors.pure()
        potential = Potential(
            losses=tuple(map(_loss_of, problem.terms)),
            log_prior=Partial(type(priors).log_density, priors),
            correction=problem.correction,
            centre=centre,
            scale=scale,
            lower=(lower - centre) / scale,
            upper=(upper - centre) / scale,
            counts=counts,
            indices=tuple(tuple(index.tolist()) for index in problem.indices),
            levels=tuple((i, level.name) for i, level in levels),
            factorizes=any(one is None or one.factorizes for one in likelihoods),
        )
        return Density(optimum, potential, correlation)

    def on_device(self) -> Potential:
        """For many calls, which then copy no data."""
        return jax.device_put(self.potential)

    def values(self, x: Draws) -> tuple[Draws, tuple[dict[str, np.ndarray], ...]]:
        """`z`, and the other noise levels by term."""
        problem, found = self.optimum.problem, self.potential.centre + self.potential.scale * x
        noise: tuple[dict[str, np.ndarray], ...] = tuple({} for _ in problem.terms)
        for j, (i, name) in enumerate(self.potential.levels, len(problem.start)):
            noise[i][name] = np.exp(found[..., j])
        return np.clip(found[..., : len(problem.start)], problem.lower, problem.upper), noise

    def log_evidence(self, log_integral: float, hessian: Matrix) -> float:
        """From the integral of `exp(-loss)` over `x`.

        Initial states and the like get a prior that is worth a single measured value. Users cannot
        give them one, and a flat one would leave their units in the evidence.
        """
        problem, noise_model = self.optimum.problem, self.optimum.criteria_correction
        own, scale = slice(problem.parameters.size, len(problem.start)), self.potential.scale
        of_prior = np.log(scale[own]).sum()
        of_prior -= np.linalg.slogdet(hessian[own, own] / (2 * np.pi * problem.count))[1] / 2
        of_noise = noise_model.log_likelihood - noise_model.unknowns * math.log(problem.count) / 2
        return float(log_integral + np.log(scale).sum() - of_prior + of_noise)


def symmetric_root(matrix: Matrix) -> Matrix:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(1e-14))) @ vectors.T
