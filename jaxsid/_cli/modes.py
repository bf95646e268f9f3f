"""`jaxsid modes`."""

import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxsid as sid
from jaxsid._cli.settings import Ends, print_json
from jaxsid._core.errors import positive_number
from jaxsid._io.modal_test import named_by_point, require_drawable, with_window
from jaxsid._io.reading_geometry import read_points
from jaxsid._io.requests import FileRequest, requested_tests
from jaxsid._io.writing_modes import checked_suffix


class Test(NamedTuple):
    files: Sequence[Path]
    request: FileRequest
    prefers_responses: bool
    window: float | None
    geometry: Path | None
    points: Path | None  # by default the geometry, if that is a table


class Targets(NamedTuple):
    export: Path | None
    report: Path | None
    shapes: Path | None


def run(
    test: Test,
    band: Ends,
    count: int | None,
    near: Sequence[float] | None,
    targets: Targets,
    as_json: bool,
) -> None:
    export, report, shapes = targets
    if export is not None:
        checked_suffix(export)
    if shapes is not None and test.geometry is None:
        raise sid.InputError("--shapes draws on a geometry. Give that with --geometry.")
    geometry = None if test.geometry is None else sid.read_geometry(test.geometry)
    points = test.points or test.geometry
    table = None if points is None else read_points(points)
    if test.points is not None and table is None:
        raise sid.InputError(f"--points {points} is a Universal File. Give a table of points.")
    ends = band[0] or 0.0, band[1] or np.inf
    by_file = [
        (file, item)
        for file in test.files
        for item in requested_tests(file, test.request, test.prefers_responses)
    ]
    data = named_by_point(by_file, table, ends)
    if test.window is not None:
        window = positive_number(test.window, "exponential_window")
        data = [with_window(item, window) for item in data]
    if geometry is not None and (report or shapes):
        require_drawable(data, geometry)
    modes = sid.find_modes(data, band=ends, count=count, near=near or None)
    if as_json:
        names = (
            "frequencies",
            "frequency_sigma",
            "damping",
            "damping_sigma",
            "shapes",
            "shape_sigma",
            "modal_mass",
        )
        diagnostics = list(map(dataclasses.asdict, modes.diagnostics))
        print_json({name: getattr(modes, name) for name in names} | {"diagnostics": diagnostics})
    else:
        print(modes, flush=True)
    if export is not None:
        modes.export(export)
        print(f"\nThe modes are in {export}", file=sys.stderr)
    if report is not None:
        modes.report(report, geometry)
        print(f"\nThe report is in {report}", file=sys.stderr)
    if shapes is not None and geometry is not None:
        modes.plot_shapes(geometry, shapes)
        print(f"\nThe shapes are in {shapes}", file=sys.stderr)
