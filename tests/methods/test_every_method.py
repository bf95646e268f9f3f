"""One structure through every method; each result prints, plots, saves, loads and reports."""

import functools
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from rigs import trials
from rigs.cases import DUFFING, FORCED, FREE, assert_close, assert_within, decay_record, near
from scipy.signal import lsim

import jaxsid as sid
from jaxsid import elements as el

STRUCTURE = el.oscillator("duffing")
TRUTH = {"c": 1.0, "k": 40.0}
START = {"m": sid.Fixed(1.0), "c": sid.Param(1.3, lower=0), "k": 45.0, "k3": sid.Fixed(0.0)}
T = np.arange(4000) / 20
FORCE = np.random.default_rng(0).standard_normal(len(T))
STATES = lsim(([[0, 1.0], [-40, -1]], [[0], [1.0]], np.eye(2), np.zeros((2, 1))), FORCE, T)[1]
RECORD = sid.signal.add_noise(
    sid.Record(
        t=T,
        inputs={"f": FORCE},
        outputs=dict(zip("qv", STATES.T, strict=True)),
        hold="linear",
        units={"q": "m"},
        labels={"q": "<b>$x_$"},
    ),
    0.01,
)
RUNS = {
    "output error": (RECORD[:500], START, sid.OutputError()),
    "filter error": (RECORD[:500], START, sid.FilterError()),
    "shooting": (RECORD[:500], START, sid.MultipleShooting()),
    "quasilinearization": (RECORD[:500], START, sid.Quasilinearization()),
    "single step": (RECORD[:500], START, sid.SingleStep("rk4")),
    "multistep": (RECORD[:500], START, sid.MultiStep(2)),
    "spectral": (
        RECORD,
        START | {"psd": 0.2},
        sid.Spectral({"f": sid.WhiteNoise("psd")}, segments=2),
    ),
    "response error": (
        sid.FrequencyResponse.from_records(RECORD, block=1000),
        START,
        sid.ResponseError(),
    ),
    "modal": (
        sid.Modes([40**0.5 / 2 / np.pi], frequency_sigma=0.01),
        START | {"c": sid.Fixed(1.0)},
        sid.Modal(),
    ),
}
RELOAD = """
import json, sys, jaxsid as sid
found = {}
for path in sys.argv[1:]:
    fit = sid.load(path)
    fit.report(path + ".html")
    found[path] = [str(fit), fit.params, fit.covariance.tolist(), len(fit.history)]
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def fitted():
    @functools.cache
    def fit(name):
        data, params, method = RUNS[name]
        return sid.fit(STRUCTURE, data, params, method=method)

    return fit


@pytest.mark.long
@pytest.mark.parametrize("name", RUNS)
def test_it_fits_prints_plots_saves_and_goes_on(name, fitted, tmp_path):
    fit, method, path = fitted(name), RUNS[name][2], tmp_path / name
    assert fit.converged and type(method).__name__ in str(fit) and "<table" in fit._repr_html_()
    assert_within(fit, TRUTH) if name == "spectral" else assert_close(fit, TRUTH, 0.2)
    assert fit.plot(path.with_suffix(".png")).axes
    fit.save(path)
    again = sid.load(path, STRUCTURE)
    assert again.validate(RECORD[600:900], skip=20).nrmse["q"] < 0.3
    if "step" not in name:
        assert again.profile("k", points=5).interval() == pytest.approx(fit.interval("k"), rel=0.02)


@pytest.mark.long
def test_every_result_reports_the_same_in_another_process(fitted, tmp_path):
    expected = {}
    for name in RUNS:
        fit, path = fitted(name), tmp_path / name
        fit.report(path.with_suffix(".page"))
        page = path.with_suffix(".page").read_text()
        assert "data:image/png" in page and "<b>$" not in page and "http:" not in page
        fit.save(path)
        expected[str(path)] = [str(fit), fit.params, fit.covariance.tolist(), len(fit.history)]
    assert "&lt;b&gt;$x_$ [m]" in (tmp_path / "output error.page").read_text()
    run = subprocess.run(
        [sys.executable, "-c", RELOAD, *expected], capture_output=True, text=True, check=True
    )
    assert json.loads(run.stdout) == expected
    assert all(
        Path(path + ".html").read_text() == Path(path).with_suffix(".page").read_text()
        for path in expected
    )


@pytest.mark.long
def test_nifo_prints_plots_reports_and_fits(tmp_path):
    result = sid.nifo(STRUCTURE, RECORD, block=400)
    assert "unsupported" in str(result) and result.plot(tmp_path / "nifo.png").axes
    result.report(tmp_path / "nifo.html")
    assert_close(result.fit(), TRUTH, 0.01)


def rich_fit():
    """The fit in tests/saved/version_1.jaxsid."""
    params = START | {
        "c": sid.Param(1.3, prior=dist.LogNormal(0.0, 1.0)),
        "k": sid.Param(45.0, lower=0, per_record=True),
    }
    return sid.fit(
        STRUCTURE,
        [RECORD[:100].replace(x0="rest"), RECORD[200:280]],
        params,
        solver=sid.Solver(substeps=3),
    )


@pytest.mark.long
def test_version_1_opens_whole_and_goes_on(tmp_path):
    old, new = (
        sid.load(Path(__file__).parents[1] / "saved" / "version_1.jaxsid", STRUCTURE),
        rich_fit(),
    )
    assert_close(old, new.params, 1e-5)
    np.testing.assert_allclose(old.covariance, new.covariance, rtol=1e-3)
    assert old.names == ("c", "k[0]", "k[1]") and old.x0[0] == {"q": 0, "q.v": 0} and old.history
    np.testing.assert_allclose(
        old.simulate()[1].outputs["q"], new.simulate()[1].outputs["q"], atol=1e-6
    )
    assert old.laplace().log_evidence == pytest.approx(new.laplace().log_evidence, abs=0.01)
    old.save(tmp_path / "again")
    assert str(sid.load(tmp_path / "again")) == str(old)


def mixed_fit():
    """With what version 2 added: levels by sample, excluded bands, and a note."""
    [decay] = trials.in_time(None, "correlated", False, False, 1, seed=0)
    level = np.linspace(0.011, 0.013, len(decay.data))
    ambient = trials.tone(np.random.default_rng(0), clean=False, hertz=2.0).data[:1000]
    params = trials.DECAY | {"m": sid.Fixed(1.0), "psd": 3.0}
    params |= {name: sid.Param(params[name], per_record=True) for name in ("c", "k")}
    params["k3"] = sid.Fixed(0.0)
    decay = sid.Record(
        t=decay.data.t[:100],
        inputs={"f": np.zeros(100)},
        outputs={"q": decay.data.outputs["q"][-100:]},
        sigma={"q": level[:100]},
    )
    methods = [sid.OutputError(), sid.Spectral(trials.WHITE, band=(0, 2.5), exclude=[(1.9, 2.1)])]
    return sid.fit(FORCED, [decay, ambient], params, method=methods)


@pytest.mark.long
def test_version_2_opens_whole_and_goes_on():
    old, new = (
        sid.load(Path(__file__).parents[1] / "saved" / "version_2.jaxsid", FORCED),
        mixed_fit(),
    )
    np.testing.assert_allclose(old.covariance, new.covariance, rtol=1e-2, atol=1e-8)
    np.testing.assert_allclose(old.interval("k"), new.interval("k"), rtol=1e-4)
    assert [(one.code, one.level) for one in old.diagnostics] == [("correlated_residuals", "note")]
    assert not old.alternatives and str(old.noise_stderr) == str(old.stderr)
    assert old.profile("psd", points=5).interval() == pytest.approx(new.interval("psd"), rel=0.05)


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    fit, path = sid.fit(FREE, decay_record(samples=300), near(DUFFING)), tmp_path / "fit"
    fit.save(path)
    before = path.read_bytes()

    def full_disk(*args, **options):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(np.lib.format, "write_array", full_disk)
        fit.save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]

    with pytest.raises(sid.InputError, match="without its model"):
        sid.load(path).simulate()
    with pytest.raises(sid.InputError, match="made with the states"):
        sid.load(path, STRUCTURE)
    with zipfile.ZipFile(tmp_path / "future", "w") as archive:
        archive.writestr("fit.json", '{"format": "jaxsid fit", "version": 99}')
    with pytest.raises(sid.InputError, match="Upgrade jaxsid"):
        sid.load(tmp_path / "future")
    path.write_bytes(before[:-200])
    with pytest.raises(sid.InputError, match="cut short"):
        sid.load(path)


@pytest.mark.long
def test_a_network_loads_as_arrays_or_in_its_own_class(tmp_path):
    params = {"net": eqx.nn.MLP(2, 1, 2, 1, activation=jax.nn.tanh, key=jax.random.key(0))}
    model = sid.Model(lambda t, x, u, p: (x[1], p["net"](x)), states=["q", "v"])
    fit = sid.fit(model, RECORD[:50], params, max_iterations=2)
    fit.save(tmp_path / "net")
    np.testing.assert_array_equal(
        sid.load(tmp_path / "net").params["net"][0], fit.params["net"].layers[0].weight
    )
    again = sid.load(tmp_path / "net", model, params=params)
    np.testing.assert_array_equal(again.simulate().outputs["q"], fit.simulate().outputs["q"])
