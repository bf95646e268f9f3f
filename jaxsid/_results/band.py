"""A band along a record."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from jaxsid._core.types import FilePath
from jaxsid._core.views import Line, Panel
from jaxsid._data.record import Record, describe_channel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Band:
    """Where outputs, or states and disturbances, lie with the probability `level` at each time.

    Attributes:
        lower: The lower edge, as a record.
        median: The median.
        upper: The upper edge.
        level: The probability.
    """

    lower: Record
    median: Record
    upper: Record
    level: float
    _measured: Record
    _shown: tuple[str, ...] = ()  # by default, what was measured

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Plot the band with the data, and save the figure to `path` if one is given."""
        from jaxsid._report.plots import draw

        t, measured, panels = self.median.t, self._measured.outputs, []
        for name in self._shown or measured or self.median.outputs:
            lines = [Line("data", t, measured[name], "data")] if name in measured else []
            lines.append(Line("median", t, self.median.outputs[name], "model"))
            lines += [
                Line(f"{100 * self.level:g}% band", t, edge.outputs[name], "guide")
                for edge in (self.lower, self.upper)
            ]
            panels.append(
                Panel(name, "time [s]", describe_channel(self._measured, name), tuple(lines))
            )
        return draw(panels, path)

    def __repr__(self) -> str:
        return f"Band({100 * self.level:g}% about {self.median})"
