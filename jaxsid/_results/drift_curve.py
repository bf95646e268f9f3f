"""A value that drifts, as a fit found it."""

import numpy as np

from jaxsid._core.types import Matrix, Vector
from jaxsid._core.views import Diagnostic, Panel, Table
from jaxsid._models.drift import Drifting
from jaxsid._report.summary import Summary, estimate_cells
from jaxsid._results.curve import Change, Curve, band_lines, values_table

_POINTS = 481
_DRIFTS = 3.0  # the log evidence from which a value is said to drift: odds of 20 to 1


def drift_curve(
    name: str,
    drift: Drifting,
    covariance: Matrix,
    t: Vector | None,
    warnings: tuple[Diagnostic, ...],
) -> Curve:
    settings, x, errors = drift.settings, drift.coefficients, np.sqrt(np.diag(covariance))
    t = np.linspace(*settings.span, _POINTS) if t is None else t
    times = np.array([step[0] for step in settings.steps]) + x[settings.delays]
    of_times = np.maximum(errors[settings.delays], settings.time_errors or 0.0)
    each = np.transpose([times, x[settings.sizes], of_times, errors[settings.sizes]])
    changes = tuple(Change(*row) for row in sorted(each.tolist()))
    values, band = np.asarray(drift(t)), _errors(drift, covariance, t)
    tables = [values_table("time [s]", name, t, values, band)]
    if changes:
        rows = tuple(
            (*estimate_cells(x.time, x.time_stderr)[:2], *estimate_cells(x.size, x.size_stderr)[:2])
            for x in changes
        )
        tables.append(Table(("step at [s]", "std. error", "size", "std. error"), rows))
    steps = f"steps {'once' if len(changes) == 1 else f'{len(changes)} times'}"
    if settings.log_evidence > _DRIFTS:
        verdict = f"drifts, and {steps}" if changes else "drifts"
    else:
        verdict = f"{steps}, and is otherwise steady" if changes else "is steady"
        verdict += ", as far as the data show"
    panel = Panel(name, "time [s]", name, tuple(band_lines("estimate", t, values, band)))
    summary = Summary(f"The value {name!r} {verdict}", tables, warnings)
    return Curve(t, values, band, changes, summary, [panel])


def _errors(drift: Drifting, covariance: Matrix, t: Vector) -> Vector:
    """Beyond the fitted times it is held, but may go on as fast as it went within them."""
    if not np.isfinite(covariance).all():
        return np.full(t.shape, np.inf)
    settings, x = drift.settings, drift.coefficients
    # Differences over a whole error, since the value is far from linear in the time of a step.
    moves = np.diag(np.sqrt(np.diag(covariance)) + 1e-300)
    ahead, behind = (
        [Drifting.of_parts(x + s * move, settings)(t) for move in moves] for s in (1, -1)
    )
    effects = np.moveaxis(np.subtract(ahead, behind) / 2, 0, -1) / np.diag(moves)
    variances = (effects @ covariance * effects).sum(-1).clip(0)
    beyond = (
        np.maximum(np.maximum(settings.span[0] - t, t - settings.span[1]), 0) / settings.interval
    )
    memory = 1 + np.minimum(beyond, 2 * settings.memory)
    return np.sqrt(variances + (settings.spread or 0.0) ** 2 * beyond * memory)
