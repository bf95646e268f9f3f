"""The examples on other people's measurements, against independent reference fits."""

import ambient_frame
import bouc_wen
import four_storey
import jointed_beam
import moving_support
import numpy as np
import pytest
import roll_decay
import silverbox
import silverbox_circuit
import silverbox_nifo
from rigs import trials
from rigs.cases import assert_close, codes

import jaxsid as sid
from jaxsid import elements as el

pytestmark = pytest.mark.long


def test_silverbox(data):
    fit, scores = silverbox.main(data / "silverbox" / "SNLS80mV.mat")
    assert (
        scores["multisine"] <= 0.36
        and scores["arrow"] <= 0.46
        and scores["no extrapolation"] <= 0.36
    )
    assert_close(
        fit, {"m": 5.374e-6, "c": 2.252e-4, "k": 0.9902, "k3": 3.913, "u0": -5.345e-3}, 5e-4
    )
    assert fit.converged and not trials.warnings_of(fit)
    assert codes(fit) == {"correlated_residuals", "model_error"}
    record = sid.read(
        data / "silverbox" / "SNLS80mV.mat", inputs={"f": "V1"}, outputs={"q": "V2"}, fs=1e7 / 2**14
    )
    built = sid.fit(el.oscillator("duffing", bias="u0"), record[40650:105712], silverbox.START)
    assert_close(built, fit.params, 1e-7)
    np.testing.assert_allclose(built.covariance, fit.covariance, rtol=1e-3)


def test_bouc_wen(data):
    fit, check = bouc_wen.main(data / "bouc_wen")
    assert_close(fit, {"m": 2, "c": 10, "k": 5e4, "alpha": 5e4, "b1": 800, "b2": -1100}, 0.005)
    assert fit.converged and check.rmse["y"] < 5e-7


@pytest.mark.parametrize(
    ("test", "release", "rmse"), [(21337, 24.92, 3.86e-4), (21338, 8.07, 4.00e-4)]
)
def test_roll_decay(data, test, release, rmse):
    fit = roll_decay.main(data / "roll_decay" / f"model_test_{test}.csv", release)
    assert fit.converged and fit.noise[0]["phi"] == pytest.approx(rmse, rel=0.02)


def test_four_storey_frame(data):
    path = data / "four_storey" / "FourStoryStructure.mat"
    fit, measured = four_storey.main(path), sid.read_modes(path)
    changes = [100 * (k / 1751 - 1) for k in fit.params.values()]
    np.testing.assert_allclose(changes, [-28.4, -19.4, -9.8, 47.9], atol=0.15)
    found = sid.modes(el.shear_building([5.47] * 4, list(fit.params)), fit.params)
    np.testing.assert_allclose(found.frequencies, measured.frequencies, rtol=0.003)
    a, b = (np.array(list(modes.shapes.values())) for modes in (found, measured))
    assert ((a * b).sum(0) ** 2 / (a * a).sum(0) / (b * b).sum(0) > 0.99).all()


def test_twelve_parameters_beat_the_published_grey_box(data):
    fit, scores = silverbox_circuit.main(data / "silverbox" / "SNLS80mV.mat")
    assert len(fit.names) == 12 and (np.array(list(scores.values())) < [0.289, 0.334, 0.257]).all()


def test_silverbox_without_a_guess(data):
    result, check = silverbox_nifo.main(data / "silverbox" / "SNLS80mV.mat")
    assert result.params["k3"] == pytest.approx(3.913, rel=0.02) and check.rmse["q"] <= 0.36e-3


def test_ambient_frame(data):
    fits = ambient_frame.main(data / "ambient_frame" / "measurement_1.npy")
    for fit, frequency in zip(fits, (4.03, 4.78), strict=True):
        assert fit.converged and fit.params["frequency"] == pytest.approx(frequency, rel=0.01)
        assert 0 < fit.stderr["damping"] < fit.params["damping"] < 0.02


def test_the_roll_decays_agree_only_once_a_disturbance_is_allowed_for(data):
    releases = {21337: 24.92, 21338: 8.07}
    records = [
        roll_decay.decay(data / f"roll_decay/model_test_{n}.csv", t) for n, t in releases.items()
    ]
    method, names = sid.FilterError(), ("b1", "b2", "c1", "c3")
    first, second = (sid.fit(roll_decay.MODEL, r, roll_decay.START, method=method) for r in records)
    for name in names:
        assert abs(first.params[name] - second.params[name]) < 2 * second.noise_stderr[name]
    # An independent extended Kalman filter gives these.
    assert [first.params["b1"], second.params["b1"]] == pytest.approx([0.0185, 0.0187], abs=1e-4)
    assert first.noise_stderr["b1"] == pytest.approx(0.0029, abs=1e-4)
    params = {name: first.params[name] for name in names} | {
        "offset": sid.Param(0, per_record=True)
    }
    assert trials.warnings_of(sid.fit(roll_decay.MODEL, records, params, method=method)) == {
        "model_error"  # the stretches of each decay disagree, but the two decays agree
    }
    plain = sid.fit(roll_decay.MODEL, records, params)
    assert {"disturbance", "model_error"} <= trials.warnings_of(plain)
    a, b = plain.repeatability().fits
    apart = abs(a.params["b1"] - b.params["b1"])
    assert apart / np.hypot(a.noise_stderr["b1"], b.noise_stderr["b1"]) > 3
    assert apart / np.hypot(a.stderr["b1"], b.stderr["b1"]) < 2


def test_the_jointed_beams_frequency_at_rest_agrees_with_its_backbone(data):
    record = jointed_beam.read(data / "jointed_beam" / "HammerImpact.mat")
    curve, fit = jointed_beam.backbone(record), jointed_beam.fit_joint(record)
    rest, measured = fit.modes(), np.interp(0.3, curve.amplitude, curve.frequency)
    assert abs(rest.frequencies[0] - measured) < 3 * rest.frequency_sigma[0] < 0.3
    assert "model_error" in trials.warnings_of(fit)


def test_the_moving_supports_frequency_is_followed(data):
    record = moving_support.read(data / "moving_support" / "test0.txt")
    fit = moving_support.follow(record)
    assert fit.converged
    assert moving_support.tracking_error(fit, record) < 0.35
