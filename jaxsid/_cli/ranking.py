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
from jaxsid._inference.discovery.evidence import Misfit, probabilities
from jaxsid._inference.search.choice import NotFinite
from jaxsid._inference.searching import search_for
from jaxsid._io.requests import FileRequest, requested_records
from jaxsid._likelihood.setup import Setup
from jaxsid._report.summary import Summary
from jaxsid._report.text import format_summary
from jaxsid._results.fit import fit_of_result
from jaxsid._structures.templates import OSCILLATORS


def run(file: Path, request: FileRequest, names: Sequence[str], as_json: bool) -> None:
    record = requested_records(file, request)[0]
    tried = [_tried(name, record, request) for name in dict.fromkeys(names or OSCILLATORS)]
    entries = [entry | {"probability": 0.0} for entry, _ in tried]
    fitted = {i: weighed for i, (_, weighed) in enumerate(tried) if weighed is not None}
    values = sum(np.isfinite(y).sum() for y in record.outputs.values())
    for i, probability in zip(fitted, probabilities([*fitted.values()], values), strict=True):
        entries[i]["probability"] = probability
    entries.sort(key=lambda entry: entry["bic"])
    if as_json:
        return print_json(entries)
    rows = tuple(
        (
            entry["model"],
            f"{entry['bic'] - entries[0]['bic']:.1f}",
            f"{entry['probability']:.3f}",
            f"{entry['residual']:.2%}",
            ", ".join(entry["warnings"]),
        )
        for entry in entries
    )
    header = ("model", "BIC above the best", "probability", "residual, of signal", "warnings")
    table = Table(header, rows)
    title = (
        "A lower BIC is better. The probabilities also allow for the best model's own error.\n"
        "`jaxsid fit` gives a model's values, and `jaxsid discover` looks beyond these models."
    )
    print(format_summary(Summary(title, [table], ())))


def _tried(
    name: str, record: "sid.Record", request: FileRequest
) -> tuple[dict[str, Any], tuple[Misfit, int] | None]:
    """Its row; and unless it failed, what it leaves and how many parameters it has."""
    model, defaults = models.find(name, request.inputs, {}, sid.OutputError)
    setup = Setup.of(record, defaults(record), None, None)
    try:
        result, steps = search_for(model, setup)
    except NotFinite:
        return {"model": name, "bic": math.inf, "residual": math.nan, "warnings": ["failed"]}, None
    fit = fit_of_result(model, setup, result, steps)
    simulated = fit.simulate().outputs
    shares = [
        np.sqrt(np.nanmean((simulated[k] - y) ** 2)) / np.nanstd(y)
        for k, y in record.outputs.items()
    ]
    entry = {
        "model": name,
        "bic": fit.bic,
        "residual": max(shares),
        "warnings": list(dict.fromkeys(d.code for d in fit.diagnostics if d.level == "warning")),
        "params": fit.params,
    }
    return entry, (Misfit.of(result), len(fit.names))
