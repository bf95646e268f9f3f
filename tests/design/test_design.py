"""Predicted errors against simulated tests, and designs against searches by brute force."""

import itertools

import jax
import numpy as np
import numpyro.distributions as dist
import planned_tests as planned
import pytest
from planned_tests import BAND, DUFFING, PEAK, PLAN
from rigs import disturbed
from rigs.cases import FORCED

import jaxsid as sid
from jaxsid import elements as el
from jaxsid._design import sensors


def assert_near(found, expected, rel):
    assert {name: float(found[name]) for name in expected} == pytest.approx(expected, rel=rel)


@pytest.mark.long
def test_predicted_errors_are_the_scatter_of_an_oscillators_tests():
    record = planned.multisine(0)
    found = planned.scatter(FORCED, record, DUFFING, planned.duffing_response(record), 400)
    assert_near(sid.predict_errors(FORCED, record, DUFFING).stderr, found, 0.1)


@pytest.mark.long
def test_predicted_errors_are_the_scatter_of_a_frames_tests():
    (model, values), record = planned.frame(6), planned.frame_plan(["x2", "x6"])
    found = planned.scatter(model, record, values, planned.frame_response(record, values, 6), 400)
    assert_near(sid.predict_errors(model, record, values).stderr, found, 0.1)


@pytest.mark.long
def test_a_line_with_an_unknown_start_a_gap_and_a_prior_has_its_closed_form():
    model, t = sid.Model(lambda t, x, u, p: p["a"] * p["b"], states=["q"]), np.arange(20.0)
    record = sid.Record(t=t, outputs={"q": np.where(t < 15, 0, np.nan)}, sigma={"q": 0.5})
    params = {"a": sid.Param(1.0, prior=dist.Normal(1.0, 0.05)), "b": sid.Fixed(2.0), "idle": 1.0}
    found = sid.predict_errors(model, record, params)
    assert_near(
        found.stderr, {"a": (16 * 15 * t[:15].var() + 400) ** -0.5, "b": 0, "idle": np.inf}, 1e-9
    )
    assert found.names == ("a", "idle") and found.covariance.shape == (2, 2)


@pytest.mark.long
@pytest.mark.parametrize("fast", [True, False])
def test_predicted_errors_are_differentiable(fast):
    record = planned.multisine(0)[:100]
    solver = sid.choose_solver(FORCED, record, DUFFING) if fast else None

    @jax.jit
    def error(scale):
        scaled = record.replace(inputs={"f": scale[0] * record.inputs["f"]})
        return sid.predict_errors(FORCED, scaled, DUFFING | {"c": scale[1]}, solver=solver).stderr[
            "k3"
        ]

    point = np.array([1.0, 0.8])
    assert float(error(point)) == pytest.approx(
        float(sid.predict_errors(FORCED, record, DUFFING).stderr["k3"]), rel=1e-3
    )
    steps = [(error(point + move) - error(point - move)) / 2e-5 for move in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(error)(point), steps, rtol=1e-4)


@pytest.mark.parametrize("stiff", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_chosen_solver_is_accurate_under_jit(stiff):
    tip = [el.Mass("tip", 1e-3), el.Spring("q", "tip", 1e3)] * stiff
    model, record = sid.Structure([*el.oscillator("duffing").elements, *tip]), planned.multisine(0)
    solver, plain = sid.choose_solver(model, record, DUFFING), sid.simulate(model, record, DUFFING)
    traced = jax.jit(lambda p: sid.simulate(model, record, p, solver=solver))(DUFFING)
    assert solver.substeps
    np.testing.assert_allclose(traced.outputs["q"], plain.outputs["q"], atol=1e-6)


@pytest.mark.long
def test_a_designed_input_beats_random_multisines_and_tests_confirm_it(tmp_path):
    design = sid.design_input(FORCED, PLAN, DUFFING, band=BAND, peak=PEAK, targets=["k3"])
    u, f = design.record.inputs["f"], np.fft.rfftfreq(400, PLAN.dt)
    assert np.abs(u).max() == pytest.approx(PEAK)
    assert np.abs(np.fft.rfft(u))[(f < BAND[0]) | (f > BAND[1])].max() < 1e-9
    random = [
        sid.predict_errors(FORCED, planned.multisine(i), DUFFING).stderr["k3"] for i in range(100)
    ]
    assert design.stderr["k3"] < min(np.median(random) / 2, min(random))
    assert min(random) < design.before["k3"] < max(random)
    found = planned.scatter(
        FORCED, design.record, DUFFING, planned.duffing_response(design.record), 400
    )
    assert_near(design.stderr, found, 0.1)
    assert len(design.plot(tmp_path / "design.png").axes) == 4 and "gain" in str(design)
    design.report(tmp_path / "design.html")


@pytest.mark.long
def test_a_multisine_under_every_limit_and_a_prior():
    params = DUFFING | {"m": sid.Fixed(1.0), "k": sid.Param(90.0, prior=dist.Uniform(70.0, 110.0))}
    lines, limits = [0.95, 1.3, 1.55, 1.8, 2.45], {"peak": 3.0, "rms": 1.2, "response": {"q": 0.08}}
    design = sid.design_input(FORCED, PLAN, params, frequencies=lines, draws=4, steps=80, **limits)
    u, phases = design.record.inputs["f"], 2 * np.pi * np.outer(PLAN.t, lines)
    assert np.linalg.lstsq(np.c_[np.cos(phases), np.sin(phases)], u)[1] < 1e-18
    assert np.abs(u).max() <= 3.0 + 1e-9 and np.sqrt(np.mean(u**2)) <= 1.2 + 1e-9
    assert 0.05 < np.abs(planned.duffing_response(design.record)["q"]).max() < 0.09
    assert np.prod([design.stderr[name] / design.before[name] for name in ("c", "k", "k3")]) < 0.7


def geometric_mean(errors, names):
    return np.exp(np.mean([np.log(errors[name]) for name in names]))


@pytest.mark.parametrize("exhaustive", [True, False])
@pytest.mark.long
def test_three_sensors_of_twelve_for_a_record(exhaustive, monkeypatch, tmp_path):
    (model, values), record = (
        planned.frame(12),
        planned.frame_plan([f"x{i + 1}" for i in range(12)]),
    )
    monkeypatch.setattr(sensors, "_MOST_CHOICES", 3000 * exhaustive)
    placed = sid.place_sensors(model, record, values, 3)

    def moved(name, step):
        return planned.frame_response(record, values | {name: values[name] * (1 + step)}, 12)

    slopes = {}
    for name, value in values.items():
        ahead, behind = moved(name, 1e-5), moved(name, -1e-5)
        slopes[name] = {dof: (ahead[dof] - behind[dof]) / (2e-5 * value * 2e-4) for dof in ahead}

    def score(choice):
        rows = np.array([np.concatenate([slopes[name][dof] for dof in choice]) for name in values])
        return np.exp(np.log(np.diag(np.linalg.inv(rows @ rows.T))).mean() / 2)

    assert score(placed.sensors) < 1.05 * min(map(score, itertools.combinations(record.sigma, 3)))
    assert geometric_mean(placed.stderr, values) == pytest.approx(score(placed.sensors), rel=1e-3)
    assert geometric_mean(placed.before, values) == pytest.approx(
        score(["x4", "x8", "x12"]), rel=1e-3
    )
    assert len(placed.plot(tmp_path / "sensors.png").axes) == 2


@pytest.mark.long
def test_sensors_for_modes_give_the_errors_that_they_promise(monkeypatch):
    model, values = planned.frame(12)
    params, names = values | {"alpha": sid.Fixed(0.0)}, ("k1", "k2", "k3")
    plan = sid.Modes([1.0, 2.0, 3.0], frequency_sigma=0.03, shape_sigma=0.01)
    placed = sid.place_sensors(model, plan, params, 3)
    assert geometric_mean(placed.stderr, names) < geometric_mean(placed.before, names)
    draw, floors = np.random.default_rng(0), [int(name[1:]) - 1 for name in placed.sensors]
    fit = sid.fit(model, planned.measured_modes(values, 12, floors, 3, draw), params)
    assert_near(placed.stderr, {name: fit.stderr[name] for name in names}, 0.1)
    monkeypatch.setattr(sensors, "_MOST_CHOICES", 0)
    exchanged = sid.place_sensors(model, plan, params, 3)
    assert geometric_mean(exchanged.stderr, names) < 1.05 * geometric_mean(placed.stderr, names)


def design(**options):
    return sid.design_input(FORCED, PLAN, DUFFING, **{"band": BAND, "peak": 1.0} | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sid.predict_errors(FORCED, PLAN.replace(sigma=None), DUFFING), "no `sigma`"),
        (lambda: sid.predict_errors(FORCED, PLAN.replace(sigma={"x": 1.0}), DUFFING), "'x'"),
        (lambda: sid.predict_errors(FORCED, PLAN, DUFFING), "The model needs it"),
        (lambda: sid.predict_errors(FORCED, PLAN, {"k": sid.Fixed(1.0)}), "Every parameter"),
        (lambda: design(peak=None), "no limit"),
        (lambda: design(frequencies=[1.0]), "either"),
        (lambda: design(band=(30, 40)), "half the sampling rate"),
        (lambda: design(targets=["kk"]), "'kk'"),
        (lambda: design(response={"x": 1.0}), "'x'"),
        (
            lambda: sid.place_sensors(FORCED, planned.multisine(0), DUFFING, 2),
            "candidates number 1",
        ),
        (
            lambda: sid.place_sensors(planned.frame(3)[0], sid.Modes([1.0]), {"k1": 1.0}, 2),
            "shape_sigma",
        ),
        (lambda: jax.jit(lambda p: sid.choose_solver(FORCED, PLAN, p))(DUFFING), "outside"),
    ],
)
def test_slips_are_named(call, message):
    with pytest.raises(sid.InputError, match=message):
        call()


@pytest.mark.long
@pytest.mark.parametrize("method", [None, sid.FilterError()], ids=["default", "filter"])
def test_predicted_errors_allow_for_noise_on_the_force(method):
    trials = [
        trial._replace(options={"rescue": False, "method": method})
        for trial in disturbed.forced(60, 0, noise=0.05, given=True)
    ]
    model, record, _, truth, _ = trials[0]
    fits = [trial.fit() for trial in trials]
    found = {n: np.sqrt(np.mean([(f.params[n] - x) ** 2 for f in fits])) for n, x in truth.items()}
    level = 0.02 * record.outputs["q"].std()
    plan = record.replace(sigma=record.sigma | {"q": level})
    predicted = sid.predict_errors(model, plan, truth, method=method).stderr
    assert_near(predicted, found, 0.4)
    if method is None:
        exact = sid.predict_errors(model, plan.replace(sigma={"q": level}), truth).stderr
        assert all(predicted[name] > 5 * exact[name] for name in truth)
