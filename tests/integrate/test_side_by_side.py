"""Records and segments that run side by side give what one after another would."""

import os
import threading

import jax
import numpy as np
import pytest
import threadpoolctl
from rigs import cases
from rigs.cases import DUFFING, FORCED, near, noisy
from scipy.signal import lfilter

import jaxsid as sid
from jaxsid._core import threads as _threads
from jaxsid._integrate import run as runs
from jaxsid._integrate import segments
from jaxsid._integrate.sensitivities import by_segments, large
from jaxsid._methods.output_error.simulation import SimulationTerm

STEPS = sid.Solver(substeps=2)


@pytest.fixture
def cores(monkeypatch):
    """Sets how many this process seems to have."""
    return lambda n: monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(n), False)


def forced(samples, seed=0, params=DUFFING):
    f = 300 * lfilter([0.3], [1, -0.7], np.random.default_rng(seed).standard_normal(samples))
    run = sid.simulate(FORCED, sid.Record(fs=500, inputs={"f": f}), params, solver=STEPS)
    return run.replace(outputs={"q": noisy(run.outputs["q"], 0.02, seed)})


def assert_same_fit(found, expected, errors=1e-3):
    assert found.converged and cases.codes(found) == cases.codes(expected)
    for name, error in expected.stderr.items():
        assert abs(found.params[name] - expected.params[name]) < errors * error
        assert found.stderr[name] == pytest.approx(error, rel=1e-3)


def test_records_take_a_thread_each_and_blas_is_put_back(cores, monkeypatch):
    records, threads, blas = [forced(12_000, seed) for seed in range(3)], set(), set()
    cores(1)
    alone = sid.fit(FORCED, records, near(DUFFING), solver=STEPS)
    before, quadratic = threadpoolctl.threadpool_info(), SimulationTerm.quadratic

    def spy(*arguments):
        threads.add(threading.current_thread())
        blas.update(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
        return quadratic(*arguments)

    monkeypatch.setattr(SimulationTerm, "quadratic", spy)
    cores(2)
    assert_same_fit(sid.fit(FORCED, records, near(DUFFING), solver=STEPS), alone, 1e-9)
    assert len(threads - {threading.main_thread()}) == 2 and 1 in blas
    assert threadpoolctl.threadpool_info() == before


def test_a_job_has_its_callers_settings_and_its_error_reaches_the_caller(cores):
    cores(2)
    with jax.enable_x64(False), np.errstate(divide="raise"):
        kinds = _threads.side_by_side(lambda x: jax.numpy.asarray(x).dtype, [1.0, 2.0])
        with pytest.raises(FloatingPointError):
            _threads.side_by_side(lambda x: 1 / np.float64(x), [1.0, 0.0])
    assert kinds == [np.float32] * 2


def test_ctrl_c_drops_the_jobs_that_wait(cores):
    cores(2)
    begun, both_busy, go_on = [], threading.Barrier(3), threading.Event()

    def job(i):
        begun.append(i)
        if i < 2:
            both_busy.wait(60)
            go_on.wait(60)

    def interrupted():
        """A real signal is no use here: Python may not see it until a job ends."""
        yield from range(50)
        both_busy.wait(60)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        _threads.side_by_side(job, interrupted())
    go_on.set()
    _threads.side_by_side(abs, [1, 2])  # they come after any that were left
    assert sorted(begun) == [0, 1]


def test_a_damped_run_shares_the_cores(cores, monkeypatch):
    record, params, counts = forced(60_000), DUFFING | {"c": 20.0}, []
    cores(1)
    alone = sid.simulate(FORCED, record, params, solver=STEPS).outputs["q"]

    def spy(function, items):
        counts.append(len(items))
        return _threads.side_by_side(function, items)

    monkeypatch.setattr(segments, "side_by_side", spy)
    cores(3)
    shared = sid.simulate(FORCED, record, params, solver=STEPS).outputs["q"]
    assert counts == [3]
    np.testing.assert_allclose(shared, alone, atol=1e-12 * alone.std())


def test_a_run_that_does_not_forget_after_all_is_taken_in_turn(cores):
    """A kick leaves it in a second well, which a guessed start would miss."""

    def wells(t, x, u, p):
        return x[1], u[0] - 10 * x[1] - 400 * x[0] * (x[0] - 1) * (x[0] - 2)

    model, f = sid.Model(wells, states=["q", "v"], inputs=["f"]), np.zeros(60_000)
    f[100:600] = 400
    cores(2)
    run = sid.simulate(model, sid.Record(fs=500, inputs={"f": f}), {}, solver=STEPS)
    np.testing.assert_allclose(run.outputs["q"][5000:], 2)


def test_a_long_jacobian_in_segments_on_cores_gives_the_same_fit(cores, monkeypatch):
    record, calls = forced(5000), []
    alone = sid.fit(FORCED, record, near(DUFFING), solver=STEPS)
    cores(2)
    monkeypatch.setattr(large, "_LONG", 0)
    monkeypatch.setattr(
        large, "by_segments", lambda *a: calls.append(1) or by_segments.by_segments(*a)
    )
    assert_same_fit(sid.fit(FORCED, record, near(DUFFING), solver=STEPS), alone)
    assert calls


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    """Returns what switches to that form. That gives, by name, the compiled calls made since."""

    def switch():
        calls = {}
        monkeypatch.setattr(segments, "on_accelerator", lambda: True)
        for module, name in ((runs, "_outputs_in_parallel"), (by_segments, "_sweep_in_parallel")):

            def spy(*arguments, name=name, function=getattr(module, name)):  # noqa: B008
                calls.setdefault(name, []).append((function, arguments, function(*arguments)))
                return calls[name][-1][2]

            monkeypatch.setattr(module, name, spy)
        return calls

    return switch


@pytest.mark.long
def test_65_000_samples_run_as_segments_that_advance_together(as_on_an_accelerator):
    record = forced(65_000)
    sequential = sid.fit(FORCED, record, near(DUFFING))
    calls = as_on_an_accelerator()
    assert_same_fit(sid.fit(FORCED, record, near(DUFFING)), sequential)
    assert len(calls["_sweep_in_parallel"][-1][2].augmented) == 128
    assert max(passes.taken for _, _, passes in calls["_outputs_in_parallel"]) < 16
    for (function, arguments, _), *_ in calls.values():
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
        assert not [word for word in ("xla_cpu", "callback", "lapack") if word in text]


@pytest.mark.parametrize(
    "params", [DUFFING | {"c": 0.0}, DUFFING | {"k": -DUFFING["k"]}, DUFFING | {"k3": -20000.0}]
)
def test_segments_join_without_damping_in_two_wells_and_on_escape(params, as_on_an_accelerator):
    record = forced(3000).replace(x0={"q": 0.5})

    def outputs():
        problem = sid.objective(FORCED, record, DUFFING, solver=STEPS)._problem
        return problem.terms[0].run.outputs(np.array([*params.values(), 0.0]))

    sequential = outputs()
    calls = as_on_an_accelerator()
    together, finite = outputs(), np.abs(sequential) < 1e3
    assert calls and np.array_equal(np.isfinite(together), np.isfinite(sequential))
    np.testing.assert_allclose(together[finite], sequential[finite], atol=1e-6)


def test_segments_carry_over_from_block_to_block(as_on_an_accelerator, monkeypatch):
    monkeypatch.setattr(runs, "_BLOCK_ROWS", 4096)
    record = forced(7001)
    sequential = sid.fit(FORCED, record, near(DUFFING), solver=STEPS)
    as_on_an_accelerator()
    assert_same_fit(sid.fit(FORCED, record, near(DUFFING), solver=STEPS), sequential)
