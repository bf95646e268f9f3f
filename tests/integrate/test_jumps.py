"""Forces that jump, and pulses shorter than a sample."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from rigs import trials
from rigs.cases import assert_within, noisy, note, solve

import jaxsid as sid

T = np.arange(300) / 100


def oscillator(force):
    return sid.Model(
        lambda t, x, u, p: (x[1], force(t, x, p["a"]) - 0.3 * x[1] - 40 * x[0]), states=["q", "v"]
    )


# Each is a force, for NumPy or JAX, and the parameter's value.
JUMPS = {
    "preload": (lambda xp, t, x, a: -a * xp.sign(x[0]), 8.0),
    "step in time": (lambda xp, t, x, a: xp.where(t > a, 10.0, 0.0), 1.234),
    "damped contact": (lambda xp, t, x, a: -1.0 * (x[0] < a) * (400 * (x[0] - a) + 5 * x[1]), -0.3),
    "square wave": (lambda xp, t, x, a: 5 * xp.sign(t % a - a / 2), 0.4567),
}


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "solver"),
    [
        *((name, sid.Solver(substeps=2)) for name in JUMPS),
        pytest.param("preload", None, marks=pytest.mark.long),
        pytest.param(
            "damped contact", sid.Solver(diffrax.Tsit5(), substeps=2), marks=pytest.mark.long
        ),
    ],
)
def test_derivatives_include_the_moving_switch(name, solver):
    force, value = JUMPS[name]
    model = oscillator(lambda *args: force(jnp, *args))

    def exact(a):
        def rates(t, x):
            return x[1], force(np, t, x, a) - 0.3 * x[1] - 40 * x[0]

        return solve(rates, T, [1.0, 0.0], max_step=0.02)[0]

    def simulated(a):
        run = sid.simulate(model, sid.Record(t=T, x0={"q": 1.0}), {"a": a}, solver=solver)
        return run.outputs["q"]

    q, slope = jax.jvp(simulated, (value,), (1.0,))
    expected = (exact(value + 1e-5) - exact(value - 1e-5)) / 2e-5
    np.testing.assert_allclose(q, exact(value), atol=2e-5)
    np.testing.assert_allclose(slope, expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.long
def test_reverse_and_second_derivatives_cross_a_jump():
    record = sid.Record(t=T, x0="rest")

    def end(t0):
        params = {"t0": t0, "F": 10.0, "k": 90.0}
        run = sid.simulate(trials.STEPPED, record, params, solver=sid.Solver(substeps=2))
        return run.outputs["q"][-1]

    before, at, after = (trials.step_response(T[-1], 1.234 + d) for d in (-1e-4, 0, 1e-4))
    assert jax.grad(end)(1.234) == pytest.approx((after - before) / 2e-4, rel=1e-4)
    assert jax.hessian(end)(1.234) == pytest.approx((after - 2 * at + before) / 1e-8, rel=1e-3)


def test_a_tank_that_overflows():
    model = sid.Model(lambda t, x, u, p: jnp.where(x[0] < p["full"], 1.0, 0.0), states=["level"])
    record = sid.Record(t=T, outputs={"level": noisy(np.minimum(T, 1.777), 0.02, 0)}, x0="rest")
    fit = sid.fit(model, record, {"full": 1.2})
    assert_within(fit, {"full": 1.777})
    assert fit.stderr["full"] == pytest.approx(fit.noise[0]["level"] / np.sqrt(122), rel=0.02)
    assert not fit.diagnostics


@pytest.mark.long
def test_coulomb_friction_sticks_as_the_closed_form_does():
    def exact(friction):
        q, peak, start, centre = np.zeros(len(t)), 1.0, 0.0, friction / 36
        while abs(peak) > centre:
            rest = np.sign(peak) * centre
            q[t >= start] = rest + (peak - rest) * np.cos(6 * (t[t >= start] - start))
            peak, start = 2 * rest - peak, start + np.pi / 6
        return np.where(t >= start, peak, q)

    def simulated(friction):
        record, solver = sid.Record(t=t, x0={"q": 1.0}), sid.Solver(substeps=2)
        return sid.simulate(model, record, {"F": friction}, solver=solver).outputs["q"]

    t = np.arange(800) / 100
    model = sid.Model(
        lambda t, x, u, p: (x[1], -p["F"] * jnp.sign(x[1]) - 36 * x[0]), states=["q", "v"]
    )
    q, slope = jax.jvp(simulated, (1.62,), (1.0,))
    np.testing.assert_allclose(q, exact(1.62), atol=1e-5)
    np.testing.assert_allclose(slope, (exact(1.6201) - exact(1.6199)) / 2e-4, atol=1e-3)


def test_the_time_of_a_step_is_fitted():
    trial = trials.unfollowed_jump(np.random.default_rng(0), clean=True)
    fit = sid.fit(trial.model, trial.data, {"t0": 0.95, "F": 8.0, "k": 85.0})
    assert_within(fit, trial.truth)
    assert not fit.diagnostics


@pytest.mark.long
def test_a_jump_that_the_steps_cannot_follow_is_named():
    trial = trials.unfollowed_jump(np.random.default_rng(0), clean=False)
    message = note(trial.fit(), "inaccurate_integration").message
    assert "jumps at a comparison" in message and "jnp.tanh" in message

    def end(t0):
        params = trial.truth | {"t0": t0}
        run = sid.simulate(trial.model, trial.data, params, solver=diffrax.Kvaerno5())
        return run.outputs["q"][-1]

    with pytest.warns(RuntimeWarning, match="Derivatives.*jumps at a comparison"):
        jax.eval_shape(end, 1.1)


@pytest.mark.long
def test_a_jump_inside_a_branch_is_named():
    preload = JUMPS["preload"][0]
    q = solve(lambda t, x: (x[1], preload(np, t, x, 8) - 0.3 * x[1] - 40 * x[0]), T, [1, 0])[0]
    model = oscillator(jax.checkpoint(lambda *args: preload(jnp, *args)))
    fit = sid.fit(
        model, sid.Record(t=T, outputs={"q": noisy(q, 0.03, 0)}), {"a": 8.0}, rescue=False
    )
    assert "jumps at `sign`" in note(fit, "inaccurate_integration").message


PULSES = {
    "square": lambda t, at: jnp.where((t > at) & (t < at + 1e-3), 1e3, 0.0),
    "by its distance": lambda t, at: 1e3 * (jnp.abs(t - at - 5e-4) < 5e-4),
    "smooth": lambda t, at: jnp.exp(-(((t - at - 5e-4) / 2e-4) ** 2)) / (2e-4 * np.sqrt(np.pi)),
}


@pytest.mark.parametrize("shape", PULSES)
@pytest.mark.long
def test_a_hit_shorter_than_a_sample_is_not_stepped_over(shape):
    model = oscillator(lambda t, x, at: PULSES[shape](t, at))
    for at in (1.001, 1.0031, 1.0072):
        since, w = np.maximum(T - at - 5e-4, 0), np.sqrt(40 - 0.15**2)
        q = sid.simulate(model, sid.Record(t=T, x0="rest"), {"a": at}).outputs["q"]
        np.testing.assert_allclose(q, np.exp(-0.15 * since) * np.sin(w * since) / w, atol=1e-5)


def test_given_substeps_that_would_miss_a_hit_get_a_warning():
    model = oscillator(lambda t, x, at: PULSES["smooth"](t, at))
    with pytest.warns(RuntimeWarning, match="pulse in time that 1 substep"):
        sid.simulate(model, sid.Record(t=T), {"a": 1.002}, solver=sid.Solver(substeps=1))
