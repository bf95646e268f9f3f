"""How a filter's mean and covariance cross an interval: exactly, or by a linearised step.

The filter's state is the stepper's carry, and then the taps of the sampled sources.
"""

import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from jaxsid._core.algebra import product
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Carry, Outputs, Row
from jaxsid._integrate.exponential import phi_functions
from jaxsid._integrate.linear import after_interval
from jaxsid._integrate.steppers import Stepper, any_mode
from jaxsid._methods.filter_error.sources import Source, Statistics, tap_cubics

_MOST_NODES = 32
_NODE_ERROR = 1e-12


class PredictedState(NamedTuple):
    """The state at the end of an interval."""

    mean: Carry
    jacobian: Float[Array, "carried carried"]  # with respect to the state at its start
    added: Float[Array, "carried carried"]  # the covariance that the sources add
    pushes: Float[Array, "carried white"]  # its response to each white source, held at 1


class Transition(ABC):
    """A pytree, for one set of parameters."""

    @abstractmethod
    def observe(self, mean: Carry, row: Row) -> tuple[Outputs, Float[Array, "channel carried"]]:
        """The outputs at the start of the row's interval, and their Jacobian."""

    @abstractmethod
    def predict(self, mean: Carry, row: Row) -> PredictedState:
        """Across the row's interval."""


def _white(sources: tuple[Source, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The places of the continuous ones among the sources, and among the inputs."""
    places = [j for j, source in enumerate(sources) if not source.taps]
    return np.array(places, int), np.array([sources[j].column for j in places], int)


@pytree
class Stepped(Transition):
    """For any model: the extended Kalman filter, on the stepper's own step.

    Within an interval, white noise acts by its mean and its trend. For a mode that turns by the
    angle `a` in an interval, that leaves out the share `a^4 / 720` of its power.
    """

    stepper: Stepper
    levels: Float[Array, " white"]
    recursion: Float[Array, "tap tap"]
    kicks: Float[Array, " tap"]
    sources: tuple[Source, ...] = static()
    jacobian_substeps: int | None = static()  # if the Jacobian takes fewer than the mean does

    @staticmethod
    def of(
        stepper: Stepper,
        sources: tuple[Source, ...],
        noise: Statistics,
        levels: Array,
        jacobian_substeps: int | None,
    ) -> "Stepped":
        white, kicks = levels[_white(sources)[0]], levels @ noise.kicks
        return Stepped(stepper, white, noise.recursion, kicks, sources, jacobian_substeps)

    def _split(self, mean: Carry, row: Row) -> tuple[Carry, Row]:
        """The stepper's carry, and the row with the sampled sources in its inputs."""
        size = self.stepper.size
        if size == len(mean):
            return mean, row
        cubics = np.pad(tap_cubics(self.sources, len(row) // 4), ((2, 0), (0, 0)))
        return mean[:size], row + product(cubics, mean[size:])

    def observe(self, mean: Carry, row: Row) -> tuple[Outputs, Float[Array, "channel carried"]]:
        def outputs(mean: Carry) -> tuple[Outputs, Outputs]:
            return (self.stepper.observe(*self._split(mean, row)),) * 2

        jacobian, values = jax.jacfwd(outputs, has_aux=True)(mean)
        return values, jacobian

    def predict(self, mean: Carry, row: Row) -> PredictedState:
        stepper, size, white = self.stepper, len(mean), len(self.levels)
        if stepper.needs_any_mode:
            forward = dataclasses.replace(stepper, static_substeps=None)
            transition = dataclasses.replace(self, stepper=forward, jacobian_substeps=None)
            found = any_mode(Stepped._linearized)(transition, mean, row)
        else:
            found = self._linearized(mean, row)
        found = found.reshape(size, -1)
        moved, jacobian, responses = found[:, 0], found[:, 1 : 1 + size], found[:, 1 + size :]
        variances = jnp.tile(self.levels, 2) / (2 * jnp.where(row[1] > 0, row[1], jnp.inf))
        added = product(responses * variances, responses.T)
        if len(self.kicks):
            added += np.eye(size) * jnp.pad(self.kicks, (stepper.size, 0))
        return PredictedState(moved, jacobian, added, responses[:, :white])

    def _advance(self, stepper: Stepper, mean: Carry, row: Row) -> Carry:
        carry, row = self._split(mean, row)
        moved = jnp.asarray(stepper.advance(stepper.spread(carry), row))
        if len(moved) == len(mean):
            return moved
        return jnp.concatenate([moved, product(self.recursion, mean[len(moved) :])])

    def _linearized(self, mean: Carry, row: Row) -> Array:
        """The next mean, its Jacobian, and its responses to the white sources, as one vector."""
        inputs, columns, stepper = len(row) // 4, _white(self.sources)[1], self.stepper
        if self.jacobian_substeps:
            stepper = dataclasses.replace(stepper, static_substeps=self.jacobian_substeps)

        def advance(mean: Carry, cubic: Array) -> Carry:
            return self._advance(stepper, mean, jnp.concatenate([row[:2], cubic]))

        def along(*tangents: Array) -> tuple[Carry, Carry]:
            return jax.jvp(advance, (mean, row[2:]), tangents)

        # Each state in turn, and then Legendre's first two polynomials on each source's input.
        constant, rising = np.eye(4 * inputs)[columns], np.eye(4 * inputs)[inputs + columns]
        shapes = np.vstack([constant, math.sqrt(3) * (2 * rising - constant)])
        of_mean = np.eye(len(mean) + len(shapes), len(mean))
        of_inputs = np.pad(shapes, ((len(mean), 0), (0, 0)))
        moved, jacobian = jax.vmap(along, out_axes=(None, -1))(of_mean, of_inputs)
        if self.jacobian_substeps:
            moved = self._advance(self.stepper, mean, row)
        return jnp.concatenate([moved[:, None], jacobian], axis=1).ravel()


def interval_nodes(lengths: np.ndarray, rate: float) -> Float[np.ndarray, " node"] | None:
    """Chebyshev's nodes over the intervals' lengths; None if it would take too many.

    There are enough to interpolate a covariance whose system has modes up to this `rate`.
    """
    middle, half = (lengths.max() + lengths.min()) / 2, np.ptp(lengths) / 2
    for count in range(1, _MOST_NODES + 1):
        if 2 * (rate * half) ** count / math.factorial(count) < _NODE_ERROR:
            return middle + half * np.cos(np.pi * (np.arange(count) + 0.5) / count)
    return None


@pytree
class Exact(Transition):
    """For a linear model: matrix exponentials, interpolated between `nodes` if intervals differ.

    Its matrices act on the filter's state, the row's input coefficients, and 1.
    """

    nodes: Float[Array, " node"]
    advance: Float[Array, "node carried column"]
    added: Float[Array, "node carried carried"]
    reading: Float[Array, "channel column"]
    sources: tuple[Source, ...] = static()

    @staticmethod
    def of(
        stepper: Stepper,
        sources: tuple[Source, ...],
        noise: Statistics,
        levels: Array,
        nodes: Array,
        inputs: int,
    ) -> "Exact":
        size, taps = stepper.states, len(noise.recursion)

        def affine(name: str) -> tuple[Array, Array, Array]:
            def function(x: Array, u: Array) -> Array:
                return stepper.system.call(name, 0.0, x, u)

            rest = jnp.zeros(size), jnp.zeros(inputs)
            return *jax.jacfwd(function, (0, 1))(*rest), function(*rest)[:, None]

        (a, b, force), (c, d, offset) = affine("rhs"), affine("observe")
        (places, columns), cubics = _white(sources), tap_cubics(sources, inputs)
        intensity = (b[:, columns] * levels[places] / 2) @ b[:, columns].T

        def across(h: Array) -> tuple[Array, Array]:
            less, *phi = phi_functions(h * a)[1]
            driven = jnp.hstack([h * math.factorial(k) * phi[k] @ b for k in range(4)])
            states = jnp.hstack([jnp.eye(size) + less, driven @ cubics, driven, h * phi[0] @ force])
            samples = jnp.pad(noise.recursion, ((0, 0), (size, 4 * inputs + 1)))
            added = block_diag(after_interval(a, intensity, h)[1], jnp.diag(levels @ noise.kicks))
            return jnp.vstack([states, samples]), added[: size + taps, : size + taps]

        direct = jnp.pad(d, ((0, 0), (0, 3 * inputs)))
        reading = jnp.hstack([c, direct @ cubics, direct, offset])
        return Exact(nodes, *jax.vmap(across)(nodes), reading, sources)

    def _at(self, matrices: Array, h: Array) -> Array:
        """By Lagrange's formula. A row that only pads a block has no length, and gets any."""
        count = len(self.nodes)
        if count == 1:
            return matrices[0]
        h, same = jnp.where(h > 0, h, self.nodes[0]), np.eye(count, dtype=bool)
        apart = jnp.where(same, 1, self.nodes[:, None] - self.nodes)
        factors = jnp.where(same, 1, (h - self.nodes) / apart)
        weights = functools.reduce(jnp.multiply, factors.T)
        return product(weights, matrices.reshape(count, -1)).reshape(matrices.shape[1:])

    def observe(self, mean: Carry, row: Row) -> tuple[Outputs, Float[Array, "channel carried"]]:
        columns = jnp.concatenate([mean, row[2:], jnp.ones(1)])
        return product(self.reading, columns), self.reading[:, : len(mean)]

    def predict(self, mean: Carry, row: Row) -> PredictedState:
        advance, size = self._at(self.advance, row[1]), len(mean)
        moved = product(advance, jnp.concatenate([mean, row[2:], jnp.ones(1)]))
        pushes = advance[:, size + _white(self.sources)[1]]
        return PredictedState(moved, advance[:, :size], self._at(self.added, row[1]), pushes)
