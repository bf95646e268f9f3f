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


def pair_modes(
    measured: MeasuredModes, readings: Float[Array, "sensor dof"], basis: eigenproblem.Basis, n: int
) -> tuple[Float[Array, " mode"], Float[Array, "dof mode"]]:
    """For each measured mode, the model's eigenvalue and vector. It has `n` modes."""
    seen = 1.0 * measured.seen
    values, vectors = jnp.asarray(basis.values)[:n], basis.vectors[:, :n]
    if not measured.seen.any():
        chosen: Array = measured.places + (values == 0).sum()
        return values.at[chosen].get(mode="fill", fill_value=jnp.nan), vectors[:, chosen]
    # Where eigenvalues repeat, any mixture is a mode; take the nearest to the measured shape.
    near = 4  # the most that are mixed
    group = jnp.argmax(basis.together(values)[:n], axis=0)[:, None] + np.arange(near)
    member = (group < n) & basis.together(values)[group.clip(0, n - 1), np.arange(n)[:, None]]
    group = group.clip(0, n - 1)
    parts = (readings @ vectors / jnp.abs(vectors).max(0))[:, group] * member
    gram = jnp.einsum("dm,dca,dcb->mcab", seen, parts, parts)
    overlap = jnp.einsum("dm,dca->mca", measured.shapes, parts)
    ridge = 1e-13 + 1e-10 * jnp.trace(gram, axis1=2, axis2=3)[..., None, None]
    root = inverse_cholesky(gram + ridge * np.eye(near))
    mix = jnp.einsum("mcia,mcib,mcb->mca", root, root, overlap)
    mac = (mix * overlap).sum(-1)
    elastic = (values > 0) & jnp.isfinite(values)
    detuning = (
        jnp.abs(
            jnp.log(
                jnp.where(elastic, values, 1) / (2 * np.pi * measured.frequencies[:, None]) ** 2
            )
        )
        / 2
    )
    chosen = _assign(jnp.where(elastic, 1 - mac + _DETUNING * detuning, _BARRED))
    modes = np.arange(len(chosen))
    mix = jnp.where(
        (mac[modes, chosen] > 1e-6)[:, None],
        mix[modes, chosen],
        group[chosen] == chosen[:, None],
    )
    mixed = ((vectors / jnp.abs(vectors).max(0))[:, group[chosen]] * mix * member[chosen]).sum(-1)
    return jnp.where(elastic[chosen], values[chosen], jnp.nan), mixed
