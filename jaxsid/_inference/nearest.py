"""The named element that is nearest to a learned function, with a straight line beside it."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from jaxsid._core.types import Matrix, Vector
from jaxsid._models.smooth import Smooth
from jaxsid._structures.elements.nonlinear import Memoryless
from jaxsid._structures.kinds import LINK_KINDS, Kind

_POINTS = 201
_TRIED = np.geomspace(0.005, 1, 120)  # of the range: the gaps and widths of the named elements
_SIMPLER = 1.4  # the factor by which a further value must bring an element nearer
_NUDGE = 0.03  # of a gap or width, for its derivative


class Shape(NamedTuple):
    kind: Kind
    side: float  # -1 if its ends are exchanged
    values: tuple[float, ...]

    def force(self, x: Vector, factor: float = 1.0) -> Vector:
        """With a coefficient of 1, and with that factor on its values."""
        element = self.kind.build("a", None, [1.0, *(factor * value for value in self.values)])
        [law] = cast(Memoryless, element).laws()
        return self.side * np.asarray(law.shape(self.side * x, self.side * x, {}))

    def columns(self, x: Vector) -> Matrix:
        return np.column_stack([self.force(x), x, np.ones(len(x))])


class Nearest(NamedTuple):
    shape: Shape
    factors: Vector  # of its columns
    distance: float  # RMS over the visited range, in the function's standard errors
    slope_row: Vector  # from the function's coefficients to the line's rise over half a span

    def __call__(self, x: Vector) -> Vector:
        return self.shape.columns(x) @ self.factors

    def __str__(self) -> str:
        kind, side, values = self.shape
        named = zip(kind.value_names, (self.factors[0], *values), strict=True)
        text = ", ".join(f"{name} = {value:.3g}" for name, value in named)
        return f"{kind.name}{', reversed' if side < 0 else ''}: {text}"


def _shapes(of: str | None, reach: float) -> Iterator[Shape]:
    for kind in LINK_KINDS:
        if kind.has_state or kind.is_linear or of not in (None, kind.of):
            continue
        shares = [0.0, *_TRIED] if kind.has_sides else _TRIED
        for side in (1.0, -1.0) if kind.has_sides else (1.0,):
            for values in [(float(share * reach),) for share in shares] if kind.shape else [()]:
                shape = Shape(kind, side, values)
                if np.ptp(shape.force(np.array([-reach, 0, reach]))):
                    yield shape


def _regression(columns: Matrix, weights: Vector) -> Matrix:
    """From values to the factors of the columns, by weighted least squares."""
    weighted = columns * weights[:, None]
    sizes = np.linalg.norm(weighted, axis=0) + 1e-300
    return np.linalg.pinv(weighted / sizes, 1e-8) / sizes[:, None] * weights


def nearest_element(law: Smooth, covariance: Matrix) -> Nearest | None:
    """Over the visited range. `covariance` is that of the function's coefficients."""
    if law.settings.visited is None or not np.isfinite(covariance).all():
        return None
    x = np.linspace(*law.settings.visited, _POINTS)
    basis, values, line = law.basis(x), np.asarray(law(x)), np.column_stack([x, np.ones(len(x))])
    weights = np.ones(len(x))
    for _ in range(3):  # the errors that are left once the best-known line is taken out
        bent = basis - line @ _regression(line, weights) @ basis
        errors = np.sqrt(((bent @ covariance) * bent).sum(1).clip(0))
        weights = 1 / np.hypot(errors, np.median(errors) / 2 + 1e-300)

    def distance(shape: Shape) -> float:
        columns = shape.columns(x)
        misfit = columns @ _regression(columns, weights) @ values - values
        return float(np.sqrt(np.mean((misfit * weights) ** 2)))

    def standing(shape: Shape) -> float:
        is_drain = _regression(shape.columns(x), weights)[0] @ values > 0
        is_allowed = is_drain or not shape.kind.is_positive
        return (
            np.hypot(distance(shape), 0.5) * _SIMPLER ** len(shape.values) if is_allowed else np.inf
        )

    best = min(_shapes(law.settings.of, np.abs(x).max()), key=standing)
    columns = best.columns(x)
    # Its gap or width is fitted too, and moves the line with it.
    moved = np.column_stack([columns, best.force(x, 1 + _NUDGE) - columns[:, 0]])
    slope_row = _regression(moved, weights)[1] @ basis * law.settings.half_span
    return Nearest(best, _regression(columns, weights) @ values, distance(best), slope_row)
