"""Output error on the steady state: periods are averaged, and the model runs in from rest."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from jaxsid._core.types import Matrix, Signals, Vector
from jaxsid._core.views import Diagnostic, Panel
from jaxsid._data.record import Record
from jaxsid._integrate.steppers import Stepper
from jaxsid._likelihood.method import Task
from jaxsid._likelihood.quadratic import Assessment, Examination, Quadratic
from jaxsid._likelihood.residuals.display import residual_panels
from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._likelihood.term import LatentValues, Prediction
from jaxsid._methods.output_error.likelihood import OutputErrorLikelihood
from jaxsid._methods.output_error.periods import AFTER, Periods
from jaxsid._methods.output_error.simulation import SimulationTerm, predicted_record

_MOST_POINTS = 2_000_000  # of a run-in
_MOST_PERIODS = 256  # likewise
_MOST_PERIODS_IF_POOR = 32  # a run-in that is too short may be what makes the fit poor
_REPEATING = 4.0  # times the mean period's own variance, from which a residual is mostly misfit


@dataclass(frozen=True, eq=False, kw_only=True)
class PeriodicTerm(SimulationTerm):
    period: Record  # the mean one
    periods: Periods
    whole: Record  # as it was measured

    @classmethod
    def of_record(cls, task: Task, length: int, robust: bool) -> Self:
        periods = Periods.of(task.data, length)
        return cls.steady(task, task.data, periods, robust, None)

    @classmethod
    def steady(
        cls, task: Task, whole: Record, periods: Periods, robust: bool, like: Stepper | None
    ) -> Self:
        period = periods.mean(whole)
        term = SimulationTerm.of(task._replace(data=periods.with_run_in(period)), robust, like=like)
        return cls.extending(term, period=period, periods=periods, whole=whole)

    def adapted(self, plain: OutputErrorLikelihood) -> OutputErrorLikelihood:
        return dataclasses.replace(plain, periods=self.periods)

    def assess(self, unknowns: Vector, at: Quadratic, inverse: Matrix) -> Assessment:
        """A disturbance would differ from one period to the next, and a misfit does not."""
        found, variances = super().assess(unknowns, at, inverse), self.periods.variances(self.whole)
        squares = at.cache.grams[:, -1, -1] / self.counts
        scatter = np.array([variances[name] for name in self.measurement.channels])
        if found.examine is None or not (squares > _REPEATING * scatter).all():
            return found
        return found._replace(examine=partial(_without_disturbance, found.examine))

    def refined(
        self, unknowns: Vector, latent: LatentValues, at: Quadratic, inflation: float
    ) -> tuple[Self, tuple[Diagnostic, ...]]:
        """The run-in is doubled until a longer one would change nothing."""
        finer, notes = super().refined(unknowns, latent, at, inflation)
        if finer is not self:
            return finer, notes
        robust = self.measurement.noise.robust
        doubled = self.periods._replace(lead=2 * self.periods.lead)
        longer = self.steady(self.measurement.task, self.whole, doubled, robust, self.run.stepper)
        outputs = self.run.outputs(unknowns)
        ours, theirs = (
            y[-len(self.period) - AFTER :] for y in (outputs, longer.run.outputs(unknowns))
        )
        if (
            np.sqrt(np.mean((ours - theirs) ** 2, axis=0)) <= self.allowed_error(outputs, inflation)
        ).all():
            return self, notes
        most = _MOST_PERIODS if math.isfinite(inflation) else _MOST_PERIODS_IF_POOR
        if doubled.lead <= min(_MOST_POINTS, most * len(self.period)):
            return longer, ()
        message = (
            f"After {self.periods.lead:,} samples the model has not settled to a periodic "
            "response. It may be almost undamped, or chaotic. Fit the record without `period`."
        )
        return self, (*notes, Diagnostic("inaccurate_integration", (), message))

    def like(self, other: Self, unknowns: Vector, rough: bool) -> Self:
        task, robust, term = self.measurement.task, self.measurement.noise.robust, self
        if other.periods != self.periods:
            term = self.steady(task, self.whole, other.periods, robust, self.run.stepper)
        return SimulationTerm.like(term, other, unknowns, rough)

    def restored(self, unknowns: Vector) -> Self:
        term = self.prepared(unknowns, rough=False)
        while (
            finer := term.refined(unknowns, None, term.quadratic(unknowns, None), 1.0)[0]
        ) is not term:
            term = finer
        return term

    def _steady_outputs(self, unknowns: Vector) -> Signals:
        lead, length = self.periods.lead, self.periods.length
        return self.run.grid.at_samples(self.outputs(unknowns, None))[lead : lead + length]

    def prediction(self, unknowns: Vector) -> Prediction:
        outputs = self._steady_outputs(unknowns)
        return predicted_record(self.period, self.measurement.channels, outputs)

    def panels(self, unknowns: Vector, latent: LatentValues) -> list[Panel]:
        measurement = Measurement.of(self.measurement.task._replace(data=self.period))
        return residual_panels(measurement, self._steady_outputs(unknowns))


def _without_disturbance(
    examine: Callable[[tuple[Diagnostic, ...]], Examination], given: tuple[Diagnostic, ...]
) -> Examination:
    found = examine(given)
    if all(one.code != "disturbance" for one in found.diagnostics):
        return found
    message = (
        "The residual peaks where the model responds, and repeats from one period to the next. So "
        "it is no disturbance: the model's form is wrong, and the errors leave out any bias from "
        "that. Look at the plot, and add the term that is missing; jaxsid.discover finds a "
        "nonlinear one."
    )
    others = (one for one in found.diagnostics if one.code not in ("disturbance", "model_error"))
    named = Diagnostic("model_error", (), message), *others
    return found._replace(diagnostics=named, is_noise=False)
