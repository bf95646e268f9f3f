"""Draws from the posterior: from weighed proposals where those serve, and else by other means."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsid._compile.compiled import compiled
from jaxsid._core.algebra import invert
from jaxsid._core.errors import InputError
from jaxsid._core.types import Array, Scalar, Vector
from jaxsid._inference.uncertainty.density import Density, Draws, Potential, symmetric_root
from jaxsid._inference.uncertainty.importance import Importance, Weighed
from jaxsid._inference.uncertainty.nuts import FEWEST_DRAWS, Chains

_EFFECTIVE = 1.7  # proposals for each draw, in effect; neighbouring draws are then hardly alike
_ROUND = 512  # proposals, which Ctrl-C keeps or loses together


def _thinning(importance: Importance) -> int:
    return math.ceil(_EFFECTIVE / importance.pilot.efficiency)


def _proposals(importance: Importance, count: int, least: int) -> Weighed | None:
    """At least `count`, or `least` after Ctrl-C. None if their weights do not serve."""
    parts: list[Weighed] = []
    try:
        while _ROUND * len(parts) < count:
            parts.append(importance.weighed(importance.proposal, _ROUND))
    except KeyboardInterrupt:
        if _ROUND * len(parts) < least:
            raise
        return Weighed.joined(parts)  # the diagnostics of the draws say what they are worth
    found = Weighed.joined(parts)
    return found if found.is_usable else None


def metropolis(importance: Importance, draws: int, chains: int) -> Chains | None:
    """The independence sampler (Tierney, 1994); None if its proposals do not serve.

    Each chain starts from a draw of the pilot, by its weight, so it needs no warm-up.
    """
    if not importance.pilot.is_usable:
        return None
    pilot, random, thinning = importance.pilot, importance.random, _thinning(importance)
    each = thinning * chains
    if (found := _proposals(importance, draws * each, FEWEST_DRAWS * each)) is None:
        return None
    draws = min(draws, len(found.w) // each)
    starts = random.choice(len(pilot.w), chains, p=pilot.shares)
    w, logs, _ = Weighed.joined([found, Weighed(*(part[starts] for part in pilot))])
    current, visited = len(found.w) + np.arange(chains), []
    offers = np.arange(draws * each).reshape(-1, chains)
    for offered, allowance in zip(offers, random.exponential(size=offers.shape), strict=True):
        current = np.where(logs[offered] + allowance > logs[current], offered, current)
        visited.append(current)
    x = importance.density.potential.bounded(w[np.transpose(visited[thinning - 1 :: thinning])])[0]
    return Chains(np.asarray(x), np.zeros((chains, draws), bool))


class Approximation(NamedTuple):
    x: Draws
    log_evidence: float
    is_exact: bool  # whether the weights have served


def laplace(importance: Importance, draws: int) -> Approximation:
    """The fit's Gaussian, resampled by its weights where they differ enough to matter."""
    density, pilot, random = importance.density, importance.pilot, importance.random
    if pilot.is_gaussian:
        w = random.standard_normal((draws, len(density.correlation))) @ importance.gaussian.root
        x = np.asarray(density.potential.bounded(w)[0])
        return Approximation(x, importance.log_evidence(pilot), True)
    count = draws * _thinning(importance) if pilot.is_usable else 0
    if not count or (found := _proposals(importance, count, _ROUND)) is None:
        return _by_hessian(density, random, draws)
    evenly = (np.arange(draws) + random.uniform()) / draws  # systematic resampling
    chosen = np.searchsorted(np.cumsum(found.shares), evenly).clip(max=len(found.w) - 1)
    x = np.asarray(density.potential.bounded(found.w[random.permutation(chosen)])[0])
    return Approximation(x, importance.log_evidence(found), len(found.w) >= count)


@compiled
def _loss_and_hessian(potential: Potential, x: Array) -> tuple[Scalar, Array]:
    return potential.loss(x), jax.hessian(potential.loss)(x)


def _by_hessian(density: Density, random: np.random.Generator, draws: int) -> Approximation:
    """Laplace's own: the Gaussian with the exact Hessian, within the bounds."""
    potential = density.potential
    loss, hessian = jax.device_get(_loss_and_hessian(potential, 0 * potential.centre))
    if not np.isfinite(hessian).all() or (inverse := invert(hessian)).undetermined.any():
        raise InputError(
            "The exact Hessian is not positive at the estimate, so the posterior is far from "
            "Gaussian, or the fit has not converged. Use `sample`."
        )
    x = random.standard_normal((20 * draws, len(hessian))) @ symmetric_root(inverse.matrix)
    x[:, : len(density.optimum.z)] *= _student_factors(density.optimum.dof, len(x))
    inside = ((x >= potential.lower) & (x <= potential.upper)).all(axis=1)
    if inside.sum() < draws:
        raise InputError("Most of the Gaussian approximation lies beyond the bounds. Use `sample`.")
    log_integral = np.log(inside.mean()) - loss - np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2
    return Approximation(x[inside][:draws], density.log_evidence(log_integral, hessian), False)


def _student_factors(dof: Vector, count: int) -> Float[np.ndarray, "draw unknown"]:
    """They turn Gaussian draws into Student's, where a variance rests on few values."""
    from scipy.special import chdtri

    factors, few = np.ones((count, len(dof))), dof < 200
    chances = (np.arange(1000) + 0.5)[:, None] / 1000
    picks = np.random.default_rng(0).integers(len(chances), size=count)
    factors[:, few] = np.sqrt(dof[few] / chdtri(dof[few], chances))[picks]
    return factors
