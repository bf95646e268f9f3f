"""What a fit of poles to one test gives, whatever the kind of test."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from jaxsid._analysis.modal.driven.responses import Responses
from jaxsid._analysis.modal.poles import ChannelCurve, Eigenvalues, Pole
from jaxsid._analysis.modal.request import Band
from jaxsid._core.views import Diagnostic


@dataclass(frozen=True, eq=False)
class Analysis:
    kind: str  # of test, in words
    band: Band
    points: tuple[str, ...]  # at which shapes have values
    scales: Float[np.ndarray, " point"]  # the size of the response at each
    poles: list[Pole]
    by_order: list[tuple[int, Eigenvalues]]  # of fits with ever more poles
    curves: list[ChannelCurve]
    diagnostics: list[Diagnostic] = field(default_factory=list)
    responses: Responses | None = None  # if forces were measured

    def overall(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Frequencies, and the RMS over channels of data and of model, each scaled to one size."""
        f = self.curves[0].f
        scaled = [
            [np.interp(f, c.f, y) / np.sqrt(np.nanmean(c.data**2)) for y in (c.data, c.model)]
            for c in self.curves
        ]
        data, model = np.sqrt(np.nanmean(np.square(scaled), axis=0))
        return f, data, model
