"""A time history's residual as a table and as plots."""

import numpy as np

from jaxsid._data.record import Record, describe_channel
from jaxsid._data.spectra import power_density
from jaxsid._residuals.measurement import Measurement
from jaxsid._types import ByChannel, Signals
from jaxsid._views import Line, Panel, Table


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


def residual_table(measurement: Measurement, level: ByChannel, squares: ByChannel) -> Table:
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
    return Table(("output", "samples", "residual RMS", "of signal", "noise level"), rows)
