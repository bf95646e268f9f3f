"""What a residual by frequency shows of its noise: its size by line, and its correlation.

Residuals are complex, as (line, channel), and zero where nothing was measured.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxsid._compile.tracing import numpy_for
from jaxsid._core.types import Array
from jaxsid._likelihood.quadratic import Scatter
from jaxsid._likelihood.residuals.correlation import chi_square_limit

Residual = Complex[np.ndarray, "line channel"]
ByLine = Float[np.ndarray, "line channel"]
ByChannelAndLine = Float[np.ndarray, "channel line"]

_LINES_PER_KNOT, _MOST_KNOTS = 40, 16
_UPDATES = 100
_CHANCE = 1e-3  # of a false alarm
_CLEAR = 4.0  # standard deviations
_NEARBY = 15  # lines, over which a local covariance is averaged
_HALF_ORDER, _MANY_LINES = 3, 100  # of the differences that show the noise of so many lines
# Of the record's length: the time at which those differences see nothing. A misfit is largest
# somewhat after the start, and at this time they still pass under 1e-4 of the start's power.
_BLIND_AT = 0.12
WINDOW_LAGS = 2  # lines over which a window correlates the noise


def as_real(values: Array) -> Array:
    """The real parts, and then the imaginary ones."""
    join = np.concatenate if isinstance(values, np.ndarray) else jnp.concatenate
    return join([values.real, values.imag])


def as_complex(values: Array) -> np.ndarray:
    real, imaginary = np.split(np.asarray(values), 2)
    return real + 1j * imaginary


def likelier_profile(
    r: Residual,
    signals: Sequence[np.ndarray],
    seen: Bool[np.ndarray, "line channel"],
    profile: ByLine,
) -> ByLine | None:
    """The noise's size by line, up to a factor; or None if `profile` is about as likely.

    Its variance is a broken line over frequency, plus a multiple of each squared signal, as
    (line, channel). Give a model's, since weights from measured ones would bias the fit.
    """
    knots = min(len(r) // _LINES_PER_KNOT + 1, _MOST_KNOTS)
    places = np.linspace(0, knots - 1, len(r))
    hats = np.maximum(1 - np.abs(places[:, None] - np.arange(knots)), 0)
    chosen = np.flatnonzero(seen.sum(0) >= _LINES_PER_KNOT)
    used = seen[:, chosen].T
    squares, *powers = (np.abs(x[:, chosen].T) ** 2 for x in (r, *signals))
    shapes = [power / (power.mean(1, keepdims=True) + 1e-300) for power in powers]
    variance = _likeliest_variance(hats, shapes, squares * used, used)
    gain = _loss(squares, profile[:, chosen].T ** 2, used) - _loss(squares, variance, used)
    is_likelier = 2 * gain > chi_square_limit(knots + len(shapes), _CHANCE)
    if not is_likelier.any():
        return None
    better, sizes = profile.copy(), np.sqrt(variance / variance.mean(1, where=used, keepdims=True))
    better[:, chosen[is_likelier]] = sizes[is_likelier].T
    return better


def _loss(squares: ByChannelAndLine, variance: ByChannelAndLine, used: np.ndarray) -> np.ndarray:
    """By channel, the negative log likelihood at the best common factor, but for a constant."""
    level = np.mean(squares / variance, axis=1, where=used)
    return used.sum(1) * np.log(level) + np.log(variance).sum(1, where=used)


def _likeliest_variance(
    hats: Float[np.ndarray, "line knot"],
    shapes: Sequence[ByChannelAndLine],
    squares: ByChannelAndLine,
    used: Bool[np.ndarray, "channel line"],
) -> ByChannelAndLine:
    """A weighted sum of the hats and the shapes. Multiplicative updates keep weights positive."""
    knots, mean = hats.shape[1], squares.mean(1, where=used, keepdims=True)

    def combined(weights: Float[np.ndarray, "channel term"]) -> ByChannelAndLine:
        of_shapes = (weights[:, [i]] * shape for i, shape in enumerate(shapes, knots))
        return sum(of_shapes, weights[:, :knots] @ hats.T)

    def sums_by_term(values: ByChannelAndLine) -> Float[np.ndarray, "channel term"]:
        return np.column_stack([values @ hats, *(np.vecdot(values, shape) for shape in shapes)])

    weights = mean * np.ones(knots + len(shapes))
    for _ in range(_UPDATES):
        precision = used / combined(weights)
        ratios = sums_by_term(squares * precision**2) / (sums_by_term(precision) + 1e-300)
        weights = np.maximum(weights * np.sqrt(ratios), 1e-12 * mean)
    return combined(weights)


def rough_part(
    r: Residual, seen: Bool[np.ndarray, "line channel"], is_transform: bool = True
) -> Residual:
    """High differences between lines, which keep independent noise and hardly show a misfit.

    A misfit is smooth over the lines because it dies out in time, as the response does.
    """
    half = _HALF_ORDER if len(r) >= _MANY_LINES else 1
    if len(r) <= 2 * half:
        return r
    is_whole = np.lib.stride_tricks.sliding_window_view(seen, 2 * half + 1, axis=0).all(-1)
    turn = np.exp(2j * np.pi * _BLIND_AT * (is_transform and half > 1) * np.arange(len(r)))[:, None]
    differences = np.diff(r * turn, 2 * half, axis=0) / turn[half:-half]
    inner = np.where(
        is_whole, differences / math.sqrt(math.comb(4 * half, 2 * half)), r[half:-half]
    )
    return np.pad(inner, ((half, half), (0, 0)), "reflect") * seen


def profile_off_the_peaks(
    r: Residual, model: Residual, seen: Bool[np.ndarray, "line channel"]
) -> ByLine:
    """The noise's size by line, as its rough part shows it away from the resonances.

    A misfit gathers at those, and `likelier_profile` takes it for noise, which hides it.
    """
    from scipy.ndimage import maximum_filter1d

    power = np.abs(model) ** 2
    near_peak = maximum_filter1d(power > power.max(0) / 2, 2 * _HALF_ORDER + 1, axis=0)
    used, even = seen & ~near_peak, np.ones(r.shape)
    used |= seen & (used.sum(0) < _LINES_PER_KNOT)
    profile = likelier_profile(rough_part(r, seen), [model], used, even)
    return even if profile is None else profile


def is_windowed(r: Residual) -> bool:
    """Whether most lines follow their neighbours but none further off, as a window makes noise."""
    unit = phases(r)

    def correlation(lag: int) -> float:
        products = unit[lag:] * unit[:-lag].conj()
        return abs(products.sum()) / max(np.count_nonzero(products), 1)

    near, far = correlation(1), correlation(4 * WINDOW_LAGS)
    return near > max(0.2, _CLEAR / math.sqrt(2 * r.size)) and far < near / 2


def phases(z: Residual) -> Residual:
    return z / np.where(z == 0, 1, np.abs(z))


def follows_itself(z: Residual, lag: int) -> Bool[np.ndarray, " channel"]:
    """Whether phases agree between lines this far apart. Phases are blind to uneven noise."""
    products = phases(z[lag:] * z[:-lag].conj())
    return products.real.sum(0) > _CLEAR * np.sqrt(np.abs(products).sum(0))


class _Correlation(NamedTuple):
    """The evidence for it, when residuals are turned by some phases."""

    turn: Residual
    lags: int  # lines over which there is some
    across: bool  # whether there is some between channels
    strength: float


def _find_correlation(z: Residual, turn: Residual) -> _Correlation:
    u, lags, strength = phases(z * turn), 0, 0.0
    while lags < len(z) // 10:
        products = (u[lags + 1 :] * u[: -lags - 1].conj()).real.sum(1)
        score = products.sum() ** 2 / ((products**2).sum() + 1e-300)
        if score < _CLEAR**2:
            break
        lags, strength = lags + 1, strength + score
    pairs = np.triu_indices(z.shape[1], 1)
    counts = (np.abs(u).T @ np.abs(u))[pairs]
    score = 2 * (np.abs(u.T @ u.conj())[pairs] ** 2 / np.maximum(counts, 1)).sum()
    across = bool(len(counts) and score > chi_square_limit(2 * len(counts), _CHANCE))
    return _Correlation(turn, lags, across, strength + across * score / 2)


def correlated_scatter(
    augmented: Complex[np.ndarray, "line channel unknown+1"], model: Residual, inverse: np.ndarray
) -> Scatter | None:
    """B, if the noise is correlated between lines or channels. `augmented` is whitened.

    The covariance is taken as a product of one over lines and one over channels. Noise on an
    output has that form as it is, and noise on an input once the response's phase is taken out.
    """
    from scipy.signal import fftconvolve

    turns = np.ones(model.shape, complex), phases(model).conj()
    found = max(
        (_find_correlation(augmented[..., -1], turn) for turn in turns), key=lambda c: c.strength
    )
    if not found.lags and not found.across:
        return None
    augmented = augmented * found.turn[..., None]
    jacobian, z = augmented[..., :-1], augmented[..., -1]
    # The correlation is measured mostly on the lines that decide the estimates.
    leverage = np.einsum("lci,lci->l", jacobian.conj() @ inverse, jacobian).real
    weights = np.sqrt(leverage.clip(0)) + 1e-300
    z = z * np.sqrt(weights)[:, None]
    mass = np.sqrt(weights @ (z != 0)) + 1e-300
    channels = z.T @ z.conj() / np.outer(mass, mass) / 2
    channels = channels if found.across else np.diag(np.diag(channels))
    channels += np.diag(np.maximum(1 - np.diag(channels).real, 0))  # a given level holds
    lines = _autocorrelation(z, found.lags)
    spread = fftconvolve(channels @ jacobian, lines[:, None, None], "same", axes=0)
    variance = np.tensordot(jacobian.conj(), spread, ((0, 1), (0, 1))).real
    dof = 2 * weights.sum() ** 2 / (weights**2).sum() / (lines**2).sum()
    return Scatter((variance + variance.T) / 2, dof)


def _autocorrelation(z: Residual, lags: int) -> Float[np.ndarray, " lag"]:
    """From -2 `lags` to 2 `lags`, under a flat-topped taper, and with no negative power."""
    shifts = np.arange(2 * lags + 1)
    sums = np.array([np.vdot(z[: len(z) - shift], z[shift:]).real for shift in shifts])
    half = sums / sums[0] * np.minimum(1, (2 * lags + 1 - shifts) / (lags + 1))
    power = np.fft.fft(np.concatenate([half, half[:0:-1]])).real.clip(0.05)
    return np.fft.fftshift(np.fft.ifft(power).real)


def local_scatter(
    augmented: Complex[np.ndarray, "line channel unknown+1"], inverse: np.ndarray
) -> Scatter:
    """B, if lines are independent and the residual's covariance changes slowly between them."""
    from scipy.ndimage import uniform_filter1d

    jacobian, z = augmented[..., :-1], augmented[..., -1]
    covariance = uniform_filter1d(z[:, :, None] * z[:, None].conj(), _NEARBY, axis=0) / 2
    variance = np.tensordot(jacobian.conj(), covariance @ jacobian, ((0, 1), (0, 1))).real
    leverage = np.einsum("lci,lci->l", jacobian.conj() @ inverse, jacobian).real
    weights = uniform_filter1d(leverage, _NEARBY)
    return Scatter(variance, 2 * weights.sum() ** 2 / ((weights**2).sum() + 1e-300))


def leakage_terms(lines: np.ndarray) -> Float[np.ndarray, "value term"]:
    """Orthonormal columns for what leaks into a band through a record's ends; real parts first."""
    powers = (1j * lines[:, None] / lines.mean()) ** np.arange(-2, 3)
    return np.linalg.qr(np.concatenate([powers.real, powers.imag]))[0]


def rms_by_channel(values: Array, seen: Array) -> Float[Array, " channel"]:
    xp = numpy_for(values, seen)
    return xp.sqrt((xp.abs(values) ** 2 * seen).sum(0) / seen.sum(0))
