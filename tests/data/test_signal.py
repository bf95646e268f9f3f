import numpy as np
import pytest
import scipy.signal

import jaxsid as sid
from jaxsid import signal

T = np.arange(4000) / 200


def sine(f):
    return np.sin(2 * np.pi * f * T)


def one(y, **options):
    return sid.Record(t=T, outputs={"y": y}, **options)


def test_filters_keep_their_band_without_shifting_it():
    record = one(sine(0.3) + sine(5) + sine(70), inputs={"u": sine(70)}, sigma={"y": 1})
    low = signal.lowpass(record, 20)
    np.testing.assert_allclose(low.outputs["y"][:-100], (sine(0.3) + sine(5))[:-100], atol=1e-3)
    assert np.abs(low.inputs["u"][:-100]).max() < 1e-3 and low.sigma == {}
    np.testing.assert_allclose(
        signal.bandpass(record, 1.5, 20).outputs["y"][:-600], sine(5)[:-600], atol=2e-3
    )
    high = signal.highpass(one(sine(0.3) + sine(5)), 1.5).outputs["y"]
    np.testing.assert_allclose(high[:-600], sine(5)[:-600], atol=2e-3)
    slow = signal.decimate(record, 4)
    assert slow.fs == pytest.approx(50) and len(slow) == 1000
    np.testing.assert_allclose(
        slow.outputs["y"][:-100], (sine(0.3) + sine(5))[::4][:-100], atol=1e-3
    )
    with pytest.raises(sid.InputError, match="below half the sampling rate"):
        signal.lowpass(record, 100)


def test_detrend_differentiate_integrate_and_resample():
    np.testing.assert_allclose(
        signal.detrend(one(sine(5) + 3 * T + 1)).outputs["y"],
        scipy.signal.detrend(sine(5)),
        atol=1e-10,
    )
    record = signal.integrate(
        signal.differentiate(one(sine(2), units={"y": "m"}), "y", "v"), "v", "back"
    )
    np.testing.assert_allclose(record.outputs["v"], 4 * np.pi * np.cos(4 * np.pi * T), atol=1e-6)
    np.testing.assert_allclose(record.outputs["back"], sine(2), atol=1e-6)
    assert record.units["v"] == "m/s"
    with pytest.raises(sid.InputError, match="already has"):
        signal.differentiate(record, "y", "v")
    kept = np.arange(4000) % 7 != 3
    gappy = sid.Record(t=T[kept], outputs={"y": sine(2)[kept]})
    np.testing.assert_allclose(signal.resample(gappy).outputs["y"], sine(2), atol=1e-5)
    with pytest.raises(sid.InputError, match=r"evenly spaced.*resample"):
        signal.lowpass(gappy, 10)


def test_noise_is_a_share_of_the_rms_and_repeats_with_its_seed():
    def noise(**options):
        return signal.add_noise(one(3 * sine(5)), 0.2, **options).outputs["y"] - 3 * sine(5)

    assert noise().std() == pytest.approx(0.6 / np.sqrt(2), rel=0.04)
    assert np.abs(noise(kind="uniform")).max() == pytest.approx(0.6 / np.sqrt(2), rel=0.002)
    assert np.array_equal(noise(seed=3), noise(seed=3)) and not np.array_equal(
        noise(seed=3), noise()
    )
    assert abs(np.corrcoef(noise(), np.random.default_rng(0).standard_normal(4000))[0, 1]) < 0.1


def test_a_sines_density_integrates_to_its_power():
    f, density = signal.psd(one(3 * sine(12.3)), "y")
    assert np.trapezoid(density, f) == pytest.approx(4.5, rel=1e-3)


def test_estimates_agree_with_scipy_and_receptance_lags_at_resonance():
    t, draw, w = np.arange(60000) / 200, np.random.default_rng(0), 2 * np.pi * 5
    u = draw.standard_normal(len(t))
    y = scipy.signal.lsim(([1], [1, 0.1 * w, w**2]), u, t)[1] + 1e-4 * draw.standard_normal(len(t))
    record, peer = sid.Record(t=t, inputs={"u": u}, outputs={"y": y}), {"fs": 200, "nperseg": 2000}
    uu, yy, uy = (
        scipy.signal.welch(u, **peer)[1],
        scipy.signal.welch(y, **peer)[1],
        scipy.signal.csd(u, y, **peer)[1],
    )
    np.testing.assert_allclose(signal.psd(record, "y", block=2000)[1], yy)
    np.testing.assert_allclose(signal.csd(record, "u", "y", block=2000)[1], uy)
    np.testing.assert_allclose(
        signal.coherence(record, block=2000)[1][:, 0], scipy.signal.coherence(u, y, **peer)[1]
    )
    np.testing.assert_allclose(
        signal.frf(record, block=2000, estimator="H2")[1][:, 0, 0], yy / uy.conj()
    )
    f, response = signal.frf(record, block=2000)
    np.testing.assert_allclose(response[:, 0, 0], uy / uu)
    assert f[50] == pytest.approx(5) and np.angle(response[50, 0, 0], deg=True) == pytest.approx(
        -90, abs=2
    )
    other = draw.standard_normal(len(t))
    mixed = sid.Record(
        t=t, inputs={"a": u, "b": 1e6 * (u + other)}, outputs={"y": 5 * u + 3 * other}
    )
    np.testing.assert_allclose(signal.frf(mixed)[1][:, 0] / [2, 3e-6], 1, rtol=1e-4)
