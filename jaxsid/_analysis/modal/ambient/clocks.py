"""Channels whose clocks run at different rates, as those of wireless sensors do.

A clock that is fast by a fraction `drift` turns a channel's phase against the others by
`-2 pi f drift t`. Left alone, that makes each mode two, with slightly different frequencies.
The drift is the one that makes a channel most coherent with the rest, over many narrow bands.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._analysis.modal.ambient.bands import Spectrum
from jaxsid._analysis.modal.request import Band
from jaxsid._core.errors import listed
from jaxsid._core.progress import Progress
from jaxsid._core.views import Diagnostic

Envelopes = Complex[np.ndarray, "band time"]  # of narrow bands, over the record

_LARGEST_DRIFT = 1e-3  # ten times the tolerance of a cheap quartz clock
_MOST_BANDS, _FEWEST_BANDS = 128, 4  # enough to show whether frequencies agree on a drift
_LINES_PER_BAND = 32  # at the least; with fewer, a band's coherence is mostly chance
_STRETCHES = 16  # of time, whose scatter gives a drift's error
_SIGNIFICANT = 6.0  # errors; from 16 stretches, chance gives that once in 40,000 channels
_COHERENT = 3.0  # times the log likelihood that chance gives a band, for a channel to be judged
_HIGHEST_COHERENCE = 0.9999  # so that no band without noise outweighs all others
_HARMLESS = 0.02  # radians over the record at the band's top, which moves a MAC by under 1e-4
_ROUNDS = 3  # each leaves about a hundredth of the drift, since a band's frequency is inexact
_NEWTON_STEPS = 4  # from within a quarter of a turn
_OVERSAMPLING = 4  # after which a cubic spline is exact to 0.1% up to the Nyquist frequency


class Drift(NamedTuple):
    value: float
    error: float  # infinite if the channel has too little in common with the others


def synchronise(
    y: Float[np.ndarray, "sample channel"],
    dt: float,
    band: Band,
    names: list[str],
    progress: Progress,
) -> tuple[Float[np.ndarray, "sample channel"], list[Diagnostic]]:
    """Resample the channels that drift onto the clock that most of them share."""
    drifts, errors = _drifts(Spectrum.of(y, dt), band, progress)
    drifts -= _shared_drift(drifts, errors)
    turn = 2 * np.pi * min(band[1], 0.5 / dt) * len(y) * dt * np.abs(drifts)
    drifting = (np.abs(drifts) > _SIGNIFICANT * errors) & (turn > _HARMLESS)
    if not drifting.any():
        return y, []
    drifts = np.where(drifting, drifts, 0)
    for _ in range(_ROUNDS - 1):
        left, errors = _drifts(Spectrum.of(_resampled(y, drifts), dt), band, progress)
        drifts += np.where(
            drifting, left - _shared_drift(left, np.where(drifting, np.inf, errors)), 0
        )
    chosen = np.flatnonzero(drifting)
    rates = ", ".join(f"{1e6 * drifts[c]:+.3g}" for c in chosen[:6])
    message = (
        f"The clock of {listed([names[c] for c in chosen], 6)} runs at {rates} ppm against the "
        "other channels, as a separate logger's may. That is corrected, on the assumption that all "
        "were in step at the first sample. If they were not, the shapes' phases there are wrong: "
        "synchronise the loggers."
    )
    return _resampled(y, drifts), [Diagnostic("delay", (), message)]


def _shared_drift(drifts: np.ndarray, errors: np.ndarray) -> float:
    """The drift that most channels agree with; of several such, the earliest channel's."""
    known = np.isfinite(errors)
    if not known.any():
        return 0.0
    drifts, errors = drifts[known], errors[known]
    votes = [np.sum(np.abs(drifts - drift) < _SIGNIFICANT * errors) for drift in drifts]
    agree = np.abs(drifts - drifts[np.argmax(votes)]) < _SIGNIFICANT * errors
    return float(np.average(drifts[agree], weights=errors[agree] ** -2))


def _resampled(
    y: Float[np.ndarray, "sample channel"], drifts: Float[np.ndarray, " channel"]
) -> Float[np.ndarray, "sample channel"]:
    """A fast clock takes more samples in the same time. The end that a slow one lacks is cut."""
    from scipy.fft import next_fast_len
    from scipy.ndimage import map_coordinates
    from scipy.signal import resample

    count = int((len(y) - 1) / (1 + max(drifts.max(), 0))) + 1
    resampled = y[:count].copy()
    length = next_fast_len(len(y) + 64, real=True)
    for c in np.flatnonzero(drifts):
        closed = np.append(y[:, c], np.linspace(y[-1, c], y[0, c], length - len(y)))
        fine = resample(closed, _OVERSAMPLING * length)
        places = _OVERSAMPLING * np.arange(count) * (1 + drifts[c])
        resampled[:, c] = map_coordinates(fine, [places], mode="grid-wrap")
    return resampled


def _drifts(spectrum: Spectrum, band: Band, progress: Progress) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's drift and its error, against the sum of the others once they are aligned."""
    from scipy.fft import ifft, next_fast_len

    lines = spectrum.inside(band)
    f, y = spectrum.f[lines], spectrum.y[lines]
    channels, bands = y.shape[1], min(len(f) // _LINES_PER_BAND, _MOST_BANDS)
    drifts, errors = np.zeros(channels), np.full(channels, np.inf)
    if channels < 2 or bands < _FEWEST_BANDS:
        return drifts, errors
    length = len(f) // bands
    f, y = (
        f[: bands * length].reshape(bands, length),
        y[: bands * length].reshape(bands, length, -1),
    )
    power = np.abs(y) ** 2 + 1e-300
    power = (power / power.sum(1, keepdims=True)).sum(2)
    cycles = np.average(f, axis=1, weights=power) / spectrum.f[0]  # of each band, in the record
    times = next_fast_len(length)

    aligned = np.zeros((channels, bands, times), complex)
    total = np.zeros((bands, times), complex)
    # The first pass aligns each channel with those before it, and the second with all others.
    for c in [*range(channels), *range(channels)]:
        progress.show(f"comparing the clock of channel {c + 1} of {channels}")
        own = _levelled(ifft(y[:, :, c], times, axis=1))
        total -= aligned[c]
        if total.any():
            drift = _drift_against(own * _levelled(total).conj(), cycles)
            drifts[c], errors[c] = drift
            own = own * _turns(drift.value, cycles, times)
            own *= np.exp(-1j * np.angle(np.sum(own * total.conj(), axis=1, keepdims=True)))
        aligned[c] = own
        total += own
    return drifts, errors


def _levelled(envelopes: Envelopes) -> Envelopes:
    """With unit energy in each band, and without gusts, in which a few moments would decide."""
    envelopes = envelopes / (np.linalg.norm(envelopes, axis=1, keepdims=True) + 1e-300)
    envelopes = envelopes / (np.linalg.norm(envelopes, axis=0) + 1e-300)
    return envelopes / (np.linalg.norm(envelopes, axis=1, keepdims=True) + 1e-300)


def _turns(drift: float, cycles: Float[np.ndarray, " band"], times: int) -> Envelopes:
    """The factors that undo a drift."""
    return np.exp(2j * np.pi * drift * np.outer(cycles, np.arange(times) / times))


def _log_likelihood(coherence: np.ndarray, times: int) -> np.ndarray:
    """Of a band with this coherence, against one without any."""
    return -times * np.log1p(-_HIGHEST_COHERENCE * np.minimum(coherence, 1))


def _drift_against(cross: Envelopes, cycles: Float[np.ndarray, " band"]) -> Drift:
    """From a channel's envelopes times the conjugates of the reference's."""
    bands, times = cross.shape
    drift = _coarse_drift(cross, cycles)
    phases = 2 * np.pi * np.outer(cycles, np.arange(times) / times)  # for a unit of drift
    starts = np.arange(_STRETCHES) * times // _STRETCHES
    for _ in range(_NEWTON_STEPS):
        turned = cross * _turns(drift, cycles, times)
        sums = turned.sum(1, keepdims=True)
        coherence = np.abs(sums) ** 2
        if _log_likelihood(coherence, times).sum() < _COHERENT * (bands + _STRETCHES):
            return Drift(0.0, np.inf)
        # A weighted regression of the phase that is left on time, with an offset for each band.
        weighted = turned * sums.conj() / (1 - _HIGHEST_COHERENCE * np.minimum(coherence, 1))
        weights = weighted.real
        middles = np.sum(weights * phases, axis=1) / (weights.sum(1) + 1e-300)
        centred = phases - middles[:, None]
        gradients, curvatures = weighted.imag * centred, weights * centred**2
        if curvatures.sum() <= 0:
            return Drift(0.0, np.inf)
        drift -= gradients.sum() / curvatures.sum()
    by_band = _jackknife(gradients.sum(1), curvatures.sum(1))
    by_time = _jackknife(*(np.add.reduceat(x.sum(0), starts) for x in (gradients, curvatures)))
    error = max(by_band, by_time, 1 / np.sqrt(2 * times * curvatures.sum()))
    return Drift(float(drift), float(error))


def _coarse_drift(cross: Envelopes, cycles: Float[np.ndarray, " band"]) -> float:
    """The likeliest drift on a grid, or zero if it rests on one band, as with two close tones."""
    from scipy.fft import ifft

    times = cross.shape[1]
    reach = int(4 * min(_LARGEST_DRIFT * cycles[-1], times / 2))
    grid = np.arange(-reach, reach + 1) / (4 * cycles[-1])  # quarter turns of the highest band
    coherences = np.abs(ifft(cross, 4 * times, axis=1, norm="forward")) ** 2
    places = np.rint(4 * np.outer(cycles, grid)).astype(int) % (4 * times)
    likelihoods = _log_likelihood(np.take_along_axis(coherences, places, axis=1), times)
    best = likelihoods.sum(0).argmax()
    gains = likelihoods[:, best] - likelihoods[:, reach]
    return float(grid[best]) if gains.sum() - gains.max() > _SIGNIFICANT**2 / 2 else 0.0


def _jackknife(gradients: np.ndarray, curvatures: np.ndarray) -> float:
    """An estimate's error, from how far it moves when each part of the data is left out."""
    rest = curvatures.sum() - curvatures
    return float(np.linalg.norm(gradients / rest)) if (rest > 0).all() else np.inf
