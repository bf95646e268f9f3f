"""Every way of finding a large run's Jacobian gives the same one."""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from rigs import many_modes as modal_rig
from rigs.cases import solve
from scipy.interpolate import CubicSpline

import jaxsid as sid
from jaxsid import elements as el
from jaxsid._integrate import run as runs
from jaxsid._integrate.sensitivities import by_directions, by_segments, choice, large
from jaxsid._likelihood.setup import Setup

DRAW = np.random.default_rng(0)
N = 5  # masses
STATES = [f"{kind}{i}" for kind in "qv" for i in range(N)]
SPRINGS = {"k": DRAW.uniform(20, 40, N), "c": 0.3, "a": DRAW.uniform(0.5, 1, N)}
LEFT, RIGHT = np.array([0, 1, 3]), np.array([2, 4, 4])
INCIDENCE = np.eye(N) - np.eye(N, k=-1)


def chain(force, observe=None):
    """Masses on springs to the ground, with `force(t, q, v, p)` besides."""

    def rhs(t, x, u, p):
        q, v = x[:N], x[N:]
        return v, u[0] - p["k"] * q - p["c"] * v - force(t, q, v, p)

    outputs = ["q0", "v3"]
    return sid.Model(rhs, states=STATES, inputs=["f"], outputs=outputs, observe=observe)


def assembled(t, q, v, p):
    return (INCIDENCE.T * p["a"]) @ INCIDENCE @ q


def linked(t, q, v, p):
    forces = p["a"][:3] * (q[LEFT] - q[RIGHT]) ** 3
    return jnp.zeros(N).at[LEFT].add(forces).at[RIGHT].add(-forces)


def undefined_branch(t, q, v, p):
    shared = jnp.sum(p["a"] * q**1.5) + jnp.sum(v**2.5)
    return jnp.where(q.min() > 1e3, shared * q, p["a"] * q**3)


def looped(t, q, v, p):
    return jax.lax.fori_loop(0, 2, lambda _, f: p["a"] * jnp.sin(f), q)


# Each force, and whether the sparse rule can take it.
FORCES = {
    "a matrix with zeros": (assembled, True),
    "a fixed matrix": (lambda t, q, v, p: INCIDENCE.T @ (p["a"] * (INCIDENCE @ q) ** 3), True),
    "indices": (linked, True),
    "shifts": (lambda t, q, v, p: p["a"] * jnp.pad(jnp.diff(jnp.cumsum(q[::-1])), (1, 0)), True),
    "kinks": (lambda t, q, v, p: p["a"] * (jnp.maximum(q - 0.01, 0) + v * jnp.abs(v)), True),
    "powers from rest": (lambda t, q, v, p: jnp.abs(q) ** (1 + p["a"]) * jnp.cos(t), True),
    "a rule of its own": (lambda t, q, v, p: jax.nn.softplus(p["a"] * q) - np.log(2), True),
    "a parameter that chooses": (lambda t, q, v, p: jnp.where(p["a"] > 0.7, p["a"], 2) * q, True),
    "a loop": (looped, False),
    "a moving index": (lambda t, q, v, p: p["a"] * q[(p["c"] * 9).astype(int)], False),
    "complex numbers": (lambda t, q, v, p: (jnp.exp(1j * p["a"]) * q).real, False),
}


def record(outputs, samples=300, **options):
    t = np.arange(samples) / 20
    y = {name: DRAW.standard_normal(samples) for name in outputs}
    y[outputs[0]][[0, 17]] = np.nan
    return sid.Record(t=t, inputs={"f": 5 * np.sin(3 * t) + np.sin(7 * t)}, outputs=y, **options)


def term_of(model, data, params, solver=None, method=None):
    problem = Setup.of(data, params, method, solver or sid.Solver(substeps=2)).problem(model)
    return problem.terms[0], problem.start


@pytest.fixture
def rules(monkeypatch):
    """All runs count as large, on three cores. It lists the names of the rules that they take."""
    taken = set()
    monkeypatch.setattr(large, "_is_wide", lambda run: True)
    monkeypatch.setattr(large, "_FEWEST_PIECES", 4)
    monkeypatch.setattr(by_directions, "spare_cores", lambda: 3)
    for module in (by_directions, by_segments):

        def spy(sweeper, *rest, sweep=module.sweep_piece):
            taken.add(getattr(sweeper.rule, "__name__", "sparse"))
            return sweep(sweeper, *rest)

        monkeypatch.setattr(module, "sweep_piece", spy)
    return taken


def columns(term, z):
    return np.concatenate([block.augmented for block in term.blocks(z)], axis=1)


def assert_as_plain(term, z):
    """As JAX's forward mode through the whole model gives it, in one call."""
    plain = dataclasses.replace(term, large=None)
    found, expected = columns(term, z), columns(plain, z)
    assert np.isfinite(expected).all() and expected[..., :-1].any()
    size = np.abs(expected).max((0, 1)) + 1e-300
    np.testing.assert_allclose(found / size, expected / size, atol=1e-9)
    ours, theirs = term.quadratic(z, None), plain.quadratic(z, None)
    np.testing.assert_allclose(ours.cost, theirs.cost, rtol=1e-10)
    scale = np.outer(*[np.sqrt(np.diag(theirs.curvature)) + 1e-100] * 2)
    np.testing.assert_allclose(ours.curvature / scale, theirs.curvature / scale, atol=1e-9)


@pytest.mark.long
def test_the_18_state_model_has_the_derivatives_of_scipys_solution(rules):
    u, truth = modal_rig.force(400), modal_rig.truth(8)
    t, zeros = np.arange(400) / modal_rig.FS, np.zeros(400)
    y = dict.fromkeys(modal_rig.CHANNELS, zeros + 1)
    data = sid.Record(t=t, inputs={"u": u}, outputs=y, x0="rest")
    both = columns(*term_of(modal_rig.model(8), data, truth, sid.Solver(substeps=8)))
    spline, rates = CubicSpline(t, u, bc_type="natural"), jax.jit(modal_rig.rates)

    def outputs(p):
        x = solve(lambda t, x: np.hstack(rates(t, x, spline([t]), p)), t, np.zeros(18), rtol=1e-9)
        return jax.vmap(modal_rig.accelerations, (0, 1, 0, None), 1)(t, x, u[:, None], p)

    step = {name: 1e-4 * value * DRAW.standard_normal(value.shape) for name, value in truth.items()}
    ahead, behind = (outputs({k: truth[k] + s * step[k] for k in truth}) for s in (1, -1))
    predicted = both[..., :-1] @ np.concatenate([value.ravel() for value in step.values()])
    assert rules == {"sparse"}
    assert np.abs((ahead - behind) / 2 - predicted).max() < 1e-3 * np.abs(predicted).max()


@pytest.mark.long
@pytest.mark.parametrize("name", FORCES)
def test_the_sparse_rule_takes_what_it_can_and_changes_nothing(name, rules):
    force, possible = FORCES[name]
    assert_as_plain(*term_of(chain(force), record(["q0", "v3"], x0="rest"), SPRINGS))
    assert rules == {"sparse" if possible else "forward"}


@pytest.mark.long
def test_a_branch_that_is_not_taken_may_be_undefined(rules):
    assert_as_plain(*term_of(chain(undefined_branch), record(["q0"], x0="rest"), SPRINGS))


def test_unknowns_that_reach_only_the_outputs_or_nothing_get_their_columns(rules):
    def observe(t, x, u, p):
        return p["all"][0] * x[0] * p["c"] + p["all"][2], p["gain"] @ x[:2] ** 2 + p["all"][3] * u[
            0
        ]

    model = chain(lambda t, q, v, p: p["all"][1] * q**3, observe)
    params = {"gain": np.ones(2), **SPRINGS, "all": np.array([1.0, 2.0, 0.0, 0.1])}
    assert_as_plain(*term_of(model, record(["q0", "v3"], x0={"q1": 0.1}), params))


def test_a_parameter_that_starts_to_matter_is_seen_at_once(rules):
    model = chain(lambda t, q, v, p: jnp.where(p["c"] > 1, p["a"], 0) * q**3)
    term, z = term_of(model, record(["q0"], x0="rest"), SPRINGS)
    assert not columns(term, z)[..., N + 1 : -1].any()
    z[N] = 1.5
    assert_as_plain(term, z)


def building(*more):
    parts = [el.Force("x5", "f"), *more]
    sensors = {"q": el.Displacement("x1", offset="zero"), "a": el.Acceleration("x4", gain="gain")}
    frame = el.shear_building(["m"] * N, [f"k{i}" for i in range(N)], dampers=["c"] * N, more=parts)
    params = {"m": 1.0, "c": 0.2, "h": 3.0, "zero": 0.0, "gain": 1.0}
    return sid.Structure(frame.elements, sensors=sensors), params | {
        f"k{i}": 30.0 + i for i in range(N)
    }


CUBIC = el.Cubic("x2", "x1", "h")
STRUCTURES = {
    "yielding": ([el.Elastoplastic("x1", None, "h", 0.05)], None, "sparse"),
    "Bouc-Wen": ([el.BoucWen("x1", None, "h", 2.0, 1.0)], None, "sparse"),
    "modal damping": ([CUBIC, el.ModalDamping(0.02)], None, "sparse"),
    "a jump": ([el.ForceLaw("x1", None, lambda d, w, p: jnp.sign(w), "h")], None, "forward"),
    "Newmark": ([CUBIC], sid.Solver(sid.Newmark(), substeps=2), "forward"),
    "Tsit5": ([CUBIC], sid.Solver(diffrax.Tsit5(), substeps=2), "sparse"),
    "adaptive": ([CUBIC], sid.Solver(diffrax.Tsit5(), rtol=1e-6), "forward"),
}


@pytest.mark.long
@pytest.mark.parametrize("name", STRUCTURES)
def test_structures_and_other_steppers_share_their_directions(name, rules):
    parts, solver, rule = STRUCTURES[name]
    model, params = building(*parts)
    assert_as_plain(*term_of(model, record(["q", "a"]), params, solver))
    assert rules == {rule}


def network():
    def rhs(t, x, u, p):
        return x[1], u[0] - 0.5 * x[1] - 9 * x[0] - p["out"] @ jnp.tanh(p["in"] * x[0] + p["bias"])

    params = {name: DRAW.standard_normal(8) for name in ("in", "bias", "out")}
    return sid.Model(rhs, states=["q", "v"], inputs=["f"]), params


@pytest.mark.parametrize("solver", [None, sid.Solver(diffrax.Bosh3(), substeps=2)])
def test_many_parameters_on_few_states_go_in_reverse(solver, rules):
    model, params = network()
    assert_as_plain(*term_of(model, record(["q", "v"], x0={"q": 0.2}), params, solver))
    assert rules == {"reverse"}


@pytest.mark.parametrize("rule", ["sparse", "reverse"])
def test_blocks_gaps_and_weights_carry_over(rule, rules, monkeypatch):
    monkeypatch.setattr(runs, "_BLOCK_ROWS", 128)
    model, params = network() if rule == "reverse" else (chain(assembled), SPRINGS)
    data = record(model.outputs)
    kept = np.r_[:100, 104:300]
    data = sid.Record(
        t=data.t[kept],
        inputs={"f": data.inputs["f"][kept]},
        outputs={name: y[kept] for name, y in data.outputs.items()},
        sigma=dict.fromkeys(model.outputs, DRAW.uniform(0.5, 2, len(kept))),
    )
    term, z = term_of(model, data, params, method=sid.OutputError(robust=True))
    assert len(term.run.blocks) == 3
    assert_as_plain(term, z)
    assert_as_plain(term.shortened(0.5), z)
    assert rules == {rule}


def test_a_new_start_or_other_substeps_compile_nothing(rules, compilations):
    data = record(["q0"], x0="rest")
    columns(*term_of(chain(assembled), data, SPRINGS | {"a": np.zeros(N)}))
    with compilations() as seen:
        columns(*term_of(chain(assembled), data, SPRINGS, sid.Solver(substeps=5)))
    assert not seen


def test_too_large_a_graph_is_left_to_forward_mode(rules, monkeypatch):
    monkeypatch.setattr(choice, "_MOST_PRODUCTS", 10)
    columns(*term_of(chain(lambda t, q, v, p: p["a"] * q**5), record(["q0"]), SPRINGS))
    assert rules == {"forward"}


def test_the_sparse_rule_works_in_single_precision(rules):
    arguments = chain(assembled), record(["q0"], x0="rest"), SPRINGS
    double = columns(*term_of(*arguments))
    with jax.enable_x64(False):
        single = columns(*term_of(*arguments))
    assert rules == {"sparse"}
    np.testing.assert_allclose(single, double, atol=2e-3 * np.abs(double).max())
