"""What a residual says about a fit, as diagnostics."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxsid._compile.tracing import numpy_for
from jaxsid._core.errors import listed
from jaxsid._core.types import ByChannel, Scalar
from jaxsid._core.views import Diagnostic
from jaxsid._likelihood.residuals.correlation import FALSE_ALARM, chi_square_limit
from jaxsid._likelihood.residuals.disturbance import Peak
from jaxsid._likelihood.residuals.measurement import ASSUMED, Measurement

# A fit is poor if its residual exceeds these shares of the signal. They are judgements, whose rates
# of true and false alarms are in docs/validation.md.
POOR_WHERE_IT_COUNTS = 0.1  # its predictable part, at the frequencies that determine an unknown
_POOR_PREDICTABLE = 0.5  # its predictable part, anywhere
_POOR_ANY = 0.85  # all of it
_POOR_IF_SHORT, _SHORT = 0.3, 50  # all of it, in fewer samples than can show a pattern
_LEAD = 20  # samples, before which no gap counts as long


class ResidualStatistics(NamedTuple):
    """The statistics of a residual. Sums are in units of its noise level."""

    squares: ByChannel
    predictable_squares: ByChannel  # the part of `squares` that earlier samples predict
    sums: ByChannel
    correlated: Bool[np.ndarray, " channel"]
    uneven: Bool[np.ndarray, " channel"]
    # The predictable part over the signal, at the frequencies that determine an unknown. It is left
    # at 0 unless that part is large.
    where_it_counts: float = 0.0
    inflation: float = 1.0  # of the errors, over those of white noise
    peak: Peak | None = None
    is_material: bool = True  # False if it is only rounding or integration error
    filtered: bool = False  # whether it holds a filter's innovations, which may rightly be large

    @staticmethod
    def total(parts: Sequence["ResidualStatistics"]) -> "ResidualStatistics":
        """A record's statistics, from those of its stretches."""
        return ResidualStatistics(
            squares=np.sum([part.squares for part in parts], axis=0),
            predictable_squares=np.sum([part.predictable_squares for part in parts], axis=0),
            sums=np.sum([part.sums for part in parts], axis=0),
            correlated=np.any([part.correlated for part in parts], axis=0),
            uneven=np.any([part.uneven for part in parts], axis=0),
            where_it_counts=max(part.where_it_counts for part in parts),
            peak=next((part.peak for part in parts if part.peak), None),
            is_material=any(part.is_material for part in parts),
        )

    @staticmethod
    def white(squares: ByChannel) -> "ResidualStatistics":
        zeros, never = np.zeros(len(squares)), np.zeros(len(squares), bool)
        return ResidualStatistics(
            squares, predictable_squares=zeros, sums=zeros, correlated=never, uneven=never
        )


def share_of_signal(measurement: Measurement, squares: ByChannel, level: ByChannel) -> ByChannel:
    return np.sqrt(squares / np.maximum(measurement.counts, 1)) * level / measurement.spread


def greatest_squares(dof: Scalar) -> Scalar:
    """The most that a given noise level allows of a sum of squared weighted residuals.

    It is beyond chance, and at least twice the expected sum, since no `sigma` is known exactly.
    """
    xp = numpy_for(dof)
    return xp.maximum(2 * dof, chi_square_limit(xp.maximum(dof, 0.5), FALSE_ALARM))


def exceeds_noise(squares: float, dof: float) -> bool:
    return bool(squares > greatest_squares(dof))


def verdicts(
    measurement: Measurement, level: ByChannel, pattern: ResidualStatistics, dof: ByChannel
) -> list[Diagnostic]:
    return [
        *_poor_fits(measurement, level, pattern, dof),
        *_irregular_noise(measurement, level, pattern),
        *_assumed_noise_levels(measurement),
        *_gaps(measurement),
        *_offsets(measurement, level, pattern),
    ]


def _named(measurement: Measurement, which: Bool[np.ndarray, " channel"]) -> str:
    return listed([measurement.channels[c] for c in np.flatnonzero(which)], 6)


def _poor_fits(
    measurement: Measurement, level: ByChannel, pattern: ResidualStatistics, dof: ByChannel
) -> Iterator[Diagnostic]:
    share = share_of_signal(measurement, pattern.squares, level)
    predictable = share_of_signal(measurement, pattern.predictable_squares, level)
    limit = np.where(measurement.counts < _SHORT, _POOR_IF_SHORT, _POOR_ANY)
    poor = (share > limit) & (not pattern.filtered)
    affects_estimates = pattern.where_it_counts > POOR_WHERE_IT_COUNTS
    poor |= predictable > (POOR_WHERE_IT_COUNTS if affects_estimates else _POOR_PREDICTABLE)
    if poor.any():
        up_to = "up to " if poor.sum() > 1 else ""
        effect = (
            "The estimates may be off by more than their errors."
            if affects_estimates or not pattern.where_it_counts
            else "Most of it lies at other frequencies than the model's, so the estimates may "
            "hold if a further mode is all that is missing."
        )
        message = (
            f"The residual of {_named(measurement, poor)} is {up_to}"
            f"{100 * share[poor].max():.3g}% of the signal. The model may lack a term, the search "
            "may be in a local minimum, or a channel's sign, unit or place may be wrong. "
            f"{effect} Look at the plot, and add what it shows to be missing. "
            "jaxsid.discover finds a nonlinear term; signal.backbone and signal.restoring_force "
            "show one."
        )
        yield Diagnostic("poor_fit", (), message)
    pairs = zip(pattern.squares, dof, strict=True)
    excess = ~poor & [
        dof_left > 0.5 and exceeds_noise(squares, dof_left) for squares, dof_left in pairs
    ]
    if excess.any():
        ratio = np.sqrt(pattern.squares[excess] / dof[excess]).max()
        message = (
            f"The residual of {_named(measurement, excess)} is {ratio:.3g} times the "
            "noise level given, so the errors may be too small. Check `sigma`, or leave "
            "it out to have it estimated."
        )
        yield Diagnostic("poor_fit", (), message)


def disturbance(measurement: Measurement, peak: Peak, feedback: Sequence[str]) -> Diagnostic:
    """For a `peak` that no other cause explains. `feedback` names the inputs that follow it."""
    task, name = measurement.task, measurement.channels[peak.channel]
    source = "force, or to noise on an input," if task.model.inputs else "force,"
    cause = (
        f"It does not follow the model's motion, so it is likeliest the response to an unmeasured "
        f"{source} which this method does not allow for."
    )
    if feedback:
        cause = (
            f"The input {listed(feedback)} follows that residual, as it does under "
            "feedback from a controller or a shaker that yields, or with noise on it. Either "
            "biases the estimates."
        )
    message = (
        f"The residual of {name!r} peaks at {peak.frequency * task.data.fs:.3g} Hz, where the "
        f"model itself responds. {cause} Fit with method=FilterError(), which allows for "
        "disturbances."
    )
    return Diagnostic("disturbance", (), message)


def _irregular_noise(
    measurement: Measurement, level: ByChannel, pattern: ResidualStatistics
) -> Iterator[Diagnostic]:
    factor = f", by a factor of about {pattern.inflation:.2g}" if pattern.inflation > 1.1 else ""
    allowed = f"The errors allow for that{factor}"
    if pattern.correlated.any():
        share = share_of_signal(measurement, pattern.predictable_squares, level).max()
        message = (
            f"The residual of {_named(measurement, pattern.correlated)} is not independent noise: "
            f"{100 * share:.2g}% of the signal is left as a pattern. {allowed}, but not for bias."
        )
        yield Diagnostic("correlated_residuals", (), message, "note")
    elif pattern.uneven.any():
        message = (
            f"The noise of {_named(measurement, pattern.uneven)} varies along the record. "
            f"{allowed}. Giving `sigma` by sample would make them smaller."
        )
        yield Diagnostic("nonstationary", (), message, "note")


def _assumed_noise_levels(measurement: Measurement) -> Iterator[Diagnostic]:
    if (held := measurement.noise.held > 0).any():
        message = (
            f"{_named(measurement, held)} has too few values to show its noise, so a weak prior "
            f"holds that near {ASSUMED:.0%} of its RMS. Give its level as `sigma`."
        )
        yield Diagnostic("assumed_noise", (), message)


def _offsets(
    measurement: Measurement, level: ByChannel, pattern: ResidualStatistics
) -> Iterator[Diagnostic]:
    counts, sums = measurement.counts, pattern.sums
    # The mean must exceed both half the residual's RMS, and four of its own standard errors.
    for c in np.flatnonzero(sums**2 > np.maximum(counts / 4, 16) * pattern.squares):
        message = (
            f"The model is off by {sums[c] / counts[c] * level[c]:.3g} on "
            f"average in {measurement.channels[c]!r}, which biases the estimates. Add an offset "
            "to the model, as in a sensor's offset='name'."
            + (" If it has one, make that per-record." if measurement.task.many else "")
        )
        yield Diagnostic("offset", (), message)


def _gaps(measurement: Measurement) -> Iterator[Diagnostic]:
    task = measurement.task
    if gaps := task.model.inputs and task.data.inputs and task.data.clock.gaps():
        message = (
            f"The record has {len(gaps)} gap(s), the first from t = {gaps[0][0]:.10g} "
            f"to {gaps[0][1]:.10g}, and the input was interpolated across. Unless it was "
            "smooth there, slice the record at the gaps and fit the parts as a list."
        )
        yield Diagnostic("gap", (), message)
    elif silence := _long_silence(measurement):
        message = (
            f"Nothing was measured from t = {silence[0]:.10g} to {silence[1]:.10g}, "
            "which is longer than all before it, so the fit may have slipped whole cycles there. "
            "Slice the record at the gap and fit the parts as a list."
        )
        yield Diagnostic("gap", (), message)


def _long_silence(measurement: Measurement) -> tuple[float, float] | None:
    """The start and the end of the first gap that is longer than the whole record before it."""
    record, y = measurement.task.data, measurement.y
    if record.clock.even and measurement.counts.max() == len(y):
        return None
    t = record.t[~np.isnan(y).all(1)]
    intervals, elapsed = np.diff(t), t[:-1] - t[:1]
    long = _LEAD + np.flatnonzero((intervals > elapsed)[_LEAD:])
    return (t[long[0]], t[long[0] + 1]) if len(long) else None
