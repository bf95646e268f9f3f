"""A prior that the data contradict must not make the misfit pass for noise."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from rigs.cases import note, response
from scipy.linalg import eigh

import jaxsid as sid
from jaxsid import elements as el

KNOTS = np.linspace(-1.5, 1.5, 12)


def with_a_table(t, x, u, p):
    return x[1], u[0] - p["c"] * x[1] - p["k"] * x[0] - jnp.interp(x[0], KNOTS, p["table"])


def force(t):
    return 0.5 * np.sin(0.6 * t) + 0.5 * np.sin(1.3 * t) + 0.4 * np.sin(2.1 * t)


@pytest.mark.long
def test_fit_estimator_and_objective_agree_under_a_prior_that_is_far_too_narrow():
    t, noise = np.arange(1000) / 10, 0.002 * np.random.default_rng(0).standard_normal(1000)
    q = response({"c": 0.5, "k": 1.0, "k3": 0.3}, t, (0, 0), force)[0] + noise
    record = sid.Record(t=t, inputs={"f": force(t)}, outputs={"q": q}, x0="rest")
    model = sid.Model(with_a_table, states=["q", "v"], inputs=["f"], outputs=["q"])
    params = {name: sid.Param(x, prior=dist.Normal(x, 1.0)) for name, x in (("c", 0.5), ("k", 1.0))}
    params["table"] = sid.Param(np.zeros(12), prior=dist.Normal(0.0, 0.01))
    solver = sid.Solver(substeps=4)
    fit = sid.fit(model, record, params, solver=solver)
    estimate = sid.estimator(model, record, params, solver=solver)(record)
    assert fit.noise[0]["q"] < 0.003
    for name in params:
        assert np.all(abs(fit.params[name] - estimate.params[name]) < 0.1 * fit.stderr[name])
    objective = sid.objective(model, record, params, solver=solver)

    def loss(change):
        return objective.loss(fit.params | {"k": fit.params["k"] + change, "noise": fit.noise})

    assert loss(0.0) < min(loss(-1e-4), loss(1e-4))
    assert "priors" in note(fit, "model_error").message
    assert not any("feedback" in one.message for one in fit.diagnostics)


def test_an_estimated_noise_level_cannot_explain_away_the_frequencies():
    """Two of twelve storeys are soft, which priors of 15% hardly allow. No sigma is given."""
    drift, stiffness = np.eye(12) - np.eye(12, k=-1), 1e3 * np.repeat([0.35, 1, 1.7], [2, 2, 8])
    squares, shapes = eigh(drift.T * stiffness @ drift, subset_by_index=(0, 2))
    frequencies = np.sqrt(squares) / (2 * np.pi)
    shapes += 0.03 * np.random.default_rng(0).standard_normal(shapes.shape)
    modes = sid.Modes(frequencies, {f"x{i}": shapes[i - 1] for i in (3, 6, 9, 12)})
    params = {f"k{i}": sid.Param(1e3, lower=0, prior=dist.Normal(1e3, 150)) for i in range(12)}
    fit = sid.fit(el.shear_building([1.0] * 12, list(params)), modes, params)
    np.testing.assert_allclose(fit.modes().frequencies[:3], frequencies, rtol=0.025)
    assert fit.noise[0]["frequency"] == pytest.approx(0.01 * np.sqrt(np.mean(frequencies**2)))
    assert "1%" in note(fit, "assumed_noise").message
