"""What multiple shooting and quasilinearization share: states along the record as unknowns."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float

from jaxsid._compile.compiled import compiled
from jaxsid._core.algebra import invert
from jaxsid._core.types import Array, Scalar, Unknowns, Vector
from jaxsid._core.views import Diagnostic
from jaxsid._data.spectra import shortest_period
from jaxsid._data.stencils import derivative
from jaxsid._integrate.run import Run
from jaxsid._likelihood.likelihood import Given, LeastSquares
from jaxsid._likelihood.quadratic import Quadratic
from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._likelihood.residuals.stretches import Stretch
from jaxsid._likelihood.term import Constrained, Latent, LatentValues, Term
from jaxsid._methods.output_error.accuracy import NEGLIGIBLE, inaccuracy
from jaxsid._methods.output_error.likelihood import OutputErrorLikelihood
from jaxsid._methods.output_error.simulation import SimulationTerm
from jaxsid._methods.output_error.term import OutputErrorTerm
from jaxsid._models.dynamics import find_links


def joined_states(
    measurement: Measurement, run: Run, smooth: bool
) -> Float[np.ndarray, "point state"]:
    """The states of the data joined by straight lines; NaN for the rest."""
    grid = run.grid
    model, system = measurement.task.model, run.stepper.system
    t, h = run.all_rows()[:, :2].T
    links = find_links(model, system, measurement.task.start, t[0], exact=False)
    y, x = grid.at_points(measurement.y), np.full((len(grid), len(model.states)), np.nan)
    # A channel with a few stray observations gives no trajectory.
    dense = {
        s: c
        for s, c in links.channel.items()
        if 4 * measurement.counts[c] > measurement.counts.max()
    }
    for state, c in dense.items():
        seen = ~np.isnan(y[:, c])
        x[:, state] = np.interp(t, t[seen], y[seen, c])
    width = max(3, int(shortest_period(measurement.y) / 3) | 1) if smooth else 3
    for state, rate in links.rate.items():
        if state in dense and rate not in dense and len(t) > 1:
            x[:, rate] = derivative(h[:-1], min(width, 51), 3)(x[:, state])
    return x


@compiled
def moved_states(
    states: Float[Array, "point state"],
    changes: Float[Array, "point state unknown+1"],
    step: Float[Array, " unknown+1"],
) -> Float[Array, "point state"]:
    """On the device, where the changes are. The step's last entry is the share of their own."""
    return states + (changes * step).sum(-1)


@dataclass(frozen=True, eq=False)
class TrajectoryTerm(SimulationTerm, LeastSquares, Latent, Constrained):
    """It has constraints, and so no `Likelihood`."""

    def adapted(self, plain: OutputErrorLikelihood) -> None:
        return None

    def other_starts(self, unknowns: Vector, at: Quadratic) -> list[Vector]:
        """None, since it has no free run to seek them by."""
        return []

    def traced_misfit(self, unknowns: Unknowns, given: Given | None) -> Array:
        """`misfit` in pure JAX."""
        return self.misfit(self.run.traced_outputs(unknowns))

    def loss(self, unknowns: Unknowns, given: Given | None = None) -> Scalar:
        noise, r = self.measurement.noise, self.traced_misfit(unknowns, given)
        channels, counts = self.measurement.channels, self.counts
        level = noise.best_level(r, counts) if given is None else noise.given_level(channels, given)
        return noise.loss(r, counts, level) + self.measurement.log_profile

    def residuals(self, unknowns: Unknowns, given: Given) -> Float[Array, " value"]:
        level = self.measurement.noise.given_level(self.measurement.channels, given)
        weighted = self.run.grid.at_samples(self.traced_misfit(unknowns, given) / level).T.ravel()
        measured = ~np.isnan(self.measurement.y.T.ravel())
        return weighted if measured.all() else weighted[np.flatnonzero(measured)]

    def whole_stretch(self, augmented: Float[np.ndarray, "channel sample column"]) -> Stretch:
        profile = self.measurement.profile
        return Stretch(augmented, self.measurement.y, None if profile is None else 1 / profile)

    def unconstrained(self) -> Term:
        return OutputErrorTerm.of(self.measurement.task)

    def refined(
        self, unknowns: Vector, latent: LatentValues, at: Quadratic, inflation: float
    ) -> tuple[Self, tuple[Diagnostic, ...]]:
        """A free run may be chaotic, so judge the steps by how far finer ones move the optimum."""
        stepper = self.run.stepper
        finer = dataclasses.replace(self, run=self.run.using(stepper.finer(2**stepper.order)))
        with np.errstate(all="ignore"):
            now, then = at, finer.quadratic(unknowns, latent)
            excess = np.inf
            if np.isfinite(then.curvature).all():
                inverse = invert(now.curvature, now.constraint_jacobian)
                shift = inverse.matrix @ (then.gradient - now.gradient)
                if now.constraint is not None and then.constraint is not None:
                    shift += inverse.reach @ (then.constraint - now.constraint)
                allowed = np.maximum(
                    NEGLIGIBLE * min(inflation, 100) * np.sqrt(np.diag(inverse.matrix)),
                    1e-7 * np.abs(unknowns),
                )
                allowed = np.maximum(allowed, 1e-6 * np.abs(inverse.reach).sum(1))
                excess = float(np.nan_to_num(np.abs(shift) / allowed).max(initial=0))
        run = self.run.improved(excess)
        if run is not self.run:
            return dataclasses.replace(self, run=run), ()
        return self, inaccuracy(run.stepper, excess)
