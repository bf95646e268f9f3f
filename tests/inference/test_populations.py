"""`Population`, on ring-downs in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from rigs import changing
from rigs.changing import ERROR, NOISE, RINGING, STIFFNESS, specimens
from rigs.trials import warnings_of
from scipy import stats

import jaxsid as sid
from jaxsid import elements as el

START = {"k": sid.Population(390.0), "c": 0.8}


def drawn(count, spread, seed=0):
    draw = np.random.default_rng(seed)
    stiffnesses = STIFFNESS + spread * draw.standard_normal(count)
    return stiffnesses, specimens(draw, stiffnesses)


def test_a_wide_population_has_the_textbook_mean_and_spread():
    """Its records' errors are then negligible."""
    stiffnesses, records = drawn(30, 20.0)
    fit = sid.fit(RINGING, records, START)
    found, spread = fit.population("k"), stiffnesses.std(ddof=1)
    assert not fit.diagnostics
    assert found.mean == pytest.approx(stiffnesses.mean(), abs=3 * ERROR / 30**0.5)
    assert found.spread == pytest.approx(spread, abs=3 * ERROR / 30**0.5)
    assert found.mean_stderr == pytest.approx(spread / 30**0.5, rel=0.04)
    exact = spread * np.sqrt(29 / stats.chi2.ppf([0.975, 0.025], 29))
    np.testing.assert_allclose(found.spread_interval, exact, rtol=0.04)
    assert np.abs((fit.params["k"] - stiffnesses) / fit.stderr["k"]).max() < 3.5
    assert np.median(fit.stderr["k"]) == pytest.approx(ERROR, rel=0.1)


def test_specimens_that_are_alike_share_their_data():
    fit = sid.fit(RINGING, drawn(30, 0.0)[1], START)
    assert fit.population("k").spread_interval[0] == 0
    assert fit.stderr["k"].max() < 0.7 * ERROR


@pytest.mark.parametrize(("centre", "is_named"), [(1.0, False), (1.3, True)])
def test_a_prior_that_the_data_contradict_is_named(centre, is_named):
    damping = sid.Param(0.9, prior=dist.Normal(centre, 0.01))
    fit = sid.fit(RINGING, drawn(8, 4.0)[1], START | {"c": damping})
    named = [one.params for one in fit.diagnostics if "priors disagree" in one.message]
    assert named == [("c",)] * is_named


def test_intervals_cover():
    found = [changing.population_is_covered(seed, 8, ERROR) for seed in range(20)]
    assert (np.mean(found, axis=0) >= 0.85).all()


def test_the_mean_follows_a_covariate_and_a_new_specimen_is_judged_by_it(tmp_path):
    draw, temperature = np.random.default_rng(1), np.linspace(10, 30, 12)
    records = specimens(draw, 440 - 2 * temperature + 3 * draw.standard_normal(12))
    start = START | {"k": sid.Population(390.0, covariates={"T": temperature})}
    fit = sid.fit(RINGING, records, start)
    found = fit.population("k")
    assert abs(found.slopes["T"] + 2) < 3 * found.slope_stderr["T"] < 0.6
    assert found.spread_interval[0] < 3 < found.spread_interval[1]
    assert found.p_value(420, ERROR, {"T": 10}) > 0.2
    assert found.p_value(420, ERROR, {"T": 30}) < 1e-4
    with pytest.raises(sid.InputError, match="covariates are: 'T'"):
        found.p_value(420)
    fit.save(tmp_path / "fit")
    assert str(sid.load(tmp_path / "fit").population("k")) == str(found)
    assert "k per T" in str(fit)
    [panel] = found.plot().axes
    assert panel.get_xlabel() == "T"


def test_several_parameters_that_go_together():
    draw = np.random.default_rng(2)
    first, second = draw.standard_normal((2, 40))
    k, c = STIFFNESS + 5 * first, 1.5 + 0.3 * (0.8 * first + 0.6 * second)
    fit = sid.fit(RINGING, specimens(draw, k, c), START | {"c": sid.Population(1.0)})
    assert fit.population("k").spread == pytest.approx(k.std(ddof=1), rel=0.15)
    assert fit.population("c").spread == pytest.approx(c.std(ddof=1), rel=0.15)


def test_a_shared_value_that_differs_is_named():
    draw = np.random.default_rng(3)
    records = specimens(draw, np.full(12, STIFFNESS), draw.uniform(0.7, 1.3, 12))
    fit = sid.fit(RINGING, records, START)
    assert "not_repeatable" in warnings_of(fit)
    assert fit.stderr["c"] > 0.03  # from the noise alone it is 0.015


@pytest.mark.long
def test_a_specimen_far_from_the_start_is_rescued():
    draw, stiffnesses = np.random.default_rng(4), np.array([390, 400, 410, 405, 395, 1000.0])
    fit = sid.fit(RINGING, specimens(draw, stiffnesses), START)
    np.testing.assert_allclose(fit.params["k"], stiffnesses, atol=5 * ERROR)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["modes", "responses", "stepped sines", "filter"])
def test_any_kind_of_data(kind):
    draw = np.random.default_rng(5)
    k, f = STIFFNESS + 20 * draw.standard_normal(6), np.linspace(2, 4.5, 40)
    receptances = 1 / (k[:, None] - (2 * np.pi * f) ** 2 + 2j * np.pi * f * 2.0)
    receptances += 1e-4 * (draw.standard_normal((6, 40)) + 1j * draw.standard_normal((6, 40)))
    model, method = el.oscillator(), None
    start = {"m": sid.Fixed(1.0), "c": sid.Fixed(2.0), "k": sid.Population(390.0)}
    if kind == "modes":
        data = [sid.Modes([x**0.5 / 2 / np.pi], frequency_sigma=[0.002]) for x in k]
    elif kind == "responses":
        data = [sid.FrequencyResponse(f, h, outputs=["q"], inputs=["f"]) for h in receptances]
    elif kind == "stepped sines":
        data = [sid.SteppedSine(f, inputs={"f": 1 + 0 * f}, outputs={"q": h}) for h in receptances]
    else:
        model, data, start, method = RINGING, specimens(draw, k), START, sid.FilterError()
    fit = sid.fit(model, data, start, method=method)
    assert fit.converged
    assert fit.population("k").spread == pytest.approx(k.std(ddof=1), rel=0.07)


def test_each_specimens_interval_rests_on_its_own_data_where_those_say_more():
    fit = sid.fit(RINGING, drawn(3, 20.0)[1], START)
    low, high = fit.interval("k")
    np.testing.assert_allclose((high - low) / 2 / fit.stderr["k"], 2, rtol=0.03)


@pytest.mark.long
def test_a_hold_that_matters_is_named():
    """The mode is at 0.36 of the rate, and the force is band-limited."""
    draw, f, records = np.random.default_rng(7), np.fft.rfftfreq(512, 1 / 8.8), []
    for k in STIFFNESS + 2 * draw.standard_normal(5):
        force = np.fft.rfft(draw.standard_normal(512)) * (f < 4)
        q = np.fft.irfft(force / (k - (2 * np.pi * f) ** 2 + 2j * np.pi * f))
        q += 0.05 * q.std() * draw.standard_normal(512)
        records.append(sid.Record(fs=8.8, inputs={"f": np.fft.irfft(force)}, outputs={"q": q}))
    start = START | {"m": 1.0}
    fit = sid.fit(el.oscillator(), records, start)
    assert any("a mean or a shared value" in one.message for one in fit.diagnostics)
    assert abs(fit.params["m"] - 1) < 3 * fit.stderr["m"]


def nuts(model, start):
    kernel = numpyro.infer.NUTS(model, init_strategy=numpyro.infer.init_to_value(values=start))
    sampler = numpyro.infer.MCMC(kernel, num_warmup=400, num_samples=2500, progress_bar=False)
    sampler.run(jax.random.key(0))
    return jax.device_get(sampler.get_samples())


@pytest.mark.long
def test_it_agrees_with_a_full_numpyro_model():
    _, records = drawn(30, 2 * ERROR, seed=6)
    y = np.array([record.outputs["q"] for record in records])

    def hierarchy():
        mean = numpyro.sample("mean", dist.Uniform(350, 450))
        spread = numpyro.sample("spread", dist.Uniform(0, 20))
        c = numpyro.sample("c", dist.Uniform(0.5, 1.5))
        k = numpyro.sample("k", dist.Normal(mean, spread).expand([30]))
        numpyro.sample("y", dist.Normal(changing.ring_down(k[:, None], c, jnp), NOISE), obs=y)

    draws = nuts(hierarchy, {"mean": 400.0, "spread": 2.0, "c": 1.0, "k": np.full(30, 400.0)})
    fit = sid.fit(RINGING, [one.replace(sigma={"q": NOISE}) for one in records], START)
    found = fit.population("k")
    assert found.mean == pytest.approx(draws["mean"].mean(), abs=0.15 * found.mean_stderr)
    assert found.mean_stderr == pytest.approx(draws["mean"].std(), rel=0.1)
    interval = np.quantile(draws["spread"], [0.025, 0.975])
    np.testing.assert_allclose(found.spread_interval, interval, rtol=0.08)
    # One record's noise looks correlated by chance, which only the fit allows for.
    [note] = fit.diagnostics
    white = np.arange(30) != int(note.message.removeprefix("Record ").partition(":")[0])
    own = draws["k"][:, white]
    np.testing.assert_allclose(fit.params["k"][white], own.mean(0), atol=0.15 * ERROR)
    np.testing.assert_allclose(fit.stderr["k"][white], own.std(0), rtol=0.12)
    assert fit.laplace().samples["k"].std((0, 1)) == pytest.approx(fit.stderr["k"], rel=0.12)


@pytest.mark.long
def test_a_spread_that_is_written_as_a_factor_warns():
    def rates(t, x, u, p):
        return x[1], -x[1] - (p["mean"] + p["spread"] * p["z"]) * x[0]

    model, records = sid.Model(rates, states=["q", "v"], outputs=["q"]), drawn(8, 20.0)[1]
    z = sid.Param(0.0, per_record=True, prior=dist.Normal(0.0, 1.0))
    spread = sid.Param(15.0, prior=dist.HalfNormal(100.0))
    [note] = sid.fit(model, records, {"mean": 400.0, "spread": spread, "z": z}).diagnostics
    assert "Population(start)" in note.message
    assert not sid.fit(
        model, records, {"mean": 400.0, "spread": sid.Fixed(20.0), "z": z}
    ).diagnostics


FOUR = drawn(4, 1.0)[1]


def fit_with(records=FOUR, k=390.0, options=None, **arguments):
    return sid.fit(
        RINGING, records, {"c": 1.0, "k": sid.Population(k, **arguments)}, **options or {}
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fit_with(FOUR[0]), "at least 3 data sets"),
        (lambda: fit_with(FOUR[:3], covariates={"T": [1, 2, 3]}), "at least 4"),
        (lambda: fit_with(covariates={"T": [1, 2]}), "4 finite numbers"),
        (lambda: fit_with(covariates=[1, 2, 3, 4]), "must map names"),
        (lambda: fit_with(covariates={"T": [5, 5, 5, 5]}), "is constant"),
        (lambda: fit_with(k={"a": 1.0}), "a number or an array"),
        (lambda: fit_with(options={"starts": 3}), "its own search"),
        (lambda: sid.objective(RINGING, FOUR, START), "only `fit` takes"),
        (lambda: sid.simulate(RINGING, FOUR[0], START), "only `fit` takes"),
        (lambda: fit_with(options={"method": sid.Quasilinearization()}), "has constraints"),
        (lambda: fit_with().population("k").p_value(400, covariates=[1]), "covariates are: none"),
        (lambda: fit_with().population("c"), "no population"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(sid.InputError, match=words):
        call()
