"""Where disturbances act, and the model with an input for each."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from jaxsid._core.errors import InputError, listed, unknown_name
from jaxsid._core.types import Array, Inputs, Outputs, Params, Scalar, State
from jaxsid._data.record import Record
from jaxsid._integrate.delays import on_record, without_record
from jaxsid._integrate.newmark import Newmark, WilsonTheta
from jaxsid._likelihood.method import Task
from jaxsid._methods.filter_error.accelerometers import find_accelerometers
from jaxsid._models.drift import drifts_in
from jaxsid._models.dynamics import dynamics, find_links
from jaxsid._models.excitations import CustomSpectrum, Excitation, KanaiTajimi, WhiteNoise
from jaxsid._models.model import Model
from jaxsid._models.staging import explain
from jaxsid._models.values import evaluate
from jaxsid._structures.structure import Structure

SHAPING_STATES = 2  # of a Kanai-Tajimi filter


class Disturbance(NamedTuple):
    target: str  # the input that it adds to, or the state to whose rate it adds
    excitation: Excitation | None  # None: white, with a level that is one of the term's unknowns

    @property
    def is_shaped(self) -> bool:
        """Whether states of its own make it from white noise."""
        return isinstance(self.excitation, KanaiTajimi)

    @property
    def is_white(self) -> bool:
        return not (self.is_shaped or isinstance(self.excitation, CustomSpectrum))

    def shaping_filter(self, p: Params) -> tuple[Array, Array, Array]:
        """`(A, b, c)`, to be driven by white noise with its `psd`."""
        unit = dataclasses.replace(cast(KanaiTajimi, self.excitation), psd=1.0)
        return unit.shaping_filter(p)[:3]


def choose_disturbances(
    task: Task[Record], given: Mapping[str, Excitation] | None, noisy: Sequence[str]
) -> tuple[Disturbance, ...]:
    """Those `given`, or the default. What is unknown of a `noisy` input acts as a white one."""
    model = without_record(task.model)
    if given is None:
        return tuple(Disturbance(name, None) for name in model.inputs or _accelerations(task))
    p = task.binder(task.start)
    for name, excitation in given.items():
        if name not in (*model.inputs, *model.states):
            known = (*model.inputs, *model.states)
            raise unknown_name(name, known, "input or state (named in `disturbance`)", "The model")
        try:
            excitation.check_values(lambda value: float(evaluate(value, p)))
            drifting = drifts_in(
                partial(excitation.density, np.array([0.1, 0.3]) * task.data.fs), p
            )
        except KeyError as error:
            raise explain(error, "disturbance", list(p)) from None
        if drifting:
            raise InputError(
                f"{listed(drifting)} drifts, but the filter takes each disturbance as stationary. "
                "Give a plain value, or cut the record and give one for each part."
            )
    uncovered = [name for name in noisy if not _has_free_white_level(task, given.get(name))]
    return (
        *(Disturbance(name, excitation) for name, excitation in given.items()),
        *(Disturbance(name, None) for name in uncovered),
    )


def _accelerations(task: Task[Record]) -> Sequence[str]:
    """The states whose rates are accelerations; all states, in a model of first order."""
    model = without_record(task.model)
    system = dynamics(model, task.binder, model.outputs)
    links = find_links(model, system, task.start, task.data.t[0], exact=False)
    return [model.states[i] for i in sorted(set(links.rate.values()))] or model.states


def _has_free_white_level(task: Task[Record], excitation: Excitation | None) -> bool:
    if not isinstance(excitation, WhiteNoise):
        return False
    here, nearby = (evaluate(excitation.psd, task.binder(z)) for z in (task.start, task.start + 1))
    return bool(here != nearby)


def disturbed_task(
    task: Task[Record], disturbances: Sequence[Disturbance], explicit: bool
) -> tuple[Task[Record], tuple[int, ...]]:
    """The task with a model in which each disturbance drives an input; and those inputs' places.

    An input that the record lacks is zero, if it has none at all or that one's disturbance is
    `explicit`.
    """
    model, record = without_record(task.model), task.data
    zero = np.zeros(len(record))
    unmeasured = [d.target for d in disturbances if explicit or not record.inputs]
    inputs = {name: zero for name in model.inputs if name in unmeasured} | record.inputs
    on_inputs = all(d.target in model.inputs and not d.is_shaped for d in disturbances)
    if on_inputs and not model.has_chain:
        columns = tuple(model.inputs.index(d.target) for d in disturbances)
        return task._replace(data=record.replace(inputs=inputs)), columns
    if isinstance(task.solver.method, Newmark | WilsonTheta):
        raise InputError(
            f"{type(task.solver.method).__name__} can take a disturbance only as white noise on an "
            "input. Add a Force and name its input in `disturbance`, or leave `solver` out."
        )
    disturbed = _Disturbed(task, disturbances)
    added = disturbed.inputs[len(model.inputs) :]
    x0 = record.x0
    if not isinstance(x0, str):
        x0 = x0 | dict.fromkeys(disturbed.states[len(model.states) :], 0.0)
    record = record.replace(inputs=inputs | dict.fromkeys(added, zero), x0=x0)
    columns = tuple(range(len(model.inputs), len(disturbed.inputs)))
    return task._replace(model=on_record(disturbed, record), data=record), columns


class _Disturbed(Model):
    """A model with a further input for each disturbance, and the states that shape them."""

    def __init__(self, task: Task[Record], disturbances: Sequence[Disturbance]) -> None:
        self._model = model = without_record(task.model)
        self._disturbances = disturbances
        self._on_states = any(d.target not in model.inputs for d in disturbances)
        self._accelerometers = {}
        if self._on_states and not isinstance(model, Structure):
            self._accelerometers = find_accelerometers(model, task.binder, task.start)
        self.delays, self.filters, self.has_limits = model.delays, model.filters, model.has_limits
        shaping = [
            f"shaping state {i} of {d.target}"
            for d in disturbances
            for i in range(SHAPING_STATES * d.is_shaped)
        ]
        super().__init__(
            self.state_rates,
            states=[*model.states, *shaping],
            inputs=[*model.inputs, *(f"disturbance {j}" for j in range(len(disturbances)))],
            outputs=model.outputs,
            observe=lambda t, x, u, p: self.channel_values(t, x, u, p, self.outputs),
        )

    def _split(
        self, x: State, u: Inputs, p: Params
    ) -> tuple[State, Inputs, list[Scalar], list[Array]]:
        """The model's state and inputs, what adds to its rates, and the shaping states' rates."""
        model, size = self._model, len(self._model.states)
        inputs: list[Scalar] = list(u[: len(model.inputs)])
        pushes: list[Scalar] = [0.0] * size
        shaping_rates, first = [], size
        for disturbance, value in zip(self._disturbances, u[len(model.inputs) :], strict=True):
            if disturbance.is_shaped:
                a, b, c = disturbance.shaping_filter(p)
                own, first = x[first : first + SHAPING_STATES], first + SHAPING_STATES
                shaping_rates.append(a @ own + b * value)
                value = c @ own
            if disturbance.target in model.inputs:
                inputs[model.inputs.index(disturbance.target)] += value
            else:
                pushes[model.states.index(disturbance.target)] += value
        return x[:size], jnp.asarray(inputs, float), pushes, shaping_rates

    def state_rates(self, t: Scalar, x: State, u: Inputs, p: Params) -> State:
        x, u, pushes, shaping = self._split(x, u, p)
        return jnp.concatenate([self._model.state_rates(t, x, u, p) + jnp.array(pushes), *shaping])

    def trial_rates(self, t: Scalar, x: State, u: Inputs, p: Params) -> State:
        x, u, pushes, shaping = self._split(x, u, p)
        return jnp.concatenate([self._model.trial_rates(t, x, u, p) + jnp.array(pushes), *shaping])

    def admissible_state(self, x: State, p: Params) -> State:
        size = len(self._model.states)
        return jnp.concatenate([self._model.admissible_state(x[:size], p), x[size:]])

    def channel_values(
        self, t: Scalar, x: State, u: Inputs, p: Params, channels: Sequence[str]
    ) -> Outputs:
        model, (x, u, pushes, _) = self._model, self._split(x, u, p)
        if self._on_states and isinstance(model, Structure):
            n = model.mechanics.n
            accelerations = (model.state_rates(t, x, u, p) + jnp.array(pushes))[n : 2 * n]
            return model.mechanics.at(p).sense(t, x, u, channels, accelerations)
        sensors = [self._accelerometers.get(name) for name in channels]
        felt = [0.0 if one is None else one.gain(p) * pushes[one.state] for one in sensors]
        return model.channel_values(t, x, u, p, channels) + jnp.array(felt)
