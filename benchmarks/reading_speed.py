"""Reading large files."""

import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import in_process, in_turns

import jaxsid as sid

ROWS = 2_000_000


def write_csv(path, stamps=False, footer=""):
    values = np.random.default_rng(0).standard_normal((100_000, 8))
    rows = [",".join(f"{value:.6f}" for value in row) for row in values.tolist()]
    if stamps:
        times = (np.datetime64("2026-03-04T10:00:00.000") + np.arange(ROWS)).astype(str)
    else:
        times = (f"{i / 1000:.3f}" for i in range(ROWS))
    with path.open("w") as file:
        file.write("time," + ",".join("abcdefgh") + "\n")
        file.writelines(f"{time},{rows[i % len(rows)]}\n" for i, time in enumerate(times))
        file.write(footer)
    return str(path)


def peak_memory():
    """In MiB. Unlike `getrusage`, this does not count the parent process."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def memory_taken(reader, path):
    """By reading, beyond the imports."""
    before = peak_memory()
    assert len(reader(path)) == ROWS
    return peak_memory() - before


def large_csv():
    """Reading a CSV file of 2 million rows, with time and 8 channels"""
    with tempfile.TemporaryDirectory() as folder:
        files = {
            "plain": write_csv(Path(folder, "plain.csv")),
            "a footer": write_csv(Path(folder, "footer.csv"), footer="End of data\nMean,0.0\n"),
            "clock stamps": write_csv(Path(folder, "stamps.csv"), stamps=True),
        }
        jobs = {name: lambda path=path: sid.read(path) for name, path in files.items()}
        calls = {name: f"memory_taken(sid.read, {path!r})" for name, path in files.items()}
        jobs["plain, by pandas"] = lambda: pd.read_csv(files["plain"])
        calls["plain, by pandas"] = f"memory_taken(pd.read_csv, {files['plain']!r})"
        seconds = in_turns(jobs, 3)
        memory = {name: in_process("reading_speed", call)[0] for name, call in calls.items()}
    rows = [["file", "time [s]", "times the plain one's", "memory [MiB]", "times the plain one's"]]
    for name, time in seconds.items():
        slower, larger = time / seconds["plain"], memory[name] / memory["plain"]
        rows.append([name, f"{time:.2f}", f"{slower:.2f}", f"{memory[name]:.0f}", f"{larger:.2f}"])
    return rows
