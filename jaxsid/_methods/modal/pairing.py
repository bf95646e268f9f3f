"""Which of a structure's modes each measured one is."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsid._core.algebra import inverse_cholesky
from jaxsid._core.types import Array
from jaxsid._structures import eigenproblem

_DETUNING = 0.3  # how much of a MAC a factor e in frequency is worth, when modes are paired
BARRED = 100.0  # the cost of a pair with a mode that is not elastic


class MeasuredModes(NamedTuple):
    """The elastic modes of a data set."""

    frequencies: Float[Array, " mode"]
    shapes: Float[Array, "sensor mode"]  # of unit length; zero where not `seen`
    seen: Bool[np.ndarray, "sensor mode"]
    places: Int[Array, " mode"]  # in order of frequency, for modes without shapes
    damping: Float[Array, " damped"]
    damped: Int[np.ndarray, " damped"]  # the modes whose damping is fitted


def _assign(costs: Float[jax.Array, "measured mode"]) -> Int[Array, " measured"]:
    """For each row a column of its own, at the least cost in all."""
    from optax.assignment import hungarian_algorithm

    costs = jnp.where(costs < BARRED, costs, BARRED)  # it would never end on NaN
    rows, columns = hungarian_algorithm(jax.lax.stop_gradient(costs))
    return columns[jnp.argsort(rows)].astype(int)


def _costs(
    measured: MeasuredModes, values: Float[Array, " mode"], mac: Float[Array, "measured mode"]
) -> Float[jax.Array, "measured mode"]:
    elastic, squares = (values > 0) & jnp.isfinite(values), (2 * np.pi * measured.frequencies) ** 2
    detuning = jnp.abs(jnp.log(jnp.where(elastic, values, 1) / squares[:, None])) / 2
    return jnp.where(elastic, 1 - mac + _DETUNING * detuning, BARRED)


class Pairs(NamedTuple):
    """For each measured mode, the model's."""

    values: Float[Array, " measured"]
    vectors: Float[Array, "dof measured"]
    costs: Float[Array, "measured mode"] | None = None  # if the pairs were guessed


def pair_modes(
    measured: MeasuredModes,
    readings: Float[Array, "sensor dof"],
    basis: eigenproblem.Basis,
    n: int,
    guess: Float[Array, " measured"] | None = None,
) -> Pairs:
    """The model has `n` modes.

    With a `guess` it compiles in half the time, but takes those modes, or for a negative entry
    the best match. See `better_guess`. It then gives NaN if an elastic eigenvalue repeats.
    """
    values, vectors = jnp.asarray(basis.values)[:n], basis.vectors[:, :n]
    if not measured.seen.any():
        chosen: Array = measured.places + (values == 0).sum()
        return Pairs(values.at[chosen].get(mode="fill", fill_value=jnp.nan), vectors[:, chosen])
    together = basis.together(values)[:n]
    if guess is None:
        return Pairs(*_best_pairs(measured, readings, values, vectors, together))
    parts, elastic = readings @ vectors, (values > 0) & jnp.isfinite(values)
    lengths = 1.0 * measured.seen.T @ parts**2 + 1e-13 * jnp.abs(vectors).max(0) ** 2
    costs = _costs(measured, values, (measured.shapes.T @ parts) ** 2 / lengths)
    chosen = jnp.where(guess < 0, costs.argmin(1), guess.astype(int))
    usable = elastic[chosen] & ~((together.sum(0) > 1) & elastic).any()
    return Pairs(jnp.where(usable, values[chosen], jnp.nan), vectors[:, chosen], costs)


def better_guess(
    costs: Float[Array, "measured mode"] | None,
) -> Float[np.ndarray, " measured"] | None:
    """The best pairs, if two measured modes have the same best match."""
    if costs is None or len(set(np.argmin(costs, axis=1))) == len(costs):
        return None
    from scipy.optimize import linear_sum_assignment

    return 1.0 * linear_sum_assignment(np.fmin(costs, BARRED))[1]


def _best_pairs(
    measured: MeasuredModes, readings: Array, values: Array, vectors: Array, together: Array
) -> tuple[Float[Array, " mode"], Float[Array, "dof mode"]]:
    # Where eigenvalues repeat, any mixture is a mode; take the nearest to the measured shape.
    n, near = len(values), 4  # the most that are mixed
    group = jnp.argmax(together, axis=0)[:, None] + np.arange(near)
    member = (group < n) & together[group.clip(0, n - 1), np.arange(n)[:, None]]
    group = group.clip(0, n - 1)
    parts = (readings @ vectors / jnp.abs(vectors).max(0))[:, group] * member
    gram = jnp.einsum("dm,dca,dcb->mcab", 1.0 * measured.seen, parts, parts)
    overlap = jnp.einsum("dm,dca->mca", measured.shapes, parts)
    ridge = 1e-13 + 1e-10 * jnp.trace(gram, axis1=2, axis2=3)[..., None, None]
    root = inverse_cholesky(gram + ridge * np.eye(near))
    mix = jnp.einsum("mcia,mcib,mcb->mca", root, root, overlap)
    mac = (mix * overlap).sum(-1)
    chosen = _assign(_costs(measured, values, mac))
    modes = np.arange(len(chosen))
    mix = jnp.where(
        (mac[modes, chosen] > 1e-6)[:, None],
        mix[modes, chosen],
        group[chosen] == chosen[:, None],
    )
    mixed = ((vectors / jnp.abs(vectors).max(0))[:, group[chosen]] * mix * member[chosen]).sum(-1)
    elastic = (values > 0) & jnp.isfinite(values)
    return jnp.where(elastic[chosen], values[chosen], jnp.nan), mixed
