import dataclasses
import gc
from types import SimpleNamespace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pandas as pd
import pytest
from rigs.cases import (
    DUFFING,
    FREE,
    FULL,
    LINEAR,
    T,
    W,
    assert_close,
    assert_within,
    codes,
    decay,
    decay_record,
    duffing,
    near,
    noisy,
    note,
    response,
)
from scipy.optimize import least_squares
from scipy.stats import norm

import jaxsid as sid
from jaxsid._cli.demo import fit_car
from jaxsid._core import progress as progress

COAST_DOWNS = {
    "Sunbeam Alpine": (0.5088, 0.0282, 0.02073, 0.00154, 116.90),
    "Porsche 911": (0.2722, 0.0256, 0.02017, 0.00185, 116.94),
    "Jaguar XKE": (0.3747, 0.0340, 0.01985, 0.00177, 116.99),
}


@pytest.fixture(scope="module")
def base():
    return sid.fit(FREE, decay_record(), near(DUFFING))


@pytest.mark.parametrize("method", [None, sid.Quasilinearization(), sid.MultipleShooting(2)])
@pytest.mark.parametrize("car", COAST_DOWNS)
def test_coast_downs(car, method):
    drag, drag_error, mu, mu_error, speed = COAST_DOWNS[car]
    fit = fit_car(car, method=method)
    assert round(fit.params["C_D"], 4) == drag and round(fit.params["mu"], 5) == mu
    assert round(fit.x0[0]["v"], 2) == speed
    assert fit.stderr["C_D"] == pytest.approx(drag_error, rel=0.02)
    assert fit.stderr["mu"] == pytest.approx(mu_error, rel=0.02)
    assert fit.converged and not fit.diagnostics


def test_estimates_and_covariance_match_scipy_on_a_closed_form():
    record = decay_record(cubic=False, samples=1000)

    def misfit(z):
        (c, k, q, v), t = z, record.t
        w = np.sqrt(k - c**2 / 4)
        y = np.exp(-c * t / 2) * (q * np.cos(w * t) + (v + c * q / 2) / w * np.sin(w * t))
        return y - record.outputs["q"]

    peer = least_squares(
        misfit, [1, W**2, 1, 0], jac="3-point", x_scale="jac", xtol=1e-14, ftol=1e-14
    )
    variance = 2 * peer.cost / (1000 - 4)
    params = near(LINEAR) | {"k3": sid.Fixed(0)}
    fit = sid.fit(FREE, record, params, solver=sid.Solver(substeps=8))
    assert fit.names == ("c", "k") and fit.stderr["k3"] == 0
    np.testing.assert_allclose([fit.params["c"], fit.params["k"]], peer.x[:2], rtol=1e-6)
    np.testing.assert_allclose(
        fit.covariance, variance * np.linalg.inv(peer.jac.T @ peer.jac)[:2, :2], rtol=1e-3
    )
    assert fit.noise[0]["q"] == pytest.approx(np.sqrt(variance), rel=1e-6)
    assert -fit.loss == pytest.approx(norm.logpdf(peer.fun, scale=peer.fun.std()).sum(), abs=0.01)


@pytest.mark.parametrize("unit", [1e-5, 1e-2, 10.0])
def test_units_change_nothing(base, unit):
    record = sid.Record(fs=500, outputs={"q": unit * decay_record().outputs["q"]})
    fit = sid.fit(FREE, record, near(DUFFING | {"k3": DUFFING["k3"] / unit**2}))
    for name, factor in {"c": 1, "k": 1, "k3": unit**2}.items():
        assert fit.params[name] * factor == pytest.approx(base.params[name], rel=1e-7)
        assert fit.stderr[name] * factor == pytest.approx(base.stderr[name], rel=1e-4)


def test_start_on_a_bound_and_truth_beyond_one(base):
    start = near(DUFFING)
    fit = sid.fit(FREE, decay_record(), start | {"k3": sid.Param(0.0, lower=0)})
    assert_close(fit, base.params, 1e-5)
    assert not fit.diagnostics
    fit = sid.fit(FREE, decay_record(), start | {"c": sid.Param(1.0, upper=1.2)})
    held = sid.fit(FREE, decay_record(), start | {"c": sid.Fixed(1.2)})
    assert fit.converged and note(fit, "at_bound").params == ("c",)
    assert_close(fit, held.params, 1e-4)
    assert fit.interval("c")[1] == 1.2


def test_data_of_any_numeric_type():
    counts = np.round(20000 * decay_record(samples=1000).outputs["q"])
    start = near(DUFFING | {"k3": DUFFING["k3"] / 20000**2})
    forms = [
        counts,
        counts.astype("int16"),
        counts.astype("float32"),
        list(counts),
        pd.Series(counts),
        jnp.array(counts),
    ]
    first, *others = (sid.fit(FREE, sid.Record(fs=500, outputs={"q": y}), start) for y in forms)
    assert all(fit.params == first.params for fit in others)


def test_repeated_fits_compile_nothing_and_keep_nothing(compilations):
    def run(seed):
        model = sid.Model(lambda *args: duffing(*args), states=["q", "v"], outputs=["q"])
        record = decay_record(seed, share=0.02 / (1 + seed), samples=1000 - seed)
        assert sid.fit(model, record, near(DUFFING, 1 + seed / 5000)).converged

    run(0)
    gc.collect()
    arrays = len(jax.live_arrays())
    with compilations() as seen:
        for seed in range(1, 50):
            run(seed)
    gc.collect()
    assert not seen and len(jax.live_arrays()) <= arrays
    with compilations() as seen:
        jax.jit(lambda x: x + 1)(1.0)
    assert seen


def test_integration_error_stays_out_of_light_damping():
    t, zeta = np.arange(800) / 80, 0.001
    record = sid.Record(
        t=t, outputs={"q": np.exp(-zeta * W * t) * np.cos(W * np.sqrt(1 - zeta**2) * t)}
    )
    params = {"c": 0.2, "k": 1.001 * W**2, "k3": sid.Fixed(0)}
    fit = sid.fit(FREE, record, params)
    assert_close(fit, {"c": 2 * zeta * W}, 1e-5)
    assert fit.converged and not fit.diagnostics
    assert "inaccurate_integration" in codes(
        sid.fit(FREE, record, params, solver=sid.Solver(substeps=1))
    )


@pytest.mark.parametrize("start", [-0.3, -0.98, -3.0])
def test_softening_spring_that_escapes(start):
    truth = LINEAR | {"k3": -0.8 * W**2}
    record = sid.Record(fs=500, outputs={"q": noisy(response(truth, T[:1000])[0], 0.02, 0)})
    fit = sid.fit(FREE, record, truth | {"k3": start * W**2})
    assert fit.converged
    assert_within(fit, truth)


def test_a_start_that_cannot_be_rescued_is_explained():
    with pytest.raises(sid.InputError, match="not finite at the start"):
        sid.fit(FREE, decay_record(samples=200), DUFFING | {"m": sid.Fixed(0.0)})


def test_unidentifiable_parameters_are_named():
    fit = sid.fit(FREE, decay_record(cubic=False), near(LINEAR) | {"m": 1.0, "k3": sid.Fixed(0)})
    assert fit.converged and set(note(fit, "unidentifiable").params) == {"m", "c", "k"}
    assert all(np.isinf(fit.stderr[name]) for name in "mck")
    fit = sid.fit(FREE, decay_record(), near(DUFFING) | {"spare": 3.0})
    assert note(fit, "unidentifiable").params == ("spare",) and fit.params["spare"] == 3
    assert np.isinf(fit.stderr["spare"]) and "undetermined" in str(fit)
    assert_within(fit, DUFFING)


@pytest.mark.long
@pytest.mark.parametrize("ar", [0.0, 0.9])
def test_intervals_cover_a_cubic_term_that_is_not_there(ar):
    fits = [
        sid.fit(FREE, decay_record(seed, cubic=False, ar=ar, samples=2000), near(LINEAR))
        for seed in range(100)
    ]
    covered = sum(low < 0 < high for low, high in (fit.interval("k3") for fit in fits))
    assert 88 <= covered <= 99
    flagged = sum("correlated_residuals" in codes(fit) for fit in fits)
    assert flagged == 100 if ar else flagged <= 2


def test_noise_shared_between_channels_widens_the_errors():
    model = sid.Model(
        duffing, states=["q", "v"], outputs=["a", "b"], observe=lambda t, x, u, p: (x[0], x[0])
    )
    y = decay_record(samples=1000).outputs["q"]
    once = sid.fit(model, sid.Record(fs=500, outputs={"a": y}), near(DUFFING))
    twice = sid.fit(model, sid.Record(fs=500, outputs={"a": y, "b": y}), near(DUFFING))
    assert twice.stderr["k"] == pytest.approx(once.stderr["k"], rel=0.01)


@pytest.mark.long
def test_three_accelerometer_runs_with_offsets_and_missing_samples():
    def sensor(t, x, u, p):
        return duffing(t, x, u, p)[1] + p["offset"]

    model = sid.Model(duffing, states=["q", "v"], outputs=["a"], observe=sensor)
    records, offsets = [], [30.0, -50.0, 10.0]
    for seed, (length, x0) in enumerate([(3000, (1, 0)), (1700, (-0.4, 30)), (2500, (0.1, -50))]):
        a = noisy(
            duffing(0, response(DUFFING, T[:length], x0), np.zeros(1), DUFFING)[1], 0.02, seed
        )
        a[np.random.default_rng(seed).random(length) < 0.05] = np.nan
        records.append(sid.Record(fs=500, outputs={"a": a + offsets[seed]}))
    start = {"c": 1.0, "k": 1.03 * W**2, "k3": 0.0, "offset": sid.Param(0.0, per_record=True)}
    fit = sid.fit(model, records, start)
    assert_within(fit, DUFFING, 3)
    assert (np.abs(fit.params["offset"] - offsets) < 4 * fit.stderr["offset"]).all()
    assert fit.names[3:] == ("offset[0]", "offset[1]", "offset[2]")
    assert fit.x0[1]["v"] == pytest.approx(30, rel=0.01) and len(fit.noise) == 3
    again = sid.fit(model, records, fit.params)
    np.testing.assert_allclose(again.params["offset"], fit.params["offset"], atol=0.01)
    error = fit.simulate(records[1]).outputs["a"] - records[1].outputs["a"]
    assert np.sqrt(np.nanmean(error**2)) == pytest.approx(fit.noise[1]["a"], rel=0.01)
    check = fit.validate(records[1], skip=400)
    assert check.rmse["a"] < 1.1 * fit.noise[1]["a"] and check.params["offset"] == pytest.approx(
        -50, abs=8
    )


def test_each_channel_has_its_own_noise_level():
    q, v = decay()
    record = sid.Record(fs=500, outputs={"v": noisy(v, 0.2, 1), "q": noisy(q, 0.01, 2)})
    fit = sid.fit(FULL, record, near(DUFFING))
    assert fit.noise[0] == pytest.approx({"q": 0.01 * q.std(), "v": 0.2 * v.std()}, rel=0.04)
    assert_within(fit, DUFFING)


def test_a_given_noise_level_is_used_and_checked(base):
    level = base.noise[0]["q"]
    fit = sid.fit(FREE, decay_record(sigma={"q": 2 * level}), near(DUFFING))
    assert fit.stderr["k"] == pytest.approx(2 * base.stderr["k"], rel=1e-3) and not fit.diagnostics
    assert "poor_fit" in codes(sid.fit(FREE, decay_record(sigma={"q": level / 3}), near(DUFFING)))


def test_a_prior_combines_with_the_data_as_bayes_says(base):
    mean, error = base.params["c"], base.stderr["c"]
    prior = dist.Normal(mean + 2 * error, error)
    record = decay_record(sigma=base.noise[0])
    fit = sid.fit(FREE, record, near(DUFFING) | {"c": sid.Param(1.2, prior=prior)})
    assert fit.params["c"] == pytest.approx(mean + error, abs=0.01 * error)
    assert fit.stderr["c"] == pytest.approx(error / np.sqrt(2), rel=0.01)
    box = sid.fit(
        FREE, record, near(DUFFING) | {"c": sid.Param(1.1, prior=dist.Uniform(1.0, 1.25))}
    )
    assert box.params["c"] == pytest.approx(1.25, rel=1e-6)


def test_robust_loss_ignores_outliers(base):
    y = decay_record().outputs["q"].copy()
    y[np.random.default_rng(3).choice(5000, 150)] += 3
    fit = sid.fit(
        FREE,
        sid.Record(fs=500, outputs={"q": y}),
        near(DUFFING),
        method=sid.OutputError(robust=True),
    )
    assert_within(fit, DUFFING)
    assert fit.converged and fit.stderr["k"] < 1.2 * base.stderr["k"] and not fit.diagnostics
    clean = sid.fit(FREE, decay_record(), near(DUFFING), method=sid.OutputError(robust=True))
    assert clean.noise[0]["q"] == pytest.approx(base.noise[0]["q"], rel=0.02)


@pytest.mark.parametrize(
    "optimizer",
    [
        sid.Newton(),
        sid.GaussNewton(),
        optax.adam(optax.cosine_decay_schedule(0.01, 3000)),
        optax.lbfgs(),
    ],
    ids=["newton", "gauss-newton", "adam", "lbfgs"],
)
def test_every_optimizer_finds_the_same_optimum(optimizer):
    record, start = decay_record(samples=300), near(DUFFING, 1.02) | {"c": sid.Param(1.0, lower=0)}
    expected, fit = sid.fit(FREE, record, start), sid.fit(FREE, record, start, optimizer=optimizer)
    assert fit.converged
    for name in DUFFING:
        assert abs(fit.params[name] - expected.params[name]) < 0.2 * expected.stderr[name]


def test_a_diffrax_solver_in_a_fit():
    record = decay_record(samples=300)
    fit = sid.fit(FREE, record, near(DUFFING), solver=diffrax.Tsit5())
    assert_close(
        fit, sid.fit(FREE, record, near(DUFFING), solver=sid.Solver(substeps=8)).params, 1e-5
    )


def test_array_and_pytree_parameters_keep_their_shape(base):
    def rhs(t, x, u, p):
        return x[1], -p["a"]["c"] * x[1] - p["k"] @ jnp.array([x[0], x[0] ** 3])

    params = {"a": {"c": 1.2}, "k": sid.Param([W**2, DUFFING["k3"]], lower=0)}
    fit = sid.fit(sid.Model(rhs, states=["q", "v"]), decay_record(), params)
    assert fit.names == ("a['c']", "k[0]", "k[1]")
    np.testing.assert_allclose(fit.params["k"], [base.params["k"], base.params["k3"]], rtol=1e-5)
    assert fit.stderr["a"]["c"] == pytest.approx(base.stderr["c"], rel=1e-3)


def test_long_records_in_blocks_give_the_same_fit(base, monkeypatch):
    monkeypatch.setattr("jaxsid._integrate.run._BLOCK_ROWS", 1024)
    fit = sid.fit(FREE, decay_record(), near(DUFFING))
    assert_close(fit, base.params, 1e-9)
    np.testing.assert_allclose(fit.covariance, base.covariance, rtol=1e-5)


def test_failures_are_flagged():
    fit = sid.fit(FREE, decay_record(), near(DUFFING, 1.01), max_iterations=1)
    assert not fit.converged and "not_converged" in codes(fit) and "NOT CONVERGED" in str(fit)
    assert "poor_fit" in codes(
        sid.fit(FREE, decay_record(), DUFFING | {"k": sid.Fixed(1.0), "k3": sid.Fixed(0.0)})
    )


def test_ctrl_c_keeps_the_best_point_and_progress_shows(monkeypatch, capsys):
    show = progress.Progress.show

    def interrupt(self, text):
        show(self, text)
        if "step 3" in text:
            raise KeyboardInterrupt

    monkeypatch.setattr(progress.Progress, "show", interrupt)
    monkeypatch.setattr(progress, "_QUIET", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=iter(range(99)).__next__))
    with pytest.warns(RuntimeWarning, match="Interrupted"):
        fit = sid.fit(FREE, decay_record(), near(DUFFING, 1.01))
    assert not fit.converged and "interrupted" in note(fit, "not_converged").message
    assert fit.params == fit.history[-1].params and fit.loss < fit.history[0].loss
    assert "descent, step" in capsys.readouterr().err


def test_a_fit_is_immutable_and_plots(base, tmp_path):
    base.params["k"] = 0
    assert base.params["k"] > 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        base.converged = False
    figure = base.plot(tmp_path / "fit.png")
    # Its many cycles show as envelopes: the data's and the residual's filled, the model's as lines.
    assert [(len(axes.collections), len(axes.lines)) for axes in figure.axes] == [(1, 2), (1, 0)]
    assert (tmp_path / "fit.png").stat().st_size


def test_a_long_record_with_nothing_free_is_still_refined():
    t = np.arange(12_000) / 10
    q = np.cos(3 * t) + 1e-4 * np.random.default_rng(0).standard_normal(len(t))
    model = sid.Model(lambda t, x, u, p: (x[1], -p["k"] * x[0]), states=["q", "v"])
    record = sid.Record(t=t, outputs={"q": q}, x0={"q": 1.0, "v": 0.0})
    fit = sid.fit(model, record, {"k": sid.Fixed(9.0)})
    assert fit.noise[0]["q"] == pytest.approx(1e-4, rel=0.03)
