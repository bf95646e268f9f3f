"""The frequency responses that a test measured, on few lines and with the mean poles."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._analysis.modal.driven.neighbourhoods import Neighbourhoods, PoleEntry
from jaxsid._analysis.modal.driven.normal_equations import damped_inverse
from jaxsid._analysis.modal.poles import Eigenvalues

_BINS_PER_WIDTH = 3  # or per distance to the nearest pole
_FEWEST_BINS = 200  # over the band
_SAME = 0.03  # of a frequency, by which a mode may differ between tests that were pooled
_EVEN = 0.1  # of an output's RMS: lines with less noise than this all count alike


class Binned(NamedTuple):
    s: Complex[np.ndarray, " bin"]  # in Hz
    values: Complex[np.ndarray, "bin output input"]
    weights: Float[np.ndarray, "bin output input"]  # zero where nothing was measured


class Responses:
    """Transients, tones and the scatter between setups are taken out.

    Attributes:
        eigenvalues: Of the poles that are no tones, without any window's share.
        residues: Theirs by pole, output and input, in the data's units; NaN where not measured.
    """

    def __init__(self, found: Neighbourhoods, entries: Sequence[PoleEntry]) -> None:
        self._found, self._poles = found, found.poles(entries)
        self.spectra = spectra = found.spectra
        self.outputs, self.inputs = spectra.outputs, spectra.inputs
        self.eigenvalues: Eigenvalues = self._poles.eigenvalues + spectra.window_width
        self._input_of = np.array(
            [self.inputs.index(key.input) if key.input else -1 for key in spectra.references] + [-1]
        )
        self.residues = self._residues()

    def places(self, eigenvalues: Eigenvalues) -> np.ndarray:
        """Of the pole that each of these modes is, or -1 if it is from another test."""
        from scipy.optimize import linear_sum_assignment

        distances = np.abs(eigenvalues[:, None] - self.eigenvalues)
        modes, poles = linear_sum_assignment(distances)
        is_same = distances[modes, poles] < _SAME * np.abs(eigenvalues[modes])
        places = np.full(len(eigenvalues), -1)
        places[modes[is_same]] = poles[is_same]
        return places

    def _residues(self) -> Complex[np.ndarray, "pole output input"]:
        """Blows on one input are averaged. A decay that is cut short has less in its spectrum."""
        spectra, poles = self.spectra, self._poles
        eigenvalues, residues = poles.channel_eigenvalues(spectra), poles.residues(spectra)
        sums = np.zeros((len(self.outputs), len(self.inputs), len(self.eigenvalues)), complex)
        totals = np.zeros(sums.shape[:2])
        for c, place in np.argwhere(self._input_of[spectra.references_of] >= 0):
            j, o = spectra.references_of[c, place], spectra.output_of[c]
            values, scale = residues[c, place], spectra.reference_scales[j]
            if spectra.references[j].record is not None:
                duration = spectra.experiments[spectra.experiment_of[c]].duration
                decays = np.minimum(eigenvalues[c].real, 0) + 1j * eigenvalues[c].imag
                values = values / (1e-9 - np.expm1(2 * np.pi * decays * duration))
            sums[o, self._input_of[j]] += values * spectra.output_scales[o] * scale
            totals[o, self._input_of[j]] += scale**2
        return np.where(totals > 0, np.moveaxis(sums, 2, 0) / (totals + 1e-300), np.nan)

    def _edges(self) -> Float[np.ndarray, " edge"]:
        """Bins are narrow only at the peaks. Each has enough lines to tell the inputs apart."""
        spectra, eigenvalues = self.spectra, self._poles.eigenvalues
        f, fewest = spectra.f, 2 * spectra.u.shape[1] - 1
        widths = np.minimum(np.ptp(f) / _FEWEST_BINS, f / 10)
        for eigenvalue in eigenvalues:
            widths = np.minimum(widths, np.abs(1j * f - eigenvalue) / _BINS_PER_WIDTH)
        places = np.cumsum(np.minimum(spectra.spacing(f) / widths, 1 / fewest) * (1 + 1e-9))
        firsts = np.flatnonzero(np.diff(np.floor(places))) + 1
        return np.concatenate([[0], (f[firsts] + f[firsts - 1]) / 2, [np.inf]])

    @cached_property
    def binned(self) -> Binned:
        """The poles' own sum, and the response that best explains their residual in each bin."""
        spectra, edges, residual = self.spectra, self._edges(), self._found.residual()
        count, inputs = len(edges) - 1, len(self.inputs)
        is_joint = ((self._input_of[spectra.references_of] >= 0).sum(1) > 1).any()
        pull = np.zeros((count, len(self.outputs), inputs), complex)
        mass = np.zeros((*pull.shape, inputs if is_joint else 1), complex)
        weights = spectra.seen / (self._found.floor + _EVEN**2)
        for e, one in enumerate(spectra.experiments):
            forces = {key.input: values for key, values in one.excitations.items() if key.input}
            columns = np.array([self.inputs.index(name) for name in forces], int)
            u = np.array(list(forces.values()))
            bins, starts = np.unique(np.searchsorted(edges, one.f) - 1, return_index=True)
            for c in np.flatnonzero(spectra.experiment_of == e) if forces else ():
                o, weighted = spectra.output_of[c], u.conj() * weights[c, : len(one.f)]
                products = weighted * residual[c, : len(one.f)] * spectra.output_scales[o]
                pull[bins[:, None], o, columns] += np.add.reduceat(products, starts, 1).T
                squares = np.moveaxis(np.add.reduceat(weighted[:, None] * u, starts, 2), 2, 0)
                mass[:, o][np.ix_(bins, columns, columns if is_joint else 0 * columns)] += squares
        if is_joint:
            inverse = damped_inverse(mass, 1e-9)
            background = (inverse @ pull[..., None])[..., 0]
            variances = np.diagonal(inverse, axis1=2, axis2=3).real
            precisions = np.where(variances > 0, 1 / (variances + 1e-300), 0)
        else:
            precisions = mass[..., 0].real
            background = pull / (precisions + 1e-300)
        places = np.searchsorted(edges, spectra.f) - 1
        s = spectra.window_width + 1j * np.bincount(places, spectra.f) / np.bincount(places)
        kernels = [
            1 / (s[:, None] - eigenvalues)
            for eigenvalues in (self.eigenvalues, self.eigenvalues.conj())
        ]
        residues = np.nan_to_num(self.residues)
        values = np.tensordot(kernels[0], residues, 1) + np.tensordot(
            kernels[1], residues.conj(), 1
        )
        return Binned(s, values + background, precisions)
