"""What a fit of the principal components says about each pole, at every channel."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._analysis.modal.ambient.bands import Zoom
from jaxsid._analysis.modal.ambient.innovations import InnovationFit
from jaxsid._analysis.modal.descent import inverse
from jaxsid._analysis.modal.poles import Pole, chance_gain, frequency_and_damping, mac

_SHARED = 0.1  # of a channel's background, that is taken as its own however alike the channels are
_FAINT = 2.0  # the prominence under which a pole is doubtful
_TAILS = 2.5  # a peak's share of information that each smooth term takes, per half-width over span
_ALIKE = 0.9  # the MAC from which engineers take two shapes as one


class Regression(NamedTuple):
    """All channels, regressed on the states and innovations of the principal ones."""

    shapes: Complex[np.ndarray, "channel pole"]
    direct: Complex[np.ndarray, "channel principal"]
    left: Float[np.ndarray, " channel"]  # the variance that remains
    variances: Float[np.ndarray, " pole"]  # of a shape's value, for unit variance of that


class Peaks:
    """The poles of a fit, by their index in it. Nothing here grows as the channels' square."""

    def __init__(self, fit: InnovationFit, zoom: Zoom) -> None:
        self.fit, self.zoom = fit, zoom
        self.eigenvalues = zoom.in_hertz(fit.model.eigenvalues)
        self.innovations, self.states = fit.spectra()
        regressors = np.column_stack([self.states, self.innovations])
        adjoint = regressors.conj().T
        covariance = inverse(adjoint @ regressors, 1e-14)
        found = covariance @ (adjoint @ zoom.y)
        left = np.mean(np.abs(zoom.y - regressors @ found) ** 2, axis=0)
        shapes, direct = np.split(found.T, [len(fit)], axis=1)
        self.channels = Regression(shapes, direct, left, np.diag(covariance).real)
        self.state_powers = np.mean(np.abs(self.states) ** 2, axis=0)

    @cached_property
    def poles(self) -> list[Pole]:
        covariance = inverse(self.fit.derivatives()[1])
        return [self._pole(i, covariance) for i in range(len(self.fit))]

    @property
    def powers(self) -> Float[np.ndarray, " pole"]:
        """Each pole's mean square response, summed over the scaled channels."""
        return self.state_powers * np.sum(np.abs(self.channels.shapes) ** 2, axis=0)

    def are_alike(self, i: int, j: int) -> bool:
        return mac(self.channels.shapes[:, i], self.channels.shapes[:, j]) > _ALIKE

    def modal_response(self, i: int, lines: slice) -> Complex[np.ndarray, " line"]:
        """The data, through the spatial filter that best parts a pole from all else near it."""
        return self.zoom.y[lines] @ self._spatial_filters[i].conj()

    def densities(self, f: Float[np.ndarray, " line"]) -> Float[np.ndarray, "line channel"]:
        """The fitted spectral density of each scaled channel."""
        eigenvalues, _, gains = self.fit.model
        s = self.zoom.from_hertz(1j * f)
        factors = np.linalg.cholesky(self.fit.covariance_at(s.imag))
        densities = np.tile(self.channels.left, (len(f), 1))
        for column in np.moveaxis(factors, 2, 0):
            states = column @ gains[:, :-1].T / (s[:, None] - eigenvalues)
            response = column @ self.channels.direct.T + states @ self.channels.shapes.T
            densities += np.abs(response) ** 2
        return densities

    @cached_property
    def _spatial_filters(self) -> list[Complex[np.ndarray, " channel"]]:
        return [self._spatial_filter(i) for i in range(len(self.fit))]

    def _spatial_filter(self, i: int) -> Complex[np.ndarray, " channel"]:
        """A pole's shape, divided by the covariance of everything else at its frequency."""
        (eigenvalues, _, gains), (shapes, direct, left, _) = self.fit.model, self.channels
        others, angle = np.arange(len(eigenvalues)) != i, eigenvalues[i].imag
        through = shapes[:, others] / (1j * angle - eigenvalues[others]) @ gains[others, :-1]
        rest = (direct + through) @ np.linalg.cholesky(self.fit.covariance_at(np.array([angle]))[0])
        own = left + _SHARED * (left + np.sum(np.abs(rest) ** 2, axis=1))
        # Woodbury's identity, for the covariance `rest rest^H + diag(own)`.
        scaled = rest / own[:, None]
        core = np.eye(rest.shape[1]) + rest.conj().T @ scaled
        return shapes[:, i] / own - scaled @ np.linalg.solve(core, scaled.conj().T @ shapes[:, i])

    def _pole(self, i: int, covariance: np.ndarray) -> Pole:
        fit, zoom, eigenvalue = self.fit, self.zoom, self.eigenvalues[i]
        principal, count = fit.model.shapes.shape
        unsteadiness = self._unsteadiness(i)
        widening = unsteadiness * (1 + _TAILS * abs(eigenvalue.real) * (fit.terms - 1) / zoom.width)
        variance = covariance[i - count, i - count].real * widening / 2
        variance *= (zoom.width / (2 * np.pi)) ** 2
        of_shape = slice(i, principal * count, count)
        prominence, gain = self._standing(i)
        return Pole(
            *frequency_and_damping(eigenvalue, variance * np.eye(2)),
            self.channels.shapes[:, i] * zoom.scales,
            np.sqrt(widening) * self._shape_error(i, covariance[of_shape, of_shape]),
            gain / unsteadiness / chance_gain(2 * principal, fit.count),
            prominence < _FAINT,
            is_tone=False,
        )

    def _unsteadiness(self, i: int) -> float:
        """The factor by which forces of a varying level raise a pole's variances."""
        from scipy.fft import ifft, next_fast_len

        force, length = (
            self.innovations @ self.fit.model.gains[i, :-1],
            next_fast_len(self.fit.count),
        )
        state_power, force_power = (
            np.abs(ifft(x, length)) ** 2 for x in (self.states[:, i], force)
        )
        independent = state_power.mean() * force_power.mean() + 1e-300
        return max(np.mean(state_power * force_power) / independent, 1)

    def _shape_error(self, i: int, of_principal: np.ndarray) -> float:
        """Of each value at unit length, from the covariance of its principal components."""
        shapes, direct, left, variances = self.channels
        shape, direct = shapes[:, i] * self.zoom.scales, direct * self.zoom.scales[:, None]
        length = np.linalg.norm(shape) + 1e-300
        unit = shape / length
        across = direct - np.outer(unit, unit.conj() @ direct)
        variance = np.sum(across @ of_principal * across.conj()).real
        variance += variances[i] * (left * self.zoom.scales**2) @ (1 - np.abs(unit) ** 2)
        return float(np.sqrt(max(variance, 0) / (2 * max(len(shape) - 1, 1))) / length)

    def _standing(self, i: int) -> tuple[float, float]:
        """A pole's prominence, and about what it gains in log likelihood."""
        count = self.fit.count
        lines = max(-self.fit.model.eigenvalues[i].real * count / 2, 1)  # that would hold its power
        ratio = np.vdot(self.channels.shapes[:, i], self._spatial_filters[i]).real
        ratio *= self.state_powers[i] * count / lines
        return float(np.sqrt(ratio)), lines * (np.sqrt(1 + ratio) - 1) ** 2
