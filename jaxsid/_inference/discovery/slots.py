"""One structure that stands for every candidate, so that a search compiles it only once.

It has a few slots, each with a law of every kind, and a law for every channel. One vector of free
values is routed to some of their coefficients and shapes. The routes, and the slots' places, are
fixed parameters, which are data to the compiled code. All slots are worked out together, as
vectors, since the time to compile goes with the number of operations.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsid._core.types import Array, ParamDict, Params, Scalar
from jaxsid._inference.discovery.addition import Addition
from jaxsid._inference.discovery.places import Places
from jaxsid._models.parameters import Fixed, Param
from jaxsid._models.values import Value
from jaxsid._structures.elements.base import Dof, ForceElement, Motion
from jaxsid._structures.elements.distortion import Distortion
from jaxsid._structures.elements.hysteretic import Hysteretic, elastic_rate
from jaxsid._structures.kinds import CHANNEL_KINDS
from jaxsid._structures.structure import Structure

FREE = "slots?"  # the free values. No user's name begins so.
# For a route that is closed. Its square is zero, so it has no effect. With zero itself the pattern
# of the derivatives would change from one candidate to the next, and compile anew.
_CLOSED = 1e-200

# Each slot's values, by the kind and the side that uses them. Dahl's law is one of Bouc and Wen's.
_ROWS: dict[tuple[str, float], tuple[str, ...]] = {
    ("Spring", 1): ("k",),
    ("Damper", 1): ("c",),
    ("PolynomialSpring", 1): ("k2",),
    ("Cubic", 1): ("k3",),
    ("Drag", 1): ("c2",),
    ("CubicDamper", 1): ("c3",),
    ("Clearance", 1): ("stop", "gap"),
    ("Contact", 1): ("ahead", "gap ahead"),
    ("Contact", -1): ("behind", "gap behind"),
    ("Friction", 1): ("friction", "smoothing"),
    ("Elastoplastic", 1): ("elastic", "limit"),
    ("BoucWen", 1): ("alpha", "beta", "gamma"),
    ("Dahl", 1): ("alpha", "beta"),
}
_NAMES = list(dict.fromkeys(name for names in _ROWS.values() for name in names))
_IDLE = {"smoothing": 1.0, "limit": 1.0}  # any positive value would do


def _routed(p: Params, part: str) -> Array:
    return p[f"{FREE}{part}"] + p[f"{FREE}{part}.routes"] @ p[FREE]


@dataclass(frozen=True, eq=False, repr=False)
class _Links(ForceElement):
    """Those of all the slots, with the laws that have no memory."""

    points: tuple[str, ...]
    count: int
    is_shaped: bool

    @property
    def is_linear(self) -> bool:
        return False

    def acts_on(self) -> Iterable[Dof]:
        return self.points

    def table(self, p: Params) -> dict[str, Float[Array, " slot"]]:
        return dict(zip(_NAMES, _routed(p, "values"), strict=True))

    def weights(self, p: Params) -> Float[Array, "slot point"]:
        return _routed(p, "weights") if self.is_shaped else p[f"{FREE}weights"]

    def stretches(self, of: Callable[[Dof], Scalar], p: Params) -> Float[Array, " slot"]:
        return (self.weights(p) * jnp.stack([of(point) for point in self.points])).sum(1)

    def force(self, motion: Motion) -> Float[Array, " slot"]:
        x = self.table(motion.p)
        d, w = self.stretches(motion.q, motion.p), self.stretches(motion.v, motion.p)
        return (
            d * (x["k"] + d * (x["k2"] + d * x["k3"]))
            + w * (x["c"] + x["c2"] * jnp.abs(w) + x["c3"] * w * w)
            + x["stop"] * (d - jnp.clip(d, -x["gap"], x["gap"]))
            + x["ahead"] * jnp.maximum(d - x["gap ahead"], 0)
            + x["behind"] * jnp.minimum(d + x["gap behind"], 0)
            + x["friction"] * jnp.tanh(w / x["smoothing"])
        )

    def spread(self, force: Float[Array, " slot"], p: Params) -> Iterable[tuple[Dof, Scalar]]:
        return zip(self.points, -(self.weights(p) * force[:, None]).sum(0), strict=True)

    def forces(self, motion: Motion) -> Iterable[tuple[Dof, Scalar]]:
        return self.spread(self.force(motion), motion.p)


@dataclass(frozen=True, eq=False, repr=False)
class _LinksWithMemory(Hysteretic):
    """Each also has an elastic stretch, and a force of Bouc and Wen's."""

    links: _Links

    @property
    def states(self) -> tuple[str, ...]:
        return *self.limited_states, *(f"{FREE}force{i}" for i in range(self.links.count))

    @property
    def limited_states(self) -> tuple[str, ...]:
        return tuple(f"{FREE}stretch{i}" for i in range(self.links.count))

    def acts_on(self) -> Iterable[Dof]:
        return self.links.points

    def _own_states(self, motion: Motion) -> Sequence[Array]:
        return jnp.split(jnp.asarray(motion.z[self.states]), 2)

    def _force(self, d: Scalar, w: Scalar, motion: Motion) -> Array:
        x, (stretch, force) = self.links.table(motion.p), self._own_states(motion)
        elastic = x["elastic"] * jnp.clip(stretch, -x["limit"], x["limit"])
        return self.links.force(motion) + elastic + force

    def forces(self, motion: Motion) -> Iterable[tuple[Dof, Scalar]]:
        return self.links.spread(self._force(0.0, 0.0, motion), motion.p)

    def state_rate(self, motion: Motion, trial: bool) -> Array:
        x, w = self.links.table(motion.p), self.links.stretches(motion.v, motion.p)
        stretch, z = self._own_states(motion)
        of_force = x["alpha"] * w - x["beta"] * jnp.abs(w) * z - x["gamma"] * w * jnp.abs(z)
        if not trial:
            w = elastic_rate(stretch, w, x["limit"])
        return jnp.concatenate([w, of_force])

    def admissible_state(self, z: Scalar, p: Params) -> Array:
        (stretch, force), limit = jnp.split(jnp.asarray(z), 2), self.links.table(p)["limit"]
        return jnp.concatenate([jnp.clip(stretch, -limit, limit), force])

    def initial_stiffness(self, p: Params) -> Scalar:
        return 0.0


class Capacity(NamedTuple):
    slots: int
    unknowns: int


class Slots:
    def __init__(self, structure: Structure, places: Places, has_memory: bool) -> None:
        """Without memory the slots hold no hysteretic law, and are much quicker."""
        self.structure, self.places, self.has_memory = structure, places, has_memory
        self._models: dict[int, Structure] = {}

    def model(self, slots: int) -> Structure:
        def coefficient(channel: int, term: int) -> Value:
            return lambda p: p[f"{FREE}channels.routes"][channel, term] @ p[FREE]

        if slots not in self._models:
            points = self.places.points
            parts = [*self.structure.elements]
            links = _Links(points, slots, self.places.is_shaped)
            parts.append(_LinksWithMemory(points[0], None, links) if self.has_memory else links)
            for c, place in enumerate(self.places.channels):
                powers = {k.power or 0: coefficient(c, j) for j, k in enumerate(CHANNEL_KINDS)}
                parts.append(Distortion(place.ends[0], powers))
            self._models[slots] = self.structure.with_elements(parts)
        return self._models[slots]

    def params(
        self, capacity: Capacity, terms: Sequence[Addition], probes: Sequence[Sequence[Addition]]
    ) -> ParamDict:
        """The free values are the `terms`' unknowns, and then the coefficients of the `probes`.

        Each group of probes shares a slot, so its members have one place and different `rows`.
        """
        table = _Table(self.places, capacity)
        for term in terms:
            table.add([term], is_probe=False)
        for group in probes:
            table.add(group, is_probe=True)
        return table.params()


def rows(term: Addition) -> tuple[str, ...]:
    """The values of a slot that a link uses."""
    return _ROWS[term.kind.name, term.side]


class _Table:
    """The slots' values and places as they are filled, with the routes to them."""

    def __init__(self, places: Places, capacity: Capacity) -> None:
        self.places, self.slot, self.position = places, 0, 0  # the next that are free
        shapes = {
            "values": (len(_NAMES), capacity.slots),
            "weights": (capacity.slots, len(places.points)),
            "channels": (len(places.channels), len(CHANNEL_KINDS)),
        }
        self.routes = {k: np.full((*x, capacity.unknowns), _CLOSED) for k, x in shapes.items()}
        self.values = np.outer([_IDLE.get(name, 0.0) for name in _NAMES], np.ones(capacity.slots))
        self.weights = np.full(shapes["weights"], _CLOSED)
        self.start = np.zeros(capacity.unknowns)
        self.lower, self.upper = self.start - np.inf, self.start + np.inf

    def _route(self, part: str, at: tuple[int, int], value: float) -> None:
        self.routes[part][*at, self.position], self.start[self.position] = 1.0, value
        self.position += 1

    def add(self, group: Sequence[Addition], is_probe: bool) -> None:
        for term in group:
            if term.place.is_channel:
                at = self.places.channels.index(term.place), CHANNEL_KINDS.index(term.kind)
                self._route("channels", at, term.values[0])
            else:
                self._add_link(term, is_probe)
        self.slot += not group[0].place.is_channel

    def _add_link(self, term: Addition, is_probe: bool) -> None:
        if term.is_within_modes:
            self.routes["values"][_NAMES.index("k"), self.slot, self.position] = -1.0
        each = zip(rows(term), term.values, *term.kind.bounds(term.size), strict=True)
        for j, (name, value, lower, upper) in enumerate(each):
            at = _NAMES.index(name), self.slot
            self.values[at] = value if is_probe and j else 0.0
            if not is_probe:
                self.lower[self.position], self.upper[self.position] = lower, upper
            if not (is_probe and j):
                self._route("values", at, value)
        for i, weight in enumerate(term.place.weights if term.weights is None else term.weights):
            if is_probe or term.weights is None or i == term.pivot:
                self.weights[self.slot, i] = weight + _CLOSED
            else:
                self._route("weights", (self.slot, i), weight)

    def params(self) -> ParamDict:
        fixed: dict[str, np.ndarray] = {"values": self.values, "weights": self.weights}
        fixed |= {f"{part}.routes": routes for part, routes in self.routes.items() if routes.size}
        free = Param(self.start, lower=self.lower, upper=self.upper)
        return {FREE: free} | {f"{FREE}{name}": Fixed(value) for name, value in fixed.items()}
