"""Optima beside the one that a descent finds: equal ones, better ones and aliases."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from linear_rigs import one_mode, random_force, through
from rigs.cases import assert_within, codes, noisy, note
from scipy.signal import lsim

import jaxsid as sid
from jaxsid import elements as el

TWO_STOREYS = el.shear_building([1.0, 1.0], ["k1", "k2"])
# Katafygiotis and Beck's (1998) two buildings with the same frequencies.
EQUAL, TAPERED = {"k1": 1000.0, "k2": 1000.0}, {"k1": 2000.0, "k2": 500.0}
FREQUENCIES = np.sqrt(500 * (3 + np.sqrt(5) * np.array([-1, 1]))) / (2 * np.pi)


def two_storeys(start=(900.0, 1200.0), shapes=None, **options):
    modes = sid.Modes(FREQUENCIES, shapes, frequency_sigma=0.005 * FREQUENCIES)
    prior = dist.Uniform(100.0, 3000.0)
    params = {name: sid.Param(k, prior=prior) for name, k in zip(EQUAL, start, strict=True)}
    return sid.fit(TWO_STOREYS, modes, params, **options)


def assert_has_both(fit):
    equal, tapered = sorted([fit, *fit.alternatives], key=lambda one: one.params["k1"])
    assert equal.params == pytest.approx(EQUAL, rel=1e-3)
    assert tapered.params == pytest.approx(TAPERED, rel=1e-3)
    assert note(fit, "ambiguous").level == "warning"


@pytest.mark.parametrize("options", [{}, {"starts": 20}, {"start": (2200.0, 400.0)}])
@pytest.mark.long
def test_two_buildings_with_the_same_frequencies_are_both_reported(options):
    assert_has_both(two_storeys(**options))


def test_a_shape_tells_them_apart():
    golden = (1 + np.sqrt(5)) / 2
    fit = two_storeys(shapes={"x1": [1, golden], "x2": [golden, -1]})
    assert not fit.alternatives and "ambiguous" not in codes(fit)
    assert fit.params == pytest.approx(EQUAL, rel=1e-3)


def test_alternatives_are_saved(tmp_path):
    fit = two_storeys()
    fit.save(tmp_path / "two.jaxsid")
    loaded = sid.load(tmp_path / "two.jaxsid")
    assert list(map(str, loaded.alternatives)) == [str(fit.alternatives[0])]


def test_version_3_opens_whole_and_goes_on():
    """The file holds the fit of `two_storeys()`."""
    old = sid.load(Path(__file__).parents[1] / "saved" / "version_3.jaxsid", TWO_STOREYS)
    assert_has_both(old)
    np.testing.assert_allclose(old.covariance, two_storeys().covariance, rtol=1e-3)
    np.testing.assert_allclose(old.alternatives[0].modes().frequencies, FREQUENCIES, rtol=1e-5)


def weakening(t, x, u, p):
    k = p["k"] * jnp.where(t < p["t0"], 1, 1 - p["drop"])
    return x[1], u[0] - p["c"] * x[1] - k * x[0]


@pytest.mark.long
def test_the_time_of_a_step_is_found_from_starts_some_cycles_away():
    force, step = 5 * np.random.default_rng(0).standard_normal(20000), 10865  # at 217.3 s
    x0, parts = np.zeros(2), []
    for k, u in ((400, force[: step + 1]), (380, force[step:])):
        system = [[0, 1], [-k, -0.8]], [[0], [1]], [[1, 0]], [[0]]
        _, q, x = lsim(system, u, np.arange(len(u)) / 50, x0, interp=False)
        x0 = x[-1]
        parts.append(q)
    q = noisy(np.append(parts[0][:-1], parts[1]), 0.05, 1)
    record = sid.Record(fs=50, inputs={"f": force}, outputs={"q": q}, hold="zoh")
    model = sid.Model(weakening, states=["q", "v"], inputs=["f"], outputs=["q"])
    for t0 in (216.0, 218.0, 220.0):
        start = {"c": 1.0, "k": 400.0, "drop": 0.05, "t0": sid.Param(t0, lower=0, upper=400)}
        fit = sid.fit(model, record, start)
        assert fit.params["t0"] == pytest.approx(217.3, abs=0.06), fit
        assert_within(fit, {"t0": 217.3, "drop": 0.05})


def shaken(t, x, u, p):
    speed = 2 * np.pi * p["f"]
    return x[1], -2 * p["z"] * speed * x[1] - speed**2 * x[0] - u[0]


def on_the_deck(t, x, u, p):
    speed = 2 * np.pi * p["f"]
    return u[0] - p["share"] * (u[0] + 2 * p["z"] * speed * x[1] + speed**2 * x[0])


@pytest.mark.long
@pytest.mark.parametrize("start", [3.0, 15.0])
def test_a_mode_that_the_samples_resolve_comes_before_one_that_they_do_not(start):
    """A bridge in an earthquake: the deck has three modes, and the model one."""

    def transmissibility(s):
        modes = [(one_mode(4.5, 0.05), 1.0), (one_mode(7, 0.05), 0.2), (one_mode(11, 0.05), -0.2)]
        return 1 - sum(share * s**2 / (s**2 + p["c"] * s + p["k"]) for p, share in modes)

    t = np.arange(3000) / 100
    ground = random_force(3000, 0.2, 0) * t * np.exp(-t / 4)
    deck = noisy(through(transmissibility, ground, 100), 0.1, 1)
    record = sid.Record(fs=100, inputs={"ground": ground}, outputs={"deck": deck})
    model = sid.Model(
        shaken, observe=on_the_deck, states=["q", "v"], inputs=["ground"], outputs=["deck"]
    )
    fit = sid.fit(model, record, {"f": start, "z": 0.02, "share": 1.0})
    assert abs(fit.params["f"]) == pytest.approx(4.5, rel=0.02), fit
    assert not codes(fit) & {"unresolved", "disturbance"}
