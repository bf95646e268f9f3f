"""Views of a nonlinearity that come straight from a record."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import jax
import numpy as np

from jaxsid._analysis.modal.decay import band_of_strongest, fit_decay
from jaxsid._analysis.modal.ring_downs import release
from jaxsid._core.errors import InputError, one_of, positive_number
from jaxsid._core.threads import quiet_blas
from jaxsid._core.types import Signal
from jaxsid._core.views import Diagnostic, Line, Panel, Table
from jaxsid._data.motion import edge_of, filtered, motion_band, motions
from jaxsid._data.preparing import channel
from jaxsid._data.record import Record, require_complete, require_record
from jaxsid._data.spectra import checked_band
from jaxsid._data.units import MOTIONS, motion_of
from jaxsid._report.summary import Summary
from jaxsid._results.curves import Backbone, Drawn

_POINTS = 50
_POOR = 0.05  # of the signal
_SLICE = 0.1  # the share of the samples that a slice holds
_BINS = 25
_MOST_SHOWN = 1500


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


def backbone(
    record: Record, output: str, *, band: tuple[float, float] | None = None, kind: str | None = None
) -> Backbone:
    """One mode's frequency and damping against its amplitude in a ring-down, with their errors.

    Args:
        record: A free decay. Any quiet part before the release is passed over.
        output: The channel, whose units the amplitude has.
        band: The frequencies in Hz that hold the mode, at all amplitudes, and no other. By default
            it is the strongest mode's.
        kind: `"displacement"`, `"velocity"` or `"acceleration"`. By default it is as the record's
            units say, or else the first. Where frequency changes with amplitude, each of these
            falls at a slightly different rate, which the damping allows for.
    """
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
    (f, damping), (f_sigma, sigma) = found.values, found.errors
    if f.min() < band[0] or f.max() > band[1]:
        message = (
            f"The frequency runs from {f.min():.4g} to {f.max():.4g} Hz, which is beyond `band`. "
            "Widen that, or start the record after the blow."
        )
        notes.append(Diagnostic("poor_fit", (), message))
    notes += _harmonics(y, record.dt, band)
    return Backbone(found.amplitude, f, damping, f_sigma, sigma, None, output, tuple(notes))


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


@dataclass(frozen=True, eq=False, repr=False)
class RestoringForce(Drawn):
    """The result of `signal.restoring_force`: one value for each sample, but for the ends.

    Attributes:
        displacement: Of the mass, or across the two sensors.
        velocity: Likewise.
        force: The applied force less the inertia; without a mass, the acceleration negated.
        mass: As given, or as estimated from the applied force; else None.
    """

    displacement: Signal
    velocity: Signal
    force: Signal
    mass: float | None
    _name: str

    def _slices(self) -> Iterator[tuple[str, str, Signal, Signal]]:
        """Where the other variable is near zero, and less the force's slope along that."""
        pairs = {"displacement": self.displacement, "velocity": self.velocity}
        for (name, x), (other, y) in zip(pairs.items(), reversed(pairs.items()), strict=True):
            y = y - y.mean()
            near = np.abs(y) <= _SLICE * np.abs(y).max()
            design = np.column_stack([y[near], np.vander(x[near] / np.abs(x).max(), 6)])
            slope = (
                np.linalg.lstsq(
                    design / (scale := np.abs(design).max(0) + 1e-300), self.force[near]
                )[0][0]
                / scale[0]
            )
            yield name, other, x[near], (self.force - slope * y)[near]

    def as_panels(self) -> list[Panel]:
        label, panels = "force" if self.mass else "force per mass", []
        for name, other, x, force in self._slices():
            step = len(x) // _MOST_SHOWN + 1
            bins = np.digitize(x, np.linspace(x.min(), x.max(), _BINS)[1:-1])
            filled = np.flatnonzero(np.bincount(bins) >= min(4, len(x) // _BINS + 1))
            means = [np.array([v[bins == b].mean() for b in filled]) for v in (x, force)]
            lines = (
                Line("samples", x[::step], force[::step], "cloud"),
                Line("mean", means[0], means[1], "model"),
            )
            panels.append(Panel(f"where {other} is near zero", name, label, lines))
        return panels

    def as_summary(self) -> Summary:
        rows = []
        for name, _, x, force in self._slices():
            x = x - x.mean()
            inner = np.abs(x) < np.abs(x).max() / 2
            slopes = (
                np.polyfit(x[part], force[part], 1)[0] if np.ptp(x[part]) else np.nan
                for part in (inner, ~inner)
            )
            rows.append((name, f"{np.abs(x).max():.4g}", *(f"{slope:.4g}" for slope in slopes)))
        mass = "per unit mass" if self.mass is None else f"with a mass of {self.mass:.4g}"
        header = ("against", "largest", "slope within half that", "slope beyond")
        return Summary(f"Restoring force on {self._name}, {mass}", [Table(header, tuple(rows))], ())


def restoring_force(
    record: Record,
    output: str,
    *,
    relative_to: str | None = None,
    kind: str | None = None,
    mass: float | None = None,
    band: tuple[float, float] | None = None,
) -> RestoringForce:
    """The force against displacement and velocity, for one mass or across two sensors.

    For one mass it is the record's input, if it has one, less the inertia. Across two sensors it
    is the first one's inertia against their relative motion, which shows a link's form but not its
    size (the acceleration surface).

    Args:
        record: With at most one input, unless `relative_to` is given.
        output: The channel on the mass.
        relative_to: The channel of the same kind at the link's other end.
        kind: `"displacement"`, `"velocity"` or `"acceleration"`, if the record's units do not say.
        mass: With an input it is estimated, if it is not given.
        band: The frequencies in Hz to keep. By default from below the response, so that
            integrating does not drift, to its last harmonic above the noise, or the seventh.
    """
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
        return RestoringForce(x - other[0], v - other[1], -(mass or 1) * a, mass, name)
    if len(record.inputs) > 1:
        raise InputError("The record has several inputs. Keep only the force on this mass.")
    applied = sum(filtered(np.asarray(u), record.dt, band, edge) for u in record.inputs.values())
    if mass is None and np.any(applied):
        mass = _mass(x, v, a, np.asarray(applied))
    return RestoringForce(x, v, applied - (mass or 1) * a, mass, repr(output))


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


def views_of_nonlinearity(model: object, records: Iterable[Record]) -> Iterator[Drawn]:
    """Those that the first record allows."""
    for record in list(records)[:1]:
        name = next(iter(record.outputs))
        sensor = getattr(model, "sensors", {}).get(name)
        is_state = name in getattr(model, "states", ())[:1]
        kind = MOTIONS[sensor.order] if sensor else MOTIONS[0] if is_state else None
        with contextlib.suppress(InputError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            view = (
                restoring_force(record, name, kind=kind)
                if record.inputs
                else backbone(record, name, kind=kind)
            )
            yield view
