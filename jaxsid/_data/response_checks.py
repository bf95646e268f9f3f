"""What a test engineer checks before fitting: units, repeats, driving points and reciprocity."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsid._core.errors import listed
from jaxsid._core.views import Diagnostic
from jaxsid._data.measured_response import (
    REPEATED,
    MeasuredResponse,
    by_pair,
    difference,
    relative_difference,
    smoothed_pair,
)
from jaxsid._data.units import KINDS, response_unit

Band = tuple[float, float]

_RECIPROCAL = 0.2  # the difference that calibration, alignment and a roving mass may explain
_PHASE_MARGIN = np.sin(np.radians(20))  # phases this near the edge of their range count for nothing
_PASSIVE = 0.1  # the share of a driving point's response that noise may put on the wrong side
_PEAKS = 0.9  # the quantile of size above which lines are judged; below it noise may rule


class DrivingPoint(NamedTuple):
    """A structure can only take energy from a force, which keeps this phase within 180 degrees."""

    response: MeasuredResponse
    active: float  # the share of the response whose phase is in the other half

    @property
    def verdict(self) -> str:
        if self.active <= _PASSIVE:
            return "passes"
        return "has the wrong sign" if self.active >= 1 - _PASSIVE else "fails"


class ReciprocalPair(NamedTuple):
    forward: MeasuredResponse
    backward: MeasuredResponse
    difference: float
    factor: float | None  # that makes them agree, if one does

    @property
    def passes(self) -> bool:
        return self.difference <= _RECIPROCAL


def driving_points(responses: Sequence[MeasuredResponse], band: Band) -> list[DrivingPoint]:
    """Those responses whose input has the name of their output."""
    firsts = [repeats[0] for (o, i), repeats in by_pair(responses).items() if o == i]
    measured = [one for one in firsts if one.within(band)[1].any()]
    return [DrivingPoint(one, _active_share(one, band)) for one in measured]


def _active_share(response: MeasuredResponse, band: Band) -> float:
    """If its kind is not stated, that for which it is least. A wrong sign cannot show then."""
    values = response.within(band)[1]
    values = values[np.abs(values) >= np.quantile(np.abs(values), _PEAKS)]
    shares = []
    for order in range(3) if response.kind is None else [KINDS.index(response.kind)]:
        power = (values * 1j ** (1 - order)).real  # the real part of the mobility, but for a factor
        clear = power[np.abs(power) > _PHASE_MARGIN * np.abs(values)]
        shares.append(-clear[clear < 0].sum() / (np.abs(clear).sum() + 1e-300))
    return float(min(shares))


def reciprocal_pairs(responses: Sequence[MeasuredResponse], band: Band) -> list[ReciprocalPair]:
    """The worst first."""
    firsts, found = {pair: repeats[0] for pair, repeats in by_pair(responses).items()}, []
    for (output, force), forward in firsts.items():
        backward = firsts.get((force, output))
        if backward is None or output >= force or forward.kind != backward.kind:
            continue
        if (pair := smoothed_pair(forward, backward, band)) is not None:
            a, b = pair
            factor = float(np.vdot(b, a).real / (np.vdot(b, b).real + 1e-300))
            is_scaled = relative_difference(a, factor * b) <= _RECIPROCAL / 2
            gap = relative_difference(a, b)
            found.append(ReciprocalPair(forward, backward, gap, factor if is_scaled else None))
    return sorted(found, key=lambda one: -one.difference)


def repeat_differences(
    responses: Sequence[MeasuredResponse], band: Band
) -> list[tuple[MeasuredResponse, float]]:
    """Each response that has an earlier one's names, with its difference from that."""
    return [
        (other, difference(repeats[0], other, band))
        for repeats in by_pair(responses).values()
        for other in repeats[1:]
    ]


def are_repeats(responses: Sequence[MeasuredResponse], band: Band) -> bool:
    """Whether most of those with the same names are alike. One poor blow does not change that."""
    gaps = [gap for _, gap in repeat_differences(responses, band)]
    return not gaps or bool(np.median(gaps) <= REPEATED)


def response_diagnostics(
    responses: Sequence[MeasuredResponse], band: Band = (0, np.inf)
) -> Iterator[Diagnostic]:
    yield from mixed_units(responses)
    worst = max(repeat_differences(responses, band), key=lambda entry: entry[1], default=None)
    if worst is not None and worst[1] > REPEATED:
        message = (
            f"Several data sets hold {worst[0].name}, so they count as repeats, but they differ by "
            f"up to {worst[1]:.0%}. If the hammer or a sensor moved between them, give each point "
            "a name of its own."
        )
        yield Diagnostic("not_repeatable", (), message)
    yield from _driving_point_diagnostics(driving_points(responses, band))
    yield from _reciprocity_diagnostics(reciprocal_pairs(responses, band))


def mixed_units(responses: Sequence[MeasuredResponse]) -> Iterator[Diagnostic]:
    examples = {}
    for one in responses:
        if (unit := response_unit(one.unit)) and unit.kilograms:
            examples[unit.length, unit.force] = f"{one.output!r} is in {one.unit}"
    if len(examples) > 1:
        message = (
            f"{' and '.join(examples.values())}. Nothing is converted, so shapes and masses would "
            "mix them. Scale the values to one unit."
        )
        yield Diagnostic("units", (), message)


def _driving_point_diagnostics(points: Sequence[DrivingPoint]) -> Iterator[Diagnostic]:
    remedies = {
        "has the wrong sign": "The sensor or the force points the other way, or the phase is "
        "conjugated. Give that channel its true direction, or turn its sign.",
        "fails": "The force and the sensor are not at one point and along one line, or one of them "
        "lags. Check their names, since modal masses rest on this response.",
    }
    for verdict, remedy in remedies.items():
        if faulty := [one for one in points if one.verdict == verdict]:
            message = (
                f"At the driving point {listed((one.response.output for one in faulty), 6)}, "
                f"{max(one.active for one in faulty):.0%} of the response has a phase at which the "
                f"structure would give off energy. {remedy}"
            )
            yield Diagnostic("driving_point", (), message)


def _reciprocity_diagnostics(pairs: Sequence[ReciprocalPair]) -> Iterator[Diagnostic]:
    if not (failed := [pair for pair in pairs if not pair.passes]):
        return
    worst = failed[0]
    cause = "The structure is not linear, changed between the two, or a point is misnamed."
    if worst.factor is not None:
        cause = f"The first is {worst.factor:.3g} times the second, so check directions and gains."
    message = (
        f"{len(failed)} of {len(pairs)} pairs of responses are not reciprocal: "
        f"{worst.forward.name} differs from {worst.backward.name} by {worst.difference:.0%}. "
        f"{cause}"
    )
    yield Diagnostic("not_reciprocal", (), message)


def check_results(responses: Sequence[MeasuredResponse], band: Band) -> dict[str, str]:
    """What was checked and how it came out, also where all is well."""
    if not responses:
        return {}
    points, pairs = driving_points(responses, band), reciprocal_pairs(responses, band)
    results = {f"driving point {point.response.output}": point.verdict for point in points}
    if not points:
        results["driving point"] = "not checked: no input has the name of an output"
    if pairs:
        passed, worst = sum(pair.passes for pair in pairs), pairs[0]
        results["reciprocity"] = (
            f"{passed} of {len(pairs)} pairs pass; {worst.forward.output} and "
            f"{worst.forward.input} differ most, by {worst.difference:.0%}"
        )
    else:
        results["reciprocity"] = "not checked: no two points are both inputs and outputs"
    coherences = [_weighted_coherence(one, band) for one in responses if one.coherence is not None]
    if coherences:
        words = f"median {np.median(coherences):.2f}, least {min(coherences):.2f}"
        results["coherence of each response, weighted by its size"] = words
    return results


def _weighted_coherence(response: MeasuredResponse, band: Band) -> float:
    coherence, f = np.asarray(response.coherence), response.f
    weights = np.abs(response.values) * (f > 0) * (f >= band[0]) * (f <= band[1])
    return float(np.nansum(weights * coherence) / (np.nansum(weights[~np.isnan(coherence)]) or 1))
