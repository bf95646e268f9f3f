"""The poles of a record whose causes are unknown and broadband."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._data.record import Record
from jaxsid._errors import InputError
from jaxsid._methods.modal_analysis.descent import descend, inverse
from jaxsid._methods.modal_analysis.innovations import Innovations
from jaxsid._methods.modal_analysis.poles import (
    Analysis,
    Curve,
    Pole,
    Roots,
    chance_gain,
    frequency_and_damping,
    shape_error,
    too_many,
)
from jaxsid._methods.modal_analysis.request import Band, Request
from jaxsid._methods.modal_analysis.subspace import Series, realizations

_KIND = "ambient records"
_FEWEST_LINES, _LINES_PER_CHANNEL = 100, 60
_WIDEST_RATIO = 20  # of the ends of a band that is fitted whole
_MARGIN = 0.06  # of the band's width, added at each end, for the skirts of modes there
_MOST_CHANNELS = 10  # principal components that poles are found from
_DITHER = 1e-4  # of each channel's RMS; without any noise, one force makes channels dependent
_SHARED = 0.1  # of a channel's background, that is taken as its own however alike the channels are
_FAINT = 2.0  # the prominence under which a pole is doubtful
_STEADY = 0.3  # e-foldings over the record, under which a pole is a tone
_TAILS = 2.5  # a peak's share of information that each smooth term takes, per half-width over span
_MOST_STEPS = 20
_CURVE_POINTS = 1500


class Zoom(NamedTuple):
    """The lines of a band, and of a margin at each end."""

    y: Series  # each channel has an RMS of one
    scales: Float[np.ndarray, " channel"]
    f: Float[np.ndarray, " line"]
    width: float

    @staticmethod
    def of(y: Float[np.ndarray, "sample channel"], dt: float, band: Band) -> "Zoom":
        f = np.fft.rfftfreq(len(y), dt)[1 : (len(y) + 1) // 2]
        low, high = max(band[0], 0), min(band[1], f[-1])
        if (count := ((f >= low) & (f <= high)).sum()) < _FEWEST_LINES:
            raise InputError(
                f"The band holds {count} lines of an ambient record, and modes need "
                f"{_FEWEST_LINES}. Widen `band`, or record for longer."
            )
        margin = _MARGIN * (high - low)
        lines = np.flatnonzero((f >= max(low - margin, low / 2)) & (f <= high + margin))
        spectrum = np.fft.rfft(y, axis=0)[lines + 1] * np.sqrt(2 * dt / len(y))  # a PSD's root
        scales = np.sqrt(np.mean(np.abs(spectrum) ** 2, axis=0))
        dither = np.random.default_rng(0).standard_normal((*spectrum.shape, 2)) @ [1, 1j]
        return Zoom(spectrum / scales + _DITHER * dither, scales, f[lines], len(lines) * f[0])

    def in_hertz(self, roots: np.ndarray) -> Roots:
        return self.width * roots / (2 * np.pi) + 1j * (self.f[0] - self.width / len(self.f) / 2)


def analyse_ambient(record: Record, request: Request, title: str) -> Analysis:
    band = request.band
    channels = {name: y for name, y in record.outputs.items() if np.ptp(y)}
    y = np.column_stack(list(channels.values()))
    parts = [
        _in_band(y, record.dt, part, list(channels)) for part in _sub_bands(y, record.dt, band)
    ]
    curves = [
        Curve(name + title, *np.hstack([part.curves[c][1:] for part in parts]))
        for c, name in enumerate(channels)
    ]
    return Analysis(
        _KIND,
        (parts[0].band[0], parts[-1].band[1]),
        tuple(channels),
        np.linalg.norm([part.scales for part in parts], axis=0),
        [pole for part in parts for pole in part.poles],
        [entry for part in parts for entry in part.by_order],
        curves,
        [one for part in parts for one in part.diagnostics],
    )


def _sub_bands(y: Float[np.ndarray, "sample channel"], dt: float, band: Band) -> list[Band]:
    """A subspace fit sees too few cycles of modes far below its top. Bands meet in valleys."""
    from scipy.ndimage import uniform_filter1d

    f = np.fft.rfftfreq(len(y), dt)
    power = (np.abs(np.fft.rfft(y / y.std(0), axis=0)) ** 2).sum(1)
    ends = [min(band[1], f[-1])]
    while (top := ends[0] / _WIDEST_RATIO) > max(band[0], 3 * _FEWEST_LINES * f[1]):
        between = np.flatnonzero((f > 1.5 * top) & (f < 2.5 * top))
        smooth = uniform_filter1d(power, len(between) // 4)
        ends.insert(0, f[between[smooth[between].argmin()]])
    return list(itertools.pairwise([band[0], *ends]))


def _in_band(y: np.ndarray, dt: float, band: Band, names: list[str]) -> Analysis:
    zoom = Zoom.of(y, dt, band)
    most = int(np.clip(len(zoom.y) // _LINES_PER_CHANNEL, 1, _MOST_CHANNELS))
    principal = np.linalg.svd(zoom.y, full_matrices=False)[0][:, :most]
    principal *= np.sqrt(len(principal))
    first, by_order = realizations(principal)
    y, f = zoom.y, zoom.f
    inside = (f >= band[0]) & (f <= band[1])
    low, high = f[inside][[0, -1]]
    poles, densities = [], np.ones(y.shape)
    if len(first.roots):
        fit = descend(Innovations.of(principal, first), _MOST_STEPS, _has_settled)
        whole = _Channels.of(fit, y)
        poles = [pole for pole in _poles(fit, whole, zoom, y) if low <= pole.frequency <= high]
        densities = whole.densities(fit)
    curves = [
        _curve(name, f[inside], np.abs(y[inside, c]) ** 2, densities[inside, c], scale)
        for c, (name, scale) in enumerate(zip(names, zoom.scales, strict=True))
    ]
    orders = [(len(r), r[(low < r.imag) & (r.imag < high)]) for r in map(zoom.in_hertz, by_order)]
    diagnostics = list(too_many(len(first.roots)))
    return Analysis(
        _KIND, (low, high), tuple(names), zoom.scales, poles, orders, curves, diagnostics
    )


def _has_settled(old: Innovations, new: Innovations) -> bool:
    """The background would go on gaining a little for long, without moving any mode."""
    before, roots = old.model.roots, new.model.roots
    errors = np.sqrt(2 * np.abs(roots.real) / new.count) + 0.1 / new.count
    return old.loss - new.loss < 0.2 or (np.abs(roots - before) < 0.03 * errors).all()


class _Channels(NamedTuple):
    """All channels, regressed on the states and innovations of the principal ones."""

    shapes: Complex[np.ndarray, "channel pole"]
    direct: Complex[np.ndarray, "channel principal"]
    left: Float[np.ndarray, " channel"]  # the variance that remains
    spread: Float[np.ndarray, " pole"]  # of a shape's value, for unit variance of that

    @staticmethod
    def of(fit: Innovations, y: Series) -> "_Channels":
        causes = np.column_stack(fit.spectra[::-1])
        spread = inverse(causes.conj().T @ causes, 1e-14)
        found = spread @ (causes.conj().T @ y)
        left = np.mean(np.abs(y - causes @ found) ** 2, axis=0)
        shapes, direct = np.split(found.T, [len(fit)], axis=1)
        return _Channels(shapes, direct, left, np.diag(spread).real)

    def response(self, fit: Innovations, s: complex, kept: np.ndarray) -> np.ndarray:
        """To innovations of unit covariance, through the `kept` poles."""
        roots, _, gains = fit.model
        through = self.shapes[:, kept] / (s - roots[kept]) @ gains[kept, :-1]
        return (self.direct + through) @ np.linalg.cholesky(fit.covariance_at(np.imag([s]))[0])

    def densities(self, fit: Innovations) -> Float[np.ndarray, "line channel"]:
        roots, _, gains = fit.model
        s = 2j * np.pi * (np.arange(fit.count) + 0.5) / fit.count
        covariances, found = fit.covariance_at(s.imag), []
        for shape, direct, left in zip(self.shapes, self.direct, self.left, strict=True):
            response = direct + shape / (s[:, None] - roots) @ gains[:, :-1]
            found.append(
                left + np.einsum("li,lij,lj->l", response, covariances, response.conj()).real
            )
        return np.column_stack(found)


def _poles(fit: Innovations, whole: _Channels, zoom: Zoom, y: Series) -> Iterator[Pole]:
    roots, shapes, gains = fit.model
    (principal, count), covariance = shapes.shape, inverse(fit.slopes()[1])
    e, states = (np.fft.ifft(x, axis=0, norm="ortho") for x in fit.spectra)
    for i, root in enumerate(zoom.in_hertz(roots)):
        power, kicks = np.abs(states[:, i]) ** 2, np.abs(e @ gains[i, :-1]) ** 2
        widening = max(np.mean(power * kicks) / (power.mean() * kicks.mean()), 1)  # if unsteady
        widening *= 1 + _TAILS * abs(root.real) * (fit.terms - 1) / zoom.width
        variance = covariance[i - count, i - count].real * widening / 2
        variance *= (zoom.width / (2 * np.pi)) ** 2
        of_shape = covariance[i : shapes.size : count, i : shapes.size : count]
        of_shape = whole.direct @ of_shape @ whole.direct.conj().T
        of_shape += np.diag(whole.left * whole.spread[i])
        shape = whole.shapes[:, i] * zoom.scales
        prominence, gain = _standing(fit, whole, i, power.mean())
        yield Pole(
            *frequency_and_damping(root, variance * np.eye(2)),
            shape,
            shape_error(shape, widening * of_shape * np.outer(zoom.scales, zoom.scales)),
            gain / chance_gain(2 * principal, fit.count),
            prominence < _FAINT,
            _is_tone(roots[i], y @ whole.shapes[:, i].conj()),
        )


def _standing(fit: Innovations, whole: _Channels, i: int, power: float) -> tuple[float, float]:
    """A pole's prominence, and about what it gains in log likelihood."""
    root, shape = fit.model.roots[i], whole.shapes[:, i]
    rest = whole.response(fit, 1j * root.imag, np.arange(len(fit)) != i)
    rest = rest @ rest.conj().T + np.diag(whole.left)
    rest += _SHARED * np.diag(np.diag(rest))
    lines = max(-root.real * fit.count / 2, 1)  # that would hold its power, at its peak
    ratio = np.vdot(shape, np.linalg.solve(rest, shape)).real * power * fit.count / lines
    gain = lines * (np.sqrt(1 + ratio) - 1) ** 2
    return float(np.sqrt(ratio)), gain


def _is_tone(root: complex, spectrum: Complex[np.ndarray, " line"]) -> bool:
    """A machine's speed may wander, but its amplitude does not fade as a random mode's does."""
    count = len(spectrum)
    decays = -root.real * count
    lines = np.arange(count) + 0.5 - root.imag * count / (2 * np.pi)
    near = np.exp(-((lines / (10 + 2 * abs(decays))) ** 4))
    envelope = np.abs(np.fft.ifft(spectrum * near))[count // 20 : -count // 20]  # the ends ring
    usual = 0.52 * np.sqrt(abs(decays) / (abs(decays) + 3))  # Rayleigh's, in a long record
    return decays < _STEADY or envelope.std() < 0.4 * usual * envelope.mean()


def _curve(name: str, f: np.ndarray, data: np.ndarray, model: np.ndarray, scale: float) -> Curve:
    """Roots of spectral densities, averaged over nearby lines."""
    starts = np.arange(0, len(f), max(len(f) // _CURVE_POINTS, 2))
    counts = np.diff(starts, append=len(f))
    f, data, model = (np.add.reduceat(x, starts) / counts for x in (f, data, model))
    return Curve(name, f, scale * np.sqrt(data), scale * np.sqrt(model))
