"""Modes straight from measurements, against closed forms and published values."""

import json

import jax
import numpy as np
import pytest
import pyuff
import scipy.signal
from rigs import responses as rig
from rigs.cases import codes, note

import jaxsid as sid
from jaxsid import elements as el

F = np.arange(1, 801) * 0.05
FRAME = [1.229, 1.436, 2.100, 4.017, 4.769, 6.683, 7.616, 9.664]
F16 = [3.472, 3.968, 5.186, 6.613, 7.321, 9.165], [1.50, 2.27, 0.83, 0.65, 0.49, 0.71]


def receptance(frequencies, shapes, damping=0.01):
    """As (line, point, point), for shapes as rows."""
    w, s, shapes = 2 * np.pi * np.array(frequencies), 2j * np.pi * F[:, None], np.array(shapes)
    return np.einsum("lr,ro,ri->loi", 1 / (s**2 + 2 * damping * w * s + w**2), shapes, shapes)


def response(h, outputs, inputs, noise=0.02, seed=0):
    draw = np.random.default_rng(seed).standard_normal((*h.shape, 2)) @ [1, 1j]
    noisy = h + noise * np.sqrt(np.mean(np.abs(h) ** 2)) * draw
    return sid.FrequencyResponse(F, noisy, outputs=list(outputs), inputs=list(inputs))


SHAPES = np.array([[0.3, 0.6, 0.8], [0.8, 0.4, -0.6], [0.6, -0.8, 0.3]])
H = receptance([7, 19, 31], SHAPES)


def shaken(seed, samples=2**14, fs=100.0, points="abc", frequencies=(7, 19, 31)):
    """The same three modes under white forces, with 5% noise."""
    draw, y = np.random.default_rng(seed), 0
    for f, shape in zip(frequencies, SHAPES, strict=False):
        pole = np.exp(2 * np.pi * f * (-0.01 + 1j) / fs)
        kicks = draw.standard_normal(samples + 2000)
        motion = scipy.signal.lfilter([1], np.poly([pole, pole.conj()]).real, kicks)
        y = y + np.outer(motion / motion.std(), shape)
    y = y[2000:] + 0.05 * y.std() * draw.standard_normal((samples, 3))
    return sid.Record(fs=fs, outputs={name: y[:, "abc".index(name)] for name in points})


def assert_found(modes, frequencies=(7, 19, 31), shapes=SHAPES, points="abc"):
    assert len(modes) == len(frequencies)
    assert (np.abs(modes.frequencies - frequencies) < 4 * modes.frequency_sigma + 1e-3).all()
    assert (np.abs(modes.damping - 0.01) < 4 * modes.damping_sigma + 1e-5).all()
    found = np.array([modes.shapes[name] for name in points]).T
    for shape, truth, sigma in zip(found, shapes, modes.shape_sigma, strict=False):
        truth = truth / np.linalg.norm(truth) * np.sign(shape @ truth)
        assert np.abs(shape - truth).max() < 5 * sigma < 0.3


@pytest.fixture(scope="module")
def found():
    return sid.find_modes(response(H[:, :, :1], "abc", "f"))


def test_a_response_gives_its_modes_with_errors_and_no_remark(found):
    assert_found(found)
    assert isinstance(found, sid.Modes) and not found.diagnostics
    assert "3 modes" in repr(found) and "<table" in found._repr_html_()


def test_modes_outside_the_band_do_no_harm_and_count_keeps_the_strongest():
    exact = response(H[:, :, :1], "abc", "f", noise=0)
    modes = sid.find_modes(exact, band=(12, 29))
    assert len(modes) == 1 and not modes.diagnostics
    np.testing.assert_allclose([*modes.frequencies, *modes.damping], [19, 0.01], rtol=1e-4)
    noisy = response(H[:, :, :1], "abc", "f")
    assert_found(sid.find_modes(noisy, count=2), [7, 19])
    assert codes(sid.find_modes(noisy, count=4)) == {"too_few_data"}


def test_units_do_not_matter(found):
    given = response(H[:, :, :1], "abc", "f")
    values = given.values * np.array([1e-9, 1, 1e6])[:, None]
    scaled = sid.find_modes(sid.FrequencyResponse(1e3 * F, values, outputs=list("abc"), inputs="f"))
    np.testing.assert_allclose(scaled.frequencies, 1e3 * found.frequencies, rtol=1e-6)
    np.testing.assert_allclose(scaled.damping_sigma, found.damping_sigma, rtol=0.02)


@pytest.mark.long
def test_two_references_separate_a_repeated_frequency():
    h = receptance([12, 12, 31], SHAPES)
    modes = sid.find_modes(response(h[:, :, :2], "abc", "fg"))
    assert_found(modes, [12, 12, 31], shapes=[])
    pair = np.array(list(modes.complex_shapes.values()))[:, :2]
    assert np.abs(np.cross(*SHAPES[:2]) @ pair).max() < 0.05  # they span the true shapes' plane


@pytest.mark.long
def test_roving_sensors_and_a_roving_hammer():
    parts = [response(H[:, :2, :1], "ab", "f"), response(H[:, 2:, :1], "c", "f", seed=1)]
    assert_found(sid.find_modes(parts))
    assert_found(sid.find_modes(response(H[:, :1], "a", "pqr")), points="pqr")
    with pytest.raises(sid.InputError, match="share no channel"):
        sid.find_modes([parts[0], response(H[:, 2:, :1], "c", "g")])


def test_a_spike_is_no_mode_and_a_wrong_phase_is_named():
    h = H[:, :, :1].copy()
    h[499] += np.abs(h).max() / 3
    modes = sid.find_modes(response(h, "abc", "f"))
    assert_found(modes)
    assert "25" in note(modes, "tone").message
    with pytest.raises(sid.InputError, match="conjugate"):
        sid.find_modes(response(H[:, :, :1].conj(), "abc", "f"))


def decay(t, damping=0.01):
    roots = 2 * np.pi * np.array([7, 19, 31]) * (-damping + 1j * np.sqrt(1 - damping**2))
    y = (np.exp(np.outer(t.clip(0), roots)).imag * (t >= 0)[:, None]) @ SHAPES
    return y + 0.003 * np.random.default_rng(0).standard_normal(y.shape)


def test_a_ring_down_after_silence_with_hum_and_an_offset():
    t = np.arange(-150, 1450) / 100
    y = decay(t) + 0.02 * np.sin(2 * np.pi * 25.03 * t)[:, None] + 0.5
    modes = sid.find_modes(sid.Record(fs=100, outputs=dict(zip("abc", y.T, strict=True))))
    assert_found(modes)
    assert "ring-downs" in repr(modes) and "25.03" in note(modes, "tone").message


@pytest.mark.long
def test_a_ring_down_that_hardly_falls():
    y = decay(np.arange(1600) / 100, damping=1e-4)
    modes = sid.find_modes(sid.Record(fs=100, outputs=dict(zip("abc", y.T, strict=True))))
    np.testing.assert_allclose(modes.damping, 1e-4, rtol=0.02)


@pytest.mark.long
def test_a_forced_record_that_starts_in_motion():
    rng = np.random.default_rng(0)
    [record] = rig.records([rng.standard_normal(3000)], 160, rng)
    modes = sid.find_modes(record[1000:], band=rig.BAND)
    assert np.abs(rig.modal_errors(modes)[1]).max() < 4 and not modes.diagnostics


@pytest.mark.long
def test_an_ambient_record_with_a_steady_and_a_wandering_tone():
    record, t = shaken(0), np.arange(2**14) / 100
    hum = np.sin(2 * np.pi * 25 * t) + np.sin(2 * np.pi * 13 * t + 3 * np.sin(0.07 * t))
    outputs = {name: y + 0.3 * y.std() * hum for name, y in record.outputs.items()}
    modes = sid.find_modes(record.replace(outputs=outputs), band=(3, 45))
    assert_found(modes)
    assert codes(modes) == {"tone"} and "ambient" in repr(modes)


@pytest.mark.long
def test_ambient_tests_with_a_reference_sensor_are_joined():
    modes = sid.find_modes([shaken(1, points="ab"), shaken(2, points="ac")], band=(3, 45))
    assert_found(modes)


@pytest.mark.long
def test_one_ambient_sensor_without_a_band():
    modes = sid.find_modes(shaken(3, 2**16, points="a", frequencies=(0.8, 19, 31)))
    assert_found(modes, (0.8, 19, 31), shapes=[], points="a")


@pytest.mark.long
@pytest.mark.parametrize("kind", rig.TESTS)
def test_the_chain_with_close_modes(kind):
    tests = [rig.TESTS[kind](np.random.default_rng(seed)) for seed in range(4)]
    scores = np.array([rig.modal_errors(sid.find_modes(t, band=rig.BAND))[1] for t in tests])
    assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.5


@pytest.mark.parametrize(
    "data, options, message",
    [
        (np.ones(100), {}, "Record"),
        ([], {}, "Record"),
        (response(H[:, :1, :1], "a", "f"), {"band": (9, 3)}, "two rising"),
        (response(H[:, :1, :1], "a", "f"), {"band": (100, 200)}, "holds 0"),
        (response(H[:, :1, :1], "a", "f"), {"count": 0}, "count"),
        (sid.Record(fs=10, outputs={"a": np.ones(500)}), {}, "no output that moves"),
        (sid.Record(fs=10, outputs={"a": np.append(np.arange(500), np.nan)}), {}, "every sample"),
        (sid.Record(fs=10, outputs={"a": np.random.default_rng(0).random(4000)}), {}, "No mode"),
    ],
)
def test_what_cannot_give_modes(data, options, message):
    with pytest.raises(sid.InputError, match=message):
        sid.find_modes(data, **options)


def test_exports_read_back_here_and_in_pyuff(found, tmp_path):
    found.export(tmp_path / "m.csv")
    again = sid.read_modes(tmp_path / "m.csv")
    for name in ("frequencies", "damping", "frequency_sigma", "damping_sigma", "shape_sigma"):
        np.testing.assert_allclose(getattr(again, name), getattr(found, name), rtol=1e-8)
    np.testing.assert_allclose(again.shapes["c"], found.shapes["c"], rtol=1e-8)

    placed = sid.find_modes(response(H[:, :, :1], ["4.z", "9.x", "9.z"], "f"))
    placed.export(tmp_path / "m.uff")
    second = pyuff.UFF(str(tmp_path / "m.uff")).read_sets()[1]
    assert list(second["node_nums"]) == [4, 9] and second["mode_n"] == 2
    expected = [placed.frequencies[1], placed.damping[1], placed.shapes["9.x"][1]]
    np.testing.assert_allclose(
        [second["freq"], second["modal_damp_vis"], second["r1"][1]], expected, 1e-5
    )
    np.testing.assert_allclose(sid.read_modes(tmp_path / "m.uff").damping, placed.damping, 1e-5)
    with pytest.raises(sid.InputError, match=r"\.csv"):
        found.export(tmp_path / "m.xyz")


@pytest.mark.long
def test_found_modes_update_a_structure_by_its_sensors_and_are_saved(tmp_path):
    modes = sid.find_modes(rig.measured("even", np.random.default_rng(0)))
    start = {name: 1.1 * value for name, value in rig.TRUTH.items()} | {"c6": sid.Fixed(rig.C[5])}
    fit = sid.fit(rig.chain(), modes, start)
    np.testing.assert_allclose([fit.params[f"k{i}"] for i in range(1, 6)], rig.K, rtol=0.01)
    assert "measured damping" in repr(fit)
    fit.save(tmp_path / "fit")
    assert repr(sid.load(tmp_path / "fit", rig.chain())) == repr(fit)
    assert type(jax.tree.map(lambda x: 2 * x, modes)) is sid.Modes


@pytest.mark.long
def test_the_command_takes_records_and_responses(run, tmp_path):
    t = np.arange(1600) / 100
    np.savetxt(
        "tap.csv", np.column_stack([t, decay(t)]), delimiter=",", header="t,a,b,c", comments=""
    )
    code, out, _ = run("modes tap.csv --band 3:40 --export m.csv --report m.html")
    assert code == 0 and "3 modes" in out and "data:image/png" in (tmp_path / "m.html").read_text()
    assert_found(sid.read_modes("m.csv"))
    assert run("modes tap.csv --export m.csv")[0] == run("modes tap.csv --export m.txt")[0] == 2
    h = response(H[:, :1, :1], "a", "f").values.ravel()
    np.savetxt("h.csv", np.c_[F, h.real, h.imag], delimiter=",", header="freq,re,im", comments="")
    np.testing.assert_allclose(
        json.loads(run("modes h.csv --json")[1])["frequencies"], [7, 19, 31], 1e-3
    )


@pytest.mark.long
def test_the_ambient_frame(data):
    record = sid.read(data / "ambient_frame" / "measurement_1.npy", fs=256)
    np.testing.assert_allclose(sid.find_modes(record, band=(0.8, 10.5)).frequencies, FRAME, 5e-3)


@pytest.mark.long
def test_the_f16_at_its_lowest_level(data):
    outputs = {f"a{i}": f"Acceleration[{i}]" for i in range(3)}
    record = sid.read(
        data / "f16" / "F16Data_FullMSine_Level1.mat",
        inputs={"f": "Force"},
        outputs=outputs,
        fs=400,
    )
    for test in (record, sid.FrequencyResponse.from_records(record[8192:], period=8192)):
        modes = sid.find_modes(test, band=(2, 15))
        np.testing.assert_allclose(modes.frequencies, F16[0], rtol=3e-3)
        np.testing.assert_allclose(100 * modes.damping, F16[1], rtol=0.3)
        assert "12.3" in note(modes, "doubtful_pole").message
        assert "7.3" in note(modes, "split_peak").message
    model, params = el.modal_model(modes)
    simulated = sid.simulate(model, record.replace(x0="rest"), params)
    for name, y in record.outputs.items():
        assert np.std((simulated.outputs[name] - y)[8192:]) < 0.2 * y.std()  # a start, not a fit


@pytest.mark.long
def test_the_hammer_response(data):
    h = sid.read_frequency_response(data / "formats" / "case1.mat", outputs={"a": "Hf_chan_2"})
    modes = sid.find_modes(h, band=(20, 250))
    for frequency, damping in ((34.054, 2.2e-4), (212.09, 8.6e-4)):
        i = np.abs(modes.frequencies - frequency).argmin()
        assert modes.frequencies[i] == pytest.approx(frequency, rel=5e-4)
        assert modes.damping[i] == pytest.approx(damping, rel=0.1)
    assert "120" in note(modes, "tone").message


@pytest.mark.parametrize("seed", [76, 78, 128])
def test_a_pair_that_first_looks_like_one_scattered_pole_is_split(seed):
    measured = rig.TESTS["frequency responses"](np.random.default_rng(seed))
    modes = sid.find_modes(measured, band=rig.BAND)
    assert len(modes) == 5
    assert "poor_fit" not in {one.code for one in modes.diagnostics}
