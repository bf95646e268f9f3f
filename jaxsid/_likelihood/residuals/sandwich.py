"""A time history's share of the sandwich covariance, A^-1 B A^-1."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsid._core.algebra import column_products, invert
from jaxsid._core.types import Array, ByChannel, Matrix, Vector
from jaxsid._core.views import Diagnostic
from jaxsid._likelihood.quadratic import Assessment, Quadratic, Scatter
from jaxsid._likelihood.residuals.bands import band_power, share_where_it_counts
from jaxsid._likelihood.residuals.display import residual_table
from jaxsid._likelihood.residuals.disturbance import find_peak
from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._likelihood.residuals.noise import Noise, robust_curvature, robust_weight
from jaxsid._likelihood.residuals.noise_model import NoiseModel
from jaxsid._likelihood.residuals.record_evidence import Probe
from jaxsid._likelihood.residuals.stretches import (
    CloserLook,
    Pieces,
    Stretch,
    examine_record,
)
from jaxsid._likelihood.residuals.verdicts import (
    POOR_WHERE_IT_COUNTS,
    ResidualStatistics,
    verdicts,
)

# Of [Jacobian, residual] for each channel. A batch has further axes in front.
Grams = Float[np.ndarray, "*batch channel unknown+1 unknown+1"]
Levels = Float[np.ndarray, "*batch channel"]


def white_information(grams: Grams, level: Levels) -> Float[np.ndarray, "*batch unknown unknown"]:
    """A, which for white Gaussian noise of this level is B too."""
    return (grams[..., :-1, :-1] / level[..., None, None] ** 2).sum(-3)


def residual_dof(grams: Grams, level: Levels, counts: np.ndarray, inverse: np.ndarray) -> Levels:
    """Each channel's degrees of freedom: its count, less its share of the fitted unknowns."""
    return counts - np.einsum("...cij,...ij->...c", grams[..., :-1, :-1], inverse) / level**2


def white_scatter(
    noise: Noise, by_channel: Float[np.ndarray, "channel unknown unknown"], dof: ByChannel
) -> list[Scatter]:
    """The parts of B that rest on each estimated level. `dof` are its degrees of freedom."""
    return [
        Scatter(by_channel[c], dof[c] + noise.held[c])
        for c in np.flatnonzero(np.isnan(noise.known))
    ]


class WhiteNoiseFit(NamedTuple):
    level: ByChannel
    dof: ByChannel
    information: Float[np.ndarray, "channel unknown unknown"]
    estimated: list[Scatter]

    @staticmethod
    def of(noise: Noise, grams: Grams, counts: np.ndarray, inverse: Matrix) -> "WhiteNoiseFit":
        """The noise levels after a fit, which allow for the unknowns that it used up."""
        squares = grams[:, -1, -1]
        dof = residual_dof(grams, noise.level(squares, counts), counts, inverse).clip(0)
        level = noise.level(squares, dof)
        information = grams[:, :-1, :-1] / level[:, None, None] ** 2
        return WhiteNoiseFit(level, dof, information, white_scatter(noise, information, dof))


class _Share(NamedTuple):
    """What one stretch adds."""

    information: Matrix
    white: Float[np.ndarray, "channel unknown unknown"]  # B by channel if the noise is plain, or 0
    scatter: Scatter | None  # B otherwise
    change: Callable[[], Quadratic] | None  # to the loss, under a model of the noise
    squares: ByChannel  # of the residual as it is
    pattern: ResidualStatistics
    bands: Float[np.ndarray, "channel band"] | None
    look: CloserLook | Pieces  # only the first stretch of a long record stays in memory


def assess_residual(
    measurement: Measurement,
    grams: Grams,
    level: ByChannel,
    stretches: Iterable[Stretch],
    inverse: Matrix,
    hidden: float = 0,
    probe: Probe | None = None,
) -> Assessment:
    """Judge a fit. `hidden` counts the fitted unknowns that the Jacobian has no column for."""
    noise, counts = measurement.noise, measurement.counts
    dof = residual_dof(grams, level, counts, inverse) - hidden * counts / max(counts.sum(), 1)
    if not noise.robust:
        level = noise.level(grams[:, -1, -1], dof)
    elif np.isnan(noise.known).any():
        level = noise.level(level**2 * counts, dof)
    step = _step_to_own_optimum(measurement, grams, level)
    shares = [
        _share(measurement, level, stretch, inverse, step, is_first=not i)
        for i, stretch in enumerate(stretches)
    ]
    information = np.sum([share.information for share in shares], axis=0)
    white = np.sum([share.white for share in shares], axis=0)
    irregular = [share.scatter for share in shares if share.scatter is not None]
    variance = information
    if irregular or noise.robust:
        variance = np.sum([*white, *(scatter.variance for scatter in irregular)], axis=0)
    estimated = irregular + (
        white_scatter(noise, white, dof) if len(irregular) < len(shares) else []
    )
    estimated = estimated if counts.any() else []  # every observation may be exact

    inflation = (inverse * variance).sum() / ((inverse * information).sum() + 1e-300)
    pattern = ResidualStatistics.total([share.pattern for share in shares])
    pattern = pattern._replace(inflation=math.sqrt(max(inflation, 0)))
    notes = verdicts(measurement, level, pattern, dof)
    squares = np.sum([share.squares for share in shares], axis=0)
    changes = [share.change for share in shares if share.change is not None]
    found = assessment(measurement, information, variance, level, estimated, squares, notes)
    looks = [share.look for share in shares]
    return found._replace(
        noise_model=None
        if variance is information
        else cache(partial(_total, changes, len(inverse))),
        pattern=_pattern_shares(measurement, pattern, shares),
        examine=partial(examine_record, found, pattern, looks, not hidden, probe),
        pull_of=looks[0].pull_of if isinstance(looks[0], CloserLook) and not hidden else None,
    )


def _step_to_own_optimum(measurement: Measurement, grams: Grams, level: ByChannel) -> Vector | None:
    """Priors and other records pull the estimates away from it.

    The misfit that this leaves is no noise. If it passed for that, it would weaken these data
    against what pulls, and so grow.
    """
    task, whole = measurement.task, (grams / level[:, None, None] ** 2).sum(0)
    if not (task.has_priors or task.many) or measurement.counts.sum() < 4 * len(whole):
        return None
    return -invert(whole[:-1, :-1]).matrix @ whole[:-1, -1]


def inflation_in(stretch: Stretch, level: ByChannel) -> float:
    """The least factor by which its noise widens an error, for a fit to this stretch alone."""
    augmented, measured = stretch.augmented / level[:, None, None], ~np.isnan(stretch.y.T)
    z, jacobian = augmented[..., -1], augmented[..., :-1]
    model = NoiseModel.of(z, np.nan_to_num(stretch.y.T), measured, 1)
    if model.is_plain:
        return 1.0
    plain = np.sum([column_products(x, x) for x in jacobian], axis=0)
    inverse, power = invert(plain).matrix, (z**2).sum(1) / np.maximum(measured.sum(1), 1)
    variance = model.gradient_variance(augmented, power, plain, inverse).variance
    with np.errstate(all="ignore"):
        ratios = np.diag(inverse @ variance @ inverse) / np.diag(inverse)
    return math.sqrt(max(1.0, min(ratios[np.isfinite(ratios)], default=1)))


def _total(functions: Sequence[Callable[[], Quadratic]], size: int) -> Quadratic:
    return Quadratic.total([Quadratic.zero(size), *(function() for function in functions)])


def _pattern_shares(
    measurement: Measurement, pattern: ResidualStatistics, shares: Sequence[_Share]
) -> Float[np.ndarray, " band"] | None:
    """If a pattern outweighs the noise of any channel: the residual's power over the signal's."""
    bands = [share.bands for share in shares if share.bands is not None]
    if not bands or not (2 * pattern.predictable_squares > pattern.squares).any():
        return None
    signal = (
        np.maximum(measurement.counts, 1) * measurement.spread**2 * len(pattern.predictable_squares)
    )
    return (np.hstack(bands) / signal[:, None]).ravel()


def _share(
    measurement: Measurement,
    level: ByChannel,
    stretch: Stretch,
    inverse: Matrix,
    step: Vector | None,
    is_first: bool,
) -> _Share:
    """The noise is judged after the `step`, if there is one."""
    noise, y = measurement.noise, stretch.y.T
    measured, weights = ~np.isnan(y), 1.0 if stretch.weights is None else stretch.weights.T
    residual = np.where(measured, stretch.augmented[..., -1], 0)
    z, seen = residual / level[:, None], np.maximum(measured.sum(1), 1)
    power, gain = np.ones(len(level)), np.ones(len(level))
    if noise.robust:
        curvatures = robust_curvature(z) * measured
        gain = np.maximum(curvatures.sum(1) / seen, 0.1)
        z = z * robust_weight(z)
        power = np.maximum((z**2).sum(1) / seen, 0.5)
    squares = (z**2).sum(1)
    # A residual far below the noise level is rounding or integration error, not noise.
    material = np.where(np.isnan(noise.known), level > noise.floor, squares > 0.1 * seen)
    tests = -(-len(measurement.y) // z.shape[1])
    outputs = np.nan_to_num(y) + residual / weights
    noise_like = z if step is None else z + stretch.augmented[..., :-1] @ step / level[:, None]
    if noise.robust and step is not None:
        noise_like = (residual + stretch.augmented[..., :-1] @ step) / level[:, None]
        noise_like *= robust_weight(noise_like)
    model = NoiseModel.of(noise_like * material[:, None], outputs, measured, tests)
    plain = np.array([column_products(x, x)[:-1, :-1] for x in stretch.augmented])
    plain /= level[:, None, None] ** 2
    noise_squares = (noise_like**2).sum(1)
    predictable_squares = noise_squares * model.predictable
    pattern = ResidualStatistics(
        squares,
        predictable_squares,
        z.sum(1) * material,
        model.colour.correlated,
        model.uneven,
        is_material=bool(material.any()),
    )
    look = CloserLook(measurement, stretch, level, z * material[:, None], outputs, model, inverse)
    share = _Share(
        information=np.tensordot(gain, plain, 1),
        white=power[:, None, None] * plain,
        scatter=None,
        change=None,
        squares=((residual / weights) ** 2).sum(1),
        pattern=pattern,
        bands=None,
        look=look if is_first else look.pieces(),
    )
    if model.is_plain:
        return share
    # Each column is kept together in memory, where filters find it fastest.
    augmented = np.divide(
        stretch.augmented.swapaxes(1, 2), level[:, None, None], order="C"
    ).swapaxes(1, 2)
    if noise.robust and model.uneven.any():
        share = share._replace(
            information=_robust_information(augmented, curvatures, share.information)
        )
    # A level that was given holds, even if the residual is smaller.
    augmented[..., -1] = (
        noise_like
        * np.sqrt(np.maximum(power * seen / (noise_squares + 1e-300), 1))[:, None]
        * material[:, None]
    )
    scatter = model.gradient_variance(
        augmented, np.maximum(power, squares / seen), plain.sum(0), inverse
    )
    if model.uneven.any() and not material.all():
        scatter = scatter._replace(variance=scatter.variance + share.white[~material].sum(0))
    augmented[..., -1] = noise_like
    if (
        np.sqrt(predictable_squares / seen) * level > POOR_WHERE_IT_COUNTS * measurement.spread
    ).any():
        data = np.nan_to_num(y * weights) / level[:, None]
        pattern = pattern._replace(where_it_counts=share_where_it_counts(augmented, data, inverse))
    if model.colour.correlated.any():
        inflation = (inverse * scatter.variance).sum() / ((inverse * plain.sum(0)).sum() + 1e-300)
        left = (np.sqrt(predictable_squares / seen) * level / measurement.spread).max()
        effects = inverse[:, : len(measurement.task.start)]
        pattern = pattern._replace(peak=find_peak(augmented, effects, left, inflation))
    augmented[..., -1] = z
    change = partial(_loss_change, model, augmented, plain.sum(0), outputs, tests)
    if tests > 1:  # a long record's stretches must not stay in memory together
        change = partial(Quadratic, *change())
    return share._replace(
        white=0 * plain,
        scatter=scatter,
        change=change,
        pattern=pattern,
        bands=band_power(residual) if model.colour.correlated.any() else None,
    )


def _robust_information(
    augmented: Float[np.ndarray, "channel sample unknown+1"], curvatures: Array, even: Matrix
) -> Matrix:
    """Where the noise is loud, the robust loss takes it for outliers, and is flat there.

    So each sample counts by its own curvature. `even` is what their mean would give.
    """
    pairs = zip(augmented, np.asarray(curvatures), strict=True)
    observed = np.sum([column_products(x * w[:, None], x)[:-1, :-1] for x, w in pairs], axis=0)
    root = invert(even).root
    shares, turn = np.linalg.eigh(root.T @ observed @ root)
    duals = even @ root @ turn
    return duals * shares.clip(0.02) @ duals.T


def _loss_change(
    model: NoiseModel,
    augmented: Float[np.ndarray, "channel sample unknown+1"],
    information: Matrix,
    outputs: Float[np.ndarray, "channel sample"],
    tests: int,
) -> Quadratic:
    """Where noise is faint, the plain fit's own error outweighs it; so model it after a step."""
    change = model.loss_change(augmented, np.zeros(len(information)))
    if not model.very_uneven or not len(information):
        return change
    step = -invert(information + change.curvature).matrix @ change.gradient
    residual = (augmented @ np.append(step, 1)) * model.measured
    return NoiseModel.of(residual, outputs, model.measured, tests).loss_change(augmented, step)


def assessment(
    measurement: Measurement,
    information: Matrix,
    variance: Matrix,
    level: ByChannel,
    estimated: Sequence[Scatter],
    squares: ByChannel,
    notes: Sequence[Diagnostic],
) -> Assessment:
    """`squares` are the sums of the squared residuals, in the channels' own units."""
    noise = dict(zip(measurement.channels, level.tolist(), strict=True))
    table = residual_table(measurement, level, squares)
    return Assessment(information, variance, noise, tuple(estimated), tuple(notes), table)
