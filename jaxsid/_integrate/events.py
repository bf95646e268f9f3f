"""A Runge-Kutta step across jumps of the rates, with derivatives that include their moving.

The step holds each jumping switch in its mode, so that it sees smooth rates. If a mode has changed
at its end, it finds when, and goes on from there. That time is a differentiable function of the
state and the parameters. Where the rates on both sides lead back to the switch, as when dry
friction sticks, the state slides along it on a mixture of the two (Filippov).
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsid._compile.switches import Switch
from jaxsid._core.types import Array, Count, Inputs, Scalar, State
from jaxsid._integrate.grid import input_at
from jaxsid._integrate.runge_kutta import Tableau, explicit_step
from jaxsid._models.staging import Staged

_HALVINGS = 30  # of a step, to find a switch
_MOST_EVENTS = 6  # in a step; the rest of it then keeps its modes

SwitchModes = Float[jax.Array, " entry"]  # of all the jumping switches


class _Progress(NamedTuple):
    t: jax.Array  # from the start of the interval
    x: jax.Array
    events: jax.Array
    done: jax.Array
    # Of the last event: its switch, that one's threshold, the modes before, and their step's end.
    entry: jax.Array
    threshold: jax.Array
    before: SwitchModes
    overshoot: jax.Array


class Switched(NamedTuple):
    """A system over one interval, with time counted from its start."""

    system: Staged
    start: Scalar
    inputs: Callable[[Scalar], Inputs]
    tableau: Tableau

    def _by_switch(self, flat: Array) -> Iterator[tuple[int, Switch, jax.Array]]:
        switches = [self.system.program(self.system.rates).switches[n] for n in self.system.jumps]
        parts = jnp.split(flat, np.cumsum([switch.result.size for switch in switches])[:-1])
        return zip(self.system.jumps, switches, parts, strict=True)

    def _evaluate(self, modes: SwitchModes | None, t: Scalar, x: State) -> tuple[State, jax.Array]:
        held = {} if modes is None else {number: m for number, _, m in self._by_switch(modes)}
        rates, arguments = self.system.held_rates(held, self.start + t, x, self.inputs(t))
        return rates, jnp.concatenate([arguments[number] for number in self.system.jumps])

    def rates(self, modes: SwitchModes, t: Scalar, x: State) -> State:
        return self._evaluate(modes, t, x)[0]

    def arguments(self, modes: SwitchModes, t: Scalar, x: State) -> jax.Array:
        return self._evaluate(modes, t, x)[1]

    def modes(self, t: Scalar, x: State) -> SwitchModes:
        arguments = lax.stop_gradient(self._evaluate(None, t, x)[1])
        return jnp.concatenate(
            [switch.mode(part) for _, switch, part in self._by_switch(arguments)]
        )

    def step(self, first: Scalar, last: Scalar, x: State) -> State:
        def piece(state: _Progress) -> _Progress:
            modes = self.modes(state.t, state.x)
            end = explicit_step(
                self.tableau, partial(self.rates, modes), state.t, last - state.t, state.x
            )
            crossed = jnp.any(self.modes(last, end) != modes) & jnp.isfinite(end).all()
            return lax.cond(
                crossed & (state.events < _MOST_EVENTS),
                lambda: self._cross(state, modes, last, end),
                lambda: state._replace(x=end, done=jnp.array(True)),
            )

        x, zero = jnp.asarray(x), jnp.zeros((), int)
        size = sum(
            self.system.program(self.system.rates).switches[n].result.size
            for n in self.system.jumps
        )
        state = _Progress(
            jnp.asarray(first, float), x, zero, zero > 0, zero, jnp.zeros(()), jnp.zeros(size), x
        )
        end = lax.while_loop(lambda state: ~state.done, piece, state).x
        if not self.system.program(self.system.rates).partial:
            return end
        # Held switches hide a power or root that is undefined, so look at the true rates too.
        true = self.system.call(self.system.rates, self.start + first, x, self.inputs(first))
        return end + jnp.where(jnp.isfinite(lax.stop_gradient(true)), 0.0, jnp.nan)

    def _cross(self, state: _Progress, modes: SwitchModes, last: Scalar, end: State) -> _Progress:
        """For a piece whose modes have changed at its `end`."""
        old, new = (
            self.arguments(state.before, last, x)[state.entry] - state.threshold
            for x in (state.overshoot, end)
        )
        slides = (state.events > 0) & (old * new < 0)
        share: jax.Array = new / jnp.where(slides, new - old, 1)
        slid = state._replace(x=share * (state.overshoot - end) + end, done=jnp.array(True))
        return lax.cond(slides, lambda: slid, lambda: self._to_event(state, modes, last, end))

    def _to_event(
        self, state: _Progress, modes: SwitchModes, last: Scalar, end: State
    ) -> _Progress:
        """Go to just beyond the first switch, along the cubic through the piece's ends."""
        h, x = last - state.t, state.x
        leaving, arriving = h * self.rates(modes, state.t, x), h * self.rates(modes, last, end)
        cubic = [
            x,
            leaving,
            3 * (end - x) - 2 * leaving - arriving,
            2 * (x - end) + leaving + arriving,
        ]

        def at(share: Scalar) -> tuple[Scalar, State]:
            return state.t + share * h, input_at(cubic, share)

        def halve(_: Count, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            middle = (ends[0] + ends[1]) / 2
            changed = jnp.any(self.modes(*at(middle)) != modes)
            return jnp.where(changed, ends[0], middle), jnp.where(changed, middle, ends[1])

        share = lax.fori_loop(0, _HALVINGS, halve, (jnp.zeros(()), jnp.ones(())))[1]
        entry = jnp.argmax(self.modes(*at(share)) != modes)

        def argument(share: Scalar) -> jax.Array:
            return self.arguments(modes, *at(share))[entry]

        threshold, rate = lax.stop_gradient(jax.jvp(argument, (share,), (jnp.ones(()),)))
        # Where the motion only grazes the switch, the time's derivative has no bound.
        mean_rate = lax.stop_gradient(argument(1.0) - argument(0.0))
        rate = jnp.where(jnp.abs(rate) > 1e-3 * jnp.abs(mean_rate), rate, mean_rate)
        inverse = jnp.where(rate == 0, 0, 1 / rate)
        for _ in range(2):  # these Newton steps change no value; each gives an order of derivative
            value = argument(share)
            share = share - (value - lax.stop_gradient(value)) * inverse
        t, x = map(jnp.asarray, at(share))
        return _Progress(
            t, x, state.events + 1, state.done, entry, threshold, modes, jnp.asarray(end)
        )
