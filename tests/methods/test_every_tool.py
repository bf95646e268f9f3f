"""Each method with each tool. The manual's table is made from these pairs."""

from pathlib import Path

import numpy as np
import pytest
from rigs.every_method import CASES, NOISE, SOLVER, START, STRUCTURE, TRUTH, receptance, response
from tools import HOLES, TOOLS, assert_agrees, fitted, table

import jaxsid as sid
from jaxsid._likelihood.term import Term

QUICK = {("response error", "fit_many"), ("response error", "validate")}


def pairs():
    for name in CASES:
        for tool in TOOLS:
            is_quick = tool == "fit" or (name, tool) in QUICK
            yield pytest.param(name, tool, marks=[] if is_quick else [pytest.mark.long])


@pytest.mark.parametrize(("name", "tool"), list(pairs()))
def test_a_method_works_with_a_tool_or_says_why_not(name, tool):
    if (name, tool) in HOLES:
        with pytest.raises((sid.InputError, UserWarning), match=HOLES[name, tool][1]):
            TOOLS[tool](name, CASES[name])
    else:
        TOOLS[tool](name, CASES[name])


def test_the_manual_has_the_table():
    page = Path(__file__).parents[2] / "docs" / "composing.md"
    assert table() in page.read_text("utf-8"), "Run tests/support/tools.py."


@pytest.mark.long
@pytest.mark.parametrize("name", [n for n, case in CASES.items() if case.method.has_likelihood])
def test_a_terms_quadratic_is_its_likelihoods(name):
    """A term may override it for speed."""
    problem, z = fitted(name, 0)._fitted.solved().problem, fitted(name, 0)._estimate.z
    z = z + 3 * np.sqrt(np.diag(fitted(name, 0)._estimate.covariance))
    [term], [latent] = problem.terms, problem.start_latent(z)
    quick, pure = term.quadratic(z, latent), Term.quadratic(term, z, latent)
    scale = np.sqrt(np.diag(pure.curvature))
    assert quick.cost == pytest.approx(pure.cost, abs=1e-6)
    np.testing.assert_allclose(quick.gradient / scale, pure.gradient / scale, atol=1e-6)
    squares = np.outer(scale, scale)
    np.testing.assert_allclose(quick.curvature / squares, pure.curvature / squares, atol=1e-6)


def test_a_periodic_fit_lengthens_a_run_in_that_makes_it_poor():
    case = CASES["output error, on periods"]
    data = case.draw(0).replace(sigma={"q": NOISE})
    fit = sid.fit(case.model, data, case.params, method=case.method, solver=SOLVER)
    assert not fit.diagnostics
    assert fit.params["k"] == pytest.approx(TRUTH["k"], abs=3 * fit.stderr["k"])
    assert fit.stderr["k"] < 0.002


def test_a_batch_of_responses_finishes_an_unusual_member_as_fit_would():
    data = [response(seed) for seed in range(8)]
    exact = receptance(data[0].frequencies)
    uneven = exact + (data[0].values[:, 0, 0] - exact) * np.abs(exact) / np.abs(exact).mean()
    data[0] = sid.FrequencyResponse(data[0].frequencies, uneven, outputs=["q"], inputs=["f"])
    fits = sid.fit_many(STRUCTURE, data, START)
    assert "refine" in {step.stage for step in fits[0].history}
    for fit, one in zip(fits, data, strict=True):
        assert_agrees(fit, sid.fit(STRUCTURE, one, START))
