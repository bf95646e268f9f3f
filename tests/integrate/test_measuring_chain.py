"""Lags and filters on channels, in records, responses and stepped sines, against SciPy."""

import numpy as np
import pytest
from scipy import signal

import jaxsid as sid
from jaxsid import elements as el

TRUTH = {"m": 1.0, "c": 0.8, "k": 350.0}
START = {"m": 1.1, "c": 1.0, "k": 370.0}
LINEAR = el.oscillator("linear")
T = np.arange(1500) / 100
F = np.linspace(1, 6, 60)


def analog(kind, order, corner):
    return signal.butter(order, 2 * np.pi * corner, kind, analog=True)


def blow(t):
    return 100 * np.exp(-0.5 * ((t - 0.5) / 0.06) ** 2)


def through(*systems):
    """The blow after those transfer functions, at the samples."""
    numerator, denominator = [1.0], [1.0]
    for b, a in systems:
        numerator, denominator = np.polymul(numerator, b), np.polymul(denominator, a)
    fine = np.linspace(0, T[-1], 20 * (len(T) - 1) + 1)
    return signal.lsim((numerator, denominator), blow(fine), fine)[1][::20]


MASS = [1.0], list(TRUTH.values())


def receptance(f):
    return signal.freqs(*MASS, 2 * np.pi * f)[1]


def noisy(y, share=0.01):
    draw = np.random.default_rng(0)
    unit = draw.standard_normal(len(y))
    if np.iscomplexobj(y):
        unit = unit + 1j * draw.standard_normal(len(y))
    return y + share * np.sqrt(np.mean(np.abs(y) ** 2)) * unit


def assert_finds(fit, truth):
    for name, value in truth.items():
        assert fit.params[name] == pytest.approx(value, abs=3.5 * fit.stderr[name]), name
    assert not [one.code for one in fit.diagnostics if one.level == "warning"]


@pytest.mark.parametrize(("kind", "order", "corner"), [("highpass", 2, 0.5), ("lowpass", 3, 8.0)])
def test_an_output_passes_its_filter(kind, order, corner):
    model = LINEAR.filtered(**{kind: {"q": corner}}, order=order)
    q = sid.simulate(model, sid.Record(t=T, inputs={"f": blow(T)}), TRUTH).outputs["q"]
    np.testing.assert_allclose(q, through(MASS, analog(kind, order, corner)), atol=1e-4 * q.std())
    response = sid.frequency_response(model, TRUTH, F).values[:, 0, 0]
    gains = signal.freqs(*analog(kind, order, corner), 2 * np.pi * F)[1]
    np.testing.assert_allclose(response, receptance(F) * gains, rtol=1e-10)


def test_a_high_pass_on_an_input_is_undone():
    logged = sid.Record(t=T, inputs={"f": through(analog("highpass", 1, 0.3))})
    q = sid.simulate(LINEAR.filtered(highpass={"f": 0.3}), logged, TRUTH).outputs["q"]
    np.testing.assert_allclose(q, through(MASS), atol=2e-4 * q.std())


def test_a_sensors_offset_does_not_pass_the_filter():
    parts = [el.Mass("x", 1.0), el.Spring("x", None, 100.0)]
    model = sid.Structure(parts, sensors={"q": el.Displacement("x", offset=0.3)})
    run = sid.simulate(model.filtered(highpass={"q": 1.0}), sid.Record(t=T[:100]), {})
    np.testing.assert_allclose(run.outputs["q"], 0.3)


@pytest.mark.long
@pytest.mark.parametrize("method", [None, sid.MultipleShooting(4), sid.FilterError()])
def test_a_corner_is_fitted_with_the_filters_initial_state(method, tmp_path):
    q = noisy(through(MASS, analog("highpass", 1, 0.5)))
    record = sid.Record(t=T, inputs={"f": blow(T)}, outputs={"q": q})[45:]
    model = LINEAR.filtered(highpass={"q": "corner"})
    fit = sid.fit(model, record, START | {"corner": 0.3}, method=method)
    assert_finds(fit, TRUTH | {"corner": 0.5})
    fit.save(tmp_path / "fit.jaxsid")
    again = sid.load(tmp_path / "fit.jaxsid", model)
    assert (again.simulate().outputs["q"] - q[45:]).std() < 0.012 * q.std()
    assert fit.validate(record).nrmse["q"] < 0.012


def test_a_corner_is_fitted_to_a_response():
    gains = signal.freqs(*analog("lowpass", 2, 7.0), 2 * np.pi * F)[1]
    data = sid.FrequencyResponse(F, noisy(receptance(F) / gains), outputs=["q"], inputs=["f"])
    model = LINEAR.filtered(lowpass={"f": "corner"}, order=2)
    assert_finds(sid.fit(model, data, START | {"corner": 10.0}), TRUTH | {"corner": 7.0})


@pytest.mark.long
@pytest.mark.parametrize("control", ["force", "response"])
def test_stepped_sines_take_a_lag_and_a_filter(control):
    f = np.linspace(2, 4, 40)
    logged = signal.freqs(*analog("highpass", 1, 0.5), 2 * np.pi * f)[1] * receptance(f)
    logged *= np.exp(2j * np.pi * f * 0.01)
    force, q = np.ones(len(f)), noisy(logged)
    if control == "response":
        force, q = noisy(1 / logged), np.ones(len(f), complex)
    test = sid.SteppedSine(f, inputs={"f": force}, outputs={"q": q})
    model = LINEAR.filtered(highpass={"q": 0.5}).delayed({"f": "lag"})
    fit = sid.fit(model, test, START | {"lag": 0.0}, method=sid.HarmonicBalance(control=control))
    assert_finds(fit, TRUTH | {"lag": 0.01})
    assert fit.stderr["lag"] < 5e-4


def test_a_lag_stays_when_friction_is_left_out_of_a_response():
    parts = [el.Mass("x", "m"), el.Spring("x", None, "k"), el.Damper("x", None, "c")]
    rubbing = sid.Structure([*parts, el.Friction("x", None, 0.1, 0.01), el.Force("x", "f")])
    response = sid.frequency_response(rubbing.delayed({"x": 0.02}), TRUTH, F).values.ravel()
    np.testing.assert_allclose(response, receptance(F) * np.exp(-2j * np.pi * F * 0.02))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Map channels to corners"),
        ({"highpass": 0.5}, "Map channels to corners"),
        ({"highpass": {"w": 0.5}}, "no channel 'w'"),
        ({"lowpass": {"q": -1}}, "Give a positive one"),
        ({"lowpass": {"q": sid.Param(1.0)}}, "bounds and priors go in"),
        ({"lowpass": {"q": 1}, "order": 12}, "at most 8"),
    ],
)
def test_a_filter_that_cannot_be_is_refused(options, message):
    with pytest.raises(sid.InputError, match=message):
        LINEAR.filtered(**options)


def test_what_cannot_allow_for_a_filter_says_so():
    with pytest.raises(sid.InputError, match="cannot be undone in time"):
        sid.simulate(LINEAR.filtered(lowpass={"f": 5}), sid.Record(t=T, inputs={"f": T}), TRUTH)
    with pytest.raises(sid.InputError, match="without `filtered`"):
        sid.backbone(LINEAR.filtered(lowpass={"q": 5}), TRUTH, [1.0])
