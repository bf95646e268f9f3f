"""The residuals of measured frequencies and shapes, and their likelihood."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsid._compile.compiled import compiled
from jaxsid._compile.tracing import numpy_for
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Params, Scalar, Unknowns
from jaxsid._data.dataset import DataSet
from jaxsid._data.modes import Modes
from jaxsid._likelihood.likelihood import Given, Information, LeastSquares, Likelihood, Square
from jaxsid._likelihood.quadratic import Quadratic, Scatter
from jaxsid._likelihood.residuals.correlation import chi_square_limit
from jaxsid._likelihood.residuals.noise import Noise
from jaxsid._likelihood.residuals.verdicts import greatest_squares
from jaxsid._methods.modal.pairing import MeasuredModes, pair_modes
from jaxsid._models.parameters import Binder
from jaxsid._models.staging import Staged
from jaxsid._structures import eigenproblem
from jaxsid._structures.preload import stiffness_at_rest
from jaxsid._structures.reduction.condensation import condensed
from jaxsid._structures.structure import Structure

# The noise levels that are assumed where the data give and show none: usual for a modal test.
FREQUENCY_SHARE = 0.01  # of a frequency
SHAPE_SIGMA = 0.05  # of a shape of unit length
DAMPING_SHARE = 0.2  # of a damping ratio
_NOISELESS = 0.1  # of the expected variance, below which shapes are taken to be computed ones
_UNEVEN = 0.01  # the chance that even noise on shapes is called uneven
WORST_FREQUENCY, WORST_MAC = 0.05, 0.8  # beyond which a fit is poor


class PairedModes(NamedTuple):
    """The structure's modes that are paired with the measured ones."""

    residuals: Float[Array, " value"]
    frequencies: Float[Array, " mode"]
    mac: Float[Array, " mode"]
    shapes: Float[Array, "dof mode"]
    damping: Float[Array, " damped"]
    ranks: Int[Array, " mode"]  # how many of the structure's modes are below each
    costs: Float[Array, "mode candidate"] | None  # of the pairs, if they were guessed


@pytree
class Groups:
    """Groups of residuals that share a noise level: frequencies, any damping, and last any shapes.

    The residuals themselves come in another order: frequencies, shapes, damping.
    """

    members: Float[np.ndarray, "group value"]  # 1 where a residual belongs to the group
    counts: Int[np.ndarray, " group"]  # of independent values; a shape's length is not one
    nominal: Float[Array, " group"]  # the levels that the weights stand for
    by_mode: Float[np.ndarray, "mode value"]  # 1 where a residual belongs to a mode's shape
    names: tuple[str, ...] = static()

    def constant(self, weights: Array) -> Scalar:
        """What the loss has beside that of independent values with one level in each group."""
        diagonal = weights if weights.ndim == 1 else weights.diagonal()
        return -numpy_for(weights, self).log(diagonal * (self.nominal @ self.members)).sum()


def compare_modes(
    structure: Structure,
    points: Sequence[str],
    measured: MeasuredModes,
    p: Params,
    order: int,
    guess: Array | None = None,
) -> PairedModes:
    """Solve the eigenproblem, and pair its modes with the measured ones.

    The residuals are unweighted, in the order frequencies, shapes, damping. Their derivatives are
    exact up to `order`. For `guess`, see `pair_modes`.
    """
    mechanics, is_measured = structure.mechanics, measured.seen
    mass, stiffness = mechanics.mass(p), stiffness_at_rest(structure, p)
    readings = mechanics.readings(points, p)
    sizes, expansion = (mechanics.n, mechanics.free), None
    if mechanics.kept:  # a condensed model, which only a sampler uses, and that needs gradients
        mass, stiffness, expansion = condensed(mass, stiffness, mechanics.kept)
        readings, sizes, order = readings @ expansion, (mechanics.kept, mechanics.kept), 1
    basis = eigenproblem.solve(mass, stiffness, *sizes)
    values, vectors, costs = jax.lax.stop_gradient(
        pair_modes(measured, readings, basis, mechanics.resolved, guess)
    )
    ranks = (basis.values[:, None] < (1 - 1e-9) * values).sum(0)

    # Rayleigh's quotient gains an order, so frequencies alone need one correction fewer.
    needs_vectors = is_measured.any() or len(measured.damped) > 0
    corrections = order if needs_vectors else order - 1
    omega_squared, vectors = eigenproblem.follow(
        basis, vectors, values, mass, stiffness, corrections
    )
    at_sensors = readings @ vectors * is_measured
    if expansion is not None:
        vectors = expansion @ vectors
    damping: Array = jnp.zeros(0)
    if len(measured.damped):
        damping = mechanics.damping_ratios(p, vectors, omega_squared, ranks)[measured.damped]

    # (f^2 - m^2) / 2m is about f - m, and stays smooth where a mode buckles and f^2 is negative.
    omega_squared += 0 * values  # which passes on the NaN of a failed eigensolution
    f_squared = omega_squared / (2 * np.pi) ** 2
    of_frequencies = (f_squared - measured.frequencies**2) / (2 * measured.frequencies)

    # The tiny term keeps the root differentiable if every sensor is at a node.
    squared_length = (at_sensors**2).sum(0) + 1e-30 * (vectors**2).sum(0)
    length = jnp.sqrt(jnp.where(is_measured.any(0), squared_length, 1))
    cosine = (at_sensors * measured.shapes).sum(0) / length
    scale = jnp.where(cosine < 0, -1, 1) / length
    of_shapes = (at_sensors * scale - measured.shapes).T[is_measured.T]
    return PairedModes(
        residuals=jnp.concatenate([of_frequencies, of_shapes, damping - measured.damping]),
        frequencies=jnp.sqrt(jnp.abs(f_squared)),
        mac=cosine**2,
        shapes=vectors * scale,
        damping=damping,
        ranks=ranks,
        costs=costs,
    )


def weighted(weights: Array, residuals: Array) -> Array:
    """The residuals times a vector of weights, or times the matrix that whitens them."""
    return weights * residuals if weights.ndim == 1 else weights @ residuals


def unit_shapes(shapes: Array, seen: Array) -> Float[Array, "sensor mode"]:
    xp = numpy_for(shapes, seen)
    shapes = xp.where(seen, shapes, 0)
    return shapes / xp.sqrt(xp.where(seen.any(0), (shapes**2).sum(0), 1))


def residual_sigmas(
    data: Modes, used: Array, mode_of_value: Array, damped: Array, by_frequency: bool
) -> Float[Array, " value"]:
    """The sigma of each residual of the `used` modes: frequencies, shapes and damping.

    `mode_of_value` gives the mode of each measured value of a shape. Unless `by_frequency`, all
    the squared frequencies get the same weight.
    """
    xp = numpy_for(data, used)
    f = xp.asarray(data.frequencies)[used]
    sigma = (
        FREQUENCY_SHARE * f
        if data.frequency_sigma is None
        else xp.asarray(data.frequency_sigma)[used]
    )
    of_shapes = np.full(len(data), SHAPE_SIGMA) if data.shape_sigma is None else data.shape_sigma
    parts = [
        sigma if by_frequency else (sigma * f).mean() / f,
        xp.asarray(of_shapes)[used][mode_of_value],
    ]
    if data.damping is not None:
        usual = DAMPING_SHARE * xp.asarray(data.damping)
        parts.append(
            xp.asarray(usual if data.damping_sigma is None else data.damping_sigma)[used][damped]
        )
    return xp.concatenate(parts)


def uneven_shapes(
    grams: Float[Array, "mode unknown+1 unknown+1"], sensors: Float[Array, " mode"], inverse: Square
) -> tuple[Bool[Array, ""], Float[Array, " mode"], Float[Array, " mode"]]:
    """Bartlett's test on shapes of unit noise; and each one's variance and degrees of freedom."""
    xp = numpy_for(grams, inverse)
    residual_dof = sensors - 1 - xp.einsum("mij,ij->m", grams[:, :-1, :-1], inverse)
    dof = xp.maximum(residual_dof, 1)
    variances = grams[:, -1, -1] / dof + 1e-30
    pooled = variances @ dof / dof.sum()
    statistic = dof @ xp.log(pooled / variances)
    statistic /= 1 + ((1 / dof).sum() - 1 / dof.sum()) / (3 * (len(dof) - 1))
    testable = (residual_dof.min() >= 1) & (pooled > _NOISELESS)
    return testable & (statistic > chi_square_limit(len(dof) - 1, _UNEVEN)), variances, dof


@compiled
def _compare(system: Staged, unknowns: Unknowns, measured: MeasuredModes) -> PairedModes:
    return system.bind(unknowns).call(
        "value", measured.frequencies, measured.shapes, measured.damping
    )


@pytree
class ModalLikelihood(Likelihood, LeastSquares):
    system: Staged
    measured: MeasuredModes
    used: Int[Array, " mode"]  # the data's elastic modes
    weights: Array
    groups: Groups
    noise: Noise
    dofs: tuple[str, ...] = static()
    estimated: tuple[int, ...] = static()  # the groups whose noise is estimated
    by_frequency: bool = static()

    def with_data(self, data: DataSet, binder: Binder) -> Self:
        modes, groups, seen = cast(Modes, data), self.groups, self.measured.seen
        shapes = jnp.asarray([modes.shapes[dof] for dof in self.dofs]).reshape(-1, len(modes))
        measured = self.measured._replace(
            frequencies=jnp.asarray(modes.frequencies)[self.used],
            shapes=unit_shapes(shapes[:, self.used], seen),
        )
        if len(damped := measured.damped):
            measured = measured._replace(damping=jnp.asarray(modes.damping)[self.used][damped])
        term = dataclasses.replace(self, system=self.system.rebound(binder), measured=measured)
        if self.weights.ndim == 2:  # from a covariance, which stays
            return term
        mode_of_value, _ = jnp.nonzero(
            seen.T, size=len(self.weights) - len(self.used) - len(damped)
        )
        sigmas = residual_sigmas(
            modes, jnp.asarray(self.used), mode_of_value, damped, self.by_frequency
        )
        nominal = jnp.sqrt(groups.members @ sigmas**2 / groups.members.sum(1))
        # Each level is a multiple of the nominal one, or NaN, which must stay out of derivatives.
        noise = jax.tree.map(
            lambda x: jnp.where(
                jnp.isnan(x), jnp.nan, jnp.nan_to_num(x) * nominal / groups.nominal
            ),
            self.noise,
        )
        groups = dataclasses.replace(groups, nominal=nominal)
        return dataclasses.replace(term, weights=1 / sigmas, groups=groups, noise=noise)

    def _over_nominal(self, unknowns: Unknowns) -> Float[Array, " value"]:
        return weighted(self.weights, _compare(self.system, unknowns, self.measured).residuals)

    def residuals(self, unknowns: Unknowns, given: Given) -> Float[Array, " value"]:
        """They are over the nominal noise levels, unless others are `given`."""
        residuals, groups = self._over_nominal(unknowns), self.groups
        if not given.get("noise"):
            return residuals
        ratios = groups.nominal / self.noise.given_level(groups.names, given)
        return residuals * (ratios @ groups.members)

    def _squares(self, unknowns: Unknowns) -> Float[Array, " group"]:
        return self.groups.members @ self._over_nominal(unknowns) ** 2 * self.groups.nominal**2

    def loss(self, unknowns: Unknowns, given: Given | None = None) -> Scalar:
        groups, noise, squares = self.groups, self.noise, self._squares(unknowns)
        level = noise.level(squares, groups.counts)
        if given is None:
            level = jax.lax.stop_gradient(level)
        elif given.get("noise"):
            level = noise.given_level(groups.names, given)
        penalty = (squares / level**2).sum() / 2
        return penalty + noise.normalizer(level, groups.counts) + groups.constant(self.weights)

    def quadratic(self, unknowns: Unknowns) -> Quadratic:
        """Its `cache` is each group's Gram matrix, [Jacobian, residual], and whether it is poor."""

        def residuals(unknowns: Unknowns) -> tuple[Array, tuple[Array, PairedModes]]:
            found = _compare(self.system, unknowns, self.measured)
            values = weighted(self.weights, found.residuals) * (groups.nominal @ groups.members)
            return values, (values, found)

        groups = self.groups
        jacobian, (values, found) = jax.jacfwd(residuals, has_aux=True)(unknowns)
        augmented = jnp.column_stack([jacobian, values])
        grams = jnp.einsum("gv,vi,vj->gij", groups.members, augmented, augmented)
        is_far_off = jnp.abs(found.frequencies / self.measured.frequencies - 1) > WORST_FREQUENCY
        is_far_off |= self.measured.seen.any(0) & (found.mac < WORST_MAC)
        at = self.noise.quadratic(grams, groups.counts, None)
        return at.plus(groups.constant(self.weights))._replace(
            cache=(grams, augmented, is_far_off.any())
        )

    def information(self, unknowns: Unknowns, at: Quadratic, inverse: Square) -> Information:
        (grams, augmented, is_far_off), noise, counts = at.cache, self.noise, self.groups.counts
        squares, curvatures = grams[:, -1, -1], grams[:, :-1, :-1]
        fitted = jnp.einsum("gij,ij->g", curvatures, inverse) / noise.level(squares, counts) ** 2
        dof = jnp.maximum(counts - fitted, 0)
        level = noise.level(squares, dof)
        by_group = curvatures / level[:, None, None] ** 2
        scatters = tuple(Scatter(by_group[g], dof[g] + noise.held[g]) for g in self.estimated)
        is_given = ~jnp.isnan(noise.known)
        given_dof = jnp.maximum(dof @ is_given, 1)
        exceeds_sigma = (squares / level**2) @ is_given > greatest_squares(given_dof)
        doubtful = is_far_off | exceeds_sigma | (noise.held > 0).any()
        by_mode, shape_group = self.groups.by_mode, len(counts) - 1
        if len(by_mode) > 1 and shape_group in self.estimated:
            each = jnp.einsum("mv,vi,vj->mij", by_mode, augmented, augmented) / level[-1] ** 2
            doubtful |= uneven_shapes(each, by_mode.sum(1), inverse)[0]
        return Information(by_group.sum(0), None, scatters, doubtful)
