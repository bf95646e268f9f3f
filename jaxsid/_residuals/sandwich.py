"""A time history's share of the sandwich covariance, A^-1 B A^-1."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsid._algebra import column_products
from jaxsid._objective.term import Assessment
from jaxsid._residuals.correlation import find_colour, gradient_variance
from jaxsid._residuals.display import residual_table
from jaxsid._residuals.measurement import Measurement
from jaxsid._residuals.noise import robust_slope, robust_weight
from jaxsid._residuals.verdicts import Pattern, verdicts
from jaxsid._types import ByChannel, Matrix, Signals
from jaxsid._views import Diagnostic

# Of [Jacobian, residual] for each channel. A batch has further axes in front.
Grams = Float[np.ndarray, "*batch channel unknown+1 unknown+1"]
Levels = Float[np.ndarray, "*batch channel"]


class Stretch(NamedTuple):
    """Consecutive samples of a record."""

    both: Float[np.ndarray, "channel sample unknown+1"]  # [Jacobian, residual]
    y: Signals


def white_information(grams: Grams, level: Levels) -> Float[np.ndarray, "*batch unknown unknown"]:
    """A, which for white Gaussian noise of this level is B too."""
    return (grams[..., :-1, :-1] / level[..., None, None] ** 2).sum(-3)


def spare_values(grams: Grams, level: Levels, counts: np.ndarray, inverse: np.ndarray) -> Levels:
    """Each channel's degrees of freedom: its count, less its share of the fitted unknowns."""
    return counts - np.einsum("...cij,...ij->...c", grams[..., :-1, :-1], inverse) / level**2


def assess_residual(
    measurement: Measurement,
    grams: Grams,
    level: ByChannel,
    stretches: Iterable[Stretch],
    inverse: Matrix,
    hidden: float = 0,
) -> Assessment:
    """Judge a fit. `hidden` counts the fitted unknowns that the Jacobian has no column for."""
    noise, counts = measurement.noise, measurement.counts
    dof = spare_values(grams, level, counts, inverse) - hidden * counts / max(counts.sum(), 1)
    if not noise.robust:
        level = noise.level(grams[:, -1, -1], dof)
    elif np.isnan(noise.known).any():
        level = noise.level(level**2 * counts, dof)
    shares = [_stretch_share(measurement, level, stretch) for stretch in stretches]
    information, variance, squares, judged, shaped, sums, correlated = (
        np.sum(part, axis=0) for part in zip(*shares, strict=True)
    )
    pattern = Pattern(judged, shaped, sums, correlated > 0)
    notes = verdicts(measurement, level, pattern, dof)
    return assessment(measurement, information, variance, level, dof, squares * level**2, notes)


def _stretch_share(
    measurement: Measurement, level: ByChannel, stretch: Stretch
) -> tuple[np.ndarray, ...]:
    """A, B, the squared weighted residuals, and the fields of a `Pattern`."""
    noise, measured = measurement.noise, ~np.isnan(stretch.y.T)
    z = np.where(measured, stretch.both[..., -1], 0) / level[:, None]
    seen, squares = np.maximum(measured.sum(1), 1), (z**2).sum(1)
    power, gain = np.ones(len(level)), np.ones(len(level))
    if noise.robust:
        gain = np.maximum((robust_slope(z) * measured).sum(1) / seen, 0.1)
        z = z * robust_weight(z)
        power = np.maximum((z**2).sum(1) / seen, 0.5)
    mean_square = (z**2).sum(1) / seen
    # A residual far below the noise level is rounding or integration error, not noise.
    material = np.where(np.isnan(noise.known), level > noise.floor, mean_square > 0.1)
    tests = -(-len(measurement.y) // z.shape[1])
    colour = find_colour(z * material[:, None], measured, tests)
    plain = np.array([column_products(x, x)[:-1, :-1] for x in stretch.both])
    plain /= level[:, None, None] ** 2
    if colour.correlated.any():
        weight = np.sqrt(np.maximum(power, mean_square)) / level
        variance = gradient_variance(stretch.both[..., :-1], weight, colour)
    else:
        variance = np.tensordot(power, plain, 1)
    shaped = mean_square * seen * (1 - np.diag(colour.innovations))
    pattern = Pattern(mean_square * seen, shaped, z.sum(1) * material, colour.correlated)
    return np.tensordot(gain, plain, 1), variance, squares, *pattern


def assessment(
    measurement: Measurement,
    information: Matrix,
    variance: Matrix,
    level: ByChannel,
    dof: ByChannel,
    squares: ByChannel,
    notes: Sequence[Diagnostic],
) -> Assessment:
    """`squares` are the sums of the squared residuals, in the channels' own units."""
    estimated = np.isnan(measurement.noise.known)
    return Assessment(
        information,
        variance,
        dict(zip(measurement.channels, level.tolist(), strict=True)),
        float(dof[estimated].sum()) if (estimated & (measurement.counts > 0)).any() else np.inf,
        tuple(notes),
        residual_table(measurement, level, squares),
    )
