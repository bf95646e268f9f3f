"""What leans on JAX's inner workings, and what happens where a newer JAX breaks it."""

import subprocess
import sys
import time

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


GROWTH = """
import gc, numpy as np, jaxsid as sid
t = np.arange(200) / 50
q = np.exp(-0.4 * t) * np.cos(20 * t) + 0.01 * np.random.default_rng(0).standard_normal(200)
record = sid.Record(t=t, outputs={"q": q})
for i in range(36):
    rates = lambda t, x, u, p: (x[1], -p["c"] * x[1] - (1 + i / 1000) * p["k"] * x[0])
    sid.fit(sid.Model(rates, states=["q", "v"], outputs=["q"]), record, {"c": 0.7, "k": 395.0})
    gc.collect()
    print(open("/proc/self/statm").read().split()[1])
"""


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_memory_levels_off_over_many_models():
    pages = np.array(subprocess.check_output([sys.executable, "-c", GROWTH]).split(), int)
    at_first, at_last = pages[8] - pages[2], pages[35] - pages[29]
    assert at_last < 0.25 * at_first


def test_unused_code_goes_and_that_of_a_loop_over_many_models_comes_to_stay(monkeypatch):
    from jaxsid._compile import compiled as module

    monkeypatch.setattr(module, "_MEMORY", module._Memory(span=3))
    traces = []
    function = module.compiled(lambda named: traces.append(*named) or 0)

    def loop():
        traces.clear()
        for model in "abcdef":
            module.note_program(model)
            function({model: 1.0})
        return len(traces)

    assert loop() == 6
    assert len(function._versions) == 4
    assert [loop(), loop(), loop()][-1] == 0


def test_compiling_shows_progress(monkeypatch, capsys):
    from jaxsid._compile.compiled import compiled
    from jaxsid._core import progress

    monkeypatch.setattr(progress, "_QUIET", 0)
    monkeypatch.setattr(progress, "_BEAT", 0.01)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    compiled(lambda x: time.sleep(0.5) or x)(1.0)
    shown = capsys.readouterr().err
    assert "jaxsid: compiling" in shown
    assert shown.endswith("\033[K")
