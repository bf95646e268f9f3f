"""A fault of the measuring chain is named, with its channel and size, and its remedy works."""

import re

import numpy as np
import pytest
from linear_rigs import (
    FRAME,
    MASS,
    STOREYS,
    blow,
    dynamic_stiffness,
    frame_hit,
    on_a_shaker,
    one_mode,
    random_force,
    through,
)
from rigs.cases import assert_within, near, noisy, note
from rigs.trials import warnings_of

import jaxsid as sid


def as_kind(record, kind, band):
    """The data and the method."""
    if kind == "response":
        return sid.FrequencyResponse.from_records([record]), sid.ResponseError(band=band)
    return sid.find_modes(record, band=band) if kind == "modes" else record, None


@pytest.mark.parametrize("gain", [-1.0, 1.1])
@pytest.mark.parametrize("kind", ["record", "response", "modes"])
@pytest.mark.long
def test_a_sensors_sign_or_gain_is_named_with_its_factor(kind, gain):
    data, method = as_kind(frame_hit([1, gain, 1]), kind, (2, 35))
    fit = sid.fit(FRAME, data, near(STOREYS, 1.04), method=method)
    assert warnings_of(fit) - {"not_converged"} == {"sensor"}, fit
    factor = re.match(r"'a2' seems to read (\S+) times", note(fit, "sensor").message)[1]
    assert float(factor) == pytest.approx(gain, rel=0.02)


@pytest.mark.parametrize("kind", ["record", "response", "modes"])
def test_true_sensors_get_no_warning(kind):
    data, method = as_kind(frame_hit([1, 1, 1]), kind, (2, 35))
    fit = sid.fit(FRAME, data, near(STOREYS, 1.04), method=method)
    assert not warnings_of(fit), fit
    assert_within(fit, STOREYS)


SLOW, CORNER = one_mode(3, 0.02), 0.5


def coupled_hit():
    def transfer(s):
        return s**2 / dynamic_stiffness(SLOW, s) * s / (s + 2 * np.pi * CORNER)

    force = blow(4096)
    a = noisy(through(transfer, force, 64), 0.03, 0)
    return sid.Record(fs=64, inputs={"f": force}, outputs={"a": a}, x0="rest")


@pytest.mark.parametrize("kind", ["record", "response"])
@pytest.mark.long
def test_ac_coupling_is_named_and_can_be_fitted(kind):
    data, method = as_kind(coupled_hit(), kind, (1, 8))
    fit = sid.fit(MASS, data, near(SLOW, 1.07), method=method)
    assert warnings_of(fit) == {"sensor"}, fit
    assert "model.filtered(highpass={'a': 'corner'})" in note(fit, "sensor").message
    model = MASS.filtered(highpass={"a": "corner"})
    mended = sid.fit(model, data, fit.params | {"corner": 0.4}, method=method)
    assert not warnings_of(mended), mended
    assert_within(mended, SLOW | {"corner": CORNER})


def test_ac_coupling_is_still_named_once_a_lag_is_fitted():
    fit = sid.fit(MASS.delayed({"a": "lag"}), coupled_hit(), near(SLOW, 1.07) | {"lag": 0.0})
    assert "delay" not in warnings_of(fit), fit
    assert "highpass={'a'" in note(fit, "sensor").message


def test_a_mode_near_half_the_rate_needs_the_band_limited_hold_and_says_so():
    truth, force = one_mode(2320, 0.01), random_force(1024, 0.47, 0)
    q = through(lambda s: 1 / dynamic_stiffness(truth, s), force, 6400, periods=1)
    record = sid.Record(fs=6400, inputs={"f": force}, outputs={"q": noisy(q, 0.05, 1)})
    plain = sid.fit(MASS, record, truth)
    assert plain.params["m"] < 0.95
    assert "hold='bandlimited'" in note(plain, "sensor").message
    assert_within(plain, truth)
    mended = sid.fit(MASS, record.replace(hold="bandlimited"), truth)
    assert not warnings_of(mended), mended
    assert_within(mended, truth)
    assert mended.stderr["m"] < 0.005


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 10, 20])
@pytest.mark.parametrize("fs", [128, 512])
def test_the_filter_on_a_shaker_is_within_its_errors_and_has_the_accelerometers_noise(fs, seed):
    truth = one_mode(20, 0.005)
    record, noise = on_a_shaker(truth, fs, seed)
    fit = sid.fit(MASS, record, near(truth, 1.08), method=sid.FilterError())
    assert_within(fit, truth)
    assert fit.noise[0]["a"] == pytest.approx(noise, rel=0.06)
