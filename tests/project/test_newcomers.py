"""Everyday tasks, and the slips that a newcomer makes in them. The data come from SciPy."""

import jax
import numpy as np
import pytest
from rigs.cases import (
    DUFFING,
    FREE,
    T,
    assert_within,
    codes,
    decay,
    decay_record,
    noisy,
    note,
    response,
)
from scipy.signal import lsim

import jaxsid as sid
from jaxsid import elements as el

START = {"m": sid.Fixed(1.0), "c": 1.0, "k": 3000.0, "k3": 0.0}


@pytest.fixture(scope="module")
def ring_down():
    q, v = decay()[:, :1000]
    a = -DUFFING["c"] * v - DUFFING["k"] * q - DUFFING["k3"] * q**3
    return sid.Record(t=T[:1000], outputs={"a": noisy(a, 0.02, 0) + 100}, units={"a": "m/s^2"})


def test_an_accelerometer_with_an_unknown_offset(ring_down):
    model = el.oscillator("duffing", drive=None, offset="offset")
    fit = sid.fit(model, ring_down, START | {"offset": 0.0})
    assert_within(fit, DUFFING | {"offset": 100})
    assert not fit.diagnostics and "1000 at 500 Hz" in str(fit)


@pytest.mark.long
def test_slips_in_a_ring_down_are_named(ring_down):
    model = el.oscillator("duffing", drive=None)
    forgotten = sid.fit(model, ring_down, START | {"offset": 0.0})
    assert "off by -" in note(forgotten, "offset").message
    assert "uses each name" in note(forgotten, "unidentifiable").message
    at_rest = sid.fit(model, ring_down.replace(x0="rest"), START)
    assert any("zero displacement" in found.message for found in at_rest.diagnostics)
    as_q = ring_down.replace(outputs={"q": ring_down.outputs["a"]}, units={"q": "m/s\u00b2"})
    assert "takes it as displacement" in note(sid.fit(model, as_q, START), "units").message
    driven = ring_down.replace(inputs={"f": np.ones(1000)})
    assert "unused_input" in codes(sid.fit(model, driven, START))


def test_a_base_excited_building_with_two_sensors():
    truth = {"k1": 1500.0, "k2": 1200.0, "k3": 800.0, "c1": 3.0, "c2": 2.5, "c3": 1.5}
    drift = np.eye(3) - np.eye(3, k=-1)
    k, c = (drift.T * [truth[f"{x}{i}"] for i in (1, 2, 3)] @ drift for x in "kc")
    a = np.block([[np.zeros((3, 3)), np.eye(3)], [-k, -c]])
    t, ground = np.arange(1000) / 100, np.random.default_rng(0).standard_normal(1000)
    y = lsim((a, np.repeat([[0], [-1.0]], 3, 0), a[[3, 5]], np.zeros((2, 1))), ground, t)[1]
    outputs = {"first": noisy(y[:, 0], 0.03, 1), "roof": noisy(y[:, 1], 0.03, 2)}
    record = sid.Record(t=t, inputs={"ag": ground}, outputs=outputs, x0="rest", hold="linear")
    sensors = {"first": el.Acceleration("x1"), "roof": el.Acceleration("x3")}
    names = list(truth)
    building = el.shear_building([1] * 3, names[:3], dampers=names[3:], base="ag", sensors=sensors)
    fit = sid.fit(building, record, {name: 600.0 if "k" in name else 1.0 for name in names})
    assert_within(fit, truth)
    assert not fit.diagnostics
    mixed = record.replace(units={"ag": "g", "roof": "m/s2"})
    assert "'ag' is in g" in note(sid.fit(building, mixed, truth), "units").message


def test_a_damper_that_turns_negative_is_flagged():
    record = sid.Record(t=T[:500], outputs={"q": noisy(decay()[0, 499::-1], 0.02, 0)})
    model = el.oscillator("duffing", drive=None)
    assert "Damper" in note(sid.fit(model, record, START), "unphysical").message
    assert not sid.fit(model, record, START | {"c": -1.0}).diagnostics


@pytest.mark.long
def test_modal_errors_from_few_spare_values_are_flagged():
    building = el.shear_building([1, 1], ["k", "k"])
    fit = sid.fit(building, sid.Modes([0.985, 2.57]), {"k": 90.0})
    assert "only 1 spare" in note(fit, "assumed_noise").message
    width = np.ptp(fit.interval("k", 0.8))  # by Student's t, 2.4 times the Gaussian one
    assert np.ptp(fit.profile("k").interval(0.8)) == pytest.approx(width, rel=0.02)
    assert np.ptp(fit.laplace().interval("k", 0.8)) == pytest.approx(width, rel=0.1)


@pytest.mark.parametrize("skip", [0, 500])
def test_validation_finds_the_initial_state_from_an_accelerometer(skip):
    truth = DUFFING | {"k3": 3000.0}
    q, v = response(truth, T[:2000])
    a = noisy(-truth["c"] * v - truth["k"] * q - truth["k3"] * q**3, 0.02, 0)
    record = sid.Record(t=T[:2000], outputs={"a": a})
    fit = sid.fit(el.oscillator("duffing", drive=None), record, START)
    assert fit.validate(record, skip=skip).nrmse["a"] < 0.04


def test_a_gap_that_could_hide_whole_cycles_is_flagged():
    kept = np.r_[:300, 4000:4300]
    record = sid.Record(t=T[kept], outputs={"q": noisy(decay()[0][kept], 0.02, 0)})
    assert "slipped" in note(sid.fit(FREE, record, DUFFING), "gap").message


def test_a_loaded_fit_knows_its_own_record(tmp_path):
    record = decay_record(samples=300)
    fit = sid.fit(FREE, record, DUFFING)
    fit.save(tmp_path / "fit")
    again = sid.load(tmp_path / "fit", FREE).simulate(record)
    np.testing.assert_allclose(again.outputs["q"], fit.simulate().outputs["q"])


def test_a_batch_takes_a_value_for_each_record():
    known = sid.Fixed([DUFFING["c"], 1.3], per_record=True)
    fits = sid.fit_many(FREE, [decay_record(samples=300)] * 2, DUFFING | {"c": known})
    assert [fit.params["c"] for fit in fits] == known.value


def test_tiny_values_in_single_precision_are_flagged():
    record = sid.Record(t=T[:300], outputs={"q": 1e-7 * decay_record(samples=300).outputs["q"]})
    with jax.enable_x64(False):
        fit = sid.fit(FREE, record, DUFFING | {"k3": 1e14 * DUFFING["k3"]}, rescue=False)
    assert "32-bit" in note(fit, "units").message


def test_a_force_of_zero_cannot_be_late():
    model, truth = el.oscillator("duffing"), {"m": 1.0, "c": 0.8, "k": 400.0, "k3": 2e4}
    run = sid.simulate(model, sid.Record(fs=50, inputs={"f": np.zeros(400)}, x0={"q": 0.05}), truth)
    record = sid.signal.add_noise(run.replace(outputs={"q": run.outputs["q"]}, x0=None), 0.02)
    assert not sid.fit(model, record, truth | {"m": sid.Fixed(1.0)}).diagnostics


def test_an_offset_outside_the_band_is_undetermined_and_stays():
    model = el.oscillator("duffing", drive=None, offset="offset")
    start = DUFFING | {"m": sid.Fixed(1.0), "offset": 0.0}
    fit = sid.fit(model, decay_record(samples=600), start, method=sid.OutputError(band=(1, 30)))
    assert note(fit, "unidentifiable").params == ("offset",)
    assert fit.params["offset"] == 0


def test_a_harmonic_beside_a_weak_mode_is_noted_and_backbones_are_compared():
    t = np.arange(4000) / 2000
    strong, weak = np.exp(-3 * t) * np.cos(600 * t), 0.05 * np.exp(-3 * t) * np.cos(1750 * t)
    record = sid.signal.add_noise(sid.Record(t=t, outputs={"q": strong + weak}), 0.002)
    first, second = (sid.signal.backbone(record, "q", band=b) for b in ((70, 120), (255, 300)))
    assert not first.diagnostics and "Harmonic 3" in note(second, "tone").message
    labels = [text.get_text() for text in first.plot(measured=first).axes[0].get_legend().texts]
    assert {"model", "measured"} <= set(labels)


def test_predicted_errors_print_as_a_table():
    plan = sid.Record(t=T[:300], x0={"q": 1.0, "v": 0.0}, sigma={"q": 0.01})
    assert str(sid.predict_errors(FREE, plan, DUFFING)).startswith("parameter  predicted error")
