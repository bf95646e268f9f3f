"""Frequency responses: a model's, those estimated from records, and fits to them."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from rigs import responses as rig

import jaxsid as sid
from jaxsid import elements as el

F = np.linspace(0.1, 3, 300)
S = 2j * np.pi * F
TRUTH = {"m": 2.0, "c": 0.5, "k": 120.0}
START = {"m": 1.5, "c": 1.0, "k": 200.0}
RECEPTANCE = 1 / (2 * S**2 + 0.5 * S + 120)
MASS = el.oscillator("linear")


def noisy(values, name="q", seed=0, **options):
    noise = np.random.default_rng(seed).standard_normal((len(F), 2)) @ [1, 1j] / np.sqrt(2)
    values = values + 0.01 * np.abs(values).max() * noise
    return sid.FrequencyResponse(F, values, outputs=[name], inputs=["f"], **options)


def codes(fit):
    return {one.code for one in fit.diagnostics if one.level == "warning"}


def assert_found(fit, truth=TRUTH):
    for name, value in truth.items():
        assert abs(fit.params[name] - value) < 4 * fit.stderr[name] < 0.1 * value, name


def test_a_models_response_has_the_closed_form_of_each_sensor():
    found = sid.frequency_response(MASS, TRUTH, F)
    assert found.outputs == ("q", "v", "a") and found.inputs == ("f",)
    expected = RECEPTANCE[:, None] * S[:, None] ** np.arange(3)
    np.testing.assert_allclose(found.values[..., 0], expected, rtol=1e-9)
    resonance = sid.frequency_response(MASS, TRUTH, 60**0.5 / 2 / np.pi).values[0, 0, 0]
    assert np.angle(resonance, deg=True) == pytest.approx(-90)


def test_it_is_taken_about_the_equilibrium_and_has_derivatives():
    def sagging(t, x, u, p):
        return x[1], u[0] + p["g"] - 0.3 * x[1] - x[0] - x[0] ** 3

    model = sid.Model(sagging, states=["q", "v"], inputs=["f"], outputs=["q"])

    def static(g):
        return sid.frequency_response(model, {"g": g}, [0.0]).values[0, 0, 0].real

    # It rests at q = 1, where its stiffness is 4.
    assert jax.jit(jax.vmap(static))(jnp.array([0.0, 2.0])) == pytest.approx([1, 1 / 4])
    assert jax.grad(static)(2.0) == pytest.approx(-6 / 4**3)


@pytest.mark.long
def test_the_slopes_that_a_fit_uses_are_those_of_autodiff():
    params = TRUTH | {"lag": 0.01}
    data = sid.frequency_response(MASS.delayed({"a": "lag"}), params, F)
    np.testing.assert_allclose(data.values[:, 2, 0], RECEPTANCE * S**2 * np.exp(-0.01 * S))
    data = sid.FrequencyResponse(F, data.values, outputs=data.outputs, inputs=["f"], sigma=1e-3)
    fit = sid.fit(MASS.delayed({"a": "lag"}), data, START | {"lag": 0.0})

    def parts(z):
        p = dict(zip(params, z, strict=True))
        values = sid.frequency_response(MASS.delayed({"a": "lag"}), p, F).values.ravel()
        return jnp.concatenate([values.real, values.imag]) * np.sqrt(2) / 1e-3

    slopes = jax.jacfwd(parts)(jnp.array(list(params.values())))
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(slopes.T @ slopes), rtol=1e-3)


def test_a_band_and_missing_values_leave_lines_out():
    spoilt = np.where(F > 2, 1.0, np.where(np.arange(300) % 7, RECEPTANCE, np.nan))
    data = noisy(RECEPTANCE)
    data = sid.FrequencyResponse(
        F, data.values[:, 0, 0] - RECEPTANCE + spoilt, outputs=["q"], inputs=["f"]
    )
    fit = sid.fit(MASS, data, START, method=sid.ResponseError(band=(0, 2)))
    assert_found(fit)
    assert not fit.diagnostics
    assert fit.noise[0]["q/f"] == pytest.approx(0.01 * np.abs(RECEPTANCE).max(), rel=0.15)


@pytest.mark.parametrize("order", [1, 2])
def test_a_response_of_another_kind_is_not_taken_for_a_receptance(order):
    fit = sid.fit(MASS, noisy(RECEPTANCE * S**order), START)
    assert "poor_fit" in codes(fit) and "mobility" in str(fit)


def test_a_missing_mode_and_too_small_a_sigma_are_warned_of():
    second = 1 / (2 * S**2 + 0.5 * S + 400)
    assert "poor_fit" in codes(sid.fit(MASS, noisy(RECEPTANCE + second), START))
    assert "poor_fit" in codes(sid.fit(MASS, noisy(RECEPTANCE, sigma=1e-3), START))


def test_a_response_gives_the_mass_that_a_ring_down_and_a_mode_cannot():
    still = sid.Record(fs=20, inputs={"f": np.zeros(200)}, x0={"q": 1.0, "q.v": 0.0})
    decay = sid.signal.add_noise(sid.simulate(MASS, still, TRUTH), 0.02)
    mode = sid.Modes([60**0.5 / 2 / np.pi], frequency_sigma=0.01)
    fit = sid.fit(MASS, [decay, noisy(RECEPTANCE), mode], START)
    assert_found(fit)
    assert not codes(fit)


@pytest.mark.long
@pytest.mark.parametrize("noise", ["even", "proportional", "input", "hammer"])
def test_a_chain_is_found_from_poor_starts_with_intervals_that_cover(noise):
    chain = rig.chain()
    found, covered, warned = zip(*(rig.trial(chain, noise, seed) for seed in range(5)), strict=True)
    assert all(found) and np.mean(covered) > 0.8 and not any(warned)


@pytest.mark.long
def test_the_posterior_has_the_weights_of_the_fit_also_after_loading(tmp_path):
    errors = np.random.default_rng(0).standard_normal((len(F), 2)) @ [0.05, 0.05j]
    fit = sid.fit(MASS, response(values=RECEPTANCE * (1 + errors)), START)
    fit.save(tmp_path / "fit")
    for each in (fit, sid.load(tmp_path / "fit", MASS)):
        assert np.std(each.laplace().samples["k"]) == pytest.approx(fit.stderr["k"], rel=0.07)


def shaken(seed=0, size=2**15, pole=0.9):
    """Two correlated forces through two filters; and the filters' responses at any frequencies."""
    rng, filters = np.random.default_rng(seed), [([1.0], [1, -pole, 0.5]), ([0.5, 1], [1, 0.3])]
    f, g = np.array([[1, 0], [0.6, 1]]) @ rng.standard_normal((2, size))
    y = sum(scipy.signal.lfilter(*each, u) for each, u in zip(filters, (f, g), strict=True))
    outputs = {"y": y + 0.3 * rng.standard_normal(size)}

    def exact(at):
        return np.array([scipy.signal.freqz(*each, at, fs=100)[1] for each in filters]).T[:, None]

    return sid.Record(fs=100, inputs={"f": f, "g": g}, outputs=outputs), exact


def assert_errors_are_true(found, exact):
    ratios = np.abs(found.values - exact) / found.sigma
    assert np.sqrt(np.mean(ratios**2)) == pytest.approx(1, abs=0.1)


def test_random_records_with_two_inputs_give_true_errors():
    record, exact = shaken()
    found = sid.FrequencyResponse.from_records(record)
    assert found.inputs == ("f", "g")
    assert_errors_are_true(found, exact(found.frequencies))
    f, welch = sid.signal.frf(record, block=4096)
    np.testing.assert_allclose(found.values, welch[np.isin(f, found.frequencies)], rtol=1e-6)


def test_hammer_hits_get_no_window_and_true_errors():
    found = rig.measured("hammer", np.random.default_rng(0))
    used = found.frequencies < 72
    exact = np.where(used[:, None, None], rig.accelerance(found.frequencies), np.nan)
    ratios = np.abs(found.values - exact)[used] / found.sigma[used]
    assert np.sqrt(np.mean(ratios**2)) == pytest.approx(1, abs=0.05)


def test_periodic_records_keep_their_excited_lines():
    rng, lines = np.random.default_rng(0), np.arange(3, 400, 2)
    spectrum = np.zeros(513, complex)
    spectrum[lines] = np.exp(2j * np.pi * rng.uniform(size=len(lines)))
    u = np.tile(np.fft.irfft(spectrum), 7)
    y = scipy.signal.lfilter([1], [1, -0.9], u) + 1e-3 * rng.standard_normal(len(u))
    record = sid.Record(fs=1024, inputs={"f": u}, outputs={"y": y})[1024:]
    found = sid.FrequencyResponse.from_records(record, period=1024)
    assert found.frequencies == pytest.approx(lines)
    exact = scipy.signal.freqz([1], [1, -0.9], found.frequencies, fs=1024)[1]
    assert_errors_are_true(found, exact[:, None, None])


def test_leakage_is_warned_of_only_where_it_matters():
    rng = np.random.default_rng(0)
    [long] = rig.records([rng.standard_normal(2**17)], 160, rng)
    with pytest.warns(match="lines wide"):
        sid.FrequencyResponse.from_records(long, block=1024)
    [hit] = rig.records([np.pad([1.0], (10, 2**13))], 160, rng)
    with pytest.warns(match="not died away"):
        sid.FrequencyResponse.from_records(hit[:300])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert sid.FrequencyResponse.from_records(hit).sigma is None
        sid.FrequencyResponse.from_records(shaken()[0])


def response(frequencies=F, values=RECEPTANCE, outputs=("q",), **options):
    return sid.FrequencyResponse(frequencies, values, outputs=outputs, inputs=["f"], **options)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: response(values=np.abs(RECEPTANCE)), "not complex"),
        (lambda: response(F[::-1]), "rise"),
        (lambda: response(values=np.array([RECEPTANCE] * 2), outputs=["q", "v"]), "axes"),
        (lambda: response(sigma=0), "positive"),
        (lambda: sid.fit(MASS, response(outputs=["x"]), START), "output"),
        (lambda: sid.fit(MASS, response(), START, method=sid.ResponseError(band=(5, 6))), "Widen"),
        (lambda: sid.ResponseError(band=3), "two rising"),
        (lambda: sid.frequency_response(el.oscillator("linear", drive=None), TRUTH, F), "no input"),
        (lambda: sid.frequency_response(MASS, TRUTH | {"k": 0.0}, [0, 1]), "at 0 Hz"),
        (lambda: sid.FrequencyResponse.from_records(shaken()[0], window=None), "inputs apart"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(sid.InputError, match=message):
        call()


@pytest.mark.parametrize("phases", [1, 6])
@pytest.mark.parametrize("cubic", [0.0, 0.1])
def test_noise_is_told_from_distortion(phases, cubic):
    """For a Gaussian u of unit variance, u^3 less its linear part has the variance 6."""
    draw, lines, records = np.random.default_rng(0), np.arange(1, 512), []
    h = np.pad(1 / (1 + 0.05j * lines / 100 - (lines / 100) ** 2), 1)
    for _ in range(phases):
        u = np.fft.irfft(np.pad(np.exp(2j * np.pi * draw.random(511)), 1))
        u /= u.std()
        y = np.tile(np.fft.irfft(h * np.fft.rfft(u)) + cubic * u**3, 4)
        y += 0.1 * draw.standard_normal(len(y))
        records.append(sid.Record(fs=100, inputs={"f": np.tile(u, 4)}, outputs={"q": y}))
    found = sid.signal.distortion(records, 1024)
    assert np.linalg.norm(found.noise) == pytest.approx(0.1, rel=0.05)
    assert np.linalg.norm(found.distortion) == pytest.approx(cubic * 6**0.5, rel=0.2, abs=0.03)


@pytest.mark.parametrize("ground", [0.0, 50.0], ids=["free", "held"])
def test_a_chains_responses_and_their_derivatives_match_numpys(ground):
    """A free chain's poles coincide at zero, so it cannot go through its modes."""
    names, f = [f"x{i}" for i in range(5)], np.linspace(0.05, 4, 80)
    parts = [el.Mass(name, 1.0) for name in names] + [el.Force("x0", "f")]
    for a, b in itertools.pairwise(names):
        parts += [el.Spring(a, b, "k"), el.Damper(a, b, 0.3)]
    parts += [el.Spring("x0", None, ground)] * bool(ground)
    model = sid.Structure(parts, sensors={"y": el.Displacement("x4")}, allow_rigid=True)

    def exact(k):
        links, s = np.diff(np.eye(5), axis=0), 2j * np.pi * f[:, None, None]
        dynamic = s**2 * np.eye(5) + (k + 0.3 * s) * (links.T @ links)
        return np.linalg.inv(dynamic + np.diag([ground, 0, 0, 0, 0]))[:, 4, 0]

    def power(k):
        return (abs(sid.frequency_response(model, {"k": k}, f).values) ** 2).sum()

    found = sid.frequency_response(model, {"k": 100.0}, f).values.ravel()
    np.testing.assert_allclose(found, exact(100.0), rtol=1e-8)
    below, at, above = ((abs(exact(k)) ** 2).sum() for k in (99.999, 100.0, 100.001))
    assert jax.grad(power)(100.0) == pytest.approx((above - below) / 0.002, rel=1e-5)
    assert jax.hessian(power)(100.0) == pytest.approx((above - 2 * at + below) / 1e-6, rel=0.01)
