"""`jaxsid discover`: from records to their modes, and on to a nonlinear model."""

import dataclasses
import sys
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

import jaxsid as sid
from jaxsid._cli.fitting import described
from jaxsid._cli.settings import Ends, print_json
from jaxsid._core.errors import InputError, unknown_name, warn
from jaxsid._core.files import replacing
from jaxsid._core.types import ParamDict
from jaxsid._data.modal_forms import RealForm
from jaxsid._data.record import time_records
from jaxsid._data.units import split_unit
from jaxsid._io.requests import FileRequest, requested_tests

_SENSORS = (sid.elements.Displacement, sid.elements.Velocity, sid.elements.Acceleration)
_PER_CYCLE = 12  # samples of the band's highest frequency that are kept, which hold five harmonics


class Options(NamedTuple):
    band: Ends
    modes: int | None  # how many to keep
    near: Sequence[float] | None
    period: int | None
    places: Mapping[str, str]  # by input, the output at which it acts
    kinds: Sequence[str] | None


class Targets(NamedTuple):
    code: Path | None
    report: Path | None
    save: Path | None


def run(
    files: Sequence[Path], request: FileRequest, options: Options, targets: Targets, as_json: bool
) -> bool:
    """Returns whether the fit converged."""
    data = [item for file in files for item in requested_tests(file, request, responses=False)]
    records = list(time_records(data).values())
    if len(records) < len(data):
        raise InputError(
            "Frequency responses cannot show a nonlinear term. Give time records, and name their "
            "force with --input."
        )
    places = _checked_places(records[0], options.places)
    model, params = _linear_model(_modes(records, options), records[0], places)
    records, method = _as_fitted(records, options)
    given = records if len(records) > 1 else records[0]
    found = sid.discover(model, given, params, kinds=options.kinds, method=method)
    if as_json:
        lists = {k: list(map(dataclasses.asdict, getattr(found, k))) for k in ("terms", "ranking")}
        diagnostics = list(map(dataclasses.asdict, found.diagnostics))
        print_json(described(found.fit) | lists | {"code": found.code, "diagnostics": diagnostics})
    else:
        print(found, flush=True)
    if targets.code is not None:
        with replacing(targets.code) as file:
            file.write(found.code.encode())
        print(f"\nThe model is in {targets.code}", file=sys.stderr)
    if targets.save is not None:
        found.fit.save(targets.save)
    if targets.report is not None:
        found.report(targets.report)
        print(f"\nThe report is in {targets.report}", file=sys.stderr)
    return found.fit.converged


def _checked_places(record: "sid.Record", places: Mapping[str, str]) -> dict[str, str]:
    """By the channels' whole names. A user may leave out a heading's unit."""

    def whole(name: str, names: Collection[str], kind: str) -> str:
        known = {split_unit(one)[0]: one for one in names} | {one: one for one in names}
        if name not in known:
            raise unknown_name(name, names, kind, "The record")
        return known[name]

    return {
        whole(force, record.inputs, "input"): whole(output, record.outputs, "output")
        for force, output in places.items()
    }


def _modes(records: Sequence["sid.Record"], options: Options) -> "sid.FoundModes":
    """Of the gentlest record, which is the nearest to linear."""
    gentlest = min(records, key=lambda record: np.nanstd(next(iter(record.outputs.values()))))
    band = options.band[0] or 0.0, options.band[1] or np.inf
    data: sid.Record | sid.FrequencyResponse = gentlest
    if period := options.period:
        steady = gentlest[period:] if len(gentlest) >= 2 * period else gentlest
        data = sid.FrequencyResponse.from_records(steady, period=period)
    return sid.find_modes(data, band=band, count=options.modes, near=options.near or None)


def _linear_model(
    modes: "sid.FoundModes", record: "sid.Record", places: Mapping[str, str]
) -> tuple["sid.Structure", ParamDict]:
    """Its modes are real, as links need."""
    real = cast(RealForm | None, modes.real_form({}))
    sensors = real and {name: _SENSORS[order](name) for name, order in real.orders.items()}
    forces = [sid.elements.Force(output, force) for force, output in places.items()]
    if len(modes) > 1 and not places and not record.inputs.keys() & record.outputs.keys():
        warn(
            "No force is known to act at a sensor, so the modes' relative scales are a guess, and "
            "a link may couple them wrongly. If one does, say so as --at INPUT=OUTPUT."
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "With `more` or `sensors`")  # it is only a start here
        return sid.elements.modal_model(modes, more=forces, sensors=sensors)


def _as_fitted(
    records: list["sid.Record"], options: Options
) -> tuple[list["sid.Record"], "sid.OutputError"]:
    """Without samples that a band does not need."""
    low, high = options.band
    factor = 1 if high is None else max(int(min(x.fs for x in records) / (_PER_CYCLE * high)), 1)
    while options.period and options.period % factor:
        factor -= 1
    if factor > 1:
        records = [sid.signal.decimate(record, factor) for record in records]
    if options.period:
        return records, sid.OutputError(period=options.period // factor)
    if low is None and high is None:
        return records, sid.OutputError()
    return records, sid.OutputError(band=(low or 0.0, high or np.inf))
