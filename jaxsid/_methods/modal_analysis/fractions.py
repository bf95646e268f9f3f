"""Spectra as partial fractions, and their weighted least squares.

A pole adds `shape * (references @ participation) / (s - root)`, and its mirror image. Powers of
frequency stand for the modes outside the band. Shapes and those terms are linear, so they are
solved for output by output, and only roots and participations are searched (variable projection).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxsid._methods.modal_analysis.poles import Roots, places_for
from jaxsid._methods.modal_analysis.spectra import Spectra
from jaxsid._residuals.lines import as_complex, as_real
from jaxsid._types import Array

# For each pole, its root and then its participation in each reference.
Unknowns = Complex[np.ndarray, "pole reference+1"]

_POWERS = (-2, -1, 0, 1, 2)  # the mass and stiffness lines of a receptance, mobility or accelerance
_RIDGE = 1e-13


class Rows(NamedTuple):
    """Spectra as compiled code takes them. Real values have all real parts first."""

    s: Complex[Array, " row"]  # in Hz
    dt: Float[Array, " row"]
    u: Complex[Array, "row input"]
    records: Float[Array, "row record"]
    outside: Float[Array, "value term"]
    y: Float[Array, "output value"]

    @staticmethod
    def of(spectra: Spectra) -> "Rows":
        s, terms = 1j * spectra.f, []
        for reference in spectra.references.T:
            powers = as_real(reference[:, None] * (s[:, None] / spectra.f.mean()) ** _POWERS)
            terms.append(np.linalg.qr(powers / (np.linalg.norm(powers, axis=0) + 1e-300))[0])
        rows = Rows(
            s, spectra.dt, spectra.u, spectra.records, np.hstack(terms), as_real(spectra.y).T
        )
        return jax.device_put(rows)


def _fraction(rows: Rows, pole: Complex[Array, " reference+1"]) -> Complex[Array, " row"]:
    root, of_inputs, of_records = pole[0], *jnp.split(pole[1:], [rows.u.shape[1]])
    total = (rows.u * of_inputs).sum(1) / (rows.s - root)
    if rows.records.shape[1]:  # a sampled decay has this transform, exactly, however it is cut
        turn = 2 * np.pi * rows.dt
        total += (rows.records * of_records).sum(1) * turn / (1 - jnp.exp(turn * (root - rows.s)))
    return total


def _columns(rows: Rows, parts: Float[Array, "2 reference+1"]) -> Float[Array, "value 2"]:
    """What the real and the imaginary part of one value of a shape multiply."""
    pole = parts[0] + 1j * parts[1]
    own, mirrored = _fraction(rows, pole), _fraction(rows, pole.conj())
    return as_real(jnp.stack([own + mirrored, 1j * (own - mirrored)], axis=1))


class Solution(NamedTuple):
    """Its linear values are each pole's real and imaginary part, and then the outside terms."""

    linear: Float[Array, "output linear"]
    linear_covariance: Float[Array, "output linear linear"]  # if the poles were known
    residual: Float[Array, "output value"]  # model less data, not weighted
    columns: Float[Array, "value linear"]


@jax.jit
def _solve(
    rows: Rows, weights: Float[Array, "output value"], parts: Array, used: Bool[Array, " place"]
) -> Solution:
    columns = jax.vmap(_columns, (None, 0), 1)(rows, parts) * used[:, None]
    columns = jnp.column_stack([columns.reshape(len(columns), -1), rows.outside])

    def one(given: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        weight, y = given
        weighted = columns * weight[:, None]
        gram = weighted.T @ weighted
        scale = jnp.sqrt(jnp.where(gram.diagonal() > 0, gram.diagonal(), 1))
        outer, eye = jnp.outer(scale, scale), jnp.eye(len(scale))
        factor = jax.scipy.linalg.cho_factor(gram / outer + _RIDGE * eye)
        covariance = jax.scipy.linalg.cho_solve(factor, eye) / outer
        linear = covariance @ (y * weight @ weighted)
        linear -= covariance @ ((columns @ linear - y) * weight @ weighted)  # against rounding
        return linear, covariance, columns @ linear - y

    linear, covariance, residual = jax.lax.map(one, (weights, rows.y))
    return Solution(linear, covariance, residual, columns)


class Slopes(NamedTuple):
    gradient: Float[Array, " unknown"]
    curvature: Float[Array, "unknown unknown"]
    following: Float[Array, "output linear unknown"]  # how the linear values follow the unknowns
    influence: Float[Array, "output value chosen"]  # the projected Jacobian, times `onto`


@jax.jit
def _differentiate(
    rows: Rows, weights: Array, parts: Array, at: Solution, onto: Float[Array, "unknown chosen"]
) -> Slopes:
    slopes = jax.vmap(jax.jacfwd(_columns, 1), (None, 0), 1)(rows, parts)
    slopes = slopes.reshape(*slopes.shape[:3], -1)

    def one(given: tuple[Array, ...]) -> Slopes:
        weight, linear, covariance, residual = given
        shape = linear[: 2 * len(parts)].reshape(-1, 2, 1)
        jacobian = slopes[:, :, 0] * shape[:, 0] + slopes[:, :, 1] * shape[:, 1]
        jacobian = jacobian.reshape(len(weight), -1) * weight[:, None]
        columns = at.columns * weight[:, None]
        following = -covariance @ (columns.T @ jacobian)
        jacobian += columns @ following
        return Slopes(
            residual * weight @ jacobian, jacobian.T @ jacobian, following, jacobian @ onto
        )

    each = jax.lax.map(one, (weights, at.linear, at.linear_covariance, at.residual))
    return each._replace(gradient=each.gradient.sum(0), curvature=each.curvature.sum(0))


@dataclass(frozen=True, eq=False)
class Fractions:
    """The best fit with these poles. `noise` is the RMS of each complex value's error."""

    spectra: Spectra
    rows: Rows
    noise: Float[np.ndarray, "row output"]
    unknowns: Unknowns

    def __len__(self) -> int:
        return len(self.unknowns)

    @property
    def roots(self) -> Roots:
        return self.unknowns[:, 0]

    @cached_property
    def weights(self) -> Float[np.ndarray, "output value"]:
        return np.tile(np.sqrt(2) * self.spectra.seen / self.noise, (2, 1)).T

    @cached_property
    def _padded(self) -> Float[np.ndarray, "place 2 reference+1"]:
        padded = np.full((places_for(len(self)), self.unknowns.shape[1]), -1 + 0j)
        padded[: len(self)] = self.unknowns
        return np.stack([padded.real, padded.imag], axis=1)

    @cached_property
    def solution(self) -> Solution:
        used = np.arange(len(self._padded)) < len(self)
        return _solve(self.rows, self.weights, self._padded, used)

    @cached_property
    def residual(self) -> Complex[np.ndarray, "row output"]:
        return as_complex(np.asarray(self.solution.residual).T) * self.spectra.seen

    @cached_property
    def loss(self) -> float:
        return float(np.sum(np.abs(self.residual / self.noise) ** 2))

    @property
    def shapes(self) -> Complex[np.ndarray, "output pole"]:
        linear = np.asarray(self.solution.linear)[:, : 2 * len(self)]
        return linear[:, ::2] + 1j * linear[:, 1::2]

    def part(self, i: int) -> Complex[np.ndarray, "row output"]:
        """What one pole adds to the model."""
        pair = slice(2 * i, 2 * i + 2)
        columns, linear = np.asarray(self.solution.columns), np.asarray(self.solution.linear)
        return as_complex(columns[:, pair] @ linear[:, pair].T)

    def differentiated(self, onto: Float[np.ndarray, "unknown chosen"] | None = None) -> Slopes:
        """Each pole's unknowns are its real parts, and then its imaginary ones."""
        count = 2 * self.unknowns.size
        padded = np.zeros((self._padded.size, 0 if onto is None else 2 * len(self._padded)))
        if onto is not None:
            padded[:count, : onto.shape[1]] = onto
        found = _differentiate(self.rows, self.weights, self._padded, self.solution, padded)
        gradient, curvature, following, influence = jax.device_get(found)
        chosen = influence[..., : 0 if onto is None else onto.shape[1]]
        return Slopes(gradient[:count], curvature[:count, :count], following[..., :count], chosen)

    @property
    def searched(self) -> Bool[np.ndarray, " unknown"]:
        """All but each pole's largest participation, which sets the scale of its shape."""
        free = np.ones(self.unknowns.shape, bool)
        free[np.arange(len(self)), 1 + np.abs(self.unknowns[:, 1:]).argmax(1)] = False
        return np.stack([free, free], axis=1).ravel()

    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        found, free = self.differentiated(), self.searched
        return np.asarray(found.gradient)[free], np.asarray(found.curvature)[np.ix_(free, free)]

    def moved(self, step: np.ndarray) -> Self:
        whole = np.zeros(2 * self.unknowns.size)
        whole[self.searched] = step
        real, imaginary = whole.reshape(len(self), 2, -1).swapaxes(0, 1)
        unknowns = self.unknowns + real + 1j * imaginary
        return self.with_poles(np.where(unknowns[:, :1].imag < 0, unknowns.conj(), unknowns))

    def with_poles(self, unknowns: Unknowns) -> Self:
        return type(self)(self.spectra, self.rows, self.noise, unknowns)
