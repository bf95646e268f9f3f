"""A model: named states, inputs and outputs, and the equations that join them."""

import copy
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Self

import jax.numpy as jnp
from jaxtyping import Float, PyTree

from jaxsid._core.errors import InputError, listed, unknown_name, whole_number
from jaxsid._core.internal import internal
from jaxsid._core.types import Array, Inputs, Outputs, Params, Scalar, State
from jaxsid._data.checks import distinct_names
from jaxsid._models.filters import MOST_ORDER, Filter, FilterKind
from jaxsid._models.values import Value

Equations = Callable[[Scalar, State, Inputs, Params], PyTree]


@internal(
    "may_be_preloaded",
    "delays",
    "filters",
    "has_chain",
    "logged_like",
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
    filters: tuple[Filter, ...] = ()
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

    def __copy__(self) -> Self:
        """It shares all that it holds, where pickling would build some of that anew."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    @property
    def may_be_preloaded(self) -> bool:
        """Whether constant loads may move it from zero to where it has another stiffness."""
        return True

    @property
    def has_chain(self) -> bool:
        """Whether any channel was logged late, or through a filter."""
        return bool(self.delays or self.filters)

    def delayed(self, delays: Mapping[str, Value]) -> Self:
        """A copy for data in which some channels were logged out of step.

        Args:
            delays: By input or output, the time by which it was logged late: what the record
                holds at `t` happened at `t - delay`. Each is a number or a parameter's name, and
                may be negative. In a record, that of an output should be a few samples at most.
        """
        if not isinstance(delays, Mapping):
            raise InputError("`delays` must map channels to times or names, as in {'f': 'lag'}.")
        for name, delay in delays.items():
            self._check_channel_value(name, delay, "delay")
        model = copy.copy(self)
        model.delays = {**self.delays, **delays}
        return model

    def filtered(
        self,
        *,
        highpass: Mapping[str, Value] | None = None,
        lowpass: Mapping[str, Value] | None = None,
        order: int = 1,
    ) -> Self:
        """A copy for data in which some channels passed a Butterworth filter before the logger.

        On a record, each filter adds `order` states, named `"<channel>.highpass1"` and so on.

        Args:
            highpass: By input or output, the corner in Hz: a number or a parameter's name. AC
                coupling is such a filter, of the first order.
            lowpass: Likewise. On a record it can be given only for outputs.
            order: Of these filters. For others of another order, call `filtered` again.
        """
        if whole_number(order, "order") > MOST_ORDER:
            raise InputError(f"`order` is {order}. Give one of at most {MOST_ORDER}.")
        given: dict[FilterKind, object] = {"highpass": highpass, "lowpass": lowpass}
        filters = {(one.channel, one.kind): one for one in self.filters}
        for kind, corners in given.items():
            if not isinstance(corners, Mapping | None) or not (highpass or lowpass):
                raise InputError(
                    "Map channels to corners in Hz, as in filtered(highpass={'a': 0.5})."
                )
            for name, corner in (corners or {}).items():
                self._check_channel_value(name, corner, "corner")
                if not isinstance(corner, str) and corner <= 0:
                    raise InputError(f"The corner of {name!r} is {corner}. Give a positive one.")
                filters[name, kind] = Filter(name, kind, corner, order)
        model = copy.copy(self)
        model.filters = tuple(filters.values())
        return model

    def _check_channel_value(self, name: str, value: object, what: str) -> None:
        if name not in (*self.inputs, *self.outputs):
            raise unknown_name(name, (*self.inputs, *self.outputs), "channel", "The model")
        is_number = isinstance(value, numbers.Real) and math.isfinite(value)
        if not (is_number or isinstance(value, str)):
            raise InputError(
                f"The {what} of {name!r} is {value!r}. Give a number or a parameter's name; "
                "bounds and priors go in `params`."
            )

    def logged_like(self, other: "Model") -> Self:
        """A copy with the delays and filters of another model."""
        model = copy.copy(self)
        model.delays, model.filters = dict(other.delays), other.filters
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


def require_no_chain(model: Model, purpose: str) -> None:
    if model.delays:
        raise InputError(
            f"{purpose} cannot allow for the delay of {listed(model.delays)}. Use the model "
            "without `delayed`, and shift any data of that channel beforehand."
        )
    if model.filters:
        raise InputError(
            f"{purpose} cannot allow for the filter on {model.filters[0].channel!r}. Use the "
            "model without `filtered`, well within the filter's pass band."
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
