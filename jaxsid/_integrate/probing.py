"""Trying a model's rates for what steps would get wrong unseen: jumps, and short pulses."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsid._compile.compiled import compiled_with_static
from jaxsid._compile.switches import Switch
from jaxsid._compile.tracing import concretely, is_tracer
from jaxsid._core.algebra import epsilon
from jaxsid._core.types import Array, Count, Inputs, Scalar, Signal, State, Unknowns, Vector
from jaxsid._data.record import Record
from jaxsid._integrate.grid import padded_length
from jaxsid._models.model import Model
from jaxsid._models.staging import Staged

_PROBES = 32  # for each switch
_NEWTON_STEPS = 12
_TIME_BUDGET = 2**20  # rates to evaluate in the search for pulses, if that gives 16 an interval
_MOST_RATES = 2**26


def _concrete(
    system: Staged, free: Vector | None, draw: np.random.Generator
) -> tuple[Staged, Vector]:
    """With arbitrary values for those that are traced, and small ones for parameters at zero."""

    def stand_in(leaf: Array) -> Array:
        if not is_tracer(leaf):
            return leaf
        return draw.uniform(0.5, 1.5, leaf.shape).astype(leaf.dtype)

    def not_zero(values: Array) -> Array:
        return np.where(
            np.asarray(values) == 0, 1e-3 * draw.uniform(0.5, 1.5, np.shape(values)), values
        )

    system = jax.tree.map(stand_in, system)
    binder = jax.tree.map(not_zero, system.binder)
    free = draw.uniform(0.5, 1.5, binder.size) if free is None else free
    return dataclasses.replace(system, binder=binder), np.asarray(not_zero(free))


@compiled_with_static("states")
def _jumps_at(
    system: Staged,
    free: Unknowns,
    points: Float[Array, "probe 1+state+input"],
    picks: Float[Array, "probe entry"],
    states: int,
) -> Bool[Array, " probe"]:
    """Move each point onto the threshold of the entry that it picks, and try both sides there."""
    bound = system.bind(free)
    switches = bound.program(bound.rates).switches
    ends = np.cumsum([switch.result.size for switch in switches.values()])[:-1]

    def evaluate(point: Array, modes: Mapping[int, Array]) -> tuple[State, jax.Array]:
        rates, arguments = bound.held_rates(
            modes, point[0], point[1 : 1 + states], point[1 + states :]
        )
        return rates, jnp.concatenate([arguments[number] for number in switches])

    def by_switch(arguments: Array) -> Iterator[tuple[int, Switch, jax.Array]]:
        return zip(switches, switches.values(), jnp.split(arguments, ends), strict=True)

    def probe(point: Array, pick: Array) -> jax.Array:
        usual, first = evaluate(point, {})
        thresholds = jnp.concatenate(
            [switch.threshold(part) for _, switch, part in by_switch(first)]
        )
        entry = jnp.argmax(pick)

        def distance(point: Array) -> jax.Array:
            return (evaluate(point, {})[1] - thresholds)[entry]

        def newton(_: Count, point: Array) -> Array:
            value, gradient = jax.value_and_grad(distance)(point)
            return point - value * gradient / (gradient @ gradient + 1e-30)

        point = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, point)
        value, gradient = jax.value_and_grad(distance)(point)
        size = jnp.abs(gradient) @ jnp.abs(point) + 1e-3 * jnp.abs(first[entry])
        reached = jnp.any(gradient != 0) & (jnp.abs(value) <= 100 * epsilon() * size)
        arguments = evaluate(point, {})[1]

        def side(offset: Scalar) -> State:
            following = arguments
            for _ in range(2):  # the second time, switches that read the picked one follow it
                moved = by_switch(jnp.where(pick > 0, thresholds + offset, following))
                modes = {number: switch.mode(part) for number, switch, part in moved}
                rates, following = evaluate(point, modes)
            return rates

        below, above = jax.vmap(side)(jnp.array([-0.25, 0.25]))
        rounding = epsilon() ** 0.45 * (jnp.abs(below) + jnp.abs(above) + jnp.abs(usual))
        return reached & jnp.any(jnp.abs(above - below) > rounding)

    return jax.vmap(probe)(points, picks)


def with_jumps(system: Staged, model: Model, free: Vector | None, times: Signal) -> Staged:
    """The system, knowing at which switches its rates jump. At the others they only bend."""
    switches = system.program(system.rates).switches
    if not switches:
        return system
    draw, states = np.random.default_rng(0), len(model.states)
    sizes = np.array([switch.result.size for switch in switches.values()])
    owners = np.repeat(np.arange(len(sizes)), _PROBES)
    entries = (np.cumsum(sizes) - sizes)[owners] + draw.integers(np.maximum(sizes[owners], 1))
    scales = 10 ** draw.uniform(-6, 2, (len(owners), 1))
    motion = scales * draw.standard_normal((len(owners), states + len(model.inputs)))
    points = np.column_stack([draw.uniform(times[0], times[-1], len(owners)), motion])
    picks = 1.0 * (entries[:, None] == np.arange(sizes.sum()))
    with concretely():
        found = np.asarray(_jumps_at(*_concrete(system, free, draw), points, picks, states=states))
    jumping = found.reshape(len(sizes), _PROBES).sum(axis=1)
    return dataclasses.replace(system, jumps=tuple(itertools.compress(switches, jumping)))


@compiled_with_static("levels")
def _ranges(
    system: Staged,
    free: Unknowns,
    intervals: Float[Array, "interval 2"],
    x: State,
    u: Inputs,
    levels: int,
) -> tuple[Float[Array, "interval level state"], Float[Array, "interval state"]]:
    """The rates' range in each interval, as 1, 2, 4, ... substeps see it; and their first value."""
    bound, shares = system.bind(free), np.linspace(0, 1, 2**levels + 1)

    def over(interval: Array) -> tuple[jax.Array, jax.Array]:
        rates = jax.vmap(lambda t: bound.call("rhs", t, x, u))(interval[0] + shares * interval[1])
        seen = [jnp.ptp(rates[:: 2 ** (levels - 1 - i)], axis=0) for i in range(levels)]
        return jnp.stack(seen), rates[0]

    return jax.lax.map(over, intervals, batch_size=128)


def substeps_for_pulses(system: Staged, model: Model, free: Vector | None, record: Record) -> int:
    """The fewest that see what the rates do in time, where that is written into the model.

    Comparing two step lengths cannot show a pulse that both step over.
    """
    states, count = len(model.states), padded_length(len(record))
    if (
        len(record) < 2
        or 16 * count * states > _MOST_RATES
        or not system.program("rhs").reads_argument(0)
    ):
        return 1
    levels = int(np.clip(math.log2(_TIME_BUDGET / (count * states)), 4, 10))
    intervals = np.column_stack([record.t[:-1], record.clock.steps()])
    intervals = np.pad(intervals, ((0, count - len(intervals)), (0, 0)), "edge")
    draw = np.random.default_rng(0)
    x, u = (1e-3 * draw.uniform(0.5, 1, size) for size in (states, len(model.inputs)))
    with concretely():
        ranges, firsts = jax.device_get(
            _ranges(*_concrete(system, free, draw), intervals, x, u, levels=levels)
        )
    with np.errstate(invalid="ignore"):
        whole = np.maximum(ranges[:, -1].max(0), np.ptp(firsts, axis=0))
        missed = ranges[:, -1:] - ranges > 0.5 * whole + 1e4 * epsilon() * np.abs(firsts).max(0)
    return 2 ** int(np.argmin(missed.any(axis=(0, 2))))
