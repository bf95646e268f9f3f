"""Backbones and forced response curves."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from jaxsid._core.errors import InputError
from jaxsid._core.internal import internal
from jaxsid._core.types import Array, FilePath
from jaxsid._core.views import Diagnostic, Line, Panel, Table
from jaxsid._report.display import Summarized
from jaxsid._report.summary import Summary, estimate_cells

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Along = Float[Array, " point"]

_ROWS = 7
_HERTZ = "frequency [Hz]"


@internal("as_panels")
class Drawn(Summarized):
    """A result that plots and reports."""

    def as_panels(self) -> list[Panel]:
        raise NotImplementedError

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Plot it, and save the figure to `path` if one is given."""
        from jaxsid._report.plots import draw

        return draw(self.as_panels(), path)

    def report(self, path: FilePath) -> None:
        """Write the summary and the plots as one self-contained HTML page."""
        from jaxsid._report.page import write_page

        write_page(path, self.as_summary(), self.as_panels())


def _cells(values: Along, sigma: Along | None, i: int, scale: float = 1) -> tuple[str, ...]:
    value = scale * float(values[i])
    return (
        (f"{value:.6g}",) if sigma is None else estimate_cells(value, scale * float(sigma[i]))[:2]
    )


@dataclass(frozen=True, eq=False, repr=False)
class Backbone(Drawn):
    """How one mode's frequency and damping change with amplitude in free motion.

    Attributes:
        amplitude: That of the output's fundamental.
        frequency: The undamped one at each amplitude, in Hz.
        damping: The ratio, as a fraction.
        frequency_sigma: Its standard error, for a ring-down, a fit or a posterior; else None.
        damping_sigma: Likewise.
        peak: For a model, half of the output's peak-to-peak value, with all harmonics; else None.
        output: Its name.
        diagnostics: Anything that looks wrong.
    """

    amplitude: Along
    frequency: Along
    damping: Along
    frequency_sigma: Along | None
    damping_sigma: Along | None
    peak: Along | None
    output: str
    diagnostics: tuple[Diagnostic, ...]

    def as_summary(self) -> Summary:
        shown = np.unique(np.linspace(0, len(self.amplitude) - 1, _ROWS).round().astype(int))
        rows = tuple(
            (
                f"{self.amplitude[i]:.4g}",
                *_cells(self.frequency, self.frequency_sigma, i),
                *_cells(self.damping, self.damping_sigma, i, 100),
            )
            for i in shown
        )
        error = ["std. error"] * (self.frequency_sigma is not None)
        header = ("amplitude", _HERTZ, *error, "damping [%]", *error)
        return Summary(f"Backbone of {self.output!r}", [Table(header, rows)], self.diagnostics)

    def plot(self, path: FilePath | None = None, *, measured: "Backbone | None" = None) -> "Figure":
        """Plot it, over any `measured` one, and save the figure to `path` if one is given."""
        from jaxsid._report.plots import draw

        if measured is None:
            return draw(self.as_panels(), path)
        if not isinstance(measured, Backbone):
            raise InputError("`measured` must be a backbone. Give what signal.backbone returns.")
        panels = []
        for ours, theirs in zip(self.as_panels(), measured.as_panels(), strict=True):
            data = replace(theirs.lines[-1], label="measured", role="data")
            model = replace(ours.lines[-1], label="model")
            panels.append(replace(ours, lines=(*ours.lines[:-1], data, model)))
        return draw(panels, path)

    def as_panels(self) -> list[Panel]:
        def panel(title: str, label: str, x: Along, sigma: Along | None, scale: float) -> Panel:
            lines = [Line("", scale * x, self.amplitude, "model")]
            for side in () if sigma is None else (-1.96 * sigma, 1.96 * sigma):
                lines.insert(0, Line("95% band", scale * (x + side), self.amplitude, "guide"))
            return Panel(title, label, f"amplitude of {self.output}", tuple(lines))

        return [
            panel("backbone", _HERTZ, self.frequency, self.frequency_sigma, 1),
            panel("damping", "damping ratio [%]", self.damping, self.damping_sigma, 100),
        ]


@dataclass(frozen=True, eq=False, repr=False)
class ForcedResponse(Drawn):
    """The steady response to a sine, point by point along the curve, through its folds.

    Attributes:
        frequency: In Hz. It falls where the curve has folded back.
        amplitude: That of the output's fundamental.
        phase: Its angle in radians, as in `amplitude * cos(2 pi f t + phase)`.
        peak: Half of the output's peak-to-peak value, with all harmonics.
        stable: Whether a small disturbance dies away.
        frequency_sigma: The standard error of each point, for a fit or a posterior; else None.
        amplitude_sigma: Likewise.
        output: Its name.
        diagnostics: Anything that looks wrong.
    """

    frequency: Along
    amplitude: Along
    phase: Along
    peak: Along
    stable: Bool[Array, " point"]
    frequency_sigma: Along | None
    amplitude_sigma: Along | None
    output: str
    diagnostics: tuple[Diagnostic, ...]
    _band: Float[np.ndarray, "2 point"] | None  # one error across the curve, in Hz and amplitude

    @property
    def folds(self) -> Float[np.ndarray, " fold"]:
        """The frequencies at which the curve turns back, and a test jumps; in its order."""
        f = np.asarray(self.frequency)
        turns = np.flatnonzero(np.diff(f)[:-1] * np.diff(f)[1:] < 0)
        before, at, after = f[turns], f[turns + 1], f[turns + 2]
        return at + (after - before) ** 2 / (8 * (2 * at - before - after))

    def as_summary(self) -> Summary:
        f, top = self.frequency, np.nanargmax(self.amplitude)
        rows = [("largest", f"{f[top]:.6g}", f"{self.amplitude[top]:.6g}")]
        turns = np.flatnonzero(np.diff(f)[:-1] * np.diff(f)[1:] < 0) + 1
        pairs = zip(self.folds, np.asarray(self.amplitude)[turns], strict=True)
        rows += [("fold", f"{fold:.6g}", f"{amplitude:.3g}") for fold, amplitude in pairs]
        title = (
            f"Forced response of {self.output!r}: {len(f)} points from {np.nanmin(f):.4g} to "
            f"{np.nanmax(f):.4g} Hz, of which {np.sum(~self.stable)} are unstable"
        )
        return Summary(title, [Table(("", _HERTZ, "amplitude"), tuple(rows))], self.diagnostics)

    def as_panels(self) -> list[Panel]:
        f, stable = np.asarray(self.frequency), np.asarray(self.stable)
        unstable = np.convolve(~stable, np.ones(3), "same") > 0  # so that the parts meet

        def parts(y: np.ndarray) -> list[Line]:
            lines = [Line("stable", f, np.where(stable, y, np.nan), "model")]
            return lines + [Line("unstable", f, np.where(unstable, y, np.nan), "dotted")] * bool(
                unstable.any()
            )

        sizes = parts(np.asarray(self.amplitude))
        for side in () if self._band is None else (-1.96 * self._band, 1.96 * self._band):
            sizes.insert(0, Line("95% band", f + side[0], self.amplitude + side[1], "guide"))
        phases = parts(np.degrees(np.unwrap(np.nan_to_num(self.phase))))
        return [
            Panel("amplitude", _HERTZ, self.output, tuple(sizes)),
            Panel("phase", _HERTZ, "degrees", tuple(phases)),
        ]
