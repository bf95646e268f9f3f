"""The steps from an ambient record to its poles."""

from collections.abc import Sequence

import numpy as np

from jaxsid._analysis.modal.ambient.bands import Spectrum, Zoom, sub_bands
from jaxsid._analysis.modal.ambient.clocks import synchronise
from jaxsid._analysis.modal.ambient.roll_off import passband
from jaxsid._analysis.modal.ambient.search import AmbientSearch
from jaxsid._analysis.modal.ambient.verdicts import AmbientPole, judged
from jaxsid._analysis.modal.analysis import Analysis
from jaxsid._analysis.modal.poles import ChannelCurve, too_many
from jaxsid._analysis.modal.request import INTERRUPTED, Band, Request
from jaxsid._core.errors import InputError
from jaxsid._core.views import Diagnostic
from jaxsid._data.record import Record

_KIND = "ambient records"
_CURVE_POINTS = 1500
_MODEL_POINTS = 4  # at which the model is evaluated, for each point of a curve


def analyse_ambient(record: Record, request: Request, title: str) -> Analysis:
    """After Ctrl-C it gives the poles so far, with `INTERRUPTED`, if there are any."""
    channels = {name: y for name, y in record.outputs.items() if np.ptp(y)}
    names, y = list(channels), np.column_stack(list(channels.values()))
    searches, diagnostics = _prepared(y, record.dt, names, request)
    try:
        for search in searches:
            search.run()
    except KeyboardInterrupt:
        searches = [search for search in searches if search.has_begun]
        for search in searches:
            search.stop()
        if not any(one.pole.support >= 1 for search in searches for one in search.candidates):
            raise
        diagnostics.append(INTERRUPTED)
    return _joined(searches, names, title, diagnostics)


def _prepared(
    y: np.ndarray, dt: float, names: list[str], request: Request
) -> tuple[list[AmbientSearch], list[Diagnostic]]:
    """A search for each band, between any filters' roll-offs and on one clock."""
    from scipy.signal import detrend

    progress, asked = request.progress, request.near or ()
    progress.show("taking the spectrum")
    y = detrend(y, axis=0)  # a sensor's drift would leak into every line
    spectrum = Spectrum.of(y, dt)
    spectrum.require_lines(request.band)
    _require_inside(
        asked, (max(request.band[0], spectrum.f[0]), min(request.band[1], spectrum.f[-1]))
    )

    progress.show("looking for filters")
    passed, diagnostics = passband(y, dt, request.band, asked)
    band = max(request.band[0], passed[0]), min(request.band[1], passed[1])
    y, delays = synchronise(y, dt, band, names, progress)
    if delays:
        spectrum = Spectrum.of(y, dt)

    bands = sub_bands(spectrum, band)
    homes = np.searchsorted([high for _, high in bands[:-1]], asked)
    searches = []
    for i, part in enumerate(bands):
        own = [frequency for frequency, home in zip(asked, homes, strict=True) if home == i]
        searches.append(AmbientSearch(Zoom.of(spectrum, part, passed), own, progress))
    return searches, diagnostics + delays


def _require_inside(asked: Sequence[float], band: Band) -> None:
    for frequency in asked:
        if not band[0] <= frequency <= band[1]:
            raise InputError(
                f"`near` holds {frequency:g} Hz, but this record and `band` reach only from "
                f"{band[0]:.4g} to {band[1]:.4g} Hz. Leave it out, or widen `band`."
            )


def _joined(
    searches: list[AmbientSearch], names: list[str], title: str, diagnostics: list[Diagnostic]
) -> Analysis:
    candidates: list[AmbientPole] = [one for search in searches for one in search.candidates]
    poles, remarks = judged(candidates)
    f, data, model = (np.concatenate(x) for x in zip(*map(_curves, searches), strict=True))
    crowded = [one for search in searches for one in too_many(search.order)]
    return Analysis(
        _KIND,
        (searches[0].zoom.band[0], searches[-1].zoom.band[1]),
        tuple(names),
        np.linalg.norm([search.zoom.scales for search in searches], axis=0),
        poles,
        [entry for search in searches for entry in search.by_order],
        [ChannelCurve(name + title, f, data[:, c], model[:, c]) for c, name in enumerate(names)],
        [*diagnostics, *crowded, *remarks],
    )


def _curves(search: AmbientSearch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Frequencies, and roots of the measured and the fitted densities, over groups of lines."""
    zoom = search.zoom
    inside = (zoom.f >= zoom.band[0]) & (zoom.f <= zoom.band[1])
    f, power = zoom.f[inside], np.abs(zoom.y[inside]) ** 2
    starts = np.arange(0, len(f), max(len(f) // _CURVE_POINTS, 2))
    counts = np.diff(starts, append=len(f))
    data = np.add.reduceat(power, starts) / counts[:, None]
    model = np.ones(data.shape)
    if search.peaks is not None:
        shares = (np.arange(_MODEL_POINTS) + 0.5) / _MODEL_POINTS
        lines = (starts + (share * counts).astype(int) for share in shares)
        model = np.mean([search.peaks.densities(f[chosen]) for chosen in lines], axis=0)
    return (
        np.add.reduceat(f, starts) / counts,
        zoom.scales * np.sqrt(data),
        zoom.scales * np.sqrt(model),
    )
