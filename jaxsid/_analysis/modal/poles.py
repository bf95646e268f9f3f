"""A fitted pole, and the limits and measures that every kind of test shares."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._core.views import Diagnostic
from jaxsid._likelihood.residuals.correlation import chi_square_limit

Eigenvalues = Complex[
    np.ndarray, " pole"
]  # poles in Hz: the half-width, negated, and the damped frequency

MOST_POLES = 64
WIDEST = 0.3  # the damping ratio above which a pole is part of the background
UNKNOWN_SHAPE = 0.3  # of a shape's length, that its error may be: its MAC is then 0.9
_CHANCE = 1e-4  # that noise passes for a pole, on one line


@dataclass(frozen=True, eq=False)
class Pole:
    frequency: float
    frequency_sigma: float
    damping: float
    damping_sigma: float
    shape: Complex[np.ndarray, " point"]  # NaN where it was not measured
    shape_sigma: float  # of the real part of each value, at unit length
    support: float  # the evidence for it, as a multiple of the most that noise gives
    is_faint: bool  # whether its peak hardly shows above everything else there
    is_tone: bool
    is_asked: bool = False  # whether it is the one at a frequency of `near`

    @property
    def eigenvalue(self) -> complex:
        """In Hz. Damping that came out negative counts as none."""
        damping = max(self.damping, 0.0)
        return self.frequency * complex(-damping, np.sqrt(1 - damping**2))

    @property
    def half_width(self) -> float:
        return abs(self.damping) * self.frequency


class ChannelCurve(NamedTuple):
    """The size of one channel by frequency: measured, and synthesised from the poles."""

    name: str
    f: Float[np.ndarray, " line"]
    data: Float[np.ndarray, " line"]
    model: Float[np.ndarray, " line"]


def chance_gain(complex_values: int, lines: int) -> float:
    """The most that a pole with this many free values gains in log likelihood, from noise."""
    return float(chi_square_limit(2 * complex_values, _CHANCE / lines)) / 2


def frequency_and_damping(
    eigenvalue: complex, covariance: Float[np.ndarray, "2 2"]
) -> tuple[float, float, float, float]:
    """Each with its error, from the covariance of the eigenvalue's real and imaginary parts."""
    size = abs(eigenvalue)
    jacobian = np.array(
        [
            [eigenvalue.real, eigenvalue.imag],
            [-(eigenvalue.imag**2), eigenvalue.real * eigenvalue.imag],
        ]
    )
    jacobian /= [[size], [size**3]]
    errors = np.sqrt(np.abs(np.diag(jacobian @ covariance @ jacobian.T)))
    return size, float(errors[0]), -eigenvalue.real / size, float(errors[1])


def mac(a: Complex[np.ndarray, " point"], b: Complex[np.ndarray, " point"]) -> float:
    """The modal assurance criterion, over the points that both have."""
    shared = ~np.isnan(a) & ~np.isnan(b)
    a, b = a[shared], b[shared]
    return float(abs(np.vdot(a, b)) ** 2 / (np.vdot(a, a).real * np.vdot(b, b).real + 1e-300))


def too_many(poles: int) -> Iterator[Diagnostic]:
    if poles >= MOST_POLES:
        message = (
            f"The band needs more than the {MOST_POLES} poles that a fit may have, so modes may "
            "be missing. Take it in narrower bands."
        )
        yield Diagnostic("poor_fit", (), message)
