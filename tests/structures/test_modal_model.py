"""Points, models in modal coordinates, fits to damping ratios, and fits within a band."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from rigs.cases import assert_within, codes

import jaxsid as sid
from jaxsid import elements as el

MASSES, TRUTH = [2.0, 1.0, 1.5], {"k": np.array([9e3, 6e3, 4e3]), "c": 2e-3}
SENSORS = {f"a{i}": el.Acceleration(f"x{i}") for i in (1, 2, 3)}
FORCE = 50 * np.random.default_rng(0).standard_normal(1500)
TEST = sid.Record(fs=200, inputs={"f": FORCE}, x0="rest")
LINES = np.arange(1, 500) * 0.05


def building(*more, sensors=SENSORS):
    parts = [el.Rayleigh(beta="c"), el.Force("x1", "f"), *more]
    return el.shear_building(MASSES, ["k[0]", "k[1]", "k[2]"], more=parts, sensors=sensors)


def assert_same_response(model, params, expected, tolerance):
    found = sid.simulate(model, TEST, params).outputs
    for ours, y in zip(found.values(), expected.outputs.values(), strict=True):
        assert np.std(ours - y) < tolerance * y.std()


def test_a_point_between_two_masses_takes_springs_masses_forces_and_sensors():
    point = el.Point("p", {"x1": "share", "x3": 0.75})
    added = [point, el.Spring("p", None, 500.0), el.Mass("p", 0.4), el.Force("p", "g")]
    model, w = building(*added, sensors={"v": el.Velocity("p", "x2")}), np.array([0.25, 0, 0.75])
    stretch = np.eye(3) - np.eye(3, k=-1)
    k = stretch.T @ np.diag(TRUTH["k"]) @ stretch + 500 * np.outer(w, w)
    m, s = np.diag(MASSES) + 0.4 * np.outer(w, w), 2j * np.pi * LINES[:, None, None]
    expected = (w - [0, 1, 0]) @ (s * np.linalg.inv(s**2 * m + (1 + s * 2e-3) * k)) @ w
    params = TRUTH | {"share": 0.25}
    found = sid.frequency_response(model, params, LINES)
    np.testing.assert_allclose(found.values[:, 0, found.inputs.index("g")], expected, rtol=1e-8)
    shapes = scipy.linalg.eigh(k, m)[1]
    np.testing.assert_allclose(np.abs(sid.modes(model, params).shapes["p"]), np.abs(w @ shapes))


@pytest.mark.parametrize(
    "parts, message",
    [
        (lambda: [el.Point("p", {"x2": 1})] * 2, "Rename"),
        (lambda: [el.Point("p", {"x9": 1})], "x9"),
        (lambda: [el.Point("p", {"x1": 1}), el.Point("q", {"p": 1})], "made of the point"),
        (lambda: [el.Point("p", {"x1": 0})], "zero"),
        (lambda: [el.Point("p", [1, 2])], "weights by"),
    ],
)
def test_points_that_make_no_sense(parts, message):
    with pytest.raises(sid.InputError, match=message):
        building(*parts())


def test_all_of_a_structures_modes_give_its_nonlinear_response():
    links = [el.Cubic("x2", "x1", 2e7), el.BoucWen("x3", None, 500.0, 40.0, 10.0)]
    modes = sid.modes(building(), TRUTH)
    damped = sid.Modes(modes.frequencies, modes.shapes, damping=np.pi * 2e-3 * modes.frequencies)
    model, params = el.modal_model(damped, more=[el.Force("x1", "f"), *links], sensors=SENSORS)
    assert_same_response(model, params, sid.simulate(building(*links), TEST, TRUTH), 1e-4)


@pytest.fixture(scope="module")
def found():
    return sid.find_modes(sid.frequency_response(building(), TRUTH, LINES))


def test_found_modes_simulate_the_test_that_they_came_from(found):
    model, params = el.modal_model(found)
    assert model.inputs == ("f",) and isinstance(model.sensors["a1"], el.Acceleration)
    assert_same_response(model, params, sid.simulate(building(), TEST, TRUTH), 1e-3)


@pytest.mark.long
def test_a_link_on_found_modes_is_fitted_in_true_units(found):
    record = sid.simulate(building(el.Cubic("x2", "x1", 2e7)), TEST, TRUTH)
    model, params = el.modal_model(found, more=[el.Force("a1", "f"), el.Cubic("a2", "a1", "k3")])
    fit = sid.fit(model, sid.signal.add_noise(record, 0.02, seed=0), params | {"k3": 0.0})
    assert not codes(fit) and fit.stderr["k3"] < 1e6
    assert_within(fit, {"k3": 2e7})


def test_a_link_needs_to_know_where_the_force_was(found):
    with pytest.warns(UserWarning, match="taken to act at 'a1'"):
        el.modal_model(found, more=[el.Cubic("a2", "a1", "k3")])
    with pytest.raises(sid.InputError, match="cannot have acted at 'a3'"):
        el.modal_model(found, more=[el.Force("a3", "f")])


@pytest.mark.long
def test_damping_ratios_give_the_dampers_and_shapes_may_be_named_by_sensor():
    modes = sid.modes(building(), TRUTH)
    shapes = {f"a{i}": modes.shapes[f"x{i}"] for i in (1, 2, 3)}
    options = {"frequency_sigma": 0.01, "shape_sigma": 0.01, "damping_sigma": 1e-3}
    ratios = np.pi * 2e-3 * modes.frequencies
    measured = sid.Modes(modes.frequencies, shapes, damping=ratios * [1, np.nan, 1], **options)
    start = {"k": 1.1 * TRUTH["k"], "c": 1e-3}
    fit = sid.fit(building(), measured, start)
    assert fit.params["c"] == pytest.approx(2e-3, rel=1e-6) and not codes(fit)
    exact = 1e-3 / np.pi / np.linalg.norm(modes.frequencies[::2])
    assert fit.stderr["c"] == pytest.approx(exact, rel=0.01)
    assert "unidentifiable" in codes(
        sid.fit(building(), measured, start, method=sid.Modal(damping=False))
    )
    # Damping that no parameter can explain must not pull the stiffnesses.
    held = sid.fit(building(), measured, start | {"c": sid.Fixed(1e-3)})
    np.testing.assert_allclose(held.params["k"], TRUTH["k"], rtol=1e-6)
    known = start | {"k": sid.Fixed(TRUTH["k"])}
    estimate = sid.estimator(building(), measured, known)
    slopes = jax.grad(lambda data: estimate(data).params["c"])(measured)
    assert np.nansum(slopes.damping * measured.damping) == pytest.approx(2e-3, rel=0.01)


def test_modal_damping_is_fitted_mode_by_mode():
    model = el.shear_building(MASSES, list(TRUTH["k"]), more=[el.ModalDamping(["z1", "z2"])])
    modes = sid.modes(model, {"z1": 0.0, "z2": 0.0})
    measured = sid.Modes(
        modes.frequencies, damping=[0.01, 0.03, 0.05], damping_sigma=0.01, frequency_sigma=0.1
    )
    fit = sid.fit(model, measured, {"z1": 0.02, "z2": 0.02})
    np.testing.assert_allclose([fit.params["z1"], fit.params["z2"]], [0.01, 0.04], rtol=1e-6)


def test_complex_shapes_are_kept_for_those_who_ask():
    modes = sid.Modes([1.0], {"a": [2j], "b": [0.1 - 1j]})
    assert modes.complex_shapes["b"] == [0.1 - 1j] and modes.shapes["b"].dtype == float


def lowest_mode_alone(seed, colour=0.0):
    """A record of one oscillator, with a strong second mode that the model lacks."""

    draw, t = np.random.default_rng(seed), np.arange(2000) / 100
    own = np.exp(-0.1 * t) * np.cos(np.sqrt(400 - 0.01) * t)
    noise = scipy.signal.lfilter([0.02], [1, -colour], draw.standard_normal(len(t)))
    return sid.Record(fs=100, outputs={"q": own + 3 * np.exp(-0.05 * t) * np.sin(70 * t) + noise})


@pytest.mark.parametrize("tests", [1, pytest.param(60, marks=pytest.mark.long)])
@pytest.mark.parametrize("colour", [0.0, 0.9])
def test_a_fit_within_a_band_ignores_a_mode_outside_it(tests, colour, tmp_path):
    model, start = el.oscillator(drive=None), {"m": sid.Fixed(1.0), "c": 0.3, "k": 395.0}
    method = sid.OutputError(band=(1.5, 5))
    fits = [
        sid.fit(model, lowest_mode_alone(s, colour), start, method=method) for s in range(tests)
    ]
    scores = [(f.params[n] - x) / f.stderr[n] for f in fits for n, x in (("c", 0.2), ("k", 400))]
    assert np.sqrt(np.mean(np.square(scores))) < (3 if tests == 1 else 1.25)
    assert all(one.level == "note" for fit in fits for one in fit.diagnostics)
    assert fits[0].stderr["k"] < 0.2
    fits[0].save(tmp_path / "fit")
    assert sid.load(tmp_path / "fit", model).profile("k", conditional=True) is not None
