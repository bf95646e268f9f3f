"""Linear algebra that the libraries lack, such as inverting a singular curvature in any units."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float, PyTree

from jaxsid._core.types import Array, Matrix

MOST_WRITTEN_OUT = 4  # rows, up to which `small_inverses` is faster than LAPACK on a CPU
_INVOLVED = 1e-4  # an unknown with a larger share in a flat direction is undetermined
_LEAST_SCALE = 1e-140  # of a curvature's root; below it, the inverse would overflow
_SMALL_PRODUCT = 400  # multiplications


class Inverse(NamedTuple):
    matrix: Matrix  # the inverse on the directions that are determined
    # For each unknown, whether a flat direction involves it.
    undetermined: Bool[np.ndarray, " unknown"]
    root: Float[np.ndarray, "unknown direction"]  # times its transpose, it gives `matrix`
    # The least step that changes the constraints by one unit each.
    reach: Float[np.ndarray, "unknown constraint"]


def epsilon() -> float:
    """The rounding unit of JAX's floats."""
    return float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)


def flatness() -> float:
    """A direction is flat if its scaled curvature is below this; rounding hides less."""
    return 2e3 * epsilon() if epsilon() < 1e-10 else 1e-6


def invert(
    curvature: Matrix, constraints: Float[np.ndarray, "constraint unknown"] | None = None
) -> Inverse:
    """Invert a symmetric matrix on the null space of `constraints` (constraint, unknown)."""
    size = len(curvature)
    if size == 1 and constraints is None and 0 < curvature[0, 0] < np.inf:  # common, and quick
        return Inverse(1 / curvature, np.zeros(1, bool), curvature**-0.5, np.zeros((1, 0)))
    constraints = np.zeros((0, size)) if constraints is None else constraints
    scale = np.sqrt(np.abs(np.diag(curvature)))
    scale = np.where(scale > _LEAST_SCALE, scale, np.linalg.norm(constraints, axis=0))
    scale = np.where(scale > 0, scale, 1.0)
    scaled = curvature / scale / scale[:, None]
    basis, reach = np.eye(size), np.zeros((size, 0))
    if len(constraints):
        norms = np.linalg.norm(constraints / scale, axis=1) + 1e-300
        left, singular, right = np.linalg.svd(constraints / scale / norms[:, None])
        rank = int((singular > 1e-10).sum())
        basis = right[rank:].T
        reach = (right[:rank].T / singular[:rank]) @ left[:, :rank].T / norms / scale[:, None]
        scaled = basis.T @ scaled @ basis
    values, vectors = np.linalg.eigh(scaled)
    vectors = basis @ vectors if len(constraints) else vectors
    flat = values <= flatness() * max(1.0, values.max(initial=0))
    kept = vectors[:, ~flat] / scale[:, None]
    undetermined = np.linalg.norm(vectors[:, flat], axis=1) > _INVOLVED
    return Inverse(
        (kept / values[~flat]) @ kept.T, undetermined, kept / np.sqrt(values[~flat]), reach
    )


def root_of(covariance: Matrix) -> Matrix:
    """The matrix that gives it when multiplied by its transpose, whatever the units."""
    scale = np.sqrt(np.abs(np.diag(covariance))) + 1e-300
    values, vectors = np.linalg.eigh(np.nan_to_num(covariance / scale / scale[:, None]))
    return scale[:, None] * vectors * np.sqrt(values.clip(0))


def invert_each(
    matrices: Float[np.ndarray, "batch n n"],
) -> tuple[Float[np.ndarray, "batch n n"], Bool[np.ndarray, " batch"]]:
    """The inverse of each symmetric matrix, and whether it is far enough from singular to hold."""
    scale = np.sqrt(np.einsum("bii->bi", matrices))
    scale = scale[:, None] * scale[..., None]
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices / scale, posinf=0, neginf=0))
    inverses = (vectors / values[:, None]) @ vectors.transpose(0, 2, 1) / scale
    return inverses, values[:, 0] > 100 * flatness()


def column_products(
    a: Float[np.ndarray, "row m"], b: Float[np.ndarray, "row n"]
) -> Float[np.ndarray, "m n"]:
    """`a.T @ b` for tall matrices.

    Few columns go in pieces too small for BLAS to wake its threads, which would go on spinning
    and slow the next simulation.
    """
    whole = len(a) // 128 * 128 * (a.shape[1] <= 32)
    first, second = (x[:whole].reshape(whole // 128, 128, x.shape[1]) for x in (a, b))
    return (first.transpose(0, 2, 1) @ second).sum(0) + a[whole:].T @ b[whole:]


def product(a: Array, b: Array) -> Array:
    """`a @ b` for vectors and matrices. A small one is a plain sum, which fits in one kernel."""
    if a.size * (b.shape[1] if b.ndim == 2 else 1) > _SMALL_PRODUCT:
        return jnp.matmul(a, b)
    return (a * b).sum(-1) if b.ndim == 1 else (a[..., None] * b).sum(-2)


@jax.custom_batching.custom_vmap
def eigh(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """As in JAX, but on a CPU a batch runs in turn.

    Two large batches of LAPACK calls that XLA runs at once can deadlock its thread pool.
    Elsewhere, `lax.map` serves for the same reason.
    """
    return tuple(jnp.linalg.eigh(matrix))


@eigh.def_vmap
def _eigh_of_each(
    size: int, batched: list[bool], matrices: Float[Array, "batch n n"]
) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
    found = jax.lax.platform_dependent(
        matrices, cpu=partial(jax.lax.map, eigh), default=lambda m: tuple(jnp.linalg.eigh(m))
    )
    return found, (True, True)


def map_factorizations(function: Callable[[Array], PyTree], items: Array, at_once: int) -> PyTree:
    """`function`, which factors a matrix, of each item.

    On a CPU they run in turn, for the reason that `eigh` gives; elsewhere `at_once` together.
    """
    in_turn = partial(jax.lax.map, function)
    return jax.lax.platform_dependent(
        items, cpu=in_turn, default=partial(in_turn, batch_size=at_once)
    )


def small_inverses(matrices: Complex[Array, "line n n"]) -> Complex[Array, "line n n"]:
    """By Gauss-Jordan elimination with partial pivoting, for all the matrices at once."""
    size = matrices.shape[-1]
    rows = np.arange(size)

    def eliminate(column: Array, tableau: Array) -> Array:
        entries = jax.lax.dynamic_index_in_dim(tableau, column, -1, keepdims=False)
        sizes = jax.lax.stop_gradient(jnp.abs(entries.real) + jnp.abs(entries.imag))
        is_pivot = rows == jnp.where(rows >= column, sizes, -1).argmax(-1, keepdims=True)
        is_diagonal = (rows == column)[:, None]
        pivot_row = jnp.where(is_pivot[..., None], tableau, 0).sum(-2, keepdims=True)
        displaced = jnp.where(is_diagonal, tableau, 0).sum(-2, keepdims=True)
        tableau = jnp.where(is_pivot[..., None], displaced, tableau)
        pivot_row /= jax.lax.dynamic_index_in_dim(pivot_row, column, -1)
        factors = jax.lax.dynamic_index_in_dim(tableau, column, -1)
        return jnp.where(is_diagonal, pivot_row, tableau - factors * pivot_row)

    start = jnp.concatenate([matrices, jnp.broadcast_to(jnp.eye(size), matrices.shape)], axis=-1)
    return jax.lax.fori_loop(0, size, eliminate, start)[..., size:]


def inverse_cholesky(matrices: Array) -> Array:
    """The inverse of the Cholesky factor of each of many small Hermitian matrices.

    It is written out for the reason that `eigh` gives.
    """
    size = matrices.shape[-1]
    rows = jnp.broadcast_to(jnp.eye(size, dtype=matrices.dtype), matrices.shape)
    for j in range(size):
        pivot = jnp.sqrt(matrices[..., j, j].real)[..., None]
        column, row = matrices[..., :, j] / pivot * (np.arange(size) > j), rows[..., j, :] / pivot
        rows = jnp.where(
            np.arange(size)[:, None] == j,
            row[..., None, :],
            rows - column[..., None] * row[..., None, :],
        )
        matrices = matrices - column[..., None] * column[..., None, :].conj()
    return rows


def _scaled_modes(matrix: Float[Array, "n n"]) -> tuple[Array, Array, Array]:
    """Without derivatives: its diagonal's root, and the eigenvalues and vectors at that scale."""
    fixed = jax.lax.stop_gradient(matrix)
    scale = jnp.sqrt(jnp.abs(jnp.diag(fixed)))
    scale = jnp.where(scale > 0, scale, 1)
    return scale, *eigh(fixed / scale / scale[:, None])


def pure_inverse(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Bool[Array, " n"]]:
    """As `invert`, in pure JAX: the inverse of a symmetric matrix, and what is undetermined."""
    scale, values, vectors = _scaled_modes(matrix)
    flat = jnp.abs(values) <= flatness() * jnp.maximum(1, jnp.abs(values).max())
    columns = vectors / scale[:, None]
    inverse = (columns * jnp.where(flat, 0, 1 / jnp.where(flat, 1, values))) @ columns.T
    for _ in range(2):  # Newton's steps change no value, and make three derivatives exact
        change = 2 * inverse - inverse @ matrix @ inverse
        inverse = jax.lax.stop_gradient(inverse) + (change - jax.lax.stop_gradient(change))
    return inverse, jnp.linalg.norm(vectors * flat, axis=1) > _INVOLVED


def convex_part(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A symmetric matrix without its directions of negative curvature."""
    scale, values, vectors = _scaled_modes(matrix)
    keep = (vectors * scale[:, None] * (values > 0)) @ (vectors / scale[:, None]).T
    return keep @ matrix @ keep.T
