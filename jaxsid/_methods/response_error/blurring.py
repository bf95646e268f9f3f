"""An easier problem for a poor start: both responses blurred, so that distant peaks overlap."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxsid._core.algebra import column_products
from jaxsid._likelihood.term import Quadratic

_DECAY = 1.5  # line spacings
_TOLERANCE = 0.02  # of a band's mean magnitude


class Blur(NamedTuple):
    """Means over overlapping bands.

    A sharp peak that slides between the lines would make them ripple. So the model is taken at
    `decay + i f`, which widens each peak by a Lorentzian, and the data's bands are widened alike.
    """

    decay: float  # in Hz
    kernel: Float[np.ndarray, "band line"]
    scale: Float[np.ndarray, "band channel"]  # what turns the kernel's sums into weighted means
    target: Complex[np.ndarray, "band channel"]
    seen: Bool[np.ndarray, "line channel"]

    @staticmethod
    def of(f: np.ndarray, y: np.ndarray, seen: np.ndarray, bands: int) -> "Blur":
        from scipy.special import voigt_profile

        spacing, offset = np.gradient(f), f[-1] / 10  # bands widen with frequency, but not from 0
        centres = np.geomspace(f[0] + offset, f[-1] + offset, bands)
        widths = np.maximum(np.gradient(centres), np.interp(centres - offset, f, spacing))[:, None]
        distance, decay = f + offset - centres[:, None], _DECAY * float(np.median(spacing))
        narrow, wide = (voigt_profile(distance, widths, more) * spacing for more in (0, decay))
        size = _TOLERANCE * (wide @ np.abs(y)) / (wide @ seen)
        size = np.where(narrow @ seen > 0.1, size, np.inf)  # a band without data has no weight
        target = wide @ y / (wide @ seen) / size
        return Blur(decay, narrow, 1 / np.maximum(narrow @ seen, 0.1) / size, target, seen)

    def quadratic(self, both: Complex[np.ndarray, "line channel unknown+1"]) -> Quadratic:
        """From the model's [Jacobian, response]."""
        means = np.tensordot(self.kernel, both * self.seen[..., None], 1) * self.scale[..., None]
        means[..., -1] -= self.target
        rows = np.concatenate([means.real, means.imag]).reshape(-1, both.shape[-1])
        return Quadratic.of_gram(column_products(rows, rows), len(rows))
