"""The plots of `jaxsid inspect`."""

import sys
from pathlib import Path

import numpy as np

from jaxsid._cli.settings import ends
from jaxsid._data.record import require_record
from jaxsid._io.requests import FileRequest, requested_tests
from jaxsid._results.curves import Drawn
from jaxsid._results.measured_curves import backbone, restoring_force


def run(
    file: Path,
    request: FileRequest,
    backbone_path: Path | None,
    force_path: Path | None,
    kind: str | None,
    band: str | None,
) -> None:
    record = require_record(requested_tests(file, request, responses=False)[0])
    first, *others = record.outputs
    limits = None if band is None else ends(band, "--band")
    within = limits and (limits[0] or 0.0, limits[1] or np.inf)
    views: list[tuple[Drawn, Path]] = []
    if backbone_path is not None:
        views.append((backbone(record, first, band=within, kind=kind), backbone_path))
    if force_path is not None:
        other = others[0] if request.outputs and others else None
        views.append(
            (restoring_force(record, first, relative_to=other, kind=kind, band=within), force_path)
        )
    for view, path in views:
        view.plot(path)
        print(f"\n{view}\n\nThe plot is in {path}", file=sys.stderr)
