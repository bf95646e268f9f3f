import itertools
import os
import signal
import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from rigs.cases import DUFFING, FREE, T, decay_record, near
from scipy import stats

import jaxsid as sid

TIMES = np.linspace(0, 2, 12)
DESIGN = np.stack([TIMES, TIMES**2 / 2], axis=1)
Y = DESIGN @ [1.0, -2.0] + 0.1 * np.random.default_rng(0).standard_normal(12)
RAMP = sid.Model(lambda t, x, u, p: p["a"][0] + p["a"][1] * t, states=["q"])
PRIOR = {"a": sid.Param([0.0, 0.0], prior=dist.Normal(0.0, 0.5))}
COVARIANCE = np.linalg.inv(DESIGN.T @ DESIGN / 0.01 + np.eye(2) / 0.25)
MEAN = COVARIANCE @ DESIGN.T @ Y / 0.01


def ramp(**options):
    return sid.Record(t=TIMES, outputs={"q": Y}, x0="rest", **options)


@pytest.fixture(scope="module")
def linear():
    return sid.fit(RAMP, ramp(sigma={"q": 0.1}), PRIOR)


def assert_gaussian(draws):
    draws = draws.reshape(-1, 2)
    np.testing.assert_allclose((draws.mean(0) - MEAN) / np.sqrt(np.diag(COVARIANCE)), 0, atol=0.08)
    np.testing.assert_allclose(np.cov(draws.T), COVARIANCE, rtol=0.1)


@pytest.mark.long
def test_chains_match_a_linear_gaussian_posterior(linear, tmp_path):
    posterior = linear.sample(jax.random.key(0))
    assert posterior.samples["a"].shape == (4, 1000, 2) and posterior.divergences == 0
    assert_gaussian(posterior.samples["a"])
    assert (
        posterior.r_hat["a"].max() < 1.01
        and posterior.ess["a"].min() > 1500
        and not posterior.diagnostics
    )
    assert posterior.to_arviz().posterior["a"].shape == (4, 1000, 2)
    band = posterior.predict(draws=1000)
    half = 1.96 * np.sqrt(np.diag(DESIGN @ COVARIANCE @ DESIGN.T))
    np.testing.assert_allclose(
        band.upper.outputs["q"] - band.lower.outputs["q"], 2 * half, rtol=0.1
    )
    assert (
        band.plot(tmp_path / "band.png").axes
        and len(posterior.plot(tmp_path / "corner.png").axes) == 4
    )


def test_laplace_draws_and_evidence(linear):
    posterior = linear.laplace()
    assert_gaussian(posterior.samples["a"])
    exact = stats.multivariate_normal(
        np.zeros(12), 0.25 * DESIGN @ DESIGN.T + 0.01 * np.eye(12)
    ).logpdf(Y)
    assert posterior.log_evidence == pytest.approx(exact, abs=1e-6)


@pytest.mark.long
def test_unknown_noise_gives_students_t_and_a_bound_truncates_it():
    model = sid.Model(lambda t, x, u, p: p["a"] + p["b"] * t, states=["q"])
    free = sid.fit(model, ramp(), {"a": 0.0, "b": 0.0})
    exact = stats.t(10, free.params["a"], free.stderr["a"])
    assert free.interval("a") == pytest.approx(exact.interval(0.95))
    edge = exact.ppf(0.7)
    posterior = sid.fit(model, ramp(), {"a": sid.Param(2.0, lower=edge), "b": 0.0}).sample(
        1, draws=2000
    )
    shares = (exact.cdf(posterior.samples["a"].ravel()) - 0.7) / 0.3
    assert shares.min() >= 0 and stats.kstest(shares, "uniform").statistic < 0.035
    assert posterior.noise[0]["q"].shape == (4, 2000)


@pytest.mark.long
def test_our_likelihood_in_the_users_own_model():
    objective = sid.objective(RAMP, ramp(sigma={"q": 0.1}), PRIOR)

    def model():
        a = numpyro.sample("a", dist.Normal(0, 0.5).expand([2]))
        numpyro.factor("data", objective.log_likelihood({"a": a}))

    sampler = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model, dense_mass=True),
        num_warmup=500,
        num_samples=4000,
        progress_bar=False,
    )
    sampler.run(jax.random.key(0))
    assert_gaussian(np.asarray(sampler.get_samples()["a"]))


@pytest.mark.long
@pytest.mark.parametrize(("ar", "method"), [(0.0, None), (0.9, sid.MultipleShooting())])
def test_duffing_in_si_units_agrees_with_the_fits_errors(ar, method):
    record = sid.Record(
        t=T[:1000], outputs={"q": 1e-3 * decay_record(ar=ar, samples=1000).outputs["q"]}
    )
    fit = sid.fit(FREE, record, near(DUFFING | {"k3": 1e6 * DUFFING["k3"]}), method=method)
    posterior = fit.sample()
    assert max(posterior.r_hat.values()) < 1.01 and not posterior.diagnostics
    for name, draws in posterior.samples.items():
        assert draws.std() == pytest.approx(fit.stderr[name], rel=0.07)
        assert abs(draws.mean() - fit.params[name]) < 0.1 * fit.stderr[name]


@pytest.mark.long
def test_too_few_draws_get_a_plain_warning(linear):
    with pytest.warns(UserWarning, match="Take more draws"):
        assert linear.sample(draws=20, chains=1, warmup=20).diagnostics


def test_what_cannot_be_sampled_says_why():
    record = decay_record(samples=300)
    with pytest.raises(sid.InputError, match="not a likelihood"):
        sid.fit(FREE, record, DUFFING, method=sid.MultiStep()).sample()
    with pytest.raises(sid.InputError, match=r"do not determine 'spare'.*priors"):
        sid.fit(FREE, record, DUFFING | {"spare": 1.0}).sample()


def test_profiles_against_closed_forms(linear, tmp_path):
    profile, conditional = linear.profile("a[0]"), linear.profile("a[0]", conditional=True)
    np.testing.assert_allclose(
        profile.loss, (profile.values - MEAN[0]) ** 2 / COVARIANCE[0, 0] / 2, atol=1e-4
    )
    np.testing.assert_allclose(
        conditional.loss,
        (conditional.values - MEAN[0]) ** 2 * np.linalg.inv(COVARIANCE)[0, 0] / 2,
        atol=1e-4,
    )
    assert profile.interval() == pytest.approx([ends[0] for ends in linear.interval("a")], rel=1e-4)
    assert profile.mismatch < 1e-4 and profile.plot(tmp_path / "profile.png").axes
    assert linear.plot_contours("a[0]", "a[1]", tmp_path / "contours.png").axes
    # The same slope through its logarithm is far from Gaussian, and has the logarithm's interval.
    model = sid.Model(lambda t, x, u, p: jax.numpy.exp(p["log"]) - 2 * t, states=["q"])
    skewed = sid.fit(model, ramp(sigma={"q": 1.5}), {"log": 0.0}).profile("log", points=81, width=6)
    slope, error = TIMES @ (Y + TIMES**2) / (TIMES @ TIMES), 1.5 / np.linalg.norm(TIMES)
    assert skewed.interval() == pytest.approx(
        np.log(stats.norm(slope, error).interval(0.95)), abs=0.005
    )
    assert skewed.mismatch > 0.1 and "does not hold" in str(skewed)


@pytest.mark.long
def test_a_name_with_a_slash_reaches_arviz():
    model = sid.Model(lambda t, x, u, p: (x[1], -p["k/m"] * x[0]), states=["q", "v"])
    t = np.arange(60) / 10
    noise = 0.01 * np.random.default_rng(0).standard_normal(60)
    fit = sid.fit(model, sid.Record(t=t, outputs={"q": np.cos(2 * t) + noise}), {"k/m": 3.9})
    draws = fit.laplace().to_arviz().posterior["k\u2215m"]
    assert float(draws.mean()) == pytest.approx(4, abs=0.02)


RATE = sid.Model(lambda t, x, u, p: -x[0] / p["tau"], states=["q"])
SHARES = np.array([0.025, 0.16, 0.5, 0.84, 0.975])


def decaying(sigma, upper):
    """A time constant's fit; and its posterior's quantiles and deviation, by quadrature."""
    t, tau = np.linspace(0, 0.9, 8), np.linspace(0.2, upper, 40_001)
    record = sid.Record(t=t, outputs={"q": np.exp(-t / 2)}, x0={"q": 1.0}, sigma={"q": sigma})
    density = np.exp(-(((np.exp(-t / tau[:, None]) - np.exp(-t / 2)) / sigma) ** 2).sum(1) / 2)
    quantiles = np.interp(SHARES, np.cumsum(density) / density.sum(), tau)
    fit = sid.fit(RATE, record, {"tau": sid.Param(1.5, lower=0.2, upper=upper)})
    return fit, quantiles, np.sqrt(np.cov(tau, aweights=density))


def test_weights_correct_a_skewed_posterior():
    fit, quantiles, deviation = decaying(0.05, 10.0)
    assert quantiles[-1] > fit.params["tau"] + 2.5 * fit.stderr["tau"]
    laplace, chains = fit.laplace(draws=10_000), fit.sample(draws=2500)
    for posterior in (laplace, chains):
        found = np.quantile(posterior.samples["tau"], SHARES)
        np.testing.assert_allclose(found, quantiles, atol=0.1 * deviation)
    assert str(chains).startswith("Independence sampler")


@pytest.mark.long
def test_where_weights_fail_laplace_warns_and_nuts_takes_over():
    fit, quantiles, _ = decaying(0.2, 100.0)
    with pytest.warns(UserWarning, match="too far from Gaussian"):
        assert "not_gaussian" in [one.code for one in fit.laplace().diagnostics]
    with warnings.catch_warnings(action="ignore"):  # its long tail mixes slowly
        chains = fit.sample(draws=4000)
    assert str(chains).startswith("NUTS")
    below = (chains.samples["tau"].reshape(-1, 1) < quantiles).mean(0)
    assert (np.abs(below - SHARES) < 3 * np.sqrt(SHARES * (1 - SHARES) / chains.ess["tau"])).all()


def test_a_second_posterior_compiles_nothing(linear, compilations):
    linear.sample(draws=300)
    other = sid.fit(RAMP, ramp(sigma={"q": 0.2}), PRIOR)
    with compilations() as seen:
        other.sample(1, draws=400)
        other.laplace()
    assert not seen


def test_a_key_sets_the_draws(linear):
    first, same, other = (linear.sample(key).samples["a"] for key in (3, jax.random.key(3), 4))
    assert np.array_equal(first, same)
    assert not np.array_equal(first, other)


@pytest.mark.long
@pytest.mark.parametrize("sigma", [0.01, 0.2], ids=["independence sampler", "NUTS"])
def test_ctrl_c_keeps_the_draws_so_far(sigma, monkeypatch, request):
    fit, *_ = decaying(sigma, 100.0)
    calls = itertools.count()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def press_ctrl_c(progress, text):
        if next(calls) == 250:
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr("jaxsid._core.progress.Progress.show", press_ctrl_c)
    with warnings.catch_warnings(record=True, action="always") as caught:
        draws = fit.sample(draws=100_000).samples["tau"]
    assert [one for one in caught if "Interrupted" in str(one.message)]
    assert 100 < draws.shape[1] < 20_000
    assert np.isfinite(draws).all()
