"""Plain output error on many records of one form, as functions of one record's arrays."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsid._integrate import loops
from jaxsid._integrate.grid import make_grid, padded_length
from jaxsid._integrate.run import Block, Launch
from jaxsid._methods.output_error.term import Simulated, linearize_block
from jaxsid._models.dynamics import Links, input_columns, known_states
from jaxsid._objective.method import Task
from jaxsid._objective.term import Quadratic, Term
from jaxsid._residuals.measurement import History
from jaxsid._residuals.noise import Noise
from jaxsid._trees import Array


class Member(NamedTuple):
    """What differs between the records of a batch."""

    z: Array
    x0: Array
    rows: Array
    y: Array
    noise: Noise
    counts: Array


def can_batch(term: Term) -> bool:
    return (
        type(term) is Simulated
        and not term.history.noise.robust
        and len(term.run.blocks) == 1
        and term.run.grid.samples is None
        and term.run.stepper.equal_substeps
    )


def form_of(history: History) -> Hashable:
    """Records of one form can share a term's compiled code and stepper."""
    model, record = history.task.model, history.task.data
    clock = record._clock
    return (
        history.channels,
        frozenset(known_states(model, record)),
        padded_length(len(record)),
        clock.even,
        clock.uniform and clock.dt,
    )


def member(
    template: Simulated, history: History, links: Links, rows: dict[Any, np.ndarray]
) -> Member:
    """`rows` keeps the grids of records without inputs, which differ only in their times."""
    task: Task = history.task
    record, length, inputs = task.data, len(template.y[0]), input_columns(task.model, task.data)
    if inputs or record._clock not in rows:
        rows[record._clock] = make_grid(record, inputs).rows(0, length)
    x0, y = history.guess_states(links), np.full((length, len(history.channels)), np.nan)
    y[: len(record)] = history.y
    z = np.append(task.start, x0[list(template.run.launch.unknown)])
    return Member(z, x0, rows[record._clock], y, history.noise, history.counts)


def quadratic(launch: Launch, count: Array, one: Member, z: Array) -> Quadratic:
    """Its `extra` is the Gram matrices."""
    launch = dataclasses.replace(launch, x0=one.x0)
    grams = linearize_block(launch, z, (0.0, 0.0), Block(one.rows, count, True), one.y, None)[2]
    return one.noise.quadratic(grams, 1.0 * one.counts, None)._replace(extra=grams)


def accuracy(
    launch: Launch, finer: Array, count: Array, one: Member, z: Array
) -> tuple[Array, Array, Array]:
    """The residual (point, channel), and by channel the RMS change under `finer` substeps and the
    mean size of the outputs."""

    def outputs(substeps: Array) -> Array:
        stepper = dataclasses.replace(launch.stepper, substeps=substeps)
        return loops.outputs(
            *Launch(stepper, one.x0, launch.unknown)(z, one.rows[0]), one.rows, count
        )[1]

    both = jax.lax.map(outputs, jnp.stack([launch.stepper.substeps, finer]))
    live = jnp.append(True, one.rows[:-1, 1] > 0)[:, None]
    error, size = (
        jnp.where(live, x, 0).sum(0) / live.sum()
        for x in ((both[1] - both[0]) ** 2, jnp.abs(both[0]))
    )
    return jnp.where(jnp.isnan(one.y), 0, both[0] - one.y), jnp.sqrt(error), size
