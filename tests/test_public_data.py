"""The examples on other people's measurements, against independent reference fits."""

import bouc_wen
import pytest
import roll_decay
import silverbox
from cases import assert_close, codes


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
    assert fit.converged and codes(fit) == {"correlated_residuals"}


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
