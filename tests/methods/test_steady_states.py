"""Fits to stepped sines and to periodic records."""

import jax
import numpy as np
import pytest
import sloshing
from rigs import nonlinear as rigs
from rigs.cases import assert_within, codes
from scipy.integrate import odeint
from scipy.signal import resample

import jaxsid as sid
from jaxsid import elements as el
from jaxsid._io.requests import FileRequest

DUFFING = el.oscillator("duffing")
START = {"m": 1.2, "c": 0.1, "k": 0.9, "k3": 0.0}


@pytest.mark.long
def test_stepped_sines_with_jumps_are_covered_and_saved(tmp_path):
    trials = [
        rigs.sine_trial(DUFFING, noise, seed)
        for noise in ("even", "proportional", "no phase")
        for seed in range(2)
    ]
    assert np.mean([covered for covered, _ in trials]) > 0.8 and not any(w for _, w in trials)
    test = rigs.stepped_sine("even", np.random.default_rng(0))
    fit = sid.fit(DUFFING, test, START)
    assert_within(fit, rigs.TRUTH)
    fit.save(tmp_path / "fit")
    assert repr(sid.load(tmp_path / "fit", DUFFING)) == repr(fit)
    amplitudes, _ = fit.plot(tmp_path / "fit.png").axes
    assert {line.get_linestyle() for line in amplitudes.lines} == {"None"}  # levels are not joined
    turned = sid.SteppedSine(
        test.frequencies, inputs=test.inputs, outputs={"q": test.outputs["q"].conj()}
    )
    assert sid.fit(DUFFING, turned, START, rescue=False).params["c"] < 0


@pytest.mark.long
def test_response_control_is_recognised_and_follows_the_unstable_branch():
    """By one harmonic, the force that each amplitude needs is a closed form."""
    f, size = np.tile(np.linspace(0.15, 0.23, 15), 3), np.repeat([1.0, 2.0, 3.0], 15)
    speed, draw = 2 * np.pi * f, np.random.default_rng(0).standard_normal((45, 2)) @ [1, 1j]
    force = size * (1 - speed**2 + 0.075 * size**2 + 0.05j * speed) + 0.01 * draw
    test = sid.SteppedSine(
        f, inputs={"f": force}, outputs={"q": size + 0j, "v": 1j * speed * size + 0.01 * draw[::-1]}
    )
    fit = sid.fit(DUFFING, test, START, method=sid.HarmonicBalance(harmonics=1))
    assert_within(fit, rigs.TRUTH)
    assert fit.noise[0] == pytest.approx({"f": 0.014, "v": 0.014}, rel=0.25) and not codes(fit)


@pytest.mark.long
def test_the_gradient_beside_a_record():
    record = sid.Record(fs=2, outputs={"q": np.cos(np.arange(30) / 2)}, inputs={"f": np.zeros(30)})
    f = np.array([0.17, 0.2, 0.218, 0.2, 0.1815])
    y = np.array([2 - 0.6j, 2 - 2j, 1.1 - 3.2j, -0.45 - 0.05j, -1.1 - 0.3j])
    test = sid.SteppedSine(f, inputs={"f": 0.25}, outputs={"q": y}, sigma={"q": 0.1})
    methods = [sid.HarmonicBalance(harmonics=1), sid.OutputError()]
    objective = sid.objective(DUFFING, [test, record], rigs.TRUTH, method=methods)
    start, unravel = jax.flatten_util.ravel_pytree(objective.init)
    loss = jax.jit(lambda z: objective.loss(unravel(z)))
    differences = [(loss(start + d) - loss(start - d)) / 2e-7 for d in 1e-7 * np.eye(len(start))]
    np.testing.assert_allclose(jax.grad(loss)(start), differences, rtol=1e-4, atol=1e-3)


@pytest.mark.long
def test_sloshing_on_the_nearest_branch_beats_the_reference(data):
    """The reference leaves 12.4% of the complex values, and 8.9% of the amplitudes."""
    fit, test = sloshing.main(data / "sloshing")
    p, a, found = fit.params, np.linspace(1e-3, 9, 20_000), []
    for f, u, y in zip(test.frequencies, test.inputs["tank"], test.outputs["x"], strict=True):
        speed = 2 * np.pi * f
        damping = 2 * p["zeta"] * p["w"] * speed + 8 / (3 * np.pi) * p["c2"] * speed**2 * a
        ratio = p["g"] * u / (p["w"] ** 2 - speed**2 + 0.75 * p["k3"] * a**2 + 1j * damping)
        branches = ratio[np.flatnonzero(np.diff(np.abs(ratio) > a))]
        found.append(branches[np.abs(branches - y).argmin()])
    y = test.outputs["x"]
    assert fit.converged and np.linalg.norm(found - y) < 0.07 * np.linalg.norm(y)
    assert np.linalg.norm(np.abs(found) - np.abs(y)) < 0.05 * np.linalg.norm(y)
    assert "model_error" in codes(fit)  # its levels, fitted apart, differ by ten errors of noise


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"frequencies": [0, 1]}, "positive"),
        ({"outputs": {"q": [1.0, -1.0]}}, "negative"),
        ({"outputs": {"q": [1j, np.nan]}}, "first output"),
        ({"inputs": {"f": [1, 2, 3]}}, "one for each"),
        ({"sigma": {"x": 1}}, "no channel"),
    ],
)
def test_stepped_sines_that_make_no_sense(changes, message):
    with pytest.raises(sid.InputError, match=message):
        sid.SteppedSine(
            **{"frequencies": [1, 2], "inputs": {"f": 1}, "outputs": {"q": [1j, 1]}} | changes
        )


def test_a_table_of_stepped_sines_for_the_command(tmp_path):
    (path := tmp_path / "sines.csv").write_text(
        "frequency,Force,tip amplitude,tip phase (deg)\n2,5,0.1,-90\n1,4,0.2,0\n2,5,0.3,-180\n"
    )
    options = dict.fromkeys(["delimiter", "decimal", "encoding", "sheet"]) | {"skip_lines": 0}
    request = FileRequest({"f": "Force"}, {"q": "tip"}, ["q"], options, None, None, False)
    [test] = sid.HarmonicBalance.read_file(path, request)
    np.testing.assert_allclose(test.outputs["q"], [-0.1j, 0.2, -0.3], atol=1e-12)
    assert list(test.frequencies) == [2, 1, 2] and list(test.inputs["f"]) == [5, 4, 5]


def periodic(c, periods, seed=0):
    """From SciPy, starting far from the steady state, with 5% noise."""
    draw = np.random.default_rng(seed)
    force = np.fft.irfft(np.pad(np.exp(2j * np.pi * draw.random(12)), (2, 115)))
    force *= 0.1 / force.std()
    fine, times = resample(force, 16384), np.arange(16384) / 256

    def rates(x, t):
        return x[1], np.interp(t, times, fine, period=64) - c * x[1] - x[0] - 0.1 * x[0] ** 3

    q = odeint(rates, [2.0, 0.0], np.arange(256 * periods) / 4, rtol=1e-7, atol=1e-8)[:, 0]
    q += 0.05 * q[-256:].std() * draw.standard_normal(len(q))
    return sid.Record(fs=4, inputs={"f": np.tile(force, periods)}, outputs={"q": q})


@pytest.mark.long
def test_a_periodic_record_needs_no_initial_state(tmp_path):
    record, method = periodic(0.05, 12), sid.OutputError(period=256)
    fit = sid.fit(DUFFING, record, {"m": 1.1, "c": 0.1, "k": 1.0, "k3": 0.0}, method=method)
    assert_within(fit, rigs.TRUTH)
    assert not codes(fit) and not any(fit.x0_stderr[0].values())
    one_period = 0.05 * record.outputs["q"][-256:].std()
    assert one_period / 12**0.5 < fit.noise[0]["q"] < one_period / 2
    fit.save(tmp_path / "fit")
    assert np.isfinite(sid.load(tmp_path / "fit", DUFFING).laplace().samples["k"]).all()
    with pytest.raises(sid.InputError, match="does not repeat"):
        sid.fit(DUFFING, record, rigs.TRUTH, method=sid.OutputError(period=200))


@pytest.mark.long
def test_a_residual_that_repeats_with_the_periods_is_no_disturbance():
    """A force that was not logged, but repeats, stands for a misfit that no term explains."""
    draw, f = np.random.default_rng(0), np.fft.rfftfreq(1024, 1 / 4)
    logged, hidden = np.exp(2j * np.pi * draw.random((2, len(f)))) * ((f > 0) & (f < 0.5))
    receptance = 1 / (1 - (2 * np.pi * f) ** 2 + 0.1j * np.pi * f)
    q = np.tile(np.fft.irfft(receptance * (logged + 0.05 * hidden)), 6)
    q += 0.01 * q.std() * draw.standard_normal(len(q))
    record = sid.Record(fs=4, inputs={"f": np.tile(np.fft.irfft(logged), 6)}, outputs={"q": q})
    start, method = {"m": 1.0, "c": 0.05, "k": 1.0}, sid.OutputError(period=1024)
    assert "disturbance" in codes(sid.fit(el.oscillator(), record[:1024], start, method=method))
    found = codes(sid.fit(el.oscillator(), record, start, method=method))
    assert "model_error" in found
    assert "disturbance" not in found
