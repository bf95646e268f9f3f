"""The term of one free run through a whole record."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxsid._data.spectra import shortest_period
from jaxsid._methods.output_error.shared_run import Member, SharedRun
from jaxsid._methods.output_error.simulation import SimulationTerm
from jaxsid._objective.batch import Batchable
from jaxsid._objective.term import Shortenable


@dataclass(frozen=True, eq=False)
class OutputErrorTerm(SimulationTerm, Shortenable, Batchable):
    def first_share(self) -> float:
        return shortest_period(self.measurement.y) / len(self.measurement.y) / 2

    def shortened(self, share: float) -> Self:
        if share >= 1:
            return self
        y = self.run.grid.at_points(self.measurement.y)
        activity = np.nansum(((y - np.nanmedian(y, axis=0)) / self.measurement.spread) ** 2, axis=1)
        onset = int(np.argmax(activity >= 0.25 * activity.max()))  # a record may start with silence
        onset *= onset > 0 and activity[: onset // 2 + 1].mean() < 0.02 * activity.max()
        measured = np.cumsum((~np.isnan(y)).sum(1))
        least = int(
            np.searchsorted(measured, 3 * (len(self.measurement.task.start) + len(self.own)))
        )
        points = max(onset + int(share * (len(y) - onset)), least + 1, 8)
        counts = (~np.isnan(y[:points])).sum(0)
        return dataclasses.replace(self, run=self.run.until(points), counts=counts)

    def batched(self) -> tuple[SharedRun, Member] | None:
        run, noise = self.run, self.measurement.noise
        one_piece = len(run.blocks) == 1 and run.grid.samples is None
        if noise.robust or not one_piece or not run.stepper.equal_substeps:
            return None
        block = run.blocks[0]
        member = Member(run.launch.x0, block.rows, self.y[0], noise, self.counts)
        return SharedRun.of(run.launch, int(block.length), member.y.size), member
