"""A model joined to a record: its staged equations, and which states the record measures."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxsid._compile.compiled import compiled
from jaxsid._compile.keys import cache_key
from jaxsid._compile.tracing import concretely
from jaxsid._core.algebra import epsilon
from jaxsid._core.errors import InputError, listed, unknown_name
from jaxsid._core.types import Array, Inputs, Outputs, Scalar, State, Unknowns, Vector
from jaxsid._data.record import Record
from jaxsid._models.drift import at_time
from jaxsid._models.model import Model
from jaxsid._models.parameters import Binder
from jaxsid._models.slow_start import SHARES, slow_start
from jaxsid._models.staging import Signature, Staged, stage, stage_once

# A model without functions of the user's cannot change, so it need be traced only once.
_TRACES: WeakKeyDictionary[Model, dict[Hashable, Staged]] = WeakKeyDictionary()


def dynamics(
    model: Model,
    binder: Binder,
    channels: Sequence[str],
    more: Mapping[str, Signature] | None = None,
) -> Staged:
    """`rhs(t, x, u)`, `observe(t, x, u)` for `channels`, and any `more` functions."""
    shapes = [(), (len(model.states),), (len(model.inputs),)]

    def in_time(function: Callable[..., Array], *more: object) -> Signature:
        return lambda p, _, t, x, u: function(t, x, u, at_time(p, t), *more), shapes

    functions = {
        "rhs": in_time(model.state_rates),
        "observe": in_time(model.channel_values, channels),
    }
    if model.has_limits:
        functions["trial"] = in_time(model.trial_rates)
        functions["admit"] = (lambda p, _, x: model.admissible_state(x, p), shapes[1:2])
    if model.fast_states:
        begin = [(), (), shapes[1], (len(SHARES), len(model.inputs))]
        functions["begin"] = (lambda p, _, *given: slow_start(model, p, *given), begin)
    if more:
        return stage({**functions, **more}, binder)
    if model.has_functions:
        return stage_once((model, tuple(channels)), functions, binder)
    traces = _TRACES.setdefault(model, {})
    key = tuple(channels), binder.layout, epsilon()
    if key not in traces:
        traces[key] = stage(functions, binder).rebound(Binder((), binder.layout))
    return traces[key].rebound(binder)


def fingerprint(model: Model, binder: Binder) -> Hashable:
    """Equal for as long as the model's functions, and all that they read, stay the same."""
    if not model.has_functions:
        return None
    with concretely():
        system = dynamics(model.outline(), binder, model.outputs)
    return system.programs, cache_key(system.captured)


def measured_channels(model: Model, record: Record) -> tuple[str, ...]:
    """The outputs for which the record has data, in the model's order."""
    outputs = record.outputs
    for name in outputs:
        if name not in model.outputs:
            error = unknown_name(name, model.outputs, "output", "The model")
            raise InputError(
                f"{error} A record's outputs must all be outputs of the model; a structure's are "
                "its displacements, unless it is given `sensors`."
            )
    found = tuple(n for n in model.outputs if n in outputs and not np.isnan(outputs[n]).all())
    if not found:
        raise InputError(
            "The record has no measured output: it has none, or they are all NaN. Give it "
            f"`outputs` for some of {listed(model.outputs)}."
        )
    return found


def input_columns(model: Model, record: Record) -> list[Float[Array, " sample"]]:
    inputs = record.inputs
    for name in model.inputs:
        if name not in inputs:
            error = unknown_name(name, inputs, "input", "The record")
            raise InputError(
                f"{error} The model needs it. If none was applied, use a model without it, such as "
                "oscillator(drive=None)."
            )
    return [inputs[name] for name in model.inputs]


def known_states(model: Model, record: Record) -> Mapping[str, Scalar]:
    x0 = record.x0
    if isinstance(x0, str):
        return dict.fromkeys(model.states, 0.0)
    states = set(model.states)
    for name in x0:
        if name not in states:
            raise unknown_name(name, model.states, "state (named in `x0`)", "The model")
    return x0


class Links(NamedTuple):
    """What the equations say outright."""

    channel: dict[int, int]  # state: the channel that measures it
    rate: dict[int, int]  # state: the state that is its time derivative


@compiled
def _probe(system: Staged, free: Unknowns, t: Scalar, x: State, u: Inputs) -> tuple[State, Outputs]:
    bound = system.bind(free)
    return bound.call("rhs", t, x, u), bound.call("observe", t, x, u)


def find_links(model: Model, system: Staged, free: Vector, t: float, exact: bool) -> Links:
    """Find the links by trying the equations on arbitrary states.

    With `exact` a link must also survive a change of the free parameters, which a sensor
    offset that merely starts at zero does not.
    """
    draw = np.random.default_rng(0)
    rates, channels = True, True
    for trial in range(2):
        x = (draw.uniform(0.1, 1, len(model.states)) * (-1) ** trial).astype(np.float32)
        moved = free * 1.01 + 1e-3 if exact and trial else free
        u = draw.uniform(0.1, 1, len(model.inputs))
        f, y = jax.device_get(_probe(system, moved, np.float64(t), x.astype(float), u))
        rates = rates & (f[:, None] == x)
        channels = channels & (y[:, None] == x)
    return Links(
        {int(state): int(channel) for channel, state in np.argwhere(channels)},
        {int(state): int(rate) for state, rate in np.argwhere(rates) if state != rate},
    )


@compiled
def _jacobians(system: Staged, free: Unknowns, x: State, u: Inputs) -> PyTree:
    return jax.jacfwd(_probe, (3, 4))(system, free, 0.0, x, u)


def feedthrough(
    model: Model, system: Staged, free: Vector, dt: float
) -> Bool[np.ndarray, "channel input"]:
    """Whether each input reaches each channel at once, as a force does its mass's acceleration.

    A base's acceleration cancels in an absolute one only to rounding. So what counts is measured
    against the effect through the states, within the time `dt`.
    """
    moved = free * 1.01 + 1e-3 * (free == 0)
    point = np.full(len(model.states), 1e-6), np.full(len(model.inputs), 1e-6)
    with concretely():
        (a, b), (c, d) = jax.tree.map(np.abs, jax.device_get(_jacobians(system, moved, *point)))
    return d > epsilon() ** 0.6 * c @ (b + dt * a @ b) * dt


def is_linear(model: Model, system: Staged, free: Vector, size: float) -> bool:
    """Whether rates and outputs are linear in states and inputs, at any size and free values.

    `size` is about that of the motion.
    """
    draw, n, inputs = np.random.default_rng(0), len(model.states), len(model.inputs)
    moved = free * 1.01 + 1e-3 * (free == 0)  # a term that starts at zero is still there
    for scale in size * 10.0 ** np.arange(-6, 10, 3):
        a, b = scale * draw.standard_normal((2, n + inputs))
        found = [
            np.concatenate(
                jax.device_get(_probe(system, moved, np.float64(t), point[:n], point[n:]))
            )
            for t, point in enumerate((a, b, 0 * a, 0.3 * a + 2 * b))
        ]
        with np.errstate(all="ignore"):
            gap = np.abs(0.3 * found[0] + 2 * found[1] - 1.3 * found[2] - found[3])
        if not (gap <= epsilon() ** 0.6 * np.abs(found).max(0)).all():
            return False
    return True
