"""A look at a record: each channel's history and spectrum."""

import numpy as np
from matplotlib.figure import Figure

from jaxsid._core.errors import InputError
from jaxsid._core.types import FilePath
from jaxsid._core.views import Line, Panel
from jaxsid._data.record import Record, describe_channel
from jaxsid._data.spectra import power_density
from jaxsid._report.dense import TIME
from jaxsid._report.plots import draw


def plot_record(record: Record, path: FilePath | None) -> Figure:
    channels = [(f"{name}: input", name, "input", y) for name, y in record.inputs.items()]
    channels += [(name, name, "", y) for name, y in record.outputs.items()]
    if not channels:
        raise InputError("The record has no channel to plot. Give it `inputs` or `outputs`.")
    panels = []
    for title, name, label, values in channels:
        history = Line(label, record.t, values, "data")
        panels.append(Panel(title, TIME, describe_channel(record, name), (history,)))
        if record.clock.even and len(record) >= 16:
            unit = record.units.get(name)
            base = unit if unit is None or unit.isalpha() else f"({unit})"
            axis = f"density [{base}\u00b2/Hz]" if unit else "density"
            density = Line("", *_density(np.asarray(values), record.fs), "residual")
            panels.append(Panel(f"{name}: spectrum", "frequency [Hz]", axis, (density,), "log"))
    return draw(panels, path)


def _density(values: np.ndarray, fs: float) -> tuple[np.ndarray, np.ndarray]:
    """Welch's windows would wipe out a blow at the start, so a transient gets none."""
    from scipy.signal import periodogram

    centred = np.nan_to_num(values - np.nanmedian(values) if np.isfinite(values).any() else values)
    energies = [np.sum(part**2) for part in np.array_split(centred, 4)]
    if max(energies) < sum(energies) / 2:
        return power_density(values, fs)
    frequencies, density = periodogram(centred, fs)
    return frequencies[1:-1], density[1:-1]
