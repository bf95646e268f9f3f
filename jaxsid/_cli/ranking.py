"""`jaxsid rank`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jaxsid as sid
from jaxsid._cli import models
from jaxsid._cli.settings import print_json
from jaxsid._core.views import Table
from jaxsid._inference.search.choice import NotFinite
from jaxsid._io.requests import FileRequest, requested_records
from jaxsid._report.summary import Summary
from jaxsid._report.text import format_summary
from jaxsid._structures.templates import OSCILLATORS


def run(file: Path, request: FileRequest, names: Sequence[str], as_json: bool) -> None:
    record = requested_records(file, request)[0]
    entries = [_tried(name, record, request) for name in dict.fromkeys(names or OSCILLATORS)]
    entries.sort(key=lambda entry: entry["bic"])
    if as_json:
        return print_json(entries)
    rows = tuple(
        (
            entry["model"],
            f"{entry['bic'] - entries[0]['bic']:.1f}",
            f"{entry['residual']:.2%}",
            ", ".join(entry["warnings"]),
        )
        for entry in entries
    )
    table = Table(("model", "BIC above the best", "residual, of signal", "warnings"), rows)
    title = "A lower BIC is better; under 10 is a weak lead. `jaxsid fit` gives a model's values."
    print(format_summary(Summary(title, [table], ())))


def _tried(name: str, record: "sid.Record", request: FileRequest) -> dict[str, Any]:
    model, defaults = models.find(name, request.inputs, {}, sid.OutputError)
    try:
        fit = sid.fit(model, record, defaults(record))
    except NotFinite:
        return {"model": name, "bic": math.inf, "residual": math.nan, "warnings": ["failed"]}
    simulated = fit.simulate().outputs
    shares = [
        np.sqrt(np.nanmean((simulated[k] - y) ** 2)) / np.nanstd(y)
        for k, y in record.outputs.items()
    ]
    return {
        "model": name,
        "bic": fit.bic,
        "residual": max(shares),
        "warnings": list(dict.fromkeys(d.code for d in fit.diagnostics if d.level == "warning")),
        "params": fit.params,
    }
