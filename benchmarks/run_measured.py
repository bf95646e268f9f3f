"""Run every measured case, write a table into docs/validation.md, and draw the gallery.

Usage: python benchmarks/run_measured.py [NAME ...]

The names are those of the functions in measured_cases.py. With names, only their rows are renewed.
Each case runs in a process of its own. One that fails says so in its row, the others still run, and
the exit status is 1. Keep the machine otherwise idle, since the cases are timed.
"""

import json
import subprocess
import sys
import time
import traceback
import warnings

import gallery
from measure import (
    DATA,
    RESULTS,
    commit,
    in_process,
    keep_results,
    markdown_row,
    markdown_table,
    peak_memory,
    write_table,
)
from measured_cases import CASES, UNTIMED_SECONDS

import jaxsid as sid

TITLE = "Measured data, each case in a fresh process"
HEADINGS = ["data and task", "result", "reference", "warnings", "first call [s]", "memory [GiB]"]
HEADINGS.append("commit")
TIME_LIMIT = 1200  # s for one case, which is over twice what the slowest needs


def measure_here(name):
    """Run a case in this process, and return the cells that it fills."""
    for public in sid.__all__:
        getattr(sid, public)  # jaxsid imports on first use, which is not to be timed.
    with warnings.catch_warnings(record=True) as caught:
        began = time.perf_counter()
        try:
            result, *outcomes = CASES[name].run()
        except Exception as error:
            traceback.print_exc()
            return {"failure": f"{type(error).__name__}: {error}"}
        seconds = time.perf_counter() - began - sum(UNTIMED_SECONDS)
    for one in caught:
        warnings.showwarning(one.message, one.category, one.filename, one.lineno)
    cells = {
        "result": result,
        "warnings": warning_marks(outcomes, caught),
        "seconds": seconds,
        "gib": peak_memory() / 1024,
    }
    gallery.draw(name, outcomes)
    return cells


def warning_marks(outcomes, python_warnings):
    """The codes of the diagnostics that are warnings, and the classes of Python's warnings."""
    diagnostics = [one for outcome in outcomes for one in outcome.diagnostics]
    codes = {f"`{one.code}`" for one in diagnostics if one.level == "warning"}
    classes = {f"Python's {one.category.__name__}" for one in python_warnings}
    return ", ".join(sorted(codes) + sorted(classes)) or "none"


def measure_in_process(name):
    try:
        cells, _ = in_process("run_measured", f"measure_here({name!r})", timeout=TIME_LIMIT)
    except subprocess.TimeoutExpired:
        return {"failure": f"There was no answer in {TIME_LIMIT} s."}
    except subprocess.CalledProcessError as error:
        return {"failure": f"The process ended with status {error.returncode}."}
    return cells


def table_row(case, cells):
    if "failure" in cells:
        message = cells["failure"].replace(f"{DATA}/", "")  # The docs name no machine's folders.
        message = " ".join(message.split()).replace("|", "\\|")
        return [case.task, f"**Failed.** {message}", case.reference, "", "", "", cells["commit"]]
    costs = [f"{cells['seconds']:.1f}", f"{cells['gib']:.2f}"]
    return [case.task, cells["result"], case.reference, cells["warnings"], *costs, cells["commit"]]


def main(names):
    if unknown := set(names) - set(CASES):
        sys.exit(f"No case is called {', '.join(unknown)}. Choose from: {', '.join(CASES)}")
    print(markdown_table(TITLE, [HEADINGS]), flush=True)
    failed, raw = [], {}
    for name in names or CASES:
        raw[name] = cells = measure_in_process(name) | {"commit": commit()}
        if "failure" in cells:
            failed.append(name)
        print(markdown_row(table_row(CASES[name], cells)), flush=True)
    earlier = json.loads((RESULTS / "measured.json").read_text())
    raw = {name: {"commit": earlier["commit"]} | x for name, x in earlier["results"].items()} | raw
    raw = {name: raw[name] for name in CASES if name in raw}
    keep_results("measured", raw)
    rows = [table_row(CASES[name], cells) for name, cells in raw.items()]
    table = markdown_table(TITLE, [HEADINGS, *rows])
    write_table("validation.md", "measured", table, is_stamped=False)
    if failed:
        sys.exit(f"These cases failed: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
