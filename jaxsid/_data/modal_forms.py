"""Frequency responses as sums over modes: what a modal analysis hands to a modal model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

Response = Complex[np.ndarray, "line output input"]


def delayed(values: Response, f: np.ndarray, lags: np.ndarray) -> Response:
    return values * np.exp(-2j * np.pi * f[:, None, None] * lags[:, None])


class RealForm(NamedTuple):
    """A receptance is the sum of `constants / (w^2 + 2 zeta w s + s^2)` over the modes."""

    frequencies: Float[np.ndarray, " mode"]
    damping: Float[np.ndarray, " mode"]
    constants: Float[np.ndarray, "mode output input"]  # NaN for a pair that was not measured
    orders: dict[str, int]  # by output, which derivative of displacement it is
    inputs: tuple[str, ...]
    lags: Float[np.ndarray, " output"]  # in seconds
    is_unsure: bool  # whether displacements and accelerations fit about alike

    def response(self, f: np.ndarray) -> Response:
        s, speeds = 2j * np.pi * f[:, None], 2 * np.pi * self.frequencies
        receptances = 1 / (s**2 + 2 * self.damping * speeds * s + speeds**2)
        derivatives = s ** np.array(list(self.orders.values()))
        values = np.tensordot(receptances, self.constants, 1) * derivatives[..., None]
        return delayed(values, f, self.lags)


class ComplexForm(NamedTuple):
    """The sum of `(constant + rising s) / ((s - pole) (s - conj(pole)))`, with `s = i f` in Hz.

    The poles that are modes come first. Values are NaN for a pair that was not measured.
    """

    eigenvalues: Complex[np.ndarray, " pole"]
    constant: Float[np.ndarray, "pole output input"]
    rising: Float[np.ndarray, "pole output input"]
    feedthrough: Float[np.ndarray, "output input"]
    lags: Float[np.ndarray, " output"]
    lines: Float[np.ndarray, " line"]  # on which it was fitted
    weights: Float[np.ndarray, "line output input"]

    def kernels(self, f: np.ndarray) -> Complex[np.ndarray, "line pole"]:
        return 1 / (
            (1j * f[:, None] - self.eigenvalues) * (1j * f[:, None] - self.eigenvalues.conj())
        )

    def response(self, f: np.ndarray) -> Response:
        kernels = self.kernels(f)
        values = np.tensordot(kernels, self.constant, 1) + self.feedthrough
        values += np.tensordot(1j * f[:, None] * kernels, self.rising, 1)
        return delayed(values, f, self.lags)

    def power(self, values: Response) -> Float[np.ndarray, " output"]:
        """Of a response on `lines`, as the fit weighs them."""
        return np.nansum(self.weights * np.abs(values) ** 2, axis=(0, 2)) + 1e-300

    def shortfall(self, values: Response) -> float:
        """The share by which a response on `lines` differs from this one: the outputs' RMS."""
        own = self.response(self.lines)
        return float(np.sqrt(np.mean(self.power(values - own) / self.power(own))))
