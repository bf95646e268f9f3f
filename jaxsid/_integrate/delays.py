"""A model whose channels were logged out of step, as a plain model on one record."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsid._core.types import Array, Inputs, Outputs, Params, Rows, Scalar, State
from jaxsid._data.holds import upsampled
from jaxsid._data.record import Record, require_even
from jaxsid._integrate.filters import FilteredModel
from jaxsid._integrate.grid import input_at, make_grid, padded_length, split_row
from jaxsid._integrate.runge_kutta import CLASSIC, explicit_step
from jaxsid._models.dynamics import input_columns
from jaxsid._models.model import Model
from jaxsid._models.staging import Staged
from jaxsid._models.values import evaluate

MOST_OUTPUT_DELAY = 4  # samples, within which `_STEPS` are accurate
_STEPS = 8
_FINER = 8  # times the rate, at which a spline follows a band-limited input to 1e-4


def on_record(model: Model, record: Record) -> Model:
    """A plain model that gives what was logged, from what was logged."""
    model = FilteredModel(model) if model.filters else model
    return _Aligned(model, record) if model.delays else model


def without_record(model: Model) -> Model:
    """The inverse of `on_record`."""
    while isinstance(model, _Aligned | FilteredModel):
        model = model.original
    return model


def _input_rows(record: Record, inputs: Sequence[Array]) -> Rows:
    """Rows that give the inputs at any time, and without jumps between the intervals."""
    if record.hold == "bandlimited":
        inputs = [upsampled(u, _FINER) for u in inputs]
        record = Record(t=np.linspace(record.t[0], record.t[-1], _FINER * (len(record) - 1) + 1))
    return make_grid(record, inputs).rows(0, padded_length(len(record)))


class LoggedInputs(NamedTuple):
    """Where the staged functions of a model with delays hold their record's inputs."""

    names: tuple[str, ...] = ()
    places: tuple[tuple[str, int], ...] = ()  # a function, and the position among its constants

    @staticmethod
    def of(model: Model, system: Staged) -> "LoggedInputs":
        if not isinstance(model, _Aligned):
            return LoggedInputs()
        places = tuple(
            (name, i)
            for name, constants in system.captured.items()
            for i, constant in enumerate(constants)
            if np.shape(constant) == model.rows.shape and np.allclose(constant, model.rows)
        )
        return LoggedInputs(model.inputs, places)

    def replaced(self, system: Staged, record: Record) -> Staged:
        """The functions with the inputs of another record, which may be traced."""
        if not self.places:
            return system
        rows = _input_rows(record, [record.inputs[name] for name in self.names])
        captured = {name: list(constants) for name, constants in system.captured.items()}
        for name, i in self.places:
            captured[name][i] = rows
        return dataclasses.replace(system, captured=captured)


class _Aligned(Model):
    """It reads its inputs from the record at shifted times, and steps to each output's time."""

    def __init__(self, model: Model, record: Record) -> None:
        require_even(record, "A model with delays")
        self.original, self._record = model, record
        self.rows = _input_rows(record, input_columns(model, record))
        self.delays, self.has_limits = model.delays, model.has_limits
        super().__init__(
            self.state_rates,
            states=model.states,
            inputs=model.inputs,
            outputs=model.outputs,
            observe=lambda t, x, u, p: self.channel_values(t, x, u, p, self.outputs),
        )

    def _logged(self, t: Scalar) -> Inputs:
        """The inputs as the record has them at `t`, or at its nearest end."""
        rows = jnp.asarray(self.rows)
        finer = _FINER if self._record.hold == "bandlimited" else 1
        samples = finer * jnp.clip((t - rows[0, 0]) / self._record.dt, 0, len(self._record) - 1)
        whole = jnp.floor(samples)
        return input_at(split_row(rows[whole.astype(int)])[2], samples - whole)

    def _inputs(self, t: Scalar, u: Inputs | None, p: Params) -> Inputs:
        """The true inputs. `u` holds the logged ones, if they are at hand."""
        logged = self._logged(t) if u is None else u
        true = [
            self._logged(t + evaluate(self.delays[name], p))[i]
            if name in self.delays
            else logged[i]
            for i, name in enumerate(self.inputs)
        ]
        return jnp.asarray(true, float)

    def state_rates(self, t: Scalar, x: State, u: Inputs, p: Params) -> State:
        return self.original.state_rates(t, x, self._inputs(t, u, p), p)

    def trial_rates(self, t: Scalar, x: State, u: Inputs, p: Params) -> State:
        return self.original.trial_rates(t, x, self._inputs(t, u, p), p)

    def admissible_state(self, x: State, p: Params) -> State:
        return self.original.admissible_state(x, p)

    def channel_values(
        self, t: Scalar, x: State, u: Inputs, p: Params, channels: Sequence[str]
    ) -> Outputs:
        def rates(t: Scalar, x: State) -> State:
            return self.original.state_rates(t, x, self._inputs(t, None, p), p)

        def earlier(name: str) -> Scalar:
            delay = evaluate(self.delays[name], p)
            h = -delay / _STEPS
            state = jax.lax.fori_loop(
                0, _STEPS, lambda i, x: explicit_step(CLASSIC, rates, t + i * h, h, x), x
            )
            inputs = self._inputs(t - delay, None, p)
            return self.original.channel_values(t - delay, state, inputs, p, [name])[0]

        now = self.original.channel_values(t, x, self._inputs(t, u, p), p, channels)
        return jnp.stack(
            [earlier(name) if name in self.delays else now[i] for i, name in enumerate(channels)]
        )
