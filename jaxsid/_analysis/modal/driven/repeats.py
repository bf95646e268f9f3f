"""The errors that the hits within averaged responses show by their scatter.

A hammer that misses its point, or a pole that moves, changes a whole peak. A fit to the average
takes that up, so its residual cannot show it. Each hit's deviation is put through the fit instead,
which is the sandwich estimate with the hits as its clusters.
"""

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._analysis.modal.descent import adjoint
from jaxsid._analysis.modal.driven.binning import Binning
from jaxsid._analysis.modal.driven.window import LocalFit
from jaxsid._likelihood.residuals.correlation import chi_square_limit

_CHANCE = 0.05  # that noise alone scatters so much that an error is widened


class Repeats:
    """What each repeat moves the unknowns of a fit's first pole by."""

    def __init__(self, fit: LocalFit) -> None:
        self.fit, spectra, window = fit, fit.spectra, fit.window
        lines = spectra.lines(*window.lines.band)
        deviations = spectra.cut(spectra.deviations, lines.slices)
        self.counts = deviations.any(2).sum(1)  # by channel
        self.moves = np.zeros((deviations.shape[1], fit.unknowns.count), complex)
        for repeat in range(len(self.moves)):
            change = deviations[:, repeat] * lines.y
            if window.lines.pooled > 1:
                change = Binning(lines, window.lines.pooled).reduced(change)
            change = window.projected((change * window.weights)[:, None])
            pulls = adjoint(fit.mapping) @ np.vecdot(fit.basis, change)[..., None]
            self.moves[repeat] = fit.undamped.solve(fit.unknowns.every.by_group(pulls))[:, 0]

    def _widened(self, variance: float, seen: float, values: int) -> float:
        """Student's for what is `seen` in so many values, if that is more than noise gives."""
        from scipy.special import stdtrit

        dof = values * (self.counts.max() - 1)
        if dof < 1 or seen * dof < variance * chi_square_limit(dof, _CHANCE):
            return variance
        return float(seen * (stdtrit(max(dof, 2), 0.975) / 1.96) ** 2)

    def root_variances(self, variances: Float[np.ndarray, " 2"]) -> Float[np.ndarray, " 2"]:
        """Of the eigenvalue's real and imaginary part, from those that the residual gives."""
        moves = self.moves[:, self.fit.unknowns.eigenvalue.start]
        seen = np.sum(moves.real**2), np.sum(moves.imag**2)
        return np.array([self._widened(*pair, 1) for pair in zip(variances, seen, strict=True)])

    def shape_sigma(
        self,
        sigma: float,
        groups: np.ndarray,
        shapes: Complex[np.ndarray, "point pole"],
        scales: np.ndarray,
    ) -> float:
        """From the `sigma` that the residual gives. The rest is as for `shape_sigma`."""
        shapes = shapes * scales[:, None]
        span, shape = np.linalg.qr(shapes)[0], shapes[:, 0]
        moves = self.moves[:, groups] * scales
        moves -= moves @ span.conj() @ span.T
        to_real = np.exp(-0.5j * np.angle(np.sum(shape**2))) / (np.linalg.norm(shape) + 1e-300)
        values = max(len(shapes) - shapes.shape[1], 1)
        seen = np.sum((moves * to_real).real ** 2) / values
        return float(np.sqrt(self._widened(sigma**2, seen, values)))
