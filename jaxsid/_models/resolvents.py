"""Solving `(s - a) x = b` at many values of `s`."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Complex, Float, PyTree

from jaxsid._core.algebra import MOST_WRITTEN_OUT, epsilon, map_factorizations, small_inverses
from jaxsid._core.types import Array

LINES_AT_ONCE = 256
_WORTH_MODES = 32  # lines; an eigensolution costs about as much as ten factorisations

Square = Float[Array, "state state"]
Lines = Complex[Array, " line"]
Columns = Complex[Array, "state line column"]


def resolvents(a: Square, s: Lines, right: Array, left: Array | None) -> PyTree:
    """For each line, `(s - a)^-1 right`; and with `left`, also `left (s - a)^-1`."""
    if len(a) <= MOST_WRITTEN_OUT:
        inverses = small_inverses(s[:, None, None] * jnp.eye(len(a)) - a)
        from_left = None if left is None else (left[:, :, None] * inverses[:, None]).sum(2)
        return (inverses[..., None] * right).sum(2), from_left
    if len(s) < _WORTH_MODES:
        return _line_by_line(a, s, right, left)
    return jax.lax.platform_dependent(a, s, right, left, cpu=_by_modes, default=_line_by_line)


def _line_by_line(a: Square, s: Lines, right: Array, left: Array | None) -> PyTree:
    def of_line(s: Array) -> PyTree:
        factors = jax.scipy.linalg.lu_factor(s * jnp.eye(len(a)) - a)
        solve = partial(jax.scipy.linalg.lu_solve, factors)
        return solve(right + 0j), None if left is None else solve(left.T + 0j, trans=1).T

    return map_factorizations(of_line, s, LINES_AT_ONCE)


class _Diagonalized(NamedTuple):
    """A matrix and some lines, without derivatives."""

    a: Square
    s: Lines
    poles: Complex[Array, " state"]
    vectors: Complex[Array, "state state"]
    inverse: Complex[Array, "state state"]  # of the vectors

    def transposed(self) -> "_Diagonalized":
        return _Diagonalized(self.a.T, self.s, self.poles, self.inverse.T, self.vectors.T)

    def solve(self, b: Columns) -> Columns:
        """One step of refinement mends what ill-conditioned vectors lose."""

        def roughly(b: Columns) -> Columns:
            modal = jnp.tensordot(self.inverse, b, 1) / (self.s - self.poles[:, None])[..., None]
            return jnp.tensordot(self.vectors, modal, 1)

        x = roughly(b)
        return x + roughly(b - _shifted(self.a, self.s, x))

    def is_accurate(self) -> Array:
        """It is not where poles coincide, as those of a free body do."""
        b = jnp.ones((len(self.a), len(self.s), 1), complex)
        x = self.solve(b)
        sizes = jnp.abs(self.s[:, None] * x) + jnp.tensordot(jnp.abs(self.a), jnp.abs(x), 1) + 1
        return (jnp.abs(b - _shifted(self.a, self.s, x)) <= epsilon() ** 0.75 * sizes).all()


def _shifted(a: Square, s: Lines, x: Columns) -> Columns:
    return s[:, None] * x - jnp.tensordot(a, x, 1)


def _by_modes(a: Square, s: Lines, right: Array, left: Array | None) -> PyTree:
    """Each line then costs the square of the states, and not their cube."""
    frozen, lines = jax.lax.stop_gradient((a, s))
    poles, vectors = jnp.linalg.eig(frozen)
    modes = _Diagonalized(frozen, lines, poles, vectors, jnp.linalg.inv(vectors))

    def solved(a: Square, s: Lines, b: Array, modes: _Diagonalized) -> Columns:
        """Its derivatives are those of the equation, so the vectors need none."""
        return jax.lax.custom_linear_solve(
            partial(_shifted, a, s),
            jnp.broadcast_to(b[:, None] + 0j, (len(a), len(s), b.shape[1])),
            lambda _, b: modes.solve(b),
            lambda _, b: modes.transposed().solve(b),
        )

    def through_modes(a: Square, s: Lines, right: Array, left: Array | None) -> PyTree:
        from_right = solved(a, s, right, modes).transpose(1, 0, 2)
        if left is None:
            return from_right, None
        return from_right, solved(a.T, s, left.T, modes.transposed()).transpose(1, 2, 0)

    return jax.lax.cond(modes.is_accurate(), through_modes, _line_by_line, a, s, right, left)
