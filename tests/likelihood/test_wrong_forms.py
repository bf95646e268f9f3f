"""Errors that hold when the model lacks a small term, and a verdict that names the real cause.

These are a few seeded trials of the studies in benchmarks/verdict_studies.py.
"""

import numpy as np
import pytest
from rigs import causes, wrong_forms
from rigs.cases import FREE, assert_within, noisy, solve
from rigs.trials import warnings_of

import jaxsid as sid

TRUTH = {"c": 0.3, "k": 400.0}
MISSING = {
    "a spring d|d| of 0.5%": lambda q, v: 2 * q * abs(q),
    "a spring d|d| of 2%": lambda q, v: 8 * q * abs(q),
    "drag": lambda q, v: 0.002 * v * abs(v),
    "friction": lambda q, v: 0.05 * np.tanh(v / 0.05),
    "a quintic spring": lambda q, v: 8 * q**5,
}


def ring_down_with(term):
    def rates(t, x):
        return x[1], -TRUTH["c"] * x[1] - TRUTH["k"] * x[0] - term(*x)

    q = solve(rates, np.arange(4000) / 200, (1.0, 0.0), rtol=1e-8)[0]
    return sid.fit(FREE, sid.Record(fs=200, outputs={"q": noisy(q, 0.01, 0)}), TRUTH | {"k3": 0.0})


@pytest.mark.parametrize("name", MISSING)
def test_the_errors_of_a_ring_down_cover_the_bias_of_a_missing_term(name):
    fit = ring_down_with(MISSING[name])
    assert_within(fit, TRUTH, errors=3)
    assert warnings_of(fit) == {"model_error"}, fit
    assert max(abs(fit.params[k] - x) / fit.noise_stderr[k] for k, x in TRUTH.items()) > 5


def test_nothing_changes_where_the_parts_agree():
    fit = ring_down_with(lambda q, v: 8 * q**3)
    assert fit.stderr == fit.noise_stderr and not fit.diagnostics
    assert "noise alone" not in str(fit)


@pytest.fixture(scope="module")
def widened():
    return ring_down_with(MISSING["a spring d|d| of 2%"])


def test_the_scatter_reaches_the_printout_intervals_modes_and_derived_values(widened):
    error = widened.stderr["k"]
    assert error > 5 * widened.noise_stderr["k"]
    assert "from noise alone" in str(widened)
    low, high = widened.interval("k")
    assert low < TRUTH["k"] < high and high - low > 3.9 * error
    frequency_error = error / (4 * np.pi * np.sqrt(widened.params["k"]))
    assert widened.modes().frequency_sigma[0] == pytest.approx(frequency_error, rel=0.01)
    assert widened.derive(lambda p: {"twice": 2 * p["k"]}).stderr["twice"] == pytest.approx(
        2 * error
    )


def test_the_scatter_is_saved(widened, tmp_path):
    widened.save(tmp_path / "fit.jaxsid")
    loaded = sid.load(tmp_path / "fit.jaxsid")
    assert (loaded.stderr, loaded.noise_stderr) == (widened.stderr, widened.noise_stderr)
    assert str(loaded) == str(widened)


@pytest.mark.long
def test_the_scatter_reaches_posteriors(widened):
    for posterior in (widened.laplace(), widened.sample(0, draws=500)):
        for name in TRUTH:
            assert np.std(posterior.samples[name]) == pytest.approx(widened.stderr[name], rel=0.2)


@pytest.mark.long
@pytest.mark.parametrize("kind", wrong_forms.KINDS)
def test_the_linear_parameters_lie_within_three_errors_whatever_the_data(kind):
    trials = [
        trial
        for seed, name in enumerate(wrong_forms.TERMS)
        for trial in wrong_forms.with_missing_term(kind, name, 3, seed)
    ]
    fits = [trial.fit() for trial in trials]
    assert sum(map(wrong_forms.is_within_three_errors, trials, fits)) >= 12
    assert sum("model_error" in warnings_of(fit) for fit in fits) >= 12


@pytest.mark.parametrize("kind", ["ring-downs", "responses"])
@pytest.mark.long
def test_the_errors_of_a_right_model_are_seldom_widened(kind):
    fits = [trial.fit() for trial in wrong_forms.with_right_model(kind, 20, 0)]
    assert sum(fit.stderr != fit.noise_stderr for fit in fits) <= 1


@pytest.mark.long
@pytest.mark.parametrize("cause", causes.CAUSES)
def test_the_cause_is_named_and_the_advice_removes_the_warning(cause):
    outcomes = [causes.judge(cause, trial) for trial in causes.with_cause(cause, 4, 0)]
    if cause == "none":
        assert not any(outcome.codes for outcome in outcomes)
    else:
        assert sum(outcome.is_named and outcome.is_mended for outcome in outcomes) >= 3
