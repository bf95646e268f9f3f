"""What a residual says about a fit, as diagnostics."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxsid._errors import listed
from jaxsid._residuals.correlation import FALSE_ALARM, chi_square_limit
from jaxsid._residuals.measurement import Measurement
from jaxsid._types import ByChannel
from jaxsid._views import Diagnostic

POOR_SHAPED = 0.1  # a fit is poor if the predictable residual exceeds this share of the signal
POOR_ANY = 0.85  # or if the whole residual exceeds this


class Pattern(NamedTuple):
    """Sums over a residual, in units of its noise level."""

    squares: ByChannel
    shaped: ByChannel  # the part of `squares` that earlier samples predict
    sums: ByChannel
    correlated: Bool[np.ndarray, " channel"]

    @staticmethod
    def white(squares: ByChannel) -> "Pattern":
        nothing = np.zeros(len(squares))
        return Pattern(squares, nothing, nothing, nothing > 0)


def exceeds_noise(squares: float, dof: float) -> bool:
    """Whether a sum of squared weighted residuals is clearly more than its noise would give."""
    return bool(squares > max(2 * dof, chi_square_limit(max(dof, 0.5), FALSE_ALARM)))


def verdicts(
    measurement: Measurement, level: ByChannel, pattern: Pattern, dof: ByChannel
) -> list[Diagnostic]:
    return [
        *_poor_fits(measurement, level, pattern, dof),
        *_correlation(measurement, pattern),
        *_gaps(measurement),
        *_offsets(measurement, level, pattern),
    ]


def _poor_fits(
    measurement: Measurement, level: ByChannel, pattern: Pattern, dof: ByChannel
) -> Iterator[Diagnostic]:
    title, counts, squares = measurement.task.title, measurement.counts, pattern.squares
    share = np.sqrt(squares / np.maximum(counts, 1)) * level / measurement.spread
    shaped_share = np.sqrt(pattern.shaped / np.maximum(counts, 1)) * level / measurement.spread
    # A short record cannot show a pattern, so there any large residual is suspect.
    poor = (shaped_share > POOR_SHAPED) | (share > np.where(counts < 50, 0.3, POOR_ANY))
    for c, name in enumerate(measurement.channels):
        if poor[c]:
            message = (
                f"{title}The residual of {name!r} is {100 * share[c]:.3g}% of the signal. The "
                "search may be in a local minimum, the model may lack a term, or a channel's "
                "sign, unit or place may be wrong. The errors do not hold. Look at the plot."
            )
            yield Diagnostic("poor_fit", (), message)
        elif dof[c] > 0.5 and exceeds_noise(squares[c], dof[c]):
            message = (
                f"{title}The residual of {name!r} is {np.sqrt(squares[c] / dof[c]):.3g} times "
                "the noise level given, so the errors may be too small. Check `sigma`, or "
                "leave it out to have it estimated."
            )
            yield Diagnostic("poor_fit", (), message)


def _correlation(measurement: Measurement, pattern: Pattern) -> Iterator[Diagnostic]:
    if pattern.correlated.any():
        task, names = measurement.task, np.array(measurement.channels)[pattern.correlated]
        message = (
            f"{task.title}The residuals of {listed(names.tolist())} are not independent noise, as "
            "is usual with real data. The errors allow for that, but not for the bias of a "
            f"missing term{' or of noise on an input' if task.model.inputs else ''}."
        )
        yield Diagnostic("correlated_residuals", (), message)


def _offsets(measurement: Measurement, level: ByChannel, pattern: Pattern) -> Iterator[Diagnostic]:
    counts, sums = measurement.counts, pattern.sums
    for c in np.flatnonzero(sums**2 > np.maximum(counts / 4, 16) * pattern.squares):
        message = (
            f"{measurement.task.title}The model is off by {sums[c] / counts[c] * level[c]:.3g} on "
            f"average in {measurement.channels[c]!r}, which biases the estimates. Add an offset "
            "to the model, as in a sensor's offset='name'."
        )
        yield Diagnostic("offset", (), message)


def _gaps(measurement: Measurement) -> Iterator[Diagnostic]:
    task = measurement.task
    if gaps := task.model.inputs and task.data.clock.gaps():
        message = (
            f"{task.title}The record has {len(gaps)} gap(s), the first from t = {gaps[0][0]:.10g} "
            f"to {gaps[0][1]:.10g}, and the input was interpolated across. Unless it was "
            "smooth there, slice the record at the gaps and fit the parts as a list."
        )
        yield Diagnostic("gap", (), message)
    elif silence := _long_silence(measurement):
        message = (
            f"{task.title}Nothing was measured from t = {silence[0]:.10g} to {silence[1]:.10g}, "
            "which is longer than all before it, so the fit may have slipped whole cycles there. "
            "Slice the record at the gap and fit the parts as a list."
        )
        yield Diagnostic("gap", (), message)


def _long_silence(measurement: Measurement) -> tuple[float, float] | None:
    record, y = measurement.task.data, measurement.y
    if record.clock.even and measurement.counts.max() == len(y):
        return None
    t = record.t[~np.isnan(y).all(1)]
    long = np.flatnonzero(np.diff(t)[20:] > (t - t[:1])[20:-1]) + 20
    return (t[long[0]], t[long[0] + 1]) if len(long) else None
