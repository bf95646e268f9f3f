"""Where a residual holds resonances: a matched filter over all lines and a ladder of widths.

Each channel's match is judged against its own matches nearby, and counts only up to a point. So a
candidate needs many channels to agree, or few to be sure.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._analysis.modal.descent import adjoint
from jaxsid._analysis.modal.driven.evidence import WELL_SHOWN
from jaxsid._analysis.modal.driven.fractions import overlap
from jaxsid._analysis.modal.driven.noise import QUIETEST
from jaxsid._analysis.modal.driven.normal_equations import damped_inverse
from jaxsid._analysis.modal.driven.spectra import Lines, Spectra

_BLOCK = 16  # lines for each reference, from which one noise level is estimated
_EVEN = 1.6  # the factor within which levels differ by chance, and so are taken as one
_WIDTH = 0.8  # bins: the half-width of the filter
_PEAK = 1 / (_WIDTH + 1j * np.arange(-5, 6))
_SMOOTHING = 13  # bins, over which the background is averaged
_NEARBY = 8  # bins in each of the nine stretches whose third least match is the usual one
_CAP = 4.0  # matches beyond this multiple of the usual one count by their logarithm
_NULL_MEAN, _NULL_SPREAD = (0.6, 1.5), 0.55  # of that score: in white noise, and at most
_STANDS_OUT = 5.0  # deviations. It lets some noise through, for the fit to reject
_ABOVE_NOISE = 30  # times its variance, which noise reaches once in 1e13 matches
_SAME = 0.35  # the overlap from which two candidates are one
# Shares of the response's amplitude:
NEGLIGIBLE = 0.08  # the least that a resonance must add; the ripple of good measured tests is less
_LARGE = 0.1  # in half of the channels, at which it is tried even if it does not stand out
_DOMINANT = 0.5  # at which one channel is enough


class Candidate(NamedTuple):
    eigenvalue: complex
    energy: float  # that it explains, on average over the channels


def noise_floor(spectra: Spectra, lines: Lines, residual: np.ndarray) -> np.ndarray:
    """The variance by channel and line of what varies from line to line, or the one given."""
    from scipy.ndimage import median_filter

    references, count = lines.u.shape[1:]
    blocks = max(count // (_BLOCK * references), 1)
    size = count // blocks

    def in_blocks(values: np.ndarray) -> np.ndarray:
        return values[..., : blocks * size].reshape(*values.shape[:-1], blocks, size)

    seen = in_blocks(lines.seen)
    excitations = in_blocks(lines.u).swapaxes(1, 2) * seen[:, :, None]
    rows = np.concatenate([excitations, excitations * np.linspace(-1, 1, size)], axis=2)
    values = in_blocks(residual)[:, :, None] * seen[:, :, None]
    rest = values - values @ adjoint(rows) @ damped_inverse(rows @ adjoint(rows)) @ rows
    dof = seen.sum(2) - 2 * references
    levels = np.where(dof > 2, np.vecdot(rest, rest)[..., 0].real / np.maximum(dof, 1), np.nan)
    levels[np.isnan(levels).all(1)] = 1.0
    usual = np.nanmedian(levels, axis=1, keepdims=True)
    levels = median_filter(np.where(np.isnan(levels), usual, levels), (1, 7), mode="mirror")
    levels = np.where((levels > usual / _EVEN) & (levels < _EVEN * usual), usual, levels)
    variance = levels[:, np.minimum(np.arange(count) // size, blocks - 1)]
    given = spectra.sigma**2
    for c in np.flatnonzero(given.any(1)):  # it gives the shape, and the least level
        known = given[c] > 0
        variance[c, known] = given[c, known] * max(
            np.median(variance[c, known] / given[c, known]), 1
        )
    return np.maximum(variance, QUIETEST**2)


class BinEquations(NamedTuple):
    """The normal equations of a response that is constant within each bin."""

    f: Float[np.ndarray, " bin"]
    pull: Complex[np.ndarray, "channel reference bin"]
    mass: Complex[np.ndarray, "channel reference reference bin"]
    power: Float[np.ndarray, "channel bin"]  # of the data
    noise: Float[np.ndarray, "channel bin"]
    counts: Float[np.ndarray, "channel bin"]  # of lines

    @staticmethod
    def of(
        spectra: Spectra, lines: Lines, residual: np.ndarray, variance: np.ndarray
    ) -> "BinEquations":
        excitations = lines.u.conj() * lines.seen[:, None]
        mass = excitations[:, :, None] * lines.u[:, None]
        sums = [
            excitations * residual[:, None],
            mass.real if mass.shape[1] == 1 else mass,
            np.abs(lines.y) ** 2,
            variance * lines.seen,
            1.0 * lines.seen,
        ]
        if len(spectra.axes) > 1:
            sums = [_on_common_lines(spectra, each) for each in sums]
        return BinEquations(spectra.f, *sums)

    def halved(self) -> "BinEquations":
        last = len(self.f) // 2 * 2
        f, *sums = (each[..., 0:last:2] + each[..., 1:last:2] for each in self)
        return BinEquations(f / 2, *sums)


def _on_common_lines(spectra: Spectra, values: np.ndarray) -> np.ndarray:
    found = np.zeros((*values.shape[:-1], len(spectra.f)), values.dtype)
    middles = (spectra.f[1:] + spectra.f[:-1]) / 2
    for axis in spectra.axes:
        places, starts = np.unique(np.searchsorted(middles, axis.f), return_index=True)
        own = np.zeros((len(axis.channels), *found.shape[1:]), values.dtype)
        own[..., places] = np.add.reduceat(values[axis.channels, ..., : len(axis.f)], starts, -1)
        found[axis.channels] = own
    return found


def _without_background(bins: BinEquations) -> Complex[np.ndarray, "channel reference bin"]:
    """The pulls, less those of a moving average. Taking that twice removes curvature too."""
    from scipy.ndimage import uniform_filter1d

    def smooth(values: np.ndarray) -> np.ndarray:
        return uniform_filter1d(values, _SMOOTHING, mode="constant")

    mass, pull = smooth(bins.mass), bins.pull
    if mass.shape[1] == 1:
        inverse = 1 / np.maximum(mass, 1e-12 * mass.max(-1, keepdims=True) + 1e-300)
    else:
        inverse = np.moveaxis(damped_inverse(np.moveaxis(mass, 3, 1), 1e-6), 1, 3)
    for _ in range(2):
        mean = (inverse * smooth(pull)[:, None]).sum(2)
        pull = pull - (bins.mass * mean[:, None]).sum(2)
    return pull


def _filtered(values: np.ndarray, taps: np.ndarray) -> np.ndarray:
    from scipy.ndimage import correlate1d

    return correlate1d(values, taps, mode="constant")


def _matches(
    bins: BinEquations, signs: tuple[int, ...]
) -> Iterator[Float[np.ndarray, "channel bin"]]:
    """The energy that a resonance would explain, which decays (-1) or grows (1)."""
    pull = _without_background(bins)
    even, odd = _filtered(pull, _PEAK.real), 1j * _filtered(pull, _PEAK.imag)
    sizes = _filtered(np.einsum("cjjb->cjb", bins.mass).real, np.abs(_PEAK) ** 2)
    sizes = np.maximum(sizes, 1e-9 * sizes.max(2, keepdims=True) + 1e-300)
    references = np.maximum(pull.any(2).sum(1), 1)[:, None]
    for sign in signs:
        yield (np.abs(even + sign * odd) ** 2 / sizes).sum(1) / references


def _usual(matches: Float[np.ndarray, "channel bin"], bins: BinEquations) -> np.ndarray:
    """The match of noise, or that of the quieter stretches nearby if it is more."""
    from scipy.ndimage import rank_filter

    count = matches.shape[1]
    starts = np.arange(0, count, _NEARBY)
    means = np.add.reduceat(matches, starts, axis=1) / np.diff(starts, append=count)
    noise, counts = (np.add.reduceat(each, starts, axis=1) for each in (bins.noise, bins.counts))
    quiet = rank_filter(means, 2, (1, 9), mode="mirror")
    usual = np.maximum(quiet, noise / np.maximum(counts, 1)) + QUIETEST**4
    return usual.repeat(_NEARBY, axis=1)[:, :count]


def _standing(scores: Float[np.ndarray, " bin"], channels: np.ndarray) -> Float[np.ndarray, " bin"]:
    """In deviations of mean scores, which spread more where channels share their noise."""
    quartile, median = np.quantile(scores, [0.25, 0.5])
    spread = (median - quartile) / 0.6745  # as in a normal distribution
    spread = np.clip(spread, _NULL_SPREAD / np.sqrt(channels), _NULL_SPREAD)
    return (scores - np.clip(median, *_NULL_MEAN)) / spread


def _peaks(bins: BinEquations, signs: tuple[int, ...], least_share: float) -> Iterator[Candidate]:
    """Those that stand out and matter; and large ones, which in a crowd may not stand out."""
    widths, is_live = _WIDTH * np.gradient(bins.f), bins.counts > 0
    channels = np.maximum(is_live.sum(0), 1)
    power = _filtered(bins.power, np.ones(3)) + QUIETEST**4
    for sign, matches in zip(signs, _matches(bins, signs), strict=True):
        ratios = matches / _usual(matches, bins)
        scores = (_CAP * np.log1p(ratios / _CAP) * is_live).sum(0) / channels
        stands_out, shares = _standing(scores, channels) > _STANDS_OUT, np.sqrt(matches / power)
        is_sure = matches * bins.counts > _ABOVE_NOISE * bins.noise
        is_large = (2 * (is_sure & (shares > _LARGE)).sum(0) >= channels) & (sign < 0)
        padded = np.pad(scores, 1)
        is_peak = (scores >= padded[:-2]) & (scores > padded[2:])
        for at in np.flatnonzero(is_peak & (stands_out | is_large)):
            clear = (shares[:, at] * (ratios[:, at] > _CAP))[is_live[:, at]]
            matters = np.quantile(clear, WELL_SHOWN, method="higher") > least_share
            if is_large[at] or matters or clear.max() > _DOMINANT:
                energy = matches[is_live[:, at], at].mean()
                yield Candidate(sign * widths[at] + 1j * bins.f[at], float(energy))


def _is_side_lobe(weak: Candidate, strong: Candidate) -> bool:
    """Whether the strong resonance could cause the weak match, with a tenfold margin.

    The filters are blind to what is smooth at their scale: to far tails, and to broader peaks.
    """
    shared = overlap(weak.eigenvalue, strong.eigenvalue)
    reach = _SMOOTHING * max(abs(weak.eigenvalue.real), abs(strong.eigenvalue.real))
    fading = min(reach / (abs(weak.eigenvalue.imag - strong.eigenvalue.imag) + 1e-300), 1) ** 2
    blindness = min(abs(weak.eigenvalue.real / strong.eigenvalue.real), 1) ** 2
    return shared > _SAME or weak.energy < 10 * shared * fading * blindness * strong.energy


def candidates(
    spectra: Spectra,
    lines: Lines,
    residual: np.ndarray,
    variance: np.ndarray,
    tried: Sequence[complex],
    least_share: float,
) -> list[complex]:
    """Eigenvalues, strongest first, but for those that are like one that was `tried`.

    The first scan also looks for growing resonances, which a wrong sign of phase gives.
    """
    bins = BinEquations.of(spectra, lines, residual, variance)
    found: list[Candidate] = []
    while len(bins.f) >= _NEARBY:
        found += _peaks(bins, (-1,) if tried else (-1, 1), least_share)
        bins = bins.halved()
    kept: list[Candidate] = []
    for one in sorted(found, key=lambda one: -one.energy):
        is_new = not (overlap(one.eigenvalue, np.array(tried, complex)) > _SAME).any()
        if is_new and not any(_is_side_lobe(one, other) for other in kept):
            kept.append(one)
    return [one.eigenvalue for one in kept]
