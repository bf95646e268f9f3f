"""An unknown function of one variable, as a cubic spline with a Gaussian process for its prior.

Its coefficients are its value and its slope at an anchor, and its second derivative, or bend, at
evenly spaced knots. All are in the function's own units: lengths count in half spans of the knots.
Beyond the knots it goes on as a straight line.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsid._compile.tracing import numpy_for
from jaxsid._core.errors import InputError
from jaxsid._core.internal import internal
from jaxsid._core.trees import pytree
from jaxsid._core.types import Array, Matrix, Vector
from jaxsid._models.joint_prior import JointPrior
from jaxsid._models.unknown_function import UnknownFunction

INTERVALS = 40  # between the knots. A corner is rounded off over about one of them.
VALUE, SLOPE, BENDS = 0, 1, slice(2, None)
SIZE = 2 + INTERVALS + 1
MARGIN = 0.08  # of the motion's span, by which the knots reach beyond it on either side

Range = tuple[float, float]
Argument = Literal["stretch", "rate"]


def _interpolated(control: Array, place: Array) -> tuple[Array, Array]:
    """A uniform B-spline's value and slope, at a `place` that counts intervals from the first."""
    xp = numpy_for(control, place)
    inside = xp.clip(place, 0, INTERVALS)
    index = xp.minimum(inside.astype(np.int32), INTERVALS - 1)
    a, b, c, d = (control[index + i] for i in range(4))
    share, second, third = inside - index, (a + c) / 2 - b, (d - a) / 6 + (b - c) / 2
    value = (a + 4 * b + c) / 6 + share * ((c - a) / 2 + share * (second + share * third))
    slope = (c - a) / 2 + share * (2 * second + 3 * share * third)
    return value + slope * (place - inside), slope


# A B-spline's second derivative at a knot is the second difference of its control points.
_OFFSETS = np.arange(-1, INTERVALS + 2)[:, None] - np.arange(INTERVALS + 1)
_CONTROL_OF_BENDS = _OFFSETS.clip(0) * (2 / INTERVALS) ** 2


@pytree
class Spline:
    """A `Smooth` as a model gets it. Its knots are data, so that moving them compiles nothing."""

    coefficients: Float[Array, " coefficient"]
    knots: Float[Array, " 3"]  # the first, the last, and the anchor

    def __call__(self, x: ArrayLike) -> Array:
        first, last, anchor = self.knots[0], self.knots[1], self.knots[2]
        density, xp = INTERVALS / (last - first), numpy_for(self, x)
        at_anchor = (anchor - first) * density
        control = _CONTROL_OF_BENDS @ self.coefficients[BENDS]
        value, slope = _interpolated(xp.asarray(control), at_anchor)
        from_anchor = np.arange(-1, INTERVALS + 2) - at_anchor
        line = (self.coefficients[SLOPE] * 2 / INTERVALS - slope) * from_anchor
        control = xp.asarray(control + line + self.coefficients[VALUE] - value)
        return _interpolated(control, (xp.asarray(x, float) - first) * density)[0]


# How the bends may go together. The first number is the distance, in intervals, over which they
# stay alike: from a corner's to a cubic's. The second is how much more they may do at the anchor,
# where the laws of friction, drag and contact change at once.
Texture = tuple[float, float]
SMOOTHEST: Texture = (128.0, 0.0)
TEXTURES = tuple(itertools.product((0.5, 2.0, 8.0, 32.0, 128.0), (0.0, 3.0, 30.0, 300.0)))


@dataclass(frozen=True)
class SplineSettings:
    """All of a `Smooth` but its coefficients. A fit sets what the user does not."""

    shown: Range  # the range that a curve has by default
    knots: tuple[float, float, float]  # as in `Spline`
    visited: Range | None = None  # the range of the fitted motion
    # The prior's standard deviations of the value, the slope and each bend. Infinite ones are flat.
    spreads: tuple[float, float, float] | None = None
    texture: Texture = SMOOTHEST
    # If the slope is held: what is zero in its place, as a sum over the coefficients.
    slope_row: tuple[float, ...] | None = None
    of: Argument | None = None  # if it is a link's law

    @property
    def half_span(self) -> float:
        return (self.knots[1] - self.knots[0]) / 2

    @property
    def places(self) -> Vector:
        """Of all the knots."""
        return np.linspace(self.knots[0], self.knots[1], INTERVALS + 1)

    def bend_contrasts(self, texture: Texture) -> Matrix:
        """For bends of unit size: an Ornstein-Uhlenbeck process, and a step and spikes."""
        length, at_anchor = texture
        places = (self.places - self.knots[2]) * INTERVALS / (2 * self.half_span)
        covariance = np.exp(-np.abs(places - places[:, None]) / length)
        step, spikes = np.clip(2 * places, -1, 1), np.exp(-np.abs(places))
        covariance += min(at_anchor, 3) ** 2 * np.outer(step, step)
        covariance += np.diag(at_anchor * spikes) ** 2
        return np.linalg.inv(np.linalg.cholesky(covariance))

    def prior(self) -> JointPrior | None:
        if self.spreads is None:
            return None
        *of_line, of_bends = self.spreads
        rows = np.eye(SIZE)[VALUE], np.array(self.slope_row or np.eye(SIZE)[SLOPE])
        held = [
            row[None] / spread for row, spread in zip(rows, of_line, strict=True) if spread < np.inf
        ]
        bends = self.bend_contrasts(self.texture) @ np.eye(SIZE)[BENDS]
        return JointPrior.of([*held, bends / of_bends])


@internal("with_knots", "basis", "following")
class Smooth(UnknownFunction[SplineSettings]):
    """In `params`: an unknown function of one variable, which the model takes from `p` and calls.

    It starts as zero. A fit finds how smooth it is, and `Fit.curve` shows it with its errors. In
    `fit.params` it can be called too. If other parameters can stand for its constant or its linear
    part, it leaves that part to them.

    Args:
        low: The least argument that it is expected to get. The fit allows for a wrong guess.
        high: The greatest.
    """

    def __init__(self, low: float, high: float) -> None:
        try:
            is_real = not any(isinstance(end, str | complex) for end in (low, high))
            low, high = float(low), float(high)
        except (TypeError, ValueError):
            is_real = False
        if not (is_real and -math.inf < low < high < math.inf):
            raise InputError(
                f"Smooth has the range {low!r} to {high!r}. Give two finite numbers, the lower "
                "first, as in Smooth(-0.01, 0.01)."
            )
        anchor, margin = 0.0 if low <= 0 <= high else (low + high) / 2, MARGIN * (high - low)
        self.coefficients = np.zeros(SIZE)
        self.settings = SplineSettings((low, high), (low - margin, high + margin, anchor))

    def __call__(self, x: ArrayLike) -> Array:
        def values(coefficients: Array) -> Array:
            return Spline(coefficients, np.array(self.settings.knots))(x)

        if np.ndim(self.coefficients) > 1:  # the draws of a posterior
            return jnp.vectorize(values, signature="(n)->" + _signature(x))(self.coefficients)
        return values(self.coefficients)

    def __repr__(self) -> str:
        low, high = self.settings.shown
        return f"Smooth({low:.4g}, {high:.4g})"

    def basis(self, x: Vector) -> Float[np.ndarray, "place coefficient"]:
        """The function's derivatives by its coefficients."""
        knots = np.array(self.settings.knots)
        return np.array([Spline(unit, knots)(x) for unit in np.eye(SIZE)]).T

    def following(self, function: Callable[[Vector], Vector]) -> Self:
        """As near to that function as its knots allow."""
        x = np.linspace(*self.settings.knots[:2], 4 * INTERVALS + 1)
        return self.of_parts(np.linalg.lstsq(self.basis(x), function(x))[0], self.settings)

    def with_knots(self, first: float, last: float) -> Self:
        """About the same function, and the same prior, on other knots."""
        old = self.settings
        new = dataclasses.replace(old, knots=(first, last, old.knots[2]), slope_row=None)
        ratio = new.half_span / old.half_span
        x = np.linspace(first, last, 4 * INTERVALS + 1)
        basis, values = self.of_parts(self.coefficients, new).basis(x), self(x)
        # The value and the slope may be held at zero, so they are kept as they are.
        line = self.coefficients[[VALUE, SLOPE]] * [1, ratio]
        bends = np.linalg.lstsq(basis[:, BENDS], values - basis[:, [VALUE, SLOPE]] @ line)[0]
        if old.spreads is not None:
            spreads = old.spreads[0], old.spreads[1] * ratio, old.spreads[2] * ratio**2
            new = dataclasses.replace(new, spreads=spreads)
        return self.of_parts(np.append(line, bends), new)


def _signature(x: ArrayLike) -> str:
    return f"({','.join(f'x{axis}' for axis in range(np.ndim(x)))})"
