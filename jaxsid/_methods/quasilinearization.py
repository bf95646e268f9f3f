"""Zupp's quasilinearization: solve the equations linearised about the previous trajectory."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxsid._compile.compiled import compiled
from jaxsid._core.errors import InputError, one_of, unknown_name
from jaxsid._core.types import Array, Matrix, Row, Rows, Scalar, State, Unknowns, Vector
from jaxsid._core.views import Panel
from jaxsid._integrate.grid import padded_length
from jaxsid._integrate.run import Launch, to_device
from jaxsid._likelihood.likelihood import Given
from jaxsid._likelihood.method import Method, Task
from jaxsid._likelihood.quadratic import Assessment, Quadratic
from jaxsid._likelihood.residuals.display import residual_panels
from jaxsid._likelihood.residuals.least_squares import gram_matrices
from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._likelihood.term import LatentValues, Term
from jaxsid._methods.output_error.simulation import SimulationTerm, point_weights
from jaxsid._methods.output_error.term import OutputErrorTerm
from jaxsid._methods.output_error.trajectory import TrajectoryTerm, joined_states, moved_states

_FEWEST_POINTS = 120  # that hold the trajectory, however few the observations
_SETTLED = 1e-4  # the change of a state, over its RMS, that counts as one standard error


@dataclass(frozen=True)
class Quasilinearization(Method):
    """Iterate on the equations linearised about the previous trajectory.

    It has the optimum of `OutputError`, and can start from the data instead of a simulation.
    Mark the times at which an output was not observed with NaN.

    Args:
        start: The first trajectory: `"data"`, joined by straight lines, or `"simulation"`.
        exact: By output, the times of observations that must hold exactly. For different times
            in each record, give `fit` a list of methods.
    """

    _: KW_ONLY
    start: Literal["data", "simulation"] = "data"
    exact: Mapping[str, Sequence[float]] | None = field(default=None, hash=False)

    takes_full_steps: ClassVar[bool] = True
    has_likelihood: ClassVar[bool] = False

    def __post_init__(self) -> None:
        one_of(self.start, "start", ("data", "simulation"))
        try:
            exact = {
                k: tuple(np.ravel(v).astype(float).tolist()) for k, v in (self.exact or {}).items()
            }
        except (AttributeError, TypeError, ValueError):
            raise InputError(
                "`exact` must map outputs to times, as in {'q': [0.0, 6.5]}."
            ) from None
        object.__setattr__(self, "exact", exact or None)

    def term(self, task: Task) -> Term:
        pieces = math.ceil(_FEWEST_POINTS / max(len(task.data) - 1, 1))
        term = SimulationTerm.of(task, pieces=pieces if len(task.data) > 1 else 1)
        exact = _exact_samples(term.measurement, self.exact or {})
        loose = np.where(exact, np.nan, term.measurement.y)
        points, channels = np.nonzero(term.run.grid.at_points(np.where(exact, 1.0, np.nan)) == 1)
        measurement = dataclasses.replace(term.measurement, y=loose)
        vars(measurement)["spread"] = term.measurement.spread
        targets = term.run.grid.at_points(term.measurement.y)[points, channels]
        y = _padded(term.run.grid.at_points(loose), fill=np.nan)
        weights = _padded(point_weights(measurement, term.run.grid))
        is_real = np.arange(len(y)) < len(term.run.grid)
        observations = _Observations(to_device(y), to_device(weights), is_real, (points, channels))
        return _Linearized(
            measurement,
            term.run,
            term.y,
            measurement.counts,
            term.own,
            from_data=self.start == "data",
            whole=term.measurement,
            exact=(points, channels, targets),
            rows=to_device(_padded(term.run.all_rows())),
            observations=observations,
        )


def _exact_samples(measurement: Measurement, exact: Mapping[str, Sequence[float]]) -> np.ndarray:
    record, marked = measurement.task.data, np.zeros(measurement.y.shape, bool)
    for name, times in exact.items():
        if name not in measurement.channels:
            raise unknown_name(
                name, measurement.channels, "output (named in `exact`)", "The record"
            )
        for time in times:
            at = int(np.argmin(np.abs(record.t - time)))
            if abs(record.t[at] - time) > 1e-3 * record.dt or np.isnan(record.outputs[name][at]):
                raise InputError(
                    f"{name!r} must hold exactly at t = {time:g}, but was not observed then. The "
                    f"nearest sample is at t = {record.t[at]:g}."
                )
            marked[at, measurement.channels.index(name)] = True
    return marked


def _superpose(
    launch: Launch, unknowns: Unknowns, trajectory: Float[Array, "point state"], rows: Rows
) -> tuple[Array, Array]:
    """The changes of the trajectory, and the outputs, as affine functions of a step in `unknowns`.

    In both, the last column is the particular solution and the others are homogeneous ones.
    """

    def stepped(unknowns: Unknowns) -> PyTree:
        stepper, carry = launch(unknowns, rows[0])

        def point(x: State, row: Row) -> tuple[Array, Array]:
            carry = stepper.start(x, row)
            return stepper.advance(carry, row)[: len(x)], stepper.observe(carry, row)

        values = jax.vmap(point)(trajectory, rows)
        to_states = jax.vmap(jax.jacfwd(point))(trajectory, rows)
        found = (carry[: stepper.states], *values)
        return found, (found, to_states)

    (dx0, dend, dy), ((x0, end, y), (a, c)) = jax.jacfwd(stepped, has_aux=True)(unknowns)

    def affine(jacobian: Array, value: Array) -> Array:
        return jnp.concatenate([jacobian, value[..., None]], axis=-1)

    forcing = affine(dend, end - jnp.roll(trajectory, -1, axis=0))
    change = jax.lax.scan(
        lambda now, step: (step[0] @ now + step[1], now),
        affine(dx0, x0 - trajectory[0]),
        (a, forcing),
    )[1]
    return change, c @ change + affine(dy, y)


class _Observations(NamedTuple):
    """Padded to the length of the rows."""

    y: Float[Array, "point channel"]  # NaN where there is none, or an exact one
    weights: Float[Array, "point channel"]
    is_real: Bool[Array, " point"]  # and no padding
    exact: tuple[Int[Array, " exact"], Int[Array, " exact"]]  # the points and channels of those


class _Superposition(NamedTuple):
    """What stays on the device."""

    changes: Float[Array, "point state unknown+1"]  # of the trajectory
    outputs: Float[Array, "point channel"]
    augmented: Float[Array, "channel point unknown+1"]  # the whitened [Jacobian, residual]


class _Sums(NamedTuple):
    grams: Float[Array, "channel unknown+1 unknown+1"]
    exact: Float[Array, "exact unknown+1"]  # [Jacobian, output] at the exact observations
    largest_change: Scalar  # of the trajectory without any step, over each state's RMS


@compiled
def _linearize(
    launch: Launch,
    unknowns: Unknowns,
    trajectory: Float[Array, "point state"],
    rows: Rows,
    data: _Observations,
) -> tuple[_Superposition, _Sums]:
    changes, outputs = _superpose(launch, unknowns, trajectory, rows)
    changes = jnp.where(data.is_real[:, None, None], changes, 0)
    misfit = jnp.asarray(outputs).at[..., -1].add(-data.y) * data.weights[..., None]
    augmented = jnp.where(jnp.isnan(data.y)[..., None], 0, misfit).swapaxes(0, 1)
    size = jnp.sqrt(jnp.mean(trajectory**2, axis=0, where=data.is_real[:, None])) + 1e-300
    largest_change = jnp.abs(changes[..., -1] / size).max()
    sums = _Sums(gram_matrices(augmented, None)[0], outputs[data.exact], largest_change)
    return _Superposition(changes, outputs[..., -1], augmented), sums


@compiled
def _trajectory(
    launch: Launch, unknowns: Unknowns, rows: Rows, given: Float[Array, "point state"]
) -> Array:
    """Simulate, but put in the `given` states wherever they are not NaN."""
    stepper, carry = launch(unknowns, rows[0])

    def step(x: State, item: tuple[Row, State]) -> tuple[Array, Array]:
        x = jnp.where(jnp.isnan(item[1]), x, item[1])
        return stepper.advance(stepper.start(x, item[0]), item[0])[: len(x)], x

    return jax.lax.scan(step, carry[: stepper.states], (rows, given))[1]


def _padded(values: np.ndarray, fill: float | None = None) -> np.ndarray:
    """To a length that other records share, and with it their compiled code."""
    widths = (0, padded_length(len(values)) - len(values)), (0, 0)
    if fill is None:
        return np.pad(values, widths, "edge")
    return np.pad(values, widths, constant_values=fill)


@dataclass(frozen=True, eq=False)
class _Linearized(TrajectoryTerm):
    """The latent unknown is the trajectory. `measurement` leaves out the exact observations."""

    _: KW_ONLY
    from_data: bool
    whole: Measurement  # with them
    exact: tuple[np.ndarray, np.ndarray, np.ndarray]  # their points, channels and values
    rows: Rows  # padded, as the trajectory is
    observations: _Observations

    @property
    def count(self) -> int:
        return int(self.whole.counts.sum())

    def start_latent(self, unknowns: Vector) -> np.ndarray:
        given = joined_states(self.whole, self.run, smooth=False)
        given = given if self.from_data else np.nan * given
        found = _trajectory(self.run.launch, unknowns, self.rows, _padded(given))
        return _padded(np.asarray(found)[: len(given)])

    def _linearized(self, unknowns: Vector, latent: LatentValues) -> tuple[_Superposition, _Sums]:
        return _linearize(self.run.launch, unknowns, latent, self.rows, self.observations)

    def quadratic(self, unknowns: Vector, latent: LatentValues) -> Quadratic:
        superposition, sums = self._linearized(unknowns, latent)
        grams, exact, largest_change = (np.asarray(part, float) for part in sums)
        _, channels, targets = self.exact
        scale = self.measurement.spread[channels]
        at = self.measurement.noise.quadratic(grams, self.counts, None)
        return at._replace(
            cost=at.cost + self.measurement.log_profile,
            constraint=(exact[:, -1] - targets) / scale,
            constraint_jacobian=exact[:, :-1] / scale[:, None],
            unsettled=float((largest_change / _SETTLED) ** 2) * at.squares / max(at.size, 1),
            cache=(superposition, grams),
        )

    def move_latent(self, latent: LatentValues, at: Quadratic, step: Vector, share: float) -> Array:
        return moved_states(latent, at.cache[0].changes, np.append(step, share))

    def outputs(self, unknowns: Vector, latent: LatentValues) -> np.ndarray:
        outputs = self._linearized(unknowns, latent)[0].outputs
        return np.asarray(outputs, float)[: len(self.run.grid)]

    def panels(self, unknowns: Vector, latent: LatentValues) -> list[Panel]:
        return residual_panels(self.whole, self.run.grid.at_samples(self.outputs(unknowns, latent)))

    def assess(self, unknowns: Vector, at: Quadratic, inverse: Matrix) -> Assessment:
        superposition, grams = at.cache
        augmented = np.asarray(superposition.augmented, float)[:, : len(self.run.grid)]
        level = self.measurement.noise.level(grams[:, -1, -1], self.counts)
        at_samples = self.run.grid.at_samples(augmented.transpose(1, 0, 2)).transpose(1, 0, 2)
        return self.assess_stretches(
            unknowns, [self.whole_stretch(at_samples)], grams, level, inverse
        )

    def unconstrained(self) -> Term:
        if len(self.exact[0]):
            raise InputError(
                "Some observations of this fit must hold exactly, which leaves no density to "
                "explore. Give them a small `sigma` as an output of their own instead."
            )
        return OutputErrorTerm.of(self.whole.task)

    def constraints(self, unknowns: Unknowns, given: Given) -> Float[Array, " constraint"]:
        points, channels, targets = self.exact
        return (
            self.run.traced_outputs(unknowns)[points, channels] - targets
            if len(points)
            else jnp.zeros(0)
        )
