"""Each fault in the data is named, its remedy works, and clean data raise no alarm."""

import ast
import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from rigs import trials
from rigs.cases import (
    DUFFING,
    FORCED,
    FREE,
    assert_within,
    codes,
    decay_record,
    near,
    noisy,
    note,
    solve,
)
from scipy.signal import chirp, lfilter, square

import jaxsid as sid
from jaxsid._data.overload import clipped_samples


def draw():
    return np.random.default_rng(0)


@pytest.mark.parametrize("fault", trials.FAULTS)
@pytest.mark.long
def test_a_fault_is_named_and_its_absence_is_not(fault):
    code, make = trials.FAULTS[fault]
    assert code in trials.warnings_of(make(draw(), clean=False).fit())
    assert not trials.warnings_of(make(draw(), clean=True).fit())


@pytest.mark.long
def test_a_clipped_resonance_is_not_called_a_disturbance():
    t = np.arange(1000) / 100
    sweep = sid.Record(t=t, inputs={"f": 4 * np.sin(1.6 * t**2)}, x0="rest")
    model, truth = sid.elements.oscillator("duffing"), {"m": 1.0, "c": 1.5, "k": 400.0, "k3": 1e4}
    q = sid.signal.add_noise(sid.simulate(model, sweep, truth), 0.02).outputs["q"]
    fit = sid.fit(model, sweep.replace(outputs={"q": q.clip(-0.06, 0.06)}), truth)
    assert list(trials.warnings_of(fit)) == ["clipped"]


def test_a_clipped_output_can_be_left_out():
    trial = trials.clipped_output(draw(), clean=False)
    fit = sid.fit(trial.model, sid.signal.drop_clipped(trial.data), trial.params)
    assert_within(fit, trial.truth)
    assert not trials.warnings_of(fit)


T = np.arange(2000) / 100
SOUND = {
    "square wave": square(3 * T),
    "filtered square wave": lfilter([0.3], [1, -0.7], square(T)),
    "smooth ramp and hold": np.sin(np.pi / 2 * np.interp(T, [0, 1, 2, 5, 6], [0, 0, 1, 1, 0])) ** 2,
    "step": 1.0 * (T > 3),
    "ramp and hold": np.interp(T, [0, 1, 3, 4, 5.5], [0, 0, 7, 7, 0]),
    "staircase": draw().uniform(-1, 1, 100).repeat(20),
    "half-sine hit": np.sin(np.pi * (T - 1) / 0.1) * (np.abs(T - 1.05) < 0.05),
    "coarse encoder": np.round(12 * np.exp(-0.05 * T) * np.cos(3 * T)),
    "finer encoder": np.round(300 * np.cos(T + 1)),
    "encoder on a sweep": np.round(40 * chirp(T, 0.1, 20, 10)),
    "periodic sine": np.tile(np.sin(2 * np.pi * (np.arange(40) + 0.5) / 40), 50),
    "held sine": np.sin(T[::4]).repeat(4),
    "rounded noise": np.round(8 * draw().standard_normal(2000)),
}


@pytest.mark.parametrize("name", SOUND)
def test_flat_signals_that_are_sound_raise_no_alarm(name):
    assert not clipped_samples(SOUND[name]).any()


@pytest.mark.parametrize(
    "y",
    [
        np.sin(3 * T),
        np.sin(60 * T),
        draw().standard_normal(2000),
        np.round(2000 * np.sin(T)) / 2000,
    ],
    ids=["slow", "fast", "noise", "counts"],
)
def test_overload_is_found_at_any_speed(y):
    np.testing.assert_array_equal(clipped_samples(y.clip(-0.9, 0.8)), (y <= -0.9) | (y >= 0.8))


@pytest.mark.parametrize("lag", [0.02, -0.05])
@pytest.mark.long
def test_the_delay_of_an_input_can_be_fitted(lag):
    trial = trials.late_force(draw(), clean=False, lag=lag)
    advised = float(re.search(r"'lag': (\S+)", note(trial.fit(), "delay").message)[1])
    assert advised == pytest.approx(lag, rel=0.25)
    fit = sid.fit(FORCED.delayed({"f": "lag"}), trial.data, trial.params | {"lag": advised})
    assert_within(fit, trial.truth | {"lag": lag})
    assert not trials.warnings_of(fit)
    assert fit.validate(trial.data).nrmse["q"] < 0.06


@pytest.mark.long
def test_the_delay_of_one_output_is_named_and_fitted():
    t, p = trials.TIMES, trials.DECAY
    q, v = solve(lambda t, x: FREE.rhs(t, x, np.zeros(1), p), np.arange(1001) / 100, [1, 0])
    record = sid.Record(t=t, outputs={"q": noisy(q[1::2], 0.02, 0), "v": noisy(v[:-1:2], 0.02, 1)})
    model = sid.Model(FREE.rhs, states=["q", "v"])
    assert "0.01 s" in note(sid.fit(model, record, p), "delay").message.replace("0.0099", "0.01")
    fit = sid.fit(model.delayed({"v": "lag"}), record, p | {"lag": 0.0})
    assert_within(fit, p | {"lag": 0.01})
    assert not fit.diagnostics
    with pytest.raises(sid.InputError, match="no channel 'w'"):
        model.delayed({"w": 0.1})


@pytest.mark.long
def test_a_batch_names_the_same_faults():
    faulty = trials.late_force(draw(), clean=False, lag=0.004)
    sound = [trials.late_force(np.random.default_rng(i), clean=True).data for i in (1, 2)]
    fits = sid.fit_many(FORCED, [*sound, faulty.data], faulty.params)
    assert [trials.warnings_of(fit) for fit in fits] == [set(), set(), {"delay"}]
    uneven = list(trials.in_time(None, "uneven", False, False, 3, seed=0))
    for trial, fit in zip(
        uneven, sid.fit_many(FREE, [t.data for t in uneven], trials.DECAY), strict=True
    ):
        assert fit.stderr == pytest.approx(trial.fit().stderr, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("hertz", [0.9876, 1.0803, 2.0123])
def test_a_tone_is_located_and_can_be_left_out(hertz):
    trial = trials.tone(draw(), clean=False, hertz=hertz)
    message = note(trial.fit(), "tone").message
    assert float(re.search(r"at (\S+) Hz", message)[1]) == pytest.approx(hertz, abs=1e-3)
    bands = ast.literal_eval(re.search(r"\[.*\]", message)[0])
    method = sid.Spectral(trials.WHITE, band=(0, 2.5), exclude=bands)
    fit = sid.fit(trial.model, trial.data, trial.params, method=method)
    assert_within(fit, trial.truth)
    assert not trials.warnings_of(fit)


def modes_model(count):
    def rates(t, x, u, p):
        w = 2 * np.pi * p["f"]
        return x[count:], -2 * p["zeta"] * w * x[count:] - w**2 * x[:count]

    states = [f"{kind}{i}" for kind in "qv" for i in range(count)]
    return sid.Model(
        rates, states=states, outputs=["y"], observe=lambda t, x, u, p: x[:count].sum()
    )


def mode(hertz, size, zeta=0.005):
    return size * np.exp(-zeta * 2 * np.pi * hertz * T) * np.cos(2 * np.pi * hertz * T)


@pytest.mark.long
def test_a_mode_that_is_left_out_is_no_reason_to_doubt_the_others():
    record = sid.Record(t=T, outputs={"y": noisy(mode(2, 1) + mode(11, 0.5), 0.005, 0)})
    fit = sid.fit(modes_model(1), record, {"f": [2.01], "zeta": [0.01]})
    assert fit.params["f"] == pytest.approx(2, rel=2e-4) and len(fit.history) < 100
    assert fit.noise[0]["y"] > 0.2 * record.outputs["y"].std()
    assert [(one.code, one.level) for one in fit.diagnostics] == [("correlated_residuals", "note")]


@pytest.mark.parametrize("softening", [0.01, 0.03, 0.08])
@pytest.mark.long
def test_linear_modes_fitted_to_one_that_softens_get_a_warning(softening):
    w = 2 * np.pi * 2
    first = solve(
        lambda t, x: (x[1], -0.01 * w * x[1] - w**2 * x[0] * (1 - softening * 8 / 3 * x[0] ** 2)),
        T,
        [1, 0],
    )[0]
    record = sid.Record(t=T, outputs={"y": noisy(first + mode(6, 0.4) + mode(11, 0.15), 0.005, 0)})
    fit = sid.fit(modes_model(3), record, {"f": [2.0, 6.0, 11.0], "zeta": [0.005] * 3})
    kept = np.sort(fit.params["f"]) == pytest.approx([2, 6, 11], rel=0.01)
    assert kept or "poor_fit" in trials.warnings_of(fit)


@pytest.mark.parametrize("start", [3.0, 20.0, 45.0])
@pytest.mark.long
def test_no_optimum_is_made_by_the_solver(start):
    """The response is nearly static, so the likelihood keeps rising with the frequency."""
    shaking = lfilter([0.2], [1, -0.8], draw().standard_normal(len(T)))
    record = sid.Record(t=T, inputs={"f": shaking}, outputs={"q": noisy(shaking, 1.1, 1)})
    model = sid.Model(
        lambda t, x, u, p: (
            x[1],
            (2 * np.pi * p["f"]) ** 2 * (u[0] - x[0]) - 4 * np.pi * p["zeta"] * p["f"] * x[1],
        ),
        states=["q", "v"],
        inputs=["f"],
    )
    fit = sid.fit(model, record, {"f": start, "zeta": 0.05})
    accurate = sid.simulate(model, record.replace(x0=fit.x0[0]), fit.params).outputs["q"]
    assert np.std(accurate - record.outputs["q"]) == pytest.approx(fit.noise[0]["q"], rel=0.01)
    rings = abs(fit.params["zeta"]) < 0.7
    assert not rings or abs(fit.params["f"]) < 50 or "unresolved" in codes(fit)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("k", "friction"), [(30.0, 1.0), (40.0, 2.0)])
@pytest.mark.long
def test_a_ring_down_that_sticks_reaches_its_optimum(k, friction, seed):
    trial = trials.sticking(1.62, {"k": k, "friction": friction}, seed)
    assert_within(trial.fit(), trial.truth)


def test_warnings_print_first_and_once_for_all_their_records():
    records = [decay_record(seed, ar=0.9, samples=300) for seed in range(8)]
    for i in (1, 2, 3, 6):
        records[i] = records[i].replace(outputs={"q": records[i].outputs["q"].clip(max=0.9)})
    fit = sid.fit(FREE, records, near(DUFFING), rescue=False)
    assert [one.code for one in fit.diagnostics] == ["clipped", "correlated_residuals"]
    assert fit.diagnostics[0].message.startswith("Records 1 to 3, 6")
    for text, order in (
        (str(fit), "Warning estimate Note"),
        (fit._repr_html_(), "Warning <table Note"),
    ):
        places = [text.index(word + " " * (word == "estimate") * 2) for word in order.split()]
        assert places == sorted(places)


def test_a_stall_at_a_kink_does_not_advise_the_same_fit_again():
    model = sid.Model(lambda t, x, u, p: jnp.abs(p["a"]) + 1, states=["q"])
    record = sid.Record(t=T[:50], outputs={"q": noisy(0.5 * T[:50], 0.01, 0)}, x0="rest")
    message = note(sid.fit(model, record, {"a": 0.3}), "not_converged").message
    assert "kink" in message and "Smooth" in message and "Fit again" not in message


def test_given_substeps_that_are_unstable_are_named():
    start, solver = DUFFING | {"k": 1e9}, sid.Solver(substeps=1)
    with pytest.raises(sid.InputError, match="`substeps` is 1: raise it") as error:
        sid.fit(FREE, decay_record(samples=300), start, solver=solver, rescue=False)
    assert "however small" not in str(error.value)


def test_a_fit_refuses_a_model_that_has_changed_since(tmp_path):
    scale = {"mass": 1.0}
    model = sid.Model(
        lambda t, x, u, p: FREE.rhs(t, x, u, p | {"m": scale["mass"]}), states=["q", "v"]
    )
    fit = sid.fit(model, decay_record(samples=300), near(DUFFING))
    before = fit.simulate().outputs["q"]
    scale["mass"] = 2.0
    for use in (fit.simulate, fit.laplace, lambda: fit.validate(decay_record(samples=300))):
        with pytest.raises(sid.InputError, match="no longer the one that was fitted"):
            use()
    fit.save(tmp_path / "still saved")
    scale["mass"] = 1.0
    np.testing.assert_array_equal(fit.simulate().outputs["q"], before)


@pytest.mark.parametrize("mode", ["custom_jvp", "custom_vjp"])
def test_a_changed_rule_of_differentiation_gets_fresh_code(mode):
    def slope(factor):
        same = getattr(jax, mode)(lambda k: k)
        if mode == "custom_jvp":
            same.defjvp(lambda values, tangents: (values[0], factor * tangents[0]))
        else:
            same.defvjp(lambda k: (k, None), lambda _, cotangent: (factor * cotangent,))
        model = sid.Model(lambda t, x, u, p: same(p["a"]), states=["q"])
        record, solver = sid.Record(t=[0, 1.0]), sid.Solver(substeps=1)
        return jax.grad(
            lambda a: sid.simulate(model, record, {"a": a}, solver=solver).outputs["q"][1]
        )(1.0)

    assert [slope(2.0), slope(1.0)] == pytest.approx([2, 1])


def test_optax_transformations_work_or_are_refused():
    model = sid.Model(lambda t, x, u, p: p["a"], states=["q"])
    record = sid.Record(
        t=T[:30], outputs={"q": noisy(3 * T[:30], 0.05, 0)}, x0="rest", sigma={"q": 0.025}
    )
    noisy_steps = optax.noisy_sgd(1e-4, key=jax.random.key(0))
    assert_within(sid.fit(model, record, {"a": 2.0}, optimizer=noisy_steps), {"a": 3})
    with pytest.raises(sid.InputError, match="such as lookahead"):
        sid.fit(model, record, {"a": 2.0}, optimizer=optax.lookahead(optax.adam(0.02), 5, 0.5))


def diffrax_solvers():
    for name, kind in vars(diffrax).items():
        if isinstance(kind, type) and issubclass(kind, diffrax.AbstractSolver):
            try:
                solver = kind()
            except TypeError:  # it is abstract, or wraps another
                continue
            quick = name in ("KenCarp4", "Sil3", "SemiImplicitEuler", "ImplicitEuler")
            yield pytest.param(solver, id=name, marks=[pytest.mark.long] * (not quick))


@pytest.mark.filterwarnings("ignore:The simulation's error is still")
@pytest.mark.parametrize("solver", list(diffrax_solvers()))
def test_every_diffrax_solver_works_or_is_refused(solver):
    model, t = (
        sid.Model(lambda t, x, u, p: (x[1], -9 * x[0]), states=["q", "v"]),
        np.linspace(0, 1, 30),
    )
    try:
        q = sid.simulate(model, sid.Record(t=t, x0={"q": 1.0}), {}, solver=solver).outputs["q"]
    except sid.InputError as error:
        assert type(solver).__name__ in str(error) and "Tsit5()" in str(error)
    else:
        np.testing.assert_allclose(q, np.cos(3 * t), atol=5e-3)
