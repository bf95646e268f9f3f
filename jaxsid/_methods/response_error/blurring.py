"""An easier problem for a poor start: both responses blurred, so that distant peaks overlap."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxsid._compile.compiled import compiled
from jaxsid._core.types import Array
from jaxsid._likelihood.residuals.lines import as_real
from jaxsid._methods.response_error.likelihood import ResponseLikelihood
from jaxsid._models.transfer import Transfers

FEWEST_BANDS, MOST_BANDS = 8, 256
_DECAY = 1.5  # line spacings
_TOLERANCE = 0.02  # of a band's mean magnitude


class Blur(NamedTuple):
    """Means over overlapping bands.

    A sharp peak that slides between the lines would make them ripple. So the model is taken at
    `decay + i f`, which widens each peak by a Lorentzian, and the data's bands are widened alike.
    """

    decay: float  # in Hz
    bands: int  # the arrays are padded to `MOST_BANDS`, so that all counts share compiled code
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
        scale = 1 / np.maximum(narrow @ seen, 0.1) / size
        padded = (np.pad(x, ((0, MOST_BANDS - bands), (0, 0))) for x in (narrow, scale, target))
        kernel, scale, target = padded
        return Blur(decay, bands, kernel, scale, target, seen)


@compiled
def blurred_gram(
    blur: Blur, likelihood: ResponseLikelihood, transfers: Transfers
) -> Float[Array, "unknown+1 unknown+1"]:
    """Of the blurred Jacobian and misfit."""
    measured = likelihood.by_channel(transfers) * blur.seen[..., None]
    means = jnp.tensordot(blur.kernel, measured, 1) * blur.scale[..., None]
    rows = as_real(means.at[..., -1].add(-blur.target)).reshape(-1, means.shape[-1])
    return rows.T @ rows
