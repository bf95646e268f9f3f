"""Zupp's quasilinearization: solve the equations linearised about the previous trajectory."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxsid._errors import InputError, one_of, unknown_name
from jaxsid._integrate.grid import padded_length
from jaxsid._integrate.run import Launch
from jaxsid._methods.output_error.method import OutputError
from jaxsid._methods.output_error.trajectory import Lifted
from jaxsid._objective.method import Method, Task
from jaxsid._objective.term import Assessment, Quadratic, Term
from jaxsid._residuals.measurement import History
from jaxsid._trees import Array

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

    _undamped: ClassVar[bool] = True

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

    def _term(self, task: Task) -> Term:
        pieces = math.ceil(_FEWEST_POINTS / max(len(task.data) - 1, 1))
        term = _Linearized.of(
            task, pieces=pieces if len(task.data) > 1 else 1, from_data=self.start == "data"
        )
        exact = _exact_samples(term.history, self.exact or {})
        loose = np.where(exact, np.nan, term.history.y)
        points, channels = np.nonzero(term.run.grid.at_points(np.where(exact, 1.0, np.nan)) == 1)
        history = dataclasses.replace(term.history, y=loose)
        vars(history)["spread"] = term.history.spread
        targets = term.run.grid.at_points(term.history.y)[points, channels]
        return dataclasses.replace(
            term,
            history=history,
            counts=history.counts,
            whole=term.history,
            exact=(points, channels, targets),
        )

    def _unconstrained(self) -> Method:
        if self.exact:
            raise InputError(
                "Some observations of this fit must hold exactly, which leaves no density to "
                "explore. Give them a small `sigma` as an output of their own instead."
            )
        return OutputError()


def _exact_samples(history: History, exact: Mapping[str, Sequence[float]]) -> np.ndarray:
    record, marked = history.task.data, np.zeros(history.y.shape, bool)
    for name, times in exact.items():
        if name not in history.channels:
            raise unknown_name(name, history.channels, "output (named in `exact`)", "The record")
        for time in times:
            at = int(np.argmin(np.abs(record.t - time)))
            if abs(record.t[at] - time) > 1e-3 * record.dt or np.isnan(record.outputs[name][at]):
                raise InputError(
                    f"{name!r} must hold exactly at t = {time:g}, but was not observed then. The "
                    f"nearest sample is at t = {record.t[at]:g}."
                )
            marked[at, history.channels.index(name)] = True
    return marked


@jax.jit
def _superpose(launch: Launch, local: Array, trajectory: Array, rows: Array) -> tuple[Array, Array]:
    """The changes of the trajectory, and the outputs, as affine functions of a step in `local`.

    In both, the last column is the particular solution and the others are homogeneous ones.
    """

    def stepped(local: Array) -> Any:
        stepper, carry = launch(local, rows[0])

        def point(x: Array, row: Array) -> tuple[Array, Array]:
            carry = stepper.start(x, row)
            return stepper.advance(carry, row)[: len(x)], stepper.observe(carry, row)

        values = jax.vmap(point)(trajectory, rows)
        to_states = jax.vmap(jax.jacfwd(point))(trajectory, rows)
        found = (carry[: stepper.states], *values)
        return found, (found, to_states)

    (dx0, dend, dy), ((x0, end, y), (a, c)) = jax.jacfwd(stepped, has_aux=True)(local)

    def affine(slope: Array, value: Array) -> Array:
        return jnp.concatenate([slope, value[..., None]], axis=-1)

    forcing = affine(dend, end - jnp.roll(trajectory, -1, axis=0))
    change = jax.lax.scan(
        lambda now, step: (step[0] @ now + step[1], now),
        affine(dx0, x0 - trajectory[0]),
        (a, forcing),
    )[1]
    return change, c @ change + affine(dy, y)


@jax.jit
def _trajectory(launch: Launch, local: Array, rows: Array, given: Array) -> Array:
    """Simulate, but put in the `given` states wherever they are not NaN."""
    stepper, carry = launch(local, rows[0])

    def step(x: Array, item: Any) -> tuple[Array, Array]:
        x = jnp.where(jnp.isnan(item[1]), x, item[1])
        return stepper.advance(stepper.start(x, item[0]), item[0])[: len(x)], x

    return jax.lax.scan(step, carry[: stepper.states], (rows, given))[1]


@dataclass(frozen=True, eq=False)
class _Linearized(Lifted):
    """The inner unknown is the trajectory. `history` leaves out the exact observations."""

    from_data: bool = True
    whole: Any = None  # the history with them
    exact: Any = None  # their points, channels and values

    @property
    def count(self) -> int:  # type: ignore[override]
        return int(self.whole.counts.sum())

    def _padded(self, values: np.ndarray) -> np.ndarray:
        return np.pad(values, ((0, padded_length(len(values)) - len(values)), (0, 0)), "edge")

    def start_inner(self, local: np.ndarray) -> np.ndarray:
        given = dataclasses.replace(self, history=self.whole).joined_states(smooth=False)
        given = given if self.from_data else np.nan * given
        found = _trajectory(
            self.run.launch, local, self._padded(self.all_rows()), self._padded(given)
        )
        return np.asarray(found)[: len(given)]

    def _solutions(self, local: np.ndarray, inner: np.ndarray) -> list[np.ndarray]:
        found = _superpose(
            self.run.launch, local, self._padded(inner), self._padded(self.all_rows())
        )
        return [np.array(np.asarray(part)[: len(inner)], float) for part in found]

    def quadratic(self, local: np.ndarray, inner: Any) -> Quadratic:
        change, both = self._solutions(local, inner)
        points, channels, targets = self.exact
        scale = self.history.spread[channels]
        constraint, slope = (
            (both[points, channels, -1] - targets) / scale,
            both[points, channels, :-1] / scale[:, None],
        )
        y = self.run.grid.at_points(self.history.y)
        both[..., -1] -= y
        both[np.isnan(y)] = 0
        both = both.transpose(1, 0, 2)
        grams = both.transpose(0, 2, 1) @ both
        at = self.history.noise.quadratic(grams, self.counts, None)
        size = np.sqrt(np.mean(inner**2, axis=0)) + 1e-300
        unsettled = (
            (np.abs(change[..., -1] / size).max() / 1e-4) ** 2 * at.squares / max(at.count, 1)
        )
        return at._replace(
            constraint=constraint, slope=slope, unsettled=unsettled, extra=(change, both, grams)
        )

    def move_inner(self, inner: Any, at: Quadratic, step: np.ndarray, share: float) -> np.ndarray:
        return inner + at.extra[0] @ np.append(step, share)

    def outputs(self, local: np.ndarray, inner: Any) -> np.ndarray:
        return self._solutions(local, inner)[1][..., -1]

    def view(self, local: np.ndarray, inner: Any) -> Any:
        return self.whole.panels(self.run.grid.at_samples(self.outputs(local, inner)))

    def assess(self, local: np.ndarray, at: Quadratic, inverse: np.ndarray) -> Assessment:
        _, both, grams = at.extra
        level = self.history.noise.level(grams[:, -1, -1], self.counts)
        at_samples = self.run.grid.at_samples(both.transpose(1, 0, 2)).transpose(1, 0, 2)
        return self.history.assess(grams, level, [(at_samples, self.history.y)], inverse)

    def constraints(self, local: Array, given: Mapping[str, Any]) -> Array:
        points, channels, targets = self.exact
        return (
            self.run.traced_outputs(local)[points, channels] - targets
            if len(points)
            else jnp.zeros(0)
        )
