"""Output error on the steady state: periods are averaged, and the model runs in from rest."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._core.types import Vector
from jaxsid._core.views import Diagnostic, Panel
from jaxsid._data.record import Record, require_complete
from jaxsid._likelihood.method import Task
from jaxsid._likelihood.residuals.display import residual_panels
from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._likelihood.term import LatentValues, Quadratic
from jaxsid._methods.output_error.simulation import SimulationTerm

_REPEATS = 0.5  # of an input's RMS, by which its periods may differ
_AFTER = 8  # samples after the period, so that the input's spline has no end within it
_MOST_POINTS = 2_000_000  # of a run-in


def averaged(record: Record, period: int) -> Record:
    """One period: the mean of the last ones, from where they repeat."""
    require_complete(record, "A fit to periods")
    if len(record) < period:
        raise InputError(f"`period` is {period} samples, but a record has {len(record)}. Check it.")
    whole = record[len(record) % period :]
    channels = {
        name: np.reshape(x, (-1, period)) for name, x in (whole.inputs | whole.outputs).items()
    }
    for name in record.inputs:
        if (x := channels[name]).std(0).mean() > _REPEATS * x.std():
            raise InputError(
                f"The input {name!r} does not repeat every {period} samples. Check `period`."
            )
    first = max(_first_steady(channels[name]) for name in record.outputs)
    means = {name: x[first:].mean(0) for name, x in channels.items()}
    count = len(whole) // period - first
    sigma = {name: np.sqrt(np.mean(np.square(x)) / count) for name, x in record.sigma.items()}
    inputs, outputs = (
        {name: means[name] for name in names} for names in (record.inputs, record.outputs)
    )
    return record[:period].replace(inputs=inputs, outputs=outputs, sigma=sigma)


def _first_steady(periods: np.ndarray) -> int:
    """With two there is nothing to judge by, so the first is left out."""
    if len(periods) < 3:
        return len(periods) - 1
    changes = np.mean(np.diff(periods, axis=0) ** 2, axis=1)
    usual = np.median(changes[len(changes) // 2 :])
    # That lies beyond the chance scatter of a variance.
    allowed = usual * (1.2 + 8 / np.sqrt(periods.shape[1]))
    return int(np.argmax(changes <= allowed))


def _run_in(period: Record, samples: int) -> Record:
    """After that many samples from rest, in which nothing is measured."""
    places = np.arange(-samples, len(period) + _AFTER)
    inside = (places >= 0) & (places < len(period))
    inputs = {name: np.take(x, places, mode="wrap") for name, x in period.inputs.items()}
    outputs = {
        n: np.where(inside, np.take(y, places, mode="wrap"), np.nan)
        for n, y in period.outputs.items()
    }
    return period.replace(dt=period.dt, inputs=inputs, outputs=outputs, x0="rest")


@dataclass(frozen=True, eq=False, kw_only=True)
class PeriodicTerm(SimulationTerm):
    period: Record
    lead: int  # samples of the run-in

    @classmethod
    def steady(
        cls, task: Task, period: Record, lead: int, robust: bool, like: SimulationTerm | None = None
    ) -> Self:
        stepper = None if like is None else like.run.stepper
        term = SimulationTerm.of(task._replace(data=_run_in(period, lead)), robust, like=stepper)
        return cls.extending(term, period=period, lead=lead)

    def refined(
        self, unknowns: Vector, latent: LatentValues, at: Quadratic, inflation: float
    ) -> tuple[Self, tuple[Diagnostic, ...]]:
        """The run-in is doubled until a longer one would change nothing."""
        finer, notes = super().refined(unknowns, latent, at, inflation)
        if finer is not self:
            return finer, notes
        robust = self.measurement.noise.robust
        longer = self.steady(self.measurement.task, self.period, 2 * self.lead, robust, self)
        outputs = self.run.outputs(unknowns)
        ours, theirs = (
            y[-len(self.period) - _AFTER :] for y in (outputs, longer.run.outputs(unknowns))
        )
        if (
            np.sqrt(np.mean((ours - theirs) ** 2, axis=0)) <= self.allowed_error(outputs, inflation)
        ).all():
            return self, notes
        if longer.lead <= min(_MOST_POINTS, 256 * len(self.period)) and math.isfinite(inflation):
            return longer, ()
        message = (
            f"After {self.lead:,} samples the model has not settled to a periodic response. It may "
            "be almost undamped, or chaotic. Fit the record without `period`."
        )
        return self, (*notes, Diagnostic("inaccurate_integration", (), message))

    def restored(self, unknowns: Vector) -> Self:
        term = self.prepared(unknowns, rough=False)
        while (
            finer := term.refined(unknowns, None, term.quadratic(unknowns, None), 1.0)[0]
        ) is not term:
            term = finer
        return term

    def panels(self, unknowns: Vector, latent: LatentValues) -> list[Panel]:
        outputs = self.run.grid.at_samples(self.outputs(unknowns, latent))
        measurement = Measurement.of(self.measurement.task._replace(data=self.period))
        return residual_panels(measurement, outputs[self.lead : self.lead + len(self.period)])
