"""Modes of ambient records with the faults of real ones, and of records that only look ambient."""

import re
import tracemalloc

import numpy as np
import pytest
from rigs import ambient as rig
from rigs import responses as response_rig
from rigs.cases import codes, note
from scipy import signal

import jaxsid as sid
from jaxsid._analysis.modal.ambient import analyse_ambient
from jaxsid._analysis.modal.ambient.bands import Spectrum, Zoom
from jaxsid._analysis.modal.ambient.bins import Bins
from jaxsid._analysis.modal.ambient.innovations import InnovationFit, maximise_likelihood
from jaxsid._analysis.modal.ambient.subspace import realizations
from jaxsid._analysis.modal.poles import mac
from jaxsid._analysis.modal.pooling import pool_modes
from jaxsid._analysis.modal.request import INTERRUPTED, Request
from jaxsid._analysis.modal.ring_downs import free_decay
from jaxsid._core.progress import Progress
from jaxsid._data.overload import clipped_samples

EVERYTHING = (0.0, np.inf)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def assert_true_modes(modes, frequencies=rig.FREQUENCIES, damping=rig.DAMPING):
    assert len(modes) == len(frequencies)
    assert np.abs((modes.frequencies - frequencies) / modes.frequency_sigma).max() < 3.5
    assert np.abs((modes.damping - damping) / modes.damping_sigma).max() < 3.5


def least_mac(modes):
    shapes = np.array(list(modes.complex_shapes.values())).T
    return min(mac(found, true) for found, true in zip(shapes, rig.SHAPES, strict=True))


@pytest.mark.parametrize(
    "make",
    [
        rig.clean,
        rig.gusty,
        lambda rng: rig.clean(rng, 3000),
        lambda rng: rig.clean(rng, channels=1),
    ],
    ids=["long", "gusty", "short", "one sensor"],
)
def test_a_sound_record_gives_its_modes_without_a_remark(make, rng):
    modes = sid.find_modes(make(rng))
    assert_true_modes(modes)
    assert not modes.diagnostics


@pytest.mark.parametrize("ppm", [(0, 0, 30, 0), (-80, 0, 0, 0), (0, 300, 0, -20)])
def test_drifting_clocks_are_named_and_corrected(ppm, rng):
    modes = sid.find_modes(rig.drifting_clocks(rng, ppm))
    assert_true_modes(modes)
    assert least_mac(modes) > 0.9995
    message = note(modes, "delay").message
    assert re.findall(r"'(\w)'", message) == [n for n, x in zip(rig.NAMES, ppm, strict=True) if x]
    rates = [float(rate) for rate in re.findall(r"[-+][\d.]+", message)]
    np.testing.assert_allclose(rates, [x for x in ppm if x], atol=0.5)


def test_strong_gusts_make_no_false_modes(rng):
    modes = sid.find_modes(rig.clean(rng, level=np.exp(1.5 * rig.slow_noise(rng, 8))))
    assert_true_modes(modes)


def test_a_sensors_drift_does_no_harm(rng):
    y = rig.noisy(rng, rig.motion(rng)) + np.linspace(0, 200, rig.SAMPLES)[:, None]
    assert_true_modes(sid.find_modes(rig.record(y)))


def test_a_dead_sensor_and_tones_of_their_own_are_no_drifting_clock(rng):
    y, t = rig.noisy(rng, rig.motion(rng)), np.arange(rig.SAMPLES) / rig.FS
    y[:, 0] = rng.standard_normal(len(t))
    y[:, 1:3] += np.sin(2 * np.pi * np.outer(t, [20, 20.002]))
    assert "delay" not in codes(sid.find_modes(rig.record(y)))


@pytest.mark.parametrize("wander", [0.001, 0.003, 0.01])
def test_the_orders_of_a_wandering_machine_are_tones(wander, rng):
    modes = sid.find_modes(rig.machine(rng, wander, size=1))
    assert_true_modes(modes)
    assert codes(modes) == {"tone"}
    named = [float(f) for f in re.findall(r"\d+\.\d+", note(modes, "tone").message)]
    np.testing.assert_allclose(named, [5.3, 10.6, 15.9], rtol=wander)


def test_an_order_on_top_of_a_mode_is_warned_of(rng):
    modes = sid.find_modes(rig.machine(rng, 0.01, speed=8.3 / 2, orders=(1, 2), size=1))
    assert len(modes) == 3
    [warning] = [one for one in modes.diagnostics if one.level == "warning"]
    assert warning.code == "tone"
    assert float(re.search(r"at (\S+) Hz", warning.message)[1]) == pytest.approx(8.3, rel=0.005)


@pytest.mark.parametrize("kind", rig.FILTERS)
def test_a_filter_moves_no_mode(kind, rng):
    modes = sid.find_modes(rig.filtered(rng, kind))
    assert_true_modes(modes)
    assert [one.level for one in modes.diagnostics] == ["note"]
    assert "filter" in modes.diagnostics[0].message


@pytest.mark.parametrize("kind", rig.FILTERS)
def test_a_filters_corner_is_no_mode(kind, rng):
    with pytest.raises(sid.InputError, match="No mode"):
        sid.find_modes(rig.filtered(rng, kind, rng.standard_normal((rig.SAMPLES, 4))))


def test_the_band_ends_at_the_roll_off_of_decimate(rng):
    record = rig.decimated(rng)
    assert 15 < analyse_ambient(record, Request(EVERYTHING), "").band[1] < 16.5
    assert_true_modes(sid.find_modes(record))


def test_steeply_falling_displacements_keep_every_mode(rng):
    """The far end of a chain, whose spectrum falls by 200 dB a decade beyond the modes."""
    f = np.fft.rfftfreq(2**16, 1 / 400)[1:]
    receptance = response_rig.accelerance(f)[:, 3:, 0] / (2 * np.pi * f[:, None]) ** 2
    force = np.fft.rfft(rng.standard_normal(2**16))[1:, None]
    y = np.fft.irfft(np.pad(receptance * force, ((1, 0), (0, 0))), axis=0)
    analysis = analyse_ambient(rig.record(rig.noisy(rng, y, 1e-4), 400), Request(EVERYTHING), "")
    assert analysis.band[1] > 199


def test_a_faint_last_mode_on_a_slope_is_no_filter(rng):
    s, w = 2j * np.pi * np.fft.rfftfreq(2**15, 1 / rig.FS)[:, None], 2 * np.pi * np.array([2, 5, 7])
    receptance = np.prod(1 / (s**2 + 0.1 * w * s + w**2), axis=1)
    y = np.fft.irfft(receptance * np.fft.rfft(rng.standard_normal(2**15)))[:, None]
    assert (
        analyse_ambient(rig.record(rig.noisy(rng, y, 1e-4)), Request(EVERYTHING), "").band[1] > 24
    )


@pytest.mark.parametrize("channels", [1, 4])
@pytest.mark.parametrize("fall", [0.02, 0.05])
def test_a_drifting_mode_stays_one_and_its_errors_hold(fall, channels, rng):
    modes = sid.find_modes(rig.warming(rng, fall, channels))
    assert_true_modes(modes)
    remark = note(modes, "nonstationary")
    assert remark.level == "warning"
    stated = re.search(r"deviation of (.*?)%", remark.message)[1].split(", ")
    assert float(stated[-1]) == pytest.approx(100 * fall / np.sqrt(12), rel=0.3)


def test_a_frequency_that_steps_is_one_mode(rng):
    factor = np.where(np.arange(rig.SAMPLES) < rig.SAMPLES // 2, 1.015, 0.985)
    modes = sid.find_modes(rig.clean(rng, factor=factor, damping=0.004))
    assert_true_modes(modes, damping=0.004)


@pytest.mark.parametrize("shapes", [np.ones((2, 1)), rig.SHAPES[[0, 0]]], ids=["one", "four"])
def test_two_steady_modes_of_one_shape_stay_two(shapes, rng):
    motions = np.transpose([rig.coordinate(rng, f, damping=0.004) for f in (8.0, 8.3)])
    modes = sid.find_modes(rig.record(rig.noisy(rng, motions @ shapes)))
    assert_true_modes(modes, np.array([8.0, 8.3]), 0.004)
    assert "nonstationary" not in codes(modes)


def test_a_peak_that_shows_only_once_is_doubtful(rng):
    passing = np.abs(np.arange(rig.SAMPLES) / rig.SAMPLES - 0.4) < 0.04
    visitor = rig.coordinate(rng, 11.5, level=1.0 * passing)
    y = rig.motion(rng) + 0.3 * np.outer(visitor, [1, -1, 1, -1])
    modes = sid.find_modes(rig.record(rig.noisy(rng, y)))
    assert_true_modes(modes)
    assert "only one time" in note(modes, "nonstationary").message


@pytest.mark.parametrize(
    "sizes", [(1, 0.8, 0.6), (0.6, 1, 0.9, 0.5, 0.2), (1, 0.1)], ids=["three", "five", "faint"]
)
def test_footfalls_are_not_one_ring_down(sizes, rng):
    times = 1 + 0.53 * np.arange(len(sizes))
    modes = sid.find_modes(rig.footfalls(rng, times, sizes, seconds=20), band=(3, 20))
    assert_true_modes(modes, np.array([7.8]), 0.03)


def test_footfalls_all_along_a_record_are_ambient(rng):
    times = np.cumsum(rng.uniform(0.5, 8, 6))
    modes = sid.find_modes(rig.footfalls(rng, times, np.ones(6), seconds=40), band=(3, 20))
    assert_true_modes(modes, np.array([7.8]), 0.03)
    assert "nonstationary" not in codes(modes)


@pytest.mark.parametrize(
    "motion",
    [
        lambda t: np.exp(-0.3 * t) * (np.sin(40 * t) + np.sin(42 * t)),
        lambda t: np.exp(-0.4 * t) * np.sin(40 * t) + 0.05 * np.sin(157 * t),
        lambda t: np.exp(-0.3 * t) * np.sin(40 * t - 15 * np.exp(-0.6 * t)),
        lambda t: np.maximum(1 - t / 10, 0) * np.sin(40 * t),
    ],
    ids=["beats", "hum", "hardening", "friction"],
)
def test_a_true_ring_down_is_kept_whole(motion, rng):
    t = np.arange(1600) / 100
    record = rig.record(rig.noisy(rng, motion(t)[:, None], 0.01), 100)
    assert len(free_decay(record, EVERYTHING).t) == len(t)


def test_a_slow_sweep_is_clipped_only_if_it_is():
    t = np.arange(200 * 128) / 128
    sweep = signal.chirp(t, 4, 200, 24, phi=-90)
    assert np.sum(sweep == 1) >= 5
    assert not clipped_samples(sweep).any()
    np.testing.assert_array_equal(clipped_samples(sweep.clip(max=0.98)), sweep >= 0.98)


def asked_poles(record, *near):
    poles = analyse_ambient(record, Request(EVERYTHING, near=near), "").poles
    return sorted((pole for pole in poles if pole.is_asked), key=lambda pole: pole.frequency)


def test_near_marks_the_modes_asked_for(rng):
    poles = asked_poles(rig.clean(rng), 3.0, 14.9)
    errors = [
        (p.frequency - f) / p.frequency_sigma for p, f in zip(poles, (3.1, 14.6), strict=True)
    ]
    assert np.abs(errors).max() < 3.5


def test_near_fits_a_pole_where_there_is_none_and_it_stays_there(rng):
    true, spare = asked_poles(rig.clean(rng), 8.3, 11.0)
    assert abs(true.frequency - 8.3) < 3.5 * true.frequency_sigma
    assert spare.frequency == pytest.approx(11, rel=0.03)
    assert spare.support < 1


def test_near_works_on_noise_alone(rng):
    poles = asked_poles(rig.record(rng.standard_normal((4000, 2))), 7.0, 7.0)
    np.testing.assert_allclose([pole.frequency for pole in poles], [7, 7], rtol=0.03)


def test_near_twice_gives_a_pair_that_spans_both_shapes(rng):
    motions = np.transpose([rig.coordinate(rng, 8.3) for _ in range(2)])
    poles = asked_poles(rig.record(rig.noisy(rng, motions @ rig.SHAPES[:2])), 8.3, 8.3)
    plane = np.linalg.qr(np.transpose([pole.shape for pole in poles]))[0]
    lengths = np.linalg.norm(rig.SHAPES[:2] @ plane, axis=1)
    np.testing.assert_allclose(lengths, np.linalg.norm(rig.SHAPES[:2], axis=1), rtol=1e-3)


def test_near_beyond_the_record_is_refused(rng):
    with pytest.raises(sid.InputError, match="`near` holds 40 Hz"):
        asked_poles(rig.clean(rng, 3000), 3.1, 40)


def test_asked_poles_are_pooled_however_poorly_they_agree(rng):
    tests = [asked_poles(rig.clean(rng, 6000), 3.1, 11.0) for _ in range(3)]
    assert [pole.is_asked for pole in pool_modes(tests, np.ones(4))] == [True, True]


class Impatient(Progress):
    """Presses Ctrl-C when a stage is shown."""

    def __init__(self, stage):
        super().__init__()
        self.stage = stage

    def show(self, text):
        if self.stage in text:
            raise KeyboardInterrupt


@pytest.mark.parametrize("stage", ["refining", "tones", "stretches"])
def test_ctrl_c_keeps_the_poles_so_far(stage, rng):
    analysis = analyse_ambient(rig.clean(rng), Request((2, 20), progress=Impatient(stage)), "")
    assert INTERRUPTED in analysis.diagnostics
    strongest = sorted(analysis.poles, key=lambda pole: -pole.support)[:3]
    np.testing.assert_allclose(sorted(p.frequency for p in strongest), rig.FREQUENCIES, rtol=0.01)


@pytest.mark.parametrize("stage", ["spectrum", "filters", "clock", "first poles"])
def test_ctrl_c_before_any_pole_is_passed_on(stage, rng):
    with pytest.raises(KeyboardInterrupt):
        analyse_ambient(rig.clean(rng), Request(EVERYTHING, progress=Impatient(stage)), "")


def binned_fit(y):
    spectrum = Spectrum.of(y, 1 / rig.FS)
    lines = Zoom.of(spectrum, (2, 20), EVERYTHING).principal_components()
    return maximise_likelihood(InnovationFit.of(lines, realizations(lines)[0]), lambda fit: None)


@pytest.mark.parametrize("tone", [0, 10])
def test_bins_give_the_poles_that_single_lines_give(tone, rng):
    y = rig.noisy(rng, rig.motion(rng, 60_000)) + tone * np.sin(1.4 * np.arange(60_000))[:, None]
    fit = binned_fit(y)
    assert len(fit.bins.s) < fit.count / 4
    by_line = InnovationFit(
        fit.y, Bins.of(fit.y, np.ones(fit.count)), fit.model, fit.anchors, fit.terms
    )
    gradient, curvature = by_line.derivatives()
    error = gradient - fit.derivatives()[0]
    gain = np.vdot(error, np.linalg.lstsq(curvature, error, rcond=1e-12)[0]).real
    assert gain < 0.01  # in log likelihood, so no parameter moves by a fifth of its error


def peak_memory(record):
    tracemalloc.start()
    try:
        modes = sid.find_modes(record, band=(2, 20))
        return modes, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.long
def test_memory_is_in_proportion_to_the_channels(rng):
    records = [
        rig.record(rig.noisy(rng, rig.motion(rng, 4000, shapes=rng.standard_normal((3, count)))))
        for count in (100, 1000)
    ]
    (_, few), (modes, many) = map(peak_memory, records)
    assert_true_modes(modes)
    assert many < 11 * few


@pytest.mark.long
def test_a_million_samples_give_modes_within_their_small_errors(rng):
    modes = sid.find_modes(rig.clean(rng, 10**6))
    assert_true_modes(modes)
    assert not modes.diagnostics


@pytest.mark.long
def test_the_measured_frame_raises_no_warning(data):
    record = sid.read(data / "ambient_frame" / "measurement_1.npy", fs=256)
    modes = sid.find_modes(record, band=(0.8, 10.5))
    assert len(modes) == 8
    assert not [one for one in modes.diagnostics if one.level == "warning"]
