"""What `Fit.sample` and `Fit.laplace` do: draw about each optimum, and mix by the evidence."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import compress

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxsid._core.errors import InputError, warn, whole_number
from jaxsid._core.progress import Progress
from jaxsid._core.types import Key
from jaxsid._core.views import Diagnostic
from jaxsid._inference.uncertainty import sampling
from jaxsid._inference.uncertainty.density import Density, Optimum
from jaxsid._inference.uncertainty.importance import Importance, normalized
from jaxsid._inference.uncertainty.nuts import FEWEST_DRAWS, nuts
from jaxsid._inference.uncertainty.reduced import quickest_first, reduction_faults
from jaxsid._results.posterior import LEAST_WEIGHT, Posterior, Simulator

_UNCORRECTED = Diagnostic(
    "not_gaussian",
    (),
    "The posterior is too far from Gaussian for importance weights to correct the draws, or the "
    "weighing was interrupted. So the draws and the evidence may be off. Use `sample`.",
)


@contextmanager
def _started(key: Key) -> Iterator[tuple[np.random.Generator, Progress]]:
    if not isinstance(key, jax.Array | int | None):
        raise InputError(f"`key` is {key!r}. Give jax.random.key(0), or a whole number.")
    # A number and JAX's key of that number give the same draws.
    words = jax.random.key_data(key) if isinstance(key, jax.Array) else divmod(key or 0, 2**32)
    progress = Progress()
    try:
        yield np.random.default_rng([int(word) % 2**32 for word in words]), progress
    finally:
        progress.clear()


def _posterior(
    density: Density,
    x: Float[np.ndarray, "chain draw unknown"],
    diverging: Bool[np.ndarray, "chain draw"] | None,
    evidence: float,
    simulate: Simulator,
) -> Posterior:
    problem = density.optimum.problem
    z, noise = density.values(x)
    named, empty = problem.named(z), tuple({} for _ in problem.terms)  # type: ignore[var-annotated]
    noise = tuple(a | b for a, b in zip(noise, named.get("noise", empty), strict=True))
    count = 0 if diverging is None else int(diverging.sum())
    return Posterior(
        named.get("x0", empty),
        noise,
        count,
        evidence,
        z[..., : problem.parameters.size],
        diverging,
        problem.parameters,
        simulate,
    )


def _mixed(parts: Sequence[Posterior], weights: np.ndarray, evidence: float) -> Posterior:
    """Each chain takes its draws from the `parts` at random places, by their exact shares."""
    chains, draws = np.min([part._draws.shape[:2] for part in parts], axis=0)  # noqa: SLF001
    shares = weights[weights >= LEAST_WEIGHT]
    evenly = np.searchsorted(np.cumsum(shares) / shares.sum(), (np.arange(draws) + 0.5) / draws)
    sources = np.random.default_rng(0).permuted(np.tile(evenly, (chains, 1)), axis=1)

    def taken(*by_part: np.ndarray) -> np.ndarray:
        stacked = np.array([values[:, :draws] for values in by_part])
        return stacked[sources, np.arange(chains)[:, None], np.arange(draws)]

    fields = ("x0", "noise", "_draws", "_diverging")
    mixed = jax.tree.map(taken, *({name: vars(part)[name] for name in fields} for part in parts))
    return replace(
        parts[0],
        **mixed,
        divergences=0 if mixed["_diverging"] is None else int(mixed["_diverging"].sum()),
        log_evidence=evidence,
        weights=tuple(weights.tolist()),
        _faults=tuple(dict.fromkeys(one for part in parts for one in vars(part)["_faults"])),
        _parts=tuple(parts),
    )


def _about_each(
    optima: Sequence[Optimum], random: np.random.Generator, progress: Progress
) -> list[Importance]:
    densities = list(map(Density.of, optima))  # it refuses a fit that has no posterior
    return [
        Importance(density, random, progress, [*optima[:i], *optima[i + 1 :]])
        for i, density in enumerate(densities)
    ]


def _chains(importance: Importance, simulate: Simulator, counts: tuple[int, int, int]) -> Posterior:
    """On the quickest model that holds at the draws."""
    random, progress = importance.random, importance.progress
    for optimum in quickest_first(importance.density.optimum):
        sampled = importance
        if optimum is not importance.density.optimum:
            sampled = Importance(Density.of(optimum), random, progress, importance.others)
        density, sampler = sampled.density, "Independence sampler (no need for NUTS)"
        found = sampling.metropolis(sampled, *counts[:2])
        if found is None:
            found, sampler = nuts(density, random, counts, progress), "NUTS"
        posterior = _posterior(density, found.x, found.diverging, np.nan, simulate)
        z = density.values(found.x.reshape(-1, found.x.shape[-1]))[0]
        faults = reduction_faults(optimum.problem, z)
        if not faults or found.x.shape[1] < counts[0]:
            break
    return replace(posterior, _faults=faults, _sampler=sampler)


def sample(
    optima: Sequence[Optimum], simulate: Simulator, key: Key, draws: int, chains: int, warmup: int
) -> Posterior:
    """No chain would cross from one optimum to another, so each is weighed by its evidence."""
    counts = (
        whole_number(draws, "draws", FEWEST_DRAWS),
        whole_number(chains, "chains"),
        whole_number(warmup, "warmup", 0),
    )
    with _started(key) as (random, progress):
        each = _about_each(optima, random, progress)
        weights = np.ones(1)
        if len(each) > 1:
            weights = normalized([one.log_evidence(one.pilot) for one in each])
        parts = []
        for importance in compress(each, weights >= LEAST_WEIGHT):
            parts.append(_chains(importance, simulate, counts))
            # After Ctrl-C, each further optimum needs only as many.
            counts = (parts[-1]._draws.shape[1], *counts[1:])  # noqa: SLF001
    posterior = parts[0] if len(each) == 1 else _mixed(parts, weights, np.nan)
    if counts[0] < draws:
        warn(f"Interrupted; each chain holds the {counts[0]:,} draws so far.", RuntimeWarning)
    for note in posterior.diagnostics:
        warn(note.message)
    return posterior


def laplace(optima: Sequence[Optimum], simulate: Simulator, key: Key, draws: int) -> Posterior:
    draws, parts = whole_number(draws, "draws", FEWEST_DRAWS), []
    with _started(key) as (random, progress):
        for importance in _about_each(optima, random, progress):
            x, evidence, is_exact = sampling.laplace(importance, draws)
            part = _posterior(importance.density, x[None], None, evidence, simulate)
            parts.append(part if is_exact else replace(part, _faults=(_UNCORRECTED,)))
    posterior, evidences = parts[0], [part.log_evidence for part in parts]
    if len(parts) > 1:
        weights, total = normalized(evidences), float(np.logaddexp.reduce(evidences))
        posterior = _mixed(list(compress(parts, weights >= LEAST_WEIGHT)), weights, total)
    if _UNCORRECTED in posterior.diagnostics:
        warn(_UNCORRECTED.message)
    return posterior
