"""The result of `nifo`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._analysis.nifo.feedback import Feedback
from jaxsid._analysis.nifo.linear_part import linear_start
from jaxsid._core.types import FilePath, Frequencies, ParamDict
from jaxsid._core.views import Diagnostic, Line, Panel, Table
from jaxsid._data.record import Record, describe_channel
from jaxsid._models.parameters import Fixed
from jaxsid._report.display import Summarized
from jaxsid._report.summary import Summary, estimate_cells
from jaxsid._results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Nifo(Summarized):
    """The result of `nifo`. Print it for a summary.

    Attributes:
        frequencies: The lines, in Hz.
        frf: The underlying linear system's responses (line, output, input), as the sensors read.
        ordinary_frf: The same without allowing for the nonlinear forces.
        outputs: The names along the second axis.
        inputs: The names along the third.
        spectra: Each coefficient's complex estimate at each line, by name.
        params: One value for each coefficient, from lines weighted by how well they determine it.
        stderr: Its standard error. It leaves out the bias from noise on the outputs.
        supported: Whether the data support each coefficient's term.
        coherence: (line, output): the share of power that inputs and nonlinear forces explain.
        condition: At each line, the condition number of those, scaled to one size.
        diagnostics: Anything that looks wrong.
    """

    frequencies: Frequencies
    frf: Complex[np.ndarray, "line output input"]
    ordinary_frf: Complex[np.ndarray, "line output input"]
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    spectra: dict[str, Complex[np.ndarray, " line"]]
    params: dict[str, float]
    stderr: dict[str, float]
    supported: dict[str, bool]
    coherence: Float[np.ndarray, "line output"]
    condition: Float[np.ndarray, " line"]
    diagnostics: tuple[Diagnostic, ...]
    _shares: dict[str, float]
    _receptance: tuple[np.ndarray, np.ndarray]  # and its errors
    _feedback: Feedback
    _record: Record  # the first, for its labels and units
    _fit: Callable[..., Fit]  # `fit` on the structure and the records

    @cached_property
    def _linear(self) -> dict[str, float]:
        return linear_start(self._feedback, self.frequencies, *self._receptance)

    @property
    def start(self) -> ParamDict:
        """Every parameter of the structure, ready for `fit`; the known ones are `Fixed`."""
        found = {name: value for name, value in self.params.items() if name in self._linear}
        return (
            self._linear
            | found
            | {name: Fixed(value) for name, value in self._feedback.known.items()}
        )

    def fit(self, **options: Any) -> Fit:
        """Fit the whole structure from `start`, which removes the bias from output noise."""
        return self._fit(self.start, **options)

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Plot the ordinary and linear responses, the coefficients and the coherence."""
        from jaxsid._report.plots import draw

        return draw(self._panels(), path)

    def report(self, path: FilePath) -> None:
        """Write the summary and the plots as one self-contained HTML page."""
        from jaxsid._report.page import write_page

        write_page(path, self.as_summary(), self._panels())

    def _panels(self) -> list[Panel]:
        f, hertz, panels = self.frequencies, "frequency [Hz]", []
        record = self._record
        for (o, output), (i, source) in (
            (a, b) for a in enumerate(self.outputs) for b in enumerate(self.inputs)
        ):
            label = f"{describe_channel(record, output)} / {describe_channel(record, source)}"
            for part, title, unit, scale in (
                (np.abs, "magnitude", label, "log"),
                (_degrees, "phase", "degrees", "linear"),
            ):
                lines = (
                    Line("ordinary", f, part(self.ordinary_frf[:, o, i]), "data"),
                    Line("linear", f, part(self.frf[:, o, i]), "model"),
                )
                panels.append(Panel(f"{output} / {source}: {title}", hertz, unit, lines, scale))  # type: ignore[arg-type]
        for name, values in self.spectra.items():
            value = self.params[name]
            reach = 3 * np.nanpercentile(np.abs(values.real - value), 80) + 0.05 * abs(value)
            shown = np.where(np.abs(values.real - value) < reach, values.real, np.nan)
            lines = (
                Line("each line", f, shown, "data"),
                Line("weighted mean", f, 0 * f + value, "model"),
            )
            panels.append(Panel(name, hertz, "real part", lines))
        lines = (Line("coherence", f, self.coherence.min(1), "residual"),)  # type: ignore[assignment]
        panels.append(Panel("lowest coherence", hertz, "", lines))
        panels.append(
            Panel("condition number", hertz, "", (Line("", f, self.condition, "residual"),), "log")
        )
        return panels

    def as_summary(self) -> Summary:
        rows = tuple(
            (
                name,
                *estimate_cells(value, self.stderr[name])[:2],
                f"{100 * self._shares[name]:.3g}%",
                "supported" if self.supported[name] else "unsupported",
            )
            for name, value in self.params.items()
        )
        title = (
            f"NIFO on {len(self.frequencies)} lines from {self.frequencies[0]:.4g} to "
            f"{self.frequencies[-1]:.4g} Hz: median coherence {np.nanmedian(self.coherence):.4f}"
        )
        header = ("coefficient", "estimate", "std. error", "of applied force", "verdict")
        return Summary(title, [Table(header, rows)], self.diagnostics)


def _degrees(values: np.ndarray) -> np.ndarray:
    return np.degrees(np.unwrap(np.nan_to_num(np.angle(values))))
