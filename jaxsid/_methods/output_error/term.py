"""The term of one free run through a whole record."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxsid._core.types import Vector
from jaxsid._likelihood.quadratic import Quadratic
from jaxsid._likelihood.residuals.sandwich import inflation_in
from jaxsid._likelihood.term import Shortenable
from jaxsid._methods.output_error.horizon import first_points, half_cycle
from jaxsid._methods.output_error.simulation import SimulationTerm, by_stretch

_WORTH_REUSING = 10_000  # points, from which a Jacobian costs enough to use it twice
_GLIMPSE = 8192  # points, which are enough to show the colour of the noise


@dataclass(frozen=True, eq=False)
class OutputErrorTerm(SimulationTerm, Shortenable):
    def first_share(self) -> float:
        return half_cycle(self.measurement)

    def shortened(self, share: float) -> Self:
        if share >= 1:
            return self
        points, counts = first_points(self.measurement, self.run.grid, share, len(self.own))
        return dataclasses.replace(self, run=self.run.until(points), counts=counts)

    def rough_inflation(self, unknowns: Vector, at: Quadratic) -> float | None:
        """From the record's first samples."""
        if len(self.run.grid) < 4 * _GLIMPSE or self.measurement.noise.robust:
            return None
        block = at.cache.only_block or next(self.blocks(unknowns))
        [stretch] = by_stretch(self.measurement, self.run.grid, [block.augmented[:, :_GLIMPSE]])
        if np.isnan(stretch.y).mean() > 0.5:
            return None
        return inflation_in(stretch, at.cache.level)

    def quadratic_reusing_jacobian(self, unknowns: Vector, coarse: Quadratic) -> Quadratic | None:
        noise, (_, grams, _, only) = self.measurement.noise, coarse.cache
        if only is None or noise.robust or len(self.run.grid) < _WORTH_REUSING:
            return None
        misfit, grams = self.misfit(self.run.outputs(unknowns)).T, grams.copy()
        grams[:, -1] = grams[:, :, -1] = np.einsum("cn,cni->ci", misfit, only.augmented)
        grams[:, -1, -1] = (misfit**2).sum(1)
        at = noise.quadratic(grams, self.counts, None)
        return at.plus(self.measurement.log_profile)
