"""The printed equations are read back as Python, and must hold along the structure's own rates."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsid as sid
from jaxsid import elements as el

VALUES = {"m": 1.3, "c": 0.4, "k": 7.0, "g": 0.8, "h": 0.3, "n": 1.5, "e": np.array([2.0, 3.0])}
LINKS = [
    el.Cubic("a", "b", "g"),
    el.CubicDamper("a", "b", "g"),
    el.PolynomialSpring("b", None, {2: "g", 5: -0.5}),
    el.PolynomialDamper(None, "b", {3: "e[1]"}),
    el.Drag("a", "b", "g"),
    el.Friction("a", "b", "g", "h"),
    el.Clearance("a", "b", "g", "h"),
    el.Contact("a", "b", "g", "h", "n"),
    el.ForceLaw("a", "b", lambda d, w, p: d * w**2 / (p["e"][0] + d**2), "g"),
    el.Elastoplastic("a", "b", "g", "k", "h", name="s"),
    el.BoucWen("a", "b", "k", "g", "h", "n", name="s"),
    el.Dahl("a", "b", "k", "g", name="s"),
    el.LuGre("a", "b", "k", "g", "n", "e[0]", "h", name="s"),
    el.Cubic("mid", None, lambda p: 2 * p["g"] - p["h"]),
    el.Mass("mid", "h"),
    el.Rayleigh("h", 0.02),
    el.Distortion("f", {0: "h", 2: "g"}),
    el.Distortion("drift", {3: "g"}),
    el.Force("mid", lambda t, p: p["g"] * t**2, gain=-2.0),
]


def rig(part):
    parts = [el.Mass("a", "m"), el.Mass("b", 0.6), el.Spring("a", None, "k"), part]
    parts += [el.Spring("b", "a", "e[0]"), el.Damper("a", "b", "c"), el.BaseAcceleration("ag")]
    parts += [el.Force("b", "f", gain="g", offset=0.2), el.Point("mid", {"a": "h", "b": 0.5})]
    sensors = {"drift": el.Displacement("b", "a", gain="g", offset="h")}
    return sid.Structure(parts, sensors=sensors | {"top": el.Acceleration("mid")})


def as_python(side):
    side = re.sub(r"([qzy])\[(\w+)\]", r"\1_\2", side).replace("'", "_d").replace("^", "**")
    side = re.sub(r"\|([^|]+)\|", r"abs(\1)", side)
    return re.sub(r"(?<=[\w)\]]) (?=[\w(])", " * ", side)


@pytest.mark.parametrize("with_values", [False, True])
@pytest.mark.parametrize("part", LINKS, ids=lambda part: type(part).__name__)
def test_the_equations_hold(part, with_values):
    model, u = rig(part), {"ag": 0.7, "f": -1.1}
    x = jnp.array([0.9, -0.2, -0.5, 0.8, 0.4][: len(model.states)])
    point = 0.6, x, jnp.array([u[name] for name in model.inputs]), VALUES
    rates, outputs = np.asarray(model.rhs(*point)), np.asarray(model.observe(*point))
    names = {"t": 0.6, "tanh": np.tanh, "exp": np.exp, "clip": np.clip, "z_s": float(x[-1])} | u
    names |= {"z_s_d": rates[-1], "y_drift": outputs[0], "y_top": outputs[1]}
    for primes, (a, b) in zip(("", "_d", "_d_d"), (x[:2], x[2:4], rates[2:4]), strict=True):
        names |= {f"a{primes}": a, f"b{primes}": b, f"q_mid{primes}": 0.3 * a + 0.5 * b}
    lines = model.equations(VALUES if with_values else None).splitlines()
    assert len(lines) == len(model.states) + 1
    for line in lines:
        sides = line.partition(", within")[0].split(" = ")
        left, right = (eval(as_python(x), names | ({} if with_values else VALUES)) for x in sides)
        assert float(left) == pytest.approx(float(right), rel=1e-5, abs=1e-5), line


def test_an_oscillator_reads_as_in_a_book():
    found = el.oscillator("duffing").equations()
    assert found.splitlines() == ["m q'' + c q' + k q + k3 q^3 = f", "y[v] = q'", "y[a] = q''"]
    assert r"m\,\ddot{q} + c\,\dot{q} + k\,q + k_{\mathrm{3}}\,{q}^{3} &= f" in found._repr_latex_()


def test_some_values_may_be_left_as_names():
    found = el.oscillator("duffing").equations({"m": sid.Fixed(2.0), "k3": -3e7, "c": 0.0})
    assert found.splitlines()[0] == "2 q'' + k q - 3e+07 q^3 = f"


def test_what_is_no_arithmetic_is_written_by_name():
    def bite(d, w, p):
        return jnp.sin(d)

    parts = [el.Mass("x", lambda p: jnp.exp(p["m"])), el.ForceLaw("x", None, bite, "g")]
    parts += [el.Learned("x", None, "law", of="rate"), el.Iwan("x", None, "k", 2.0)]
    model = sid.Structure([*parts, el.Force("x", "f")]).delayed({"f": "lag"})
    assert model.filtered(highpass={"x": 0.5}).equations().splitlines() == [
        "function1(p) x'' + g bite(x, x', p) + law(x') + iwan(x, k, 2, -0.5, 0) = f",
        "y[x] = highpass1(x, 0.5)",
        "logged[f] = delayed(f, lag)",
    ]


def test_matrices_are_shown_once_their_values_are_known():
    linear = el.Matrices(["1.x", "2.x"], M=np.eye(2), K=[[2.0, -1], [-1, 1]], scale="s")
    model = sid.Structure([linear, el.Cubic("2.x", None, "k3"), el.Force("1.x", "f")])
    assert model.equations().splitlines()[1:] == ["F[1.x] = f", "F[2.x] = -k3 q[2.x]^3"]
    assert model.equations({"s": 3.0}).splitlines()[-1] == "K = [[6, -3], [-3, 3]]"


def test_a_singular_mass_matrix_still_has_equations():
    model = sid.Structure([el.Matrices(["a", "b"], M=np.ones((2, 2)), K=np.eye(2))])
    assert model.equations() == "M q'' + C q' + K q = 0, where q holds 'a', 'b'"
