"""Undamped modes, with derivatives that stay finite at repeated eigenvalues.

The eigenproblem is solved without derivatives. Each correction of its vectors then changes no
value, but makes one more order of their derivatives exact. Corrections leave out the modes that
share an eigenvalue, which is what makes the usual formulas infinite.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxsid._core.algebra import epsilon
from jaxsid._core.types import Array, Scalar
from jaxsid._structures.operators import Operator


class Basis(NamedTuple):
    """All modes, lowest first, orthonormal in `K + shift M`. Massless ones come last."""

    vectors: Float[Array, "dof mode"]  # (degree of freedom, mode)
    softness: Float[Array, " mode"]  # 1 / (eigenvalue + shift)
    shift: Scalar
    # The eigenvalues; zero for rigid modes and infinite for massless ones.
    values: Float[Array, " mode"]

    def together(self, values: Array) -> Array:
        """(mode, value): whether the mode has that eigenvalue."""
        gap = jnp.abs(1 - (values + self.shift) * self.softness[:, None])
        return gap <= epsilon() ** 0.5 * values / (values + self.shift) + 1e3 * epsilon()


def solve(mass: Operator, stiffness: Operator, n: int, free: int) -> Basis:
    """The first `free` rows can move, and the first `n` have mass.

    Inverting the stiffness, not the mass, admits those without.
    """
    m, k = (jax.lax.stop_gradient(jnp.asarray(a.dense())[:free, :free]) for a in (mass, stiffness))
    usable = (jnp.diag(m) > 0) & (jnp.diag(k) > 0)
    ratios = jnp.where(usable, jnp.diag(k) / jnp.where(usable, jnp.diag(m), 1), jnp.inf)
    shift = jnp.where(usable.any(), 1e-3 * ratios.min(), 1.0)
    # Factored from the last row up, the massless degrees of freedom drop out of the eigenproblem.
    factor = jnp.linalg.cholesky((k + shift * m)[::-1, ::-1])[::-1, ::-1]
    half = solve_triangular(factor[:n, :n], m[:n, :n])
    softness, vectors = jnp.linalg.eigh(-solve_triangular(factor[:n, :n], half.T))
    softness = jnp.pad(-softness, (0, free - n))
    vectors = solve_triangular(factor, jnp.eye(free).at[:n, :n].set(vectors), trans=1)
    real = softness > 10 * epsilon() * softness[0]
    values = jnp.where(real, 1 / jnp.where(real, softness, 1) - shift, jnp.inf)
    rigid = values * softness <= 30 * epsilon() * (jnp.diag(k) @ vectors**2 + 1)
    vectors = jnp.pad(vectors, ((0, mass.size - free), (0, 0)))
    return Basis(vectors, softness, shift, jnp.where(rigid & real, 0, values))


def follow(
    basis: Basis,
    vectors: Float[Array, "dof mode"],
    values: Float[Array, " mode"],
    mass: Operator,
    stiffness: Operator,
    corrections: int,
) -> tuple[Float[Array, " mode"], Float[Array, "dof mode"]]:
    """Differentiable eigenvalues and mass-normalised vectors, from exact ones that are not."""
    gaps = 1 - (values + basis.shift) * basis.softness[:, None]
    together = basis.together(values)
    flexibility = jnp.where(together, 0, 1 / jnp.where(together, 1, gaps))
    for _ in range(corrections):
        found = stiffness.energy(vectors) / mass.energy(vectors)
        unbalanced = stiffness.apply(vectors) - found * mass.apply(vectors)
        vectors = vectors - basis.vectors @ (flexibility * (basis.vectors.T @ unbalanced))
    masses = mass.energy(vectors)
    return stiffness.energy(vectors) / masses, vectors / jnp.sqrt(masses)


@jax.custom_jvp
def square_root(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Of a symmetric matrix that is not negative."""
    values, vectors = jnp.linalg.eigh(a)
    return (vectors * jnp.sqrt(jnp.maximum(values, 0))) @ vectors.T


@square_root.defjvp
def _square_root_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = square_root(primals[0])
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(root))
    sums = values + values[:, None]
    rigid = sums <= 10 * epsilon() ** 0.5 * values[-1]
    weights = jnp.where(rigid, 0, 1 / jnp.where(rigid, 1, sums))

    def invert(_: object, right: Array) -> Array:
        return vectors @ (weights * (vectors.T @ right @ vectors)) @ vectors.T

    return root, jax.lax.custom_linear_solve(
        lambda x: root @ x + x @ root, tangents[0], invert, symmetric=True
    )
