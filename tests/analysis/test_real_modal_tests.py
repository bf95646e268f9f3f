"""Modes of tests that are imperfect as real ones are, and of the public measured tests."""

import pickle
import warnings
import zipfile

import modal_tests
import numpy as np
import pytest
import pyuff
import scipy.linalg
import scipy.signal
from rigs import roving as roving_rig
from rigs.cases import codes, note

import jaxsid as sid
from jaxsid import elements as el
from jaxsid._core.progress import Progress

F = np.arange(40, 1200) * 0.1
FREQUENCIES, DAMPING = np.array([21.0, 47.0, 83.0]), np.array([0.006, 0.004, 0.008])
# By point, of unit modal mass.
SHAPES = np.array([[0.21, 0.48, 0.33], [0.37, 0.25, -0.41], [0.52, -0.36, 0.18], [0.3, 0.1, 0.45]])
POINTS = ["1.z", "2.z", "3.z", "4.z"]


def complex_noise(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def receptance(f=F, frequencies=FREQUENCIES, damping=DAMPING, shapes=SHAPES):
    """As (line, output, input)."""
    s, w = 2j * np.pi * f[:, None], 2 * np.pi * frequencies
    return np.einsum("lr,or,ir->loi", 1 / (s**2 + 2 * damping * w * s + w**2), shapes, shapes)


def accelerance(f=F, **modes):
    return -((2 * np.pi * f[:, None, None]) ** 2) * receptance(f, **modes)


def measured(h, outputs=POINTS, inputs=("f",), noise=0.01, **options):
    level = noise * np.sqrt(np.mean(np.abs(h) ** 2, axis=0))
    values = h + level * complex_noise(np.random.default_rng(1), *h.shape)
    return sid.FrequencyResponse(F, values, outputs=outputs, inputs=inputs, **options)


def warnings_of(modes):
    return {one.code for one in modes.diagnostics if one.level == "warning"}


def assert_true(modes, frequencies=FREQUENCIES, damping=DAMPING):
    assert len(modes) == len(frequencies)
    np.testing.assert_array_less(np.abs(modes.frequencies - frequencies), 4 * modes.frequency_sigma)
    np.testing.assert_array_less(np.abs(modes.damping - damping), 4 * modes.damping_sigma)


def macs(modes, truth, points=POINTS):
    found = np.array([modes.shapes[name] for name in points])
    return (found * truth).sum(0) ** 2 / (found**2).sum(0) / (truth**2).sum(0)


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


# Setups that differ


def test_many_hits_on_one_narrow_peak_give_one_mode_with_the_scatter_in_its_error():
    rng, hits, f = np.random.default_rng(2), 48, np.arange(28, 35, 0.125)[:, None, None]
    own = 31.4 * (1 + 0.001 * rng.standard_normal(hits))
    peak = np.outer([1, 0.5, -0.8], rng.standard_normal(hits)) / (own**2 - f**2 + 0.008j * own * f)
    h = -(f**2) * peak + rng.standard_normal((3, hits))
    h = h * (1 + 0.03 * complex_noise(rng, len(f), 1, hits)) + 0.03 * complex_noise(rng, *h.shape)
    inputs = [f"p{i}" for i in range(hits)]
    modes = sid.find_modes(sid.FrequencyResponse(f.ravel(), h, outputs=list("abc"), inputs=inputs))
    assert_true(modes, [31.4], [0.004])
    assert modes.frequency_sigma[0] == pytest.approx(0.0314 / np.sqrt(hits), rel=0.5)
    assert not warnings_of(modes)


@pytest.mark.parametrize("scatter", [0.0, 0.003])
def test_scatter_between_a_few_hits_doubles_no_broad_mode_and_is_noted(scatter):
    rng, damping = np.random.default_rng(3), np.full(3, 0.03)
    own = FREQUENCIES * (1 + scatter * rng.standard_normal((4, 3)))
    h = [receptance(frequencies=own[i], damping=damping)[:, 0, i] for i in range(4)]
    modes = sid.find_modes(measured(np.array(h).T[:, None], ["a"], POINTS, noise=0.002))
    assert_true(modes, own.mean(0), damping)
    assert codes(modes) == ({"not_repeatable"} if scatter else set())
    assert not warnings_of(modes)


@pytest.mark.parametrize("share", [0.002, 0.02])
def test_a_roving_sensors_mass_adds_no_mode(share):
    responses, means = roving_rig.roving_sensor(np.random.default_rng(4), share)
    parts = [
        sid.FrequencyResponse(roving_rig.F, responses.values[:, o], outputs=[name], inputs=["f"])
        for o, name in enumerate(responses.outputs)
    ]
    modes = sid.find_modes(parts, band=roving_rig.BAND)
    np.testing.assert_array_less(np.abs(modes.frequencies - means), 3 * modes.frequency_sigma)
    assert note(modes, "not_repeatable").level == "note"
    assert not warnings_of(modes)


def test_setups_whose_peaks_lie_many_widths_apart_keep_their_shapes():
    rng, points = np.random.default_rng(5), [f"p{i}" for i in range(18)]
    shapes, shifts = rng.uniform(0.5, 1, (18, 3)) * rng.choice([-1, 1], (18, 3)), np.zeros(18)
    shifts[:3], shifts[3:6] = -0.008, -0.002  # three sensors at the tip, and three near it
    h = [
        accelerance(frequencies=FREQUENCIES * (1 + shift), damping=1e-3, shapes=shapes)[:, o, 9]
        for o, shift in enumerate(shifts)
    ]
    modes = sid.find_modes(measured(np.array(h).T[..., None], points))
    assert_true(modes, FREQUENCIES * (1 + shifts.mean()), 1e-3)
    assert macs(modes, shapes, points).min() > 0.999


@pytest.mark.long
@pytest.mark.parametrize("kind", roving_rig.TESTS)
def test_roving_tests_have_the_right_count_and_honest_errors(kind):
    scores = []
    for seed in range(12):
        responses, means = roving_rig.TESTS[kind](np.random.default_rng(seed))
        modes = sid.find_modes(responses, band=roving_rig.BAND)
        assert len(modes) == len(means)
        scores.append((modes.frequencies - means) / modes.frequency_sigma)
    assert np.mean(np.abs(scores) < 1.96) > 0.88


@pytest.mark.parametrize("kind", roving_rig.REPEATED_HITS)
def test_averaged_hits_keep_their_scatter_in_the_errors(kind):
    scores = []
    for seed in range(3):
        draw, options = np.random.default_rng(seed), roving_rig.REPEATED_HITS[kind]
        responses, *truth = roving_rig.repeated_hits(draw, **options)
        scores.append(roving_rig.scores(sid.find_modes(responses, band=roving_rig.BAND), *truth))
    for of_one_kind in zip(*scores, strict=True):
        assert 0.3 < np.sqrt(np.mean(np.square(of_one_kind))) < 1.6


def test_the_scatter_of_hits_survives_cutting_joining_and_pickling():
    whole, *_ = roving_rig.repeated_hits(np.random.default_rng(0), aim=0.005, points=4)
    parts = [whole.select(inputs=name, band=(3, 130)) for name in whole.inputs]
    again = pickle.loads(pickle.dumps(sid.FrequencyResponse.join(parts)))
    bare = sid.FrequencyResponse(
        whole.frequencies, whole.values, outputs=whole.outputs, inputs=whole.inputs
    )
    first, second, of_noise = (
        sid.find_modes(each, band=roving_rig.BAND).shape_sigma for each in (whole, again, bare)
    )
    np.testing.assert_allclose(second, first, rtol=1e-4)
    assert np.median(first / of_noise) > 5


def test_joined_repeats_show_their_scatter_too():
    draw = np.random.default_rng(0)
    once, *truth = roving_rig.repeated_hits(draw, hits=1)
    repeats = [
        sid.FrequencyResponse(
            once.frequencies,
            once.values * (1 + 0.03 * draw.standard_normal(len(once.inputs))),
            outputs=once.outputs,
            inputs=once.inputs,
        )
        for _ in range(4)
    ]
    modes = sid.find_modes(sid.FrequencyResponse.join(repeats), band=roving_rig.BAND)
    assert 0.5 < np.sqrt(np.mean(roving_rig.scores(modes, *truth)[1] ** 2)) < 1.6


def test_two_modes_of_different_shapes_in_one_peak_are_not_taken_for_scatter():
    frequencies, damping = np.array([21.0, 47.0, 47.5]), np.full(3, 0.008)
    modes = sid.find_modes(measured(accelerance(frequencies=frequencies, damping=damping)[..., :1]))
    assert_true(modes, frequencies, damping)
    assert not modes.diagnostics


# Noise, gaps and pairs


@pytest.mark.parametrize("noise", [0, 1e-4, 1e-2])
def test_cleaner_data_lose_no_weak_or_broad_mode(noise):
    rng, frequencies = np.random.default_rng(9), np.array([12.0, 31, 44, 53, 71, 80, 102])
    damping, shapes = rng.uniform(0.02, 0.06, 7), rng.standard_normal((4, 7))
    h = accelerance(frequencies=frequencies, damping=damping, shapes=shapes)[..., :2]
    modes = sid.find_modes(measured(h, inputs=["f", "g"], noise=noise))
    np.testing.assert_allclose(modes.frequencies, frequencies, rtol=2e-3)


def test_shared_noise_with_a_generous_sigma_on_some_channels():
    rng, h = np.random.default_rng(6), accelerance()[..., :1]
    noisy = h + 0.02 * complex_noise(rng, len(F), 1, 1) + 0.005 * complex_noise(rng, *h.shape)
    sigma = np.broadcast_to(np.array([0.02, 0.02, 0.12, 0.12])[:, None], h.shape)
    assert_true(
        sid.find_modes(sid.FrequencyResponse(F, noisy, outputs=POINTS, inputs=["f"], sigma=sigma))
    )


@pytest.mark.parametrize("top", [10, 30, 45])
@pytest.mark.parametrize("as_list", [False, True])
def test_a_channel_that_ends_below_a_mode_has_no_value_in_its_shape(top, as_list):
    whole = measured(accelerance()[..., :1])
    values, low = np.array(whole.values), top >= F
    data = [
        sid.FrequencyResponse(F, values[:, 1:], outputs=POINTS[1:], inputs=["f"]),
        sid.FrequencyResponse(F[low], values[low, :2], outputs=POINTS[:2], inputs=["f"]),
    ]
    values[~low, 0] = np.nan
    one = sid.FrequencyResponse(F, values, outputs=POINTS, inputs=["f"])
    modes = sid.find_modes(data if as_list else one)
    assert_true(modes)
    np.testing.assert_array_equal(np.isnan(modes.shapes["1.z"]), top < FREQUENCIES)
    assert macs(modes, SHAPES[1:], POINTS[1:]).min() > 0.9999


def test_a_repeated_pair_has_unit_independent_shapes_and_its_modal_masses():
    frequencies, damping = np.array([21.0, 60.0, 60.0]), np.full(3, 0.005)
    h = accelerance(frequencies=frequencies, damping=damping)[..., :3]
    modes = sid.find_modes(measured(h, inputs=POINTS[:3], kind="accelerance"))
    assert_true(modes, frequencies, damping)
    assert not modes.diagnostics
    pair = np.array(list(modes.shapes.values()))[:, 1:]
    np.testing.assert_allclose(pair.T @ pair, np.eye(2), atol=1e-9)
    flexibility = pair / modes.modal_mass[1:] @ pair.T
    np.testing.assert_allclose(flexibility, SHAPES[:, 1:] @ SHAPES[:, 1:].T, atol=0.003)


def ring_down(points, shapes, seed):
    rng, t = np.random.default_rng(seed), np.arange(2048) / 256
    roots = 2 * np.pi * FREQUENCIES * (-DAMPING + 1j * np.sqrt(1 - DAMPING**2))
    y = np.exp(np.outer(t, roots)).imag * rng.uniform(0.5, 2, 3) @ shapes[points].T
    y += 0.003 * rng.standard_normal(y.shape)
    return sid.Record(fs=256, outputs={POINTS[o]: y[:, i] for i, o in enumerate(points)})


def ambient(points, shapes, seed):
    rng, y = np.random.default_rng(seed), 0
    for f, damping, shape in zip(FREQUENCIES, DAMPING, shapes[points].T, strict=True):
        pole = np.exp(2 * np.pi * f * (-damping + 1j) / 256)
        kicks = rng.standard_normal(2**15)
        motion = scipy.signal.lfilter([1], np.poly([pole, pole.conj()]).real, kicks)
        y = y + np.outer(motion / motion.std(), shape)
    y += 0.02 * rng.standard_normal(y.shape)
    return sid.Record(fs=256, outputs={POINTS[o]: y[:, i] for i, o in enumerate(points)})


@pytest.mark.parametrize("make", [ring_down, ambient])
def test_a_reference_on_a_node_is_named(make):
    def joined(shapes):
        return sid.find_modes([make([0, 1], shapes, 0), make([0, 2, 3], shapes, 1)], band=(10, 100))

    on_node = SHAPES.copy()
    on_node[0, 1] = 0
    [warning] = [one for one in joined(on_node).diagnostics if one.level == "warning"]
    assert warning.code == "too_few_data"
    assert "node" in warning.message
    assert float(warning.message.split()[1]) == pytest.approx(FREQUENCIES[1], rel=2e-3)
    sound = joined(SHAPES)
    assert not warnings_of(sound)
    assert macs(sound, SHAPES).min() > 0.995


# Hammer hits


def hits(damping=DAMPING, bounce=0.0, is_logged=True, samples=2048, fs=512):
    """Three blows on the first point, with an accelerometer there and on the next."""
    rng, t, found = np.random.default_rng(7), np.arange(samples) / fs, []
    h = accelerance(np.fft.rfftfreq(32 * samples, 1 / fs), damping=damping)[:, :2, 0]
    for gap in (0.09, 0.11, 0.14):
        first, second = (200 * np.exp(-0.5 * ((t - 0.04 - at) / 0.002) ** 2) for at in (0, gap))
        force = first + bounce * second
        y = np.fft.irfft(h.T * np.fft.rfft(force, 32 * samples))[:, :samples]
        y += 0.01 * y.std() * rng.standard_normal(y.shape)
        outputs = dict(zip(POINTS, y, strict=False))
        found.append(
            sid.Record(fs=fs, inputs={"f": force if is_logged else first}, outputs=outputs)
        )
    return found


@pytest.mark.filterwarnings("ignore:A response has not died away")
@pytest.mark.parametrize("prepare", [list, sid.FrequencyResponse.from_records])
def test_a_bounce_does_no_harm_if_it_is_logged_and_is_named_if_not(prepare):
    logged = sid.find_modes(prepare(hits(bounce=0.3)), band=(8, 110))
    assert_true(logged)
    assert not warnings_of(logged)
    cut = sid.find_modes(prepare(hits(bounce=0.3, is_logged=False)), band=(8, 110))
    np.testing.assert_allclose(cut.frequencies, FREQUENCIES, rtol=3e-3)
    assert warnings_of(cut) == {"disturbance"}
    assert "not measured" in note(cut, "disturbance").message


def test_a_strong_bounce_gives_no_false_modes_from_records_and_warns_in_a_response():
    bounced = hits(DAMPING / 3, bounce=0.8)
    assert_true(sid.find_modes(bounced, band=(8, 110)), damping=DAMPING / 3)
    with pytest.warns(UserWarning) as caught:
        sid.FrequencyResponse.from_records(bounced)
    assert any("The hammer bounced" in str(one.message) for one in caught)


@pytest.mark.parametrize("damping", [DAMPING, DAMPING / 5])
def test_hits_with_no_sensor_in_common_are_joined_by_their_force(damping):
    first, second, third = hits(damping)
    roving = [
        record.replace(outputs={name: record.outputs[name]})
        for record, name in ((first, "1.z"), (second[:1900], "2.z"), (third, "2.z"))
    ]
    modes = sid.find_modes(roving, band=(8, 110))
    assert_true(modes, damping=damping)
    assert macs(modes, SHAPES[:2], POINTS[:2]).min() > 0.999


LIGHT = DAMPING / 5  # these still ring when the record ends


@pytest.mark.parametrize("window", ["exponential", ("exponential", 0, 400)])
def test_an_exponential_window_adds_no_damping(window):
    response = sid.FrequencyResponse.from_records(hits(LIGHT), window=window)
    modes = sid.find_modes(response, band=(8, 110))
    assert_true(modes, damping=LIGHT)
    np.testing.assert_allclose(modes.damping, LIGHT, rtol=0.03)
    exact = accelerance(damping=LIGHT)[50:1000, :2, :1]
    assert relative_error(modes.synthesis(F[50:1000]).values, exact) < 0.02


def test_an_analysers_window_can_be_stated_for_modes_fits_and_saved_files(tmp_path):
    tau, s = 0.4, 2j * np.pi * F
    windowed = measured(
        1 / (2 * (s + 1 / tau) ** 2 + 3 * (s + 1 / tau) + 9e4)[:, None, None],
        ["q"],
        exponential_window=tau,
    )
    assert_true(sid.find_modes(windowed), [np.sqrt(4.5e4) / (2 * np.pi)], [3 / (2 * np.sqrt(18e4))])
    fit = sid.fit(el.oscillator(), windowed, {"m": 1.5, "c": 8.0, "k": 7e4})
    assert fit.params["c"] == pytest.approx(3, abs=4 * fit.stderr["c"])
    fit.save(tmp_path / "fit")
    profile = sid.load(tmp_path / "fit", el.oscillator()).profile("c", conditional=True)
    assert profile.interval() == pytest.approx(fit.interval("c"), rel=0.01)
    with pytest.raises(sid.InputError, match="exponential_window"):
        measured(receptance()[..., :1], exponential_window=-1)


def test_another_window_on_hits_warns():
    with pytest.warns(UserWarning, match="distorts a hammer's blow"):
        sid.FrequencyResponse.from_records(hits(), window="hann", block=2048)


def test_hits_that_still_ring_give_the_true_response():
    modes = sid.find_modes(hits(LIGHT / 2), band=(8, 110))
    assert_true(modes, damping=LIGHT / 2)
    exact = accelerance(damping=LIGHT / 2)[50:1000, :2, :1]
    assert relative_error(modes.synthesis(F[50:1000]).values, exact) < 0.03


# Asking for modes


@pytest.fixture(scope="module")
def driven():
    """With a driving point."""
    return measured(accelerance()[..., :1], inputs=["1.z"], kind="accelerance")


def test_near_drops_a_mode_without_harm_to_the_others(driven):
    modes = sid.find_modes(driven, near=[84, 20.8])
    assert_true(modes, FREQUENCIES[::2], DAMPING[::2])
    assert not modes.diagnostics
    assert "not asked for" in repr(modes)


def test_near_adds_a_mode_that_the_search_passed_by_and_doubts_one_that_is_not_there():
    frequencies = np.append(FREQUENCIES, 65.0)
    shapes = np.column_stack([SHAPES, 0.012 * np.array([1, -1, 1, -1])])
    h = accelerance(frequencies=frequencies, damping=0.006, shapes=shapes)[..., :1]
    response = measured(h, noise=1e-4)
    assert len(sid.find_modes(response)) == 3
    modes = sid.find_modes(response, near=[21, 47, 65.2, 83])
    assert_true(modes, np.sort(frequencies), 0.006)
    invented = sid.find_modes(response, near=[21, 33])
    assert invented.frequencies[1] == pytest.approx(33, rel=0.025)
    assert "doubtful_pole" in warnings_of(invented)


def test_near_twice_splits_a_peak_of_one_shape():
    frequencies, shapes = np.array([21.0, 47.0, 47.3]), SHAPES[:, [0, 1, 1]]
    response = measured(accelerance(frequencies=frequencies, shapes=shapes)[..., :1], noise=1e-3)
    merged = sid.find_modes(response)
    assert len(merged) == 2
    assert warnings_of(merged) == {"split_peak"}
    assert_true(sid.find_modes(response, near=[21, 47, 47]), frequencies)
    assert_true(sid.find_modes(response, count=3), frequencies)


def test_near_works_on_ambient_records():
    modes = sid.find_modes(ambient([0, 1, 2], SHAPES, 0), band=(10, 100), near=[47, 21])
    assert_true(modes, FREQUENCIES[:2], DAMPING[:2])


@pytest.mark.parametrize(
    "options, message",
    [
        ({"near": []}, "at least one"),
        ({"near": [500]}, "reach from"),
        ({"near": [np.nan]}, "near"),
        ({"near": [21], "band": (30, 90)}, "reach from 30"),
        ({"near": [21], "count": 1}, "leave `count` out"),
        ({"near": ["low"]}, "near"),
    ],
)
def test_frequencies_that_cannot_be_asked_for(driven, options, message):
    with pytest.raises(sid.InputError, match=message):
        sid.find_modes(driven, **options)


# Progress and Ctrl-C


@pytest.mark.parametrize(
    "make",
    [
        lambda: measured(accelerance()[..., :1]),
        hits,
        lambda: ring_down([0, 1], SHAPES, 0),
        lambda: ambient([0, 1], SHAPES, 0),
    ],
    ids=["responses", "forced", "ring-down", "ambient"],
)
def test_progress_shows_and_ctrl_c_keeps_the_modes_so_far(make, monkeypatch):
    data, shown = make(), []
    monkeypatch.setattr(Progress, "show", lambda self, text: shown.append(text))
    sid.find_modes(data, band=(10, 100))
    assert len(shown) > 3

    def interrupt_after(calls):
        left = iter(range(calls))

        def show(self, text):
            if next(left, None) is None:
                monkeypatch.setattr(Progress, "show", lambda self, text: None)
                raise KeyboardInterrupt

        monkeypatch.setattr(Progress, "show", show)

    interrupt_after(len(shown) - 1)
    modes = sid.find_modes(data, band=(10, 100))
    np.testing.assert_allclose(modes.frequencies, FREQUENCIES, rtol=2e-3)
    assert "not_converged" in warnings_of(modes)
    interrupt_after(0)
    with pytest.raises(KeyboardInterrupt):
        sid.find_modes(data, band=(10, 100))


# Scale, synthesis and models

MASSES = 1 / (SHAPES**2).sum(0)  # of shapes of unit length


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("is_stated", [True, False])
def test_a_driving_point_gives_modal_masses(order, is_stated):
    h = receptance()[..., 1:2] * (2j * np.pi * F[:, None, None]) ** order
    kind = ["receptance", "mobility", "accelerance"][order] if is_stated else None
    modes = sid.find_modes(measured(h, inputs=["2.z"], kind=kind))
    np.testing.assert_allclose(modes.modal_mass, MASSES, rtol=0.01)
    assert "modal mass" in repr(modes)


def test_a_roving_hammer_gives_modal_masses_but_at_a_node_or_without_a_driving_point():
    shapes = SHAPES * (np.arange(12).reshape(4, 3) != 2)
    h = accelerance(shapes=shapes)[:, :2]
    modes = sid.find_modes(measured(h, ["1.z", "a"], POINTS, kind="accelerance"))
    np.testing.assert_allclose(modes.modal_mass, [*MASSES[:2], np.nan], rtol=0.01)
    assert sid.find_modes(measured(h, ["b", "a"], POINTS)).modal_mass is None


@pytest.mark.parametrize("suffix", ["csv", "uff"])
def test_the_scale_survives_export(driven, suffix, tmp_path):
    found, path = sid.find_modes(driven), tmp_path / f"modes.{suffix}"
    found.export(path)
    again = sid.read_modes(path)
    np.testing.assert_allclose(again.modal_mass, found.modal_mass, rtol=1e-5)
    assert list(again.shapes) == POINTS
    sensors = {name: el.Acceleration(name) for name in POINTS}
    with warnings.catch_warnings(action="error"):
        model, params = el.modal_model(again, more=[el.Force("1.z", "f")], sensors=sensors)
    rebuilt = sid.frequency_response(model, params, F).values
    assert relative_error(rebuilt, accelerance()[..., :1]) < 0.01
    if suffix == "uff":
        theirs = [one["modal_m"] for one in pyuff.UFF(str(path)).read_sets()]
        np.testing.assert_allclose(theirs, found.modal_mass, rtol=1e-5)


@pytest.mark.parametrize("suffix", ["csv", "uff"])
def test_an_unknown_scale_is_not_taken_as_unit_mass_in_silence(suffix, tmp_path):
    sid.find_modes(measured(accelerance()[..., :1])).export(tmp_path / f"modes.{suffix}")
    again = sid.read_modes(tmp_path / f"modes.{suffix}")
    assert again.modal_mass is None
    with pytest.warns(UserWarning, match="no modal mass"):
        el.modal_model(again, more=[el.Force("1.z", "f")])


def test_modal_masses_that_are_given_are_checked_and_saved(tmp_path):
    with pytest.raises(sid.InputError, match="modal_mass"):
        sid.Modes([1.0, 2.0], {"a": [1, 1]}, modal_mass=[1, -1])
    modes = sid.Modes([5.0], {"q": [1.0]}, frequency_sigma=0.01, modal_mass=2.5)
    structure = sid.Structure([el.Mass("q", 1.0), el.Spring("q", None, "k")])
    sid.fit(structure, modes, {"k": 900.0}).save(tmp_path / "fit")
    assert "modal_mass" in zipfile.ZipFile(tmp_path / "fit").read("fit.json").decode()
    assert sid.load(tmp_path / "fit", structure).params["k"] == pytest.approx((10 * np.pi) ** 2)


def test_the_synthesis_is_the_true_response_and_needs_a_force(driven):
    synthesis = sid.find_modes(driven, band=(10, 70)).synthesis(F[60:660])
    assert relative_error(synthesis.values, accelerance()[60:660, :, :1]) < 0.005
    assert synthesis.inputs == ("1.z",)
    assert synthesis.kind == driven.kind
    with pytest.raises(sid.InputError, match="without a measured force"):
        sid.find_modes(ring_down([0, 1], SHAPES, 0)).synthesis(F)


def modelled(modes, **options):
    model, params = el.modal_model(modes, **options)
    return sid.frequency_response(model, params, F).values, params


@pytest.mark.parametrize("lags", [[2e-3] * 4, [0, 5e-4, 1e-3, 1.5e-3]])
def test_the_model_has_the_outputs_lags(lags):
    h = receptance()[..., :1] * np.exp(-2j * np.pi * F[:, None] * lags)[..., None]
    values, params = modelled(sid.find_modes(measured(h)))
    assert relative_error(values, h) < 0.01
    np.testing.assert_allclose([params.get(f"lag.{name}", 0) for name in POINTS], lags, atol=2e-5)


def locally_damped(order):
    """Three masses with one strong damper, driven at two, and with feedthrough."""
    stretch, s = np.eye(3) - np.eye(3, k=-1), 2j * np.pi * F[:, None, None]
    stiffness = stretch.T @ np.diag([9e4, 1.2e5, 7e4]) @ stretch
    h = np.linalg.inv(s**2 * np.eye(3) + s * np.diag([1.0, 1.0, 45.0]) + stiffness)[..., :2]
    h = h * s**order
    return h + 0.2 * np.abs(h).mean() * np.array([[1, 0], [0.5, -1], [0, 0.3]])


@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_model_has_complex_modes_and_feedthrough_where_they_matter(order):
    h, kind = locally_damped(order), ["receptance", "mobility", "accelerance"][order]
    modes = sid.find_modes(measured(h, list("abc"), ["a", "g"], noise=0.002, kind=kind))
    with warnings.catch_warnings(action="error"):
        values, _ = modelled(modes)
    assert relative_error(values, h) < 0.015
    with pytest.warns(UserWarning, match=r"differs from the fit's by \d+% RMS"):
        el.modal_model(modes, more=[el.Force("b", "g"), el.Cubic("a", "b", 1.0)])


def test_a_model_of_complex_modes_simulates_as_it_responds():
    h = locally_damped(2)
    modes = sid.find_modes(measured(h, list("abc"), ["f", "g"], noise=0.002, kind="accelerance"))
    model, params = el.modal_model(modes)
    t, line = np.arange(16000) / 2000, 410
    wave = np.exp(2j * np.pi * F[line] * t)
    run = sid.simulate(
        model, sid.Record(t=t, inputs={"f": 0 * t, "g": wave.imag}, x0="rest"), params
    )
    for o, name in enumerate("abc"):
        expected = (h[line, o, 1] * wave).imag[-500:]
        assert relative_error(run.outputs[name][-500:], expected) < 0.02


# Measured tests

# By test: the tolerance of its frequencies, and how many other modes it may have.
LIMITS = {
    "aeroplane": (0.002, 2),
    "beam": (0.002, 0),
    "blade": (0.002, 1),
    "actuated_beam": (0.002, 2),
    "frame": (0.002, 0),
    "hammer": (0.0005, 0),
}


@pytest.mark.long
@pytest.mark.parametrize("name", LIMITS)
def test_a_measured_test_gives_its_modes_with_only_a_band(data, name):
    test, (tolerance, others) = modal_tests.TESTS[name], LIMITS[name]
    modes = sid.find_modes(test.load(data), band=test.band)
    comparison = modal_tests.compare(modes.frequencies, test.frequencies, tolerance)
    assert not comparison.missed
    assert len(comparison.others) <= others


@pytest.mark.long
@pytest.mark.parametrize("band, count", [((15, 25), 1), ((80, 110), 4), ((100, 150), 7)])
def test_narrow_bands_of_the_aeroplane(data, band, count):
    assert len(sid.find_modes(modal_tests.aeroplane(data), band=band)) == count


@pytest.mark.long
def test_misfit_that_differs_between_sensors_is_not_called_a_second_blow(data):
    modes = sid.find_modes(modal_tests.aeroplane(data), band=(13, 180))
    assert "disturbance" not in warnings_of(modes)


@pytest.mark.long
def test_two_halves_of_the_aeroplanes_hits_agree_within_their_errors(data):
    whole = modal_tests.aeroplane(data)
    first, second = (
        sid.find_modes(
            sid.FrequencyResponse(
                whole.frequencies,
                whole.values[..., half::2],
                outputs=whole.outputs,
                inputs=whole.inputs[half::2],
            ),
            band=(13, 180),
        )
        for half in (0, 1)
    )
    errors = np.hypot(first.frequency_sigma, second.frequency_sigma)
    np.testing.assert_array_less(np.abs(first.frequencies - second.frequencies), 3 * errors)


@pytest.mark.long
def test_the_mirrors_modal_model_predicts_other_records(data):
    modes, model, params = modal_tests.mirror_model(modal_tests.mirror_records(data))
    assert "disturbance" not in warnings_of(modes)  # no hammer was used, so none bounced
    response = sid.frequency_response(model, params, modal_tests.MIRROR_LINES)
    assert modal_tests.mirror_score(response, modal_tests.mirror_records(data, "test")) < 0.13
