"""Timing, running part of a benchmark in a process of its own, and writing tables into the docs."""

import json
import os
import re
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("JAXSID_DATA", ROOT.parent / "shared" / "data"))
RESULTS = ROOT / "benchmarks" / "results"
FOLDERS = [str(ROOT / folder) for folder in ("benchmarks", "examples", "docs")]
sys.path[:0] = FOLDERS


def timed(function, repeats=3):
    """Its result, the seconds of the first call, and the least of the later ones."""
    seconds = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - began)
    return result, seconds[0], min(seconds[1:] or seconds)


def in_turns(functions, rounds):
    """By name, the least seconds of each. They take turns, and so meet the same load."""
    times = [[timed(function, 0)[1] for function in functions.values()] for _ in range(rounds)]
    return dict(zip(functions, map(min, zip(*times, strict=True)), strict=True))


def in_process(module, call, *, timeout=None, **variables):
    """The value of the expression `call` in a new interpreter, and the seconds that took in all."""
    code = f"import json; from {module} import *; print(json.dumps({call}))"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(FOLDERS)} | variables
    began = time.perf_counter()
    run = subprocess.run(
        [sys.executable, "-c", code],
        env=environment,
        stdout=subprocess.PIPE,
        check=True,
        text=True,
        timeout=timeout,
    )
    return json.loads(run.stdout.splitlines()[-1]), time.perf_counter() - began


def peak_memory():
    """The most that this process has held, in MiB. `getrusage` would count its parent's too."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def compared(note, *entries):
    """A table. Each entry is a name, the seconds of the first run and of a repeat, and a note."""
    ours = entries[0][2]
    return [
        ["tool", "first run [s]", "repeated [s]", "times jaxsid's", note],
        *([name, f"{a:.2f}", f"{b:.3g}", f"{b / ours:.1f}", c] for name, a, b, c in entries),
    ]


def commit():
    def git(*arguments):
        run = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True)
        return run.stdout.strip()

    has_changed = git("status", "--porcelain", "jaxsid")
    return git("rev-parse", "--short", "HEAD") + ("-dirty" if has_changed else "")


def keep_results(name, results):
    """Write them to results/NAME.json, with the commit and the JAX that made them."""
    made = {"commit": commit(), "jax": version("jax"), "cores": os.cpu_count(), "results": results}
    (RESULTS / f"{name}.json").write_text(json.dumps(made, indent=1) + "\n")


def markdown_row(cells):
    return "| " + " | ".join(map(str, cells)) + " |"


def markdown_table(title, rows):
    """A table under its title. The first row holds the headings."""
    headings, *body = rows
    lines = map(markdown_row, [headings, ["---"] * len(headings), *body])
    return f"**{title}**\n\n" + "\n".join(lines)


def write_table(page, name, table, is_stamped=True):
    """Put the table between `<!-- name -->` and `<!-- end -->` in that page of the docs."""
    path = ROOT / "docs" / page
    stamp = f"\n\n*Made at commit {commit()}.*" if is_stamped else ""
    marked = f"<!-- {name} -->\n{table}{stamp}\n<!-- end -->"
    old = path.read_text("utf-8")
    new = re.sub(f"<!-- {name} -->.*?<!-- end -->", lambda _: marked, old, flags=re.DOTALL)
    path.write_text(new, "utf-8")
