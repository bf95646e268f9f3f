"""What leans on JAX's inner workings, and what happens where a newer JAX breaks it."""

import sys

import jax
import numpy as np
import pytest
from rigs.cases import FREE, LINEAR, T, decay, solve

import jaxsid as sid
from jaxsid._compile import kernel, lowering


@pytest.mark.parametrize("function", [jax.nn.relu, jax.nn.softplus, jax.checkpoint(jax.nn.relu)])
def test_a_model_may_call_functions_with_rules_of_their_own(function, compilations):
    def simulated():
        model = sid.Model(lambda t, x, u, p: (x[1], -x[0] - function(x[0])), states=["q", "v"])
        return sid.simulate(model, sid.Record(t=t, x0={"q": 1.0}), {}).outputs["q"]

    t, force = np.arange(30) / 10, jax.jit(function)
    exact = solve(lambda t, x: [x[1], -x[0] - float(force(x[0]))], t, [1.0, 0.0], rtol=1e-9)[0]
    np.testing.assert_allclose(simulated(), exact, atol=1e-5)
    with compilations() as seen:
        simulated()
    assert not seen


@pytest.fixture
def newer_jax(monkeypatch):
    monkeypatch.setattr(kernel, "NEWEST_TESTED", (0, 0, 0))
    kernel.available.cache_clear()
    jax.clear_caches()
    yield
    kernel.available.cache_clear()
    jax.clear_caches()


def test_a_newer_jax_that_passes_the_trial_keeps_the_kernel(newer_jax):
    assert kernel.available()


def no_import(patch):
    patch.setitem(sys.modules, lowering.__name__, None)


def no_lowering(patch):
    patch.setattr(lowering, "_define", None)


def wrong_values(patch):
    patch.setattr(lowering, "marked", lambda tree: jax.tree.map(lambda x: 2 * x, tree))


@pytest.mark.parametrize("breakage", [no_import, no_lowering, wrong_values])
def test_a_newer_jax_that_breaks_the_kernel_compiles_plainly(breakage, newer_jax, monkeypatch):
    breakage(monkeypatch)
    with pytest.warns(UserWarning, match="as one kernel.*results are the same"):
        run = sid.simulate(FREE, sid.Record(t=T[:100], x0={"q": 1.0}), LINEAR)
    np.testing.assert_allclose(run.outputs["q"], decay(cubic=False)[0][:100], atol=1e-6)


def test_quick_compiling_falls_back_to_the_plain_kind(monkeypatch):
    from jaxsid._compile import compiled as module

    doubled = module.compiled(lambda x: 2 * x)
    assert doubled(1.0) == jax.jit(doubled)(1.0) == jax.jit(lambda: doubled(1.0))() == 2
    monkeypatch.setattr(module, "_OPTIONS", {"xla_no_such_option": False})
    monkeypatch.setattr(module, "_has_options", module._has_options.__wrapped__)
    assert module.compiled(lambda x: 3 * x)(1.0) == 3
