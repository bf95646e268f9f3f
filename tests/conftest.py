import contextlib
import os
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from rigs.cases import T, decay_record

import jaxsid  # noqa: F401 (64-bit floats, before any test makes an array)
from jaxsid._cli.main import main

os.environ["MPLBACKEND"] = "Agg"
DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
MODEL = """
import jaxsid as sid
rhs = lambda t, x, u, p: (x[1], -p["c"] * x[1] - p["k"] * x[0] - p["k3"] * x[0] ** 3)
model = sid.Model(rhs, states=["q", "v"])
params = {"c": 1.0, "k": 3900.0, "k3": 0.0}
"""


@pytest.fixture(scope="session", autouse=True)
def _share_compiled_code(tmp_path_factory):
    """Among this run's workers and the processes that they start."""
    folder = tmp_path_factory.getbasetemp()
    folder = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "compiled"
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.1,
    }
    for name, value in settings.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


@pytest.fixture(scope="session")
def data():
    """The folder of public measurements; docs/validation.md says where each is published."""
    if not DATA.is_dir():
        reason = "the public data sets are not in ../shared/data"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return DATA


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `jaxsid` in this process and in `tmp_path`. It gives the exit code and both outputs."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxsid._cli.settings.use_compilation_cache", lambda: None)
    monkeypatch.setattr("warnings.formatwarning", warnings.formatwarning)

    def run(line, *more):
        monkeypatch.setattr(sys, "argv", ["jaxsid", *line.split(), *map(str, more)])
        with pytest.raises(SystemExit) as end:
            main()
        return end.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def run(command, tmp_path):
    """Runs the command in a folder with a record and a model."""
    kept = np.r_[:600, 700:1000]
    np.savetxt(
        "run.csv",
        np.column_stack([T, decay_record().outputs["q"]])[kept],
        "%.6f",
        ",",
        header="time,Disp [mm]",
        comments="",
    )
    (tmp_path / "rig.py").write_text(MODEL)
    return command


@pytest.fixture
def compilations():
    """A context manager that lists the compilations made inside it."""

    @contextlib.contextmanager
    def counting():
        seen = []

        def listen(event, duration, **details):
            if event.endswith("backend_compile_duration"):
                seen.append(details.get("fun_name"))

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return counting


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    yield
    jax.clear_caches()
