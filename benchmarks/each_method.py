"""Record what each method gives on one oscillator, or compare that with what was recorded.

Usage: python benchmarks/each_method.py [--record] [NAME ...]

The estimates, errors, diagnostics, times and counts of compilations are kept in
results/each_method.json. Record them anew only when a result is meant to change.
"""

import json
import sys

import jax
import numpy as np
from measure import RESULTS, keep_results, markdown_row, timed
from rigs.every_method import CASES, SOLVER


def numbers(fit):
    return {
        "estimates": [float(fit.params[name]) for name in fit.names],
        "errors": [float(fit.stderr[name]) for name in fit.names],
        "diagnostics": sorted(one.code for one in fit.diagnostics),
    }


def measured(case):
    """With the default solver; and with fixed steps, whose results no choice of ours can move."""
    compiled = []

    def listen(event, duration, **details):
        compiled.append(event.endswith("backend_compile_duration"))

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    fit, first, again = timed(lambda: case.fit(solver=None))
    jax.monitoring.unregister_event_duration_listener(listen)
    costs = {"first": first, "again": again, "compilations": sum(compiled)}
    return {"default": numbers(fit), "fixed": numbers(case.fit(solver=SOLVER)), **costs}


def change(old, new):
    """The largest move of an estimate or of its error, in standard errors."""
    moves = (np.subtract(new[key], old[key]) / old["errors"] for key in ("estimates", "errors"))
    return max(np.abs(move).max() for move in moves)


def comparison(old, new):
    changes = [f"{change(old[solver], new[solver]):.1e}" for solver in ("fixed", "default")]
    is_alike = all(
        old[key]["diagnostics"] == new[key]["diagnostics"] for key in ("fixed", "default")
    )
    times = [f"{new[key] / old[key]:.2f}" for key in ("first", "again")]
    counts = f"{old['compilations']} to {new['compilations']}"
    return [*changes, "the same" if is_alike else "CHANGED", *times, counts]


def main(*arguments):
    if arguments == ("--record",):
        keep_results("each_method", {name: measured(case) for name, case in CASES.items()})
        return
    recorded = json.loads((RESULTS / "each_method.json").read_text())["results"]
    moves = ["move with fixed steps", "with the default solver"]
    print(markdown_row(["method", *moves, "diagnostics", "first time", "repeated", "compilations"]))
    for name in arguments or CASES:
        print(markdown_row([name, *comparison(recorded[name], measured(CASES[name]))]), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
