"""Weighted least squares for a few poles, on the lines about them.

All other poles are subtracted as they are, and a smooth background takes up the rest. The
eigenvalues of each setup are offset from the mean ones, with a prior whose width is estimated
(random effects).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._analysis.modal.descent import adjoint
from jaxsid._analysis.modal.driven.binning import Binning
from jaxsid._analysis.modal.driven.fractions import Fractions, synthesized
from jaxsid._analysis.modal.driven.normal_equations import (
    RIDGE,
    BlockStructure,
    NormalEquations,
)
from jaxsid._analysis.modal.driven.spectra import Lines, Spectra

ByLine = Complex[np.ndarray, "channel line"]

TERMS = 3  # of the background, for each reference
# Of a window's RMS. A lower floor is only the shape of what is not yet fitted, and no weight.
_INEXACT = 0.01
_HELD = 1e6  # a prior this many times as precise as the data holds an unknown


class Unknowns:
    """The numbers of the groups of unknowns, and the channels that each one touches.

    Channels form blocks by output or by experiment, whichever gives more. Those blocks are the
    independent parts of the test.
    """

    def __init__(self, spectra: Spectra) -> None:
        sizes = [1, spectra.setups, len(spectra.outputs), len(spectra.references) + 1]
        ends = np.cumsum(sizes)
        self.eigenvalue, self.offsets, self.shapes, self.participations = map(
            slice, ends - sizes, ends
        )
        self.count = int(ends[-1])
        self.by_output = len(spectra.outputs) >= len(spectra.experiments)
        self.part_of = spectra.output_of if self.by_output else spectra.experiment_of
        of_shapes = self.shapes.start + spectra.output_of[:, None]
        of_participations = self.participations.start + spectra.references_of
        of_offsets = self.offsets.start + spectra.setup_of[:, None]
        every = np.hstack([0 * of_offsets, of_offsets, of_shapes, of_participations])
        self.every = BlockStructure(every, self.part_of, self.count)
        self.only_shapes = BlockStructure(of_shapes, spectra.output_of, self.count)
        self.only_participations = BlockStructure(
            of_participations, spectra.experiment_of, self.count
        )


def background_basis(
    lines: Lines, terms: int, is_shared: bool
) -> Float[np.ndarray, "channel term line"]:
    """Polynomials in `f^2`, over `f^2`.

    Three terms hold the mass and stiffness lines of a receptance and of an accelerance exactly.
    """
    low, high = np.square(lines.band)
    squares = (lines.s[:1] if is_shared and lines.pooled == 1 else lines.s).imag ** 2
    x = (2 * squares - low - high) / (high - low)
    return np.polynomial.legendre.legvander(x, terms - 1).swapaxes(1, 2) * (low / squares)[:, None]


@dataclass(frozen=True, eq=False)
class Window:
    """The lines about some poles, with all else subtracted and with their noise."""

    spectra: Spectra
    unknowns: Unknowns
    lines: Lines
    target: ByLine
    floor: Float[np.ndarray, "channel line"]
    variance: Float[np.ndarray, "channel line"]
    colour: Float[np.ndarray, " channel"] | float = 1.0  # the factor in `variance` for misfit
    terms: int = TERMS
    usual_scatter: float = np.inf  # as a share of a frequency: that of the test's other modes

    @staticmethod
    def of(
        spectra: Spectra,
        unknowns: Unknowns,
        lines: Lines,
        poles: Fractions,
        free: Fractions,
        floor: np.ndarray,
        pooled: int = 1,
    ) -> "Window":
        """The `free` poles are among `poles`. Their mirror images are subtracted too.

        It is the residual that is `pooled`, so a bin's curvature biases no converged fit.
        """
        residual = lines.y - synthesized(poles, spectra, lines)
        if pooled > lines.u.shape[1]:
            bins = Binning(lines, pooled)
            lines, residual, floor = bins.lines, bins.reduced(residual), bins.mean(floor)
        power = np.vecdot(lines.y, lines.y).real / np.maximum(lines.seen.sum(1), 1) / lines.pooled
        floor = np.maximum(floor, _INEXACT**2 * power[:, None])
        kernels = 1 / (lines.s[:, None] - free.channel_eigenvalues(spectra)[..., None])
        own = (free.residues(spectra) @ kernels * lines.u).sum(1)
        return Window(spectra, unknowns, lines, residual + own, floor, floor)

    @cached_property
    def weights(self) -> Float[np.ndarray, "channel line"]:
        """A channel with too few lines here to show a peak has none."""
        seen = self.lines.seen
        enough = seen.sum(1) > (self.terms + 2) * self.lines.u.any(2).sum(1)
        return (seen & enough[:, None]) / np.sqrt(np.where(seen, self.variance, 1.0))

    @cached_property
    def excitations(self) -> Complex[np.ndarray, "channel reference line"]:
        return self.lines.u * self.weights[:, None]

    @cached_property
    def background(self) -> Complex[np.ndarray, "channel term line"]:
        """Orthonormal rows, or zero ones."""
        basis = background_basis(self.lines, self.terms, is_shared=len(self.spectra.axes) == 1)
        rows = self.excitations[:, :, None] * basis[:, None]
        rows = rows.reshape(len(rows), -1, rows.shape[-1])
        gram = np.vecdot(rows[:, None], rows[:, :, None])
        lengths = np.sqrt(np.diagonal(gram, axis1=1, axis2=2).real) + 1e-150
        values, vectors = np.linalg.eigh(gram / lengths[:, None] / lengths[:, :, None])
        scales = np.where(values > 1e-10, 1 / np.sqrt(np.abs(values) + 1e-300), 0.0)
        return adjoint(vectors * scales[:, None] / lengths[:, :, None]) @ rows

    def projected(self, rows: Complex[np.ndarray, "channel row line"]) -> np.ndarray:
        """Without what the background can take up."""
        return rows - np.vecdot(self.background[:, None], rows[:, :, None]) @ self.background

    @cached_property
    def data(self) -> ByLine:
        """Whitened and projected."""
        return self.projected((self.target * self.weights)[:, None])[:, 0]

    @cached_property
    def data_and_background(self) -> Complex[np.ndarray, "channel term+1 line"]:
        return np.concatenate([self.data[:, None], self.background], axis=1)


class LocalFit:
    """Poles in a window. The values that are linear in each part are at their best."""

    def __init__(self, window: Window, poles: Fractions, solves: bool = True) -> None:
        self.window, self.spectra, self.unknowns = window, window.spectra, window.unknowns
        self.count = len(poles.eigenvalues)
        kernels = 1 / (window.lines.s[:, None] - poles.channel_eigenvalues(self.spectra)[..., None])
        if (reaches := self.spectra.reaches(poles.eigenvalues)) is not None:
            kernels *= reaches[..., None]
        channels, references, lines = window.excitations.shape
        rows = np.empty((channels, 2, references, self.count, lines), complex)
        np.multiply(window.excitations[:, :, None], kernels[:, None], out=rows[:, 0])
        np.multiply(rows[:, 0], kernels[:, None], out=rows[:, 1])
        # Each resonance and its derivative by the eigenvalue, for each reference.
        self.basis = rows.reshape(channels, 2 * references * self.count, lines)
        products = np.vecdot(self.basis[:, :, None], window.data_and_background[:, None])
        self.moments, absorbed = products[..., 0], products[..., 1:]
        self.gram = np.vecdot(self.basis[:, :, None], self.basis[:, None])
        self.gram -= absorbed @ adjoint(absorbed)
        self.poles = poles
        if self.count and solves:
            self.solve_linear()

    def with_poles(self, poles: Fractions) -> "LocalFit":
        """In the same window. If no pole has moved, the sums over its lines are used again."""
        if not np.array_equal(
            poles.channel_eigenvalues(self.spectra), self.poles.channel_eigenvalues(self.spectra)
        ):
            return LocalFit(self.window, poles)
        fit = object.__new__(LocalFit)
        kept = ("window", "spectra", "unknowns", "count", "basis", "gram", "moments")
        vars(fit).update({name: vars(self)[name] for name in kept}, poles=poles)
        return fit

    def _linear_map(self, of_shapes: bool) -> Complex[np.ndarray, "channel residue unknown"]:
        """From a channel's shapes, or its participations, to its residues."""
        channels, references = self.spectra.references_of.shape
        if of_shapes:
            factors = self.poles.participations[self.spectra.references_of]
            return (factors[..., None] * np.eye(self.count)).reshape(channels, -1, self.count)
        factors = np.tile(self.poles.shapes[self.spectra.output_of], references)
        return factors[..., None] * np.eye(factors.shape[1])

    def solve_linear(self) -> None:
        of_shapes = self.unknowns.by_output
        unknowns, mapping = self.unknowns, self._linear_map(of_shapes)
        pattern = unknowns.only_shapes if of_shapes else unknowns.only_participations
        size, back = mapping.shape[1], adjoint(mapping)
        matrices = back @ self.gram[:, :size, :size] @ mapping
        right = pattern.by_group(back @ self.moments[:, :size, None])
        found = NormalEquations(pattern, pattern.by_block(matrices), np.zeros(right.shape)).solve(
            right
        )
        if of_shapes:
            self.poles = self.poles._replace(shapes=found[unknowns.shapes])
        else:
            self.poles = self.poles._replace(participations=found[unknowns.participations])

    def combined(self, coefficients: Complex[np.ndarray, "channel 1 row"]) -> ByLine:
        """A sum of the first rows of the basis, without what the background can take up."""
        return self.window.projected(coefficients @ self.basis[:, : coefficients.shape[2]])[:, 0]

    @cached_property
    def residual(self) -> ByLine:
        """Data less model, whitened."""
        residues = self.poles.residues(self.spectra).reshape(len(self.basis), 1, -1)
        return self.window.data - self.combined(residues)

    @cached_property
    def model(self) -> ByLine:
        """The whole response, whitened."""
        return self.window.lines.y * self.window.weights - self.residual

    @cached_property
    def misfits(self) -> Float[np.ndarray, " channel"]:
        return np.vecdot(self.residual, self.residual).real

    @property
    def loss(self) -> float:
        """The negative log likelihood, with the prior of the offsets."""
        scatter = np.where(self.poles.scatter > 0, self.poles.scatter, np.inf)
        return float(self.misfits.sum() + (np.abs(self.poles.offsets / scatter) ** 2).sum())

    @cached_property
    def mapping(self) -> Complex[np.ndarray, "channel basis unknown"]:
        """The Jacobian on `basis`, by the eigenvalues, offsets, shapes and participations."""
        residues = self.poles.residues(self.spectra)
        by_eigenvalue = (residues[..., None] * np.eye(self.count)).reshape(
            len(residues), -1, self.count
        )
        linear = np.concatenate([self._linear_map(True), self._linear_map(False)], axis=2)
        blank = np.zeros(by_eigenvalue.shape)
        return np.block(
            [[blank, blank, linear], [by_eigenvalue, by_eigenvalue, np.zeros(linear.shape)]]
        )

    @cached_property
    def _curvatures(self) -> Complex[np.ndarray, "channel unknown unknown"]:
        return adjoint(self.mapping) @ self.gram @ self.mapping

    @cached_property
    def information(self) -> Float[np.ndarray, "group pole"]:
        """Of each unknown, if all others were known."""
        diagonals = np.diagonal(self._curvatures, axis1=1, axis2=2).real
        return self.unknowns.every.by_group(diagonals)

    @cached_property
    def prior(self) -> Float[np.ndarray, "group pole"]:
        """Precisions. Each pole's best known value on the short side is held, to set its scale."""
        unknowns, information, scatter = self.unknowns, self.information, self.poles.scatter
        prior = np.zeros(information.shape)
        held = _HELD * information[unknowns.offsets] + 1e-100
        prior[unknowns.offsets] = np.where(scatter > 0, 1 / (scatter**2 + 1e-300), held)
        side, values = unknowns.shapes, self.poles.shapes
        if unknowns.by_output:
            side, values = unknowns.participations, self.poles.participations
        best = side.start + (information[side] * np.abs(values) ** 2).argmax(0)
        each = np.arange(self.count)
        prior[best, each] = _HELD * information[best, each]
        return prior

    @cached_property
    def _blocks(self) -> Complex[np.ndarray, "block unknown unknown"]:
        return self.unknowns.every.by_block(self._curvatures)

    def equations(self, damping: float = RIDGE, holds_roots: bool = False) -> NormalEquations:
        prior, eigenvalue = self.prior.copy(), self.unknowns.eigenvalue
        if holds_roots:
            prior[eigenvalue] = _HELD**2 * self.information[eigenvalue]
        return NormalEquations(self.unknowns.every, self._blocks, prior, damping)

    @cached_property
    def undamped(self) -> NormalEquations:
        return self.equations()

    @cached_property
    def pulls(self) -> Complex[np.ndarray, "channel basis 1"]:
        """The residual's inner products with the basis."""
        return np.vecdot(self.basis, self.residual[:, None])[..., None]

    @cached_property
    def descent(self) -> Complex[np.ndarray, "group pole"]:
        """The negative gradient of the loss."""
        found = self.unknowns.every.by_group(adjoint(self.mapping) @ self.pulls)
        offsets = self.unknowns.offsets
        found[offsets] -= self.prior[offsets] * self.poles.offsets
        return found
