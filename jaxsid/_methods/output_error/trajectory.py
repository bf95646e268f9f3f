"""What multiple shooting and quasilinearization share: states along the record as unknowns."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jaxsid._algebra import invert
from jaxsid._data.spectra import shortest_period
from jaxsid._data.stencils import derivative
from jaxsid._methods.output_error.term import Simulated, inaccuracy
from jaxsid._models.dynamics import find_links
from jaxsid._objective.term import Quadratic
from jaxsid._residuals.measurement import NEGLIGIBLE
from jaxsid._views import Diagnostic


@dataclass(frozen=True, eq=False)
class Lifted(Simulated):
    def joined_states(self, smooth: bool) -> np.ndarray:
        """The states (point, state) of the data joined by straight lines; NaN for the rest."""
        history, grid = self.history, self.run.grid
        model, system = history.task.model, self.run.stepper.system
        t, h = self.all_rows()[:, :2].T
        links = find_links(model, system, history.task.start, t[0], exact=False)
        y, x = grid.at_points(history.y), np.full((len(grid), len(model.states)), np.nan)
        # A channel with a few stray observations gives no trajectory.
        dense = {
            s: c for s, c in links.channel.items() if 4 * history.counts[c] > history.counts.max()
        }
        for state, c in dense.items():
            seen = ~np.isnan(y[:, c])
            x[:, state] = np.interp(t, t[seen], y[seen, c])
        width = max(3, int(shortest_period(history.y) / 3) | 1) if smooth else 3
        for state, rate in links.rate.items():
            if state in dense and rate not in dense and len(t) > 1:
                x[:, rate] = derivative(h[:-1], min(width, 51), 3)(x[:, state])
        return x

    def all_rows(self) -> np.ndarray:
        return np.concatenate([np.asarray(b.rows)[: b.count] for b in self.run.blocks])

    def first_share(self) -> float:
        return 1.0

    def shortened(self, share: float) -> Self:
        return self

    def refined(
        self, local: np.ndarray, inner: Any, at: Quadratic, slack: float
    ) -> tuple[Self, tuple[Diagnostic, ...]]:
        """A free run may be chaotic, so judge the steps by how far finer ones move the optimum."""
        stepper = self.run.stepper
        finer = dataclasses.replace(self, run=self.run.using(stepper.finer(2**stepper.order)))
        with np.errstate(all="ignore"):
            now, then = at, finer.quadratic(local, inner)
            excess = np.inf
            if np.isfinite(then.curvature).all():
                inverse = invert(now.curvature, now.slope)
                shift = inverse.matrix @ (then.gradient - now.gradient)
                if now.slope is not None:
                    shift += inverse.reach @ (then.constraint - now.constraint)
                allowed = np.maximum(
                    NEGLIGIBLE * min(slack, 100) * np.sqrt(np.diag(inverse.matrix)),
                    1e-7 * np.abs(local),
                )
                allowed = np.maximum(allowed, 1e-6 * np.abs(inverse.reach).sum(1))
                excess = float(np.nan_to_num(np.abs(shift) / allowed).max(initial=0))
        run = self.run.improved(excess)
        if run is not self.run:
            return dataclasses.replace(self, run=run), ()
        return self, inaccuracy(self.history.task.title, run, excess)
