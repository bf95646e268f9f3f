"""Measuring a nonlinearity straight from a record: its backbone, or its restoring force."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxsid._analysis.modal.decay import DecayCurve, band_of_strongest, fit_decay
from jaxsid._analysis.modal.ring_downs import release
from jaxsid._core.errors import InputError, one_of, positive_number
from jaxsid._core.threads import quiet_blas
from jaxsid._core.types import Signal
from jaxsid._core.views import Diagnostic
from jaxsid._data.motion import edge_of, filtered, motion_band, motions
from jaxsid._data.preparing import channel
from jaxsid._data.record import Record, require_complete, require_record
from jaxsid._data.spectra import checked_band
from jaxsid._data.units import MOTIONS, motion_of

_POINTS = 50  # along a backbone
_POOR = 0.05  # of the signal in the band, that one decaying mode may leave unexplained

Band = tuple[float, float]


class ForceSamples(NamedTuple):
    displacement: Signal
    velocity: Signal
    force: Signal
    mass: float | None
    name: str  # of the channels, for a title


def _complete(record: Record, name: str, purpose: str) -> Signal:
    y = channel(require_record(record), name)
    require_complete(record.replace(outputs={name: y}), purpose)
    if len(y) < 64 or not np.ptp(y):
        raise InputError(f"{purpose} needs 64 samples of a channel that moves. Check {name!r}.")
    return y


def _order(record: Record, output: str, kind: str | None) -> int | None:
    one_of(kind, "kind", (None, *MOTIONS))
    stated = motion_of(record.units.get(output))
    return MOTIONS.index(kind) if kind else stated and stated[0]


def measure_backbone(
    record: Record, output: str, band: Band | None, kind: str | None
) -> tuple[DecayCurve, list[Diagnostic]]:
    """The arguments are those of `signal.backbone`."""
    y = _complete(record, output, "A backbone")
    y = y[release(y[:, None]) :]
    band = band_of_strongest(y, record.dt) if band is None else checked_band(band)
    with quiet_blas, jax.enable_x64(True):
        found = fit_decay(y, record.dt, band, _order(record, output, kind) or 0, _POINTS)
    if not found.amplitude[0] < 0.9 * found.amplitude[-1]:
        raise InputError(
            f"From {band[0]:.4g} to {band[1]:.4g} Hz, {output!r} does not die away, so it shows no "
            "backbone. Slice out the free decay, or check `band`."
        )
    notes = []
    if found.misfit > _POOR:
        message = (
            f"One decaying mode leaves {found.misfit:.0%} of the signal from {band[0]:.4g} to "
            f"{band[1]:.4g} Hz unexplained. The band may hold another mode, or a force may still "
            "act. Narrow `band`, or slice the record."
        )
        notes.append(Diagnostic("poor_fit", (), message))
    f = found.values[0]
    if f.min() < band[0] or f.max() > band[1]:
        message = (
            f"The frequency runs from {f.min():.4g} to {f.max():.4g} Hz, which is beyond `band`. "
            "Widen that, or start the record after the blow."
        )
        notes.append(Diagnostic("poor_fit", (), message))
    notes += _harmonics(y, record.dt, band)
    return found, notes


def _harmonics(y: Signal, dt: float, band: tuple[float, float]) -> Iterator[Diagnostic]:
    """Those of a much stronger mode, which look like a change of this one with amplitude."""
    f, size = np.fft.rfftfreq(len(y), dt), np.abs(np.fft.rfft(y - y.mean()))
    strongest, inside = f[size.argmax()], (f >= band[0]) & (f <= band[1])
    near = [n for n in (2, 3) if 0.95 * band[0] < n * strongest < 1.05 * band[1]]
    if near and size.max() > 3 * size[inside].max():
        message = (
            f"Harmonic {near[0]} of the stronger mode at {strongest:.4g} Hz is in or beside the "
            "band. If that mode is nonlinear, this one may only seem so at its largest amplitudes."
        )
        yield Diagnostic("tone", (), message, "note")


def measure_force(
    record: Record,
    output: str,
    relative_to: str | None,
    kind: str | None,
    mass: float | None,
    band: Band | None,
) -> ForceSamples:
    """The arguments are those of `signal.restoring_force`."""
    y = _complete(record, output, "A restoring force")
    if (order := _order(record, output, kind)) is None:
        raise InputError(
            f"It is not known what {output!r} measures. Give `kind`, as 'acceleration'."
        )
    band = motion_band(y, record.dt, order) if band is None else checked_band(band)
    edge, mass = edge_of(y, record.dt, band), mass and positive_number(mass, "mass")
    x, v, a = motions(y, record.dt, order, band, edge)
    if relative_to is not None:
        other = motions(
            _complete(record, relative_to, "A restoring force"), record.dt, order, band, edge
        )
        name = f"{output!r} against {relative_to!r}"
        return ForceSamples(x - other[0], v - other[1], -(mass or 1) * a, mass, name)
    if len(record.inputs) > 1:
        raise InputError("The record has several inputs. Keep only the force on this mass.")
    applied = sum(filtered(np.asarray(u), record.dt, band, edge) for u in record.inputs.values())
    if mass is None and np.any(applied):
        mass = _mass(x, v, a, np.asarray(applied))
    return ForceSamples(x, v, applied - (mass or 1) * a, mass, repr(output))


def _mass(x: Signal, v: Signal, a: Signal, applied: Signal) -> float:
    """With any smooth force in displacement and velocity. The noisiest signal is the one fitted."""
    surface = np.hstack([np.polynomial.legendre.legvander(s / np.abs(s).max(), 7) for s in (x, v)])
    design = np.column_stack([applied / applied.std(), surface])
    found, *_ = np.linalg.lstsq(design, a)
    alone = design[:, 0] - surface @ np.linalg.lstsq(surface, design[:, 0])[0]
    if found[0] * alone.std() < np.std(a - design @ found):
        raise InputError(
            "The input does not show the mass: it may be a single sine, have the wrong sign, or "
            "drive more than one mode. Give `mass`, or a `band` about one mode."
        )
    return float(applied.std() / found[0])
