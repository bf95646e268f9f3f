"""What can be checked of a GPU without one: that steps lower for it, and leave the data there."""

import contextlib
import sys

import jax
import numpy as np
import pytest
from jax._src.array import ArrayImpl
from rigs import every_method as rig

import jaxsid as sid
from jaxsid._compile import devices
from jaxsid._compile.compiled import Compiled

pytestmark = pytest.mark.long

SIMULATED = sid.Spectral(rig.WHITE, spectrum="simulate", simulations=16)
CASES = rig.CASES | {
    "spectral, simulated": rig.Case(SIMULATED, lambda seed: rig.ambient(seed)[:400], rig.SPECTRAL)
}


def problem_of(case, data):
    objective = sid.objective(case.model, data, case.params, method=case.method, solver=rig.SOLVER)
    return objective._problem


@contextlib.contextmanager
def compiled_calls(monkeypatch):
    """Gives by name each jitted function of ours that is called, with its first arguments."""
    seen = {}

    def spy(name, function):
        def call(*args, **options):
            if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
                seen.setdefault(name, (function, args, options))
            return function(*args, **options)

        return call

    with monkeypatch.context() as patch:
        for module in [m for name, m in sys.modules.items() if name.startswith("jaxsid.")]:
            for name, value in list(vars(module).items()):
                if isinstance(value, Compiled):
                    patch.setattr(module, name, spy(f"{value.__module__}.{name}", value))
        compiled = devices._compiled
        patch.setattr(devices, "_compiled", lambda f, on: spy(f.__name__, compiled(f, on)))
        yield seen


def assert_lower_for_cuda(calls):
    for name, (function, args, options) in calls.items():
        jitted = jax.jit(function.function, static_argnames=function.static)
        lowered = jitted.trace(*args, **options).lower(lowering_platforms=("cuda",))
        found = [word for word in ("xla_cpu", "callback", "lapack") if word in lowered.as_text()]
        assert not found, name


@pytest.mark.parametrize("name", CASES)
def test_a_methods_step_lowers_for_cuda(name, monkeypatch):
    case = CASES[name]
    sid.fit  # noqa: B018 (loads the modules)
    with compiled_calls(monkeypatch) as calls:
        case.fit(max_iterations=1)
    assert [one for one in calls if "._methods." in one or "._likelihood." in one]
    assert_lower_for_cuda(calls)


def test_batches_objectives_and_nifo_lower_for_cuda(monkeypatch):
    sid.fit_many, sid.nifo  # noqa: B018 (loads the modules)
    with compiled_calls(monkeypatch) as calls:
        sid.nifo(sid.elements.oscillator("duffing"), rig.record(0, 4000, outputs="qv"), block=400)
        sid.fit_many(rig.STRUCTURE, [rig.record(seed) for seed in range(3)], rig.START)
    assert {"_bounded_descents", "solve_lines"} <= {one.rpartition(".")[2] for one in calls}
    objective = sid.objective(rig.STRUCTURE, rig.record(0), rig.START)
    calls["objective"] = Compiled(jax.value_and_grad(objective.loss)), (objective.init,), {}
    assert_lower_for_cuda(calls)


def test_lines_are_solved_together_away_from_a_cpu():
    chain = sid.elements.shear_building([1.0] * 4, ["k"] * 4, more=[sid.elements.Force("x4", "f")])
    f = np.linspace(0.1, 3, 32)
    solve = jax.jit(lambda k: sid.frequency_response(chain, {"k": k}, f).values)
    text = solve.trace(40.0).lower(lowering_platforms=("cuda",)).as_text()
    [factorization] = [line for line in text.splitlines() if "getrf" in line]
    assert "tensor<32x8x8xcomplex<f64>>" in factorization


def longer(data, factor):
    """The same kind of data, with this many times the values."""
    if isinstance(data, sid.Record):
        inputs, outputs = (
            {name: np.tile(values, factor) for name, values in group.items()}
            for group in (data.inputs, data.outputs)
        )
        return sid.Record(dt=data.dt, inputs=inputs, outputs=outputs, hold=data.hold)
    f = np.linspace(data.frequencies[0], data.frequencies[-1], factor * len(data.frequencies))
    if isinstance(data, sid.FrequencyResponse):
        values = np.repeat(data.values, factor, axis=0)
        return sid.FrequencyResponse(f, values, outputs=data.outputs, inputs=data.inputs)
    inputs, outputs = (
        {name: np.repeat(values, factor) for name, values in group.items()}
        for group in (data.inputs, data.outputs)
    )
    return sid.SteppedSine(f, inputs=inputs, outputs=outputs)


def bytes_to_host(problem, monkeypatch):
    """In one step. On a CPU, NumPy reads an array in place, so its doors are watched too."""
    point, sizes = problem.evaluate(problem.start), []

    def counting(function):
        def call(x, *args, **options):
            if isinstance(x, ArrayImpl):
                sizes.append(x.nbytes)
            return function(x, *args, **options)

        return call

    with monkeypatch.context() as patch:
        for name in ("asarray", "array"):
            patch.setattr(np, name, counting(getattr(np, name)))
        patch.setattr(ArrayImpl, "__array__", counting(ArrayImpl.__array__))
        problem.step(point, 1.001 * problem.start)
    return sum(sizes)


# The size of these two has no meaning apart from a given matrix or the model's own.
SIZED = [name for name in CASES if name not in ("modal", "output error, with a covariance")]


@pytest.mark.parametrize("name", SIZED)
def test_what_reaches_the_host_in_a_step_does_not_grow_with_the_data(name, monkeypatch):
    case, sizes = CASES[name], []
    for factor in (1, 4):
        problem = problem_of(case, longer(case.draw(0), factor))
        sizes.append(bytes_to_host(problem, monkeypatch))
    assert 0 < sizes[0] < 2000
    assert sizes[1] == sizes[0]
