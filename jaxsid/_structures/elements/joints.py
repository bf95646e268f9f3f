"""Joints and friction with a memory. `d` is the stretch and `w` its rate."""

import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxsid._compile.tracing import numpy_for
from jaxsid._core.errors import whole_number
from jaxsid._core.internal import internal
from jaxsid._core.types import Array, Params, Scalar
from jaxsid._core.views import Diagnostic
from jaxsid._models.values import Value, evaluate
from jaxsid._structures.elements.base import Element, Link, Motion
from jaxsid._structures.elements.hysteretic import (
    Elastoplastic,
    Hysteretic,
    elastic_rate,
    within_limit,
)

_SMALLEST = 0.01  # of the stretch at full slip: the range of the first of 16 Iwan sliders


@dataclass(frozen=True, eq=False, repr=False)
class Dahl(Hysteretic):
    """Friction that builds up with the stiffness `k` towards `force`.

    Its state `z` is the elastic stretch: the force is `k z`, and `z' = w - k |w| z / force`.
    """

    k: Value
    force: Value

    _values: ClassVar[tuple[str, ...]] = ("k", "force")
    _positive: ClassVar[tuple[str, ...]] = ("force",)

    def _force(self, d: Scalar, w: Scalar, motion: Motion) -> Scalar:
        return evaluate(self.k, motion.p) * motion.z[self.state]

    def _sliding_force(self, w: Scalar, p: Params) -> Scalar:
        return evaluate(self.force, p)

    def state_rate(self, motion: Motion, trial: bool) -> Scalar:
        w, z = self._stretch(motion.v), motion.z[self.state]
        return w - evaluate(self.k, motion.p) / self._sliding_force(w, motion.p) * jnp.abs(w) * z

    def initial_stiffness(self, p: Params) -> Scalar:
        return evaluate(self.k, p)


@dataclass(frozen=True, eq=False, repr=False)
class LuGre(Dahl):
    """Dahl's friction with stiction and damping; its force is `k z + damping z'`.

    In steady sliding that is `force + (static - force) exp(-(w / speed)^2)`. Add a `Damper` for
    the viscous part.
    """

    static: Value
    speed: Value
    damping: Value = 0.0

    _values: ClassVar = ("k", "force", "static", "speed", "damping")
    _positive: ClassVar = ("force", "static", "speed")

    def _force(self, d: Scalar, w: Scalar, motion: Motion) -> Scalar:
        rate = self.state_rate(motion, trial=False)
        return super()._force(d, w, motion) + evaluate(self.damping, motion.p) * rate

    def _sliding_force(self, w: Scalar, p: Params) -> Scalar:
        force, static, speed = (evaluate(x, p) for x in (self.force, self.static, self.speed))
        return force + (static - force) * jnp.exp(-((w / speed) ** 2))


@internal(
    "as_links", "below_range", "full_slip", "last_slider", "least_stretch", "slider_states",
    "stiffnesses_and_limits",
)  # fmt: skip
@dataclass(frozen=True, eq=False, repr=False)
class Iwan(Link):
    """A bolted joint: Segalman's (2005) four-parameter Iwan model, as sliders side by side.

    Args:
        a: One end.
        b: The other, or None for the ground.
        k: Its stiffness before anything slips.
        force: That at which all of it slips.
        chi: Above -1. Before full slip, the loss per cycle goes as the amplitude to `3 + chi`.
        beta: Zero or more: the stiffness that is lost at full slip, over that lost before.
        sliders: How many. Each has a state, `"<name><i>.z"`. With 16, the loss per cycle is within
            about 5% from a tenth of the stretch at full slip upwards; with 32, from a hundredth.
            Below that range it is wrong, and fits and curves warn.
        name: By default `"<a>-<b>."`, or `"<a>."`.
    """

    k: Value
    force: Value
    chi: Value = -0.5
    beta: Value = 0.0
    _: KW_ONLY
    sliders: int = 16
    name: str | None = None

    _values: ClassVar = ("k", "force", "chi", "beta")
    _positive: ClassVar = ("k", "force")
    _not_negative: ClassVar = ("beta",)

    def parts(self) -> Iterable[Element]:
        return self, _Sliders(self.a, self.b, self)

    def as_links(self) -> list[Elastoplastic]:
        """The same joint, with an element for each slider."""

        def value(which: int, i: int) -> Value:
            return lambda p: self.stiffnesses_and_limits(p)[which][i]

        return [
            Elastoplastic(self.a, self.b, value(0, i), value(1, i), name=state.removesuffix(".z"))
            for i, state in enumerate(self.slider_states)
        ]

    @property
    def _stem(self) -> str:
        return self.name or "-".join(filter(None, (self.a, self.b))) + "."

    @property
    def _first_edge(self) -> float:
        return _SMALLEST * min(16 / self.sliders, 1) ** 3

    @property
    def slider_states(self) -> tuple[str, ...]:
        count = whole_number(self.sliders, "sliders", 3)
        return tuple(f"{self._stem}{i}.z" for i in range(1, count + 1))

    @property
    def last_slider(self) -> str:
        """The state that follows the joint's stretch until all of it slips."""
        return self.slider_states[-1]

    def least_stretch(self, p: Params) -> Scalar:
        """The amplitude from which enough of its sliders slip for its loss to be right."""
        return 10 * self._first_edge * self.full_slip(p)

    def below_range(self, stretch: float, p: Params) -> Diagnostic:
        """The warning for an amplitude under its `least_stretch`."""
        needed = math.ceil(self.sliders * (self.least_stretch(p) / stretch) ** (1 / 3))
        message = (
            f"{self!r} stretches by only {stretch / self.full_slip(p):.2g} of full slip, and its "
            f"{self.sliders} sliders give the right damping from "
            f"{self.least_stretch(p) / self.full_slip(p):.2g} upwards. Give it "
            f"sliders={max(needed, 16)}."
        )
        return Diagnostic("inaccurate_integration", (), message)

    def full_slip(self, p: Params) -> Scalar:
        """The stretch at which all of it slips."""
        k, force, chi, beta = (evaluate(getattr(self, name), p) for name in self._values)
        return force * (1 + beta) / (k * (beta + (chi + 1) / (chi + 2)))

    def stiffnesses_and_limits(self, p: Params) -> tuple[Array, Array]:
        """Each slider stands for a range of limits, by their mean. The last slips with all."""
        k, chi, beta = (evaluate(value, p) for value in (self.k, self.chi, self.beta))
        xp, edges = numpy_for(k, chi, beta), np.geomspace(self._first_edge, 1, self.sliders - 1)

        def moments(power: int) -> Array:
            exponent = chi + 1 + power
            return (chi + 1) / exponent * xp.diff(xp.append(0.0, edges**exponent))

        shares = xp.append(moments(0), beta) / (1 + beta)
        return k * shares, self.full_slip(p) * xp.append(moments(1) / moments(0), 1.0)


@dataclass(frozen=True, eq=False, repr=False)
class _Sliders(Hysteretic):
    """Those of a joint, as vectors, since the time to compile goes with the count of operations."""

    joint: Iwan

    def __repr__(self) -> str:
        return repr(self.joint)

    @property
    def states(self) -> tuple[str, ...]:
        return self.joint.slider_states

    @property
    def limited_states(self) -> tuple[str, ...]:
        return self.states

    def all_values(self, p: Params) -> list[Array]:
        return self.joint.all_values(p)

    def _force(self, d: Scalar, w: Scalar, motion: Motion) -> Scalar:
        stiffnesses, limits = self.joint.stiffnesses_and_limits(motion.p)
        return (stiffnesses * within_limit(motion.z[self.states], limits)).sum()

    def state_rate(self, motion: Motion, trial: bool) -> Array:
        w = jnp.broadcast_to(self._stretch(motion.v), len(self.states))
        if trial:
            return w
        _, limits = self.joint.stiffnesses_and_limits(motion.p)
        return elastic_rate(motion.z[self.states], w, limits)

    def admissible_state(self, z: Scalar, p: Params) -> Array:
        return within_limit(z, self.joint.stiffnesses_and_limits(p)[1])

    def initial_stiffness(self, p: Params) -> Scalar:
        return evaluate(self.joint.k, p)
