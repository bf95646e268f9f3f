"""A model: named states, inputs and outputs, and the equations that join them."""

import copy
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Self

import jax.numpy as jnp
from jaxtyping import Float, PyTree

from jaxsid._core.errors import InputError, listed, unknown_name
from jaxsid._core.internal import internal
from jaxsid._core.types import Array, Inputs, Outputs, Params, Scalar, State
from jaxsid._data.checks import distinct_names
from jaxsid._models.values import Value

Equations = Callable[[Scalar, State, Inputs, Params], PyTree]


@internal(
    "may_be_preloaded",
    "delays",
    "has_limits",
    "fast_states",
    "has_functions",
    "state_rates",
    "trial_rates",
    "admissible_state",
    "channel_values",
    "check_values",
    "outline",
)
class Model:
    """An ordinary differential equation `dx/dt = rhs(t, x, u, p)` with named parts.

    Args:
        rhs: A pure JAX function. `x` and `u` are arrays in the order named, and `p` maps
            parameter names to values. It returns an array or a sequence, one entry per state.
        states: The names of the states.
        inputs: The names of the inputs.
        outputs: The names of what can be measured. They name states (all, by default) unless
            `observe` is given.
        observe: `observe(t, x, u, p)` returns one entry per output.

    Attributes:
        rhs: As given.
        observe: As given.
        states: The names, as a tuple.
        inputs: Likewise.
        outputs: Likewise.
    """

    # Whether some states have limits, as the stretch of a yielding spring has. A step then takes
    # `trial_rates`, which ignore them, and ends with `admissible_state`. Unlike rates that switch
    # off at a limit, that gives the right derivatives with respect to the limit.
    has_limits = False
    fast_states: tuple[int, ...] = ()  # those whose initial values follow from the others'
    delays: Mapping[str, Value] = MappingProxyType({})
    has_functions = True  # of the user's, which may read anything

    def __init__(
        self,
        rhs: Equations,
        *,
        states: Sequence[str],
        inputs: Sequence[str] = (),
        outputs: Sequence[str] | None = None,
        observe: Equations | None = None,
    ) -> None:
        if not callable(rhs) or not (observe is None or callable(observe)):
            raise InputError("`rhs` and `observe` must be functions of (t, x, u, p).")
        if observe is not None and outputs is None:
            raise InputError("`observe` is given without `outputs`. Name what it returns.")
        self.rhs = rhs
        self.observe = observe
        self.states = distinct_names(states, "states")
        self.inputs = distinct_names(inputs, "inputs")
        self.outputs = self.states if outputs is None else distinct_names(outputs, "outputs")
        if not self.states or not self.outputs:
            raise InputError("A model needs at least one state and one output. Name them.")
        for name in self.outputs if observe is None else ():
            if name not in self.states:
                error = unknown_name(name, self.states, "state", "The model")
                raise InputError(f"{error} An output that is not a state needs `observe`.")

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(states: {listed(self.states)}; "
            f"inputs: {listed(self.inputs)}; outputs: {listed(self.outputs)})"
        )

    @property
    def may_be_preloaded(self) -> bool:
        """Whether constant loads may move it from zero to where it has another stiffness."""
        return True

    def delayed(self, delays: Mapping[str, Value]) -> Self:
        """A copy for records in which some channels were logged out of step.

        Args:
            delays: By input or output, the time by which it was logged late: what the record
                holds at `t` happened at `t - delay`. Each is a number or a parameter's name, and
                may be negative. That of an output should be no more than a few samples.
        """
        if not isinstance(delays, Mapping):
            raise InputError("`delays` must map channels to times or names, as in {'f': 'lag'}.")
        for name, delay in delays.items():
            if name not in (*self.inputs, *self.outputs):
                raise unknown_name(name, (*self.inputs, *self.outputs), "channel", "The model")
            number = isinstance(delay, numbers.Real) and math.isfinite(delay)
            if not (number or isinstance(delay, str)):
                raise InputError(
                    f"The delay of {name!r} is {delay!r}. Give a number or a parameter's name; "
                    "bounds and priors go in `params`."
                )
        model = copy.copy(self)
        model.delays = {**self.delays, **delays}
        return model

    def state_rates(self, t: Scalar, x: State, u: Inputs, p: Params) -> State:
        return _vector(self.rhs(t, x, u, p), "rhs", "state", self.states)

    def trial_rates(self, t: Scalar, x: State, u: Inputs, p: Params) -> State:
        return self.state_rates(t, x, u, p)

    def admissible_state(self, x: State, p: Params) -> State:
        return x

    def channel_values(
        self, t: Scalar, x: State, u: Inputs, p: Params, channels: Sequence[str]
    ) -> Outputs:
        names, values = self.states, x
        if self.observe is not None:
            names = self.outputs
            values = _vector(self.observe(t, x, u, p), "observe", "output", names)
        if tuple(channels) == names:
            return values
        return jnp.stack([values[names.index(name)] for name in channels])

    def check_values(self, p: Params) -> None:
        """Raise an error for concrete values that the model cannot take."""

    def outline(self) -> Self:
        """A model that calls all the same functions of the user's, and is quick to trace."""
        return self


def require_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            f"The model is of type {type(model).__name__}. Wrap the equations as "
            "jaxsid.Model(rhs, states=[...]), or build a jaxsid.Structure."
        )
    return model


def require_in_step(model: Model, purpose: str) -> None:
    if model.delays:
        raise InputError(
            f"{purpose} cannot allow for the delay of {listed(model.delays)}. Use the model "
            "without `delayed`, and shift the channel beforehand."
        )


def _vector(
    result: object, function: str, kind: str, names: tuple[str, ...]
) -> Float[Array, " entry"]:
    if result is None or isinstance(result, Mapping):
        found = "nothing" if result is None else "a mapping"
        raise InputError(f"`{function}` returned {found}. Return one value per {kind}, in order.")
    returned = result if isinstance(result, list | tuple) else [result]
    parts = [jnp.ravel(jnp.asarray(part)) for part in returned]
    if (count := sum(part.size for part in parts)) != len(names):
        raise InputError(
            f"`{function}` returned {count} values, but the model has {len(names)} {kind}s "
            f"({listed(names)}). Return one value per {kind}, in that order."
        )
    if any(jnp.iscomplexobj(part) for part in parts):
        raise InputError(f"`{function}` returned complex values. Split them into real {kind}s.")
    return jnp.concatenate([part.astype(float) for part in parts])
