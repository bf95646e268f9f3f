"""FilterError against dense Gaussian likelihoods, output error, and rigs with known truths."""

import diffrax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from rigs import disturbed, trials
from rigs.cases import FORCED, FREE, assert_within, codes, noisy, note
from scipy.linalg import block_diag, expm, solve_continuous_lyapunov
from scipy.signal import lfilter, lsim
from scipy.stats import multivariate_normal

import jaxsid as sid
from jaxsid import elements as el

# Two masses of 1 and 2, with the force on the second.
K, C = np.array([[150.0, -60], [-60, 60]]), np.array([[0.9, -0.4], [-0.4, 0.4]])
A = np.block([[np.zeros((2, 2)), np.eye(2)], [-K / [[1], [2]], -C / [[1], [2]]]])
B, READING = np.array([0, 0, 0, 0.5]), np.eye(4)[[0, 3]]
CHAIN = el.shear_building(
    [1.0, 2.0],
    ["k", 60.0],
    dampers=[0.5, 0.4],
    more=[el.Force("x2", "f")],
    sensors={"q": el.Displacement("x1"), "v": el.Velocity("x2")},
)
X0, LEVELS = np.array([0.1, -0.05, 0.3, 0.0]), {"q": 0.002, "v": 0.03}


def chain_record(t, missing=False):
    draw = np.random.default_rng(0)
    y = draw.standard_normal((2, len(t))) * [[0.01], [0.1]]
    y[draw.uniform(size=y.shape) < 0.3 * missing] = np.nan
    return sid.Record(
        t=t,
        inputs={"f": draw.standard_normal(len(t))},
        outputs=dict(zip("qv", y, strict=True)),
        x0=dict(zip(CHAIN.states, X0, strict=True)),
        hold="linear",
        sigma=LEVELS,
    )


def dense(record, a, intensity, start):
    """The mean and covariance of all states at all samples, by Van Loan's exponentials."""
    n, t, f = len(a), record.t, record.inputs["f"]
    means, blocks = [np.pad(X0, (0, n - 4))], [[start]]
    driven = block_diag(a, [[0, 1], [0, 0]])
    driven[:4, n] = B
    for i, h in enumerate(np.diff(t)):
        means.append((expm(driven * h) @ [*means[-1], f[i], (f[i + 1] - f[i]) / h])[:n])
        both = expm(np.block([[-a, intensity], [0 * a, a.T]]) * h)
        step = both[n:, n:].T
        earlier = [step @ block for block in blocks[-1]]
        blocks.append([*earlier, earlier[-1] @ step.T + step @ both[:n, n:]])
    rows = [
        [blocks[i][j] if j <= i else blocks[j][i].T for j in range(len(t))] for i in range(len(t))
    ]
    return np.concatenate(means), np.block(rows)


def measured(record, states):
    """The measured values, what reads them from all the states, and their noise."""
    y = np.column_stack([record.outputs["q"], record.outputs["v"]]).ravel()
    reading = np.kron(np.eye(len(record)), np.pad(READING, ((0, 0), (0, states - 4))))
    noise = np.tile(list(LEVELS.values()), len(record)) ** 2
    return y[y == y], reading[y == y], np.diag(noise[y == y])


def shaped_system(psd):
    w, zeta = 2 * np.pi * 1.5, 0.4
    soil, drive = np.array([[0, 1], [-(w**2), -2 * zeta * w]]), np.diag([0, psd / 2])
    a = block_diag(A, soil)
    a[:4, 4:] = np.outer(B, [w**2, 2 * zeta * w])
    zero = np.zeros((4, 4))
    return a, block_diag(zero, drive), block_diag(zero, solve_continuous_lyapunov(soil, -drive))


PSD = 0.07
DISTURBANCES = {
    "on the force": ({"f": sid.WhiteNoise("psd")}, (A, np.outer(B, B) * PSD / 2, 0 * A)),
    "on two states": (
        {"x1.v": sid.WhiteNoise("psd"), "x2": sid.WhiteNoise(1e-3)},
        (A, np.diag([0, 1e-3, PSD, 0]) / 2, 0 * A),
    ),
    "coloured": ({"f": sid.KanaiTajimi("psd", 1.5, 0.4)}, shaped_system(PSD)),
}
EVEN, UNEVEN = np.arange(60) / 8, np.cumsum(np.random.default_rng(1).exponential(0.1, 60))


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "t", "missing"),
    [
        ("on the force", EVEN, False),
        ("on the force", UNEVEN, True),
        ("on two states", EVEN, True),
        ("coloured", EVEN, False),
    ],
)
def test_the_likelihood_of_a_linear_model_is_the_dense_gaussian(name, t, missing):
    (disturbance, system), record = DISTURBANCES[name], chain_record(t, missing)
    mean, covariance = dense(record, *system)
    y, reading, noise = measured(record, len(system[0]))
    expected = multivariate_normal(reading @ mean, reading @ covariance @ reading.T + noise).logpdf(
        y
    )
    method = sid.FilterError(disturbance)
    objective = sid.objective(CHAIN, record, {"k": 90.0, "psd": PSD}, method=method)
    assert objective.log_likelihood(objective.init) == pytest.approx(expected, abs=1e-8, rel=0)


@pytest.mark.parametrize("name", ["on the force", pytest.param("coloured", marks=pytest.mark.long)])
@pytest.mark.long
def test_the_extended_filter_nears_the_exact_one(name):
    bent = sid.Structure([*CHAIN.elements, el.Cubic("x1", None, 1e-9)], sensors=CHAIN.sensors)
    method, record = sid.FilterError(DISTURBANCES[name][0]), chain_record(UNEVEN / 4, True)
    exact, extended = (
        sid.objective(model, record, {"k": 90.0, "psd": PSD}, method=method)
        for model in (CHAIN, bent)
    )
    assert 0 < abs(extended.loss(exact.init) / exact.loss(exact.init) - 1) < 1e-3


@pytest.mark.long
@pytest.mark.parametrize("name", ["on the force", pytest.param("coloured", marks=pytest.mark.long)])
def test_smoothed_states_are_the_dense_conditional_ones(name):
    (disturbance, system), record = DISTURBANCES[name], chain_record(EVEN, missing=True)
    params = {"k": sid.Fixed(90.0), "psd": sid.Fixed(PSD)}
    band = sid.fit(CHAIN, record, params, method=sid.FilterError(disturbance)).smooth(0.6826895)
    mean, covariance = dense(record, *system)
    y, reading, noise = measured(record, len(system[0]))
    gain = covariance @ reading.T @ np.linalg.inv(reading @ covariance @ reading.T + noise)
    mean, covariance = mean + gain @ (y - reading @ mean), covariance - gain @ reading @ covariance
    weights = dict(zip(CHAIN.states, np.eye(len(system[0])), strict=False))
    if name == "coloured":
        weights["disturbance of f"] = np.append(np.zeros(4), system[0][3, 4:] / B[3])
    for quantity, weight in weights.items():
        pick = np.kron(np.eye(len(record)), weight)
        np.testing.assert_allclose(band.median.outputs[quantity], pick @ mean, atol=1e-8)
        half = band.upper.outputs[quantity] - band.median.outputs[quantity]
        np.testing.assert_allclose(
            half**2, np.diag(pick @ covariance @ pick.T), rtol=1e-5, atol=1e-14
        )


@pytest.mark.long
@pytest.mark.parametrize("sensor", ["q", "a"])
def test_bands_hold_the_true_states_and_disturbance(sensor, tmp_path):
    draw = np.random.default_rng(0)
    tops = (30, 30 if sensor == "q" else 100)  # an accelerometer sees where the spectrum ends
    known, other = (disturbed.FORCE * disturbed.band_limited(draw, 1, 2000, top) for top in tops)
    q, v = disturbed.respond(disturbed.DUFFING, known + 0.3 * other)[..., 0]
    f, unmeasured = known[::16, 0], 0.3 * other[::16, 0]
    a = f + unmeasured + FORCED.rhs(0, (q, v), np.zeros(1), disturbed.DUFFING)[1]
    model, y = (FORCED, q) if sensor == "q" else (disturbed.ACCELEROMETER, a)
    record = sid.Record(fs=disturbed.RATE, inputs={"f": f}, outputs={sensor: noisy(y, 0.02, 1)})
    band = sid.fit(
        model, record, disturbed.DUFFING, method=sid.FilterError(), rescue=False
    ).smooth()
    lower, median, upper = (edge.outputs for edge in (band.lower, band.median, band.upper))
    for name, truth in {"q": q, "v": v, "disturbance of f": unmeasured}.items():
        assert np.mean((lower[name] <= truth) & (truth <= upper[name])) > 0.9
    assert np.std(median["v"] - v) < 0.03 * v.std()
    assert np.corrcoef(median["disturbance of f"], unmeasured)[0, 1] > 0.75
    assert len(band.plot(tmp_path / "band.png").axes) >= 3


@pytest.mark.long
@pytest.mark.parametrize("k3", [sid.Fixed(0.0), pytest.param(1e6, marks=pytest.mark.long)])
def test_without_a_disturbance_the_estimates_are_output_errors(k3):
    [trial] = disturbed.forced(1, 0, samples=1000)
    record = (
        trial.data[100:] if k3 == 1e6 else trials.late_force(np.random.default_rng(0), True).data
    )
    params = (trial.params if k3 == 1e6 else trials.LINEAR_START) | {"psd": sid.Fixed(0.0)}
    plain = sid.fit(FORCED, record, params)
    fit = sid.fit(FORCED, record, params, method=sid.FilterError({"f": sid.WhiteNoise("psd")}))
    for name in plain.names:
        assert fit.params[name] == pytest.approx(plain.params[name], abs=0.05 * plain.stderr[name])
        assert fit.stderr[name] == pytest.approx(plain.stderr[name], rel=0.01)
    assert fit.loss == pytest.approx(plain.loss, abs=0.05) and not fit.diagnostics


@pytest.mark.parametrize("level", [None, 1.0, sid.Param(1e-4, lower=0)])
@pytest.mark.long
def test_an_absent_disturbance_costs_nothing(level):
    trial = trials.late_force(np.random.default_rng(0), clean=True)
    method = sid.FilterError(level and {"f": sid.WhiteNoise("psd")})
    fit = sid.fit(
        FORCED, trial.data, trial.params | ({"psd": level} if level else {}), method=method
    )
    plain = trial.fit()
    assert fit.converged and codes(fit) <= {"at_bound"}
    assert_within(fit, {name: plain.params[name] for name in trial.truth}, 0.5)
    assert fit.stderr["k"] < 1.3 * plain.stderr["k"]


def shaken(draw, force, output="q", fs=50):
    """The response of `trials.LINEAR` to a force that is given ten times a sample."""
    top = [1.0] if output == "q" else [1.0, 0, 0]
    y = lsim((top, [1.0, 0.8, 90.0]), force, np.arange(len(force)) / (10 * fs))[1][::10]
    return y + 0.02 * y.std() * draw.standard_normal(len(y))


def up_to_nyquist(draw, samples):
    """Of density 0.04 at 50 Hz, with ten values a sample."""
    return 10 * np.fft.irfft(np.fft.rfft(draw.standard_normal(samples)), 10 * samples)


def plain_accelerometer(t, x, u, p):
    return 0.1 * FREE.rhs(t, x, u, p)[1] + 0.3


WITHOUT_INPUTS = {
    "a structure": el.oscillator(drive=None),
    "an unmeasured input": el.oscillator(),
    "equations": sid.Model(FREE.rhs, states=["q", "v"], outputs=["a"], observe=plain_accelerometer),
}


@pytest.mark.long
@pytest.mark.parametrize("name", WITHOUT_INPUTS)
def test_an_accelerometer_feels_a_force_that_nobody_measured(name):
    draw = np.random.default_rng(0)
    a = shaken(draw, up_to_nyquist(draw, 4000), "a")
    record = sid.Record(fs=50, outputs={"a": 0.1 * a + 0.3 if name == "equations" else a})
    params = {"m": sid.Fixed(1.0), "c": 2.0, "k": 40.0, "k3": sid.Fixed(0.0)}
    fit = sid.fit(WITHOUT_INPUTS[name], record, params, method=sid.FilterError())
    assert_within(fit, {"c": 0.8, "k": 90.0})
    assert not fit.diagnostics and fit.stderr["c"] < 0.2
    level = next(line for line in str(fit).splitlines() if "psd of" in line).split()[3]
    assert float(level) == pytest.approx(0.04, rel=0.1)


@pytest.mark.long
def test_a_spectrum_of_ones_own():
    draw = np.random.default_rng(0)
    force, other = (
        up_to_nyquist(draw, 3000),
        lfilter([0.01], [1, -0.99], draw.standard_normal(30000)),
    )
    record = sid.Record(
        fs=50, inputs={"f": force[::10]}, outputs={"q": shaken(draw, force + 10 * other)}
    )
    spectrum = sid.CustomSpectrum(lambda f, p: p["psd"] / (1 + (f / p["corner"]) ** 2))
    params = trials.LINEAR_START | {"psd": 1.0, "corner": sid.Param(2.0, lower=0.01)}
    fit = sid.fit(FORCED, record, params, method=sid.FilterError({"f": spectrum}))
    assert_within(fit, trials.LINEAR | {"psd": 0.4, "corner": 0.8})
    assert not trials.warnings_of(fit)


@pytest.mark.long
@pytest.mark.parametrize("given", [True, False])
def test_noise_on_the_force_leaves_no_bias(given):
    """A plain filter would make the mass 2.7% too large, which is six errors."""
    [trial] = disturbed.forced(1, 0, noise=0.3, given=given, samples=8000)
    fit = disturbed.filtered(trial).fit()
    assert_within(fit, trial.truth, 2.5)
    assert fit.stderr["m"] < 0.006 and fit.noise[0]["f"] == pytest.approx(1.5, rel=0.05)
    assert ("assumed_noise" in codes(fit)) != given and not trials.warnings_of(fit)


@pytest.mark.long
def test_a_floor_that_drives_the_rig_is_not_taken_for_noise():
    draw, t = np.random.default_rng(0), np.arange(40000) / 500
    force = up_to_nyquist(draw, 4000) + 3 * np.sin(20 * t)
    y = shaken(draw, force + up_to_nyquist(draw, 4000))
    record = sid.Record(fs=50, inputs={"f": force[::10]}, outputs={"q": y})
    fit = sid.fit(FORCED, record, trials.LINEAR_START, method=sid.FilterError())
    assert_within(fit, trials.LINEAR)
    assert "f" not in fit.noise[0]


def test_an_inputs_sigma_follows_its_record_and_is_not_ignored():
    trial = trials.late_force(np.random.default_rng(0), clean=True)
    record = trial.data.replace(sigma={"f": np.full(500, 0.1)})
    assert len(record[10:].sigma["f"]) == 490 and "f" in record.replace(outputs={}).sigma
    assert not record.replace(inputs={}).sigma
    assert "FilterError" in note(trial._replace(data=record).fit(), "disturbance").message


@pytest.mark.long
@pytest.mark.parametrize("factor", [0.2, 5.0])
def test_a_poor_start(factor):
    [trial] = disturbed.forced(1, 0, unmeasured=0.1)
    start = {"m": 1 / factor**0.5, "c": 1.2 / factor, "k": 3950 * factor**0.5, "k3": 0.0}
    assert_within(disturbed.filtered(trial._replace(params=start)).fit(), trial.truth)


@pytest.mark.long
def test_several_records_with_gaps_a_prior_and_levels_by_sample():
    first, second, third = (trial.data for trial in disturbed.ring_down(3, 0))
    y, kept = (
        first.outputs["q"].copy(),
        np.flatnonzero(np.random.default_rng(0).uniform(size=1000) < 0.6),
    )
    y[300:420] = np.nan
    records = [
        first.replace(outputs={"q": y}),
        sid.Record(t=second.t[kept], outputs={"q": second.outputs["q"][kept]}),
        third.replace(sigma={"q": np.full(1000, 0.0058)}),
    ]
    params = {"c": sid.Param(1.0, prior=dist.LogNormal(-1.0, 1.0)), "k": 60.0, "k3": sid.Fixed(0.0)}
    fit = sid.fit(FREE, records, params, method=sid.FilterError())
    assert_within(fit, {"c": 0.3, "k": 90.0})
    assert not fit.diagnostics and fit.stderr["k"] < 0.09
    assert [len(band.median) for band in fit.smooth()] == [1000, len(kept), 1000]


@pytest.mark.long
def test_nuts_the_laplace_draws_and_a_batch_agree_with_the_fit():
    first, second = disturbed.ring_down(2, 0)
    fits = sid.fit_many(
        FREE, [first.data[:400], second.data[:400]], first.params, method=sid.FilterError()
    )
    for posterior in (fits[0].sample(draws=200, chains=2, warmup=100), fits[0].laplace()):
        draws = posterior.samples["k"]
        assert draws.mean() == pytest.approx(fits[0].params["k"], abs=0.3 * fits[0].stderr["k"])
        assert draws.std() == pytest.approx(fits[0].stderr["k"], rel=0.25)
    assert_within(fits[1], second.truth)


def slipping(t, x, u, p):
    return x[1], u[0] - 0.8 * x[1] - p["k"] * x[0] - p["friction"] * jnp.sign(x[1])


STIFF = sid.Structure(
    [
        *el.oscillator("duffing").elements,
        el.Mass("tip", 1e-3),
        el.Spring("q", "tip", 1e5),
        el.Damper("q", "tip", 1.0),
    ],
    sensors={"q": el.Displacement("q")},
)
LINEAR = {"m": sid.Fixed(1.0), "c": sid.Fixed(0.8), "k": 85.0, "k3": 0.1}
SPECIAL = {
    "a jump": (
        sid.Model(slipping, states=["q", "v"], inputs=["f"]),
        {"k": 85.0, "friction": 0.01},
        None,
    ),
    "yielding": (
        el.oscillator("elastoplastic"),
        LINEAR | {"k3": sid.Fixed(0), "limit": sid.Fixed(1)},
        None,
    ),
    "a stiff structure": (STIFF, LINEAR, None),
    "Newmark": (el.oscillator("duffing"), LINEAR, sid.Solver(sid.Newmark(), substeps=8)),
    "adaptive steps": (FORCED, LINEAR, sid.Solver(rtol=1e-6)),
    "Diffrax": (FORCED, LINEAR, sid.Solver(diffrax.Tsit5(), substeps=1)),
    "a delay": (FORCED.delayed({"f": "lag"}), LINEAR | {"lag": 0.005}, None),
}


@pytest.mark.long
@pytest.mark.parametrize("name", SPECIAL)
def test_every_kind_of_model_and_solver(name):
    (model, params, solver), draw = SPECIAL[name], np.random.default_rng(0)
    force = 5 * disturbed.band_limited(draw, 1, 500)[:, 0]
    force = np.interp(np.arange(5000) * 1.6, np.arange(8000), force)
    y = shaken(draw, force + 0.5 * up_to_nyquist(draw, 500))
    record = sid.Record(fs=50, inputs={"f": force[::10]}, outputs={"q": y}, x0="rest")
    fit = sid.fit(model, record, params, method=sid.FilterError(), solver=solver)
    assert_within(fit, {"k": 90.0})
    assert fit.stderr["k"] < 1 and not trials.warnings_of(fit)
    assert np.std(fit.smooth().median.outputs["q"] - y) < 0.025 * y.std()
    if name in ("a jump", "adaptive steps"):  # their loops have no reverse mode of their own
        assert fit.laplace().samples["k"].std() == pytest.approx(fit.stderr["k"], rel=0.3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: sid.FilterError("f"), "must map inputs or states"),
        (lambda fit: sid.FilterError({"f": 0.1}), "must map inputs or states"),
        (lambda fit: fit({"g": sid.WhiteNoise(1.0)}), "input or state"),
        (lambda fit: fit({"f": sid.WhiteNoise("level")}), "'level'"),
        (lambda fit: fit({"f": sid.WhiteNoise("psd")}, psd=-1.0), "negative"),
        (lambda fit: fit({"x1.v": sid.WhiteNoise(1.0)}, solver=sid.Newmark()), "Add a Force"),
        (
            lambda fit: sid.fit(CHAIN, chain_record(EVEN), {"k": sid.Fixed(90)}).smooth(),
            "FilterError",
        ),
    ],
)
def test_slips_are_named(call, message):
    def fit(disturbance, solver=None, **more):
        method = sid.FilterError(disturbance)
        return sid.fit(CHAIN, chain_record(EVEN), {"k": 90.0} | more, method=method, solver=solver)

    with pytest.raises(sid.InputError, match=message):
        call(fit)


def plain_record(disturbance=0.3):
    draw = np.random.default_rng(0)
    force = up_to_nyquist(draw, 1500)
    y = shaken(draw, force + disturbance * up_to_nyquist(draw, 1500))
    return sid.Record(fs=50, inputs={"f": force[::10]}, outputs={"q": y})


@pytest.mark.long
def test_levels_that_the_data_refute_are_named():
    def fit(record, disturbance=None):
        return sid.fit(FORCED, record, trials.LINEAR_START, method=sid.FilterError(disturbance))

    assert "assumed_noise" in trials.warnings_of(fit(plain_record(0).replace(sigma={"f": 0.5})))
    with pytest.raises(sid.InputError, match="its noise alone"):
        fit(plain_record().replace(sigma={"f": 3.0}))
    assert (
        "too low" in note(fit(plain_record(), {"f": sid.WhiteNoise(1e-7)}), "disturbance").message
    )


@pytest.mark.long
def test_a_level_that_starts_far_too_high():
    method = sid.FilterError({"f": sid.WhiteNoise("psd")})
    low, high = (
        sid.fit(FORCED, plain_record(), trials.LINEAR_START | {"psd": psd}, method=method)
        for psd in (0.01, 1e3)
    )
    assert high.loss == pytest.approx(low.loss, abs=0.01)


@pytest.mark.long
def test_a_fit_without_an_input_runs_free_without_it():
    [trial] = disturbed.ring_down(1, 0)
    fit = sid.fit(FORCED, trial.data, trial.params, method=sid.FilterError())
    assert fit.validate(trial.data).nrmse["q"] < 0.1 and len(fit.simulate()) == 1000


def test_an_absolute_accelerometer_does_not_feel_the_base_directly():
    sensors = {"a": el.Acceleration("x1")}
    model = el.shear_building(
        [1.3, 2.1], ["k", 60.0], dampers=[0.5, 0.4], base="ag", sensors=sensors
    )
    record = sid.Record(fs=8, inputs={"ag": np.sin(EVEN)}, outputs={"a": np.cos(EVEN)}, x0="rest")
    problem = sid.objective(model, record, {"k": 90.0}, method=sid.FilterError())._problem
    assert [source.taps for source in problem.terms[0].run.design.sources] == [0]


@pytest.mark.long
def test_terms_are_selected_under_a_disturbance():
    [trial] = disturbed.forced(1, 0, unmeasured=0.3)
    model, params = el.oscillator("roll"), trial.params | {"c2": 0.0}
    found = sid.select_terms(
        model, trial.data, params, candidates=["k3", "c2"], method=sid.FilterError()
    )
    assert found.scores["k3"] > 0 > found.scores["c2"] and "FilterError" in str(found.fit)


@pytest.mark.long
def test_an_undisturbed_rig_gets_no_model_error():
    """Compared between stretches of time, a level of zero would raise it in 5% of the records."""
    fits = [disturbed.filtered(trial).fit() for trial in disturbed.forced(40, 100)]
    assert not any(trials.warnings_of(fit) for fit in fits)
