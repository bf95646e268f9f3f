"""Draws from the posterior, by NUTS or from the Laplace approximation."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray, PyTree

from jaxsid._core.algebra import invert
from jaxsid._core.devices import split_over
from jaxsid._core.errors import InputError, listed
from jaxsid._core.progress import Progress
from jaxsid._core.threads import quiet_blas, side_by_side, spare_cores
from jaxsid._core.types import Array, Matrix, Scalar, Vector
from jaxsid._inference.uncertainty.assessment import Uncertainty
from jaxsid._inference.uncertainty.criteria import CriteriaCorrection
from jaxsid._likelihood.problem import Problem, require_likelihood
from jaxsid._likelihood.term import NoiseLevel

_WEIGHING_DRAWS = 400  # about each optimum; they give its weight to a few per cent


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


@dataclass(frozen=True, eq=False)
class Density:
    """The posterior over `z` and the logarithms of the noise levels that `z` leaves out.

    The prior of those is flat in the logarithm. Sampling runs in coordinates `w` that have no
    bounds: they follow the unknowns, in standard errors, and bend away only near a bound. So a
    ridge that is straight in the unknowns stays straight.
    """

    optimum: Optimum
    levels: list[tuple[int, NoiseLevel]]
    centre: Vector
    scale: Vector
    correlation: Matrix
    lower: Vector  # in units of `scale`, from the centre
    upper: Vector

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
        centre = np.append(optimum.z, np.log([optimum.noise[i][level.name] for i, level in levels]))
        scale = np.append(np.sqrt(variances), [(2 * level.values) ** -0.5 for _, level in levels])
        correlation, size = np.eye(len(centre)), len(optimum.z)
        correlation[:size, :size] = optimum.covariance / scale[:size] / scale[:size, None]
        lower = np.append(problem.lower, np.log([level.floor for _, level in levels]))
        upper = np.append(problem.upper, [np.inf] * len(levels))
        bounds = ((bound - centre) / scale for bound in (lower, upper))
        return Density(optimum, levels, centre, scale, correlation, *bounds)

    def loss(self, x: Array) -> Scalar:
        """At `x` standard errors from the centre."""
        problem, values = self.optimum.problem, self.centre + self.scale * x
        size = len(problem.start)
        noise: list[dict[str, Scalar]] = [{} for _ in problem.terms]
        for j, (i, level) in enumerate(self.levels, size):
            noise[i][level.name] = jnp.exp(values[j])
        loss = problem.loss(values[:size], [{"noise": levels} for levels in noise])
        if problem.correction is None:
            return loss
        # The correction takes weight from what the data say of `z`, and not of the noise levels.
        logs, counts = (self.scale * x)[size:], np.array([level.values for _, level in self.levels])
        return loss + (1 - problem.correction.weight) * counts @ (logs + jnp.expm1(-2 * logs) / 2)

    def bounded(self, w: Array) -> tuple[Array, Array]:
        """`x` within its bounds, and the log determinant of that map's Jacobian."""
        bend = np.minimum(0.5, (self.upper - self.lower) / 4)
        low, high = ((np.clip(bound, -1e6, 1e6) - w) / bend for bound in (self.lower, self.upper))
        x = w + bend * (jax.nn.softplus(low) - jax.nn.softplus(-high))
        return jnp.clip(x, self.lower, self.upper), (
            jax.nn.log_sigmoid(-low) + jax.nn.log_sigmoid(high)
        ).sum(-1)

    def values(self, x: Array) -> tuple[np.ndarray, tuple[dict[str, np.ndarray], ...]]:
        """`z`, and the other noise levels by term, for draws `x` with any leading axes."""
        problem, found = self.optimum.problem, self.centre + self.scale * np.asarray(x)
        noise: tuple[dict[str, np.ndarray], ...] = tuple({} for _ in problem.terms)
        for j, (i, level) in enumerate(self.levels, len(problem.start)):
            noise[i][level.name] = np.exp(found[..., j])
        return np.clip(found[..., : len(problem.start)], problem.lower, problem.upper), noise


def _root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(1e-14))) @ vectors.T


def nuts(
    density: Density, key: PRNGKeyArray, draws: int, chains: int, warmup: int, progress: bool
) -> tuple[Float[Array, "chain draw unknown"], Bool[np.ndarray, "chain draw"]]:
    """Draws `x` (chain, draw, unknown), and whether each ended a divergent path."""
    from numpyro.infer import MCMC, NUTS

    root = _root(density.correlation)

    def potential(white: Array) -> Array:
        x, log_determinant = density.bounded(white @ root)
        return density.loss(x) - log_determinant

    start_key, run_key = jax.random.split(key)
    starts = 0.7 * jax.random.normal(start_key, (chains, len(root)))
    # The Laplace approximation has made the posterior nearly white, so steps near 1 suit it.
    kernel = NUTS(potential_fn=potential, step_size=0.5, target_accept_prob=0.85, max_tree_depth=8)
    count = max(n for n in range(1, jax.local_device_count() + 1) if chains % n == 0)

    # A reduced model's time goes into factorisations, which gain nothing from a batch.
    threaded = density.optimum.problem.reduction is not None and count == 1 < min(
        chains, spare_cores()
    )
    progress = progress and count == 1 and not threaded

    def compiled_whole(run: Callable[..., PyTree]) -> Callable[..., PyTree]:
        if threaded:
            return partial(_in_threads, run)
        if count == 1:
            return jax.jit(jax.vmap(run))
        # A CPU device takes its chains in turn; see _algebra.eigh.
        each = partial(jax.lax.map, run) if jax.default_backend() == "cpu" else jax.vmap(run)
        return jax.jit(split_over(each, jax.local_devices()[:count]))

    sampler = MCMC(
        kernel,
        num_warmup=warmup,
        num_samples=draws,
        num_chains=chains,
        chain_method="vectorized" if progress else compiled_whole,
        progress_bar=progress,
    )
    sampler.run(
        run_key, init_params=starts if chains > 1 else starts[0], extra_fields=("diverging",)
    )
    w = np.asarray(sampler.get_samples(group_by_chain=True)) @ root
    diverging = np.asarray(sampler.get_extra_fields(group_by_chain=True)["diverging"])
    return density.bounded(w)[0], diverging


def _in_threads(run: Callable[..., PyTree], chains: PyTree) -> PyTree:
    """As `vmap(run)(chains)`, with a core for each chain in turn."""
    count = len(jax.tree.leaves(chains)[0])
    each = [jax.tree.map(itemgetter(i), chains) for i in range(count)]
    progress = Progress(keeps_work=False)
    compiled = jax.jit(run).lower(each[0]).compile()

    def chain(i: int) -> PyTree:
        progress.show(f"sampling chain {i + 1} of {count}")
        return compiled(each[i])

    try:
        with quiet_blas:
            results = side_by_side(chain, range(count))
    finally:
        progress.clear()
    return jax.tree.map(lambda *parts: jnp.stack(parts), *results)


def laplace(
    density: Density, key: PRNGKeyArray, draws: int
) -> tuple[Float[np.ndarray, "1 draw unknown"], float]:
    """Draws `x` (1, draw, unknown) within the bounds, and the log evidence."""
    centre = np.zeros(len(density.centre))
    loss, hessian = jax.device_get(
        jax.jit(lambda x: (density.loss(x), jax.hessian(density.loss)(x)))(centre)
    )
    if not np.isfinite(hessian).all() or (inverse := invert(hessian)).undetermined.any():
        raise InputError(
            "The exact Hessian is not positive at the estimate, so the posterior is far from "
            "Gaussian, or the fit has not converged. Use `sample`."
        )
    x = np.asarray(jax.random.normal(key, (20 * draws, len(centre)))) @ _root(inverse.matrix)
    x[:, : len(density.optimum.z)] *= _student_factors(density.optimum.dof, len(x))
    inside = ((x >= density.lower) & (x <= density.upper)).all(axis=1)
    if inside.sum() < draws:
        raise InputError("Most of the Gaussian approximation lies beyond the bounds. Use `sample`.")
    evidence = _log_volume(density, hessian) - loss + np.log(inside.mean())
    return x[inside][None, :draws], float(evidence + _for_noise(density.optimum))


def _for_noise(optimum: Optimum) -> float:
    """What a model of the noise adds to the log evidence."""
    found, count = optimum.criteria_correction, optimum.problem.count
    return found.log_likelihood - found.unknowns * math.log(count) / 2


def weights_of(densities: Sequence[Density], key: PRNGKeyArray) -> Vector:
    """The posterior's share about each optimum, by importance sampling from its own Gaussian."""
    logs = []
    for density in densities:
        root = _root(density.correlation)
        white = np.asarray(jax.random.normal(key, (_WEIGHING_DRAWS, len(root))))
        x, log_determinant = density.bounded(white @ root)
        losses = np.asarray(jax.jit(partial(jax.lax.map, density.loss))(x))
        ratios = np.nan_to_num((white**2).sum(1) / 2 + log_determinant - losses, nan=-np.inf)
        volume = np.log(density.scale).sum() + np.linalg.slogdet(root)[1]
        logs.append(np.logaddexp.reduce(ratios) + volume + _for_noise(density.optimum))
    return np.exp(logs - np.logaddexp.reduce(logs))


def _student_factors(dof: Vector, count: int) -> Float[np.ndarray, "draw unknown"]:
    """They turn Gaussian draws into Student's, where a variance rests on few values."""
    from scipy.special import chdtri

    factors, few = np.ones((count, len(dof))), dof < 200
    chances = (np.arange(1000) + 0.5)[:, None] / 1000
    picks = np.random.default_rng(0).integers(len(chances), size=count)
    factors[:, few] = np.sqrt(dof[few] / chdtri(dof[few], chances))[picks]
    return factors


def _log_volume(density: Density, hessian: Matrix) -> float:
    """Of the posterior, with a prior for initial states and the like, which users cannot give.

    A flat one would leave their units in the evidence. This one is worth a single measured value.
    """
    problem = density.optimum.problem
    own = slice(problem.parameters.size, len(problem.start))
    whole = np.log(density.scale).sum() - np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2
    of_prior = np.log(density.scale[own]).sum()
    of_prior -= np.linalg.slogdet(hessian[own, own] / (2 * np.pi * problem.count))[1] / 2
    return float(whole - of_prior)
