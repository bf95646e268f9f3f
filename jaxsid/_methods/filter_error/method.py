"""The method object, and how it makes a term from a record."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._core.types import ParamDict
from jaxsid._data.record import Record, input_noise
from jaxsid._integrate.delays import without_record
from jaxsid._likelihood.method import Method, Task, WithDisturbances, WithFallbacks
from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._likelihood.term import Term, Unknown
from jaxsid._methods.filter_error.disturbances import (
    Disturbance,
    choose_disturbances,
    disturbed_task,
)
from jaxsid._methods.filter_error.input_noise import InputSpectrum, noise_floor_of
from jaxsid._methods.filter_error.run import FilterRun
from jaxsid._methods.filter_error.starts import own_starts
from jaxsid._methods.filter_error.term import FilterTerm
from jaxsid._methods.filter_error.unknown_spectra import unknown_spectra
from jaxsid._methods.output_error.method import OutputError
from jaxsid._models.dynamics import dynamics, feedthrough
from jaxsid._models.excitations import Excitation


@dataclass(frozen=True)
class FilterError(Method, WithFallbacks, WithDisturbances):
    """Fit a record that unmeasured forces disturb, or whose inputs are noisy or unmeasured.

    The likelihood is that of a Kalman filter's innovations: exact for a linear model, which needs
    no `solver`, and that of the extended filter otherwise. An input's noise is its `sigma` in the
    record, or else is estimated from a flat floor in its spectrum.

    Args:
        disturbance: Maps inputs or states to `WhiteNoise`, `KanaiTajimi` or `CustomSpectrum`. Each
            adds to its input, or to its state's rate. By default there is a white one of unknown
            level on each input or, if the model has none, on each acceleration.
    """

    disturbance: Mapping[str, Excitation] | None = field(default=None, hash=False)

    rescue_starts: ClassVar[int] = 4
    exact_inputs: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.disturbance is None:
            return
        given = self.disturbance.values() if isinstance(self.disturbance, Mapping) else ()
        if not given or not all(isinstance(excitation, Excitation) for excitation in given):
            raise InputError(
                "`disturbance` must map inputs or states to their spectra, as in "
                "{'f': WhiteNoise('psd')}. Leave it out for white ones of unknown level."
            )
        object.__setattr__(self, "disturbance", dict(self.disturbance))

    @property
    def follows_drift(self) -> bool:
        return True

    def fallbacks(self) -> Mapping[str, Method]:
        return OutputError().fallbacks()

    def with_unknown_spectra(self, task: Task) -> tuple[Method, ParamDict]:
        """They act on the inputs that the record lacks, and where `disturbance` names."""
        absent = [x for x in without_record(task.model).inputs if x not in task.data.inputs]
        targets = dict.fromkeys([*(self.disturbance or ()), *absent])
        white = self._term(task, tuple(Disturbance(name, None) for name in targets))
        names = [disturbance.target for disturbance in white.disturbances]
        starts = {unknown.name: unknown.start for unknown in white.own}
        levels = [starts[f"psd of {name}"] for name in names]
        disturbances, params = unknown_spectra(names, levels, task.data.dt)
        return FilterError(disturbances), params

    def term(self, task: Task) -> Term:
        return self._term(task, ())

    def _term(self, task: Task, chosen: tuple[Disturbance, ...]) -> FilterTerm:
        """`chosen` disturbances, if there are any, replace the method's own."""
        measurement, record = Measurement.of(task), task.data
        measured = {name: u for name, u in record.inputs.items() if name in task.model.inputs}
        spectra = {name: InputSpectrum.of(u) for name, u in measured.items() if np.ptp(u) > 0}
        given = {name: level for name, level in input_noise(record).items() if name in spectra}
        for name in (name for name, level in given.items() if level >= measured[name].std()):
            raise InputError(
                f"The `sigma` of {name!r} is {given[name]:.3g}, but the whole input deviates by "
                f"{measured[name].std():.3g}. Give the level of its noise alone, in its unit."
            )
        cleaned = {n: measured[n] - spectra[n].expected_noise(level) for n, level in given.items()}
        disturbances = chosen or choose_disturbances(task, self.disturbance, list(given))
        disturbed, columns = disturbed_task(
            task._replace(data=record.replace(inputs=record.inputs | cleaned)),
            disturbances,
            explicit=bool(chosen or self.disturbance),
        )
        floors = {
            j: (level, spectra[d.target])
            for j, d in enumerate(disturbances)
            if d.target in spectra.keys() - given.keys() and (level := _floor(measurement, d))
        }
        run = FilterRun.of(
            dataclasses.replace(measurement, task=disturbed), disturbances, columns, floors
        )
        peaks = {name: 2 * record.dt * spectrum.power.max() for name, spectrum in spectra.items()}
        left = {n: 2 * record.dt * x**2 * (1 - x**2 / spectra[n].typical) for n, x in given.items()}
        own = _own_unknowns(measurement, run, disturbances)
        noisy = {disturbances[j].target: level for j, (level, _) in floors.items()} | given
        felt = _noise_of_felt(measurement, noisy, spectra)
        return FilterTerm(
            measurement, run, measurement.counts, disturbances, peaks, left, felt, own
        )


def _noise_of_felt(
    measurement: Measurement, noisy: Mapping[str, float], spectra: Mapping[str, InputSpectrum]
) -> dict[tuple[str, str], float]:
    """By noisy input and by each output that feels it at once: that output's own noise."""
    task = measurement.task
    if not noisy:
        return {}
    system = dynamics(task.model, task.binder, measurement.channels)
    feels = feedthrough(task.model, system, task.start, task.data.dt)
    return {
        (name, measurement.channels[c]): spectra[name].output_noise(level, measurement.y[:, c])
        for name, level in noisy.items()
        for c in np.flatnonzero(feels[:, task.model.inputs.index(name)])
        if np.isnan(measurement.noise.known[c])
    }


def _floor(measurement: Measurement, disturbance: Disturbance) -> float:
    record: Record = measurement.task.data
    if not (disturbance.is_white and record.clock.even):
        return 0.0
    return noise_floor_of(np.asarray(record.inputs[disturbance.target]), measurement.y)


def _own_unknowns(
    measurement: Measurement, run: FilterRun, disturbances: tuple[Disturbance, ...]
) -> tuple[Unknown, ...]:
    states, channels = measurement.task.model.states, measurement.channels
    floors = measurement.noise.floor
    unknowns = [
        *(Unknown("x0", states[i], 0.0) for i in run.launch.unknown),
        *(
            Unknown("noise", f"psd of {d.target}", 0.0, 0.0)
            for d in disturbances
            if not d.excitation
        ),
        *(Unknown("noise", channels[c], 0.0, floors[c]) for c in run.design.unknown_noise),
    ]
    pairs = zip(unknowns, own_starts(measurement, run), strict=True)
    return tuple(unknown._replace(start=start) for unknown, start in pairs)
