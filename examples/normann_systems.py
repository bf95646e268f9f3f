"""The test systems of Normann's thesis (1989), with data from SciPy. Other examples import them."""

import numpy as np
from scipy.integrate import solve_ivp

import jaxsid as sid

T = np.linspace(0, 5, 335)


def oscillator(t, x, u, p):
    q, v = x
    extra = p.get("a2", 0) * q**2 + p.get("a3", 0) * q**3 + p.get("drag", 0) * v * abs(v)
    return v, -2 * p["gamma"] * v - p["w2"] * q - extra


def coupled(t, x, u, p):
    q1, v1, q2, v2 = x
    cubes = (q1**3, q1**2 * q2, q1 * q2**2, q2**3)
    f1, f2 = (sum(p[f"a{i}"] * cube for i, cube in enumerate(cubes, first)) for first in (1, 5))
    return v1, -p["w1"] * q1 - 2 * p["g1"] * v1 - f1, v2, -p["w2"] * q2 - 2 * p["g2"] * v2 - f2


def system(rhs, states, x0, **pairs):
    """A model, its noise-free record, the true parameters and the thesis's start."""
    truth, start = ({name: pair[i] for name, pair in pairs.items()} for i in (0, 1))
    solved = solve_ivp(
        lambda t, x: rhs(t, x, (), truth), (0, 5), x0, "DOP853", T, rtol=1e-12, atol=1e-12
    )
    record = sid.Record(t=T, outputs=dict(zip(states, solved.y, strict=True)))
    return sid.Model(rhs, states=states), record, truth, start


def single(**terms):
    return system(oscillator, ["q", "v"], [0, 5], **terms, gamma=(0.5, 0.35), w2=(25.0, 22.5))


def twelve():
    return system(
        coupled,
        ["q1", "v1", "q2", "v2"],
        [1.5, 0, -1, 0],
        w1=(25.0, 20.0),
        g1=(0.35, 0.5),
        a1=(5.0, 3.0),
        a2=(0.5, 0.2),
        a3=(0.25, 0.15),
        a4=(3.0, 4.0),
        w2=(17.0, 14.0),
        g2=(0.25, 0.55),
        a5=(2.5, 4.5),
        a6=(0.75, 0.35),
        a7=(0.2, 0.35),
        a8=(5.0, 2.0),
    )
