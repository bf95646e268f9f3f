"""One mode's free decay, with a frequency and a damping that depend on its amplitude.

The signal is `a cos(phase)`. The rates of `log a` and of the phase are polynomials in `a`, with a
term in `1 / a` for dry friction and preload. It is fitted to the lines of the mode's band, so no
filter or Hilbert transform touches the record's ends.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsid._analysis.modal.descent import descend, inverse
from jaxsid._analysis.modal.request import Band
from jaxsid._compile.compiled import compiled, compiled_with_static
from jaxsid._core.errors import InputError
from jaxsid._core.types import Array, Signal
from jaxsid._likelihood.residuals.correlation import fast_length
from jaxsid._likelihood.residuals.lines import as_complex, as_real, leakage_terms, local_scatter

_FEWEST_TERMS, _MOST_TERMS = 4, 9
_STEPS = 400  # over the record, of the amplitude's equation
_CLEAR, _LEAST = 3.0, 0.01  # a decay ends at this multiple of the noise, or this share of its start
_FEWEST_CYCLES = 5

# Time runs from 0 to 1. The first column has log a and the phase at 0, and the others their rates.
Coefficients = Float[Array, "2 term+1"]


def rates(coefficients: Coefficients, a: Array) -> Array:
    """Of `log a` and of the phase, for amplitudes as shares of the largest."""
    x, terms = 2 * jnp.clip(a, 0, 1.5) - 1, [jnp.ones_like(a)]
    terms += [x]
    while len(terms) < _MOST_TERMS - 1:
        terms.append(2 * x * terms[-1] - terms[-2])
    return jnp.stack([_LEAST / (a + _LEAST), *terms], axis=-1) @ coefficients[:, 1:].T


def _signal(coefficients: Coefficients, t: Float[Array, " sample"]) -> Float[Array, " sample"]:
    def equation(state: Array) -> Array:
        return rates(coefficients, jnp.exp(state[0]))

    def step(state: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        first = equation(state) / _STEPS
        second = equation(state + first / 2) / _STEPS
        third = equation(state + 3 * second / 4) / _STEPS
        return state + (2 * first + 3 * second + 4 * third) / 9, (state, first)

    states, rates_at_steps = jax.lax.scan(step, coefficients[:, 0], length=_STEPS + 1)[1]
    i = jnp.minimum(t * _STEPS, _STEPS - 1).astype(int)
    s, change = (t * _STEPS - i)[:, None], states[i + 1] - states[i]
    bend = (1 - s) * (rates_at_steps[i] - change) - s * (rates_at_steps[i + 1] - change)
    log_a, phase = (states[i] + s * change + s * (1 - s) * bend).T
    return jnp.exp(log_a) * jnp.cos(phase)


@compiled
def _with_jacobian(coefficients: Coefficients, t: Array) -> Float[Array, "sample unknown+1"]:
    jacobian, y = jax.jacfwd(lambda c: (_signal(c, t),) * 2, has_aux=True)(coefficients)
    return jnp.column_stack([jacobian.reshape(len(t), -1), y])


@dataclass(frozen=True, eq=False)
class Decay:
    """Its loss is the negative log likelihood at the best noise level."""

    y: Signal
    lines: Int[np.ndarray, " line"]
    leakage: Float[np.ndarray, "value term"]
    coefficients: np.ndarray
    terms: int

    @property
    def free(self) -> np.ndarray:
        return np.tile(np.arange(_MOST_TERMS + 1) <= self.terms, 2)

    @cached_property
    def augmented(self) -> Float[np.ndarray, "value unknown+1"]:
        """[Jacobian, residual] in the band."""
        count = len(self.y)
        t = np.minimum(np.arange(1 << (count - 1).bit_length()) / count, 1)  # few lengths compile
        augmented = np.array(_with_jacobian(self.coefficients, t))[
            :count, np.append(self.free, True)
        ]
        augmented[:, -1] -= self.y
        with np.errstate(all="ignore"):
            values = np.asarray(as_real(np.fft.rfft(augmented, axis=0, norm="ortho")[self.lines]))
            return values - self.leakage @ (self.leakage.T @ values)

    @property
    def variance(self) -> float:
        dof = len(self.augmented) - self.leakage.shape[1] - self.free.sum()
        return float(self.augmented[:, -1] @ self.augmented[:, -1] / dof + 1e-14 * self.y.var())

    @property
    def loss(self) -> float:
        return (
            len(self.augmented)
            / 2
            * np.log(self.augmented[:, -1] @ self.augmented[:, -1] + 1e-14 * self.y @ self.y)
        )

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        gram = self.augmented.T @ self.augmented / self.variance
        return gram[-1, :-1], gram[:-1, :-1]

    def moved(self, step: np.ndarray) -> Self:
        coefficients = self.coefficients.copy()
        coefficients.flat[self.free] += step
        return type(self)(self.y, self.lines, self.leakage, coefficients, self.terms)

    def settled(self, terms: int) -> Self:
        start = type(self)(self.y, self.lines, self.leakage, self.coefficients, terms)
        return descend(start, 40, lambda old, new: old.loss - new.loss < 0.01)

    def covariance(self) -> np.ndarray:
        """With the noise as it is near the mode, if that is more than in the whole band."""
        plain = inverse(self.derivatives()[1], 1e-14)
        augmented = as_complex(self.augmented / np.sqrt(self.variance))[:, None]
        local = plain @ local_scatter(augmented, plain).variance @ plain
        return plain * max(np.mean(np.diag(local) / np.diag(plain)), 1)


class DecayCurve(NamedTuple):
    amplitude: Float[np.ndarray, " point"]
    values: Float[np.ndarray, "2 point"]  # frequency and damping
    errors: Float[np.ndarray, "2 point"]
    misfit: float  # what is left near the mode beyond noise, as a share of the signal


def band_of_strongest(y: Signal, dt: float) -> Band:
    """About the highest peak, and no more than half way to any other."""
    from scipy.ndimage import uniform_filter1d
    from scipy.signal import find_peaks

    f, size = np.fft.rfftfreq(len(y), dt), np.abs(np.fft.rfft(y - y.mean()))
    size[:3] = 0
    top = size.argmax()
    size = uniform_filter1d(size, 1 + 2 * (top // 100))
    peaks, _ = find_peaks(
        np.log(size + 1e-3 * size.max()), prominence=np.log(3), height=np.log(0.03 * size.max())
    )
    others = f[peaks[np.abs(peaks - top) > 0.05 * top + 2]]
    edges = (others + f[top]) / 2
    return edges[others < f[top]].max(initial=0.5 * f[top]), edges[others > f[top]].min(
        initial=1.5 * f[top]
    )


def _lines(count: int, dt: float, band: Band) -> np.ndarray:
    f = np.fft.rfftfreq(count, dt)[: (count + 1) // 2]
    return np.flatnonzero((f > 0) & (f >= band[0]) & (f <= band[1]))


def _analytic(y: Signal, dt: float, band: Band) -> np.ndarray:
    """A first look, which is wrong near the ends."""
    size = fast_length(2 * len(y))
    lines, spectrum = _lines(size, dt, band), np.zeros(size, complex)
    spectrum[lines] = 2 * np.fft.fft(y - y.mean(), size)[lines]
    return np.fft.ifft(spectrum)[: len(y)]


def _length(y: Signal, z: np.ndarray, dt: float, band: Band) -> int:
    """The samples before the decay sinks into the noise."""
    from scipy.ndimage import uniform_filter1d

    late = y[len(y) // 2 :]
    lines = _lines(len(late), dt, band)
    power = np.abs(np.fft.rfft(late * np.hanning(len(late)), norm="ortho")[lines]) ** 2
    noise = np.sqrt(np.median(power) / 0.26 * 4 * len(lines) / len(late)) if len(lines) else 0
    envelope = uniform_filter1d(np.abs(z), len(y) // 50 + 1)
    sunk = np.flatnonzero(envelope < max(_CLEAR * noise, _LEAST * envelope.max()))
    sunk = sunk[sunk > envelope.argmax()]
    return int(sunk[0]) if len(sunk) else len(y)


def _start(z: np.ndarray) -> np.ndarray:
    """By regression of the logarithm on the integrals of each term, away from the ends."""
    from scipy.ndimage import uniform_filter1d

    count, coefficients = len(z), np.zeros((2, _MOST_TERMS + 1))
    a = uniform_filter1d(np.abs(z), count // 20 + 1).clip(_LEAST)
    inner = slice(count // 15, -count // 15)
    for row, values in enumerate((np.log(np.abs(z) + 1e-9), np.unwrap(np.angle(z)))):
        x = 2 * a - 1
        terms = [np.ones(count), x, 2 * x**2 - 1][: 2 + row]
        design = np.column_stack([np.ones(count), np.cumsum(terms, axis=1).T / count]) * a[:, None]
        found = np.linalg.lstsq(design[inner], (a * values)[inner])[0]
        coefficients[row, [0, 2, 3, 4][: 3 + row]] = found
    return coefficients


def fit_decay(y: Signal, dt: float, band: Band, order: int, points: int) -> DecayCurve:
    """`order` says which derivative of displacement `y` is."""
    z = _analytic(y, dt, band)
    count = _length(y, z, dt, band)
    y, z, lines = y[:count], z[:count], _lines(count, dt, band)
    cycles = np.ptp(np.unwrap(np.angle(z))) / (2 * np.pi)
    if cycles < _FEWEST_CYCLES or len(lines) < 2 * _FEWEST_TERMS + 2:
        raise InputError(
            f"From {band[0]:.4g} to {band[1]:.4g} Hz the record has {cycles:.0f} cycles above its "
            f"noise, on {len(lines)} lines, which is too few for a backbone. Check or widen `band`."
        )
    scale = np.abs(z).max()
    fit = Decay(y / scale, lines, leakage_terms(lines), _start(z / scale), _FEWEST_TERMS)
    best = fit = fit.settled(_FEWEST_TERMS)
    while fit.terms < min(_MOST_TERMS, best.terms + 2, len(lines) // 3):
        fit = fit.settled(fit.terms + 1)
        best = min(best, fit, key=lambda each: each.loss + 3 * each.terms)
    if best.terms < fit.terms:  # a term too weak to be chosen would still bias the rest
        best = best.settled(best.terms + 1)
    return _curve(best, scale, count * dt, order, points)


@compiled_with_static("points")
def _along(coefficients: Coefficients, order: int, points: int) -> tuple[Array, Array, Array]:
    """Amplitudes from the last to the first; frequency and damping there; and their Jacobian."""

    def step(log_a: Array, _: None) -> tuple[Array, None]:
        return log_a + rates(coefficients, jnp.exp(log_a))[0] / _STEPS, None

    fall, speed = rates(coefficients, jnp.exp(coefficients[0, 0]))
    first = coefficients[0, 0] + fall * 2 * np.pi / speed  # less than a cycle shows no frequency
    last = jnp.maximum(jax.lax.scan(step, coefficients[0, 0], length=_STEPS)[0], np.log(_LEAST))
    a = jnp.linspace(jnp.exp(last), jnp.exp(first), points)

    def values(coefficients: Coefficients) -> Array:
        found, by_log = jax.jvp(partial(rates, coefficients), (a,), (a,))
        # Damping takes away the action, which goes as the frequency times displacement squared.
        speed = found[:, 1]
        fall = found[:, 0] * (1 + (0.5 - order) * by_log[:, 1] / speed)
        return jnp.stack([jnp.hypot(fall, speed), -fall / jnp.hypot(fall, speed)])

    return a, values(coefficients), jax.jacfwd(values)(coefficients).reshape(2, points, -1)


def _curve(fit: Decay, scale: float, duration: float, order: int, points: int) -> DecayCurve:
    a, values, jacobian = map(np.asarray, _along(fit.coefficients, order, points))
    jacobian, units = jacobian[..., fit.free], np.array([[1 / (2 * np.pi * duration)], [1]])
    errors = np.sqrt(np.abs((jacobian @ fit.covariance() * jacobian).sum(-1)))
    power = np.abs(as_complex(fit.augmented[:, -1])) ** 2
    beyond_noise = max(power.sum() - 1.5 * len(power) * np.median(power) / np.log(2), 0)
    signal = np.abs(np.fft.rfft(fit.y, norm="ortho")[fit.lines]) ** 2
    return DecayCurve(
        scale * a, units * values, units * errors, float(np.sqrt(beyond_noise / signal.sum()))
    )
