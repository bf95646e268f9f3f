"""A parameter that changes in time: slowly, or in steps.

Its coefficients are its first value; its rise over each of some equal intervals; the sizes of its
steps; and how much later than its anchor each of those comes.
"""

import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsid._compile.tracing import numpy_for
from jaxsid._core.errors import InputError
from jaxsid._core.trees import pytree
from jaxsid._core.types import Array, Matrix, ParamDict, Params, Scalar
from jaxsid._models.joint_prior import JointPrior
from jaxsid._models.unknown_function import UnknownFunction

# After a parameter's name in `p`, for its `Course`. The name itself holds the mean over time, for
# all that has no time, such as the modes.
IN_TIME = "@time"
ROOM = 4  # steps, by which the coefficients grow, and the model is compiled anew
# The intervals over which the rises stay alike: from a random walk to nearly a straight line.
MEMORIES = (0.0, 1.0, 3.0, 10.0, 30.0, 300.0)
_TIME_LEEWAY = 2.0  # intervals, by which a step is expected to lie from its anchor


@pytree
class Course:
    """A `Drifting` as a model gets it. Its times are data, so that moving them compiles nothing."""

    coefficients: Float[Array, " coefficient"]
    times: Float[Array, " 2+2*room"]  # the first and the last; each step's anchor; and its width

    def __call__(self, t: ArrayLike) -> Array:
        xp, room = numpy_for(self, t), len(self.times) // 2 - 1
        times, x = xp.asarray(t, float), xp.asarray(self.coefficients)
        intervals = len(x) - 1 - 2 * room
        place = (times - self.times[0]) * (intervals / (self.times[1] - self.times[0]))
        place = xp.clip(place, 0, intervals)
        index = xp.minimum(place.astype(np.int32), intervals - 1)
        value = xp.cumsum(x[: 1 + intervals])[index] + (place - index) * x[1:][index]
        if not room:
            return value
        sizes, delays = xp.split(x[1 + intervals :], 2)
        anchors, widths = xp.split(xp.asarray(self.times)[2:], 2)
        shares = 1 + xp.tanh((times[..., None] - (anchors + delays)) * (1 / widths))
        return value + (shares * (sizes / 2)).sum(-1)

    def mean(self) -> Scalar:
        middles = (np.arange(256) + 0.5) / 256
        return self(self.times[0] + middles * (self.times[1] - self.times[0])).mean()


def at_time(p: Params, t: Scalar) -> Params:
    """With the values of that instant for the parameters that drift."""
    now: ParamDict = {k.removesuffix(IN_TIME): x(t) for k, x in p.items() if isinstance(x, Course)}
    return {**p, **now} if now else p


def drifts_in(function: Callable[[Params], ArrayLike], p: Params) -> list[str]:
    """The parameters that drift and on which it depends, for concrete values."""
    names = [key.removesuffix(IN_TIME) for key, x in p.items() if isinstance(x, Course)]
    moved = {name: {**p, name: 1.01 * p[name] + 1e-9} for name in names}
    return [name for name in names if not np.array_equal(function(moved[name]), function(p))]


@dataclass(frozen=True)
class DriftSettings:
    """All of a `Drifting` but its coefficients. A fit sets them."""

    span: tuple[float, float] = (0.0, 1.0)  # of time
    intervals: int = 1
    spread: float | None = None  # the prior's standard deviation of each rise
    memory: float = 0.0  # as in `MEMORIES`
    # For each step: its anchor; the half width of its ramp; and the prior's deviation of its size.
    steps: tuple[tuple[float, float, float], ...] = ()
    time_errors: tuple[float, ...] = ()  # of the steps, from the profile of the loss
    log_evidence: float = 0.0  # for the rises, over a value that holds still between its steps

    @property
    def room(self) -> int:
        return ROOM * math.ceil(len(self.steps) / ROOM)

    @property
    def interval(self) -> float:
        return (self.span[1] - self.span[0]) / self.intervals

    @property
    def rises(self) -> slice:
        return slice(1, 1 + self.intervals)

    @property
    def sizes(self) -> slice:
        return slice(self.rises.stop, self.rises.stop + len(self.steps))

    @property
    def delays(self) -> slice:
        return slice(self.sizes.start + self.room, self.sizes.stop + self.room)

    def _of_steps(self) -> Float[np.ndarray, "3 room"]:
        """Those that are spare lie so far beyond the end that they have no effect."""
        spare = (self.span[1] + 100 * self.interval, self.interval, self.spread or 1.0)
        return np.reshape([*self.steps, *[spare] * (self.room - len(self.steps))], (-1, 3)).T

    @property
    def knots(self) -> tuple[float, ...]:
        """The `times` of a `Course`."""
        return *self.span, *self._of_steps()[:2].ravel().tolist()

    def rise_contrasts(self, memory: float) -> Matrix:
        """For rises of unit size, that are an autoregression of first order."""
        pole = math.exp(-1 / memory) if memory else 0.0
        rows = (np.eye(self.intervals) - pole * np.eye(self.intervals, k=-1)) / math.sqrt(
            1 - pole**2
        )
        rows[0, 0] = 1.0
        return rows

    def prior(self) -> JointPrior | None:
        if self.spread is None:
            return None
        unit = np.eye(self.rises.stop + 2 * self.room)
        of_steps = np.append(self._of_steps()[2], [_TIME_LEEWAY * self.interval] * self.room)
        of_rises = self.rise_contrasts(self.memory) @ unit[self.rises] / self.spread
        return JointPrior.of([of_rises, unit[self.rises.stop :] / of_steps[:, None]])


class Drifting(UnknownFunction[DriftSettings]):
    """In `params`: a value that changes in time, slowly or in steps. The model reads a number.

    A fit by `OutputError` or `FilterError` finds how fast it drifts, and when it steps; `Fit.curve`
    shows that. In `fit.params` it can be called with times, and holds its values at either end
    beyond those that were fitted. Modes are those of its mean over time.

    Args:
        start: The number from which the search starts, at all times.
    """

    def __init__(self, start: float) -> None:
        is_scalar = isinstance(start, numbers.Real) or getattr(start, "shape", None) == ()
        if isinstance(start, bool) or not (is_scalar and math.isfinite(start)):
            raise InputError(
                f"Drifting has the start {start!r}. Give one finite number, and each value that "
                "drifts a name of its own in `params`."
            )
        self.coefficients, self.settings = np.array([float(start), 0.0]), DriftSettings()

    def __call__(self, t: ArrayLike) -> Array:
        def values(coefficients: Array) -> Array:
            return Course(coefficients, np.array(self.settings.knots))(t)

        for _ in range(np.ndim(self.coefficients) - 1):  # the draws of a posterior
            values = jax.vmap(values)
        return values(self.coefficients)

    def __repr__(self) -> str:
        if np.ndim(self.coefficients) > 1 or numpy_for(self.coefficients) is jnp:
            return "Drifting(...)"
        first, last = self(np.array(self.settings.span))
        return f"Drifting({first:.6g})" if first == last else f"Drifting({first:.6g} to {last:.6g})"


def with_steps(
    drift: Drifting, rises: Array, steps: Sequence[tuple[float, float, float, float]]
) -> Drifting:
    """Each step has its time, its half width, the prior's deviation of its size, and its size."""
    kept = tuple(step[:3] for step in steps)
    settings = dataclasses.replace(drift.settings, steps=kept, time_errors=())
    coefficients = np.concatenate([drift.coefficients[:1], rises, np.zeros(2 * settings.room)])
    coefficients[settings.sizes] = [step[3] for step in steps]
    return Drifting.of_parts(coefficients, settings)
