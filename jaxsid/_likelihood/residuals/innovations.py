"""A Kalman filter's share of the sandwich covariance, and what its innovations say of a fit."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsid._core.algebra import invert, root_of
from jaxsid._core.errors import listed
from jaxsid._core.types import ByChannel, Matrix
from jaxsid._core.views import Diagnostic
from jaxsid._likelihood.quadratic import Assessment, Examination, Quadratic, Scatter
from jaxsid._likelihood.residuals.display import residual_table
from jaxsid._likelihood.residuals.disturbance import LOOP_SAMPLES, find_peak, following_inputs
from jaxsid._likelihood.residuals.examination import Symptoms, examine
from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._likelihood.residuals.noise_model import NoiseModel
from jaxsid._likelihood.residuals.parts import Chance, greatest_inflation
from jaxsid._likelihood.residuals.stretches import Pieces, disagreements
from jaxsid._likelihood.residuals.verdicts import ResidualStatistics, verdicts

_BATCHES = 32  # of a stretch, whose means show a slow change of the innovations' size
_SHIFT = 3.0  # errors, by which allowing for the innovations' colour may move an estimate
_PATTERNED = 0.2  # the share of the innovations' power that may be predictable, without a rescue


class Innovations(NamedTuple):
    """Of consecutive samples. The gradient is `J'z + K'w`, and Fisher's matrix `J'J + K'K`."""

    mean: Float[np.ndarray, "channel sample unknown+1"]  # [J, z]
    sizes: Float[np.ndarray, "channel sample"]  # w
    deviations: Float[np.ndarray, "channel sample"]  # that `z` is in units of
    y: Float[np.ndarray, "channel sample"]
    grams: Float[np.ndarray, "2 unknown+1 unknown+1"]  # of [J, z] and of [K, w]


class _InnovationShare(NamedTuple):
    scatter: Scatter  # its B
    plain: bool  # whether that is A
    change: Quadratic  # to the loss, if the innovations' own colour and level are modelled
    pattern: ResidualStatistics
    squares: ByChannel  # of the innovations, in the channels' units
    first: Float[np.ndarray, "channel sample"]  # of `z`
    pieces: Callable[[], Pieces]


def assess_innovations(
    measurement: Measurement,
    stretches: Iterator[Innovations],
    information: Matrix,
    if_white: Callable[[Matrix], Matrix],
    inverse: Matrix,
    noise: ByChannel,
    is_level: Bool[np.ndarray, " unknown"],
    noisy_inputs: bool,
) -> Assessment:
    """Judge a fit. `is_level` marks the unknowns that set the level of a disturbance or of noise.

    `information` is Fisher's matrix, and `if_white` improves it where the innovations are as the
    filter takes them.
    """
    count, estimated = measurement.counts.sum(), bool(is_level.any())
    dof = max(count - float((information * inverse).sum()), 0.0)
    shares = [_share(measurement, stretch, inverse) for stretch in stretches]
    fitted = max(dof, 0.5) / count if estimated else 1.0  # fitting makes the levels too low
    plain = all(share.plain for share in shares)
    information = variance = (if_white(information) if plain else information) * fitted
    scatters = [Scatter(information, dof)] * estimated
    change = Quadratic.total([share.change for share in shares])
    if not plain:
        scatters = [Scatter(s.scatter.variance * fitted, s.scatter.dof) for s in shares]
        variance = np.sum([scatter.variance for scatter in scatters], axis=0)
    inflation = math.sqrt((inverse * variance).sum() / ((inverse * information).sum() + 1e-300))
    pattern = ResidualStatistics.total([s.pattern for s in shares])._replace(
        inflation=inflation, filtered=True
    )
    squares = np.sum([share.squares for share in shares], axis=0)
    level = np.sqrt(squares / (pattern.squares + 1e-300))
    feedback: tuple[str, ...] = ()
    if pattern.correlated.any() and not noisy_inputs:  # outputs foretell a noisy input anyway
        feedback = following_inputs(
            measurement.task, shares[0].first[np.argmax(pattern.correlated)]
        )
    notes = [
        *_misleading_colour(measurement, pattern, feedback, change, inverse, variance),
        *verdicts(measurement, level, pattern, measurement.counts * dof / count),
    ]
    patterned = (pattern.predictable_squares > _PATTERNED * pattern.squares).any()
    found = Assessment(
        information,
        variance,
        dict(zip(measurement.channels, noise.tolist(), strict=True)),
        tuple(scatters),
        tuple(notes),
        residual_table(measurement, noise, squares, "innovation"),
        noise_model=None if variance is information else lambda: change,
        pattern=pattern.predictable_squares / measurement.counts if patterned else None,
    )
    return found._replace(examine=partial(_examine, found, shares, inverse, is_level))


def _examine(
    found: Assessment,
    shares: Sequence[_InnovationShare],
    inverse: Matrix,
    is_level: Bool[np.ndarray, " unknown"],
    diagnostics: tuple[Diagnostic, ...],
) -> Examination:
    """The filter has taken any disturbance out, so only the parts are compared.

    They share the levels. A level's column is made of earlier innovations, so a part's estimate of
    it scatters far more than an F test allows, above all if there is no disturbance.
    """
    chance = Chance(
        greatest_inflation(found.information, found.variance),
        sum(share.scatter.dof for share in shares),
    )
    compared = np.append(~is_level, True)
    pieces = [share.pieces() for share in shares]
    pieces = [one._replace(grams=one.grams * np.outer(compared, compared)) for one in pieces]
    differences = disagreements(pieces, root_of(inverse), chance)
    return examine(Symptoms(diagnostics, differences, found.information))


def _share(measurement: Measurement, stretch: Innovations, inverse: Matrix) -> _InnovationShare:
    measured, z = ~np.isnan(stretch.y), stretch.mean[..., -1]
    squares, seen = (z**2).sum(1), np.maximum(measured.sum(1), 1)
    material = squares > 0.1 * seen  # else they are rounding or integration error, not noise
    tests, errors = -(-len(measurement.y) // z.shape[1]), z * stretch.deviations
    outputs = np.nan_to_num(stretch.y) + errors
    model = NoiseModel.of(z * material[:, None], outputs, measured, tests)
    predictable_squares, sums = squares * model.predictable, z.sum(1) * material
    pattern = ResidualStatistics(
        squares, predictable_squares, sums, model.colour.correlated, model.uneven
    )
    of_mean, of_variance = stretch.grams[:, :-1, :-1]
    scatter, change = Scatter(of_mean, float(seen.sum())), Quadratic.zero(len(inverse))
    if not model.is_plain:
        scatter = model.gradient_variance(
            stretch.mean, np.fmax(squares / seen, 1), of_mean, inverse
        )
        change = model.loss_change(stretch.mean, np.zeros(len(inverse)))
    if model.colour.correlated.any():
        effects = inverse[:, : len(measurement.task.start)]
        pattern = pattern._replace(peak=find_peak(stretch.mean, effects, 0.0, 1.0))
    pairs = zip(stretch.sizes[material], measured[material], strict=True)
    excess = max((_excess(w[kept], model.is_plain) for w, kept in pairs), default=1.0)
    scatter = scatter._replace(variance=scatter.variance + excess * of_variance)
    pieces: Callable[[], Pieces] = partial(
        Pieces.of, stretch.mean, model.envelopes, root_of(inverse)
    )
    if tests > 1:  # a long record's stretches must not stay in memory together
        pieces = partial(Pieces, *pieces())
    return _InnovationShare(
        scatter,
        model.is_plain and excess == 1,
        change,
        pattern,
        (errors**2).sum(1),
        z[:, :LOOP_SAMPLES].copy(),
        pieces,
    )


def _excess(w: Float[np.ndarray, " sample"], independent: bool) -> float:
    """The variance of a sum of `w`, over that for Gaussian innovations of an even size."""
    variance = float(w.var())
    if independent:  # for Gaussian innovations, the square of `w` has the variance 14
        return variance if variance > 1 + 4 * math.sqrt(14 / len(w)) else 1.0
    length = max(len(w) // _BATCHES, 1)
    batches = w[: len(w) // length * length].reshape(-1, length).mean(1)
    return max(1.0, variance, length * float(batches.var()))


def _misleading_colour(
    measurement: Measurement,
    pattern: ResidualStatistics,
    looped: Sequence[str],
    change: Quadratic,
    inverse: Matrix,
    variance: Matrix,
) -> Sequence[Diagnostic]:
    """Whether the estimates depend on the innovations' colour: by Hausman's test, or feedback."""
    correlated = pattern.correlated
    if not correlated.any():
        return []
    root, free = invert(inverse).root, len(measurement.task.start)
    step = -invert(root @ root.T + change.curvature).matrix @ change.gradient
    errors = np.sqrt(np.diag(inverse @ variance @ inverse))
    shift = (np.abs(step) / np.where(errors > 0, errors, np.inf))[:free].max(initial=0)
    if not (looped or shift > _SHIFT or pattern.peak):
        return []
    names = listed([measurement.channels[c] for c in np.flatnonzero(correlated)], 6)
    effect = (
        f"that biases the estimates, since the input {listed(looped)} follows them by feedback"
        if looped
        else f"allowing for that would move an estimate by {shift:.2g} errors"
    )
    if pattern.peak and not looped:
        effect = "they peak where the model responds, as if a fixed level were too low"
    message = (
        f"The innovations of {names} are not white, and {effect}. The disturbance may have "
        "another spectrum or place, or the model may lack a term. Look at their spectrum in the "
        "report, and name a coloured excitation in `disturbance` or add the term."
    )
    return [Diagnostic("disturbance", (), message)]
