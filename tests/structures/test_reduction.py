"""Large structures on reduced models: against SciPy, and against the same structures in full."""

import bridge
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from rigs.large_frames import Grid
from rigs.sparse_peer import bridge_residuals
from scipy import sparse
from scipy.sparse.linalg import spsolve

import jaxsid as sid
from jaxsid import elements as el
from jaxsid._structures.reduction import basis

FRAME = Grid(storeys=3, bays=1, cuts=3, groups=3)  # 72 degrees of freedom, 48 with mass
FLOORS = [f"{FRAME.corner(0, j)}.x" for j in (1, 2, 3)]
TRUTH = {"e": np.array([0.9, 1.15, 1.05]), "beta": 4e-4, "c": 900.0, "k3": 2e10}
START = {"e": np.ones(3), "beta": 6e-4, "c": 600.0, "k3": 1e10}
LARGE = Grid(storeys=20, bays=11, cuts=5, groups=4)


def frame(reduce, parts=None):
    """With a damper and a cubic brace, a force, and a sensor that is aslant."""
    parts = [
        *(parts or FRAME.as_beams()),
        el.Rayleigh(0.2, "beta"),
        el.Damper(FLOORS[1], FLOORS[0], "c"),
        el.Cubic(FLOORS[0], None, "k3"),
        el.Force(FLOORS[2], "f"),
        el.Point("aslant", {"m2_1.x": 0.6, "m2_1.y": 0.8}),
    ]
    sensors = {"q": el.Displacement(FLOORS[0]), "a": el.Acceleration(FLOORS[2])}
    return sid.Structure(parts, sensors=sensors | {"v": el.Velocity("aslant")}, reduce=reduce)


def shaking():
    t, draw = np.arange(600) / 100, np.random.default_rng(0)
    hertz = np.arange(1, 13, 0.25)
    force = np.sin(2 * np.pi * (hertz * t[:, None] + draw.uniform(size=len(hertz)))).sum(1)
    return sid.Record(t=t, inputs={"f": 1e3 * force * np.tanh(2 * t) ** 3}, x0="rest")


def warnings_of(fit):
    return [one.code for one in fit.diagnostics if one.level == "warning"]


def stages(fit):
    return {step.stage for step in fit.history}


def modal_case():
    sensors = [*FLOORS, "m0_1.x", "m3_2.x", "m2_1.y", "m5_1.y"]
    modes = FRAME.measured_modes(TRUTH["e"], 4, sensors, np.random.default_rng(0))
    return modes, {name: sid.Fixed(value) for name, value in TRUTH.items()} | {"e": START["e"]}


def response_case():
    exact = sid.frequency_response(frame(False), TRUTH, np.linspace(0.5, 15, 200))
    sigma, draw = 0.02 * np.abs(exact.values), np.random.default_rng(0)
    noise = sigma * (draw.normal(size=(*sigma.shape, 2)) @ [1, 1j]) / np.sqrt(2)
    names = {"outputs": exact.outputs, "inputs": exact.inputs}
    data = sid.FrequencyResponse(exact.frequencies, exact.values + noise, sigma=sigma, **names)
    return data, START | {"k3": sid.Fixed(2e10)}


def record_case():
    return sid.signal.add_noise(sid.simulate(frame(False), shaking(), TRUTH), 0.02), START


@pytest.mark.long
@pytest.mark.parametrize(
    "case",
    [modal_case, *(pytest.param(c, marks=pytest.mark.long) for c in (response_case, record_case))],
)
def test_reduced_and_full_fits_agree_within_a_tenth_of_an_error(case):
    data, start = case()
    reduced = sid.fit(frame(True), data, start)
    full = sid.fit(
        frame(False),
        data,
        start | {k: reduced.params[k] for k in start if not isinstance(start[k], sid.Fixed)},
    )
    assert "renewed basis" in stages(reduced) - stages(full)
    assert not warnings_of(reduced)
    for name in (name for name in start if not isinstance(start[name], sid.Fixed)):
        gap = np.abs(reduced.params[name] - full.params[name]) / full.stderr[name]
        assert np.all(gap < 0.1)
        assert reduced.stderr[name] == pytest.approx(full.stderr[name], rel=0.02)
        assert np.all(np.abs(full.params[name] - TRUTH[name]) < 4 * full.stderr[name])
    ours, theirs = reduced.modes(), full.modes()
    assert ours.frequencies == pytest.approx(theirs.frequencies[: len(ours)], rel=1e-4)
    assert ours.shapes[FLOORS[0]] == pytest.approx(theirs.shapes[FLOORS[0]][: len(ours)], abs=1e-3)


@pytest.mark.parametrize("kind", ["as_beams", "as_matrices"])
def test_modes_beyond_the_dense_limit_are_those_of_scipy(kind):
    factors, structure = [0.8, 1.0, 1.3, 1.1], sid.Structure(getattr(LARGE, kind)())
    assert len(structure.dofs) > 6000
    hertz, vectors = LARGE.modes(factors, 6)
    found = sid.modes(structure, {"e": factors}, count=6)
    assert found.frequencies == pytest.approx(hertz, rel=1e-7)
    dof = f"{LARGE.corner(3, 20)}.x"
    assert np.abs(found.shapes[dof]) == pytest.approx(np.abs(vectors[LARGE.index[dof]]), rel=1e-5)
    with pytest.raises(sid.InputError, match=r"limit for that is 6,000.*structure\.reduced"):
        sid.modes(structure, {"e": factors})


@pytest.mark.long
def test_the_response_of_a_large_structure_is_that_of_a_direct_sparse_solve():
    factors, hertz = [0.8, 1.0, 1.3, 1.1], np.linspace(0.2, 4, 9)
    driven, read = f"{LARGE.corner(0, 20)}.x", f"{LARGE.corner(5, 7)}.rz"
    parts = [*LARGE.as_matrices(), el.Rayleigh(0.1, 1e-3), el.Force(driven, "f")]
    model = sid.Structure(parts, sensors={"turn": el.Displacement(read)})
    k, m, load = LARGE.stiffness(factors), LARGE.mass, 1.0 * (np.array(LARGE.dofs) == driven)
    exact = [
        spsolve(((s * s + 0.1 * s) * m + (1 + 1e-3 * s) * k).tocsc(), load)[LARGE.index[read]]
        for s in 2j * np.pi * hertz
    ]
    found = sid.frequency_response(model, {"e": factors}, hertz)
    assert found.values[:, 0, 0] == pytest.approx(exact, rel=1e-4)


@pytest.mark.long
def test_a_basis_that_keeps_its_changes_gives_the_fit_of_a_new_one(monkeypatch):
    truth, model = np.array([0.8, 1.0, 1.3, 1.1]), sid.Structure(LARGE.as_matrices())
    sensors = [f"{LARGE.corner(0, j)}.x" for j in range(1, 21)]
    data = LARGE.measured_modes(truth, 5, sensors, np.random.default_rng(2), shape_sigma=0.002)
    kept = sid.fit(model, data, {"e": truth * [1.02, 0.98, 1.0, 1.03]})
    monkeypatch.setattr(basis, "_MOST_DRIFT", 0.0)
    anew = sid.fit(model, data, {"e": truth * [1.02, 0.98, 1.0, 1.03]})
    assert kept._fitted.solved().problem.reduction.models[0].mechanics.basis.drift > 0
    assert np.all(np.abs(kept.params["e"] - anew.params["e"]) < 0.05 * anew.stderr["e"])
    assert kept.stderr["e"] == pytest.approx(anew.stderr["e"], rel=0.03)


@pytest.mark.long
def test_a_large_fit_saves_loads_and_goes_on(tmp_path):
    truth, model = np.array([0.8, 1.0, 1.3, 1.1]), sid.Structure(LARGE.as_matrices())
    sensors = [f"{LARGE.corner(0, j)}.x" for j in range(1, 21)]
    data = LARGE.measured_modes(truth, 5, sensors, np.random.default_rng(1), shape_sigma=0.002)
    fit = sid.fit(model, data, {"e": np.ones(4)})
    assert not warnings_of(fit)
    assert np.all(np.abs(fit.params["e"] - truth) < 4 * fit.stderr["e"])
    before = f"{100 * (LARGE.modes(np.ones(4), 5)[0][0] / data.frequencies[0] - 1):+.2f}%"
    assert before in str(fit)
    fit.save(tmp_path / "large.jaxsid")
    fit.report(tmp_path / "large.html")
    assert (tmp_path / "large.html").stat().st_size < 2e6
    loaded = sid.load(tmp_path / "large.jaxsid", model)
    assert loaded.modes().frequencies[:5] == pytest.approx(LARGE.modes(fit.params["e"], 5)[0])
    with pytest.warns(UserWarning, match="not the one that was fitted"):
        heavier = [el.Matrices(LARGE.dofs, M=1.2 * LARGE.mass), *model.elements[1:]]
        sid.load(tmp_path / "large.jaxsid", sid.Structure(heavier))
    draws = loaded.laplace().samples["e"][0]
    assert draws.std(0) == pytest.approx(fit.stderr["e"], rel=0.1)


@pytest.mark.long
def test_an_explicit_reduced_model_has_the_gradient_of_the_whole():
    factors, step = np.array([0.8, 1.0, 1.3, 1.1]), 1e-4 * np.eye(4)[1]
    small = sid.Structure(LARGE.as_matrices()).reduced({"e": factors}, count=3)
    slopes = jax.jacrev(lambda e: sid.modes(small, {"e": e}, count=3).frequencies)(factors)
    differences = (LARGE.modes(factors + step, 3)[0] - LARGE.modes(factors - step, 3)[0]) / 2e-4
    assert slopes[:, 1] == pytest.approx(differences, rel=1e-4)
    far = sid.modes(small, {"e": factors * [1.2, 0.8, 1, 1.2]}, count=3).frequencies
    assert far == pytest.approx(LARGE.modes(factors * [1.2, 0.8, 1, 1.2], 3)[0], rel=1e-3)


def free_chain(size):
    """Two equal chains side by side, so that every frequency is there twice."""
    ends = np.r_[1, np.full(size - 2, 2), 1]
    chain = sparse.diags_array([ends, -np.ones(size - 1), -np.ones(size - 1)], offsets=[0, 1, -1])
    dofs, whole = [f"x{i}" for i in range(2 * size)], sparse.block_diag([chain, chain])
    return sid.Structure(
        [el.Matrices(dofs, M=sparse.eye(2 * size)), el.Matrices(dofs, K=whole, scale="k")]
    )


def test_a_free_frame_has_three_rigid_modes_and_the_elastic_ones_of_a_dense_solve():
    parts = [part for part in Grid(4, 2, 6, 1).as_beams() if not isinstance(part, el.Support)]
    reduced, full = (
        sid.modes(sid.Structure(parts, reduce=r), {"e": [1.0]}, count=8) for r in (None, False)
    )
    assert (reduced.frequencies == 0).sum() == 3
    assert reduced.frequencies == pytest.approx(full.frequencies, rel=1e-8)
    data = sid.Modes(1.1 * full.frequencies, frequency_sigma=0.01)
    assert sid.fit(sid.Structure(parts), data, {"e": [1.0]}).params["e"] == pytest.approx([1.21])


def test_rigid_and_repeated_modes_are_all_found_and_fitted():
    hertz = np.repeat(np.sqrt(4e4) * np.sin(np.pi * np.arange(4) / 800) / np.pi, 2)
    assert sid.modes(free_chain(400), {"k": 4e4}, count=8).frequencies == pytest.approx(hertz)
    fit = sid.fit(free_chain(400), sid.Modes(hertz[2:], frequency_sigma=1e-3), {"k": 2e4})
    assert fit.params["k"] == pytest.approx(4e4, rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["base", "release", "joint", "function"])
def test_reduced_simulations_follow_the_full_ones(kind):
    parts, record = FRAME.as_beams(), shaking()[:200]
    if kind == "base":
        parts += [el.BaseAcceleration("f", gain=1e-3)]
    elif kind == "joint":
        parts += [el.BoucWen(FLOORS[1], None, 2e5, 100, 100), el.ModalDamping(0.01)]
    elif kind == "function":
        stiffnesses = np.array([k.toarray() for k in FRAME.stiffnesses])
        whole = el.Matrices(FRAME.dofs, FRAME.mass, K=lambda p: (p["e"] * stiffnesses.T).sum(-1))
        parts = [whole]
    else:
        sag = spsolve(FRAME.stiffness(TRUTH["e"]), 5e3 * (np.array(FRAME.dofs) == FLOORS[1]))
        states = frame(False).states
        record = record.replace(
            x0={k: x for k, x in zip(FRAME.dofs, sag, strict=True) if k in states}
        )
    full, reduced = (sid.simulate(frame(r, parts), record, TRUTH).outputs for r in (False, True))
    for name, y in full.items():
        assert np.std(reduced[name] - y) < 2e-4 * np.std(y)


@pytest.mark.long
@pytest.mark.parametrize("stop", [1.2, np.inf], ids=["ring-down", "driven"])
def test_a_record_may_start_in_any_motion(stop):
    driven = shaking()
    driven = driven.replace(inputs={"f": driven.inputs["f"] * np.exp(-((driven.t / stop) ** 6))})
    model = frame(True)
    exact = sid.simulate(frame(False), driven, TRUTH)[200:].replace(x0=None)
    fit = sid.fit(model, sid.signal.add_noise(exact, 0.01), START)
    assert not warnings_of(fit)
    assert tuple(fit.x0[0]) == model.states
    assert abs(fit.x0[0][FLOORS[0]] - exact.outputs["q"][0]) < 4 * fit.x0_stderr[0][FLOORS[0]]
    assert np.all(np.abs(fit.params["e"] - TRUTH["e"]) < 4 * fit.stderr["e"])
    assert np.std(fit.simulate().outputs["a"] - exact.outputs["a"]) < 5e-3 * np.std(
        exact.outputs["a"]
    )
    assert fit.validate(exact[100:]).nrmse["q"] < 5e-3


def test_a_basis_that_cannot_grow_is_warned_of(monkeypatch):
    from jaxsid._structures.reduction import basis

    monkeypatch.setitem(basis._MOST_SHAPES, False, 8)
    assert "inaccurate_reduction" in warnings_of(sid.fit(frame(True), *modal_case()))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda k: sparse.triu(k), "not finite and symmetric"),
        (lambda k: -k, "neither mass nor stiffness|no real modes"),
        (lambda k: k[1:, 1:], "has shape"),
        (lambda k: (1 + 0.02j) * k, "is complex"),
    ],
)
def test_faults_in_large_matrices_are_named(change, message):
    with pytest.raises(sid.InputError, match=message):
        part = el.Matrices(LARGE.dofs, LARGE.mass, K=change(LARGE.stiffness(np.ones(4))))
        sid.modes(sid.Structure([part]), {}, count=2)


def test_a_large_mechanism_is_named():
    parts = [*LARGE.as_beams(), el.Node("lost", -5, 0), el.Node("too", -5, 3)]
    parts += [el.Beam("lost", "too", modulus=1e9, area=1, inertia=1, mass=1)]
    with pytest.raises(sid.InputError, match=r"mechanism: 'lost\."):
        sid.modes(sid.Structure(parts), {"e": np.ones(4)}, count=2)


def test_data_in_the_wrong_units_are_refused_before_the_long_work():
    with pytest.raises(sid.InputError, match="Check the units"):
        sid.fit(sid.Structure(LARGE.as_matrices()), sid.Modes([300.0, 900.0]), {"e": np.ones(4)})


@pytest.mark.long
def test_sensors_are_placed_on_a_large_structure_as_on_the_whole():
    plan, guess = sid.Modes([1.0, 2, 3], frequency_sigma=0.02, shape_sigma=0.01), {"e": TRUTH["e"]}
    reduced, full = (
        sid.place_sensors(
            sid.Structure(FRAME.as_beams(), reduce=r), plan, guess, 2, candidates=FRAME.dofs[::9]
        )
        for r in (True, False)
    )
    assert reduced.stderr["e"] == pytest.approx(full.stderr["e"], rel=1e-3)


@pytest.mark.long
def test_the_bridge_reaches_its_optimum_with_errors_within_the_bounds(data):
    fit = bridge.main(data / "bridge")
    matrices = sid.read_matrices(data / "bridge" / "SteelPedestrianBridgeExp.mat")
    residuals = bridge_residuals(matrices, bridge.measured_modes(data / "bridge"))
    assert (residuals(np.array(list(fit.params.values()))) ** 2).sum() / 2 == pytest.approx(
        65.64, abs=0.015
    )
    assert all(fit.stderr[k] <= (high - low) / 2 for k, (low, high) in bridge.RANGES.items())
    assert warnings_of(fit) == ["at_bound"]
    assert len(fit.diagnostics[0].params) == 13


@pytest.mark.long
def test_the_posterior_of_a_reduced_model_is_that_of_the_whole():
    data, start = modal_case()
    start |= {"e": sid.Param(np.ones(3), lower=0.5, upper=2)}
    ours, theirs = (
        sid.fit(frame(r), data, start).sample(draws=400, chains=2, warmup=100).samples["e"]
        for r in (True, False)
    )
    assert np.all(np.abs(ours.mean((0, 1)) - theirs.mean((0, 1))) < 0.2 * theirs.std((0, 1)))
    assert ours.std((0, 1)) == pytest.approx(theirs.std((0, 1)), rel=0.15)


@pytest.mark.long
def test_a_posterior_beyond_the_reach_of_its_basis_is_warned_of(monkeypatch):
    from jaxsid._structures.reduction import basis

    monkeypatch.setitem(basis._MOST_SHAPES, False, 3)
    model = sid.Structure(FRAME.as_matrices(), reduce=True)
    data = sid.Modes(FRAME.modes(np.ones(3), 1)[0], frequency_sigma=0.02)
    wide = {"e": sid.Param(np.ones(3), prior=dist.LogNormal(0, 0.5))}
    with pytest.warns(UserWarning) as caught:
        sid.fit(model, data, wide).sample(draws=100, warmup=100)
    assert any("reduced model no longer holds" in str(one.message) for one in caught)


def long_chain(*more, **options):
    masses = [el.Mass(f"x{i}", 0.01) for i in range(210)]
    springs = [el.Spring(f"x{i}", f"x{i - 1}" if i else None, 1e5) for i in range(210)]
    parts = [*masses, *springs, el.Point("s", {"x209": 1.0, "x20": "w"}), el.Force("s", "f"), *more]
    return sid.Structure(parts, sensors={"q": el.Displacement("x20")}, **options)


@pytest.mark.long
def test_what_cannot_be_reduced_is_solved_in_full():
    def response(damping, *more, **options):
        model = long_chain(el.Rayleigh(1.0, lambda p: damping), *more, **options)
        return sid.frequency_response(model, {"w": 0.0}, [1.0]).values[0, 0, 0]

    exact, buckled = response(1e-4, reduce=False), el.Spring("x209", None, -2000.0)
    assert jax.jit(response)(1e-4) == pytest.approx(exact)
    assert jax.jit(lambda: response(1e-4))() == pytest.approx(exact, rel=1e-4)
    assert response(1e-4, buckled) == pytest.approx(response(1e-4, buckled, reduce=False))


def test_a_reduced_model_follows_a_force_that_a_parameter_turns():
    def slope(model):
        return jax.jacfwd(lambda w: sid.frequency_response(model, {"w": w}, [1.0]).values.real)(0.0)

    whole = long_chain(el.Rayleigh(1.0))
    np.testing.assert_allclose(slope(whole.reduced({"w": 0.0}, count=4)), slope(whole), rtol=1e-5)


def test_damping_without_mass_is_never_left_out():
    grid, record = Grid(4, 2, 5, 1), shaking()[:50]
    parts, k = [*grid.as_matrices(), el.Force("n0_4.x", "f")], grid.stiffnesses[0]
    sensors, values = {"q": el.Displacement("n0_4.x")}, {"e": [1.0]}
    given, rayleigh, function = (
        sid.Structure([*parts, damper], sensors=sensors)
        for damper in (
            el.Matrices(grid.dofs, C=1e-3 * k),
            el.Rayleigh(0, 1e-3),
            el.Matrices(grid.dofs, C=lambda p: 1e-3 * k),
        )
    )
    ours, theirs = (sid.frequency_response(m, values, [1.0, 3.0]).values for m in (given, rayleigh))
    assert ours == pytest.approx(theirs, rel=1e-4)
    assert sid.plot_modes(given, values, count=1).axes[0].get_xlabel() == "sensor (q)"
    with pytest.raises(sid.InputError, match="damping where it has no mass"):
        jax.jit(lambda e: sid.frequency_response(given, {"e": e}, [1.0]).values)(np.ones(1))
    with pytest.raises(sid.InputError, match="massless, but has mass or damping"):
        sid.simulate(function, record, values, solver=sid.Newmark())


def test_several_data_sets_have_their_own_values_and_the_widest_band():
    hertz = [FRAME.modes(e * np.ones(3), 4)[0] for e in (0.9, 1.1)]
    model = sid.Structure(
        [
            el.Matrices(FRAME.dofs, FRAME.mass),
            el.Matrices(FRAME.dofs, K=FRAME.stiffness(np.ones(3)), scale="e"),
        ],
        reduce=True,
    )
    data = [sid.Modes(f, frequency_sigma=0.01) for f in (hertz[0][:1], hertz[0], hertz[1])]
    assert len(sid.fit(model, data[:2], {"e": 1.0}).modes()) >= 4
    fit = sid.fit(model, data, {"e": sid.Param(1.0, per_record=True)})
    assert fit.params["e"] == pytest.approx([0.9, 0.9, 1.1])


@pytest.mark.parametrize("count", [300, 1500])
def test_a_finely_divided_cantilever_keeps_its_digits(count):
    section = {"modulus": "e", "area": 1e4, "inertia": 1.0, "mass": 1.0, "consistent": True}
    parts = [el.Node(str(i), i / count, 0) for i in range(count + 1)]
    parts += [el.Beam(str(i), str(i + 1), **section) for i in range(count)]
    model = sid.Structure([*parts, el.Support("0")])
    hertz = np.array([1.875104068712, 4.694091132974]) ** 2 / (2 * np.pi)
    assert sid.modes(model, {"e": 1.0}, count=2).frequencies == pytest.approx(hertz, rel=1e-6)
    fit = sid.fit(model, sid.Modes(hertz, frequency_sigma=1e-3), {"e": 0.7})
    assert fit.params["e"] == pytest.approx(1, rel=1e-5)
