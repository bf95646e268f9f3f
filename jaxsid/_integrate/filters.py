"""A model whose channels passed filters, as a plain model with the filters' states."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsid._core.errors import InputError
from jaxsid._core.types import Array, Inputs, Outputs, Params, Scalar, State
from jaxsid._models.filters import Filter, butterworth
from jaxsid._models.model import Model
from jaxsid._models.values import evaluate
from jaxsid._structures.structure import Structure

FilterState = Float[Array, " order"]


class FilteredModel(Model):
    """The filters' states come first. An output passes its filters, and an input's are undone.

    With r for s over the corner and D for Butterworth's polynomial, an output's k-th state is
    r^k / D(r) times its signal, and an input's is r^(k - order) times what was logged.
    """

    def __init__(self, model: Model) -> None:
        for one in model.filters:
            if one.kind == "lowpass" and one.channel in model.inputs:
                raise InputError(
                    f"The low-pass on the input {one.channel!r} cannot be undone in time. Below "
                    "its corner it acts as a lag, so fit that by `delayed`, or fit a "
                    "FrequencyResponse."
                )
        self.original, self.delays, self.has_limits = model, model.delays, model.has_limits
        own = [f"{f.channel}.{f.kind}{k + 1}" for f in model.filters for k in range(f.order)]
        super().__init__(
            self.state_rates,
            states=[*own, *model.states],
            inputs=model.inputs,
            outputs=model.outputs,
            observe=lambda t, x, u, p: self.channel_values(t, x, u, p, self.outputs),
        )

    def _split(self, x: State) -> tuple[dict[Filter, FilterState], State]:
        filters = self.original.filters
        *own, rest = jnp.split(x, np.cumsum([one.order for one in filters]))
        return dict(zip(filters, own, strict=True)), rest

    def _true_inputs(self, own: dict[Filter, FilterState], u: Inputs) -> Inputs:
        true = dict(zip(self.inputs, u, strict=True))
        for one, z in own.items():
            if one.channel in true:
                true[one.channel] += _feedback(z)
        return jnp.asarray(list(true.values()), float)

    def _offset(self, name: str, p: Params) -> Scalar:
        """A sensor's offset arises in the logger, so it does not pass the filters."""
        sensors = self.original.sensors if isinstance(self.original, Structure) else {}
        return evaluate(sensors[name].offset, p) if name in sensors else 0.0

    def _signals(
        self, t: Scalar, x: State, u: Inputs, p: Params, channels: Sequence[str]
    ) -> tuple[list[Scalar], dict[Filter, Scalar]]:
        """These outputs as they are logged; and by filter, what drives its last state."""
        own, rest = self._split(x)
        true = self.original.channel_values(t, rest, self._true_inputs(own, u), p, channels)
        logged, drives = [], {}
        for name, signal in zip(channels, true, strict=True):
            signal -= self._offset(name, p)
            for one in (one for one in own if one.channel == name):
                drives[one] = signal - _feedback(own[one])
                signal = drives[one] if one.kind == "highpass" else own[one][0]
            logged.append(signal + self._offset(name, p))
        return logged, drives

    def _filter_rates(self, t: Scalar, x: State, u: Inputs, p: Params) -> list[FilterState]:
        own, _ = self._split(x)
        outputs = [name for name in self.outputs if any(one.channel == name for one in own)]
        drives = self._signals(t, x, u, p, outputs)[1] if outputs else {}
        drives |= {f: u[self.inputs.index(f.channel)] for f in own if f.channel in self.inputs}
        return [
            2 * np.pi * evaluate(one.corner, p) * jnp.append(z[1:], drives[one])
            for one, z in own.items()
        ]

    def state_rates(self, t: Scalar, x: State, u: Inputs, p: Params) -> State:
        own, rest = self._split(x)
        rates = self.original.state_rates(t, rest, self._true_inputs(own, u), p)
        return jnp.concatenate([*self._filter_rates(t, x, u, p), rates])

    def trial_rates(self, t: Scalar, x: State, u: Inputs, p: Params) -> State:
        own, rest = self._split(x)
        rates = self.original.trial_rates(t, rest, self._true_inputs(own, u), p)
        return jnp.concatenate([*self._filter_rates(t, x, u, p), rates])

    def admissible_state(self, x: State, p: Params) -> State:
        own, rest = self._split(x)
        return jnp.concatenate([*own.values(), self.original.admissible_state(rest, p)])

    def channel_values(
        self, t: Scalar, x: State, u: Inputs, p: Params, channels: Sequence[str]
    ) -> Outputs:
        return jnp.stack(self._signals(t, x, u, p, channels)[0])


def _feedback(z: FilterState) -> Scalar:
    return (butterworth(len(z))[:-1] * z).sum()
