"""`jaxsid inspect`."""

from pathlib import Path
from typing import Any

import numpy as np

import jaxsid as sid
from jaxsid._cli.settings import print_json
from jaxsid._data.channels import NoRate
from jaxsid._data.spectra import peaks
from jaxsid._report.summary import Summary
from jaxsid._report.text import format_summary
from jaxsid._views import Table


def run(file: Path, channels: list[str] | None, reading: dict[str, Any], as_json: bool) -> None:
    timed = True
    try:
        record = sid.read(file, outputs=channels or None, **reading)
    except NoRate:
        timed, record = False, sid.read(file, outputs=channels or None, **reading | {"fs": 1.0})
    gaps, found = record.clock.gaps(), []
    for name, values in record.outputs.items():
        y = np.asarray(values)
        seen = ~np.isnan(y)
        sizes = (
            (y[seen].min(), y[seen].max(), np.sqrt(np.mean(y[seen] ** 2)))
            if seen.any()
            else [np.nan] * 3
        )
        found.append(
            {
                "name": name,
                "unit": record.units.get(name, ""),
                "missing": int((~seen).sum()),
                **dict(zip(("min", "max", "rms"), sizes, strict=True)),
                "peaks": peaks(record.t[seen], y[seen], record.dt) if timed else [],
            }
        )
    if as_json:
        times = {"fs": record.fs, "start": record.t[0], "end": record.t[-1]}
        times = times if timed else dict.fromkeys(times)
        print_json(
            {
                "samples": len(record),
                **times,
                "even": record.clock.even,
                "gaps": gaps,
                "channels": found,
            }
        )
        return
    title = f"{file}: {len(record):,} samples" + (
        f" at {record.fs:.7g} Hz, {'evenly' if record.clock.even else 'unevenly'} spaced, from "
        f"{record.t[0]:.10g} to {record.t[-1]:.10g} s"
        if timed
        else ". It gives no times; with --fs or --time you also get the peaks."
    )
    rows = tuple(
        (
            c["name"],
            c["unit"],
            str(c["missing"]),
            *(f"{c[key]:.5g}" for key in ("min", "max", "rms")),
            ", ".join(f"{f:.4g}" for f in c["peaks"]),
        )
        for c in found
    )
    tables = [
        Table(("channel", "unit", "missing", "min", "max", "RMS", "peaks in Hz"), rows),
        Table(
            (f"{len(gaps)} gap(s), from", "to"),
            tuple((f"{a:.10g}", f"{b:.10g}") for a, b in gaps[:10]),
        ),
    ]
    print(format_summary(Summary(title, tables, ())))
