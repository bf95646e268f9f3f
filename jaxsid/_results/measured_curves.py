"""Views of a nonlinearity that come straight from a record."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from jaxsid._analysis.nonlinearity import measure_backbone, measure_force
from jaxsid._core.errors import InputError
from jaxsid._core.types import Signal
from jaxsid._core.views import Line, Panel, Table
from jaxsid._data.record import Record
from jaxsid._data.units import MOTIONS
from jaxsid._report.summary import Summary
from jaxsid._results.curves import Backbone, Drawn

_SLICE = 0.1  # the share of the samples that a slice holds
_BINS = 25
_MOST_SHOWN = 1500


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
    found, notes = measure_backbone(record, output, band, kind)
    (f, damping), (f_sigma, sigma) = found.values, found.errors
    return Backbone(found.amplitude, f, damping, f_sigma, sigma, None, output, tuple(notes))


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
            scale = np.abs(design).max(0) + 1e-300
            slope = np.linalg.lstsq(design / scale, self.force[near])[0][0] / scale[0]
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
    return RestoringForce(*measure_force(record, output, relative_to, kind, mass, band))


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
