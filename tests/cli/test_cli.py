import json
import os
import subprocess
import sys

import numpy as np
import pytest
from rigs import disturbed, trials, wrong_forms
from rigs.cases import DUFFING, T, decay_record

import jaxsid as sid


def test_help_needs_no_jax():
    script = (
        "import sys, atexit; atexit.register(lambda: print('jax' in sys.modules)); import "
        "jaxsid.__main__"
    )
    found = subprocess.run(
        [sys.executable, "-c", script, "fit", "--help"], capture_output=True, text=True, check=True
    )
    assert "--report" in found.stdout and found.stdout.endswith("False\n")


@pytest.mark.long
def test_demo_fills_the_cache_and_overwrites_nothing(tmp_path):
    (tmp_path / "jaxsid-demo.png").write_text("mine")
    found = subprocess.run(
        [sys.executable, "-m", "jaxsid", "demo"],
        capture_output=True,
        text=True,
        check=True,
        cwd=tmp_path,
        env={k: v for k, v in os.environ.items() if "CACHE" not in k}
        | {"XDG_CACHE_HOME": str(tmp_path)},
    )
    assert (
        "0.509" in found.stdout
        and "Jaguar" in found.stdout
        and (tmp_path / "jaxsid-demo-2.png").exists()
    )
    assert (tmp_path / "jaxsid-demo.png").read_text() == "mine"
    assert any("linearize_block" in item.name for item in (tmp_path / "jaxsid").iterdir())


def test_inspect(run):
    code, out, _ = run("inspect run.csv --json")
    found = json.loads(out)
    assert code == 0 and found["fs"] == pytest.approx(500) and found["gaps"] == [[1.198, 1.4]]
    channel = found["channels"][0]
    assert channel["unit"] == "mm" and channel["peaks"][0] == pytest.approx(10.3, abs=0.5)
    assert "1 gap(s)" in run("inspect run.csv")[1]


@pytest.mark.long
def test_own_model_with_every_output(run, tmp_path):
    code, out, _ = run(
        "fit rig.py:model run.csv -o q=disp --bounds k3=0: --start c=2 --json --sample --draws "
        "200 --save f.jaxsid --report f.html"
    )
    found = json.loads(out)
    assert (
        code == 0
        and found["params"] == pytest.approx(DUFFING, rel=0.02)
        and found["posterior"]["divergences"] == 0
    )
    assert (
        sid.load("f.jaxsid").params == found["params"]
        and "NUTS" in (tmp_path / "f.html").read_text()
    )


@pytest.mark.long
def test_discover_goes_from_records_to_code_that_fits_again(run, tmp_path):
    draw = np.random.default_rng(0)
    forces = wrong_forms.random_forces(draw, 2) * [0.2, 1]
    levels = wrong_forms.noisy(draw, wrong_forms.respond(lambda q, v: 0 * q, 0.0, forces))
    t = np.arange(wrong_forms.SAMPLES) / wrong_forms.RATE
    for name, f, q in zip(("low", "high"), forces[:: wrong_forms.FINE].T, levels, strict=True):
        header = "time [s],f [N],q [m]"
        np.savetxt(f"{name}.csv", np.c_[t, f, q], delimiter=",", header=header, comments="")
    code, out, _ = run(
        "discover low.csv high.csv -i f --at f=q --json --code found.py --report found.html"
    )
    found = json.loads(out)
    assert code == 0
    assert [term["kind"] for term in found["terms"]] == ["Cubic"]
    assert "el.Cubic(" in (tmp_path / "found.html").read_text()
    code, out, _ = run("fit found.py:model high.csv --json")
    assert code == 0
    assert json.loads(out)["noise"][0]["q [m]"] == pytest.approx(0.01 * levels[1].std(), rel=0.05)


@pytest.mark.parametrize(
    ("line", "expected", "message"),
    [
        ("discover run.csv --at f=Disp", 2, "no input"),
        ("discover run.csv --code rig.py", 2, "--force"),
        ("fit duffing run.csv -o q=Disp --max-iterations 1", 3, ""),
        ("fit duffing absent.csv -o q=Disp", 2, "no such file"),
        ("fit dufing run.csv", 2, "Did you mean 'duffing'"),
        ("fit duffing run.csv", 2, "--output NAME=CHANNEL"),
        ("fit duffing run.csv -o q=Disp --start k=abc", 2, "not a number"),
        ("fit duffing run.csv -o q=Disp --start K3=1", 2, "Did you mean 'k3'"),
        ("fit duffing run.csv -o q=Disp --span 50:60", 2, "holds no samples"),
        ("fit duffing run.csv -o q=Disp --save run.csv --force", 2, "also an input"),
        ("fit duffing run.csv -o q=Disp --report rig.py", 2, "--force"),
        ("fit rig.py:other run.csv", 2, "it has 'model'"),
        ("fit run.csv:model run.csv", 2, "NameError"),
        ("fit duffing run.csv --method best", 2, "multiple-shooting"),
        ("inspect rig.py", 2, "Cannot read rig.py"),
    ],
)
def test_exit_codes_and_plain_errors(run, line, expected, message):
    code, _, error = run(line)
    assert code == expected and message in error and "Traceback" not in error


@pytest.mark.long
def test_overloaded_samples_can_be_dropped(run):
    y = decay_record().outputs["q"][:600].clip(-0.6, 0.6)
    np.savetxt("cut.csv", np.column_stack([T[:600], y]), "%.6f", ",", header="time,q", comments="")
    assert "Warning (clipped)" in run("fit rig.py:model cut.csv")[1]
    found = json.loads(run("fit rig.py:model cut.csv --drop-clipped --json")[1])
    assert not found["diagnostics"]
    assert found["params"]["k"] == pytest.approx(DUFFING["k"], abs=4 * found["stderr"]["k"])


@pytest.mark.long
def test_a_tones_band_can_be_excluded(run):
    record = trials.tone(np.random.default_rng(0), clean=False, hertz=1.08).data
    record.to_pandas().to_csv("hum.csv")
    command = "fit linear hum.csv --method spectral --band 0:2.5"
    assert "Warning (tone)" in run(command)[1]
    code, text, _ = run(command, "--exclude", "1.075:1.085")
    assert code == 0 and "Warning" not in text
    assert "only to --method spectral" in run("fit linear hum.csv --exclude 1:2")[2]


@pytest.mark.long
def test_filter_error_with_repeatability(run):
    for i, trial in enumerate(disturbed.ring_down(2, 0)):
        trial.data.to_pandas().to_csv(f"run{i}.csv")
    command = "fit linear run0.csv run1.csv --method filter-error --repeatability"
    found = json.loads(run(command, "--json")[1])
    assert found["params"]["k"] == pytest.approx(90, abs=3 * found["stderr"]["k"])
    assert found["modes"]["damping"][0] == pytest.approx(0.15 / 90**0.5, rel=0.1)
    assert len(found["repeatability"]["params"]) == 2 and found["repeatability"]["ratio"]["k"] < 3
    code, text, _ = run("fit linear run0.csv --parts 3")
    assert code == 0 and "Warning (disturbance)" in text and "Repeatability over 3 parts" in text
