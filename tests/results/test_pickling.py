"""Models, data and results pickle, and so go to other processes and back."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import joblib
import numpy as np
import numpyro.distributions as dist
import pytest
from rigs.large_frames import Grid

import jaxsid as sid
from jaxsid import elements as el

TRUTH = {"m": sid.Fixed(1.0), "c": 1.2, "k": 900.0, "k3": 3e5}
LINEAR = {name: TRUTH[name] for name in ("m", "c", "k")}
T, HERTZ = np.arange(500) / 100, np.linspace(1, 9, 80)
SHAKEN = sid.Record(t=T, inputs={"f": 4 * np.sin(25 * T + T**2)}, x0="rest")
GAIN = 1.0


def duffing(t, x, u, p):
    return x[1], (GAIN * u[0] - p["c"] * x[1] - p["k"] * x[0] - p["k3"] * x[0] ** 3) / p["m"]


MODEL = sid.Model(duffing, states=["q", "v"], inputs=["f"])


def again(thing):
    return pickle.loads(pickle.dumps(thing))


def measured(key=0, **changes):
    exact = sid.simulate(el.oscillator("duffing"), SHAKEN, TRUTH | changes)
    return sid.signal.add_noise(exact.replace(outputs={"q": exact.outputs["q"]}), 0.02, seed=key)


def responses():
    exact = sid.frequency_response(el.oscillator(), LINEAR, HERTZ).select(outputs=["q"])
    noise = 1 + 0.01 * np.random.default_rng(0).normal(size=exact.values.shape)
    return sid.FrequencyResponse(HERTZ, exact.values * noise, outputs=["q"], inputs=["f"])


def structures():
    mass = [el.Mass("q", "m"), el.Spring("q", None, "k"), el.Force("q", "f")]
    wave = el.AiryWave(1.0, 2.0, 10.0, 9.81)
    water = {
        "elevation": -1.0,
        "area": 0.01,
        "volume": 0.001,
        "cd": 1.0,
        "cm": 2.0,
        "density": 1000.0,
    }
    yield sid.Structure([*mass, el.Morison("q", wave, linearized=True, **water)]), TRUTH
    yield sid.Structure([*mass, el.Iwan("q", None, "k", 2.0, sliders=4)]), TRUTH
    yield el.oscillator("duffing").delayed({"f": 0.01}).filtered(highpass={"a": 1.0}), TRUTH
    yield el.modal_model(sid.Modes([5.0], {"f": [1.0]}, damping=[0.02], modal_mass=[1.0]))
    frame = Grid(storeys=2, bays=1, cuts=2, groups=1)
    parts = [*frame.as_beams(), el.Force(f"{frame.corner(0, 2)}.x", "f"), el.Rayleigh(0.1, 1e-3)]
    yield sid.Structure(parts).reduced({"e": [1.0]}, count=2), {"e": [1.0]}


@pytest.mark.long
def test_a_model_moves_as_before():
    for model, params in [(MODEL, TRUTH), *structures()]:
        record = SHAKEN.replace(inputs=dict.fromkeys(model.inputs, SHAKEN.inputs["f"]))
        before, after = (sid.simulate(one, record, params) for one in (model, again(model)))
        np.testing.assert_equal(dict(after.outputs), dict(before.outputs))


def test_data_come_back_whole():
    sines = sid.SteppedSine([1.0, 2.0], inputs={"f": [1.0, 1.0]}, outputs={"q": [1j, 2j]})
    geometry = sid.Geometry({"a": (0, 0, 0), "b": (1, 0, 0)}, lines=[("a", "b")])
    for data in (measured(), responses(), sid.Modes([5.0], {"q": [1.0]}), sines, geometry):
        assert repr(again(data)) == repr(data)
    np.testing.assert_equal(again(measured()).outputs["q"], measured().outputs["q"])


def fits():
    model, several = el.oscillator("duffing"), [measured(i, k=890.0 + 5 * i) for i in range(5)]
    prior = TRUTH | {"c": sid.Param(1.0, prior=dist.LogNormal(0.0, 1.0))}
    learned = sid.Structure([*el.oscillator().elements, el.Learned("q", None, "g")])
    return {
        "model": lambda: sid.fit(MODEL, measured(), prior),
        "structure": lambda: sid.fit(model, measured(), TRUTH),
        "shooting": lambda: sid.fit(model, measured(), TRUTH, method=sid.MultipleShooting(3)),
        "filter": lambda: sid.fit(model, measured(), TRUTH, method=sid.FilterError()),
        "responses": lambda: sid.fit(el.oscillator(), responses(), LINEAR),
        "batch": lambda: sid.fit_many(model, several, TRUTH)[2],
        "population": lambda: sid.fit(model, several, TRUTH | {"k": sid.Population(900.0)}),
        "drift": lambda: sid.fit(model, measured(), TRUTH | {"k": sid.Drifting(900.0)}),
        "learned": lambda: sid.fit(learned, measured(), LINEAR),
    }


@pytest.mark.long
@pytest.mark.parametrize(
    "kind", "model structure shooting filter responses batch population drift learned".split()
)
def test_a_fit_comes_back_and_goes_on(kind, tmp_path):
    fit = fits()[kind]()
    copy = again(again(fit))
    assert str(copy) == str(fit)
    assert copy.table().equals(fit.table())
    assert len(copy.plot().axes) == len(fit.plot().axes)
    np.testing.assert_equal(copy.state_space(0).A, fit.state_space(0).A)
    before, after = (one.laplace().samples["c"] for one in (fit, copy))
    assert after.std() == pytest.approx(before.std(), rel=0.1)
    copy.save(tmp_path / "copy.jaxsid")
    assert str(again(sid.load(tmp_path / "copy.jaxsid"))) == str(fit)


@pytest.mark.long
def test_other_results_come_back():
    model = el.oscillator("duffing")
    fit, modes = sid.fit(model, measured(), TRUTH), sid.find_modes(responses())
    results = [
        fit.sample(),
        fit.validate(measured(1)),
        fit.repeatability(),
        fit.profile("k"),
        modes,
    ]
    results += [fit.modes(), fit.derive(lambda p: {"w": p["k"] ** 0.5}), fit.smooth(measured(1))]
    results += [sid.discover(el.oscillator(), measured(), LINEAR, kinds=["Cubic", "Drag"])]
    results += [sid.backbone(model, fit.params, np.linspace(0.002, 0.02, 5)), model.equations()]
    results += [
        sid.select_terms(model, measured(), TRUTH, candidates=["k3"]),
        modes.compare(fit.modes()),
    ]
    for result in results:
        assert str(again(result)) == str(result)
    assert str(again(el.modal_model(modes))[0]) == str(el.modal_model(modes)[0])


def test_a_fit_whose_model_had_changed_still_refuses_to_go_on(monkeypatch):
    fit = sid.fit(MODEL, measured(), TRUTH)
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    with pytest.raises(sid.InputError, match="no longer the one that was fitted"):
        again(fit).simulate()


def test_a_record_that_could_not_be_fitted_keeps_its_reason():
    records = [measured(), measured().replace(outputs={"q": np.full(len(T), np.nan)})]
    failed = sid.fit_many(MODEL, records, TRUTH)[1]
    assert again(failed).diagnostics[0] == failed.diagnostics[0]


@pytest.mark.long
def test_fits_come_back_from_joblib_and_multiprocessing():
    model, records = el.oscillator("duffing"), [measured(key) for key in range(2)]
    here = [sid.fit(model, record, TRUTH).params for record in records]
    jobs = (joblib.delayed(sid.fit)(model, record, TRUTH) for record in records)
    assert [fit.params for fit in joblib.Parallel(2)(jobs)] == [pytest.approx(p) for p in here]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        fit = pool.submit(sid.fit, model, records[0], TRUTH).result()
    assert fit.validate(records[1]).rmse["q"] == pytest.approx(fit.noise[0]["q"], rel=0.15)
