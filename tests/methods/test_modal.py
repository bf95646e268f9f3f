import jax
import kruchoski_frames as thesis
import kruchoski_tower
import numpy as np
import numpyro.distributions as dist
import pytest
from rigs.cases import assert_close, assert_within, codes, noisy
from scipy.linalg import block_diag, eigh
from scipy.optimize import linear_sum_assignment
from scipy.signal import lsim

import jaxsid as sid
from jaxsid import elements as el
from jaxsid._methods.modal.pairing import _assign


def hertz(eigenvalues):
    return np.sqrt(eigenvalues) / (2 * np.pi)


@pytest.mark.parametrize(
    ("case", "start", "eigenvalues", "iterates", "digits"),
    [
        (
            thesis.CANTILEVER,
            thesis.INERTIAS,
            [2260.92, 62578.9],
            [[887.79, 985.54], [888.00, 988.00]],
            2,
        ),
        (
            thesis.CANTILEVER,
            thesis.DENSITIES,
            [2260.92, 62578.9],
            [[0.8691, 0.8524], [0.8877, 0.8866]],
            4,
        ),
        (
            thesis.LOADED,
            {"A1": 30, "A2": 30},
            [np.nan, np.nan, 198908, 903489],
            [[22.833, 15.425], [23.939, 15.022]],
            3,
        ),
    ],
)
def test_gauss_newton_gives_the_thesis_iterates(case, start, eigenvalues, iterates, digits):
    structure, truth = case
    exact = sid.modes(structure, truth).frequencies[: len(eigenvalues)] + 0 * np.array(eigenvalues)
    np.testing.assert_allclose(exact, hertz(eigenvalues), rtol=2e-6)
    fit = sid.fit(
        structure, sid.Modes(exact), thesis.starting(truth, start), optimizer=sid.GaussNewton()
    )
    found = [[round(step.params[name], digits) for name in start] for step in fit.history[1:3]]
    assert found == iterates and fit.converged


@pytest.mark.long
@pytest.mark.parametrize("study", thesis.STUDIES, ids=lambda s: f"{s[0]} {'+'.join(s[2])} {s[3]}")
def test_thesis_examples(study):
    fit, error = thesis.study(*study[1:])
    assert fit.converged and error < 1e-3


@pytest.mark.long
def test_guyed_tower():
    errors, found = kruchoski_tower.main()
    assert all(after < before / 2 for before, after in errors)
    assert (found["cd"], found["cm"]) == pytest.approx((0.7, 1.8), rel=1e-3)


def chain_modes(k, masses=(2.0, 1.0, 1.5)):
    stiffness = np.diag(k + np.append(k[1:], 0)) - np.diag(k[1:], 1) - np.diag(k[1:], -1)
    return eigh(stiffness, np.diag(masses))


CHAIN = el.shear_building([2.0, 1.0, 1.5], ["k[0]", "k[1]", "k[2]"])
TRUE, START = np.array([900.0, 700, 400]), np.array([1000.0, 600, 450])


@pytest.mark.parametrize("count", [2, 3])
def test_one_bayes_step_is_equation_3_54a(count):
    def eigenvalues(k):
        return chain_modes(k)[0][:count]

    f = hertz(eigenvalues(TRUE))
    data = np.outer(f, f) * 1e-4 * (0.4 + 0.6 * np.eye(count))
    prior = 100.0**2 * (0.3 + 0.7 * np.eye(3))
    t = np.stack(
        [(eigenvalues(START + d) - eigenvalues(START - d)) / 0.02 for d in 0.01 * np.eye(3)], 1
    )
    errors = data * np.outer(f, f) * (8 * np.pi**2) ** 2
    gain = prior @ t.T @ np.linalg.inv(t @ prior @ t.T + errors)
    params = {"k": sid.Param(START, prior=dist.MultivariateNormal(START, prior))}
    options = {"method": sid.Modal(covariance=data), "optimizer": sid.GaussNewton()}
    step = sid.fit(CHAIN, sid.Modes(f), params, max_iterations=1, **options)
    np.testing.assert_allclose(
        step.params["k"], START + gain @ (eigenvalues(TRUE) - eigenvalues(START)), rtol=1e-8
    )
    fit = sid.fit(CHAIN, sid.Modes(f), params, **options)
    assert fit.converged and (fit.stderr["k"] < 100).all() and not fit.diagnostics


def test_the_three_schemes_agree_where_they_must():
    f = hertz(chain_modes(TRUE)[0])

    def step(structure, data, start, **method):
        options = {
            "method": sid.Modal(**method),
            "optimizer": sid.GaussNewton(),
            "max_iterations": 1,
        }
        return sid.fit(structure, data, {"k": start}, **options).params["k"]

    plain = step(CHAIN, sid.Modes(f), START, weighted=False)
    np.testing.assert_allclose(
        step(CHAIN, sid.Modes(f, frequency_sigma=[0.1, 0.02, 0.5]), START), plain
    )
    bayes = sid.Param(START, prior=dist.Normal(START, 50))
    np.testing.assert_allclose(
        step(CHAIN, sid.Modes(f, frequency_sigma=1e-7), bayes), plain, rtol=1e-6
    )
    # With more data than parameters, only if the squared frequencies are equally uncertain.
    uniform = el.shear_building([2.0, 1.0, 1.5], ["k"] * 3)
    plain = step(uniform, sid.Modes(f), 500.0, weighted=False)
    assert step(uniform, sid.Modes(f, frequency_sigma=3 / f), 500.0) == pytest.approx(plain)
    assert step(uniform, sid.Modes(f), 500.0) != pytest.approx(plain, rel=1e-2)


def beam(count, *parts, **options):
    nodes = [el.Node(f"n{i}", i / count, 0) for i in range(count + 1)]
    section = {"modulus": 1.0, "area": 1e5, "inertia": "I", "mass": 1.0} | options
    return sid.Structure(
        [*nodes, *(el.Beam(f"n{i}", f"n{i + 1}", **section) for i in range(count)), *parts]
    )


@pytest.mark.long
@pytest.mark.parametrize(("consistent", "order"), [(False, 2), (True, 4)])
def test_cantilever_converges_to_euler_bernoulli(consistent, order):
    exact = np.array([1.875104068712, 4.694091132974, 7.854757438238]) ** 2 / (2 * np.pi)
    errors = [
        sid.modes(beam(n, el.Support("n0"), consistent=consistent), {"I": 1}, count=3).frequencies
        / exact
        - 1
        for n in (16, 32)
    ]
    np.testing.assert_allclose(np.log2(errors[0] / errors[1]), order, atol=0.05)
    assert np.abs(errors[1]).max() < (1e-5 if consistent else 3e-3)


PLACES = {"A": (0, 0), "B": (0.5, 3), "C": (3, 4.5), "D": (6, 3), "E": (6.5, 0)}


def gable_matrices(consistent):
    """The textbook element matrices, rotated and assembled."""
    m, k = np.zeros((15, 15)), np.zeros((15, 15))
    for i, (a, b) in enumerate(
        zip(list(PLACES.values())[:-1], list(PLACES.values())[1:], strict=True)
    ):
        h = np.hypot(*np.subtract(b, a))
        c, s = np.subtract(b, a) / h
        ke, me, bend = np.zeros((6, 6)), np.zeros((6, 6)), np.ix_([1, 2, 4, 5], [1, 2, 4, 5])
        lengths = np.outer([1, h, 1, h], [1, h, 1, h])
        ke[np.ix_([0, 3], [0, 3])] = 2e11 * 4e-3 / h * np.array([[1, -1], [-1, 1]])
        ke[bend] = (
            2e11
            * 2e-5
            / h**3
            * lengths
            * [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
        )
        me[np.ix_([0, 3], [0, 3])] = 30 * h / 6 * np.array([[2, 1], [1, 2]])
        me[bend] = (
            30
            * h
            / 420
            * lengths
            * [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
        )
        me = me if consistent else 15 * h * np.diag([1, 1, 0, 1, 1, 0])
        turn = block_diag(*[[[c, s, 0], [-s, c, 0], [0, 0, 1]]] * 2)
        k[3 * i : 3 * i + 6, 3 * i : 3 * i + 6] += turn.T @ ke @ turn
        m[3 * i : 3 * i + 6, 3 * i : 3 * i + 6] += turn.T @ me @ turn
    m[[6, 7], [6, 7]] += 200
    k[14, 14] += 1e6
    free = [*range(3, 12), 14]
    return m[np.ix_(free, free)], k[np.ix_(free, free)], (m @ np.tile([1, 0, 0], 5))[free]


def gable(consistent):
    section = {"modulus": 2e11, "area": 4e-3, "inertia": "I", "mass": 30, "consistent": consistent}
    parts = [el.Node(name, *place) for name, place in PLACES.items()]
    parts += [el.Beam(*ends, **section) for ends in ("AB", "BC", "CD", "DE")]
    parts += [
        el.Support("A"),
        el.Support("E", ("x", "y")),
        el.Spring("E.rz", None, 1e6),
        el.Mass("C", 200),
    ]
    return sid.Structure([*parts, el.Rayleigh(2.0), el.BaseAcceleration("g")])


@pytest.mark.long
@pytest.mark.parametrize("consistent", [False, True])
def test_frame_with_sloping_members(consistent, tmp_path):
    m, k, pull = gable_matrices(consistent)
    found = sid.modes(gable(consistent), {"I": 2e-5})
    softness, shapes = (part[..., ::-1][..., : len(found)] for part in eigh(m, k))
    shapes = shapes / np.sqrt(softness)
    np.testing.assert_allclose(found.frequencies, hertz(1 / softness), rtol=1e-9)
    np.testing.assert_allclose(np.abs(list(found.shapes.values())), np.abs(shapes), atol=1e-8)
    t, g = np.arange(300) / 100, np.random.default_rng(0).standard_normal(300)
    exact = shapes @ [
        lsim(([-load], [1, 2, 1 / s]), g, t)[1]
        for load, s in zip(pull @ shapes, softness, strict=True)
    ]
    record = sid.Record(t=t, inputs={"g": g}, hold="linear", x0="rest")
    outputs = sid.simulate(gable(consistent), record, {"I": 2e-5}).outputs
    np.testing.assert_allclose(list(outputs.values()), exact, atol=1e-7 * np.abs(exact).max())
    assert len(sid.plot_modes(gable(consistent), {"I": 2e-5}, tmp_path / "modes.png").axes) == 4

    history = record.replace(outputs={"C.x": noisy(exact[3], 0.05, 0)})
    modal = sid.Modes(found.frequencies[:2] * [1.001, 0.999], frequency_sigma=0.02)
    both = sid.fit(gable(consistent), [history, modal], {"I": 2.3e-5})
    assert_within(both, {"I": 2e-5})
    assert both.stderr["I"] < sid.fit(gable(consistent), modal, {"I": 2.3e-5}).stderr["I"]


@pytest.mark.long
def test_modes_are_differentiable():
    def lowest(inertia):
        return sid.modes(beam(4, el.Support("n0")), {"I": inertia}).frequencies[0]

    f = lowest(1.0)  # it goes as the square root
    assert (jax.grad(lowest)(1.0), jax.jit(jax.hessian(lowest))(1.0)) == pytest.approx(
        (f / 2, -f / 4)
    )
    np.testing.assert_allclose(jax.vmap(lowest)(np.array([1.0, 4])), [f, 2 * f])


@pytest.mark.long
@pytest.mark.parametrize("weak", [0, 1, 2])
def test_symmetric_ring_with_one_weak_spring(weak):
    parts = [
        part
        for i in range(3)
        for part in (
            el.Mass(f"x{i}", 1),
            el.Spring(f"x{i}", None, 400),
            el.Spring(f"x{i}", f"x{(i + 1) % 3}", f"k{i}"),
        )
    ]
    k = np.where(np.arange(3) == weak, 900.0, 1000.0)
    links = np.eye(3) - np.roll(np.eye(3), 1, axis=1)
    values, shapes = eigh(400 * np.eye(3) + links.T @ np.diag(k) @ links)
    data = sid.Modes(hertz(values), {f"x{i}": shapes[i] for i in range(3)})
    start = {f"k{i}": 1000.0 for i in range(3)}
    objective = sid.objective(sid.Structure(parts), data, start)
    assert np.isfinite(jax.tree.leaves(jax.jit(jax.hessian(objective.loss))(objective.init))).all()
    assert_close(sid.fit(sid.Structure(parts), data, start), dict(zip(start, k, strict=True)), 1e-6)


@pytest.mark.long
def test_shuffled_rescaled_flipped_and_missing_modes():
    values, shapes = chain_modes(TRUE)
    draw = np.random.default_rng(0)
    f, shapes = (
        hertz(values) * (1 + 0.003 * draw.standard_normal(3)),
        shapes + 0.01 * draw.standard_normal((3, 3)),
    )

    def fit(order, scales):
        data = sid.Modes(f[order], dict(zip(CHAIN.dofs, shapes[:, order] * scales, strict=True)))
        return sid.fit(CHAIN, data, {"k": START})

    assert_close(fit([2, 0, 1], [-3, 1e-4, 50j]), fit([0, 1, 2], 1).params, 1e-7)
    assert_close(fit([2, 0], [-3, 7]), fit([0, 2], 1).params, 1e-7)
    assert_close(fit([2, 0], 1), {"k": TRUE}, 0.05)
    assert "MAC before" in str(fit([2, 0], 1))
    assert "poor_fit" in codes(
        sid.fit(el.shear_building([2, 1, 1.5], ["k"] * 3), sid.Modes(f * [1, 1, 2]), {"k": 700})
    )


@pytest.mark.long
def test_free_free():
    chain = sid.Structure(
        [*(el.Mass(name, 2) for name in "abc"), el.Spring("a", "b", "k"), el.Spring("b", "c", "k")]
    )
    np.testing.assert_allclose(
        sid.modes(chain, {"k": 50}).frequencies, hertz([0, 25, 75]), rtol=1e-12
    )
    for data in (
        sid.Modes(hertz([25, 75])),
        sid.Modes(hertz([75]), {"a": [1], "b": [-2]}),
        sid.modes(chain, {"k": 50}),
    ):
        assert_close(sid.fit(chain, data, {"k": 10.0}), {"k": 50}, 1e-8)
    found = sid.modes(beam(200, consistent=True), {"I": 1}, count=5).frequencies
    np.testing.assert_allclose(
        found, np.array([0, 0, 0, 4.730040744863, 7.853204624096]) ** 2 / (2 * np.pi), rtol=1e-8
    )


def test_full_covariance_of_a_time_history_is_generalised_least_squares():
    t = np.arange(30) / 10
    covariance = 0.01 * 0.8 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    y = np.random.default_rng(0).multivariate_normal(1 + 2 * t, covariance)
    design = np.stack([t, t * 0 + 1], 1)
    expected = np.linalg.inv(design.T @ np.linalg.solve(covariance, design))
    model, record = (
        sid.Model(lambda t, x, u, p: p["rate"], states=["q"]),
        sid.Record(t=t, outputs={"q": y}),
    )
    fit = sid.fit(model, record, {"rate": 0.0}, method=sid.OutputError(covariance=covariance))
    assert fit.params["rate"] == pytest.approx(
        (expected @ design.T @ np.linalg.solve(covariance, y))[0], rel=1e-5
    )
    assert fit.covariance[0, 0] == pytest.approx(expected[0, 0])


def test_modes_are_paired_at_the_least_cost_in_all():
    """Taking the cheapest pair first would often leave a dear one."""
    assign = jax.jit(_assign)
    for costs in np.random.default_rng(0).uniform(size=(20, 4, 6)):
        assert assign(costs).tolist() == linear_sum_assignment(costs)[1].tolist()
    assert len(set(assign(np.full((4, 6), np.nan)).tolist())) == 4


@pytest.mark.parametrize(
    ("fault", "code", "hint"),
    [
        ("sign", "sensor", "'x3' seems to read -1 "),
        ("units", "poor_fit", "are the units the same"),
        ("damping", "poor_fit", "ratio for each mode"),
    ],
)
def test_a_poor_fit_says_where_to_look(fault, code, hint):
    building = el.shear_building([1.0] * 6, ["k"] * 6, more=[el.ModalDamping("zeta")])
    true = sid.modes(building, {"k": 1e3, "zeta": 0.01}, count=3)
    data = sid.Modes(
        true.frequencies * (30 if fault == "units" else 1),
        true.shapes | {"x3": true.shapes["x3"] * (-1 if fault == "sign" else 1)},
        frequency_sigma=0.01,
        shape_sigma=0.01,
        damping=[0.01, 0.02 if fault == "damping" else 0.01, 0.01],
        damping_sigma=1e-4,
    )
    fit = sid.fit(building, data, {"k": sid.Param(900.0, lower=100, upper=1e4), "zeta": 0.02})
    assert any(hint in one.message for one in fit.diagnostics if one.code == code)
