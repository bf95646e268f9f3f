"""An unknown function as a fit found it, beside the named element that is nearest to it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxsid._core.errors import InputError, listed, unknown_name
from jaxsid._core.internal import internal
from jaxsid._core.types import FilePath, Matrix, Vector
from jaxsid._core.views import Diagnostic, Line, Panel, Table
from jaxsid._inference.nearest import Nearest, nearest_element
from jaxsid._models.parameters import Parameters
from jaxsid._models.smooth import BENDS, Smooth, SplineSettings
from jaxsid._report.display import Summarized
from jaxsid._report.summary import Summary, estimate_cells

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS, _PRINTED = 201, 11


@internal("as_panels")
@dataclass(frozen=True, eq=False, repr=False)
class Curve(Summarized):
    """The result of `Fit.curve`. It prints and plots.

    Attributes:
        x: The arguments.
        values: The function there.
        stderr: Their standard errors, which grow where the data end.
    """

    x: Vector
    values: Vector
    stderr: Vector
    _name: str
    _settings: SplineSettings
    _nearest: Nearest | None
    _diagnostics: tuple[Diagnostic, ...]

    def as_summary(self) -> Summary:
        shown = np.unique(np.linspace(0, self.x.size - 1, _PRINTED).round().astype(int))
        points = zip(*(np.ravel(x)[shown] for x in (self.x, self.values, self.stderr)), strict=True)
        rows = tuple((f"{x:.4g}", *estimate_cells(y, error)[:2]) for x, y, error in points)
        tables = [Table((self._settings.of or "argument", self._name, "std. error"), rows)]
        if nearest := self._nearest:
            header = ("nearest element, beside a straight line", "RMS distance, in errors")
            tables.append(Table(header, ((str(nearest), f"{nearest.distance:.2g}"),)))
        title = f"The function {self._name!r}"
        if visited := self._settings.visited:
            title += f", which the data visit from {visited[0]:.3g} to {visited[1]:.3g}"
        return Summary(title, tables, self._diagnostics)

    def as_panels(self) -> list[Panel]:
        """The function; and its bend alone, since a straight line often hides that."""
        order = np.argsort(np.ravel(self.x))
        x, values, errors = (np.ravel(y)[order] for y in (self.x, self.values, self.stderr))
        curves = [Line("learned", x, values, "model")]
        curves += [Line("95% band", x, values + side * 1.96 * errors, "guide") for side in (-1, 1)]
        if nearest := self._nearest:
            curves.append(Line(str(nearest), x, nearest(x), "residual"))
        label = self._settings.of or "argument"
        panels = [Panel(self._name, label, self._name, tuple(curves))]
        if len(x) > 2:
            line = np.polynomial.Polynomial.fit(x, values, 1)(x)
            bent = tuple(Line(one.label, x, one.y - line, one.role) for one in curves)
            panels.append(Panel(f"{self._name}, less a straight line", label, self._name, bent))
        return panels

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Plot it with its band and the nearest named element, and save that to any `path`."""
        from jaxsid._report.plots import draw

        return draw(self.as_panels(), path)


def learned_names(parameters: Parameters) -> list[str]:
    return [entry.name for entry in parameters.free if entry.spline]


def curve_of(
    parameters: Parameters,
    z: Vector,
    covariance: Matrix,
    diagnostics: tuple[Diagnostic, ...],
    name: str,
    x: ArrayLike | None,
) -> Curve:
    entries = {entry.name: entry for entry in parameters.entries}
    if name not in entries:
        raise unknown_name(name, entries, "parameter", "The fit")
    if name not in learned_names(parameters):
        raise InputError(
            f"{name!r} is no unknown function, so it has no curve. The fit's are: "
            f"{listed(learned_names(parameters)) or 'none'}. Make one with Smooth or Learned."
        )
    index = entries[name].index
    law, block = entries[name].shape.build(z[index]), covariance[np.ix_(index, index)]
    low, high = law.settings.shown
    points = np.linspace(low, high, _POINTS) if x is None else _checked(x)
    nearest = nearest_element(law, block)
    errors = _errors(law, block, points.ravel()).reshape(points.shape)
    warnings = tuple(one for one in diagnostics if one.level == "warning")
    return Curve(points, law(points), errors, name, law.settings, nearest, warnings)


def _checked(x: ArrayLike) -> Vector:
    try:
        points = np.array(x, float)
    except (TypeError, ValueError):
        points = np.array(np.nan)
    if not (points.size and np.isfinite(points).all()):
        raise InputError(f"`x` is {x!r}. Give the finite arguments at which you want the curve.")
    return points


def _errors(law: Smooth, covariance: Matrix, x: Vector) -> Vector:
    """Beyond its knots the spline is straight, but the function may go on bending as it does."""
    basis, (first, last, _) = law.basis(x), law.settings.knots
    if not np.isfinite(covariance).all():
        return np.full(len(x), np.inf)
    variances = ((basis @ covariance) * basis).sum(1).clip(0)
    beyond = np.maximum(np.maximum(first - x, x - last), 0) / law.settings.half_span
    bend = (law.coefficients[BENDS] ** 2 + np.diag(covariance)[BENDS]).max()
    return np.sqrt(variances) + np.sqrt(bend) * beyond**2 / 2 * (1 + beyond / 3)
