"""An unknown function as a fit found it: a law, or a value in time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxsid._core.internal import internal
from jaxsid._core.types import FilePath, Vector
from jaxsid._core.views import Line, Panel, Table
from jaxsid._report.display import Summarized
from jaxsid._report.summary import Summary, estimate_cells

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRINTED = 11  # points


@dataclass(frozen=True)
class Change:
    """A step in a value that drifts.

    Attributes:
        time: When it came.
        size: By how much the value rose.
        time_stderr: The standard error of the time.
        size_stderr: That of the size.
    """

    time: float
    size: float
    time_stderr: float
    size_stderr: float


@internal("as_panels")
@dataclass(frozen=True, eq=False, repr=False)
class Curve(Summarized):
    """The result of `Fit.curve`. It prints and plots.

    Attributes:
        x: The arguments, or the times.
        values: The function there.
        stderr: Their standard errors, which grow where the data end.
        changes: The steps of a value that drifts, in their order.
    """

    x: Vector
    values: Vector
    stderr: Vector
    changes: tuple[Change, ...]
    _summary: Summary
    _panels: Sequence[Panel]

    def as_summary(self) -> Summary:
        return self._summary

    def as_panels(self) -> Sequence[Panel]:
        return self._panels

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Plot it with its band and any nearest named element, and save that to any `path`."""
        from jaxsid._report.plots import draw

        return draw(self._panels, path)


def values_table(label: str, name: str, x: Vector, values: Vector, errors: Vector) -> Table:
    shown = np.unique(np.linspace(0, x.size - 1, _PRINTED).round().astype(int))
    points = zip(*(np.ravel(y)[shown] for y in (x, values, errors)), strict=True)
    rows = tuple((f"{at:.5g}", *estimate_cells(y, error)[:2]) for at, y, error in points)
    return Table((label, name, "std. error"), rows)


def band_lines(label: str, x: Vector, values: Vector, errors: Vector) -> list[Line]:
    """In the order of `x`."""
    order = np.argsort(np.ravel(x))
    x, values, errors = (np.ravel(y)[order] for y in (x, values, errors))
    edges = [Line("95% band", x, values + side * 1.96 * errors, "guide") for side in (-1, 1)]
    return [Line(label, x, values, "model"), *edges]
