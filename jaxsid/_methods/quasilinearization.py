"""Zupp's quasilinearization: solve the equations linearised about the previous trajectory."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxsid._core.errors import InputError, one_of, unknown_name
from jaxsid._core.types import Array, Matrix, Row, Rows, State, Unknowns, Vector
from jaxsid._core.views import Panel
from jaxsid._integrate.grid import padded_length
from jaxsid._integrate.run import Launch
from jaxsid._likelihood.likelihood import Given
from jaxsid._likelihood.method import Method, Task
from jaxsid._likelihood.quadratic import Assessment, Quadratic
from jaxsid._likelihood.residuals.display import residual_panels
from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._likelihood.term import LatentValues, Term
from jaxsid._methods.output_error.simulation import SimulationTerm, point_weights
from jaxsid._methods.output_error.term import OutputErrorTerm
from jaxsid._methods.output_error.trajectory import TrajectoryTerm, joined_states

_FEWEST_POINTS = 120  # that hold the trajectory, however few the observations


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

    undamped: ClassVar[bool] = True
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
        return _Linearized(
            measurement,
            term.run,
            term.y,
            measurement.counts,
            term.own,
            from_data=self.start == "data",
            whole=term.measurement,
            exact=(points, channels, targets),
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


@jax.jit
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


@jax.jit
def _trajectory(
    launch: Launch, unknowns: Unknowns, rows: Rows, given: Float[Array, "point state"]
) -> Array:
    """Simulate, but put in the `given` states wherever they are not NaN."""
    stepper, carry = launch(unknowns, rows[0])

    def step(x: State, item: tuple[Row, State]) -> tuple[Array, Array]:
        x = jnp.where(jnp.isnan(item[1]), x, item[1])
        return stepper.advance(stepper.start(x, item[0]), item[0])[: len(x)], x

    return jax.lax.scan(step, carry[: stepper.states], (rows, given))[1]


@dataclass(frozen=True, eq=False)
class _Linearized(TrajectoryTerm):
    """The latent unknown is the trajectory. `measurement` leaves out the exact observations."""

    _: KW_ONLY
    from_data: bool
    whole: Measurement  # with them
    exact: tuple[np.ndarray, np.ndarray, np.ndarray]  # their points, channels and values

    @property
    def count(self) -> int:
        return int(self.whole.counts.sum())

    def _padded(self, values: np.ndarray) -> np.ndarray:
        return np.pad(values, ((0, padded_length(len(values)) - len(values)), (0, 0)), "edge")

    def start_latent(self, unknowns: Vector) -> np.ndarray:
        given = joined_states(self.whole, self.run, smooth=False)
        given = given if self.from_data else np.nan * given
        found = _trajectory(
            self.run.launch, unknowns, self._padded(self.run.all_rows()), self._padded(given)
        )
        return np.asarray(found)[: len(given)]

    def _solutions(self, unknowns: Vector, latent: np.ndarray) -> list[np.ndarray]:
        found = _superpose(
            self.run.launch, unknowns, self._padded(latent), self._padded(self.run.all_rows())
        )
        return [np.array(np.asarray(part)[: len(latent)], float) for part in found]

    def quadratic(self, unknowns: Vector, latent: LatentValues) -> Quadratic:
        change, augmented = self._solutions(unknowns, latent)
        points, channels, targets = self.exact
        scale = self.measurement.spread[channels]
        constraint, constraint_jacobian = (
            (augmented[points, channels, -1] - targets) / scale,
            augmented[points, channels, :-1] / scale[:, None],
        )
        y = self.run.grid.at_points(self.measurement.y)
        augmented[..., -1] -= y
        augmented[np.isnan(y)] = 0
        augmented *= point_weights(self.measurement, self.run.grid)[..., None]
        augmented = augmented.transpose(1, 0, 2)
        grams = augmented.transpose(0, 2, 1) @ augmented
        at = self.measurement.noise.quadratic(grams, self.counts, None)
        size = np.sqrt(np.mean(latent**2, axis=0)) + 1e-300
        unsettled = (
            (np.abs(change[..., -1] / size).max() / 1e-4) ** 2 * at.squares / max(at.size, 1)
        )
        return at._replace(
            cost=at.cost + self.measurement.log_profile,
            constraint=constraint,
            constraint_jacobian=constraint_jacobian,
            unsettled=unsettled,
            cache=(change, augmented, grams),
        )

    def move_latent(
        self, latent: LatentValues, at: Quadratic, step: Vector, share: float
    ) -> np.ndarray:
        return latent + at.cache[0] @ np.append(step, share)

    def outputs(self, unknowns: Vector, latent: LatentValues) -> np.ndarray:
        return self._solutions(unknowns, latent)[1][..., -1]

    def panels(self, unknowns: Vector, latent: LatentValues) -> list[Panel]:
        return residual_panels(self.whole, self.run.grid.at_samples(self.outputs(unknowns, latent)))

    def assess(self, unknowns: Vector, at: Quadratic, inverse: Matrix) -> Assessment:
        _, augmented, grams = at.cache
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
