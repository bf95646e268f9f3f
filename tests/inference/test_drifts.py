"""`Drifting`, on a stiffness that NumPy changes in time."""

import numpy as np
import pytest
from rigs import changing
from rigs.changing import FORCED
from rigs.trials import warnings_of
from scipy.integrate import solve_ivp

import jaxsid as sid
from jaxsid import elements as el
from jaxsid._models.drift import DriftSettings, with_steps


def course():
    """From 400 down by 10 in each of four seconds, with a step of 30 at 1.5 s."""
    flat = sid.Drifting.of_parts(np.array([400.0, 0, 0, 0, 0]), DriftSettings((0.0, 4.0), 4, 1.0))
    return with_steps(flat, np.full(4, -10.0), [(1.5, 0.05, 1.0, 30.0)])


def test_a_structure_is_simulated_with_the_value_of_each_instant():
    def rates(t, x):
        return x[1], -(400 - 10 * t + 15 * (1 + np.tanh((t - 1.5) / 0.05))) * x[0] - 0.5 * x[1]

    t = np.arange(200) / 50
    expected = solve_ivp(rates, (0, 4), [1, 0], t_eval=t, rtol=1e-10, atol=1e-12).y[0]
    params, model = {"m": 1.0, "c": 0.5, "k": course()}, el.oscillator(drive=None)
    run = sid.simulate(model, sid.Record(t=t, x0={"q": 1.0}), params)
    np.testing.assert_allclose(run.outputs["q"], expected, atol=1e-5)
    mean = 380 + 30 * 2.5 / 4
    assert sid.modes(model, params).frequencies[0] == pytest.approx(mean**0.5 / 2 / np.pi, rel=1e-4)


def test_a_preload_counts_beside_a_drift():
    def rates(t, x, u, p):
        return x[1], u[0] + p["load"] - x[1] - p["k"] * x[0] - 100 * x[0] ** 3

    model = sid.Model(rates, states=["q", "v"], inputs=["f"], outputs=["q"])
    mean = 380 + 30 * 2.5 / 4
    response = sid.frequency_response(model, {"k": course(), "load": mean + 100}, [1e-3])
    assert abs(response.values).item() == pytest.approx(1 / (mean + 300), rel=1e-3)  # it rests at 1


@pytest.mark.long
def test_a_step_is_found_and_the_fit_goes_on(tmp_path):
    cases = changing.changing("step", 5, 0)
    fits = [case.fit() for case in cases]
    curves = [fit.curve("k") for fit in fits]
    assert all(case.has_found_step(curve) for case, curve in zip(cases, curves, strict=True))
    assert not any(map(warnings_of, fits))
    assert "steps once, and is otherwise steady" in str(curves[0])
    record, mean = cases[0].record, cases[0].truth(cases[0].record.t).mean()
    assert fits[0].modes().frequencies[0] == pytest.approx(mean**0.5 / 2 / np.pi, rel=0.002)
    assert np.std(fits[0].simulate().outputs["q"] - record.outputs["q"]) == pytest.approx(
        fits[0].noise[0]["q"], rel=0.01
    )
    fits[0].save(tmp_path / "fit")
    loaded = sid.load(tmp_path / "fit", FORCED)
    assert loaded.curve("k").changes == curves[0].changes
    assert loaded.validate(record).nrmse["q"] < 0.055
    loaded.report(tmp_path / "fit.html")
    assert "step at [s]" in (tmp_path / "fit.html").read_text()


@pytest.mark.long
def test_steps_are_found_under_correlated_noise():
    """In two the loss is flat beside the estimate. In two a rough drift follows the noise."""
    cases = changing.changing("step", 30, 7, colour=0.8)
    for case in (cases[i] for i in (14, 18, 20, 23)):
        assert case.has_found_step(case.fit().curve("k"))


@pytest.mark.long
def test_a_slow_drift_is_covered_and_its_band_widens_beyond_the_record():
    cases = changing.changing("drift", 8, 1)
    fits = [case.fit() for case in cases]
    curves = [fit.curve("k") for fit in fits]
    assert np.mean([case.covered(x) for case, x in zip(cases, curves, strict=True)]) > 0.85
    assert not any(curve.changes for curve in curves)
    assert str(curves[0]).startswith("The value 'k' drifts")
    inside, beyond = fits[0].curve("k", [19.0, 30.0]).stderr
    assert beyond > 5 * inside


@pytest.mark.long
def test_a_steady_structure_comes_out_steady():
    for case in changing.changing("steady", 5, 2):
        curve = case.fit().curve("k")
        assert str(curve).startswith("The value 'k' is steady")
        assert np.ptp(curve.values) < 0.002 * changing.STIFFNESS


@pytest.mark.long
def test_a_filter_finds_a_step_under_an_unmeasured_force():
    [case] = changing.changing("step", 1, 3, unmeasured=0.05)
    assert case.has_found_step(case.fit().curve("k"))


@pytest.mark.long
def test_records_share_one_clock():
    [case] = changing.changing("drift", 1, 4)
    parts = [case.record[1100:].replace(x0={}), case.record[:900]]
    curve = sid.fit(FORCED, parts, {"m": sid.Fixed(1.0), "c": 0.8, "k": sid.Drifting(390)}).curve(
        "k"
    )
    assert np.abs(curve.values - case.truth(curve.x)).max() < 0.01 * changing.STIFFNESS


RECORD = sid.Record(fs=10, inputs={"f": np.ones(99)}, outputs={"q": np.sin(np.arange(99))})
START = {"m": 1.0, "c": 1.0, "k": sid.Drifting(100.0)}
YIELDING = sid.Structure(
    [el.Mass("q", 1.0), el.Elastoplastic("q", None, 1.0, lambda p: 1 / p["k"])]
)
DRIFTING_NOISE = sid.FilterError({"f": sid.WhiteNoise("k")})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sid.Drifting([1.0, 2.0]), "one finite number"),
        (lambda: sid.Drifting(np.nan), "one finite number"),
        (lambda: sid.fit(FORCED, [RECORD, RECORD], START), "overlap in time"),
        (lambda: sid.fit(FORCED, RECORD, START, method=sid.MultiStep()), "OutputError"),
        (lambda: sid.fit(el.oscillator(), sid.Modes([1.0]), START), "use Population"),
        (lambda: sid.fit(el.oscillator(), RECORD, START, solver=sid.Newmark()), "as constant"),
        (lambda: sid.fit(FORCED, RECORD, START, method=DRIFTING_NOISE), "as stationary"),
        (lambda: sid.simulate(YIELDING, RECORD, START), "slips at a limit"),
        (lambda: sid.fit(FORCED, RECORD, START | {"k": [START["k"]]}), "name of its own"),
        (lambda: sid.fit(FORCED, RECORD, START | {"c": sid.Param(START["k"], lower=0)}), "bounds"),
        (lambda: sid.fit(FORCED, RECORD, START | {"k": 1, "x": START["k"]}), "no effect"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(sid.InputError, match=words):
        call()
