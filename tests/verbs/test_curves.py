"""Backbones and forced responses, of models and from data, against closed forms and SciPy."""

import json

import jax
import numpy as np
import pytest
import scipy.io
from rigs import nonlinear as rigs
from rigs.cases import codes
from scipy.special import ellipk

import jaxsid as sid
from jaxsid import elements as el

DUFFING = el.oscillator("duffing")


def curve(params=rigs.TRUTH, **options):
    options = {"harmonics": 7, "points": 400} | options
    return sid.forced_response(DUFFING, params, rigs.BAND, {"f": rigs.FORCE}, **options)


@pytest.mark.long
def test_the_backbone_is_the_elliptic_integral():
    found = sid.backbone(DUFFING, {"m": 1.0, "c": 0.0, "k": 1.0, "k3": 1.0}, np.linspace(0.1, 3, 9))
    squares = found.peak**2
    exact = np.sqrt(1 + squares) / (4 * ellipk(squares / (2 * (1 + squares))))
    np.testing.assert_allclose(found.frequency, exact, rtol=1e-8)
    assert np.abs(found.damping).max() < 1e-12 and not found.diagnostics


@pytest.mark.long
def test_a_higher_mode_its_damping_and_its_derivative():
    parts = [el.Rayleigh(beta=0.01), el.Cubic("x1", None, "k3")]
    chain = el.shear_building([1.0, 1.0], ["k", "k"], more=parts)

    def second(k3):
        return sid.backbone(chain, {"k": 4.0, "k3": k3}, [1e-4, 0.5], output="x2", mode=2)

    speed = 1 + 5**0.5
    np.testing.assert_allclose(second(1.0).frequency[0], speed / (2 * np.pi), rtol=1e-7)
    np.testing.assert_allclose(second(1.0).damping[0], 0.005 * speed, rtol=1e-6)
    slope = jax.grad(lambda k3: second(k3).frequency[1])(1.0)
    assert slope == pytest.approx(
        (second(1.001).frequency - second(0.999).frequency)[1] / 0.002, 1e-5
    )
    with pytest.raises(sid.InputError, match="mode 3"):
        sid.backbone(chain, {"k": 4.0, "k3": 0.0}, [1.0, 2.0], output="x2", mode=3, harmonics=7)


@pytest.mark.long
def test_the_forced_response_has_scipys_branches_and_two_folds():
    found = curve()
    y = found.amplitude * np.exp(1j * found.phase)
    first, last = np.flatnonzero(~found.stable)[[0, -1]]
    assert not found.stable[first : last + 1].any() and not found.diagnostics
    np.testing.assert_allclose(found.frequency[[first, last]], found.folds, rtol=1e-3)
    for branch in (np.arange(0, first - 25, 12), np.arange(399, last + 15, -12)):
        swept = rigs.sweep(found.frequency[branch], cycles=120, rtol=1e-9)
        np.testing.assert_allclose(y[branch], swept, rtol=1e-4)
    # Sweeps jump between 0.5% before and 0.5% after each fold.
    down, up = found.folds
    high = np.abs(rigs.sweep([*np.linspace(0.17, 0.995 * down, 20), 1.005 * down]))[-2:]
    low = np.abs(rigs.sweep([*np.linspace(0.22, 1.005 * up, 12), 0.995 * up]))[-2:]
    assert high[0] > 3 > 1 > high[1] and low[0] < 1.2 < 2 < low[1]


@pytest.mark.long
def test_derivatives_match_differences_through_the_folds():
    def values(k3):
        found = curve(rigs.TRUTH | {"k3": k3})
        return jax.numpy.stack([found.frequency, found.amplitude, found.phase])

    slopes, differences = jax.jacfwd(values)(0.1), (values(0.10001) - values(0.09999)) / 2e-5
    np.testing.assert_allclose(slopes, differences, atol=1e-5 * np.abs(differences).max())
    with pytest.raises(sid.InputError, match="harmonics"):
        jax.jit(lambda k3: curve(rigs.TRUTH | {"k3": k3}, harmonics=None).amplitude)(0.1)


@pytest.mark.long
def test_a_contact_has_no_false_folds():
    parts = [el.Mass("q", 1.0), el.Spring("q", None, 1.0), el.Damper("q", None, 0.05)]
    model = sid.Structure([*parts, el.Force("q", "f"), el.Contact("q", None, 3.0, 1.0)])
    found = sid.forced_response(model, {}, (0.1, 0.3), {"f": 0.2}, harmonics=7)
    assert len(found.folds) == 2 and np.abs(np.diff(1 * found.stable)).sum() == 2


@pytest.mark.long
def test_a_branch_that_leaves_the_band_is_named():
    assert codes(
        sid.forced_response(DUFFING, rigs.TRUTH, (0.1, 0.2), {"f": 0.25}, harmonics=7, points=400)
    ) == {"not_converged"}


@pytest.mark.parametrize(
    "band, inputs, message",
    [((0, 1), {"f": 1}, "positive"), ((1, 2), {"g": 1}, "no input 'g'"), ((1, 2), 1.0, "by name")],
)
def test_a_forced_response_that_cannot_be(band, inputs, message):
    with pytest.raises(sid.InputError, match=message):
        sid.forced_response(DUFFING, rigs.TRUTH, band, inputs)


@pytest.mark.long
@pytest.mark.parametrize(
    "link", [el.Elastoplastic("q", None, 1.0, 0.5), el.Dahl("q", None, 1.0, 0.5)], ids=repr
)
def test_hysteresis_against_a_long_simulation(link):
    parts = [el.Mass("q", 1.0), el.Spring("q", None, 1.0), el.Damper("q", None, 0.1), link]
    model = sid.Structure([*parts, el.Force("q", "f")])
    found = sid.forced_response(model, {}, (0.1, 0.3), {"f": 0.4}, points=40, harmonics=7)
    assert found.stable.all() and np.isfinite(found.amplitude).all()
    angles = 2 * np.pi * np.arange(64 * 60) / 64
    for i in (10, np.argmax(found.amplitude), 30):
        test = sid.Record(fs=64 * found.frequency[i], inputs={"f": 0.4 * np.cos(angles)}, x0="rest")
        q = sid.simulate(model, test, {}).outputs["q"][-128:-64]
        steady = 2 * np.mean(q * np.exp(-1j * angles[:64]))
        assert abs(found.amplitude[i] * np.exp(1j * found.phase[i]) / steady - 1) < 3e-3


@pytest.mark.long
def test_a_fit_and_a_posterior_give_bands():
    record = rigs.ring_down(np.random.default_rng(0))
    model = el.oscillator("roll", drive=None)
    fit = sid.fit(model, record, rigs.DECAY | {"m": sid.Fixed(1.0)})
    amplitudes = np.array([0.01, 0.5, 0.9])
    found = sid.backbone(model, fit, amplitudes, harmonics=7)
    assert found.frequency_sigma[0] == pytest.approx(fit.modes().frequency_sigma[0], rel=0.02)
    assert (
        np.abs(found.frequency - rigs.true_backbone(amplitudes)[0]) < 4 * found.frequency_sigma
    ).all()
    drawn = sid.backbone(model, fit.laplace(), amplitudes, harmonics=7)
    np.testing.assert_allclose(drawn.damping_sigma, found.damping_sigma, rtol=0.4)


@pytest.mark.long
@pytest.mark.parametrize("colour", [0.0, 0.9])
def test_bands_from_ring_downs_cover_the_truth_up_to_the_ends(colour):
    covered = np.array([rigs.decay_trial(seed, colour) for seed in range(20)])
    assert covered.mean() > 0.88 and covered[..., [0, -1]].mean() > 0.8


def test_each_mode_of_a_ring_down_has_its_backbone(tmp_path):
    t = np.arange(4000) / 100
    y = np.exp(-0.1 * t) * np.cos(10 * t) + 0.6 * np.exp(-0.15 * t) * np.sin(30 * t) + 0.3
    record = sid.signal.add_noise(sid.Record(t=t, outputs={"q": y}), 0.005)
    for band, speed, decay in ((None, 10, 0.1), ((3.5, 6), 30, 0.15)):
        found = sid.signal.backbone(record, "q", band=band)
        np.testing.assert_allclose(found.frequency, np.hypot(speed, decay) / (2 * np.pi), rtol=1e-3)
        np.testing.assert_allclose(found.damping[5:], decay / speed, rtol=0.1)
        assert not found.diagnostics
    found.report(tmp_path / "backbone.html")
    with pytest.raises(sid.InputError, match="does not die away"):
        sid.signal.backbone(sid.Record(t=t, outputs={"q": np.sin(10 * t)}), "q")


@pytest.mark.long
def test_the_sloshing_backbone(data):
    for t, x in scipy.io.loadmat(data / "sloshing" / "xData.mat")["xData"]:
        found = sid.signal.backbone(sid.Record(t=t.ravel(), outputs={"x": x.ravel()}), "x")
        frequencies = np.interp([3, 2, 1], found.amplitude, found.frequency)
        np.testing.assert_allclose(frequencies, [1.217, 1.231, 1.241], rtol=3e-3)


@pytest.fixture(scope="module")
def shaken():
    from scipy.signal import butter, sosfilt

    draw = np.random.default_rng(0).standard_normal(8000)
    force = 150 * sosfilt(butter(6, [0.5, 2.5], "bandpass", fs=100, output="sos"), draw)
    params = {"m": 2.0, "c": 1.0, "k": 80.0, "k3": 40.0}
    return sid.simulate(DUFFING, sid.Record(fs=100, inputs={"f": force}, x0="rest"), params)


@pytest.mark.parametrize(
    "output, kind", [("q", "displacement"), ("v", "velocity"), ("a", "acceleration")]
)
def test_the_restoring_force_from_any_sensor(shaken, output, kind):
    found = sid.signal.restoring_force(sid.signal.add_noise(shaken, 0.002), output, kind=kind)
    exact = found.velocity + 80 * found.displacement + 40 * found.displacement**3
    assert found.mass == pytest.approx(2, rel=0.02)
    assert np.std(found.force - exact) < 0.06 * exact.std()
    with pytest.raises(sid.InputError, match="kind"):
        sid.signal.restoring_force(shaken, output)


def test_the_force_across_two_sensors_shows_a_link(shaken):
    parts = [el.Force("x1", "f"), el.Cubic("x2", "x1", 50.0)]
    sensors = {"a1": el.Acceleration("x1"), "a2": el.Acceleration("x2")}
    chain = el.shear_building(
        [2.0, 1.0], [200.0, 60.0], dampers=[2.0, 0.5], more=parts, sensors=sensors
    )
    record = sid.simulate(chain, shaken.replace(outputs=None), {})
    found = sid.signal.restoring_force(
        record, "a2", relative_to="a1", kind="acceleration", band=(0.1, 12)
    )
    terms = np.column_stack([found.displacement, found.displacement**3, found.velocity])
    np.testing.assert_allclose(np.linalg.lstsq(terms, found.force)[0], [60, 50, 0.5], rtol=0.1)


@pytest.mark.long
def test_the_commands_draw_and_rank_and_a_poor_fit_points_to_them(run, tmp_path):
    record = rigs.ring_down(np.random.default_rng(0))
    record.to_pandas().rename(columns={"q": "x [m]"}).to_csv("decay.csv")
    code, _, said = run("inspect decay.csv --backbone b.png --restoring-force r.png")
    assert code == 0 and "Backbone" in said and (tmp_path / "r.png").exists()
    ranked = json.loads(
        run("rank decay.csv -o q=x --model linear --model roll --model duffing --json")[1]
    )
    assert [entry["model"] for entry in ranked] == ["roll", "duffing", "linear"]
    assert [round(entry["probability"], 2) for entry in ranked] == [1, 0, 0]
    assert "signal.backbone" in run("fit linear decay.csv -o q=x --report poor.html")[1]
    assert "Backbone of" in (tmp_path / "poor.html").read_text()
