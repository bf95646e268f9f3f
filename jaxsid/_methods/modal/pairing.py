"""Which of a structure's modes each measured one is."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsid._algebra import inverse_cholesky
from jaxsid._structures import eigenproblem
from jaxsid._types import Array

_DETUNING = 0.3  # how much of a MAC a factor e in frequency is worth, when modes are paired
_BARRED = 100.0  # the cost of a pair with a mode that is not elastic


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

    costs = jnp.where(costs < _BARRED, costs, _BARRED)  # it would never end on NaN
    rows, columns = hungarian_algorithm(jax.lax.stop_gradient(costs))
    return columns[jnp.argsort(rows)].astype(int)


def _costs(
    measured: MeasuredModes, values: Float[Array, " mode"], mac: Float[Array, "measured mode"]
) -> Float[jax.Array, "measured mode"]:
    elastic, squares = (values > 0) & jnp.isfinite(values), (2 * np.pi * measured.frequencies) ** 2
    detuning = jnp.abs(jnp.log(jnp.where(elastic, values, 1) / squares[:, None])) / 2
    return jnp.where(elastic, 1 - mac + _DETUNING * detuning, _BARRED)


def pair_modes(
    measured: MeasuredModes,
    readings: Float[Array, "sensor dof"],
    basis: eigenproblem.Basis,
    n: int,
    plain: bool = False,
) -> tuple[Float[Array, " mode"], Float[Array, "dof mode"]]:
    """For each measured mode, the model's eigenvalue and vector. It has `n` modes.

    The `plain` form compiles in a fraction of the time. It gives the same, or else NaN.
    """
    values, vectors = jnp.asarray(basis.values)[:n], basis.vectors[:, :n]
    if not measured.seen.any():
        chosen: Array = measured.places + (values == 0).sum()
        return values.at[chosen].get(mode="fill", fill_value=jnp.nan), vectors[:, chosen]
    together = basis.together(values)[:n]
    return (_nearest if plain else _best_pairs)(measured, readings, values, vectors, together)


def _nearest(
    measured: MeasuredModes, readings: Array, values: Array, vectors: Array, together: Array
) -> tuple[Float[Array, " mode"], Float[Array, "dof mode"]]:
    """Each one's best match, unless two want the same, or an elastic eigenvalue repeats."""
    parts = readings @ vectors
    lengths = 1.0 * measured.seen.T @ parts**2 + 1e-13 * jnp.abs(vectors).max(0) ** 2
    costs = _costs(measured, values, (measured.shapes.T @ parts) ** 2 / lengths)
    chosen = costs.argmin(1)
    repeated = (together.sum(0) > 1) & (values > 0) & jnp.isfinite(values)
    unclear = repeated.any() | ((chosen == chosen[:, None]).sum() > len(chosen))
    return jnp.where(unclear | ~(costs.min(1) < _BARRED), jnp.nan, values[chosen]), vectors[
        :, chosen
    ]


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
