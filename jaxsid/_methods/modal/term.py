"""The residuals of measured frequencies and shapes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsid._algebra import column_products
from jaxsid._compile.tracing import concretely
from jaxsid._errors import InputError
from jaxsid._methods.modal.pairing import MeasuredModes, pair_modes
from jaxsid._models.staging import Staged, run_staged, stage
from jaxsid._objective.method import Task
from jaxsid._objective.term import (
    Assessment,
    Given,
    LatentValues,
    LeastSquares,
    NoiseLevel,
    ProfiledNoise,
    Quadratic,
    Scatter,
    Term,
)
from jaxsid._residuals.correlation import chi_square_limit
from jaxsid._residuals.noise import Noise
from jaxsid._residuals.sandwich import spare_values, white_scatter
from jaxsid._residuals.verdicts import exceeds_noise
from jaxsid._structures import eigenproblem
from jaxsid._structures.drawing import mode_panel
from jaxsid._structures.structure import Structure
from jaxsid._types import Array, Matrix, Params, Scalar, Unknowns, Vector
from jaxsid._views import Diagnostic, Panel, Table

FREQUENCY_SHARE = 0.01  # the noise levels assumed where the data give and show none
SHAPE_SIGMA = 0.05
_UNEVEN = 0.01  # the chance that even noise on shapes is called uneven
_FEW_SPARE = 9.5  # data beyond the unknowns


class Comparison(NamedTuple):
    """The structure's modes that are paired with the measured ones."""

    residuals: Float[Array, " value"]
    frequencies: Float[Array, " mode"]
    mac: Float[Array, " mode"]
    shapes: Float[Array, "dof mode"]


class Groups(NamedTuple):
    """The frequencies, and the shapes if there are any."""

    names: tuple[str, ...]
    members: Float[np.ndarray, "group value"]  # 1 where a residual belongs to the group
    counts: Int[np.ndarray, " group"]  # of independent values; a shape's length is not one
    nominal: Float[np.ndarray, " group"]  # the levels that the weights stand for
    by_mode: Float[np.ndarray, "mode value"]  # 1 where a residual belongs to a mode's shape


@jax.jit
def _linearize_modes(
    system: Staged, unknowns: Unknowns
) -> tuple[Float[Array, "value unknown+1"], Comparison]:
    def residuals(unknowns: Unknowns) -> tuple[Array, Comparison]:
        found = run_staged(system, unknowns)
        return found[0], found

    jacobian, found = jax.jacfwd(residuals, has_aux=True)(unknowns)
    return jnp.column_stack([jacobian, found[0]]), found


def _grams(
    members: Float[np.ndarray, "group value"], both: Float[np.ndarray, "value unknown+1"]
) -> Float[np.ndarray, "group unknown+1 unknown+1"]:
    return np.array([column_products(both[kept > 0], both[kept > 0]) for kept in members])


@dataclass(frozen=True, eq=False)
class ModalTerm(Term, LeastSquares, ProfiledNoise):
    """Frequencies and shapes each have a noise level: the RMS of their standard deviations."""

    task: Task
    structure: Structure
    measured: MeasuredModes
    weights: np.ndarray  # a vector, or the matrix that whitens the residuals
    groups: Groups
    noise: Noise

    @property
    def count(self) -> int:
        return int(self.groups.counts.sum())

    def noise_levels(self) -> list[NoiseLevel]:
        return self.noise.unknown_levels(self.groups.names, self.groups.counts)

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
        """What the loss has beside that of independent values with one level in each group."""
        diagonal = self.weights if self.weights.ndim == 1 else np.diag(self.weights)
        return float(-np.log(diagonal * (self.groups.nominal @ self.groups.members)).sum())

    @cached_property
    def _at_start(self) -> tuple[Float[np.ndarray, "value unknown+1"], Comparison]:
        return jax.device_get(_linearize_modes(self._first_order, self.task.start))

    def _at(self, unknowns: Vector) -> tuple[Float[np.ndarray, "value unknown+1"], Comparison]:
        """[Jacobian, residual], and the values that `_staged` gives."""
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
        both, comparison = self._at(unknowns)
        both = both * (self.groups.nominal @ self.groups.members)[:, None]
        grams = _grams(self.groups.members, both)
        at = self.noise.quadratic(grams, self.groups.counts, None)
        return at._replace(cost=at.cost + self._constant, cache=(grams, both, comparison))

    def residuals(self, unknowns: Unknowns, given: Given | None) -> Float[Array, " value"]:
        return run_staged(self._second_order, unknowns)[0]

    def loss(self, unknowns: Unknowns, given: Given | None = None) -> Scalar:
        groups, noise = self.groups, self.noise
        squares = groups.members @ self.residuals(unknowns, given) ** 2 * groups.nominal**2
        level = noise.level(squares, groups.counts)
        if given and given.get("noise"):
            level = noise.given_level(groups.names, given)
        return (
            (squares / level**2).sum() / 2 + noise.normalizer(level, groups.counts) + self._constant
        )

    def assess(self, unknowns: Vector, at: Quadratic, inverse: Matrix) -> Assessment:
        (grams, both, comparison), noise, counts = at.cache, self.noise, self.groups.counts
        squares = grams[:, -1, -1]
        dof = spare_values(grams, noise.level(squares, counts), counts, inverse).clip(0)
        level = noise.level(squares, dof)
        by_group = grams[:, :-1, :-1] / level[:, None, None] ** 2
        information, given = by_group.sum(0), ~np.isnan(noise.known)
        excess = given.any() and exceeds_noise(
            (squares / level**2)[given].sum(), max(dof[given].sum(), 1)
        )
        variance, estimated, notes = information, white_scatter(noise, by_group, dof), []
        if by_mode := self._uneven_shapes(both / level[-1], inverse):
            estimated = [*estimated[:-1], *by_mode]
            variance = np.sum([by_group[0], *(scatter.variance for scatter in by_mode)], axis=0)
            message = (
                "The shapes' noise differs between modes, and the errors allow for that. Giving "
                "`shape_sigma` for each mode would make them smaller."
            )
            notes.append(Diagnostic("assumed_noise", (), message, "note"))
        return Assessment(
            information,
            variance,
            dict(zip(self.groups.names, level.tolist(), strict=True)),
            tuple(estimated),
            (*self._misfit(comparison, excess), *self._rough_noise(dof), *notes),
            self._table(comparison),
        )

    def _uneven_shapes(
        self, both: Float[np.ndarray, "value unknown+1"], inverse: Matrix
    ) -> list[Scatter]:
        """Each shape's part of B, if Bartlett's test finds that their estimated noise differs."""
        members = self.groups.by_mode
        if len(members) < 2 or not np.isnan(self.noise.known[-1]) or self.noise.held[-1]:
            return []
        grams = _grams(members, both)
        dof = members.sum(1) - 1 - np.einsum("mij,ij->m", grams[:, :-1, :-1], inverse)
        if dof.min() < 1 or grams[:, -1, -1].sum() < 0.1 * dof.sum():  # or they have no noise
            return []
        variances = grams[:, -1, -1] / dof
        statistic = dof @ np.log(np.average(variances, weights=dof) / variances)
        statistic /= 1 + ((1 / dof).sum() - 1 / dof.sum()) / (3 * (len(dof) - 1))
        if statistic < chi_square_limit(len(dof) - 1, _UNEVEN):
            return []
        return [Scatter(g[:-1, :-1] * v, n) for g, v, n in zip(grams, variances, dof, strict=True)]

    def _table(self, now: Comparison) -> Table:
        before, f, shaped = self._at_start[1], self.measured.frequencies, self.measured.seen.sum(0)
        rows = tuple(
            (
                f"{self.task.title}{i + 1}",
                f"{f[i]:.6g}",
                f"{now.frequencies[i]:.6g}",
                *(f"{100 * (modes.frequencies[i] / f[i] - 1):+.2f}%" for modes in (before, now)),
                *(f"{modes.mac[i]:.4f}" if shaped[i] else "" for modes in (before, now)),
            )
            for i in range(len(f))
        )
        errors = ("error before", "error now", "MAC before", "MAC now")
        return Table(("mode", "measured Hz", "model Hz", *errors), rows)

    def _misfit(self, comparison: Comparison, excess: bool) -> Iterator[Diagnostic]:
        worst = np.abs(comparison.frequencies / self.measured.frequencies - 1).max()
        macs = comparison.mac[self.measured.seen.any(0)]
        if excess or worst > 0.05 or (macs < 0.8).any():
            message = (
                f"Frequencies are still up to {worst:.2%} off"
                + (f", and the lowest MAC is {macs.min():.3f}" if len(macs) else "")
                + ". That is more than noise explains. Check the supports, the masses (a lumped "
                "beam needs several elements), the noise levels, and whether the free parameters "
                "can describe the difference."
            )
            yield Diagnostic("poor_fit", (), message)

    def _rough_noise(self, dof: Float[np.ndarray, " group"]) -> Iterator[Diagnostic]:
        names, held = np.array(self.groups.names), self.noise.held > 0
        few = np.isnan(self.noise.known) & ~held & (dof < _FEW_SPARE)

        def arguments(which: np.ndarray) -> str:
            return " and ".join(f"`{name}_sigma`" for name in names[which])

        if held.any():
            assumed = {
                "frequency": f"{FREQUENCY_SHARE:.0%} on frequencies",
                "shape": f"{SHAPE_SIGMA} on shapes",
            }
            message = (
                "Too few values are spare to show the noise, so a weak prior holds it near "
                f"{' and '.join(assumed[name] for name in names[held])}, and the errors rest on "
                f"that. Give {arguments(held)}."
            )
            yield Diagnostic("assumed_noise", (), message)
        elif few.any():
            message = (
                f"A noise level rests on only {dof[few].min():.0f} spare values, so the errors "
                "are rough. `interval` allows for that, but not for an error that the modes "
                f"share. Give {arguments(few)}, or `covariance`."
            )
            yield Diagnostic("assumed_noise", (), message, "note")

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
