"""What a user waits for: each job in a fresh process, with this code and with the last release."""

import contextlib
import importlib
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict

import numpy as np
from measure import FOLDERS, ROOT, timed
from rigs import first_jobs

RELEASE = "a38f7c3"  # 0.2.0
# A moment in which several go on counts for the first of them.
PHASES = ("importing", "compiling", "tracing")
_EVENTS = {
    "jaxpr_trace_duration": "tracing",
    "jaxpr_to_mlir_module_duration": "tracing",
    "backend_compile_duration": "compiling",
}


@contextlib.contextmanager
def released():
    """A folder that holds the release's package."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxsid"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def environment(folder):
    """For a process that imports jaxsid from that folder, and finds nothing compiled on disk."""
    paths = {"PYTHONPATH": os.pathsep.join([str(folder), *FOLDERS]), "PYTHONSAFEPATH": "1"}
    return os.environ | paths | {"JAX_ENABLE_COMPILATION_CACHE": "0"}


def with_package(folder, module, call):
    """The value of the expression `call`, in a new process with the jaxsid of that folder."""
    code = f"import json; from {module} import *; print(json.dumps({call}))"
    output = subprocess.check_output([sys.executable, "-c", code], env=environment(folder))
    return json.loads(output.splitlines()[-1])


def _record_imports(spans):
    machinery = importlib._bootstrap
    load = machinery._find_and_load_unlocked

    def timed_load(*arguments):
        began = time.time()
        try:
            return load(*arguments)
        finally:
            spans["importing"].append((began, time.time()))

    machinery._find_and_load_unlocked = timed_load


def _record_compiling(spans):
    import jax

    def listen(event, began, ended, **details):
        spans[_EVENTS.get(event.rpartition("/")[2])].append((began, ended))

    jax.monitoring.register_event_time_span_listener(listen)


def _split(spans, began, ended):
    """The seconds of each phase, and then of the rest."""
    moments = np.arange(began, ended, 1e-3)
    is_open, seconds = np.ones(len(moments), bool), []
    for phase in PHASES:
        before = is_open.sum()
        for first, last in np.searchsorted(moments, np.reshape(spans[phase], (-1, 2))):
            is_open[first:last] = False
        seconds.append(1e-3 * (before - is_open.sum()))
    return [*seconds, 1e-3 * is_open.sum()]


def measure(name, repeats):
    """Call it in a fresh process."""
    given, spans, job = first_jobs.data(), defaultdict(list), first_jobs.JOBS[name]
    warnings.simplefilter("ignore")
    _record_imports(spans)
    began = time.time()
    import jaxsid as sid

    _record_compiling(spans)
    result = [float(number) for number in job(sid, given)]
    phases, programs = _split(spans, began, time.time()), len(spans["compiling"])
    again = timed(lambda: job(sid, given), 0)[1] if repeats else None
    recompiled = len(spans["compiling"]) - programs
    return {"phases": phases, "result": result, "again": again, "recompiled": recompiled}


def first_calls(names=()):
    """First calls in fresh processes [s]. A gain is release 0.2.0's time over ours"""
    header = ["call", "importing", "tracing", "compiling", "running", "in all", "again"]
    rows = [[*header, "gain in all", "gain after imports", "move of the result"]]
    with released() as folder:
        for name in names or first_jobs.JOBS:
            ours = with_package(ROOT, "first_calls", f"measure({name!r}, True)")
            importing, compiling, tracing, running = ours["phases"]
            total = sum(ours["phases"])
            row = [name, *(f"{x:.1f}" for x in (importing, tracing, compiling, running, total))]
            row.append(f"{ours['again']:.2f}" + ", compiling again" * bool(ours["recompiled"]))
            gains = [""] * 3
            if name not in first_jobs.NEW:
                theirs = with_package(folder, "first_calls", f"measure({name!r}, False)")
                move = abs(ours["result"][0] - theirs["result"][0]) / ours["result"][1]
                after_imports = sum(theirs["phases"][1:]) / (total - importing)
                gains = [f"{x:.2f}" for x in (sum(theirs["phases"]) / total, after_imports, move)]
            rows.append(row + gains)
            print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    return rows


def draws_a_second(kind):
    """The least effective sample size, over the seconds of running alone."""
    import jaxsid as sid

    spans = defaultdict(list)
    _record_imports(spans)
    _record_compiling(spans)
    fit = getattr(first_jobs, f"{kind}_fit")(sid, first_jobs.data())
    began = time.time()
    posterior = fit.sample()
    return float(min(posterior.ess.values()) / _split(spans, began, time.time())[-1])


def sampling_rates():
    """Effective draws a second by `sample`, without importing, tracing or compiling"""
    rows = [["data", "this code", "release 0.2.0", "gain"]]
    with released() as folder:
        for kind in ("record", "response"):
            call = f"draws_a_second({kind!r})"
            ours, theirs = (with_package(one, "first_calls", call) for one in (ROOT, folder))
            rows.append([f"a {kind}", f"{ours:,.0f}", f"{theirs:,.0f}", f"{ours / theirs:.1f}"])
    return rows
