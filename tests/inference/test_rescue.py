import jax.numpy as jnp
import normann_systems as normann
import numpy as np
import pytest
from rigs.cases import (
    DUFFING,
    FORCED,
    FREE,
    LINEAR,
    T,
    W,
    assert_close,
    assert_within,
    codes,
    decay_record,
    near,
    noisy,
    response,
)

import jaxsid as sid


@pytest.mark.parametrize("factor", [0.2, 0.3, 0.5, 0.8, 1.3, 2, 3, 5])
@pytest.mark.parametrize("cubic", [False, True])
def test_a_hundred_cycles_from_a_wrong_frequency(factor, cubic):
    start = {"c": 1.0, "k": (factor * W) ** 2, "k3": 0.0 if cubic else sid.Fixed(0)}
    fit = sid.fit(FREE, decay_record(cubic=cubic), start)
    assert fit.converged and not fit.diagnostics
    assert_close(fit, {"k": W**2}, 1e-3)


@pytest.mark.long
def test_an_easy_fit_pays_nothing_and_history_shows_a_rescue():
    easy = sid.fit(FREE, decay_record(), near(DUFFING))
    assert {step.stage for step in easy.history} <= {"descent", "refine"} and len(easy.history) < 12
    hard = sid.fit(FREE, decay_record(), near(DUFFING, 0.04))
    assert "growing horizon" in {step.stage for step in hard.history}
    assert_close(hard, easy.params, 1e-4)
    many = sid.fit(FREE, decay_record(), near(DUFFING), starts=3)
    assert {"start 2", "start 3"} == {s.stage for s in many.history if s.stage.startswith("start")}


def test_a_late_hit_from_a_wrong_frequency():
    q = np.append(np.zeros(2501), response(LINEAR, T[:2500], (0, W))[0][1:])
    force = 500 * W * (np.arange(5000) == 2500)
    record = sid.Record(
        fs=500, inputs={"f": force}, outputs={"q": noisy(q, 0.02, 0)}, hold="linear", x0="rest"
    )
    fit = sid.fit(FORCED, record, {"c": 1.0, "k": 0.1 * W**2, "k3": sid.Fixed(0)})
    assert_close(fit, {"k": W**2}, 1e-3)


def test_a_long_record_takes_its_first_steps_on_a_part():
    t = np.arange(32000) / 500
    q = noisy(np.exp(-0.05 * t) * np.cos(60 * t), 0.05, 0)
    record, start = sid.Record(t=t, outputs={"q": q}), {"c": 0.2, "k": 3601.0, "k3": 0.0}
    fit, plain = sid.fit(FREE, record, start), sid.fit(FREE, record, start, rescue=False)
    assert fit.history[0].stage == "first eighth" and plain.history[0].stage == "descent"
    for name in start:
        assert abs(fit.params[name] - plain.params[name]) < 0.1 * plain.stderr[name]


def test_a_wrong_model_is_called_poor():
    record = sid.Record(fs=500, outputs={"q": np.random.default_rng(0).standard_normal(1000)})
    assert "poor_fit" in codes(sid.fit(FREE, record, DUFFING))


@pytest.mark.parametrize("channels", [("q1", "v1", "q2", "v2"), ("q1", "q2")])
def test_twelve_parameters_at_twenty_percent_noise(channels):
    model, record, truth, start = normann.twelve()
    record = record.replace(outputs={name: record.outputs[name] for name in channels})
    for seed in range(5):
        fit = sid.fit(model, sid.signal.add_noise(record, 0.2, kind="uniform", seed=seed), start)
        assert fit.converged
        assert_within(fit, truth, 4)


def stick_slip(friction=20.0):
    """The closed form: half-cycles about alternating centres, until the spring cannot move it."""
    q, peak, t0, centre = np.zeros(len(T)), 1.0, 0.0, friction / W**2
    while abs(peak) > centre:
        rest = np.sign(peak) * centre
        q[t0 <= T] = rest + (peak - rest) * np.cos(W * (T[t0 <= T] - t0))
        peak, t0 = 2 * rest - peak, t0 + np.pi / W
    q[t0 <= T] = peak
    return sid.Record(t=T, outputs={"q": noisy(q, 0.02, 0)}), friction


@pytest.mark.parametrize("sign", [jnp.sign, lambda v: jnp.tanh(v / 0.01)])
def test_dry_friction_that_sticks_half_way(sign):
    record, friction = stick_slip()
    model = sid.Model(
        lambda t, x, u, p: (x[1], -p["k"] * x[0] - p["F"] * sign(x[1])), states=["q", "v"]
    )
    fit = sid.fit(model, record, {"k": 0.9 * W**2, "F": 0.5 * friction})
    assert_close(fit, {"F": friction}, 0.03)
    assert fit.converged
