"""A time history's residual as a table and as plots."""

import numpy as np

from jaxsid._core.types import ByChannel, Signals
from jaxsid._core.views import Line, Panel, Table
from jaxsid._data.record import Record, describe_channel
from jaxsid._data.spectra import power_density
from jaxsid._likelihood.residuals.measurement import Measurement


def record_panels(
    record: Record, channels: tuple[str, ...], outputs: Signals, title: str = ""
) -> list[Panel]:
    """Data with model, the residual, and its spectrum."""
    panels = []
    for name, model in zip(channels, outputs.T, strict=True):
        y, t, label = record.outputs[name], record.t, describe_channel(record, name)
        lines = (Line("data", t, y, "data"), Line("model", t, model, "model"))
        panels.append(Panel(title + name, "time [s]", label, lines))
        residual = (Line("data - model", t, y - model, "residual"),)
        panels.append(Panel(f"{title}{name}: residual", "time [s]", label, residual))
        if record.clock.even and len(record) >= 64:
            (f, whole), (_, left) = (power_density(x, record.fs) for x in (y, y - model))
            spectra = (Line("data", f, whole, "data"), Line("residual", f, left, "residual"))
            panels.append(
                Panel(f"{title}{name}: spectra", "frequency [Hz]", "density", spectra, "log", True)
            )
    return panels


def residual_panels(measurement: Measurement, outputs: Signals) -> list[Panel]:
    task = measurement.task
    return record_panels(task.data, measurement.channels, outputs, task.title)


def innovation_panels(
    measurement: Measurement, predicted: Signals, variances: Signals
) -> list[Panel]:
    """Data with a filter's predictions, its innovations, and their spectrum."""
    record, title, panels = measurement.task.data, measurement.task.title, []
    t, ends = record.t, record.t[[0, -1]]
    innovations = (measurement.y - predicted) / np.sqrt(variances)
    for name, model, z in zip(measurement.channels, predicted.T, innovations.T, strict=True):
        lines = (
            Line("data", t, record.outputs[name], "data"),
            Line("prediction", t, model, "model"),
        )
        panels.append(Panel(title + name, "time [s]", describe_channel(record, name), lines))
        limits = (Line("95% if white", ends, np.full(2, side), "guide") for side in (-1.96, 1.96))
        scaled = (Line("data - prediction", t, z, "residual"), *limits)
        panels.append(Panel(f"{title}{name}: innovations", "time [s]", "deviations", scaled))
        if record.clock.even and len(record) >= 64:
            f, density = power_density(z, record.fs)
            white = Line(
                "if white", f[[0, -1]], np.full(2, 2 * record.dt * np.mean(z == z)), "guide"
            )
            lines = (Line("innovations", f, density, "residual"), white)
            heading = f"{title}{name}: their spectrum"
            panels.append(Panel(heading, "frequency [Hz]", "density", lines, "log", True))
    return panels


def residual_table(
    measurement: Measurement, level: ByChannel, squares: ByChannel, kind: str = "residual"
) -> Table:
    """`squares` are the sums of the squared residuals."""
    task, counts = measurement.task, measurement.counts
    rms, estimated = np.sqrt(squares / np.maximum(counts, 1)), np.isnan(measurement.noise.known)
    rows = tuple(
        (
            task.title + describe_channel(task.data, name),
            f"{counts[c]} at {task.data.fs:.4g} Hz",
            f"{rms[c]:.3g}",
            f"{100 * rms[c] / measurement.spread[c]:.3g}%",
            f"{level[c]:.3g}" + ("" if estimated[c] else " (given)"),
        )
        for c, name in enumerate(measurement.channels)
    )
    return Table(("output", "samples", f"{kind} RMS", "of signal", "noise level"), rows)
