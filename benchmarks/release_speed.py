"""This code beside the last release. Each has a process of its own, and they take turns by call."""

import contextlib
import json
import subprocess
import sys
from functools import partial

import numpy as np
from first_calls import environment, released
from measure import ROOT, timed

SILVERBOX = "Silverbox, all defaults"
FIRST_CALLS, REPEATS = 3, 40


def serve():
    """Fit what each line of the input names, and print the seconds, an estimate and its error."""
    import jax
    from rigs.every_method import CASES
    from silverbox_speed import _ours

    fits = {name: partial(case.fit, solver=None) for name, case in CASES.items()}
    fits[SILVERBOX] = _ours()
    for name, is_first in map(json.loads, sys.stdin):
        if is_first:
            jax.clear_caches()
        fit, seconds, _ = timed(fits[name], 0)
        print(json.dumps([seconds, fit.params["k"], fit.stderr["k"]]), flush=True)


def _worker(folder):
    command = [sys.executable, "-c", "from release_speed import serve; serve()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=environment(folder), **pipes)


def _ask(worker, name, is_first):
    print(json.dumps([name, is_first]), file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def _in_turns(workers, name, is_first, rounds):
    """Our median seconds, the median of theirs over ours, and the estimate's move in errors."""
    found = np.array([[_ask(one, name, is_first) for one in workers] for _ in range(rounds)])
    (ours, theirs), (new, old), (error, _) = found.T
    return np.median(ours), np.median(theirs / ours), abs(new - old).max() / error.min()


def beside_release(names=()):
    """Fits beside release 0.2.0. A gain is its time over ours, so more than 1 is faster"""
    from rigs.every_method import CASES

    rows = [["fit", "first call [s]", "gain", "repeated [ms]", "gain", "move, in standard errors"]]
    with released() as folder, contextlib.ExitStack() as stack:
        workers = [stack.enter_context(_worker(one)) for one in (ROOT, folder)]
        for name in names or [SILVERBOX, *CASES]:
            first, first_gain, _ = _in_turns(workers, name, True, FIRST_CALLS)
            again, gain, move = _in_turns(workers, name, False, REPEATS)
            times = [f"{first:.1f}", f"{first_gain:.2f}", f"{1e3 * again:.0f}", f"{gain:.2f}"]
            rows.append([name, *times, f"{move:.3f}"])
    return rows
