"""`jaxsid inspect`."""

import dataclasses
import sys
from pathlib import Path
from typing import Any

import numpy as np

from jaxsid._cli.settings import as_flags, print_json
from jaxsid._core.views import Table
from jaxsid._data.record import Record
from jaxsid._data.responses import FrequencyResponse
from jaxsid._data.spectra import peaks, response_peaks
from jaxsid._io.requests import FileRequest, inspected
from jaxsid._io.survey import Finding, Survey
from jaxsid._report.summary import Summary
from jaxsid._report.text import format_summary

_MOST_IN_FULL = 6  # clocks; more get a row each

Facts = dict[str, Any]  # as `--json` prints them


def run(
    file: Path, request: FileRequest, prefers_responses: bool, plot: Path | None, as_json: bool
) -> None:
    shown = inspected(file, request, prefers_responses)
    if isinstance(shown, Survey):
        _print_records(file, shown, as_json)
    else:
        _print_responses(file, shown, as_json)
    if plot is not None:
        (shown.findings[0].record if isinstance(shown, Survey) else shown).plot(plot)
        print(f"\nThe plot is in {plot}", file=sys.stderr)


def _print_responses(file: Path, data: FrequencyResponse, as_json: bool) -> None:
    f, responses = data.frequencies, data.each()
    channels: list[Facts] = [
        {
            "output": one.output,
            "input": one.input,
            "kind": one.kind,
            "unit": one.unit,
            "coherence": one.coherence is not None,
            "peaks": response_peaks(*one.within((0, np.inf))),
        }
        for one in responses
    ]
    if as_json:
        whole: Facts = {"lines": len(f), "start": f[0], "end": f[-1]}
        whole |= {"exponential_window": data.exponential_window, "responses": channels}
        print_json(whole | {"diagnostics": list(map(dataclasses.asdict, data.diagnostics))})
        return
    title = f"{file}: frequency responses on {len(f):,} lines from {f[0]:.6g} to {f[-1]:.6g} Hz"
    if data.exponential_window:
        title += f", under an exponential window of {data.exponential_window:.4g} s"
    rows = tuple(
        (
            *(one[key] or "" for key in ("output", "input", "kind", "unit")),
            "yes" if one["coherence"] else "no",
            ", ".join(f"{peak:.4g}" for peak in one["peaks"]),
        )
        for one in channels
    )
    table = Table(("output", "input", "kind", "unit", "coherence", "peaks in Hz"), rows)
    print(format_summary(Summary(title, [table], data.diagnostics)))


def _print_records(file: Path, found: Survey, as_json: bool) -> None:
    findings, runs, problems = found
    if as_json:
        parts = list(map(_describe, findings))
        print_json(parts[0] | {"runs": runs, "parts": parts, "problems": problems})
        return
    texts = []
    if runs > 1:
        texts.append(f"{file} holds {runs} runs. Choose one with --run N, or all with --run all.")
    if len(findings) > len({finding.run for finding in findings}):
        texts.append("Its channels have different clocks. Choose those of one, or give --join.")
    if len(findings) > _MOST_IN_FULL:
        texts.append(format_summary(Summary("", [_overview(findings)], ())))
    for finding in findings[: 1 if len(findings) > _MOST_IN_FULL else None]:
        name = f"Run {finding.run}" if runs > 1 else str(file)
        texts.append(format_summary(_summary(name, finding)))
    print("\n\n".join([*texts, *map(as_flags, problems)]))


def _channel(record: Record, name: str, timed: bool) -> Facts:
    y = np.asarray(record.outputs[name])
    seen = ~np.isnan(y)
    values = y[seen] if seen.any() else np.array([np.nan])
    return {
        "name": name,
        "unit": record.units.get(name, ""),
        "missing": int((~seen).sum()),
        "min": values.min(),
        "max": values.max(),
        "rms": np.sqrt(np.mean(values**2)),
        "peaks": peaks(record.t[seen], y[seen], record.dt) if timed else [],
    }


def _describe(finding: Finding) -> Facts:
    run, record, timed = finding
    times = {"fs": record.fs, "start": record.t[0], "end": record.t[-1]}
    return {
        "run": run,
        "samples": len(record),
        **(times if timed else dict.fromkeys(times)),
        "even": record.clock.even,
        "gaps": record.clock.gaps(),
        "channels": [_channel(record, name, timed) for name in record.outputs],
    }


def _overview(findings: list[Finding]) -> Table:
    rows = tuple(
        (
            str(run),
            f"{len(record):,}",
            *((f"{record.fs:.7g}", f"{record.t[0]:.10g}") if timed else ("", "")),
            ", ".join(record.outputs)[:60],
        )
        for run, record, timed in findings
    )
    return Table(("run", "samples", "rate in Hz", "start in s", "channels"), rows)


def _summary(name: str, finding: Finding) -> Summary:
    record, found = finding.record, _describe(finding)
    title = f"{name}: {len(record):,} samples" + (
        f" at {record.fs:.7g} Hz, {'evenly' if record.clock.even else 'unevenly'} spaced, from "
        f"{record.t[0]:.10g} to {record.t[-1]:.10g} s"
        if finding.timed
        else ". It gives no times; with --fs or --time you also get the peaks."
    )
    rows = tuple(
        (
            channel["name"],
            channel["unit"],
            str(channel["missing"]),
            *(f"{channel[key]:.5g}" for key in ("min", "max", "rms")),
            ", ".join(f"{f:.4g}" for f in channel["peaks"]),
        )
        for channel in found["channels"]
    )
    gaps = tuple((f"{a:.10g}", f"{b:.10g}") for a, b in found["gaps"][:10])
    tables = [
        Table(("channel", "unit", "missing", "min", "max", "RMS", "peaks in Hz"), rows),
        Table((f"{len(found['gaps'])} gap(s), from", "to"), gaps),
    ]
    return Summary(title, tables, ())
