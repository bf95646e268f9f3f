"""`Smooth`, `Learned` and `Fit.curve`, and the joint prior beneath them."""

import jax
import numpy as np
import pytest
from rigs import unknown_laws
from scipy.interpolate import CubicSpline
from scipy.stats import multivariate_normal

import jaxsid as sid
from jaxsid import elements as el
from jaxsid._inference.uncertainty.scales import likeliest_scale
from jaxsid._models.joint_prior import JointPrior


def test_a_smooth_is_a_cubic_spline_that_goes_on_straight():
    law = sid.Smooth(-1, 2).following(np.sin)
    knots = law.settings.places
    slopes = [jax.grad(law)(end) for end in knots[[0, -1]]]
    theirs = CubicSpline(knots, law(knots), bc_type=[(1, slope) for slope in slopes])
    x = np.linspace(knots[0], knots[-1], 333)
    np.testing.assert_allclose(law(x), theirs(x), atol=1e-10)
    np.testing.assert_allclose(law(x), np.sin(x), atol=1e-6)
    assert law(knots[-1] + 5) == pytest.approx(law(knots[-1]) + 5 * slopes[1])


def test_a_joint_prior_has_the_density_of_its_gaussian():
    draw = np.random.default_rng(0)
    rows, x = draw.standard_normal((4, 4)) * [[1e3], [1], [1], [0.1]], draw.standard_normal(4) / 1e3
    expected = multivariate_normal(cov=np.linalg.inv(rows.T @ rows), allow_singular=True).logpdf(x)
    assert JointPrior.of([rows[:1], rows[1:]]).log_prob(x) == pytest.approx(expected)


def test_the_scale_is_that_of_the_marginal_likelihood():
    """For values that are each measured with unit error, that is their scatter beyond the noise."""
    measured = np.sqrt(1 + 0.5**2) * np.random.default_rng(0).standard_normal(400)
    found = likeliest_scale(-measured, np.eye(400), np.zeros(400), [np.eye(400)])
    assert found.scale == pytest.approx(np.sqrt(np.mean(measured**2) - 1), rel=0.06)
    evidence = multivariate_normal(cov=(1 + found.scale**2) * np.eye(400)).logpdf(measured)
    without = multivariate_normal(cov=np.eye(400)).logpdf(measured)
    assert found.log_evidence == pytest.approx(evidence - without)


def test_the_scale_is_not_zero_where_the_data_show_nothing():
    assert likeliest_scale(np.zeros(9), np.eye(9), np.zeros(9), [np.eye(9)]).scale > 0.3


@pytest.mark.parametrize("ends", [(1, 1), (2, 1), (0, np.inf), ("a", 1), (None, 1), ([0, 1], 2)])
def test_a_range_that_is_none_is_refused(ends):
    with pytest.raises(sid.InputError, match="lower first"):
        sid.Smooth(*ends)


def test_misplaced_laws_are_refused():
    record = sid.Record(fs=10, inputs={"f": np.ones(99)}, outputs={"q": np.arange(99.0)})
    model = sid.Structure([*el.oscillator().elements, el.Learned("q", None, "g")])
    start = {"m": 1.0, "c": 1.0, "k": 1.0}
    with pytest.raises(sid.InputError, match="learns its law"):
        sid.fit(model, record, start | {"g": 1.0})
    with pytest.raises(sid.InputError, match="name of its own"):
        sid.fit(el.oscillator(), record, start | {"h": {"a": sid.Smooth(0, 1)}})
    with pytest.raises(sid.InputError, match="takes no bounds"):
        sid.fit(model, record, start | {"g": sid.Param(sid.Smooth(0, 1), lower=0)})
    with pytest.raises(sid.InputError, match="stretch"):
        el.Learned("q", None, "g", of="speed")


@pytest.fixture(scope="module")
def cubic():
    [case] = unknown_laws.cases("a cubic spring", 1, 0)
    return case, case.fit()


@pytest.mark.long
@pytest.mark.parametrize("name", unknown_laws.LAWS)
def test_the_band_covers_the_law(name):
    shares = [case.covered(case.fit()) for case in unknown_laws.cases(name, 6, 1)]
    assert np.mean(shares) > 0.85


@pytest.mark.long
def test_a_link_finds_its_range_and_its_nearest_element(cubic):
    case, fit = cubic
    curve, span = fit.curve("g"), np.ptp(case.visited)
    assert not fit.diagnostics
    np.testing.assert_allclose(curve.x[[0, -1]], case.visited[[0, -1]], atol=0.3 * span)
    assert "Cubic: k3 = " in str(curve)
    assert fit.curve("g", case.visited).stderr.max() < 0.03 * np.ptp(case.law.force(case.visited))


@pytest.mark.long
def test_the_band_widens_beyond_the_data_and_still_holds(cubic):
    case, fit = cubic
    curve = fit.curve("g", case.visited[-1] * np.array([0.5, 1, 1.5, 3]))
    assert (curve.stderr[1:] > 3 * curve.stderr[:-1]).all()
    assert (np.abs(curve.values - case.law.force(curve.x)) < 3 * curve.stderr).all()


@pytest.mark.long
def test_the_criteria_count_only_the_unknowns_in_effect(cubic):
    case, fit = cubic
    start = {"m": 1.0, "c": 0.6, "k": sid.Fixed(400.0), "k3": 20.0}
    named = sid.fit(el.oscillator("duffing"), case.record, start)
    assert 0 < fit.aic - named.aic < 20  # all 43 coefficients would cost over 40


@pytest.mark.long
def test_a_free_spring_keeps_the_linear_part(cubic):
    case, _ = cubic
    fit = case.fit(is_alone=False)
    assert not fit.diagnostics
    assert "Note (unidentifiable)" in str(fit.curve("g"))
    assert abs(fit.params["k"] - 400) < 3 * fit.stderr["k"] < 3
    assert case.covered(fit) > 0.85


@pytest.mark.long
@pytest.mark.parametrize("unit", [1.0, 1e-5])
def test_a_smooth_stands_for_a_whole_spring_whatever_its_range_and_units(cubic, unit):
    case, _ = cubic

    def acceleration(t, x, u, p):
        return u[0] - p["c"] * x[1] - 380 * x[0] - p["g"](x[0])

    model = sid.Model(
        lambda t, x, u, p: (x[1], acceleration(t, x, u, p)),
        states=["q", "v"],
        inputs=["f"],
        outputs=["a"],
        observe=acceleration,
    )
    given = case.record
    record = given.replace(
        inputs={"f": unit * given.inputs["f"]}, outputs={"a": unit * given.outputs["a"]}
    )
    fit = sid.fit(model, record, {"c": 0.7, "g": sid.Smooth(-0.1, 0.1)})
    curve = fit.curve("g", unit * case.visited)
    truth = unit * (20 * case.visited + case.law.force(case.visited))
    assert np.mean(np.abs(curve.values - truth) < 2.5 * curve.stderr) > 0.9
    assert np.abs(curve.values - truth).max() < 0.05 * np.ptp(truth)


@pytest.mark.long
def test_a_learned_fit_goes_wherever_a_fit_does(cubic, tmp_path):
    case, fit = cubic
    parts = [*el.oscillator().elements, el.Learned("q", None, "g")]
    model, x = sid.Structure(parts, sensors={"a": el.Acceleration("q")}), case.visited
    np.testing.assert_allclose(fit.params["g"](x), fit.curve("g", x).values)
    assert not callable(fit.stderr["g"])
    simulated = sid.simulate(model, case.record, fit.params).outputs["a"]
    assert np.std(simulated - case.record.outputs["a"]) == pytest.approx(
        fit.noise[0]["a"], rel=0.01
    )

    fit.save(tmp_path / "fit.jaxsid")
    np.testing.assert_array_equal(
        sid.load(tmp_path / "fit.jaxsid").curve("g").stderr, fit.curve("g").stderr
    )
    assert sid.load(tmp_path / "fit.jaxsid", model).validate(case.record).nrmse["a"] < 0.051
    fit.report(tmp_path / "fit.html")
    assert "nearest element" in (tmp_path / "fit.html").read_text()

    draws = fit.laplace(draws=500).samples["g"](x[::20])
    np.testing.assert_allclose(draws.std((0, 1)), fit.curve("g", x[::20]).stderr, rtol=0.25)
    with pytest.raises(sid.InputError, match="no unknown function"):
        fit.curve("c")


@pytest.mark.long
def test_a_function_that_the_model_never_calls_is_refused(cubic):
    case, _ = cubic
    with pytest.raises(sid.InputError, match="no effect"):
        sid.fit(
            el.oscillator(), case.record, {"m": 1.0, "c": 0.6, "k": 400.0, "g": sid.Smooth(0, 1)}
        )


@pytest.mark.long
def test_a_fitted_law_takes_back_its_linear_part_if_the_spring_is_fixed(cubic):
    case, _ = cubic
    parts = [*el.oscillator().elements, el.Learned("q", None, "g")]
    model = sid.Structure(parts, sensors={"a": el.Acceleration("q")})
    first = case.fit(is_alone=False)
    again = sid.fit(model, case.record, first.params | {"k": sid.Fixed(398.0)})
    curve = again.curve("g", case.visited)
    truth = 2 * case.visited + case.law.force(case.visited)
    assert np.mean(np.abs(curve.values - truth) < 2.5 * curve.stderr) > 0.9
