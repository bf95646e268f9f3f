import jax.numpy as jnp
import numpy as np
import pytest
import yuen_beck
from rigs.cases import assert_within, codes, note
from scipy.integrate import quad
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.signal import lsim
from scipy.stats import expon

import jaxsid as sid
from jaxsid import elements as el
from jaxsid._methods.spectral.linearize import yielding_equivalent

WHITE = {"f": sid.WhiteNoise("psd")}
P = {"m": sid.Fixed(1.0), "c": 0.6, "k": 40.0, "psd": 3.0}


def stationary(a, b, dt, samples, count, seed=0):
    """States (record, sample, state) under white noise of density 1, by exact discretisation."""
    draw, step = np.random.default_rng(seed), expm(a * dt)
    covariance = solve_continuous_lyapunov(a, -np.outer(b, b) / 2)
    kicks = draw.multivariate_normal(
        0 * b, covariance - step @ covariance @ step.T, (samples, count)
    )
    x, found = draw.multivariate_normal(0 * b, covariance, count), []
    for kick in kicks:
        found.append(x := x @ step.T + kick)
    return np.stack(found, axis=1)


def oscillator(dt, samples, count, psd=3.0, seed=0):
    return stationary(
        np.array([[0, 1], [-40, -0.6]]), np.array([0, np.sqrt(psd)]), dt, samples, count, seed
    )


def expected(model, record, params, method):
    objective = sid.objective(model, record, params, method=method)
    term = objective._problem.terms[0]
    return np.asarray(term.source.pure().spectrum(objective._problem.parameters.start))


def mean_periodogram(y, dt):
    lines = np.fft.rfft(y, axis=1)[:, 1 : (y.shape[1] + 1) // 2]
    return 2 * dt / y.shape[1] * np.einsum("rki,rkj->kij", lines, lines.conj()) / len(y)


def assert_spectra_agree(found, exact, tolerance):
    size = np.sqrt(np.einsum("kii,kjj->kij", exact, exact).real)
    assert np.abs((found - exact) / size).max() < tolerance


@pytest.mark.parametrize(("dt", "samples"), [(0.05, 16), (0.7, 33), (0.05, 200)])
def test_expected_spectrum_with_leakage_and_aliasing(dt, samples):
    x = oscillator(dt, samples, 20000)
    record = sid.Record(dt=dt, outputs={"q": x[0, :, 0], "v": x[0, :, 1]})
    found = expected(el.oscillator(), record, P, sid.Spectral(WHITE, band=(0, np.inf)))
    assert_spectra_agree(found, mean_periodogram(x, dt), 0.03)


@pytest.mark.long
def test_kanai_tajimi_three_ways():
    w, zeta, dt = 2 * np.pi * 1.5, 0.4, 0.02
    a = np.array(
        [
            [0, 1, 0, 0],
            [-40, -0.6, w**2, 2 * zeta * w],
            [0, 0, 0, 1],
            [0, 0, -(w**2), -2 * zeta * w],
        ]
    )
    x = stationary(a, np.array([0, 0, 0, np.sqrt(3)]), dt, 128, 20000)
    y = np.stack([x[..., 0], -40 * x[..., 0] - 0.6 * x[..., 1]], axis=-1)
    record, model = (
        sid.Record(dt=dt, outputs={"q": y[0, :, 0], "a": y[0, :, 1]}),
        el.oscillator(drive="base"),
    )

    def own(f, p):
        return (
            p["psd"]
            * jnp.abs(
                (w**2 + 4j * jnp.pi * zeta * w * f)
                / (w**2 - (2 * jnp.pi * f) ** 2 + 4j * jnp.pi * zeta * w * f)
            )
            ** 2
        )

    soil, exact = sid.KanaiTajimi("psd", 1.5, zeta), mean_periodogram(y, dt)[:25]
    for excitation, options, tolerance in [
        (soil, {}, 0.03),
        (sid.CustomSpectrum(own), {}, 0.03),
        (soil, {"spectrum": "simulate", "simulations": 4000}, 0.1),
    ]:
        method = sid.Spectral({"ag": excitation}, band=(0, 9.8), **options)
        assert_spectra_agree(expected(model, record, P, method), exact, tolerance)


def test_one_channel_and_segment_give_the_exponential_likelihood():
    y = oscillator(0.1, 101, 1)[..., :1]
    record, method = (
        sid.Record(dt=0.1, outputs={"q": y[0, :, 0]}, sigma={"q": 0.02}),
        sid.Spectral(WHITE, band=(0, 5)),
    )
    mean = expected(el.oscillator(), record, P, method)[:, 0, 0].real + 0.2 * 0.02**2
    objective = sid.objective(el.oscillator(), record, P, method=method)
    exact = expon.logpdf(mean_periodogram(y, 0.1)[:, 0, 0].real, scale=mean).sum()
    assert objective.log_likelihood(objective.init) == pytest.approx(exact - 50 * np.log(np.pi))


@pytest.mark.long
def test_records_of_different_length_rate_and_level_with_correlated_noise():
    records, noise = [], np.array([[0.03, 0], [0.16, 0.12]])
    for seed, (dt, samples, psd) in enumerate([(0.05, 12000, 3.0), (0.1, 5000, 12.0)]):
        y = (
            oscillator(dt, samples, 1, psd, seed)[0]
            + np.random.default_rng(9 + seed).standard_normal((samples, 2)) @ noise.T
        )
        records.append(sid.Record(dt=dt, outputs={"q": y[:, 0], "v": y[:, 1]}))
    start = P | {"c": 1.0, "k": 50.0, "psd": sid.Param(5.0, per_record=True)}
    fit = sid.fit(
        el.oscillator(),
        records,
        start,
        method=sid.Spectral(WHITE, segments=4, correlated_noise=True),
    )
    assert fit.converged and not fit.diagnostics
    assert_within(fit, {"c": 0.6, "k": 40})
    np.testing.assert_allclose(fit.params["psd"], [3, 12], rtol=0.2)
    assert fit.noise[0]["q"] == pytest.approx(0.03, rel=0.1)
    assert np.median(fit.laplace().noise[0]["correlation of q and v"]) == pytest.approx(
        0.8, abs=0.1
    )


@pytest.mark.long
def test_an_accelerometer_on_the_driven_mass():
    t = np.arange(60000) / 100
    a = lsim(
        ([1, 0, 0], [1, 0.6, 40]),
        np.random.default_rng(0).standard_normal(len(t)) * np.sqrt(150),
        t,
    )[1]
    record = sid.signal.add_noise(sid.signal.decimate(sid.Record(t=t, outputs={"a": a}), 4), 0.05)
    fit = sid.fit(el.oscillator(), record, P | {"k": 30.0}, method=sid.Spectral(WHITE))
    assert_within(fit, {"c": 0.6, "k": 40, "psd": 3})


@pytest.mark.long
def test_short_linear_records_are_covered():
    y = oscillator(0.1, 600, 60)[..., 0] + 0.02 * np.random.default_rng(1).standard_normal(
        (60, 600)
    )
    fits = [
        sid.fit(
            el.oscillator(),
            sid.Record(dt=0.1, outputs={"q": q}),
            P,
            method=sid.Spectral(WHITE, band=(0, 4)),
        )
        for q in y
    ]
    for name in ("c", "k", "psd"):
        assert sum(low < P[name] < high for low, high in (fit.interval(name) for fit in fits)) >= 52


def test_elastoplastic_linearisation():
    stiffness = float(yielding_equivalent(16.0, 1.0, 0.6029, 1.0)[0])
    damping = float(yielding_equivalent(16.0, 1.0, 0.6029, 0.6029 * np.sqrt(stiffness))[1])
    assert (round(stiffness, 3), round(damping, 4)) == (13.944, 0.5511)
    softening = quad(
        lambda z: (z**-3 + 0.125 / z) * np.sqrt(z - 1) * np.exp(-0.125 * z**2), 1, np.inf
    )[0]
    assert yielding_equivalent(1.0, 1.0, 2.0, 1.0)[0] == pytest.approx(
        1 - 8 / np.pi * softening, rel=1e-6
    )


def test_linearisation_of_a_chain_balances_its_own_covariance():
    links, k3 = np.array([[1.0, 0], [-1, 1]]), np.array([30.0, 50])
    stretch = np.zeros(2)
    for _ in range(200):
        k = links.T @ np.diag(40 + 3 * k3 * stretch) @ links
        a = np.block([[np.zeros((2, 2)), np.eye(2)], [-k, -0.6 * np.eye(2)]])
        stretch = (
            stretch
            + np.diag(
                links @ solve_continuous_lyapunov(a, -np.diag([0, 0, 0, 1.5]))[:2, :2] @ links.T
            )
        ) / 2
    record, more = (
        sid.Record(dt=0.1, outputs={"x2": oscillator(0.1, 64, 1)[0, :, 0]}),
        [el.Rayleigh(0.6), el.Force("x2", "f")],
    )
    cubic = el.shear_building(
        [1, 1], [40, 40], more=[*more, el.Cubic("x1", None, 30), el.Cubic("x2", "x1", 50)]
    )
    linear = el.shear_building([1, 1], 40 + 3 * k3 * stretch, more=more)
    found, exact = (
        expected(model, record, {"psd": 3.0}, sid.Spectral(WHITE, spectrum=way))
        for model, way in ((cubic, "linearize"), (linear, "exact"))
    )
    assert_spectra_agree(found, exact, 1e-5)


@pytest.mark.long
def test_example_1_by_linearisation():
    structure, sets, _, start, options = yuen_beck.duffing(4)
    method = sid.Spectral(spectrum="linearize", errors="hessian", **options)
    fits = [sid.fit(structure, data, start, method=method) for data in sets[:2]]
    for name, printed in {"c": 0.0108, "k": 0.0463, "k3": 0.1295}.items():
        assert np.mean([fit.stderr[name] for fit in fits]) == pytest.approx(printed, rel=0.25)
    alone = sid.fit(
        structure,
        sets[0][0],
        start | {"psd": 0.1},
        method=sid.Spectral(spectrum="linearize", **options),
    )
    assert {"k", "k3"} == set(
        note(alone, "unidentifiable").params
    ) and "biased_by_linearization" in codes(alone)


@pytest.mark.long
@pytest.mark.parametrize(
    ("number", "spectrum"),
    [("1", "auto"), ("2", "linearize"), ("2", "auto"), ("3", "auto"), ("4", "auto")],
)
def test_the_papers_examples(number, spectrum):
    fit, truth = yuen_beck.run(number, spectrum)
    assert fit.converged and "poor_fit" not in codes(fit)
    assert_within(fit, truth)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("needs a linear model", {"excitation": WHITE, "spectrum": "exact"}),
        ("no input.*'g'", {"excitation": {"g": sid.WhiteNoise(1)}}),
        ("holds 0 lines", {"excitation": WHITE, "band": (50, 60)}),
        ("p\\['level'\\]", {"excitation": {"f": sid.WhiteNoise("level")}}),
    ],
)
def test_mistakes_are_explained(message, options):
    record = sid.Record(dt=0.1, outputs={"q": oscillator(0.1, 64, 1)[0, :, 0]})
    with pytest.raises(sid.InputError, match=message):
        sid.fit(el.oscillator("duffing"), record, P | {"k3": 0.0}, method=sid.Spectral(**options))


@pytest.mark.long
def test_a_joint_that_hardly_slips_is_linearised_as_its_stiffness():
    record = sid.Record(fs=10, outputs={"q": oscillator(0.1, 500, 1)[0, :, 0]})
    method = sid.Spectral(WHITE, spectrum="linearize")
    linear = el.oscillator()
    jointed = sid.Structure([*linear.elements, el.Iwan("q", None, 10.0, 30.0, chi=1.0, sliders=3)])
    ours = expected(jointed, record, P | {"k": 30.0}, method)
    np.testing.assert_allclose(ours, expected(linear, record, P, sid.Spectral(WHITE)), rtol=0.02)
