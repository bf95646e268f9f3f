"""Joints and contact against closed forms. A heavy mass drags each link along a known path."""

import numpy as np
import pytest
from rigs.cases import noisy
from scipy.special import beta

import jaxsid as sid
from jaxsid import elements as el

HEAVY = 1e7


def forces(link, t, x0, spring=0.0):
    """The stretch, and the link's force."""
    parts = [el.Mass("q", HEAVY), el.Spring("q", None, spring * HEAVY), link]
    model = sid.Structure(parts, sensors={"q": el.Displacement("q"), "a": el.Acceleration("q")})
    found = sid.simulate(model, sid.Record(t=t, x0=x0), {}, solver=sid.Solver(substeps=4)).outputs
    return found["q"], -HEAVY * (found["a"] + spring * found["q"])


def test_dahls_force_rises_exponentially_with_travel():
    q, force = forces(el.Dahl("q", None, 30.0, 6.0), np.arange(100) / 100, {"q.v": 1.0})
    np.testing.assert_allclose(force, 6 * -np.expm1(-5 * q), atol=1e-6)


@pytest.mark.parametrize("speed", [0.5, -2.0])
def test_lugre_settles_on_the_stribeck_curve(speed):
    link = el.LuGre("q", None, 30.0, 2.0, 3.0, 1.0, damping=0.4)
    q, force = forces(link, np.arange(200) / 100, {"q.v": speed})
    sliding = np.sign(speed) * (2 + np.exp(-(speed**2)))
    left = np.exp(-30 * q / sliding)
    np.testing.assert_allclose(force, sliding * (1 - left) + 0.4 * speed * left, atol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("chi, ratio", [(-0.5, 0.0), (-0.2, 1.0)])
def test_iwans_loss_is_segalmans_power_law(chi, ratio):
    k, slip = 40.0, 5.0
    full = slip * (1 + ratio) / (k * (ratio + (chi + 1) / (chi + 2)))
    density = slip * (chi + 1) / (full ** (chi + 2) * (ratio + (chi + 1) / (chi + 2)))
    link, t = el.Iwan("q", None, k, slip, chi, ratio), 2 * np.pi * np.arange(801) / 400
    for amplitude in (0.1 * full, 0.3 * full, 0.8 * full):
        q, force = forces(link, t, {"q.v": amplitude}, spring=1.0)
        exact = 4 * density * amplitude ** (chi + 3) / ((chi + 2) * (chi + 3))
        assert np.trapezoid(force[400:], q[400:]) == pytest.approx(exact, rel=0.06)
    assert forces(link, t, {"q.v": 2 * full}, spring=1.0)[1].max() == pytest.approx(slip, rel=1e-4)
    model = sid.Structure([el.Mass("q", 1.0), link])
    assert sid.modes(model, {}).frequencies[0] == pytest.approx(k**0.5 / (2 * np.pi))


@pytest.mark.long
def test_more_sliders_reach_smaller_amplitudes():
    link, t = el.Iwan("q", None, 40.0, 5.0, sliders=32), 2 * np.pi * np.arange(801) / 400
    full = 3 * 5.0 / 40.0
    q, force = forces(link, t, {"q.v": 0.01 * full}, spring=1.0)
    exact = 4 * (5.0 * 1.5) / full**1.5 * (0.01 * full) ** 2.5 / (1.5 * 2.5)
    assert np.trapezoid(force[400:], q[400:]) == pytest.approx(exact, rel=0.06)


@pytest.mark.long
@pytest.mark.parametrize(
    "blow, warned, reduced", [(1.5, True, False), (12.0, False, False), (1.5, True, True)]
)
def test_a_joint_that_never_slips_fully_is_called_unidentifiable(blow, warned, reduced):
    parts = [el.Mass("q", 1.0), el.Spring("q", None, "k"), el.Damper("q", None, 0.05)]
    model = sid.Structure([*parts, el.Iwan("q", None, "kt", "slip", sliders=6)])
    truth = {"k": 90.0, "kt": 10.0, "slip": 2.0}
    start = dict.fromkeys(model.states, 0.0) | {"q.v": blow}
    run = sid.simulate(model, sid.Record(t=np.arange(300) / 30, x0=start), truth)
    if reduced:
        model = model.reduced(truth, count=1)
        run = run.replace(x0=model.mechanics.projected_state(start))
    fit = sid.fit(model, sid.signal.add_noise(run, 0.01), truth)
    assert any("of full slip" in one.message for one in fit.diagnostics) == warned


@pytest.mark.parametrize("exponent", [1.0, 1.5])
def test_a_mass_bounces_off_a_contact_on_one_side_only(exponent):
    model = sid.Structure([el.Mass("q", 1.0), el.Contact("q", None, 400.0, 0.1, exponent)])
    t, power = np.arange(1000) / 1000, exponent + 1
    q = sid.simulate(model, sid.Record(t=t, x0={"q.v": 1.0}), {}).outputs["q"]
    depth = (power / 800) ** (1 / power)
    assert q.max() == pytest.approx(0.1 + depth, rel=1e-4)
    touching = 2 * depth * beta(1 / power, 0.5) / power
    assert q[-1] == pytest.approx(0.2 + touching - t[-1], abs=1e-4)


JOINTED = sid.Structure(
    [el.Mass("q", 1.0), el.Spring("q", None, "k"), el.Iwan("q", None, 100.0, 10.0)],
    sensors={"q": el.Displacement("q")},
)  # all of its joint slips at a stretch of 0.3


def is_below_range(result):
    return any(
        one.code == "inaccurate_integration" and "sliders" in one.message
        for one in result.diagnostics
    )


@pytest.mark.long
@pytest.mark.parametrize("amplitude, is_below", [(0.003, True), (0.15, False)])
def test_a_joint_that_moves_too_little_for_its_sliders_is_warned_of(amplitude, is_below):
    values = {"k": 400.0}
    plan = sid.Record(t=np.arange(400) / 100, x0={"q.v": 22 * amplitude})
    q = noisy(sid.simulate(JOINTED, plan, values).outputs["q"], 0.01, 0)
    assert is_below_range(sid.fit(JOINTED, plan.replace(outputs={"q": q}), values)) == is_below
    curve = sid.backbone(JOINTED, values, [amplitude, 1.2 * amplitude], harmonics=7)
    assert is_below_range(curve) == is_below
