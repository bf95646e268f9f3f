"""One output over one input: the piece in which responses are read, renamed and put together."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxsid._core.errors import InputError, listed, warn

# Differences between two responses. In the public hammer tests, one blow differs from the mean of
# several by up to 0.45, and two points typically by 1.5.
REPEATED = 0.5  # up to this they may be repeats of one measurement
_SMOOTHING = 0.04  # of the band, so that a pole which moves by 1% changes a response little
_COMPARED_LINES = 400
_SAME_LINE = 0.05  # of the step between lines
_SAME_WINDOW = 0.01

# What each repeat moves an average by, as a share of its value, so that a new unit or sign leaves
# it alone. The squares of any sum over its lines add up to the variance of that sum.
Deviations = Complex[np.ndarray, "line repeat"]


class MeasuredResponse(NamedTuple):
    output: str
    input: str  # empty if a file does not name it
    f: Float[np.ndarray, " line"]
    values: Complex[np.ndarray, " line"]
    sigma: Float[np.ndarray, " line"] | None = None
    coherence: Float[np.ndarray, " line"] | None = None
    kind: str | None = None
    unit: str = ""
    window: float | None = None  # the time constant of an exponential one
    source: str = ""
    aliases: tuple[str, ...] = ()  # further names of the output
    is_default: bool = True  # whether it is read without being asked for
    deviations: Deviations | None = None  # if it is an average

    @property
    def name(self) -> str:
        return f"{self.output!r} over {self.input!r}"

    def within(self, band: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies and values that were measured there."""
        kept = (self.f > 0) & (self.f >= band[0]) & (self.f <= band[1]) & ~np.isnan(self.values)
        return self.f[kept], self.values[kept]


def smoothed_pair(
    a: MeasuredResponse, b: MeasuredResponse, band: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray] | None:
    """On common lines, without their noise and the exact places of their peaks."""
    from scipy.ndimage import gaussian_filter1d

    pair = [one.within(band) for one in (a, b)]
    if min(len(f) for f, _ in pair) < 2:
        return None
    low, high = max(f[0] for f, _ in pair), min(f[-1] for f, _ in pair)
    if not low < high:
        return None
    edges, found = np.linspace(low, high, _COMPARED_LINES + 1), []
    for f, values in pair:
        integral = np.append(0, np.cumsum(np.diff(f) * (values[1:] + values[:-1]) / 2))
        means = np.diff(np.interp(edges, f, integral))
        found.append(gaussian_filter1d(means, _SMOOTHING * _COMPARED_LINES))
    return found[0], found[1]


def relative_difference(a: np.ndarray, b: np.ndarray) -> float:
    """As a share of their mean size."""
    return float(2 * np.abs(a - b).sum() / ((np.abs(a) + np.abs(b)).sum() + 1e-300))


def difference(
    a: MeasuredResponse, b: MeasuredResponse, band: tuple[float, float] = (0, np.inf)
) -> float:
    """Zero if they have no lines in common."""
    pair = smoothed_pair(a, b, band)
    return 0.0 if pair is None else relative_difference(*pair)


def by_pair(responses: Sequence[MeasuredResponse]) -> dict[tuple[str, str], list[MeasuredResponse]]:
    found: dict[tuple[str, str], list[MeasuredResponse]] = {}
    for one in responses:
        found.setdefault((one.output, one.input), []).append(one)
    return found


def assembled(responses: Sequence[MeasuredResponse]) -> dict[str, Any]:
    """The arguments of the `FrequencyResponse` that holds them all. Repeats are averaged."""
    outputs = list(dict.fromkeys(one.output for one in responses))
    inputs = list(dict.fromkeys(one.input for one in responses))
    kinds, units = _by_output(responses, "kind"), _by_output(responses, "unit")
    f = _all_lines(responses)
    shape = len(f), len(outputs), len(inputs)
    values = np.full(shape, complex(np.nan))
    sigma, coherence = np.full(shape, np.nan), np.full(shape, np.nan)
    for (output, force), repeats in by_pair(responses).items():
        _require_repeats(repeats)
        place = slice(None), outputs.index(output), inputs.index(force)
        values[place], counts = _mean(repeats, f, [one.values for one in repeats])
        coherence[place] = _mean(repeats, f, [one.coherence for one in repeats])[0]
        variances = [None if one.sigma is None else one.sigma**2 for one in repeats]
        sigma[place] = np.sqrt(_mean(repeats, f, variances)[0] / counts.clip(1))
    return {
        "frequencies": f,
        "values": values,
        "outputs": outputs,
        "inputs": inputs,
        "sigma": None if any(one.sigma is None for one in responses) else sigma,
        "coherence": None if np.isnan(coherence).all() else coherence,
        "kind": kinds,
        "units": units,
        "exponential_window": _common_window(responses),
        "source": " + ".join(dict.fromkeys(one.source for one in responses if one.source)),
    }


def relative_deviations(moves: np.ndarray, values: np.ndarray) -> Deviations:
    """Zero where nothing was measured."""
    is_known = (np.abs(values) > 0)[:, None] & ~np.isnan(moves)
    shares = np.divide(moves, values[:, None], out=np.zeros_like(moves), where=is_known)
    return shares.astype(np.complex64)


def pooled_deviations(repeats: Sequence[MeasuredResponse], f: np.ndarray) -> Deviations | None:
    """Those of their mean on the lines `f`. Several repeats give them by their own scatter."""
    first = repeats[0]
    if len(repeats) == 1:
        if first.deviations is None:
            return None
        found = np.zeros((len(f), first.deviations.shape[1]), first.deviations.dtype)
        found[_nearest(f, first.f)] = first.deviations
        return found
    mean, counts = _mean(repeats, f, [one.values for one in repeats])
    each = np.column_stack([_mean([one], f, [one.values])[0] for one in repeats])
    moves = (each - mean[:, None]) / np.sqrt((counts * (counts - 1)).clip(1))[:, None]
    return relative_deviations(moves, mean)


def _all_lines(responses: Sequence[MeasuredResponse]) -> np.ndarray:
    """Parts may cover different bands, but their lines must fall on each other's."""
    f = responses[0].f
    for one in responses:
        if np.array_equal(one.f, f):
            continue
        steps = [np.diff(lines).min(initial=np.inf) for lines in (f, one.f)]
        is_new = np.abs(f[_nearest(f, one.f)] - one.f) > _SAME_LINE * min(steps)
        is_between = (one.f > f[0]) & (one.f < f[-1]) & is_new
        f = np.sort(np.append(f, one.f[is_new]))
        if is_between.any() and np.diff(f).min() < (1 - _SAME_LINE) * max(steps):
            raise InputError(
                f"{_described(one)} has other frequencies than {_described(responses[0])}. Keep "
                "them apart: `find_modes` and `fit` take a list."
            )
    return f


def _nearest(f: np.ndarray, lines: np.ndarray) -> Int[np.ndarray, " line"]:
    return np.searchsorted((f[1:] + f[:-1]) / 2, lines)


def _mean(
    repeats: Sequence[MeasuredResponse], f: np.ndarray, each: Sequence[np.ndarray | None]
) -> tuple[np.ndarray, np.ndarray]:
    """On the lines `f`, with the count of values in each. It is NaN where there is none."""
    is_complex = any(values is not None and np.iscomplexobj(values) for values in each)
    total, counts = np.zeros(len(f), complex if is_complex else float), np.zeros(len(f))
    for one, values in zip(repeats, each, strict=True):
        if values is not None:
            rows = _nearest(f, one.f)
            total[rows] += np.where(np.isnan(values), 0, values)
            counts[rows] += ~np.isnan(values)
    return np.where(counts > 0, total / counts.clip(1), np.nan), counts


def _described(one: MeasuredResponse) -> str:
    return f"{one.name} in {one.source}" if one.source else one.name


def _require_repeats(repeats: Sequence[MeasuredResponse]) -> None:
    for other in repeats[1:]:
        if (gap := difference(repeats[0], other)) > REPEATED:
            raise InputError(
                f"{_described(other)} has the names of an earlier response, but differs from it by "
                f"{gap:.0%}, so it is no repeat. Give each point its own name, with `outputs` and "
                "`inputs`, or with a table of `points`."
            )


def _by_output(responses: Sequence[MeasuredResponse], what: str) -> dict[str, str]:
    """A kind or a unit, for each output whose responses agree on it."""
    stated: dict[str, dict[str, None]] = {}
    for one in responses:
        if value := getattr(one, what):
            stated.setdefault(one.output, {})[value] = None
    found = {}
    for output, values in stated.items():
        if len({value.replace(" ", "").replace("^", "") for value in values}) == 1:
            found[output] = next(iter(values))
        else:
            warn(
                f"The responses at {output!r} differ in {what}: {listed(values)}. Nothing is "
                "converted, so scale the values to one, or keep those parts apart."
            )
    return found


def _common_window(responses: Sequence[MeasuredResponse]) -> float | None:
    rates = [1 / (one.window or np.inf) for one in responses]
    if np.ptp(rates) > _SAME_WINDOW * max(rates):
        raise InputError(
            "The responses have different exponential windows, so their peaks differ in width. "
            "Keep them apart, or give the one `exponential_window` that they all had."
        )
    return responses[0].window
