"""Every tool linearises a preloaded model about one equilibrium, and says if there is none."""

import numpy as np
import pytest
from rigs.cases import codes
from scipy.optimize import brentq

import jaxsid as sid

TRUTH = {"m": 1.0, "c": 0.5, "k": 400.0, "k3": 2e5}
LOAD = 10.0
REST = brentq(lambda q: TRUTH["k"] * q + TRUTH["k3"] * q**3 - LOAD, 0, 1, xtol=1e-15)
TANGENT = TRUTH["k"] + 3 * TRUTH["k3"] * REST**2
FREQUENCY = TANGENT**0.5 / (2 * np.pi)
STRUCTURE = sid.elements.oscillator("duffing", bias=LOAD)
LINES = np.linspace(1, 8, 30)


def rhs(t, x, u, p):
    return x[1], (u[0] + LOAD - p["c"] * x[1] - p["k"] * x[0] - p["k3"] * x[0] ** 3) / p["m"]


MODEL = sid.Model(rhs, states=["q", "v"], inputs=["f"])


def receptance(stiffness):
    w = 2 * np.pi * LINES
    return 1 / (stiffness - w**2 + 1j * w * TRUTH["c"])


def all_but_k(truth=TRUTH):
    return {name: sid.Fixed(value) for name, value in truth.items()} | {"k": 420.0}


def test_a_modal_fit_allows_for_the_preload():
    fit = sid.fit(STRUCTURE, sid.Modes([FREQUENCY], frequency_sigma=0.002), all_but_k())
    assert fit.params["k"] == pytest.approx(400, abs=0.01 * fit.stderr["k"])
    assert fit.modes().frequencies == pytest.approx([FREQUENCY], rel=1e-6)
    assert sid.modes(STRUCTURE, TRUTH).frequencies == pytest.approx([FREQUENCY], rel=1e-9)


@pytest.mark.parametrize("model", [STRUCTURE, MODEL], ids=["structure", "function"])
def test_responses_are_those_about_the_equilibrium(model):
    found = sid.frequency_response(model, TRUTH, LINES).values[:, 0, 0]
    np.testing.assert_allclose(found, receptance(TANGENT), rtol=1e-9)


def test_a_model_that_gives_way_under_its_load_warns():
    def falling(t, x, u, p):
        return x[1], u[0] + LOAD - 0.5 * x[1] - p["k"] * x[0] + 1e4 * x[0] ** 2

    model = sid.Model(falling, states=["q", "v"], inputs=["f"])
    data = sid.FrequencyResponse(LINES, receptance(400.0), outputs=["q"], inputs=["f"], sigma=1e-5)
    assert "no_equilibrium" in codes(sid.fit(model, data, {"k": 420.0}))
