"""The results of designing a test."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxsid._core.types import FilePath, ParamDict, Vector
from jaxsid._core.views import Panel, Table
from jaxsid._data.record import Record
from jaxsid._report.display import Summarized
from jaxsid._report.page import fragment, image, write_html
from jaxsid._report.summary import Summary, estimate_cells

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ErrorComparison(NamedTuple):
    """The errors of each free entry, before and after."""

    title: str
    labels: Sequence[str]
    values: Vector
    before: Vector
    after: Vector
    panels: Sequence[Panel]
    # The candidates, and the places among them of the sensors before and after.
    sensors: tuple[Sequence[str], Sequence[int], Sequence[int]] | None = None


class _Design(Summarized):
    _comparison: ErrorComparison

    def as_summary(self) -> Summary:
        found = self._comparison
        with np.errstate(invalid="ignore"):
            gains = found.before / found.after
        rows = tuple(
            (label, f"{value:.6g}", *(estimate_cells(value, e)[1] for e in errors), f"{gain:.3g}")
            for label, value, *errors, gain in zip(*found[1:5], gains, strict=True)
        )
        header = ("parameter", "expected", "error before", "error after", "gain")
        return Summary(found.title, [Table(header, rows)], ())

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Plot the test and its errors before and after, and save to `path` if one is given."""
        from jaxsid._report.designs import draw_design

        return draw_design(*self._comparison[1:], path, shown=path is None)

    def report(self, path: FilePath) -> None:
        """Write one self-contained HTML page."""
        from jaxsid._report.designs import draw_design

        summary, title = self.as_summary(), "Before and after"
        figure = draw_design(*self._comparison[1:], None, shown=False)
        parts = [fragment(summary, "h1"), f"<h2>{title}</h2>", image(figure, title)]
        write_html(path, summary.title, parts)


@dataclass(frozen=True, eq=False, repr=False)
class InputDesign(_Design):
    """The result of `design_input`. Under priors, errors are geometric means over their draws.

    Attributes:
        record: The record that was given, with the designed input.
        stderr: The errors that it would give, by name.
        before: Those of a typical random multisine under the same limits.
    """

    record: Record
    stderr: ParamDict
    before: ParamDict
    _comparison: ErrorComparison


@dataclass(frozen=True, eq=False, repr=False)
class Placement(_Design):
    """The result of `place_sensors`.

    Attributes:
        sensors: The names of those chosen.
        stderr: The errors that they would give, by name.
        before: Those of as many sensors, spread evenly through the list of candidates.
    """

    sensors: tuple[str, ...]
    stderr: ParamDict
    before: ParamDict
    _comparison: ErrorComparison
