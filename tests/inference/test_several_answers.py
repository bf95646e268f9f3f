"""Posteriors with two optima, against a quadrature; and a fit's likelihood, for one's own."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from rigs import changing

import jaxsid as sid
from jaxsid import elements as el

pytestmark = pytest.mark.long


def frequencies(k1, k2):
    """Of two unit masses. (1000, 1000) and (2000, 500) give the same."""
    trace, determinant = k1 + 2 * k2, k1 * k2
    roots = [trace + sign * np.sqrt(trace**2 - 4 * determinant) for sign in (-1, 1)]
    return np.sqrt(np.array(roots) / 2) / (2 * np.pi)


@pytest.mark.parametrize("of_k1", [dist.Uniform(100.0, 3000.0), dist.LogNormal(np.log(1100), 0.7)])
def test_each_optimum_has_its_weight(of_k1):
    measured, of_k2 = frequencies(1000.0, 1000.0), dist.Uniform(100.0, 3000.0)
    k1, k2 = np.meshgrid(np.arange(102, 3000, 2.0), np.arange(102, 3000, 2.0))
    normal = dist.Normal(measured, 0.005 * measured)
    logs = normal.log_prob(np.moveaxis(frequencies(k1, k2), 0, -1)).sum(-1)
    masses = 4 * np.exp(logs + of_k1.log_prob(k1) + of_k2.log_prob(k2))
    share = masses[k1 < 1500].sum() / masses.sum()

    params = {"k1": sid.Param(900.0, prior=of_k1), "k2": sid.Param(1200.0, prior=of_k2)}
    data = sid.Modes(measured, frequency_sigma=0.005 * measured)
    fit = sid.fit(el.shear_building([1.0, 1.0], ["k1", "k2"]), data, params)
    laplace, nuts = fit.laplace(), fit.sample(draws=500)
    assert laplace.log_evidence == pytest.approx(np.log(masses.sum()), abs=0.02)
    for posterior in (laplace, nuts):
        assert np.mean(posterior.samples["k1"] < 1500) == pytest.approx(share, abs=0.015)
        assert max(posterior.weights) == pytest.approx(max(share, 1 - share), abs=0.015)
        assert "alternatives[0]" in str(posterior)
    assert not nuts.diagnostics


def test_a_fits_likelihood_has_its_errors_under_correlated_noise():
    [case] = changing.changing("steady", 1, 0, colour=0.9)
    start = {"m": 1.05, "c": 0.8, "k": sid.Param(390.0, prior=dist.Normal(400.0, 500.0))}
    fit = sid.fit(changing.FORCED, case.record.replace(x0={}), start)
    k, error = fit.params["k"], fit.stderr["k"]
    log_likelihood = jax.jit(lambda k: fit.log_likelihood({"k": k}))
    falls = [log_likelihood(k) - log_likelihood(k + n * error) for n in (-2, 2)]
    np.testing.assert_allclose(falls, 2, rtol=0.05)
    assert abs(jax.grad(log_likelihood)(k)) * error < 0.01
    with pytest.raises(sid.InputError, match="free parameter"):
        fit.log_likelihood({"K": 1.0})
