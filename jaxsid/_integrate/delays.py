"""A model whose channels were logged out of step, as a plain model on one record."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxsid._core.types import Inputs, Outputs, Params, Scalar, State
from jaxsid._data.record import Record, require_even
from jaxsid._integrate.grid import input_at, make_grid, padded_length, split_row
from jaxsid._integrate.runge_kutta import CLASSIC, explicit_step
from jaxsid._models.dynamics import input_columns
from jaxsid._models.model import Model
from jaxsid._models.values import evaluate

MOST_OUTPUT_DELAY = 4  # samples, within which `_STEPS` are accurate
_STEPS = 8


def on_record(model: Model, record: Record) -> Model:
    return _Aligned(model, record) if model.delays else model


def without_record(model: Model) -> Model:
    """The inverse of `on_record`."""
    return model.original if isinstance(model, _Aligned) else model


class _Aligned(Model):
    """It reads its inputs from the record at shifted times, and steps to each output's time."""

    def __init__(self, model: Model, record: Record) -> None:
        require_even(record, "A model with delays")
        self.original, self._record = model, record
        self._rows = make_grid(record, input_columns(model, record)).rows(
            0, padded_length(len(record))
        )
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
        samples = jnp.clip((t - self._record.t[0]) / self._record.dt, 0, len(self._record) - 1)
        whole = jnp.floor(samples)
        return input_at(split_row(jnp.asarray(self._rows)[whole.astype(int)])[2], samples - whole)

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
