"""Draws from the posterior, by NUTS or from the Laplace approximation."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray, PyTree

from jaxsid._algebra import invert
from jaxsid._devices import split_over
from jaxsid._errors import InputError, listed
from jaxsid._objective.problem import Problem, require_likelihood
from jaxsid._types import Array, Matrix, Scalar, Vector


class Optimum(NamedTuple):
    """A problem without constraints, and its fit. Matrices are over `z`."""

    problem: Problem
    z: Vector
    covariance: Matrix
    plain: Matrix
    noise: tuple[dict[str, float], ...]
    dof: float = np.inf  # of an estimated noise level that the loss takes as known


@dataclass(frozen=True, eq=False)
class Density:
    """The posterior over `z` and the logarithms of the noise levels that `z` leaves out.

    The prior of those is flat in the logarithm. Sampling runs in coordinates `w` that have no
    bounds: they follow the unknowns, in standard errors, and bend away only near a bound. So a
    ridge that is straight in the unknowns stays straight.
    """

    optimum: Optimum
    levels: list[tuple[int, str]]  # the term and channel of each noise level
    centre: Vector
    scale: Vector
    plain: Matrix  # the covariances, in units of `scale`
    corrected: Matrix
    lower: Vector  # in those units too, from the centre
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
        levels = [(level.position, level.name) for level in problem.noise_levels]
        floors = [level.floor for level in problem.noise_levels]
        sharing = Counter(i for i, _ in levels)
        counts = [problem.terms[i].count / sharing[i] for i, _ in levels]
        centre = np.append(optimum.z, np.log([optimum.noise[i][name] for i, name in levels]))
        scale = np.append(np.sqrt(np.diag(optimum.plain)), 1 / np.sqrt(2 * np.array(counts)))

        def scaled(covariance: Matrix) -> np.ndarray:
            whole, size = np.eye(len(centre)), len(optimum.z)
            whole[:size, :size] = covariance / scale[:size] / scale[:size, None]
            return whole

        lower, upper = (
            np.append(problem.lower, np.log(floors)),
            np.append(problem.upper, [np.inf] * len(levels)),
        )
        return Density(
            optimum,
            levels,
            centre,
            scale,
            scaled(optimum.plain),
            scaled(optimum.covariance),
            (lower - centre) / scale,
            (upper - centre) / scale,
        )

    def loss(self, x: Array) -> Scalar:
        """At `x` standard errors from the centre."""
        problem, values = self.optimum.problem, self.centre + self.scale * x
        z, noise = values[: len(problem.start)], [{} for _ in problem.terms]  # type: ignore[var-annotated]
        for j, (i, name) in enumerate(self.levels, len(z)):
            noise[i][name] = jnp.exp(values[j])
        parts = zip(problem.parts(z), noise, strict=True)
        return sum(
            term.loss(unknowns, {"noise": n}) for (term, unknowns), n in parts
        ) - problem.priors.log_density(z)

    def bounded(self, w: Array) -> tuple[Array, Array]:
        """`x` within its bounds, and the logarithm of the slope of that map."""
        bend = np.minimum(0.5, (self.upper - self.lower) / 4)
        low, high = ((np.clip(bound, -1e6, 1e6) - w) / bend for bound in (self.lower, self.upper))
        x = w + bend * (jax.nn.softplus(low) - jax.nn.softplus(-high))
        return jnp.clip(x, self.lower, self.upper), (
            jax.nn.log_sigmoid(-low) + jax.nn.log_sigmoid(high)
        ).sum(-1)

    def widened(self, w: np.ndarray) -> np.ndarray:
        """Stretch draws about the optimum, so that they agree with the fit's corrected errors."""
        if (dof := self.optimum.dof) < np.inf:  # Student's t
            w = w / np.sqrt(np.random.default_rng(0).chisquare(dof, (*w.shape[:-1], 1)) / dof)
        if np.allclose(self.corrected, self.plain, rtol=0, atol=1e-9):
            return w
        return w @ np.linalg.solve(_root(self.plain), _root(self.corrected))

    def values(self, x: Array) -> tuple[np.ndarray, tuple[dict[str, np.ndarray], ...]]:
        """`z`, and the other noise levels by term, for draws `x` with any leading axes."""
        problem, found = self.optimum.problem, self.centre + self.scale * np.asarray(x)
        noise: tuple[dict[str, np.ndarray], ...] = tuple({} for _ in problem.terms)
        for j, (i, name) in enumerate(self.levels, len(problem.start)):
            noise[i][name] = np.exp(found[..., j])
        return np.clip(found[..., : len(problem.start)], problem.lower, problem.upper), noise


def _root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(1e-14))) @ vectors.T


def nuts(
    density: Density, key: PRNGKeyArray, draws: int, chains: int, warmup: int, progress: bool
) -> tuple[Float[Array, "chain draw unknown"], Bool[np.ndarray, "chain draw"]]:
    """Draws `x` (chain, draw, unknown), and whether each ended a divergent path."""
    from numpyro.infer import MCMC, NUTS

    root = _root(density.plain)

    def potential(white: Array) -> Array:
        x, log_slope = density.bounded(white @ root)
        return density.loss(x) - log_slope

    start_key, run_key = jax.random.split(key)
    starts = 0.7 * jax.random.normal(start_key, (chains, len(root)))
    # The Laplace approximation has made the posterior nearly white, so steps near 1 suit it.
    kernel = NUTS(potential_fn=potential, step_size=0.5, target_accept_prob=0.85, max_tree_depth=8)
    count = max(n for n in range(1, jax.local_device_count() + 1) if chains % n == 0)

    progress = progress and count == 1

    def compiled_whole(run: Callable[..., PyTree]) -> Callable[..., PyTree]:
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
    return density.bounded(density.widened(w))[0], diverging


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
    x = density.widened(
        np.asarray(jax.random.normal(key, (20 * draws, len(centre)))) @ _root(inverse.matrix)
    )
    inside = ((x >= density.lower) & (x <= density.upper)).all(axis=1)
    if inside.sum() < draws:
        raise InputError("Most of the Gaussian approximation lies beyond the bounds. Use `sample`.")
    volume = np.log(density.scale).sum() - np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2
    return x[inside][None, :draws], float(volume - loss + np.log(inside.mean()))
