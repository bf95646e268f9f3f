import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from rigs.cases import DUFFING, FORCED, FREE, LINEAR, T, W, decay, duffing, response, solve
from scipy.interpolate import CubicSpline
from scipy.signal import lsim

import jaxsid as sid

RELEASE = sid.Record(t=T[:300], x0={"q": 1.0})


def error(model, record, params, truth, **options):
    return np.abs(sid.simulate(model, record, params, **options).outputs["q"] - truth).max()


def test_default_solver_is_of_fourth_order():
    errors = [
        error(FREE, RELEASE, DUFFING, decay()[0][:300], solver=sid.Solver(substeps=n))
        for n in (1, 2, 4, 8)
    ]
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 4, atol=0.15)


@pytest.mark.parametrize(
    "rule", [diffrax.Heun(), diffrax.Bosh3(), diffrax.Tsit5(), diffrax.Dopri8()]
)
def test_explicit_rules_take_the_same_steps_as_in_diffrax(rule):
    term = diffrax.ODETerm(lambda t, x, p: jnp.array(duffing(t, x, np.zeros(1), p)))
    end = T[len(RELEASE) - 1]
    steps = diffrax.StepTo(np.linspace(0, end, 2 * len(RELEASE) - 1))
    theirs = diffrax.diffeqsolve(
        term, rule, 0, end, None, jnp.array([1.0, 0]), DUFFING, stepsize_controller=steps
    )
    ours = sid.simulate(FREE, RELEASE, DUFFING, solver=sid.Solver(rule, substeps=2))
    assert ours.outputs["q"][-1] == pytest.approx(float(theirs.ys[0, 0]), abs=1e-11)


@pytest.mark.parametrize(
    "solver",
    [
        None,
        sid.Solver(rtol=1e-9),
        diffrax.Tsit5(),
        diffrax.Kvaerno5(),
        sid.Solver(diffrax.Dopri5(), substeps=2),
        sid.Solver(diffrax.Kvaerno5(), substeps=2),
    ],
)
def test_solvers_agree_with_scipy(solver):
    assert error(FREE, RELEASE, DUFFING, decay()[0][:300], solver=solver) < 2e-6


@pytest.mark.parametrize("hold", ["zoh", "linear"])
def test_held_random_force_matches_the_matrix_exponential(hold):
    t, f = np.arange(1000) / 100, np.random.default_rng(0).standard_normal(1000)
    exact = lsim(([1], [1, LINEAR["c"], LINEAR["k"]]), f, t, interp=hold == "linear")[1]
    record = sid.Record(t=t, inputs={"f": f}, hold=hold)
    assert error(FORCED, record, LINEAR, exact) < 1e-6 * np.abs(exact).max()


def test_cubic_hold_on_uneven_samples_with_a_gap():
    draw = np.random.default_rng(1)
    t = np.cumsum(draw.uniform(0.002, 0.006, 150))
    t[80:] += 0.07
    f = 1e3 * draw.standard_normal(150)
    exact = response(DUFFING, t, (0, 0), CubicSpline(t, f, bc_type="natural"), max_step=1e-3)[0]
    record = sid.Record(t=t, inputs={"f": f})
    assert error(FORCED, record, DUFFING, exact) < 1e-6 * np.abs(exact).max()
    traced = jax.jit(lambda f: sid.simulate(FORCED, record.replace(inputs={"f": f}), DUFFING))(f)
    np.testing.assert_allclose(traced.outputs["q"], exact, atol=1e-6 * np.abs(exact).max())


@pytest.mark.parametrize("solver", [None, diffrax.Tsit5()])
def test_a_short_hit_gives_the_same_response_early_and_late(solver):
    def struck(sample):
        record = sid.Record(fs=500, inputs={"f": 1e4 * (np.arange(3000) == sample)}, hold="zoh")
        return sid.simulate(FORCED, record, DUFFING, solver=solver).outputs["q"][sample:][:400]

    assert struck(5).max() > 0.25
    np.testing.assert_allclose(struck(2500), struck(5), atol=1e-6)


@pytest.mark.long
def test_implicit_solver_on_a_stiff_model():
    def stiff(t, x, u, p):
        return x[1], -x[0] - x[2], p["rate"] * (x[1] - x[2])

    t = np.linspace(0, 5, 40)
    exact = solve(
        lambda t, x: stiff(t, x, 0, {"rate": 1e7}), t, [1, 0, 0], method="Radau", rtol=1e-9
    )
    model, record = sid.Model(stiff, states=["q", "v", "z"]), sid.Record(t=t, x0={"q": 1})
    assert error(model, record, {"rate": 1e7}, exact[0], solver=diffrax.Kvaerno5()) < 1e-6
    with pytest.warns(RuntimeWarning, match="stiff"):
        sid.simulate(model, record, {"rate": 1e7})


@pytest.mark.long
@pytest.mark.parametrize("solver", [None, sid.Solver(substeps=8), diffrax.Tsit5()])
def test_every_transformation_matches_the_closed_form(solver):
    record = sid.Record(t=T[:40], x0={"q": 1.0})

    def last(w):
        params = {"c": 0.0, "k": w**2, "k3": 0.0}
        return sid.simulate(FREE, record, params, solver=solver).outputs["q"][-1]

    t = T[39]
    assert jax.grad(last)(W) == pytest.approx(-t * np.sin(W * t), rel=1e-6)
    assert jax.jit(jax.jacfwd(last))(W) == pytest.approx(-t * np.sin(W * t), rel=1e-6)
    assert jax.jit(jax.hessian(last))(W) == pytest.approx(-(t**2) * np.cos(W * t), rel=1e-5)
    ws = jnp.array([0.5, 1, 4]) * W
    np.testing.assert_allclose(jax.vmap(last)(ws), np.cos(ws * t), atol=1e-5)


def test_concrete_values_inside_jit_and_traced_ones_in_a_closure():
    inside = jax.jit(lambda a: a * sid.simulate(FREE, RELEASE, DUFFING).outputs["q"])(1.0)
    np.testing.assert_allclose(inside, decay()[0][:300], atol=1e-6)

    def end(rate):
        model = sid.Model(lambda t, x, u, p: -rate * x, states=["q"])
        return sid.simulate(model, sid.Record(t=[0, 1.0], x0={"q": 1}), {}).outputs["q"][-1]

    assert jax.grad(end)(2.0) == pytest.approx(-np.exp(-2), rel=1e-7)


def test_a_changed_global_is_not_stale():
    rate = 1.0
    model = sid.Model(lambda t, x, u, p: -rate * x, states=["q"])
    for rate in (1.0, 3.0):
        assert error(model, sid.Record(t=[0, 1.0], x0={"q": 1}), {}, [1, np.exp(-rate)]) < 1e-6


MATRIX = np.random.default_rng(0).standard_normal((40, 40)) / 40
INDEX = np.random.default_rng(0).integers(0, 40, 40)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: MATRIX @ x,
        lambda x: MATRIX[:, :8] @ x[:8],
        lambda x: jnp.linalg.solve(jnp.eye(40) + MATRIX * x[0], x),
        lambda x: x[INDEX],
        lambda x: jnp.zeros(40).at[INDEX].add(x),
        lambda x: jnp.sort(x).at[0].set(x[1]),
        lambda x: jnp.tanh(jnp.ones((300, 1)) * x).mean(0),
        lambda x: jnp.where(x > 0, jnp.tanh(x), x * x),
    ],
)
def test_no_valid_model_fails_to_compile_under_the_users_transformations(f):
    model = sid.Model(lambda t, x, u, p: f(x) * p["a"], states=[f"x{i}" for i in range(40)])
    x0 = np.linspace(-1, 1, 40)
    record = sid.Record(t=np.arange(4) / 100, x0=dict(zip(model.states, x0, strict=True)))

    def end(a):
        run = sid.simulate(model, record, {"a": a}, solver=sid.Solver(substeps=1))
        return run.outputs["x3"][-1]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(end)))(jnp.zeros(1000))
    np.testing.assert_allclose(values, x0[3])
    np.testing.assert_allclose(slopes, 0.03 * f(jnp.asarray(x0))[3], rtol=1e-10)


def test_both_loops_of_a_gradient_compile_as_one_kernel():
    def loss(k):
        simulated = sid.simulate(FREE, RELEASE, LINEAR | {"k": k}, solver=sid.Solver(substeps=2))
        return (simulated.outputs["q"] ** 2).sum()

    assert jax.jit(jax.grad(loss)).lower(W**2).as_text().count("xla_cpu_small_call") == 2


def test_derivatives_are_right_where_nothing_moves():
    model = sid.Model(
        lambda t, x, u, p: (x[1], p["g"] - 2 * x[1] - 4000 * x[0]), states=["q", "v"], outputs=["q"]
    )
    t, w = np.arange(20) / 10, np.sqrt(3999)
    step = (1 - np.exp(-t) * (np.cos(w * t) + np.sin(w * t) / w)) / 4000
    record = sid.Record(t=t, outputs={"q": step}, x0="rest", sigma={"q": 1.0})
    slope = jax.jacfwd(lambda g: sid.simulate(model, record, {"g": g}).outputs["q"])(0.0)
    np.testing.assert_allclose(slope, step, atol=1e-9)
    assert np.abs(sid.objective(model, record, {"g": 0.0}).residuals({"g": 1.0})).max() < 1e-6


@pytest.mark.long
def test_an_explicit_diffrax_rule_follows_delays():
    t = np.arange(200) / 50
    model = sid.Model(lambda t, x, u, p: (u[0] - x[0],), states=["q"], inputs=["f"])
    late = model.delayed({"f": "early", "q": "late"})
    record = sid.Record(t=t, inputs={"f": np.sin(3 * t) ** 5}, x0="rest")
    run = sid.simulate(late, record, {"early": -0.03, "late": 0.02}, solver=diffrax.Tsit5())
    exact = solve(lambda t, x: (np.sin(3 * max(t - 0.05, 0)) ** 5 - x[0],), t, [0.0])[0]
    np.testing.assert_allclose(run.outputs["q"], exact, atol=2e-5)
