"""The Kalman filter's step, and its loops over a block of a record."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxsid._compile.compiled import compiled
from jaxsid._compile.kernel import one_kernel
from jaxsid._core.algebra import product
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Carry, Outputs, Row, Scalar, Unknowns
from jaxsid._integrate.loops import sweep
from jaxsid._integrate.run import Block, Launch
from jaxsid._methods.filter_error.input_noise import noise_share
from jaxsid._methods.filter_error.sources import Source, Statistics
from jaxsid._methods.filter_error.transitions import Exact, PredictedState, Stepped, Transition


class Belief(NamedTuple):
    mean: Carry
    covariance: Float[Array, "carried carried"]


class FilterData(NamedTuple):
    """What a record adds to the rows of its grid."""

    y: Float[Array, "*point channel"]  # NaN where nothing was measured
    profile: Float[Array, "*point channel"] | None  # the noise's variance over its usual one
    input_noise: Float[Array, "*point coefficient"] | None  # the part of the inputs that may be


class Update(NamedTuple):
    """What the measurements at a point did, channel after channel."""

    predicted: Outputs
    variance: Outputs  # of the innovation
    jacobian: Float[Array, "channel carried"]
    gains: Float[Array, "channel carried"]  # zero where nothing was measured


@pytree
class KalmanFilter:
    """A filter for one set of values."""

    transition: Transition
    variances: Outputs  # of the sensors' noise
    noise_shares: Float[Array, " coefficient"] | None  # of `Measured.input_noise`, to take out

    def step(
        self, belief: Belief, row: Row, measured: FilterData
    ) -> tuple[Belief, Update, PredictedState]:
        """From before a point's measurements to before the next one's."""
        if measured.input_noise is not None and self.noise_shares is not None:
            row = jnp.concatenate([row[:2], row[2:] - self.noise_shares * measured.input_noise])
        (mean, covariance), update = self._update(belief, row, measured)
        ahead = self.transition.predict(mean, row)
        covariance = product(product(ahead.jacobian, covariance), ahead.jacobian.T) + ahead.added
        return Belief(ahead.mean, (covariance + covariance.T) / 2), update, ahead

    def _update(self, prior: Belief, row: Row, measured: FilterData) -> tuple[Belief, Update]:
        """Channels are taken in turn, so that any may be missing and nothing is inverted."""
        outputs, jacobian = self.transition.observe(prior.mean, row)
        noise = self.variances if measured.profile is None else self.variances * measured.profile
        (mean, covariance), updates = prior, []
        for c, y in enumerate(measured.y):
            predicted = outputs[c] + product(jacobian[c], mean - prior.mean) if c else outputs[c]
            shared = product(covariance, jacobian[c])
            variance = product(jacobian[c], shared) + noise[c]
            gain = shared * (jnp.where(y == y, 1.0, 0.0) / variance)
            mean = mean + gain * (jnp.where(y == y, y, 0.0) - predicted)
            covariance = covariance - gain[:, None] * shared
            updates.append(Update(predicted, variance, jacobian[c], gain))
        return Belief(mean, covariance), Update(*map(jnp.stack, zip(*updates, strict=True)))


@pytree
class Design:
    """Makes the filter from a term's unknowns.

    Those are the free entries, the unknown initial states, the estimated levels of the sources,
    and then the sensors' unknown noise.
    """

    noise: Outputs  # the sensors' levels, where they are known
    nodes: Float[Array, " node"] | None  # for a linear model, the intervals to discretise it over
    floors: Float[Array, "source input"]  # the density of an estimated input noise, by its source
    sources: tuple[Source, ...] = static()
    unknown_noise: tuple[int, ...] = static()
    jacobian_substeps: int | None = static(default=None)  # as in `Stepped`

    def levels(self, launch: Launch, unknowns: Unknowns) -> Float[Array, " source"]:
        system = launch.stepper.system
        noise = system.bind(unknowns[: system.binder.size]).call("sources")
        return self._levels(launch, unknowns, noise)

    def _levels(self, launch: Launch, unknowns: Unknowns, noise: Statistics) -> Array:
        first = launch.stepper.system.binder.size + len(launch.unknown)
        places = np.flatnonzero([source.estimated for source in self.sources])
        return jnp.asarray(noise.levels).at[places].set(unknowns[first : first + len(places)])

    def __call__(self, launch: Launch, unknowns: Unknowns, row: Row) -> tuple[KalmanFilter, Belief]:
        stepper, carry = launch(unknowns, row)
        noise: Statistics = stepper.system.call("sources")
        levels, inputs = self._levels(launch, unknowns, noise), self.floors.shape[1]
        transition: Transition = (
            Stepped.of(stepper, self.sources, noise, levels, self.jacobian_substeps)
            if self.nodes is None
            else Exact.of(stepper, self.sources, noise, levels, self.nodes, inputs)
        )
        estimated = unknowns[len(unknowns) - len(self.unknown_noise) :]
        sensors = jnp.asarray(self.noise).at[np.array(self.unknown_noise, int)].set(estimated)
        shares = jnp.tile(noise_share(levels[:, None], self.floors).sum(0), 4)
        # The initial state is known or is among the unknowns. The disturbances are under way.
        shaping, taps = (jnp.tensordot(levels, part, 1) for part in (noise.shaping, noise.taps))
        before, after = stepper.states - len(shaping), stepper.size - stepper.states
        covariance = jnp.pad(shaping, (before, after + len(taps))) + jnp.pad(taps, (len(carry), 0))
        mean = jnp.pad(carry, (0, len(taps)))
        return KalmanFilter(transition, sensors**2, shares), Belief(mean, covariance)


def resumed(block: Block, start: PyTree, state: PyTree) -> PyTree:
    return jax.tree.map(lambda new, old: jnp.where(block.first, new, old), start, state)


@compiled
def predictions(
    design: Design,
    launch: Launch,
    unknowns: Unknowns,
    belief: Belief,
    block: Block,
    measured: FilterData,
) -> tuple[Belief, Float[Array, "point 2 channel"]]:
    """The belief at a block's end; and each sample's prediction and its innovation's variance."""

    def loop(kalman: KalmanFilter, belief: Belief, items: PyTree, count: PyTree) -> PyTree:
        def step(belief: Belief, item: PyTree) -> tuple[Belief, Array]:
            belief, update, _ = kalman.step(belief, *item)
            return belief, jnp.stack([update.predicted, update.variance])

        return sweep(step, belief, items, count)

    kalman, start = design(launch, unknowns, block.rows[0])
    belief = resumed(block, start, belief)
    return one_kernel(loop, kalman, belief, (block.rows, measured), block.length)


def _moving_parts(kalman: KalmanFilter) -> PyTree:
    """All of it that depends on the unknowns."""
    transition = kalman.transition
    if not isinstance(transition, Stepped):
        return transition, kalman.variances, kalman.noise_shares
    parts = transition.stepper.system.varying, transition.levels, transition.recursion
    return (*parts, transition.kicks), kalman.variances, kalman.noise_shares


def _with_moving_parts(kalman: KalmanFilter, parts: PyTree) -> KalmanFilter:
    transition = kalman.transition
    if not isinstance(transition, Stepped):
        return KalmanFilter(*parts)
    varying, levels, recursion, kicks = parts[0]
    system = dataclasses.replace(transition.stepper.system, varying=varying)
    stepper = dataclasses.replace(transition.stepper, system=system)
    changes = {"stepper": stepper, "levels": levels, "recursion": recursion, "kicks": kicks}
    return KalmanFilter(dataclasses.replace(transition, **changes), *parts[1:])


def _sensitivities(
    design: Design,
    launch: Launch,
    unknowns: Unknowns,
    state: tuple[Belief, Belief],
    block: Block,
    measured: FilterData,
) -> tuple[tuple[Belief, Belief], Float[Array, "point 2 channel unknown+1"]]:
    """As `predictions`, with the derivatives of each number before it, on a last axis."""

    def begin(unknowns: Unknowns) -> PyTree:
        kalman, start = design(launch, unknowns, block.rows[0])
        return (_moving_parts(kalman), start), (kalman, start)

    (seeds, start_seeds), (kalman, start) = jax.jacfwd(begin, has_aux=True)(unknowns)

    def loop(parts: PyTree, seeds: PyTree, state: PyTree, items: PyTree, count: PyTree) -> PyTree:
        def step(state: PyTree, item: PyTree) -> PyTree:
            def moved(parts: PyTree, belief: Belief) -> tuple[Belief, Array]:
                belief, update, _ = _with_moving_parts(kalman, parts).step(belief, *item)
                return belief, jnp.stack([update.predicted, update.variance])

            def along(*tangents: PyTree) -> PyTree:
                return jax.jvp(moved, (parts, state[0]), tangents)

            values, tangents = jax.vmap(along, in_axes=-1, out_axes=(None, -1))(seeds, state[1])
            augmented = jnp.concatenate([tangents[1], values[1][..., None]], axis=-1)
            return (values[0], tangents[0]), augmented

        return sweep(step, state, items, count)

    state = resumed(block, (start, start_seeds), state)
    items = (block.rows, measured)
    return one_kernel(loop, _moving_parts(kalman), seeds, state, items, block.length)


class Scores(NamedTuple):
    """A block's share of the loss. The gradient is `J'z + K'w`, and Fisher's matrix `J'J + K'K`.

    `z` are the innovations in units of their deviations, and `w` is `(1 - z^2) / sqrt(2)`.
    """

    mean: Float[Array, "point channel unknown+1"]  # [J, z], zero where nothing was measured
    variance: Float[Array, "point channel unknown+1"]  # [K, w]
    deviations: Float[Array, "point channel"]
    grams: Float[Array, "2 unknown+1 unknown+1"]  # of `mean` and of `variance`
    cost: Scalar


@compiled
def scores(
    design: Design,
    launch: Launch,
    unknowns: Unknowns,
    state: tuple[Belief, Belief],
    block: Block,
    measured: FilterData,
) -> tuple[tuple[Belief, Belief], Scores]:
    state, augmented = _sensitivities(design, launch, unknowns, state, block, measured)
    seen = measured.y == measured.y
    if block.length is not None:
        seen &= (jnp.arange(len(augmented)) < block.length)[:, None]
    variances = jnp.where(seen, augmented[:, 1, :, -1], 1)
    last = np.arange(augmented.shape[-1]) == len(unknowns)
    mean = (
        augmented[:, 0] - jnp.where(last & seen[..., None], measured.y[..., None], 0)
    ) / jnp.sqrt(variances)[..., None]
    mean = jnp.where(seen[..., None], mean, 0)
    variance = jnp.where(last, 1 - mean[..., -1:] ** 2, augmented[:, 1] / variances[..., None])
    variance = jnp.where(seen[..., None], variance / math.sqrt(2), 0)
    grams = jnp.stack([jnp.einsum("nci,ncj->ij", part, part) for part in (mean, variance)])
    cost = (grams[0, -1, -1] + jnp.log(variances).sum() + math.log(2 * math.pi) * seen.sum()) / 2
    return state, Scores(mean, variance, jnp.sqrt(variances), grams, cost)
