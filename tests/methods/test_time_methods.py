import runpy

import diffrax
import neural_force
import normann_study
import normann_systems as normann
import numpy as np
import pytest
import zupp
from numpyro.distributions import Normal
from rigs.cases import (
    DUFFING,
    FORCED,
    FREE,
    FULL,
    T,
    assert_close,
    assert_within,
    codes,
    decay,
    decay_record,
    near,
    noisy,
    note,
    response,
)

import jaxsid as sid

TABLES_7_AND_9 = [  # term, its value and start; the printed alpha, gamma and Omega^2
    ("a2", 0.5, 1.0, (0.50, 0.50, 24.98)),
    ("a2", 2.5, 1.5, (2.49, 0.50, 24.98)),
    ("a2", 5.0, 2.5, (4.98, 0.50, 24.98)),
    ("drag", 0.5, 1.0, (0.50, 0.50, 24.98)),
    ("drag", 2.5, 1.5, (2.54, 0.47, 24.97)),
    ("drag", 5.0, 3.5, (5.31, 0.36, 24.86)),
]
SYSTEMS = {
    "quadratic": lambda: normann.single(a2=(5.0, 2.5)),
    "cubic": lambda: normann.single(a2=(2.5, 1.0), a3=(5.0, 2.5)),
    "drag": lambda: normann.single(drag=(2.5, 1.5)),
    "twelve": normann.twelve,
}


@pytest.mark.parametrize(("term", "value", "guess", "printed"), TABLES_7_AND_9)
def test_single_step_gives_normanns_tables(term, value, guess, printed):
    model, record, _, start = normann.single(**{term: (value, guess)})
    fit = sid.fit(model, record, start, method=sid.SingleStep())
    assert tuple(round(v, 2) for v in fit.params.values()) == printed, fit.params


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize(("method", "rtol"), [(sid.MultiStep(), 2e-3), (None, 1e-4)])
def test_normanns_systems_are_recovered(name, method, rtol):
    model, record, truth, start = SYSTEMS[name]()
    fit = sid.fit(model, record, start, method=method)
    assert fit.converged
    assert_close(fit, truth, rtol)


def test_newton_solves_the_multistep_problem_in_one_step():
    model, record, truth, start = normann.twelve()
    fit = sid.fit(
        model, record, start, method=sid.MultiStep(), optimizer=sid.Newton(), max_iterations=1
    )
    assert_close(fit, truth, 1e-5)


@pytest.mark.parametrize(
    "method",
    [
        sid.SingleStep("rk4"),
        sid.SingleStep(diffrax.Tsit5(), weighting="equal"),
        sid.SingleStep(([[0, 0, 0], [0.5, 0, 0], [-1, 2, 0]], [1 / 6, 2 / 3, 1 / 6])),
        sid.MultiStep(4),
        sid.MultiStep(coefficients=([-1, 0, 1], [1 / 3, 4 / 3, 1 / 3])),
    ],
)
def test_other_rules_with_inputs_several_records_and_displacement_only(method):
    records = []
    for w, length in ((50, 300), (70, 400)):
        q = response(DUFFING, T[:length], (0.5, 0), lambda t, w=w: 900 * np.sin(w * t))[0]
        q[100] = np.nan
        records.append(
            sid.Record(fs=500, inputs={"f": 900 * np.sin(w * T[:length])}, outputs={"q": q})
        )
    fit = sid.fit(FORCED, records, near(DUFFING, 3), method=method)
    assert_close(fit, DUFFING, 5e-3)
    assert "'v'" in note(fit, "reconstructed_states").message and "biased_by_noise" in codes(fit)


def test_multistep_on_uneven_samples():
    t = np.cumsum(np.random.default_rng(0).uniform(0.001, 0.002, 400))
    record = sid.Record(t=t, outputs={"q": response(DUFFING, t)[0]})
    assert_close(sid.fit(FREE, record, near(DUFFING, 2), method=sid.MultiStep()), DUFFING, 1e-4)


def test_a_state_that_cannot_be_had_is_named():
    record = sid.Record(fs=500, outputs={"v": decay()[1]})
    with pytest.raises(sid.InputError, match=r"'q' is neither measured.*OutputError"):
        sid.fit(FULL, record, DUFFING, method=sid.MultiStep())


@pytest.mark.parametrize("method", [sid.SingleStep("rk4"), sid.MultiStep()])
@pytest.mark.parametrize("form", ["both", "displacement", "filtered"])
def test_step_errors_match_the_scatter(method, form):
    model, record, truth, _ = normann.single(a3=(5.0, 5.0))
    record = (
        record.replace(outputs={"q": record.outputs["q"]}) if form == "displacement" else record
    )
    fits = []
    for seed in range(60):
        data = sid.signal.add_noise(record, 0.003, seed=seed)
        data = sid.signal.lowpass(data, 10)[10:] if form == "filtered" else data
        fits.append(sid.fit(model, data, truth, method=method))
    for name in truth:
        ratio = np.mean([f.stderr[name] for f in fits]) / np.std([f.params[name] for f in fits])
        assert 0.7 < ratio < (3 if form == "filtered" else 1.5), name


@pytest.mark.parametrize(
    ("points", "expected"),
    [
        (14, "-0.00187 1.0001 0.10205 3.0009"),
        (14, "-0.001527 1.0247 0.05975 2.9972 0.3034 4.039"),
        (66, "-0.000497 1.0048 0.08906 3.0076 0.2246 3.941"),
    ],
)
def test_quasilinearization_gives_zupps_tables(points, expected):
    problem = zupp.problem(points, zupp.NONLINEAR if len(expected.split()) > 4 else zupp.LINEAR)
    fit, plain = sid.fit(*problem, method=sid.Quasilinearization()), sid.fit(*problem)
    for value, text in zip(
        [*fit.x0[0].values(), *fit.params.values()], expected.split(), strict=True
    ):
        assert value == pytest.approx(float(text), abs=0.6 * 10.0 ** -len(text.split(".")[1]))
    assert fit.converged
    for name in fit.params:
        assert abs(fit.params[name] - plain.params[name]) < 0.4 * plain.stderr[name]
        assert fit.stderr[name] == pytest.approx(plain.stderr[name], rel=0.01)


@pytest.mark.parametrize("exact", [None, {"x": [0, 0.4, 0.8]}])
def test_zupps_example_from_the_straight_line(exact):
    fit = zupp.frequency(exact)
    assert fit.converged and fit.params["xi"] == pytest.approx(np.pi**2, rel=1e-5)
    assert fit.x0[0] == pytest.approx({"x": 1, "u": 0}, abs=1e-5)
    assert fit.history[4].params["xi"] == pytest.approx(np.pi**2, rel=1e-3)


@pytest.mark.long
def test_exact_observations_hold_and_the_rest_is_least_squares():
    model, record, start = zupp.problem(14, zupp.NONLINEAR)
    v = np.where(np.arange(14) == 3, -0.9, np.nan)
    record = record.replace(outputs=record.outputs | {"v": v})
    method = sid.Quasilinearization(exact={"y": [6.5], "v": [1.5]})
    fit = sid.fit(model, record, start, method=method)
    simulated = fit.simulate().outputs
    assert simulated["y"][-1] == pytest.approx(record.outputs["y"][-1], abs=1e-4)
    assert simulated["v"][3] == pytest.approx(-0.9, abs=1e-4)
    # The same, as the limit of heavy weights.
    y = record.outputs["y"]
    heavy = sid.Model(
        model.rhs,
        states=["y", "v"],
        outputs=["y", "end", "v"],
        observe=lambda t, x, u, p: (x[0], *x),
    )
    outputs = {"y": np.append(y[:-1], np.nan), "end": np.where(record.t == 6.5, y, np.nan), "v": v}
    limit = sid.fit(
        heavy, sid.Record(t=record.t, outputs=outputs, sigma={"end": 1e-6, "v": 1e-6}), fit.params
    )
    for name in start:
        assert fit.params[name] == pytest.approx(limit.params[name], abs=0.05 * limit.stderr[name])
        assert fit.stderr[name] == pytest.approx(limit.stderr[name], rel=0.02)


@pytest.mark.parametrize("x0", [None, {"q": 1.0}])
def test_multiple_shooting_has_the_optimum_and_errors_of_output_error(x0):
    record = decay_record(samples=1500, x0=x0)
    plain = sid.fit(FREE, record, near(DUFFING), solver=sid.Solver(substeps=3))
    fit = sid.fit(
        FREE, record, near(DUFFING, 3), method=sid.MultipleShooting(), solver=sid.Solver(substeps=3)
    )
    assert fit.converged and not fit.diagnostics
    assert_close(fit, plain.params, 1e-5)
    np.testing.assert_allclose(fit.covariance, plain.covariance, rtol=1e-3)
    assert fit.x0[0] == pytest.approx(plain.x0[0], abs=1e-3)
    assert fit.x0_stderr[0] == pytest.approx(plain.x0_stderr[0], rel=1e-2)
    assert fit.noise[0] == pytest.approx(plain.noise[0], rel=1e-5)  # so the free run fits as well


@pytest.mark.long
def test_multiple_shooting_on_a_chaotic_record():
    truth, t = {"c": 0.3, "k": -1.0, "k3": 1.0}, np.arange(4000) / 10
    q = response(truth, t, (1, 0), lambda t: 0.5 * np.cos(1.2 * t))[0]
    record = sid.Record(t=t, inputs={"f": 0.5 * np.cos(1.2 * t)}, outputs={"q": noisy(q, 0.02, 0)})
    start = {"c": 0.2, "k": -0.7, "k3": 1.4}
    fit = sid.fit(FORCED, record, start, method=sid.MultipleShooting())
    assert fit.converged and not fit.diagnostics
    assert_close(fit, truth, 0.01)
    assert_within(fit, truth)
    assert "poor_fit" in codes(sid.fit(FORCED, record, start, rescue=False))


def test_zupps_script(capsys):
    runpy.run_module("zupp", run_name="__main__")
    assert capsys.readouterr().out.count(": converged") == 3


@pytest.mark.long
def test_normanns_study(tmp_path, capsys):
    normann_study.main(1, tmp_path / "study.png")
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    at_20 = {
        kind: [float(row[-1]) for row in rows if row[:2] == kind.split()]
        for kind in ("Cramér-Rao bound", "output error", "single step")
    }
    bound, best, worst = map(np.array, at_20.values())
    assert len(bound) == 4 and (best < 3 * bound).all() and best.sum() < worst.sum()
    assert (tmp_path / "study.png").exists()


@pytest.mark.long
def test_a_network_learns_the_force():
    fit, error = neural_force.main()
    assert fit.params["c"] == pytest.approx(0.5, rel=0.01) and error < 0.02


@pytest.mark.long
def test_a_prior_meets_a_multistep_fit_with_its_true_weight():
    outputs = {
        name: noisy(y[:300], 0.005, i)
        for i, (name, y) in enumerate(zip("qv", decay(), strict=True))
    }
    record, method = sid.Record(fs=500, outputs=outputs), sid.MultiStep()
    known = {name: sid.Fixed(value) for name, value in DUFFING.items()}
    alone = sid.fit(FULL, record, known | {"c": 1.0}, method=method)
    c, error = alone.params["c"], alone.stderr["c"]
    params = known | {"c": sid.Param(1.0, prior=Normal(c - 4 * error, error))}
    both = sid.fit(FULL, record, params, method=method)
    assert both.params["c"] == pytest.approx(c - 2 * error, abs=0.05 * error)
    assert both.stderr["c"] == pytest.approx(error / np.sqrt(2), rel=0.05)
    loss = sid.objective(FULL, record, params, method=method).loss({"c": both.params["c"]})
    assert loss == pytest.approx(both.loss)
