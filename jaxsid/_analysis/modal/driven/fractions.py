"""Spectra as partial fractions.

A pole adds `shape * (participation . references) / (s - eigenvalue - offset)` to a channel, and its
mirror image at negative frequencies. The offset is that of the channel's setup.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._analysis.modal.driven.spectra import Axis, Lines, Spectra
from jaxsid._analysis.modal.poles import Eigenvalues

Residues = Complex[np.ndarray, "channel reference pole"]


class Fractions(NamedTuple):
    eigenvalues: Eigenvalues
    scatter: Float[np.ndarray, " pole"]  # the RMS offset that is expected, in Hz
    offsets: Complex[np.ndarray, "setup pole"]
    shapes: Complex[np.ndarray, "output pole"]
    participations: Complex[np.ndarray, "reference+1 pole"]

    @staticmethod
    def at(eigenvalues: Sequence[complex], spectra: Spectra) -> "Fractions":
        """Poles that add nothing yet."""
        sizes = spectra.setups, len(spectra.outputs), len(spectra.references) + 1
        blanks = (np.zeros((size, len(eigenvalues)), complex) for size in sizes)
        return Fractions(np.array(eigenvalues, complex), np.zeros(len(eigenvalues)), *blanks)

    @staticmethod
    def joined(parts: Iterable["Fractions"]) -> "Fractions":
        return Fractions(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))

    def only(self, chosen: Sequence[int] | np.ndarray) -> "Fractions":
        return Fractions(*(each[..., np.asarray(chosen, int)] for each in self))

    def without(self, pole: int) -> "Fractions":
        return Fractions(*(np.delete(each, pole, axis=-1) for each in self))

    def residues(self, spectra: Spectra) -> Residues:
        return self.shapes[spectra.output_of, None] * self.participations[spectra.references_of]

    def channel_eigenvalues(self, spectra: Spectra) -> Complex[np.ndarray, "channel pole"]:
        return self.eigenvalues + self.offsets[spectra.setup_of]


def overlap(first: Any, second: Any) -> Any:
    """The squared correlation of two resonances: 1 for equal poles, and 1/2 one width apart."""
    widths = abs(first.real), abs(second.real)
    distance = (widths[0] + widths[1]) ** 2 + (first.imag - second.imag) ** 2
    return 4 * widths[0] * widths[1] / (distance + 1e-300)


def _decay_spectrum(
    eigenvalues: Eigenvalues, s: np.ndarray, dt: float
) -> Complex[np.ndarray, "pole line"]:
    """A sampled decay has this transform exactly, however it is cut."""
    turn = 2 * np.pi * dt
    return -turn / np.expm1(turn * (eigenvalues[:, None] - s))


def _at_mean_roots(
    eigenvalues: Eigenvalues, residues: Residues, is_transient: np.ndarray, axis: Axis, part: slice
) -> Complex[np.ndarray, "channel reference line"]:
    eigenvalues, s = np.append(eigenvalues, eigenvalues.conj()), axis.s[part]
    residues = np.concatenate([residues, residues.conj()], axis=2)
    found = np.tensordot(residues, 1 / (s - eigenvalues[:, None]), 1)
    if axis.dt and is_transient.any():
        found[is_transient] = residues[is_transient] @ _decay_spectrum(eigenvalues, s, axis.dt)
    return found


def synthesized(
    poles: Fractions, spectra: Spectra, lines: Lines
) -> Complex[np.ndarray, "channel line"]:
    """The sum of the poles. Offsets count only for poles near the band."""
    residues, responses = poles.residues(spectra), np.zeros(lines.u.shape, complex)
    for axis, part in zip(spectra.axes, lines.slices, strict=True):
        own = axis.channels
        responses[own, :, : part.stop - part.start] = _at_mean_roots(
            poles.eigenvalues, residues[own], spectra.is_transient[own], axis, part
        )
    low, high = lines.band
    is_near = np.abs(poles.eigenvalues.imag - (low + high) / 2) < 0.75 * (high - low)
    eigenvalues = poles.channel_eigenvalues(spectra)
    for r in np.flatnonzero(is_near & poles.offsets.any(0)):
        moved = 1 / ((lines.s - eigenvalues[:, r, None]) * (lines.s - poles.eigenvalues[r]))
        responses += (residues[:, :, r] * (eigenvalues[:, r, None] - poles.eigenvalues[r]))[
            ..., None
        ] * moved[:, None]
    return (responses * lines.u).sum(1)
