"""Output error on the steady state: periods are averaged, and the model runs in from rest."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxsid._core.types import Signals, Vector
from jaxsid._core.views import Diagnostic, Panel
from jaxsid._data.record import Record
from jaxsid._integrate.steppers import Stepper
from jaxsid._likelihood.method import Task
from jaxsid._likelihood.quadratic import Quadratic
from jaxsid._likelihood.residuals.display import residual_panels
from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._likelihood.term import LatentValues, Prediction
from jaxsid._methods.output_error.likelihood import OutputErrorLikelihood
from jaxsid._methods.output_error.periods import AFTER, Periods
from jaxsid._methods.output_error.simulation import SimulationTerm, predicted_record

_MOST_POINTS = 2_000_000  # of a run-in
_MOST_PERIODS = 256  # likewise
_MOST_PERIODS_IF_POOR = 32  # a run-in that is too short may be what makes the fit poor


@dataclass(frozen=True, eq=False, kw_only=True)
class PeriodicTerm(SimulationTerm):
    period: Record  # the mean one
    periods: Periods

    @classmethod
    def of_record(cls, task: Task, length: int, robust: bool) -> Self:
        periods = Periods.of(task.data, length)
        return cls.steady(task, periods.mean(task.data), periods, robust, None)

    @classmethod
    def steady(
        cls, task: Task, period: Record, periods: Periods, robust: bool, like: Stepper | None
    ) -> Self:
        term = SimulationTerm.of(task._replace(data=periods.with_run_in(period)), robust, like=like)
        return cls.extending(term, period=period, periods=periods)

    def adapted(self, plain: OutputErrorLikelihood) -> OutputErrorLikelihood:
        return dataclasses.replace(plain, periods=self.periods)

    def refined(
        self, unknowns: Vector, latent: LatentValues, at: Quadratic, inflation: float
    ) -> tuple[Self, tuple[Diagnostic, ...]]:
        """The run-in is doubled until a longer one would change nothing."""
        finer, notes = super().refined(unknowns, latent, at, inflation)
        if finer is not self:
            return finer, notes
        robust = self.measurement.noise.robust
        doubled = self.periods._replace(lead=2 * self.periods.lead)
        longer = self.steady(self.measurement.task, self.period, doubled, robust, self.run.stepper)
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
            term = self.steady(task, self.period, other.periods, robust, self.run.stepper)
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
