"""Each element against equations written out by hand and solved by SciPy."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from rigs.cases import solve
from scipy.linalg import eigh
from scipy.optimize import brentq
from scipy.signal import lsim

import jaxsid as sid
from jaxsid import elements as el

T = np.arange(200) / 20
REST = sid.Record(t=T, x0="rest")
PUSH = el.Force("a", lambda t, p: 3 * jnp.sin(1.5 * t))

LAWS = {
    "cubic": (el.Cubic("a", "b", "k"), lambda d, w: 2 * d**3),
    "cubic damper": (el.CubicDamper("a", "b", "k"), lambda d, w: 2 * w**3),
    "polynomial": (
        el.PolynomialSpring("a", "b", {2: 0.3, 5: "k"}),
        lambda d, w: 0.3 * d**2 + 2 * d**5,
    ),
    "polynomial damper": (
        el.PolynomialDamper("a", "b", {2: 0.1, 3: "k"}),
        lambda d, w: 0.1 * w**2 + 2 * w**3,
    ),
    "drag": (el.Drag("a", "b", "k"), lambda d, w: 2 * w * abs(w)),
    "friction": (el.Friction("a", "b", 0.5, 0.01), lambda d, w: 0.5 * np.tanh(100 * w)),
    "clearance": (
        el.Clearance("a", "b", "k", 0.3),
        lambda d, w: 2 * np.sign(d) * max(abs(d) - 0.3, 0),
    ),
    "own": (
        el.ForceLaw("a", "b", lambda d, w, p: jnp.sin(d) * p["k"], 0.5),
        lambda d, w: np.sin(d),
    ),
}


def two_masses(link):
    return sid.Structure(
        [
            el.Mass("a", 1.0),
            el.Mass("b", 2.0),
            el.Spring("a", None, 4.0),
            el.Spring("b", None, 3.0),
            el.Damper("a", "b", 0.1),
            link,
            PUSH,
        ]
    )


def by_hand(force, rate=lambda w, z: 0, **options):
    def rhs(t, x):
        a, b, va, vb, z = x
        f = force(a - b, va - vb, z) + 0.1 * (va - vb)
        return va, vb, 3 * np.sin(1.5 * t) - 4 * a - f, (f - 3 * b) / 2, rate(va - vb, z)

    return solve(rhs, T, np.zeros(5), **options)


@pytest.mark.parametrize("name", LAWS)
def test_force_laws(name):
    link, law = LAWS[name]
    found = sid.simulate(two_masses(link), REST, {"k": 2.0}).outputs
    np.testing.assert_allclose(
        [found["a"], found["b"]], by_hand(lambda d, w, z: law(d, w))[:2], atol=1e-6
    )


@pytest.mark.parametrize("n", [1, 1.7])
def test_bouc_wen(n):
    def rate(w, z):
        return 5 * w - 2 * abs(w) * np.sign(z) * abs(z) ** n + 0.5 * w * abs(z) ** n

    structure = two_masses(el.BoucWen("a", "b", 5, 2, -0.5, n, name="joint"))
    assert structure.states == ("a", "b", "a.v", "b.v", "joint.z")
    np.testing.assert_allclose(
        sid.simulate(structure, REST, {}).outputs["b"],
        by_hand(lambda d, w, z: z, rate)[1],
        atol=1e-6,
    )


@pytest.mark.parametrize("solver", [None, sid.Newmark(), sid.Solver(diffrax.Tsit5(), rtol=1e-7)])
def test_bilinear_motion(solver):
    def rate(w, z):
        return 0 if abs(z) >= 0.2 and z * w > 0 else w

    exact = by_hand(
        lambda d, w, z: 5 * (0.1 * d + 0.9 * z), rate, method="RK45", rtol=1e-9, atol=1e-10
    )
    found = sid.simulate(
        two_masses(el.Elastoplastic("a", "b", 5, 0.2, 0.1)), REST, {}, solver=solver
    )
    assert np.ptp(exact[0] - exact[1]) > 1
    np.testing.assert_allclose(found.outputs["b"], exact[1], atol=1e-4)


def test_hysteresis_loops_have_their_closed_forms():
    def loop(link, params):  # a huge mass on a matched spring imposes the stretch cos t
        parts = [el.Mass("a", 1e9), el.Spring("a", None, 1e9), link]
        structure = sid.Structure(
            parts, sensors={"d": el.Displacement("a"), "a": el.Acceleration("a")}
        )
        record = sid.Record(t=np.linspace(0, 4 * np.pi, 2001), x0={"a": 1.0})
        found = sid.simulate(structure, record, params, solver=sid.Solver(substeps=2)).outputs
        return found["d"][1000:], -1e9 * (found["a"] + found["d"])[1000:]

    def area(limit):
        d, force = loop(el.Elastoplastic("a", None, 5, "limit", 0.1), {"limit": limit})
        return jnp.trapezoid(force, d)

    value, slope = jax.jit(jax.value_and_grad(area))(0.2)
    assert value == pytest.approx(4 * 4.5 * 0.2 * 0.8, rel=1e-4) and slope == pytest.approx(
        4 * 4.5 * 0.6, rel=1e-2
    )
    d, force = loop(el.BoucWen("a", None, 6, 3, 0), {})  # then dz/dd = 6 - 3 z while d rises
    np.testing.assert_allclose(
        force[500:], 2 - (2 - force[500]) * np.exp(-3 * (d[500:] + 1)), atol=1e-4
    )


M, K = np.diag([2.0, 1.0]), np.array([[50.0, -20], [-20, 20]])
GROUND = np.random.default_rng(0).standard_normal(200)


def shaken(c, stiffness=K):
    a = np.block([[np.zeros((2, 2)), np.eye(2)], [-np.linalg.solve(M, np.hstack([stiffness, c]))]])
    x = lsim((a, [[0], [0], [-1], [-1]], np.eye(4), np.zeros((4, 1))), GROUND, T)[2]
    return x, x @ a[2:].T


def modal(*ratios):
    values, shapes = eigh(K, M)
    return M @ shapes @ np.diag(2 * np.array(ratios) * np.sqrt(values)) @ shapes.T @ M


@pytest.mark.parametrize(
    ("damping", "c"),
    [
        (el.Rayleigh(0.3, 0.01), 0.3 * M + 0.01 * K),
        (el.ModalDamping(0.05), modal(0.05, 0.05)),
        (el.ModalDamping([0.02, 0.1]), modal(0.02, 0.1)),
        (
            el.Matrices(["x1", "x2"], C=lambda p: jnp.array([[1, 0.2], [-0.2, 0.5]])),
            [[1, 0.2], [-0.2, 0.5]],
        ),
    ],
)
def test_damping_models_and_sensors_under_base_motion(damping, c):
    sensors = {
        "drift": el.Displacement("x2", "x1"),
        "v": el.Velocity("x1", gain=2, offset=1),
        "absolute": el.Acceleration("x2"),
        "relative": el.Acceleration("x2", absolute=False),
        "total": el.Velocity("x1", absolute=True),
    }
    building = el.shear_building([2, 1], [30, 20], base="g", more=[damping], sensors=sensors)
    found = sid.simulate(building, sid.Record(t=T, inputs={"g": GROUND}, hold="linear"), {}).outputs
    x, a = shaken(np.array(c))
    ground = np.append(0, np.cumsum(GROUND[1:] + GROUND[:-1]) / 40)
    expected = [x[:, 1] - x[:, 0], 2 * x[:, 2] + 1, a[:, 1], a[:, 1] - GROUND, x[:, 2] + ground]
    np.testing.assert_allclose(list(found.values()), expected, atol=1e-6)


@pytest.mark.long
def test_modal_damping_has_finite_true_derivatives_at_repeated_frequencies():
    parts = [el.Mass("a", 1), el.Mass("b", 1), el.Spring("a", None, 4), el.Spring("b", None, 4)]
    structure = sid.Structure([*parts, el.Spring("a", "b", "k"), el.ModalDamping(0.1), PUSH])
    end = jax.jit(
        lambda k: sid.simulate(
            structure, REST[:40], {"k": k}, solver=sid.Solver(substeps=1)
        ).outputs["b"][-1]
    )
    assert jax.grad(end)(0.0) == pytest.approx(float(end(1e-5) - end(-1e-5)) / 2e-5, rel=1e-6)
    assert jax.hessian(end)(0.0) == pytest.approx(
        float(end(1e-3) + end(-1e-3) - 2 * end(0.0)) / 1e-6, rel=1e-4
    )


@pytest.mark.parametrize("even", [True, False])
def test_a_stiff_structure_is_stable_unasked(even):
    building = el.shear_building([2, 1], [30, "k"], base="g", more=[el.Rayleigh(0.3)])
    keep = np.ones(200, bool) if even else np.arange(200) != 199
    t = T.copy() if even else np.append(T[:199], T[199] + 0.01)
    record = sid.Record(t=t, inputs={"g": GROUND}, hold="linear")
    rigid = lsim(([-1], [1, 0.3, 10]), GROUND, T)[1]
    np.testing.assert_allclose(
        sid.simulate(building, record, {"k": 1e10}).outputs["x2"][keep], rigid[keep], atol=1e-5
    )
    if even:
        traced = jax.jit(lambda k: sid.simulate(building, record, {"k": k}).outputs["x2"])(1e10)
        np.testing.assert_allclose(traced, rigid, atol=1e-6)


def test_exponential_steps_are_of_fourth_order_with_nonlinear_forces():
    structure = sid.Structure(
        [*two_masses(el.Cubic("a", "b", 2)).elements, el.Matrices(["a"], K=[[0.0]])]
    )
    exact = by_hand(lambda d, w, z: 2 * d**3)[0]
    errors = [
        np.abs(
            sid.simulate(structure, REST, {}, solver=sid.Solver(substeps=n)).outputs["a"] - exact
        ).max()
        for n in (2, 4)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("method", [sid.Newmark(), sid.WilsonTheta()])
def test_newmark_and_wilson_are_of_second_order_and_factor_once(method):
    structure, exact = two_masses(el.Cubic("a", "b", "k")), by_hand(lambda d, w, z: 2 * d**3)[0]

    def response(k, substeps=1):
        return sid.simulate(
            structure, REST, {"k": k}, solver=sid.Solver(method, substeps=substeps)
        ).outputs["a"]

    errors = [np.abs(response(2.0, n) - exact).max() for n in (4, 8)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)
    slope = jax.grad(lambda k: response(k)[-1])(2.0)
    assert slope == pytest.approx((response(2 + 1e-6) - response(2 - 1e-6))[-1] / 2e-6, rel=1e-6)
    program = str(jax.make_jaxpr(response)(2.0))
    assert "= lu " in program and "= lu " not in program[program.index("name=jaxsid_loop") :]


def test_wilson_theta_matches_its_displacement_form():

    parts = [
        el.Matrices(["a", "b"], M=np.diag([2, 1]), K=[[6, -2], [-2, 4]]),
        el.Force("b", lambda t, p: 10.0),
    ]
    m, k, load, h = np.diag([2, 1]), np.array([[6, -2], [-2, 4]]), np.array([0, 10]), 0.28
    q, v, a, reach, expected = np.zeros(2), np.zeros(2), load / np.diag(m), 1.4 * h, []
    for _ in range(12):
        far = np.linalg.solve(
            k + 6 / reach**2 * m, load + m @ (6 / reach**2 * q + 6 / reach * v + 2 * a)
        )
        end = a + (6 / reach**2 * (far - q) - 6 / reach * v - 3 * a) / 1.4
        q, v, a = q + h * v + h**2 / 6 * (end + 2 * a), v + h / 2 * (a + end), end
        expected.append(q[1])
    found = sid.simulate(
        sid.Structure(parts),
        sid.Record(t=h * np.arange(13)),
        {},
        solver=sid.Solver(sid.WilsonTheta(), substeps=1),
    )
    np.testing.assert_allclose(found.outputs["b"][1:], expected, rtol=1e-12)


@pytest.mark.parametrize(("depth", "linearized"), [(3.0, False), (30.0, True), (np.inf, False)])
def test_morison_load(depth, linearized):
    w, deep = 2 * np.pi / 6, min(depth, 1000)
    k = brentq(lambda k: 9.81 * k * np.tanh(k * deep) - w**2, 1e-3, 1, xtol=1e-15)
    speed = w * np.cosh(k * (deep - 2)) / np.sinh(k * deep)

    def rhs(t, x):
        u, rate = speed * np.cos(5 * k - w * t), speed * w * np.sin(5 * k - w * t)
        drag = u * abs(u) - 4 / np.pi * speed * x[1] if linearized else (u - x[1]) * abs(u - x[1])
        return x[1], (1.8 * 3 * rate + 0.35 * 4 * drag - 9 * x[0]) / (5 + 0.8 * 3)

    load = el.Morison(
        "a",
        el.AiryWave(2, 6, depth, 9.81),
        elevation=-2,
        area=4,
        volume=3,
        cd=0.7,
        cm=1.8,
        density=1,
        x=5,
        linearized=linearized,
    )
    found = sid.simulate(sid.Structure([el.Mass("a", 5), el.Spring("a", None, 9), load]), REST, {})
    np.testing.assert_allclose(found.outputs["a"], solve(rhs, T, [0, 0])[0], atol=1e-6)


def test_a_load_on_a_massless_joint():
    parts = [
        el.Mass("a", 1),
        el.Spring("a", "joint", 6),
        el.Spring("joint", None, 3),
        el.Force("joint", lambda t, p: 9.0),
    ]
    found = sid.simulate(sid.Structure(parts), REST, {}).outputs
    exact = 3 * (1 - np.cos(np.sqrt(2) * T))
    np.testing.assert_allclose([found["a"], found["joint"]], [exact, 1 + 2 * exact / 3], atol=1e-5)


BEAM = {"modulus": 1.0, "area": 1.0, "inertia": 1.0, "mass": 1.0}
LINE = [el.Node("A", 0, 0), el.Node("B", 1, 0), el.Beam("A", "B", **BEAM)]
ONE = [el.Mass("a", "m"), el.Spring("a", None, 1)]
FAULTS = {
    "mechanism.*'B.y'": lambda: sid.modes(sid.Structure([*LINE, el.Support("A", ("x", "y"))]), {}),
    "attached to 'C.x'.*mechanism": lambda: sid.Structure([*LINE, el.Node("C", 2, 0)]),
    "Beam\\('B', 'Z'\\).*no node 'Z'": lambda: sid.Structure([*LINE, el.Beam("B", "Z", **BEAM)]),
    "Support.*no node 'Z'": lambda: sid.Structure([*LINE, el.Support("Z")]),
    "Beam\\('B', 'C'\\) has zero length": lambda: sid.Structure(
        [*LINE, el.Node("C", 1, 0), el.Beam("B", "C", **BEAM)]
    ),
    "Mass\\('a', -1.0\\).*negative": lambda: el.Mass("a", -1),
    "Mass\\('a', 'm'\\).*negative": lambda: sid.simulate(sid.Structure(ONE), REST, {"m": -1}),
    "mass of 'a' is zero": lambda: sid.simulate(sid.Structure(ONE), REST, {"m": 0}),
    "p\\['m'\\]": lambda: sid.simulate(sid.Structure(ONE), REST, {"M": 1}),
    "Spring.*no degree of freedom 'b'": lambda: sid.Structure([*ONE, el.Spring("a", "b", 1)]),
    "Velocity.*no degree of freedom 'b'": lambda: sid.Structure(
        ONE, sensors={"v": el.Velocity("b")}
    ),
    "Damper.*'B.rz', which has no mass": lambda: sid.Structure([*LINE, el.Damper("B.rz", None, 1)]),
    "two different": lambda: el.Spring("a", "a", 1),
    "go in `params`": lambda: el.Spring("a", None, sid.Param(1)),
    "not finite and symmetric": lambda: sid.modes(
        sid.Structure([el.Matrices(["a", "b"], M=np.eye(2), K=[[2, -1], [0, 1]])]), {}
    ),
    "no real modes": lambda: sid.modes(
        sid.Structure(
            [el.Mass("a", 1), el.Mass("b", 1), el.Spring("a", None, -1), el.Spring("a", "b", 50)]
        ),
        {},
    ),
    "needs a jaxsid.Structure": lambda: sid.modes(sid.Model(print, states=["q"]), {}),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_names_the_part(message):
    with pytest.raises(sid.InputError, match=message):
        FAULTS[message]()
