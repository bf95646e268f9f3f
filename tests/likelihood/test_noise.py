"""One account of the noise: errors, intervals, profiles, posteriors and criteria agree."""

import numpy as np
import numpyro.distributions as dist
import pytest
from rigs import trials
from rigs.cases import FREE, codes, note
from scipy import stats
from scipy.linalg import eigh, toeplitz
from scipy.signal import lfilter

import jaxsid as sid
from jaxsid import elements as el

T = np.linspace(0, 1, 1000)
RAMP = sid.Model(lambda t, x, u, p: p["a"] + p["b"] * t, states=["q"])
STRAIGHT = {"b": sid.Fixed(0.0)}
ONE_STEP = sid.Solver(substeps=1)
FEWEST = 0.86  # three standard deviations below 95%, for 60 trials


def ramp(seed, correlation=0.9, level=1.0):
    white = np.random.default_rng(seed).standard_normal(len(T) + 200)
    noise = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white)[200:]
    return sid.Record(t=T, outputs={"q": 100 * T + level * noise}, x0="rest")


def fit_ramp(record, a=100.0, **params):
    return sid.fit(RAMP, record, {"a": a} | STRAIGHT | params, solver=ONE_STEP)


def coverage(cell):
    results = [(trial, trial.fit()) for trial in cell]
    assert sum(bool(trials.warnings_of(fit)) for _, fit in results) <= 2
    return np.mean([trials.covered(*result) for result in results])


@pytest.mark.long
@pytest.mark.parametrize("given", [False, True], ids=["plain", "sigma and priors"])
@pytest.mark.parametrize("noise", ["white", "correlated", "uneven"])
def test_output_errors_intervals_cover(noise, given):
    assert FEWEST <= coverage(trials.in_time(None, noise, given, given, 60, seed=0)) < 1


@pytest.mark.long
def test_modal_intervals_cover_without_sigmas():
    assert FEWEST <= coverage(trials.modal("white", False, False, 60, seed=0)) < 1


@pytest.mark.long
def test_a_prior_meets_the_corrected_likelihood():
    record, prior = ramp(0), dist.Normal(100.0, 0.05)
    weights = np.linalg.solve(toeplitz(0.9 ** np.arange(len(T))), T)
    precision = weights @ T + 0.05**-2
    mean, error = (weights @ record.outputs["q"] + 100 / 0.05**2) / precision, precision**-0.5
    fit = fit_ramp(record, sid.Param(100.0, prior=prior))
    assert fit.stderr["a"] == pytest.approx(error, rel=0.02) and fit.stderr["a"] < 0.05
    assert fit.params["a"] == pytest.approx(mean, abs=0.15 * error)
    assert fit.profile("a").interval() == pytest.approx(fit.interval("a"), abs=0.02 * error)
    draws = fit.laplace().samples["a"]
    assert draws.std() == pytest.approx(error, rel=0.05)
    assert draws.mean() == pytest.approx(fit.params["a"], abs=0.1 * error)


@pytest.mark.long
def test_draws_do_not_pile_up_at_a_bound_under_correlated_noise():
    free = fit_ramp(ramp(1))
    centre, error = free.params["a"], free.stderr["a"]
    bounded = fit_ramp(ramp(1), sid.Param(centre, lower=centre - 0.7 * error))
    draws = (bounded.sample(chains=2).samples["a"].ravel() - centre) / error
    assert stats.kstest(draws, stats.truncnorm(-0.7, np.inf).cdf).statistic < 0.05


@pytest.mark.parametrize(
    ("correlation", "level"),
    [(0.9, 1.0), (0.0, np.geomspace(0.1, 3, len(T)))],
    ids=["AR", "uneven"],
)
@pytest.mark.long
def test_bic_does_not_reward_a_needless_term(correlation, level):
    records = [ramp(seed, correlation, level) for seed in range(30)]
    gains = [fit_ramp(record).bic - fit_ramp(record, b=0.0).bic for record in records]
    assert sum(gain > 0 for gain in gains) <= 2
    assert np.mean(gains) + np.log(len(T)) == pytest.approx(1, abs=0.7)  # a chi-square's mean


def test_bic_evidence_and_select_terms_agree_on_a_real_term():
    record = ramp(2)
    record = record.replace(outputs={"q": record.outputs["q"] + 5 * T**2})
    exact = np.linalg.cholesky(np.linalg.inv(toeplitz(0.9 ** np.arange(len(T))))).T
    left = [
        np.linalg.lstsq(exact @ np.column_stack(columns), exact @ record.outputs["q"])[1][0]
        for columns in ([T], [T, T**2])
    ]
    gain = len(T) * np.log(left[0] / left[1])
    chosen = sid.select_terms(
        RAMP, record, {"a": 100.0, "b": 0.0}, candidates=["b"], solver=ONE_STEP
    )
    # The plain likelihood would give 19 times as much. The correlation here is an estimate.
    for score in (chosen.scores["b"], fit_ramp(record).bic - chosen.fit.bic):
        assert score + np.log(len(T)) == pytest.approx(gain, rel=0.4)


@pytest.mark.long
def test_the_evidence_does_not_depend_on_a_hidden_states_unit():
    t = np.arange(200) / 20
    y = np.exp(-0.15 * t) * np.cos(3 * t) + 0.02 * np.random.default_rng(0).standard_normal(200)
    record, params = (
        sid.Record(t=t, outputs={"q": y}),
        {"k": sid.Param(9.0, prior=dist.Normal(9, 1))},
    )
    model = sid.Model(
        lambda t, x, u, p: (x[1] / p["unit"], -p["unit"] * p["k"] * x[0] - 0.3 * x[1]),
        states=["q", "v"],
    )
    first, second = (
        sid.fit(model, record, params | {"unit": sid.Fixed(unit)}, solver=ONE_STEP).laplace()
        for unit in (1.0, 1000.0)
    )
    assert first.log_evidence == pytest.approx(second.log_evidence, abs=1e-3)


def test_a_short_record_beside_a_long_one_keeps_its_own_students_t():
    t, y = np.linspace(0, 1, 4), np.array([0.3, 32.0, 67.5, 99.1])
    records = [ramp(0, 0.0), sid.Record(t=t, outputs={"q": y})]
    fit = fit_ramp(records, sid.Param(100.0, per_record=True))
    line = stats.linregress(t, y)
    interval = [ends[1] for ends in fit.interval("a")]
    assert interval == pytest.approx(stats.t(2, line.slope, line.stderr).interval(0.95), rel=1e-4)


@pytest.mark.long
def test_a_channel_with_two_samples_cannot_outweigh_the_rest():
    [trial] = trials.in_time(None, "white", False, False, 1, seed=0)
    v = np.full(len(trial.data), np.nan)
    v[[40, 90]] = np.gradient(trial.data.outputs["q"], trial.data.t)[[40, 90]]
    both = trial.data.replace(outputs=trial.data.outputs | {"v": v})
    fit = sid.fit(sid.Model(FREE.rhs, states=["q", "v"]), both, trial.params)
    assert "'v' has too few values" in note(fit, "assumed_noise").message
    assert fit.stderr["k"] == pytest.approx(trial.fit().stderr["k"], rel=0.1)


@pytest.mark.parametrize("method", [None, sid.MultipleShooting(4), sid.Quasilinearization()])
def test_sigma_by_sample_is_weighted_least_squares(method, tmp_path):
    t, level = T[::10], np.geomspace(0.01, 1, 100)
    y = 100 * t + level * np.random.default_rng(0).standard_normal(100)
    y[7], level[7] = np.nan, np.nan
    record = sid.Record(t=t, outputs={"q": y}, sigma={"q": level}, x0="rest")
    fit = sid.fit(RAMP, record, {"a": 90.0} | STRAIGHT, method=method, solver=ONE_STEP)
    precision = np.nansum(t**2 / level**2)
    slope = np.nansum(t * y / level**2) / precision
    assert (fit.params["a"], fit.stderr["a"]) == pytest.approx((slope, precision**-0.5))
    assert -fit.loss == pytest.approx(np.nansum(stats.norm.logpdf(y, slope * t, level)))
    assert not fit.diagnostics
    fit.save(tmp_path / "fit")
    again = sid.load(tmp_path / "fit", RAMP).profile("a", points=5)
    assert again.interval() == pytest.approx(fit.interval("a"))


def test_sigma_by_sample_follows_its_record():
    level = np.linspace(1, 2, len(T))
    record = ramp(0).replace(sigma={"q": level})
    np.testing.assert_array_equal(record[10:20].sigma["q"], level[10:20])
    np.testing.assert_array_equal(
        sid.Record.from_pandas(record.to_pandas()[5:]).sigma["q"], level[5:]
    )
    with pytest.raises(sid.InputError, match="999 values, but the record has 1000"):
        record.replace(sigma={"q": level[1:]})
    with pytest.raises(sid.InputError, match="is 0 at sample 0"):
        record.replace(sigma={"q": T})


@pytest.mark.long
def test_a_modal_fits_criteria_and_posterior_agree_with_its_errors():
    building = el.shear_building([1.0] * 8, [lambda p: p["k"] + p["dk"]] + ["k"] * 7)
    drift = np.eye(8) - np.eye(8, k=-1)
    f = np.sqrt(eigh(drift.T * ([970.0] + [1000.0] * 7) @ drift)[0]) / (2 * np.pi)
    data = sid.Modes(f * (1 + 2e-4 * np.random.default_rng(0).standard_normal(8)))
    chosen = sid.select_terms(building, data, {"k": 990.0, "dk": -1.0}, candidates=["dk"])
    without = sid.fit(building, data, {"k": 990.0, "dk": sid.Fixed(0.0)})
    assert chosen.chosen == ("dk",) and without.aic > chosen.fit.aic + 30
    assert chosen.scores["dk"] == pytest.approx(without.bic - chosen.fit.bic, abs=0.01)
    fit = sid.fit(building, data, {"k": 990.0, "dk": sid.Param(-1.0, upper=0.0)})
    close = pytest.approx(fit.interval("dk"), abs=0.3 * fit.stderr["dk"])
    assert fit.sample(chains=2).interval("dk") == close and fit.profile("dk").interval() == close


def test_a_modal_level_that_is_not_given_is_estimated_beside_one_that_is():
    [trial] = trials.modal("white", False, False, 1, seed=0)
    half = sid.Modes(trial.data.frequencies, trial.data.shapes, frequency_sigma=0.05)
    fit = sid.fit(trial.model, half, trial.params)
    assert fit.noise[0] == pytest.approx({"frequency": 0.05, "shape": 0.01}, rel=0.25)
    assert not fit.diagnostics


def test_modes_with_nothing_spare_rest_on_a_weak_prior():
    fit = sid.fit(
        el.shear_building([1, 1], ["k1", "k2"]), sid.Modes([1.0, 2.6]), {"k1": 120, "k2": 80}
    )
    assert codes(fit) == {"assumed_noise", "ambiguous"}  # another building has these frequencies
    assert note(fit, "assumed_noise").level == "warning"
    assert fit.noise[0]["frequency"] == pytest.approx(0.01 * np.sqrt((1 + 2.6**2) / 2), rel=1e-3)


def test_a_transformed_prior_bounds_its_parameter():
    prior = dist.TransformedDistribution(
        dist.Uniform(0, 1), dist.transforms.AffineTransform(99, -9)
    )
    for given in (prior, prior.expand(())):
        fit = fit_ramp(ramp(0, 0.0), sid.Param(95.0, prior=given))
        assert fit.params["a"] == 99 and "at_bound" in codes(fit)


@pytest.mark.parametrize(
    "prior",
    [
        dist.Dirichlet(np.array([2.0, 2.0])),
        dist.Poisson(np.array([2.0, 2.0])),
        dist.TransformedDistribution(
            dist.Normal(np.zeros(2), 1), dist.transforms.OrderedTransform()
        ),
    ],
    ids=["simplex", "whole numbers", "ordered"],
)
def test_a_prior_whose_support_is_no_box_is_refused(prior):
    with pytest.raises(sid.InputError, match="would leave its support"):
        fit_ramp(ramp(0), sid.Param([0.4, 0.6], prior=prior))


def test_shapes_whose_noise_differs_between_modes_are_allowed_for():
    fits = [trial.fit() for trial in trials.modal("uneven", False, False, 10, seed=0)]
    named = [any("differs between modes" in one.message for one in fit.diagnostics) for fit in fits]
    assert sum(named) >= 6


@pytest.mark.long
def test_robust_intervals_cover_under_uneven_noise():
    robust = sid.OutputError(robust=True)
    assert coverage(trials.in_time(robust, "uneven", False, False, 60, seed=0)) >= FEWEST
