"""Every method's objective against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree
from rigs.cases import DUFFING, FULL, decay, near, noisy
from scipy.stats import norm

import jaxsid as sid
from jaxsid import elements as el


def time_history(method, sigma=None, **options):
    outputs = {
        name: noisy(y[:60], 0.02, seed)
        for seed, (name, y) in enumerate(zip("qv", decay(), strict=True))
    }
    params = near(DUFFING, 1.01) | {"c": sid.Param(1.0, prior=dist.LogNormal(0.0, 1.0))}
    return sid.objective(
        FULL, sid.Record(fs=500, outputs=outputs, sigma=sigma), params, method=method, **options
    )


def from_rest(force, params):
    def rhs(t, x, u, p):
        q, v, z = x
        restoring, rate = force(q, v, z, p)
        return v, u[0] - v - restoring, rate

    t = np.arange(50) / 20
    record = sid.Record(t=t, inputs={"f": np.sin(3 * t)}, outputs={"q": 0.1 * np.sin(t)}, x0="rest")
    return sid.objective(sid.Model(rhs, states=["q", "v", "z"], inputs=["f"]), record, params)


def bouc_wen(q, v, z, p):
    rate = v - p["b"] * jnp.abs(v) * jnp.abs(z) ** (p["n"] - 1) * z - 0.3 * v * jnp.abs(z) ** p["n"]
    return q + z, rate


def modal():
    building = el.shear_building(["m", 1.0, 1.5], ["k[0]", "k[1]", "k[2]"])
    data = sid.Modes([1.5, 6.0], {"x1": [0.3, -0.5], "x2": [0.6, 1.0], "x3": [1.0, -0.2]})
    return sid.objective(building, data, {"m": 2.0, "k": [900.0, 700.0, 400.0]})


def spectral(spectrum, k3):
    record = sid.Record(fs=2, outputs={"q": np.random.default_rng(0).standard_normal(32)})
    params = {"m": sid.Fixed(1), "c": 0.8, "k": 2.0, "k3": k3, "psd": 1.0}
    method = sid.Spectral(
        {"f": sid.WhiteNoise("psd")}, band=(0, 0.8), spectrum=spectrum, simulations=16
    )
    return sid.objective(el.oscillator("duffing"), record, params, method=method)


def filter_error(output, k3, excitation):
    force, y = np.random.default_rng(0).standard_normal((2, 32))
    record = sid.Record(fs=4, inputs={"f": force}, outputs={output: y}, x0="rest")
    params = {"m": 1.2, "c": 0.8, "k": 2.0, "k3": k3, "psd": 1.0, "f": 0.4}
    method = sid.FilterError({"f": excitation})
    return sid.objective(el.oscillator("duffing"), record, params, method=method)


def response():
    f = np.linspace(0.05, 0.5, 12)
    values = 1.1 / (2 + 0.8j * 2 * np.pi * f - (2 * np.pi * f) ** 2)
    data = sid.FrequencyResponse(f, values, outputs="q", inputs="f", sigma=0.1)
    return sid.objective(el.oscillator(), data, {"m": 1.2, "c": 0.7, "k": 2.0})


OBJECTIVES = {
    "response": response,
    "in a band": lambda: time_history(sid.OutputError(band=(5, 200))),
    "exact spectrum": lambda: spectral("exact", sid.Fixed(0)),
    "linearized spectrum": lambda: spectral("linearize", 0.3),
    "simulated spectrum": lambda: spectral("simulate", 0.05),
    "modal": modal,
    "output error": lambda: time_history(None),
    "robust": lambda: time_history(sid.OutputError(robust=True)),
    "Bouc-Wen": lambda: from_rest(bouc_wen, {"b": 2.0, "n": 1.5}),
    "filter error": lambda: time_history(sid.FilterError(), sigma={"v": 1.0}),
    "filter error, linear": lambda: filter_error(
        "q", sid.Fixed(0.0), sid.KanaiTajimi("psd", "f", 0.5)
    ),
    "filter error, felt": lambda: filter_error("a", 0.3, sid.WhiteNoise("psd")),
    "single step": lambda: time_history(sid.SingleStep()),
    "multistep": lambda: time_history(sid.MultiStep()),
    "quasilinearization": lambda: time_history(sid.Quasilinearization()),
    "multiple shooting": lambda: time_history(sid.MultipleShooting(3)),
    "Hertz": lambda: from_rest(
        lambda q, v, z, p: (p["k"] * jnp.maximum(q, 0) ** p["n"], 0), {"k": 90.0, "n": 1.5}
    ),
    "Hertz by where": lambda: from_rest(
        lambda q, v, z, p: (jnp.where(q > 0, p["k"] * q * jnp.sqrt(q), 0), 0), {"k": 90.0}
    ),
}


def differences(f, x, step=1e-6):
    return np.stack([(f(x + d) - f(x - d)) / (2 * step) for d in step * np.eye(len(x))], axis=-1)


def assert_matches(exact, approximate):
    assert np.abs(exact).max() > 0
    np.testing.assert_allclose(exact, approximate, rtol=1e-5, atol=2e-6 * np.abs(exact).max())


LONG = (
    "response",
    "in a band",
    "linearized spectrum",
    "simulated spectrum",
    "modal",
    "Bouc-Wen",
    "Hertz",
    "Hertz by where",
    "filter error",
    "filter error, linear",
    "filter error, felt",
)


@pytest.mark.long
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name in LONG)) for name in OBJECTIVES]
)
def test_derivatives_match_central_differences(name):
    objective = OBJECTIVES[name]()
    start, unravel = ravel_pytree(objective.init)
    size, x = np.where(start == 0, 1, np.abs(start)), np.zeros(len(start))

    def scaled(function):
        return lambda x: function(unravel(start + size * x))

    loss = jax.jit(scaled(objective.loss))
    gradient = jax.jit(jax.grad(loss))
    assert_matches(gradient(x), differences(loss, x))
    assert_matches(jax.jit(jax.hessian(loss))(x), differences(gradient, x))
    np.testing.assert_allclose(jax.vmap(loss)(np.array([x, x + 1e-4])), [loss(x), loss(x + 1e-4)])
    if "spectr" not in name:
        residuals = jax.jit(scaled(objective.residuals))
        assert_matches(jax.jit(jax.jacfwd(residuals))(x), differences(residuals, x))
    # The optimisers' own gradient is made by other code than the objective's.
    problem = objective._problem
    point = problem.evaluate(problem.start)
    if all(latent is None for latent in point.latent) and not point.at.roughness:
        size = np.where(problem.start == 0, 1, np.abs(problem.start))
        cost = differences(lambda x: problem.evaluate(problem.start + size * x).at.cost, 0 * size)
        assert_matches(point.at.gradient * size, cost)


def test_objective_is_the_gaussian_log_posterior():
    objective = time_history(None)
    theta = objective.init
    assert set(theta) == {"c", "k", "k3", "x0", "noise"} and objective.constraints(theta).size == 0
    levels = np.repeat([theta["noise"][0]["q"], theta["noise"][0]["v"]], 60)
    expected = norm.logpdf(objective.residuals(theta) * levels, scale=levels).sum()
    assert objective.log_likelihood(theta) == pytest.approx(expected)
    assert objective.loss(theta) == pytest.approx(-expected - norm.logpdf(0.0))
    lower, upper = objective.bounds
    assert lower["c"] == 0 and upper["c"] == np.inf and 0 < lower["noise"][0]["q"] < 1e-5
    with pytest.raises(sid.InputError, match="keys of `init`"):
        objective.loss({"k": 1.0})
