"""The bands in which an ambient record is fitted, and the lines of each."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._analysis.modal.ambient.subspace import Series
from jaxsid._analysis.modal.poles import Eigenvalues
from jaxsid._analysis.modal.request import Band
from jaxsid._core.errors import InputError

FEWEST_LINES = 100
_LINES_PER_CHANNEL = 60
_WIDEST_RATIO = 20  # of the ends of a band that is fitted whole
_MARGIN = 0.06  # of the band's width, added at each end, for the skirts of modes there
_MOST_CHANNELS = 10  # principal components that poles are found from
_DITHER = 1e-4  # of each channel's RMS; without any noise, one force makes channels dependent
_SKETCHED = 3 * _MOST_CHANNELS  # directions; so many spare ones make the leading ones accurate


class Spectrum(NamedTuple):
    """A record's Fourier transform, scaled as the root of a spectral density."""

    f: Float[np.ndarray, " line"]
    y: Complex[np.ndarray, "line channel"]

    @staticmethod
    def of(y: Float[np.ndarray, "sample channel"], dt: float) -> "Spectrum":
        lines = slice(1, (len(y) + 1) // 2)
        values = np.fft.rfft(y, axis=0)[lines] * np.sqrt(2 * dt / len(y))
        return Spectrum(np.fft.rfftfreq(len(y), dt)[lines], values)

    def inside(self, band: Band) -> slice:
        return slice(np.searchsorted(self.f, band[0]), np.searchsorted(self.f, band[1], "right"))

    def count_in(self, band: Band) -> int:
        return len(self.f[self.inside(band)])

    def require_lines(self, band: Band) -> None:
        if (count := self.count_in(band)) < FEWEST_LINES:
            raise InputError(
                f"The band holds {count} lines of an ambient record, and modes need "
                f"{FEWEST_LINES}. Widen `band`, or record for longer."
            )


def sub_bands(spectrum: Spectrum, band: Band) -> list[Band]:
    """A subspace fit sees too few cycles of modes far below its top. Bands meet in valleys."""
    from scipy.ndimage import uniform_filter1d

    f, power = spectrum.f, np.abs(spectrum.y) ** 2
    power = power @ (1 / power.mean(0))
    ends = [min(band[1], f[-1])]
    while (top := ends[0] / _WIDEST_RATIO) > max(band[0], 3 * FEWEST_LINES * f[0]):
        between = np.flatnonzero((f > 1.5 * top) & (f < 2.5 * top))
        smooth = uniform_filter1d(power, len(between) // 4)
        ends.insert(0, f[between[smooth[between].argmin()]])
    return list(itertools.pairwise([band[0], *ends]))


class Zoom(NamedTuple):
    """The lines of a band, and of a margin at each end."""

    y: Series  # each channel has an RMS of one
    scales: Float[np.ndarray, " channel"]
    f: Float[np.ndarray, " line"]
    width: float
    band: Band  # the first and the last line, without the margins

    @staticmethod
    def of(spectrum: Spectrum, band: Band, passband: Band) -> "Zoom":
        """The margins stay within `passband`."""
        low, high = spectrum.f[spectrum.inside(band)][[0, -1]]
        margin = _MARGIN * (high - low)
        lines = spectrum.inside(
            (max(low - margin, low / 2, passband[0]), min(high + margin, passband[1]))
        )
        y, f = spectrum.y[lines], spectrum.f[lines]
        scales = np.sqrt(np.mean(np.abs(y) ** 2, axis=0))
        dither = np.random.default_rng(0).standard_normal((*y.shape, 2)) @ [1, 1j]
        return Zoom(y / scales + _DITHER * dither, scales, f, len(f) * spectrum.f[0], (low, high))

    @property
    def spacing(self) -> float:
        """Between lines, in Hz."""
        return self.width / len(self.f)

    def in_hertz(self, eigenvalues: np.ndarray) -> Eigenvalues:
        return self.width * eigenvalues / (2 * np.pi) + 1j * (self.f[0] - self.spacing / 2)

    def from_hertz(self, eigenvalues: Eigenvalues) -> np.ndarray:
        return 2 * np.pi * (eigenvalues - 1j * (self.f[0] - self.spacing / 2)) / self.width

    def around(self, frequency: float, reach: float) -> slice:
        """The lines within `reach` of a frequency; as many on each side, if the band ends first."""
        middle = int(np.clip(round((frequency - self.f[0]) / self.spacing), 0, len(self.f) - 1))
        lines = min(round(reach / self.spacing), middle, len(self.f) - 1 - middle)
        return slice(middle - lines, middle + lines + 1)

    def principal_components(self) -> Series:
        """As many as the lines can bear, each with an RMS of one."""
        y = self.y
        if y.shape[1] > _SKETCHED:
            y = y @ _leading_directions(y)
        most = int(np.clip(len(y) // _LINES_PER_CHANNEL, 1, _MOST_CHANNELS))
        return np.linalg.svd(y, full_matrices=False)[0][:, :most] * np.sqrt(len(y))


def _leading_directions(y: Series) -> Complex[np.ndarray, "channel direction"]:
    """By randomised subspace iteration, whose cost is in proportion to the channels."""
    directions = np.random.default_rng(0).standard_normal((y.shape[1], _SKETCHED))
    for _ in range(3):
        directions = np.linalg.qr(((y @ directions).conj().T @ y).conj().T)[0]
    return directions
