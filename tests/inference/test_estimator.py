"""The estimator against `fit`, and its derivatives against refits."""

import functools

import bootstrap
import influence
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import shared_network
from rigs import disturbed, every_method, trials
from rigs.cases import FORCED, FREE, noisy, solve
from rigs.trials import Trial

import jaxsid as sid

FULL = sid.Model(FORCED.rhs, states=["q", "v"], inputs=["f"])
TRUTH = {"m": 1.0, "c": 0.8, "k": 90.0, "k3": 200.0}
START = {"m": sid.Fixed(1.0), "c": 0.9, "k": 88.0, "k3": 180.0}


def force(t):
    return 8 * np.sin(np.multiply.outer(t, [4.0, 9.0, 11.0, 15.0]) + np.arange(4)).sum(-1)


@functools.cache
def response():
    t = np.arange(300) / 50
    return t, solve(lambda t, x: FORCED.rhs(t, x, force(np.array([t])), TRUTH), t, [0.1, 0])


def forced(method, seed, model=FORCED, share=0.03, **params):
    t, states = response()
    outputs = {
        n: noisy(y, share, [seed, i])
        for i, (n, y) in enumerate(zip(model.outputs, states, strict=False))
    }
    record = sid.Record(t=t, inputs={"f": force(t)}, outputs=outputs)
    return Trial(model, record, START | params, TRUTH, {"method": method})


def disturbed_record(seed):
    [trial] = disturbed.forced(1, seed, noise=0.15, given=True, samples=600)
    return disturbed.filtered(trial._replace(params=trial.params | {"m": sid.Fixed(1.0)}))


def modal(seed):
    [trial] = trials.modal("white", False, False, 1, seed)
    return trial._replace(params=trial.params | {"k3": sid.Fixed(800.0)})


def spectral(seed):
    [trial] = trials.spectral("exact", "white", False, False, 1, seed)
    return trial._replace(data=trial.data[:1000])


CASES = {
    "output error": lambda seed: forced(None, seed, FULL),
    "robust": lambda seed: forced(sid.OutputError(robust=True), seed),
    "filter error": disturbed_record,
    "single step": lambda seed: forced(sid.SingleStep("rk4"), seed, FULL, 0.002),
    "multistep": lambda seed: forced(sid.MultiStep(), seed, FORCED, 0.002),
    "modal": modal,
    "spectral": spectral,
}
LONG = ("robust", "filter error", "single step", "modal", "spectral")
EACH = pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.long] * (n in LONG)) for n in CASES]
)


def estimator_of(trial):
    return sid.estimator(trial.model, trial.data, trial.params, **trial.options)


def assert_agrees(found, fit, errors=0.02):
    assert found.converged
    for name in fit.names:
        assert abs(found.params[name] - fit.params[name]) < 0.1 * fit.stderr[name], name
        assert float(found.stderr[name]) == pytest.approx(fit.stderr[name], rel=errors), name


@pytest.mark.long
@EACH
def test_it_agrees_with_fit(name):
    first = CASES[name](0)
    estimate, fit = estimator_of(first), first.fit()
    found = estimate(first.data)
    assert_agrees(found, fit)
    assert float(found.loss) == pytest.approx(fit.loss, rel=1e-6, abs=1e-3)
    assert found.names == fit.names and found.covariance.shape == fit.covariance.shape
    # These take their correction from the first data, and a fit's own has a scatter of a few %.
    rough = name in ("single step", "multistep", "spectral")
    others = [(estimate(trial.data), trial.fit()) for trial in map(CASES[name], (1, 2, 3))]
    assert sum(bool(found.doubtful) for found, _ in others) <= 1
    for found, fit in others:
        assert_agrees(found, fit, 0.15 if rough or found.doubtful else 0.02)


def assert_gradient(function, point, seed=0, step=1e-4):
    """Along a random direction of each leaf in turn."""
    gradient, (leaves, tree) = jax.tree.leaves(jax.grad(function)(point)), jax.tree.flatten(point)
    for i, leaf in enumerate(leaves):
        size = np.sqrt(np.mean(np.square(leaf)))
        move = size * np.random.default_rng([seed, i]).standard_normal(np.shape(leaf))
        ahead, behind = (
            function(tree.unflatten([*leaves[:i], leaf + side * step * move, *leaves[i + 1 :]]))
            for side in (1, -1)
        )
        assert float(ahead - behind) / (2 * step) == pytest.approx(
            float(np.sum(gradient[i] * move)), rel=1e-3
        ), i


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_gradients_match_refits(name):
    trial = CASES[name](0)
    estimate, data = estimator_of(trial), trial.data
    fixed, wanted = ("k3", "k1") if name == "modal" else ("m", "k")
    point = (data, {fixed: trial.params[fixed].value})
    assert_gradient(lambda point: estimate(*point).params[wanted], point)


@pytest.mark.long
def test_gradients_hold_at_a_bound_and_reach_a_priors_parameters():
    prior = sid.Param(88.0, prior=dist.Normal(89.0, 0.3))
    trial = forced(None, 0, c=sid.Param(0.9, lower=0.85), k=prior)
    estimate, fit = estimator_of(trial), trial.fit()
    assert estimate(trial.data).params["c"] == fit.params["c"] == 0.85

    def result(point):
        return estimate(point[0], {"k": sid.Param(88.0, prior=dist.Normal(*point[1:]))})

    point = (trial.data, 89.0, 0.3)
    assert_gradient(lambda point: result(point).params["k"], point)
    assert not any(map(np.any, jax.tree.leaves(jax.grad(lambda x: result(x).params["c"])(point))))
    assert_gradient(lambda point: result(point).stderr["k"] * result(point).loss, point)


@pytest.mark.long
def test_the_influence_of_each_sample_on_a_line_is_the_closed_form():
    model = sid.Model(lambda t, x, u, p: p["a"], states=["q"])
    t = np.arange(30.0)
    record = sid.Record(t=t, outputs={"q": noisy(2 * t, 0.1, 0)})
    estimate = sid.estimator(model, record, {"a": 1.0})

    def slope(y):
        return estimate(record.replace(outputs={"q": y})).params["a"]

    centred = t - t.mean()
    np.testing.assert_allclose(
        jax.grad(slope)(record.outputs["q"]), centred / (centred @ centred), atol=1e-12
    )


@pytest.mark.long
def test_transformations_compose_and_compile_once(compilations):
    trial = forced(None, 0)
    estimate, ys = (
        estimator_of(trial),
        np.array([forced(None, i).data.outputs["q"] for i in range(3)]),
    )

    def k(y, m=1.0):
        return estimate(trial.data.replace(outputs={"q": y}), {"m": m}).params["k"]

    each = [k(ys[0])]
    with compilations() as seen:
        each += [k(ys[1]), k(ys[2], 1.0)]
    assert not seen
    np.testing.assert_allclose(jax.jit(jax.vmap(k))(ys), each, rtol=1e-9)
    slopes = jax.jit(jax.vmap(jax.grad(k)))(ys)
    np.testing.assert_allclose(jax.grad(lambda ys: jax.vmap(k)(ys).sum())(ys), slopes, atol=1e-7)
    np.testing.assert_allclose(jax.jvp(k, (ys[0],), (ys[1],))[1], slopes[0] @ ys[1], rtol=1e-6)
    by_mass = jax.jit(jax.grad(k, 1))
    second = (by_mass(ys[0], 1.0001) - by_mass(ys[0], 0.9999)) / 2e-4
    assert float(jax.hessian(k, 1)(ys[0], 1.0)) == pytest.approx(float(second), rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_it_lowers_for_cuda_without_the_host(name):
    trial = CASES[name](0)
    estimate = estimator_of(trial)
    function = jax.jit(
        jax.grad(lambda data: estimate(data).params["k1" if name == "modal" else "k"])
    )
    leaves, tree = jax.tree.flatten(trial.data)
    flat = jax.jit(lambda leaves: jax.tree.leaves(function(tree.unflatten(leaves))))
    text = jax.export.export(flat, platforms=["cuda"])(leaves).mlir_module()
    assert not [word for word in ("xla_cpu", "callback", "lapack") if word in text]


@pytest.mark.long
def test_a_failure_or_a_doubt_is_in_the_result():
    trial = forced(None, 0, FULL)
    estimate, outputs = estimator_of(trial), trial.data.outputs
    assert not estimate(trial.data).doubtful
    assert not estimate(trial.data, {"k3": -1e9}).converged
    assert estimate(trial.data, {"k": 900.0}).doubtful  # a local minimum
    t, (q, _) = response()
    for y in (noisy(q, 0.03, 0, ar=0.8), q + (outputs["q"] - q) * t):
        found = estimate(trial.data.replace(outputs=outputs | {"q": y}))
        assert found.converged and found.doubtful
    y = np.where((t > 1) & (t < 2), np.nan, outputs["q"])
    gappy = trial._replace(data=trial.data.replace(outputs=outputs | {"q": y}))
    assert_agrees(estimate(gappy.data), gappy.fit())


@pytest.mark.long
def test_a_list_of_records_a_rescue_and_the_undetermined():
    [trial] = disturbed.repeats(1, 0, records=3)
    params = {"c": sid.Param(0.6, per_record=True), "k": 20.0, "k3": 0.0, "unused": 1.0}
    found, fit = (
        sid.estimator(FREE, trial.data, params)(trial.data),
        sid.fit(FREE, trial.data, params),
    )
    np.testing.assert_allclose(found.params["c"], fit.params["c"], rtol=1e-4)
    np.testing.assert_allclose(found.stderr["c"], fit.stderr["c"], rtol=0.02)
    assert found.stderr["unused"] == np.inf and found.converged and found.doubtful


@pytest.mark.long
def test_gradients_through_a_jump_and_an_absent_disturbance():
    def slipping(t, x, u, p):
        return x[1], -p["k"] * x[0] - p["friction"] * jnp.sign(x[1]) / p["m"]

    trial = trials.sticking(0.8, {}, 0)
    params = {"m": sid.Fixed(1.0), "k": 36.0, "friction": 0.8}
    record = trial.data[:200].replace(x0={"q": 1.0, "v": 0.0})
    estimate = sid.estimator(sid.Model(slipping, states=["q", "v"]), record, params)
    assert_gradient(lambda m: estimate(record, {"m": m}).params["friction"], 1.0)
    trial = forced(sid.FilterError({"f": sid.WhiteNoise("psd")}), 0, psd=1e-3, k3=sid.Fixed(200.0))
    estimate = estimator_of(trial)
    assert_gradient(lambda m: estimate(trial.data, {"m": m}).params["k"], 1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda estimate, data: estimate(data[1:]), "length"),
        (lambda estimate, data: estimate(data.replace(dt=0.1)), "times"),
        (lambda estimate, data: estimate(data.replace(x0="rest")), "x0"),
        (lambda estimate, data: estimate(jax.tree.map(np.atleast_2d, data)), "vmap"),
        (lambda _, data: jax.jit(lambda s: data.replace(sigma={"q": s}))(1.0), "plain numbers"),
        (
            lambda _, data: jax.jit(
                lambda m: sid.objective(FORCED, data, START | {"m": sid.Fixed(m)})
            )(1.0),
            "second argument",
        ),
        (lambda estimate, data: estimate([data, data]), "one Record"),
        (lambda estimate, data: estimate(data, {"kk": 1.0}), "'kk'"),
        (lambda estimate, data: estimate(data, {"k": sid.Fixed(1.0)}), "was free"),
        (lambda estimate, data: estimate(data, {"k": [1.0, 2.0]}), "shape"),
        (lambda estimate, data: estimate(data, {"k": sid.Param(90.0, upper=95)}), "bounds"),
        (
            lambda _, data: sid.estimator(FORCED, data, START, method=sid.MultipleShooting()),
            "hold states along the record",
        ),
        (lambda _, data: jax.jit(lambda x: sid.estimator(FORCED, x, START))(data), "outside"),
    ],
)
def test_slips_are_named(call, message):
    trial = forced(None, 0)
    with pytest.raises(sid.InputError, match=message):
        call(estimator_of(trial), trial.data)


@EACH
@pytest.mark.long
def test_an_objective_takes_traced_data_and_is_a_pytree(name, compilations):
    def objective_of(trial, data):
        return sid.objective(trial.model, data, trial.params, **trial.options)

    first, other = CASES[name](0), CASES[name](1)
    one, two = objective_of(first, first.data), objective_of(other, other.data)
    theta = two.init
    expected = float(two.loss(theta))
    assert expected != pytest.approx(float(one.loss(theta)), rel=1e-6)
    for build in (one.replace, functools.partial(objective_of, first)):
        found = jax.jit(lambda data, build=build: build(data).loss(theta))(other.data)
        assert float(found) == pytest.approx(expected, rel=1e-3)
    loss = jax.jit(lambda objective, theta: objective.loss(theta))
    assert float(loss(two, theta)) == pytest.approx(expected, rel=1e-9)
    if name != "filter error":  # whose substeps may differ between the two
        with compilations() as seen:
            assert float(loss(one, theta)) != pytest.approx(expected, rel=1e-6)
        assert not seen
        both = jax.tree.map(lambda *leaves: jnp.stack(leaves), one, two)
        assert float(jax.vmap(loss, (0, None))(both, theta)[1]) == pytest.approx(expected)


@pytest.mark.long
def test_the_examples(tmp_path):
    slopes = influence.main(tmp_path / "influence.png")
    fit, scatter = bootstrap.main()
    assert np.linalg.norm(slopes) * fit.noise[0]["q"] == pytest.approx(fit.stderr["c"], rel=0.03)
    assert scatter == pytest.approx({name: fit.stderr[name] for name in scatter}, rel=0.15)
    assert shared_network.main() < 0.06


@pytest.mark.long
def test_frequencies_may_come_in_another_order():
    building, f = (
        sid.elements.shear_building([1.0] * 3, ["k1", "k1", "k2"]),
        np.array([0.95, 2.25, 3.78]),
    )
    first, turned = (sid.Modes(values, frequency_sigma=0.01) for values in (f, f[::-1]))
    params = {"k1": 190.0, "k2": 105.0}
    assert_agrees(sid.estimator(building, first, params)(turned), sid.fit(building, turned, params))


def with_values(data, real, imaginary):
    """The same test, with other measured values."""
    values = real + 1j * imaginary
    if isinstance(data, sid.FrequencyResponse):
        return sid.FrequencyResponse(data.frequencies, values, outputs=["q"], inputs=["f"])
    return sid.SteppedSine(data.frequencies, inputs=data.inputs, outputs={"q": values})


@pytest.mark.long
@pytest.mark.parametrize("name", ["response error", "harmonic balance"])
def test_gradients_through_fits_by_frequency_match_refits(name):
    case = every_method.CASES[name]
    data = case.draw(0)
    values = data.values if name == "response error" else data.outputs["q"]
    estimate = sid.estimator(case.model, data, case.params, method=case.method)
    point = values.real, values.imag, 1.0

    def stiffness(point):
        return estimate(with_values(data, *point[:2]), {"m": point[2]}).params["k"]

    def refitted(point):
        params = case.params | {"m": sid.Fixed(point[2])}
        return sid.fit(case.model, with_values(data, *point[:2]), params, method=case.method)

    assert_gradient(stiffness, point)
    ahead, behind = (refitted((*point[:2], 1 + step)).params["k"] for step in (1e-2, -1e-2))
    assert jax.grad(stiffness)(point)[2] == pytest.approx((ahead - behind) / 2e-2, rel=1e-3)


@pytest.mark.long
def test_a_modal_estimate_is_doubtful_just_where_fit_warns():
    chain = sid.elements.shear_building([1.0] * 6, ["k"] * 6)
    exact = np.asarray(sid.modes(chain, {"k": 900.0}).frequencies)
    errors = np.array([1, -1, 1, -1, 1, -1]) * 1e-3
    estimate = sid.estimator(chain, sid.Modes(exact + errors, frequency_sigma=1e-3), {"k": 880.0})
    for size, is_poor in ((1.5, False), (2.2, True)):
        data = sid.Modes(exact + size * errors, frequency_sigma=1e-3)
        codes = {one.code for one in sid.fit(chain, data, {"k": 880.0}).diagnostics}
        assert ("poor_fit" in codes) == is_poor
        assert bool(estimate(data).doubtful) == is_poor


@pytest.mark.long
def test_steps_that_were_chosen_for_a_poor_fit_are_warned_of(recwarn):
    model, truth = sid.elements.oscillator("duffing"), {"m": 1.0, "c": 1.0, "k": 400.0, "k3": 2e4}
    sweep = sid.Record(fs=50, inputs={"f": 4 * np.sin(np.linspace(0, 18, 400) ** 2 / 2)}, x0="rest")
    data = sid.signal.add_noise(sid.simulate(model, sweep, truth), 0.02)
    untrained = truth | {"k3": sid.Fixed(0.0)}
    sid.estimator(model, data, truth | {"k3": sid.Fixed(2e4)})(data, {"k3": 1.9e4})
    sid.estimator(model, data, untrained, solver=sid.Solver(substeps=6))(data, {"k3": 2e4})
    assert not recwarn
    with pytest.warns(UserWarning, match="With a better 'k3' they may be too few"):
        sid.estimator(model, data, untrained)(data, {"k3": 2e4})
