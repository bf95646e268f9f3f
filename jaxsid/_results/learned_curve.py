"""An unknown function as a fit found it; and a law, beside the nearest named element."""

import numpy as np
from numpy.typing import ArrayLike

from jaxsid._core.errors import InputError, listed, unknown_name
from jaxsid._core.types import Matrix, Vector
from jaxsid._core.views import Diagnostic, Line, Panel, Table
from jaxsid._inference.nearest import nearest_element
from jaxsid._models.drift import Drifting
from jaxsid._models.parameters import Parameters
from jaxsid._models.smooth import BENDS, SLOPE, Smooth
from jaxsid._report.summary import Summary
from jaxsid._results.curve import Curve, band_lines, values_table
from jaxsid._results.drift_curve import drift_curve

_POINTS = 201


def learned_names(parameters: Parameters) -> list[str]:
    return [entry.name for entry in parameters.free if entry.function]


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
            f"{listed(learned_names(parameters)) or 'none'}. Make one with Smooth, Learned or "
            "Drifting."
        )
    index = entries[name].index
    law, block = entries[name].shape.build(z[index]), covariance[np.ix_(index, index)]
    warnings = tuple(one for one in diagnostics if one.level == "warning")
    points = None if x is None else _checked(x)
    if isinstance(law, Drifting):
        return drift_curve(name, law, block, points, warnings)
    return _law_curve(name, law, block, points, warnings)


def _law_curve(
    name: str, law: Smooth, covariance: Matrix, x: Vector | None, warnings: tuple[Diagnostic, ...]
) -> Curve:
    x = np.linspace(*law.settings.shown, _POINTS) if x is None else x
    values, errors = np.asarray(law(x)), _errors(law, covariance, x.ravel()).reshape(x.shape)
    label, title = law.settings.of or "argument", f"The function {name!r}"
    if visited := law.settings.visited:
        title += f", which the data visit from {visited[0]:.3g} to {visited[1]:.3g}"
    tables = [values_table(label, name, x, values, errors)]
    lines = band_lines("learned", x, values, errors)
    ordered = np.asarray(lines[0].x)
    if nearest := nearest_element(law, covariance):
        header = ("nearest element, beside a straight line", "RMS distance, in errors")
        tables.append(Table(header, ((str(nearest), f"{nearest.distance:.2g}"),)))
        lines.append(Line(str(nearest), ordered, nearest(ordered), "residual"))
    panels = [Panel(name, label, name, tuple(lines))]
    if x.size > 2:  # its bend alone, since a straight line often hides that
        straight = np.polynomial.Polynomial.fit(ordered, lines[0].y, 1)(ordered)
        bent = tuple(Line(one.label, ordered, one.y - straight, one.role) for one in lines)
        panels.append(Panel(f"{name}, less a straight line", label, name, bent))
    notes = (*warnings, *_shared_slope(name, law))
    return Curve(x, values, errors, (), Summary(title, tables, notes), panels)


def _shared_slope(name: str, law: Smooth) -> tuple[Diagnostic, ...]:
    if law.settings.spreads is None or law.settings.spreads[SLOPE] == np.inf:
        return ()
    rule = "as for the nearest element" if law.settings.slope_row else "to leave no slope at zero"
    message = (
        f"Another free parameter can stand for the linear part of {name!r}, so the data show only "
        f"their sum. It is shared out {rule}, and both errors take that as given. If you know that "
        "parameter, fix it."
    )
    return (Diagnostic("unidentifiable", (name,), message, "note"),)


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
