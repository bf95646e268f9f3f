"""Each tool's check on a case of `rigs.every_method`, and the pairs that have no meaning.

To rewrite the table of methods and tools: PYTHONPATH=benchmarks python tests/support/tools.py
"""

import functools
import json
import warnings
from unittest import mock

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from measure import RESULTS, markdown_row, write_table
from rigs.every_method import CASES, NOISE, SOLVER

import jaxsid as sid
from jaxsid._inference.search import rescue
from jaxsid._verbs import fit_many as fit_many_module

RECORDED = json.loads((RESULTS / "each_method.json").read_text())["results"]
# An estimator rescales the first fit's errors for these, and a fit's own scatter by a few percent.
RESCALED = ("single step", "multistep", "spectral", "spectral, without a tone")
# Over the noise level: a quarter of it is in the band, and the mean is of about eight periods.
# The step methods' poorer estimates add to it.
EXPECTED_RMSE = {
    "output error, in a band": 0.5,
    "output error, on periods": 8**-0.5,
    "single step": 1.25,
    "multistep": 2.5,
}


@functools.cache
def fitted(name, seed):
    return CASES[name].fit(seed)


def call(tool, case, data, params=None, **options):
    params = params or case.params
    return tool(case.model, data, params, method=case.method, solver=SOLVER, **options)


def assert_agrees(found, fit, values=0.01, errors=0.01):
    """`values` is in standard errors, and `errors` a share."""
    for name in fit.names:
        error = fit.stderr[name]
        assert float(found.params[name]) == pytest.approx(fit.params[name], abs=values * error)
        assert float(found.stderr[name]) == pytest.approx(error, rel=errors), name


def holds_its_record(name, case):
    fit, recorded = fitted(name, 0), RECORDED[name]["fixed"]
    errors = np.array(recorded["errors"])
    for key, found in (("estimates", fit.params), ("errors", fit.stderr)):
        moves = (np.array([found[one] for one in fit.names]) - recorded[key]) / errors
        assert np.abs(moves).max() < 0.01, key
    assert sorted(one.code for one in fit.diagnostics) == recorded["diagnostics"]


def estimates_other_data(name, case):
    found = jax.jit(call(sid.estimator, case, case.draw(0)))(case.draw(1))
    assert found.converged
    assert_agrees(found, fitted(name, 1), 0.05, 0.15 if name in RESCALED else 0.02)


def replaces_its_data(name, case):
    first = call(sid.objective, case, case.draw(0))
    loss = jax.jit(lambda data, theta: first.replace(data).loss(theta))
    built_anew = call(sid.objective, case, case.draw(1))
    theta = built_anew.init
    expected = float(built_anew.loss(theta))
    assert float(first.loss(theta)) != pytest.approx(expected, rel=1e-5)
    assert float(loss(case.draw(1), theta)) == pytest.approx(expected, rel=1e-6)


def with_noise_given(name, data):
    if isinstance(data, sid.FrequencyResponse):
        return sid.FrequencyResponse(
            data.frequencies, data.values, outputs=["q"], inputs=["f"], sigma=2**0.5 * 1e-3
        )
    if isinstance(data, sid.SteppedSine):
        sigma = {"f": 2**0.5 * 1e-2} if "control" in name else {"q": 2**0.5 * 1e-3}
        return sid.SteppedSine(
            data.frequencies, inputs=data.inputs, outputs=data.outputs, sigma=sigma
        )
    if isinstance(data, sid.Record) and "covariance" not in name:
        levels = {"q": NOISE, "v": 6 * NOISE}
        return data.replace(sigma={output: levels[output] for output in data.outputs})
    return data


def predicts_its_errors(name, case):
    data = with_noise_given(name, case.draw(0))
    if name == "filter error":
        case = case._replace(method=sid.FilterError({"f": sid.WhiteNoise(1e-6)}))
    fit = call(sid.fit, case, data)
    params = case.params | {one: fit.params[one] for one in fit.names}
    predicted = call(sid.predict_errors, case, data, params)
    for one in fit.names:
        assert float(predicted.stderr[one]) == pytest.approx(fit.stderr[one], rel=0.15), one


def scores_other_data(name, case):
    """A method that does not compare the measured values one by one is scored by a free run."""
    other = case.draw(1)
    compares = isinstance(case.method, sid.OutputError) or not isinstance(other, sid.Record)
    if isinstance(case.method, sid.Spectral):
        compares = True  # without an input there is no free run either
    score = fitted(name, 0).validate(other, method=case.method if compares else None)
    channel, rmse = next(iter(score.rmse.items()))
    if isinstance(other, sid.Modes):
        assert rmse == pytest.approx(abs(other.frequencies - case.draw(0).frequencies)[0], rel=1e-3)
    elif isinstance(other, sid.Record):
        assert rmse == pytest.approx(EXPECTED_RMSE.get(name, 1) * NOISE, rel=0.2)
    else:
        noise = 2**0.5 * (1e-2 if channel == "f" else 1e-3)
        assert rmse == pytest.approx(noise, rel=0.35)


def fits_a_batch_with_priors(name, case):
    params = case.params | {"k": sid.Param(42.0, prior=dist.Normal(41.0, 0.5))}
    data = [case.draw(seed) for seed in range(8)]
    alone = mock.patch.object(fit_many_module, "search_for", wraps=fit_many_module.search_for)
    with warnings.catch_warnings(), alone as searches:
        warnings.filterwarnings("error", "The fits run one after another")
        fits = call(sid.fit_many, case, data, params)
    assert searches.call_count == 0
    for seed in (0, 7):
        assert_agrees(fits[seed], call(sid.fit, case, data[seed], params), 0.02, 0.02)


def descends_from_many_starts(name, case):
    together = mock.patch.object(rescue, "descend_together", wraps=rescue.descend_together)
    with warnings.catch_warnings(), together as batches:
        warnings.filterwarnings("error", "The starts run one after another")
        fit = case.fit(starts=5)
    assert batches.call_count == 1
    assert {f"start {i}" for i in range(2, 6)} <= {step.stage for step in fit.history}
    assert_agrees(fit, fitted(name, 0), 0.02, 0.02)


TOOLS = {
    "fit": holds_its_record,
    "estimator": estimates_other_data,
    "Objective.replace": replaces_its_data,
    "predict_errors": predicts_its_errors,
    "validate": scores_other_data,
    "fit_many": fits_a_batch_with_priors,
    "starts=": descends_from_many_starts,
}

# By method and tool: the table's entry, and words of the error or the warning.
HOLES = {
    (name, tool): hole
    for name in ("multiple shooting", "quasilinearization")
    for tool, hole in {
        "estimator": ("no", "hold states along the record"),
        "Objective.replace": ("no", "hold states along the record"),
        "predict_errors": ("no", "no likelihood of its own"),
        "fit_many": ("in turn", "The fits run one after another"),
        "starts=": ("in turn", "The starts run one after another"),
    }.items()
}
for name in ("single step", "multistep"):
    HOLES[name, "predict_errors"] = ("no", "no likelihood of its own")
for name in ("spectral", "spectral, without a tone"):
    HOLES[name, "validate"] = ("no", "does not predict the measured values")


def table():
    rows = [["method", *(f"`{tool}`" for tool in TOOLS)], ["---"] * (1 + len(TOOLS))]
    alike = {}
    for name in CASES:
        answers = tuple(HOLES.get((name, tool), ["yes"])[0] for tool in TOOLS)
        alike.setdefault(answers, {})[name.split(",")[0]] = None
    rows += [[", ".join(names), *answers] for answers, names in alike.items()]
    return "\n".join(map(markdown_row, rows))


if __name__ == "__main__":
    write_table("composing.md", "methods_and_tools", table(), is_stamped=False)
