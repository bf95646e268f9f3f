"""hold="bandlimited", against closed forms."""

import jax
import numpy as np
import pytest

import jaxsid as sid
from jaxsid import elements as el
from jaxsid._data.holds import hold_response

RATE = 6400
LINEAR = el.oscillator("linear")


def resonant(cycles_per_sample):
    w = 2 * np.pi * RATE * cycles_per_sample
    return {"m": 1.0, "c": 0.02 * w, "k": w**2}


def multisine(p, samples=1024, noise=0.0, lag=0.0, top=3000):
    """Its steady response, by the transfer function. The force is logged `lag` late."""
    draw, f = np.random.default_rng(0), np.fft.rfftfreq(samples, 1 / RATE)
    s = 2j * np.pi * f
    lines = np.exp(2j * np.pi * draw.random(len(f))) * (f > 0) * (f < top)
    q = np.fft.irfft(lines / (p["m"] * s**2 + p["c"] * s + p["k"]))
    q += noise * q.std() * draw.standard_normal(samples)
    force = np.fft.irfft(lines * np.exp(-s * lag))
    return sid.Record(fs=RATE, inputs={"f": force}, outputs={"q": q}, hold="bandlimited")


def steady_gain(hold, cycles_per_sample):
    """Of the simulated response at resonance, over the true one."""
    p, angles = resonant(cycles_per_sample), 2 * np.pi * cycles_per_sample * np.arange(4000)
    record = sid.Record(fs=RATE, inputs={"f": np.sin(angles)}, x0="rest", hold=hold)
    q = sid.simulate(LINEAR, record, p).outputs["q"]
    fundamental = 2 * np.mean((q * np.exp(-1j * angles))[2000:3600])
    return -fundamental * p["c"] * p["k"] ** 0.5


@pytest.mark.parametrize("cycles_per_sample", [0.1, 0.3625, 0.45])
def test_the_gain_at_resonance_is_true_up_to_near_half_the_rate(cycles_per_sample):
    assert steady_gain("bandlimited", cycles_per_sample) == pytest.approx(1, abs=5e-5)


@pytest.mark.parametrize("hold", ["cubic", "linear", "zoh"])
def test_the_other_holds_have_the_responses_that_are_stated(hold):
    [stated] = hold_response(hold, np.array([0.2]))
    assert steady_gain(hold, 0.2) == pytest.approx(stated, abs=3e-3)


METHODS = {
    "output error": None,
    "in a band": sid.OutputError(band=(2000, 2700)),
    "periodic": sid.OutputError(period=1024),
    "shooting": sid.MultipleShooting(4),
    "quasilinearization": sid.Quasilinearization(),
    "filter error": sid.FilterError(),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * bool(METHODS[name])) for name in METHODS]
)
def test_every_method_finds_a_mode_near_half_the_rate(name):
    truth = resonant(0.3625)
    fit = sid.fit(LINEAR, multisine(truth, noise=0.05), truth, method=METHODS[name])
    for key, value in truth.items():
        assert fit.params[key] == pytest.approx(value, abs=3 * fit.stderr[key])
    assert fit.stderr["m"] < 0.005
    assert not [one for one in fit.diagnostics if one.level == "warning"]


@pytest.mark.long
def test_a_step_method_takes_it():
    truth = resonant(0.02)
    record = multisine(truth, top=200)
    fit = sid.fit(LINEAR, record, resonant(0.025), method=sid.SingleStep("rk4"))
    assert fit.params["k"] == pytest.approx(truth["k"], rel=1e-3)


def test_a_delayed_input_is_band_limited_too():
    truth, lag = resonant(0.3625), 0.4 / RATE
    record = multisine(truth, samples=4096, lag=lag)
    q = sid.simulate(LINEAR.delayed({"f": lag}), record, truth).outputs["q"]
    error = (q - record.outputs["q"])[1000:3000]
    assert error.std() < 5e-4 * q.std()


def test_a_traced_input_gives_the_same_response():
    truth = resonant(0.3)
    record, solver = multisine(truth, samples=128), sid.Solver(substeps=8)

    def respond(force):
        driven = record.replace(inputs={"f": force})
        return sid.simulate(LINEAR, driven, truth, solver=solver).outputs["q"]

    force = record.inputs["f"]
    np.testing.assert_allclose(jax.jit(respond)(force), respond(force), rtol=1e-9, atol=1e-20)


def test_uneven_samples_are_refused():
    with pytest.raises(sid.InputError, match="evenly spaced"):
        sid.Record(t=[0, 1, 3, 4], inputs={"f": np.ones(4)}, hold="bandlimited")
