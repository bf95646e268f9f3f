"""Neighbouring lines as one, where a peak is many lines wide.

A bin keeps one row for each reference: the part of its lines that a constant response could
explain. The rest of them is noise alone. So a window's cost does not grow with the resolution.
"""

import numpy as np
from jaxtyping import Complex

from jaxsid._analysis.modal.descent import adjoint
from jaxsid._analysis.modal.driven.spectra import Lines

_RIDGE = 1e-10  # of a bin's mass, for references that it cannot tell apart


class Binning:
    def __init__(self, lines: Lines, size: int) -> None:
        """Each bin has `size` lines, and any that are left over at the top are dropped."""
        self.size, self.references = size, lines.u.shape[1]
        seen = self._in_bins(lines.seen)
        excitations = self._in_bins(lines.u).swapaxes(1, 2) * seen[:, :, None]
        if self.references == 1:
            factors = np.linalg.norm(excitations, axis=3, keepdims=True) + 0j
            self._rows = excitations / (factors + 1e-300)
        else:
            mass = excitations @ adjoint(excitations)
            ridge = _RIDGE * np.trace(mass, axis1=2, axis2=3).real + 1e-200
            factors = np.linalg.cholesky(mass + ridge[..., None, None] * np.eye(self.references))
            self._rows = np.linalg.solve(factors, excitations)
        masses = np.abs(excitations[:, :, 0]) ** 2 + 1e-300
        centres = np.vecdot(masses, self._in_bins(lines.s)) / masses.sum(2)
        is_live = np.linalg.norm(self._rows, axis=3) > 0.5
        self.lines = lines._replace(
            s=centres.repeat(self.references, axis=1),
            u=factors.swapaxes(1, 2).reshape(len(seen), self.references, -1),
            y=self.reduced(lines.y),
            seen=is_live.reshape(len(seen), -1),
            sigma=np.sqrt(self.mean(lines.sigma**2)),
            pooled=size,
        )

    def _in_bins(self, values: np.ndarray) -> np.ndarray:
        bins = values.shape[-1] // self.size
        return values[..., : bins * self.size].reshape(*values.shape[:-1], bins, self.size)

    def reduced(self, values: Complex[np.ndarray, "channel line"]) -> np.ndarray:
        """White noise keeps its variance."""
        return np.vecdot(self._rows, self._in_bins(values)[:, :, None]).reshape(len(values), -1)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self._in_bins(values).mean(2).repeat(self.references, axis=1)
