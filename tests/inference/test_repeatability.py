"""Refits of records and parts, and the warning that records disagree."""

import numpy as np
import numpyro.distributions as dist
import pytest
from rigs import disturbed, trials
from rigs.cases import FREE, codes, note

import jaxsid as sid


def test_the_ratio_and_the_wider_error_are_those_of_a_plain_mean():
    model = sid.Model(
        lambda t, x, u, p: 0 * x, states=["x"], outputs=["y"], observe=lambda t, x, u, p: p["a"]
    )
    y = np.random.default_rng(0).standard_normal((6, 100)) + np.arange(6)[:, None]
    records = [sid.Record(fs=1, outputs={"y": row}, sigma={"y": 1.0}, x0="rest") for row in y]
    fit = sid.fit(model, records, {"a": 1.0, "b": sid.Fixed(2.0)}, rescue=False)
    found, means = fit.repeatability(), y.mean(1)
    np.testing.assert_allclose([one.params["a"] for one in found.fits], means, atol=1e-4)
    assert found.ratio["a"] == pytest.approx(means.std(ddof=1) / 0.1, rel=0.005)
    assert found.stderr["a"] == pytest.approx(means.std(ddof=1) / 6**0.5, rel=0.005)
    assert np.isnan(found.ratio["b"]) and found.stderr["b"] == 0


@pytest.mark.long
def test_a_rig_that_drifts_is_named_with_its_parameter(tmp_path):
    [trial] = disturbed.repeats(1, 0, drift=0.5)
    fit = trial.fit()
    found = fit.repeatability()
    assert note(fit, "not_repeatable").params == note(found, "not_repeatable").params == ("k",)
    assert found.ratio["k"] > 3 > found.ratio["c"] and found.stderr["k"] > 2 * fit.noise_stderr["k"]
    assert fit.stderr["k"] == pytest.approx(found.stderr["k"], rel=0.1)
    assert len(found.plot(tmp_path / "plot.png").axes) == 3
    fit.report(tmp_path / "page.html", repeatability=found)
    assert "Repeatability over 5 records" in (tmp_path / "page.html").read_text()
    own = trial._replace(params=trial.params | {"k": sid.Param(90.0, per_record=True)}).fit()
    assert not own.diagnostics and np.isnan(own.repeatability().ratio["k"]).all()


@pytest.mark.long
@pytest.mark.parametrize("noise", ["white", pytest.param("correlated", marks=pytest.mark.long)])
def test_records_that_agree_raise_no_alarm(noise):
    fits = [trial.fit() for trial in disturbed.repeats(10, 0, noise=noise)]
    found = [fit.repeatability() for fit in fits]
    assert not any("not_repeatable" in codes(one) for one in (*fits, *found))
    assert np.sqrt(np.mean([one.ratio["k"] ** 2 for one in found])) == pytest.approx(1, abs=0.3)


def test_a_prior_does_not_hide_the_scatter():
    [trial] = disturbed.repeats(1, 0, drift=0.5)
    held = trial.params | {"k": sid.Param(90.0, prior=dist.Normal(90.0, 0.05))}
    plain, narrow = (
        one.fit().repeatability().ratio["k"] for one in (trial, trial._replace(params=held))
    )
    assert narrow == pytest.approx(plain, rel=0.15)


@pytest.mark.long
def test_parts_of_one_record():
    [trial] = disturbed.forced(1, 0)
    fit = trial.fit()
    found = fit.repeatability()
    assert len(found.fits) == 4 and not found.diagnostics and "over 4 parts" in str(found)
    assert found.fits[0].x0_stderr[0]["q"] == 0 < found.fits[1].x0_stderr[0]["q"]
    assert len(fit.repeatability(2).fits) == 2
    for parts, message in ((1, "at least 2"), (1000, "too few")):
        with pytest.raises(sid.InputError, match=message):
            fit.repeatability(parts)


def test_what_cannot_be_refitted_is_refused():
    [trial] = trials.modal("white", True, False, 1, 0)
    with pytest.raises(sid.InputError, match="Only time records"):
        trial.fit().repeatability()
    [trial] = disturbed.repeats(1, 0, records=2)
    params = {name: sid.Param(value, per_record=True) for name, value in trial.params.items()}
    with pytest.raises(sid.InputError, match="nothing to compare"):
        sid.fit(FREE, trial.data, params).repeatability()


@pytest.mark.long
def test_a_combination_that_does_not_repeat_is_named():
    first, second = (trial.data for trial in disturbed.forced(2, 0, unmeasured=0.3))
    records = [first, second.replace(fs=1.007 * disturbed.RATE)]  # as if it were lighter
    fit = sid.fit(disturbed.FORCED, records, disturbed.DUFFING, method=sid.FilterError())
    assert "combination" in note(fit.repeatability(), "not_repeatable").message
    assert "not_repeatable" in codes(fit)
