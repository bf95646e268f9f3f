"""Derived values and modes, against closed forms and SciPy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from rigs import trials
from rigs.cases import FORCED, FREE, noisy, solve
from scipy.linalg import eigh

import jaxsid as sid
from jaxsid import elements as el


def forced_fit(seed=0, model=FORCED, **more):
    trial = trials.late_force(np.random.default_rng(seed), clean=True)
    return sid.fit(model, trial.data, trial.params | more)


@pytest.mark.parametrize("sqrt", [jnp.sqrt, np.sqrt, math.sqrt])
def test_derive_carries_the_covariance(sqrt):
    fit = forced_fit()
    found = fit.derive(lambda p: {"w": sqrt(p["k"] / p["m"]), "pair": [p["c"], p["k3"]]})
    m, k = fit.params["m"], fit.params["k"]
    slope = (k / m) ** 0.5 / 2 * np.array([-1 / m, 0, 1 / k])
    assert list(found.values) == ["w", "pair"] and found.values["w"] == pytest.approx(
        (k / m) ** 0.5
    )
    assert found.stderr["w"] == pytest.approx((slope @ fit.covariance @ slope) ** 0.5, rel=1e-5)
    np.testing.assert_allclose(found.stderr["pair"], [fit.stderr["c"], 0], rtol=1e-5)
    assert "pair[0]" in str(found)


def test_derive_names_slips_and_keeps_the_undetermined_apart():
    fit = forced_fit(unused=1.0)
    found = fit.derive(lambda p: {"known": 2 * p["k"], "not": p["k"] * p["unused"]})
    assert found.stderr == {"known": pytest.approx(2 * fit.stderr["k"]), "not": np.inf}
    with pytest.raises(sid.InputError, match="returns a dictionary"):
        fit.derive(lambda p: p["k"])
    with pytest.raises(sid.InputError, match="'kk'"):
        fit.derive(lambda p: {"k": p["kk"]})


def test_the_mode_of_one_mass_is_its_closed_form(tmp_path):
    fit = forced_fit()
    modes = fit.modes()
    exact = fit.derive(
        lambda p: {
            "f": (p["k"] / p["m"]) ** 0.5 / (2 * np.pi),
            "z": p["c"] / 2 / (p["k"] * p["m"]) ** 0.5,
        }
    )
    np.testing.assert_allclose([*modes.frequencies, *modes.damping], list(exact.values.values()))
    np.testing.assert_allclose(
        [*modes.frequency_sigma, *modes.damping_sigma], list(exact.stderr.values())
    )
    assert f"{modes.frequencies[0]:.4f}"[:-1] in str(fit) and "damping [%]" in str(fit)
    fit.save(tmp_path / "fit")
    assert str(sid.load(tmp_path / "fit")) == str(fit)


@pytest.mark.long
def test_the_modes_intervals_cover():
    found = [forced_fit(seed).modes() for seed in range(60)]
    truth = np.array([90**0.5 / (2 * np.pi), 0.4 / 90**0.5])
    z = [
        (np.append(m.frequencies, m.damping) - truth)
        / np.append(m.frequency_sigma, m.damping_sigma)
        for m in found
    ]
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(z), axis=0)), 1, atol=0.25)


@pytest.mark.long
def test_a_structures_modes_match_scipy_and_go_into_a_fit():
    building = el.shear_building(
        [1.0, 2.0, 1.5], ["k", 700.0, 400.0], more=[el.Rayleigh(0.2, 1e-3)]
    )
    fit = sid.fit(building, sid.Modes([1.55, 4.0], frequency_sigma=0.5), {"k": 900.0})
    drift = np.eye(3) - np.eye(3, k=-1)
    squares, shapes = eigh(drift.T * [fit.params["k"], 700, 400] @ drift, np.diag([1.0, 2.0, 1.5]))
    modes, w = fit.modes(), np.sqrt(squares)
    np.testing.assert_allclose(modes.frequencies, w / (2 * np.pi))
    np.testing.assert_allclose(modes.damping, 0.1 / w + 5e-4 * w)
    cosines = (np.array(list(modes.shapes.values())) * shapes).sum(0) / np.linalg.norm(
        shapes, axis=0
    )
    np.testing.assert_allclose(np.abs(cosines), 1)
    assert sid.fit(building, modes, {"k": 500.0}).params["k"] == pytest.approx(fit.params["k"])


def test_rest_is_where_a_constant_load_leaves_it():
    def hanging(t, x, u, p):
        return x[1], p["g"] - 0.5 * x[1] - p["k3"] * x[0] ** 3 - 10 * x[0]

    t = np.arange(300) / 50
    q = solve(lambda t, x: hanging(t, x, None, {"g": 40.0, "k3": 30.0}), t, [1.2, 0])[0]
    record = sid.Record(t=t, outputs={"q": noisy(q, 0.002, 0)})
    fit = sid.fit(sid.Model(hanging, states=["q", "v"]), record, {"g": 39.0, "k3": 31.0})

    def hertz(p):
        rest = next(root.real for root in np.roots([p["k3"], 0, 10, -p["g"]]) if not root.imag)
        return {"f": math.sqrt(10 + 3 * p["k3"] * rest**2) / (2 * np.pi)}

    exact, modes = fit.derive(hertz), fit.modes()
    assert modes.frequencies[0] == pytest.approx(exact.values["f"])
    assert modes.frequency_sigma[0] == pytest.approx(exact.stderr["f"], rel=1e-4)


def test_friction_is_left_out_and_what_cannot_oscillate_says_so():
    known = {"m": 1.0, "c": 0.8, "k": 90.0, "friction": 1.0, "smoothing": 1e-3}
    record = sid.Record(fs=50, outputs={"q": np.cos(np.arange(20.0))}, x0="rest")
    fixed = {name: sid.Fixed(value) for name, value in known.items()}
    fit = sid.fit(el.oscillator("friction", drive=None), record, fixed, rescue=False)
    assert fit.modes().damping[0] == pytest.approx(0.4 / 90**0.5)
    creeping = sid.fit(
        FREE, record, fixed | {"c": sid.Fixed(30.0), "k3": sid.Fixed(0.0)}, rescue=False
    )
    assert "frequency" not in str(creeping)
    with pytest.raises(sid.InputError, match="does not oscillate"):
        creeping.modes()


def test_records_with_values_of_their_own_have_modes_of_their_own():
    records = [trial.data for trial in trials.in_time(None, "white", False, True, 2, 0)]
    fit = sid.fit(FREE, records, trials.DECAY | {"k": sid.Param(90.0, per_record=True)})
    assert fit.modes(1).frequencies[0] == pytest.approx(fit.params["k"][1] ** 0.5 / (2 * np.pi))
    assert "[1] 1 " in str(fit)
    with pytest.raises(sid.InputError, match="Name one"):
        fit.modes()


def test_modes_hold_damping():
    modes = sid.Modes([1.0, 2.0], damping=[0.01, np.nan], damping_sigma=0.002)
    again = jax.tree.map(lambda x: x, modes)
    assert again.damping[0] == 0.01 and list(again.damping_sigma) == [0.002] * 2
    assert sid.Modes([1.0]).damping is None and "damping" in repr(modes)
    with pytest.raises(sid.InputError, match=r"0\.02 for 2%"):
        sid.Modes([1.0], damping=2.0)
    with pytest.raises(sid.InputError, match="without `damping`"):
        sid.Modes([1.0], damping_sigma=0.1)
