"""Errors that respect bounds."""

import jax
import numpy as np
import pytest
from rigs.bounded import STOREYS, VAGUE, covered, vague_modes
from scipy.optimize import minimize

import jaxsid as sid
from jaxsid import elements as el
from jaxsid._inference.uncertainty.bounds import within_bounds


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_the_covariance_is_the_nearest_that_the_bounds_allow(wrap):
    root = np.random.default_rng(0).normal(size=(4, 4))
    plain, greatest = root @ root.T, np.array([0.3, 0.5, np.inf, 50.0])
    precision = np.linalg.inv(plain)

    def dual(added):
        whole = precision + np.diag([*added, 0, 0])
        return added @ greatest[:2] - np.linalg.slogdet(whole)[1]

    added = minimize(dual, np.ones(2), bounds=[(0, None)] * 2, tol=1e-14).x
    found = wrap(within_bounds)(plain, greatest)
    assert found == pytest.approx(np.linalg.inv(precision + np.diag([*added, 0, 0])), abs=1e-5)
    assert (np.diag(found) <= greatest).all()


@pytest.mark.long
def test_no_error_exceeds_half_its_range_in_fits_and_estimators():
    data = vague_modes(np.random.default_rng(0), [1000.0, 1000, 1000])
    fit, pure = sid.fit(STOREYS, data, VAGUE), sid.estimator(STOREYS, data, VAGUE)(data)
    assert (fit.stderr["k"] <= [500, 50, 50]).all()
    assert pure.stderr["k"] == pytest.approx(fit.stderr["k"], rel=1e-3)
    assert [one.level for one in fit.diagnostics if one.code == "bounded_error"] == ["note"], fit


@pytest.mark.long
def test_intervals_cover_where_bounds_limit_them():
    assert covered(60).min() >= 0.88


def test_bounds_that_are_far_away_change_no_error():
    model, data = el.shear_building([1.0], ["k"]), sid.Modes([5.0], frequency_sigma=0.05)
    free, boxed = (
        sid.fit(model, data, {"k": k}) for k in (900.0, sid.Param(900, lower=800, upper=1200))
    )
    assert boxed.stderr["k"] == pytest.approx(free.stderr["k"], rel=1e-6)
    assert not boxed.diagnostics


def test_what_only_bounds_determine_is_still_called_unidentifiable():
    model, data = el.shear_building(["m"], ["k"]), sid.Modes([5.0, np.nan], frequency_sigma=0.05)
    fit = sid.fit(model, [data, data], {"m": sid.Param(1.0, lower=0.9, upper=1.1), "k": 900.0})
    assert "unidentifiable" in [one.code for one in fit.diagnostics if one.level == "warning"]
    assert fit.stderr["m"] == pytest.approx(0.1)
    assert fit.stderr["k"] == pytest.approx(0.1 * (10 * np.pi) ** 2, rel=0.03)


@pytest.mark.long
def test_a_batch_respects_bounds_too():
    model, t = el.oscillator("duffing", drive=None), np.arange(200) / 20
    run = sid.simulate(
        model, sid.Record(t=t, x0={"q": 0.1, "q.v": 0}), {"m": 1, "c": 0.1, "k": 9, "k3": 1}
    )
    records = [sid.signal.add_noise(run, 0.2, seed=i) for i in range(6)]
    start = {"m": sid.Fixed(1), "c": 0.1, "k": 9.0, "k3": sid.Param(1.0, lower=-0.5, upper=2.5)}
    assert all(fit.stderr["k3"] <= 1.5 for fit in sid.fit_many(model, records, start))
