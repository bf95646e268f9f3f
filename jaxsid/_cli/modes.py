"""`jaxsid modes`."""

import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import jaxsid as sid
from jaxsid._cli.settings import Ends, print_json
from jaxsid._data.requests import FileRequest, requested_tests, with_window
from jaxsid._data.writing_modes import checked_suffix


def run(
    files: Sequence[Path],
    request: FileRequest,
    responses: bool,
    band: Ends,
    count: int | None,
    near: Sequence[float] | None,
    window: float | None,
    export: Path | None,
    report: Path | None,
    as_json: bool,
) -> None:
    if export is not None:
        checked_suffix(export)
    data = [item for file in files for item in requested_tests(file, request, responses)]
    if window is not None:
        data = [with_window(item, window) for item in data]
    ends = band[0] or 0.0, band[1] or np.inf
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
        modes.report(report)
        print(f"\nThe report is in {report}", file=sys.stderr)
