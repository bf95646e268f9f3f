"""The states and disturbances given a whole record, by Durbin and Koopman's backward pass."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxsid._compile.compiled import compiled
from jaxsid._compile.kernel import one_kernel
from jaxsid._core.algebra import product
from jaxsid._core.types import Array, Unknowns, Vector
from jaxsid._data.record import Record
from jaxsid._integrate.run import Block, Launch
from jaxsid._likelihood.method import Task
from jaxsid._methods.filter_error.disturbances import SHAPING_STATES, Disturbance
from jaxsid._methods.filter_error.kalman import Belief, Design, FilterData, KalmanFilter, resumed
from jaxsid._methods.filter_error.run import FilterRun, unpadded
from jaxsid._methods.filter_error.sources import PRESENT_TAP


class Pull(NamedTuple):
    """The gradient and curvature of the later data's log likelihood, by the predicted state."""

    gradient: Float[Array, " carried"]
    curvature: Float[Array, "carried carried"]

    def through(self, jacobian: Array) -> "Pull":
        curvature = product(jacobian.T, product(self.curvature, jacobian))
        return Pull(product(self.gradient, jacobian), curvature)

    def on(self, covariance: Float[Array, "carried quantity"]) -> Float[Array, "2 quantity"]:
        """What it adds to the means and variances of quantities with this covariance with it."""
        moved = self.through(covariance)
        return jnp.stack([moved.gradient, -(moved.curvature * np.eye(len(moved.gradient))).sum(0)])


@compiled
def _smooth_block(
    design: Design,
    launch: Launch,
    reading_all: Launch,
    unknowns: Unknowns,
    belief: Belief,
    pull: Pull,
    block: Block,
    measured: FilterData,
    readout: Float[Array, "quantity carried"],
    levels: Float[Array, " white"],
) -> tuple[Pull, Float[Array, "point 2 quantity+output+white"]]:
    def loop(
        kalman: KalmanFilter, belief: Belief, pull: Pull, items: PyTree, *readers: PyTree
    ) -> PyTree:
        readout, levels, sensing = readers

        def forward(belief: Belief, item: PyTree) -> PyTree:
            after, update, ahead = kalman.step(belief, *item)
            return after, (belief, update, ahead.jacobian, ahead.pushes)

        def backward(pull: Pull, item: PyTree) -> tuple[Pull, Array]:
            (row, measured), (belief, update, jacobian, pushes) = item
            variances = levels / (2 * row[1])  # of each white source's mean over the interval
            white = pull.on(pushes * variances) + jnp.stack([0 * variances, variances])
            pull = pull.through(jacobian)
            for c, y in reversed(list(enumerate(measured.y))):
                sensitivity, weight = (
                    update.jacobian[c],
                    jnp.where(y == y, 1 / update.variance[c], 0),
                )
                pull = pull.through(
                    np.eye(len(sensitivity)) - update.gains[c][:, None] * sensitivity
                )
                pull = Pull(
                    pull.gradient
                    + sensitivity * weight * (jnp.nan_to_num(y) - update.predicted[c]),
                    pull.curvature + weight * sensitivity[:, None] * sensitivity,
                )
            outputs, by_state = sensing.observe(belief.mean, row)
            means = jnp.concatenate([product(readout, belief.mean), outputs])
            weights = jnp.concatenate([readout, by_state]).T
            shared = product(belief.covariance, weights)
            before = jnp.stack([means, (weights * shared).sum(0)])
            return pull, jnp.concatenate([before + pull.on(shared), white], axis=1)

        kept = jax.lax.scan(forward, belief, items)[1]
        return jax.lax.scan(backward, pull, (items, kept), reverse=True)

    kalman, start = design(launch, unknowns, block.rows[0])
    items = (block.rows, measured)
    readers = readout, levels, design(reading_all, unknowns, block.rows[0])[0].transition
    return one_kernel(loop, kalman, resumed(block, start, belief), pull, items, *readers)


def _smooth(
    run: FilterRun,
    reading_all: Launch,
    unknowns: Vector,
    readout: Float[np.ndarray, "quantity carried"],
    levels: Float[np.ndarray, " white"],
) -> Float[np.ndarray, "point 2 quantity+output+white"]:
    """Means and variances: of `readout` times the state, of the outputs, and of the white sources.

    Each of those is its mean over the interval that follows. `levels` are their densities.
    """
    beliefs, size = [belief for belief, _ in run.sweep(unknowns)], readout.shape[1]

    def backwards() -> Iterator[np.ndarray]:
        pull = Pull(np.zeros(size), np.zeros((size, size)))
        for block, data, belief in list(zip(run.blocks, run.measured, beliefs, strict=True))[::-1]:
            rows, data = unpadded(block, data)
            rows = np.array(rows)
            rows[rows[:, 1] == 0, 1] = run.grid.record.dt  # the last point has no interval
            whole = Block(rows, None, block.first)
            pull, part = _smooth_block(
                run.design,
                run.launch,
                reading_all,
                unknowns,
                belief,
                pull,
                whole,
                data,
                readout,
                levels,
            )
            yield np.asarray(part)

    return np.concatenate(list(backwards())[::-1])


def smoothed_by_name(
    task: Task[Record],
    run: FilterRun,
    reader: tuple[Launch, np.ndarray],
    disturbances: Sequence[Disturbance],
    unknowns: Vector,
    levels: Float[np.ndarray, " source"],
) -> dict[str, Float[np.ndarray, "2 sample"]]:
    """The means and variances of the model's states, its outputs and the disturbances.

    `reader` is what `FilterRun.reading_all` gives.
    """
    states, p, sources = (
        task.model.states,
        task.binder(unknowns[: len(task.start)]),
        run.design.sources,
    )
    names = [f"disturbance of {disturbance.target}" for disturbance in disturbances]
    # An input that has a disturbance of the user's may have one for its noise too.
    names = [name + (" (noise)" if name in names[:j] else "") for j, name in enumerate(names)]
    unit = np.eye(run.stepper.size + sum(source.taps for source in sources))
    readout = dict(zip(states, unit, strict=False))
    shaping, tap = len(states), run.stepper.size
    for name, disturbance, source in zip(names, disturbances, sources, strict=True):
        if disturbance.is_shaped:
            weights = np.asarray(disturbance.shaping_filter(p)[2])
            readout[name] = weights @ unit[shaping : shaping + SHAPING_STATES]
            shaping += SHAPING_STATES
        elif source.taps:
            readout[name] = unit[tap + PRESENT_TAP]
            tap += source.taps
    white = [j for j, source in enumerate(sources) if not source.taps]
    found = _smooth(run, reader[0], unknowns, np.array(list(readout.values())), levels[white])
    columns = run.grid.at_samples(found).transpose(2, 1, 0)
    of_readout, of_outputs, of_white = np.split(columns, np.cumsum([len(readout), len(reader[1])]))
    outputs = list(compress(task.model.outputs, reader[1]))
    by_name = dict(zip([names[j] for j in white], of_white, strict=True))
    by_name |= dict(zip(outputs, of_outputs[reader[1]], strict=True))
    by_name |= dict(zip(readout, of_readout, strict=True))  # a shaped one replaces its white drive
    return {name: by_name[name] for name in (*states, *outputs, *names)}
