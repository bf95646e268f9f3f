"""The residuals of measured frequencies and shapes."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsid._compile.tracing import concretely
from jaxsid._errors import InputError
from jaxsid._methods.modal.pairing import MeasuredModes, pair_modes
from jaxsid._models.staging import Staged, run_staged, stage
from jaxsid._objective.method import Task
from jaxsid._objective.term import Assessment, Given, LatentValues, LeastSquares, Quadratic, Term
from jaxsid._residuals.noise import noise_floor
from jaxsid._residuals.verdicts import exceeds_noise
from jaxsid._structures import eigenproblem
from jaxsid._structures.drawing import mode_panel
from jaxsid._structures.structure import Structure
from jaxsid._types import Array, Matrix, Params, Scalar, Unknowns, Vector
from jaxsid._views import Diagnostic, Panel, Table

FREQUENCY_SHARE = 0.01  # the noise levels assumed where the data give none


SHAPE_SIGMA = 0.05


_FEW_SPARE = 9.5  # data beyond the unknowns


class Comparison(NamedTuple):
    """The structure's modes that are paired with the measured ones."""

    residuals: Float[Array, " value"]
    frequencies: Float[Array, " mode"]
    mac: Float[Array, " mode"]
    shapes: Float[Array, "dof mode"]


@jax.jit
def _linearize_modes(
    system: Staged, unknowns: Unknowns
) -> tuple[Float[Array, "unknown+1 unknown+1"], Comparison]:
    def residuals(unknowns: Unknowns) -> tuple[Array, Comparison]:
        found = run_staged(system, unknowns)
        return found[0], found

    jacobian, found = jax.jacfwd(residuals, has_aux=True)(unknowns)
    both = jnp.column_stack([jacobian, found[0]])
    return both.T @ both, found


@dataclass(frozen=True, eq=False)
class ModalTerm(Term, LeastSquares):
    task: Task
    structure: Structure
    measured: MeasuredModes
    weights: np.ndarray  # a vector, or the matrix that whitens the residuals
    known: bool  # whether the noise levels were given

    @property
    def count(self) -> int:
        return int(
            len(self.measured.frequencies)
            + self.measured.seen.sum()
            - self.measured.seen.any(0).sum()
        )

    def _staged(self, order: int) -> Staged:
        """The residuals, frequencies, MACs and whole shapes, with `order` exact derivatives."""
        mechanics = self.structure.mechanics

        def compare(p: Params, _: Scalar) -> Comparison:
            mass, stiffness = mechanics.mass(p), mechanics.stiffness_at_rest(p)
            basis = eigenproblem.solve(mass, stiffness, mechanics.layout)
            values, vectors = pair_modes(self.measured, basis, mechanics.n)
            squares, vectors = eigenproblem.follow(
                basis, vectors, values, mass, stiffness, order - (not self.measured.seen.any())
            )
            squares = (squares + 0 * values) / (2 * np.pi) ** 2
            part = vectors[self.measured.rows] * self.measured.seen
            length = jnp.sqrt(
                (part**2).sum(0) + ~self.measured.seen.any(0) + 1e-30 * (vectors**2).sum(0)
            )
            cosine = (part * self.measured.shapes).sum(0) / length
            scale = jnp.where(cosine < 0, -1, 1) / length
            misfit = (part * scale - self.measured.shapes).T[self.measured.seen.T]
            r: Array = jnp.append(
                (squares - self.measured.frequencies**2) / (2 * self.measured.frequencies), misfit
            )
            r = self.weights * r if self.weights.ndim == 1 else self.weights @ r
            return Comparison(r, jnp.sqrt(jnp.abs(squares)), cosine**2, vectors * scale)

        return stage({"value": (compare, [])}, self.task.binder)

    @cached_property
    def _first_order(self) -> Staged:
        return self._staged(1)

    @cached_property
    def _second_order(self) -> Staged:
        with concretely():
            return self._staged(2)

    @cached_property
    def _constant(self) -> float:
        diagonal = self.weights if self.weights.ndim == 1 else np.diag(self.weights)
        return float(len(diagonal) * math.log(2 * math.pi) / 2 - np.log(diagonal).sum())

    @cached_property
    def _at_start(self) -> tuple[Float[np.ndarray, "unknown+1 unknown+1"], Comparison]:
        return jax.device_get(_linearize_modes(self._first_order, self.task.start))

    def _at(self, unknowns: Vector) -> tuple[Float[np.ndarray, "unknown+1 unknown+1"], Comparison]:
        """The Gram matrix of [Jacobian, residual], and the values that `_staged` gives."""
        if np.array_equal(unknowns, self.task.start):
            return self._at_start
        return jax.device_get(_linearize_modes(self._first_order, unknowns))

    def require_sound_start(self) -> None:
        if not np.isfinite(self._at_start[1][0]).all():
            raise InputError(
                "At the start, the structure has fewer elastic modes than the data, or a negative "
                "stiffness. Check the start, and leave rigid-body modes out of the data."
            )

    def quadratic(self, unknowns: Vector, latent: LatentValues) -> Quadratic:
        gram, (_, *rest) = self._at(unknowns)
        return Quadratic.of_gram(gram, self.count, self._constant)._replace(cache=rest)

    def residuals(self, unknowns: Unknowns, given: Given | None) -> Float[Array, " value"]:
        return run_staged(self._second_order, unknowns)[0]

    def loss(self, unknowns: Unknowns, given: Given | None = None) -> Scalar:
        return (self.residuals(unknowns, given) ** 2).sum() / 2 + self._constant

    def assess(self, unknowns: Vector, at: Quadratic, inverse: Matrix) -> Assessment:
        dof, title = self.count - float((at.curvature * inverse).sum()), self.task.title
        estimated = not self.known and not self.task.has_priors and dof > 0.5
        level = max(math.sqrt(at.squares / dof), 100 * noise_floor()) if estimated else 1.0
        (_, f0, mac0, _), (f1, mac1, _), f = self._at_start[1], at.cache, self.measured.frequencies
        shaped = self.measured.seen.sum(0) > 0
        rows = tuple(
            (
                f"{title}{i + 1}", f"{f[i]:.6g}", f"{f1[i]:.6g}",
                *(f"{100 * (found[i] / f[i] - 1):+.2f}%" for found in (f0, f1)),
                *(f"{mac[i]:.4f}" if shaped[i] else "" for mac in (mac0, mac1)),
            )
            for i in range(len(f))
        )  # fmt: skip
        header = (
            "mode",
            "measured Hz",
            "model Hz",
            "error before",
            "error now",
            "MAC before",
            "MAC now",
        )
        notes = []
        excess = self.known and exceeds_noise(at.squares, max(dof, 1))
        if excess or np.abs(f1 / f - 1).max() > 0.05 or (mac1[shaped] < 0.8).any():
            message = (
                f"{title}Frequencies are still up to {np.abs(f1 / f - 1).max():.2%} off"
                + (f", and the lowest MAC is {mac1[shaped].min():.3f}" if shaped.any() else "")
                + ". That is more than noise explains. Check the supports, the masses (a lumped "
                "beam needs several elements), the noise levels, and whether the free parameters "
                "can describe the difference."
            )
            notes.append(Diagnostic("poor_fit", (), message))
        if not self.known and not estimated:
            message = (
                f"{title}The data give no noise level, and none can be estimated here, so the "
                f"errors assume {FREQUENCY_SHARE:.0%} on frequencies and {SHAPE_SIGMA} on shapes. "
                "Give `frequency_sigma` and `shape_sigma`."
            )
            notes.append(Diagnostic("assumed_noise", (), message))
        elif estimated and dof < _FEW_SPARE:
            message = (
                f"{title}The noise level rests on only {dof:.0f} spare values, so the errors are "
                "rough. Use `interval`, and give `frequency_sigma` and `shape_sigma` if you can."
            )
            notes.append(Diagnostic("assumed_noise", (), message))
        sigmas = (
            level / self.weights
            if self.weights.ndim == 1
            else np.linalg.norm(np.linalg.inv(self.weights), axis=1)
        )
        noise = {"frequency": float(np.sqrt(np.mean(sigmas[: len(f)] ** 2)))}
        noise |= {"shape": float(np.sqrt(np.mean(sigmas[len(f) :] ** 2)))} if shaped.any() else {}
        return Assessment(
            at.curvature,
            level**2 * at.curvature,
            noise,
            dof if estimated else np.inf,
            tuple(notes),
            Table(header, rows),
        )

    def panels(self, unknowns: Vector, latent: LatentValues) -> list[Panel]:
        _, found, _, vectors = self._at(unknowns)[1]
        measured = np.full(vectors.shape, np.nan)
        measured[self.measured.rows] = np.where(self.measured.seen, self.measured.shapes, np.nan)
        return [
            mode_panel(
                self.structure.mechanics.layout,
                f"{self.task.title}mode {i + 1}: {found[i]:.5g} Hz, measured {f:.5g} Hz",
                np.asarray(vectors[:, i]),
                measured[:, i],
            )
            for i, f in enumerate(self.measured.frequencies)
        ]
