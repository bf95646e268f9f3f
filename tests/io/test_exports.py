"""What is exported comes back, harms no spreadsheet, and replaces nothing that should be kept."""

import csv
import subprocess
import sys

import numpy as np
import pytest
import pyuff
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxsid as sid
from jaxsid._io.writing_modes import write_modes

seeded = settings(max_examples=250, derandomize=True, deadline=None, database=None)

AWKWARD = [
    "=1+1",
    "@SUM(A1)",
    "+X",
    "-Z",
    "-1",
    "1",
    "2",
    "12.z",
    "7.rx",
    "damping",
    "Mode",
    "mode",
]
AWKWARD += ["modal_mass", "NONE", "a b", " a", "a;b", "'a", "'=a", "%20", "#1", "x" * 90, "a (g)"]
NAMES = st.lists(
    st.sampled_from(AWKWARD)
    | st.text(min_size=1, max_size=6)
    | st.text("=+-@',;\"\t\n %.a1z", min_size=1, max_size=4),
    min_size=1,
    max_size=5,
    unique=True,
)


def modes_at(names):
    shapes = np.random.default_rng(len(names)).uniform(0.1, 1, (len(names), 2)) * [1, -1]
    sigmas = {"frequency_sigma": 0.01, "shape_sigma": 0.02, "damping_sigma": 1e-4}
    by_name = dict(zip(names, shapes, strict=True))
    return sid.Modes([5, 12], by_name, damping=[0.01, 0.02], modal_mass=[2, 3], **sigmas)


@pytest.mark.parametrize("suffix", [".csv", ".uff"])
@seeded
@given(names=NAMES)
@example(names=["1", "2", "3", "4"])
@example(names=["u", "v", "w", "x"])
@example(names=["2", "1"])
def test_any_names_come_back_with_their_shapes(tmp_path_factory, suffix, names):
    path, modes = tmp_path_factory.getbasetemp() / f"modes{suffix}", modes_at(names)
    write_modes(modes, path)
    back = sid.read_modes(path)
    assert set(back.shapes) == set(names)
    for name in names:
        np.testing.assert_allclose(back.shapes[name], modes.shapes[name], rtol=1e-5)
    np.testing.assert_allclose(back.modal_mass, [2, 3])


@seeded
@given(names=NAMES)
def test_no_cell_is_a_formula_whichever_delimiter_a_spreadsheet_takes(tmp_path_factory, names):
    path = tmp_path_factory.getbasetemp() / "cells.csv"
    write_modes(modes_at(names), path)
    for delimiter in ",;\t":
        with path.open(encoding="utf-8", newline="") as file:
            headings, *body = csv.reader(file, delimiter=delimiter)
        assert len(body) == 2
        assert not [cell for cell in headings if cell.lstrip().startswith(tuple("=+-@"))]
    assert np.isfinite(np.loadtxt(path, delimiter=",", skiprows=1, encoding="utf-8")).all()


def test_pyuff_reads_a_file_with_awkward_names(tmp_path):
    modes = modes_at(["=1+1", "a b", "x" * 90])
    write_modes(modes, tmp_path / "a.uff")
    first, second, *names = pyuff.UFF(str(tmp_path / "a.uff")).read_sets()
    assert (first["freq"], second["freq"]) == (5, 12)
    assert {one["type"] for one in names} == {82}


FULL_DISK = """
import resource, signal, sys
import jaxsid as sid
from jaxsid._io.writing_modes import write_modes

sigmas = dict(frequency_sigma=1, shape_sigma=1, damping_sigma=1)
modes = sid.Modes([5], {"a": [1]}, damping=[0.01], **sigmas)
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (20, -1))
try:
    write_modes(modes, sys.argv[1])
except sid.InputError as error:
    print(isinstance(error, OSError), error)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on a file's size")
def test_a_full_disk_names_the_file_and_keeps_the_old_one(tmp_path):
    (path := tmp_path / "modes.csv").write_text("old")
    run = subprocess.run(
        [sys.executable, "-B", "-c", FULL_DISK, path], capture_output=True, text=True
    )
    assert run.stdout.startswith(f"True Cannot write {path}: File too large. Free some space")
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["a.csv", "a.html", "a.png", "a.gif"])
def test_a_read_only_file_is_kept(name, tmp_path):
    (path := tmp_path / name).write_text("old")
    path.chmod(0o444)
    modes, geometry = modes_at(["1.z", "2.z"]), sid.Geometry({1: 0, 2: 1})
    writers = {"a.csv": lambda: write_modes(modes, path), "a.html": lambda: modes.report(path)}
    with pytest.raises(sid.InputError, match=f"{name}: it is read-only"):
        writers.get(name, lambda: modes.plot_shapes(geometry, path))()
    assert path.read_text() == "old"
