"""From the files of a modal test to one set of responses, and a look at them before any fit."""

import json

import hammer_files as rig
import numpy as np
import pytest
import scipy.signal
from instrument_files import rows, write

import jaxsid as sid
from jaxsid import elements as el

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

H = rig.with_noise(rig.accelerance())


def codes(found):
    return [one.code for one in found.diagnostics]


def mac(a, b):
    return np.abs(np.sum(a * b, 0)) ** 2 / np.sum(a * a, 0) / np.sum(b * b, 0)


def found_by(command, line, *files):
    code, out, error = command(f"modes --json {line}", *files)
    assert code == 0, error
    return json.loads(out)


def test_parts_that_were_selected_join_to_the_whole():
    whole = rig.responses(sigma=0.1, coherence=np.linspace(0, 1, len(rig.F)), units="g/N")
    parts = [
        whole.select(inputs=name, band=band)
        for name in rig.NAMES
        for band in ((0, 90), (90.1, 180))
    ]
    for joined in (sid.FrequencyResponse.join(parts), parts[0].join(parts[1:])):
        for name in ("frequencies", "values", "sigma", "coherence"):
            np.testing.assert_allclose(getattr(joined, name), getattr(whole, name))
        assert (joined.outputs, joined.inputs) == (whole.outputs, whole.inputs)
        assert (joined.units, joined.kind) == (whole.units, whole.kind)


def test_joining_leaves_gaps_averages_repeats_and_refuses_other_points():
    first = rig.responses(sigma=0.2).select(outputs="1.z", inputs="1.z")
    again = rig.responses(rig.with_noise(rig.accelerance(), 1), sigma=0.2)
    joined = first.join(
        [again.select(outputs="1.z", inputs="1.z"), again.select(outputs="2.z", inputs="2.z")]
    )
    np.testing.assert_allclose(joined.values[:, 0, 0], (H + again.values)[:, 0, 0] / 2)
    np.testing.assert_allclose(joined.sigma[:, 0, 0], 0.2 / np.sqrt(2))
    assert np.isnan(joined.values[:, 0, 1]).all()
    elsewhere = sid.FrequencyResponse(rig.F, H[:, 0, 3], outputs=["1.z"], inputs=["1.z"])
    with pytest.raises(sid.InputError, match="no repeat"):
        first.join([elsewhere])


@pytest.mark.parametrize(
    "options, message",
    [({"outputs": ["9.z"]}, "no output '9.z'"), ({"band": (200, 300)}, "No line lies")],
)
def test_selecting_what_is_not_there(options, message):
    with pytest.raises(sid.InputError, match=message):
        rig.responses().select(**options)


def test_coherence_from_records_is_scipys():
    rng = np.random.default_rng(0)
    u = rng.standard_normal(8192)
    y = scipy.signal.lfilter([1], [1, -0.5], u) + 0.5 * rng.standard_normal(8192)
    record = sid.Record(fs=100, inputs={"f": u}, outputs={"q": y})
    found = sid.FrequencyResponse.from_records(record, block=256)
    f, expected = scipy.signal.coherence(u, y, 100, nperseg=256)
    expected = np.interp(found.frequencies, f, expected)
    np.testing.assert_allclose(found.coherence[2:, 0, 0], expected[2:], atol=1e-9)


def test_a_saved_fit_keeps_coherence_and_units(tmp_path):
    data = rig.responses(coherence=np.full(len(rig.F), 0.9), units="(m/s^2)/N")
    data = data.select(outputs="1.z", inputs="1.z", band=(15, 27))
    parts = [el.Mass("q", "m"), el.Spring("q", None, "k"), el.Damper("q", None, "c")]
    model = sid.Structure([*parts, el.Force("q", "1.z")], sensors={"1.z": el.Acceleration("q")})
    sid.fit(model, data, {"m": 7.0, "k": 1.2e5, "c": 30.0}).save(tmp_path / "fit")
    [back] = sid.load(tmp_path / "fit", model)._setup.data
    np.testing.assert_array_equal(back.coherence, data.coherence)
    assert back.units == data.units


def test_an_analysers_file_gives_its_histories_as_a_record_and_its_responses(tmp_path):
    histories, values = rig.hit(0, [1, 4]), rig.accelerance(window=2.0)[:, [1, 4], 0]
    path = rig.write_analyser(tmp_path / "a.mat", rig.F, values, histories, window=2.0)
    record = sid.read(path)
    assert record.fs == pytest.approx(rig.RATE)
    assert record.units == {"X1": "N", "X2": "g", "X3": "g"}
    np.testing.assert_array_equal(list(record.outputs.values()), histories)
    with pytest.raises(sid.InputError, match="'G2_2' is a spectrum"):
        sid.read(path, outputs=["G2_2"])
    found = sid.read_frequency_response(path)
    np.testing.assert_array_equal(found.values[..., 0], values)
    np.testing.assert_array_equal(found.coherence[:, 1, 0], np.linspace(0.9, 1, len(rig.F)))
    assert found.units == {"X2": "g/N", "X3": "g/N"}
    assert found.exponential_window == pytest.approx(2.0)


def test_files_that_are_headed_alike_are_each_a_point(command, tmp_path):
    files = [rig.write_table(tmp_path / f"point{i + 1}.csv", H[:, :1, i]) for i in range(5)]
    found = found_by(command, "", *files)
    assert found["frequencies"] == pytest.approx(rig.FREQUENCIES, rel=2e-4)
    assert list(found["shapes"]) == [file.stem for file in files]
    assert mac(np.array(list(found["shapes"].values())), rig.SHAPES).min() > 0.999
    assert len(sid.read_frequency_response(files).outputs) == 5


def test_files_that_repeat_one_point_are_pooled(command, tmp_path):
    repeats = [rig.with_noise(rig.accelerance()[:, :2, 0], seed, 0.02) for seed in range(3)]
    files = [rig.write_table(tmp_path / f"run{i}.csv", h) for i, h in enumerate(repeats)]
    assert list(found_by(command, "", *files)["shapes"]) == ["a1", "a2"]


def test_one_file_that_differs_among_repeats_is_warned_of(command, tmp_path):
    points = [0, 0, 3, 0]
    files = [rig.write_table(tmp_path / f"run{i}.csv", H[:, :2, at]) for i, at in enumerate(points)]
    found = found_by(command, "", *files)
    assert "give each point a name of its own" in str(found["diagnostics"])


def test_hammer_records_that_are_headed_alike_are_each_a_point(command, tmp_path):
    t = np.arange(rig.SAMPLES) / rig.RATE
    files = [
        write(tmp_path, f"hit{i + 1}.csv", "time,F,a\n" + rows(t, *rig.hit(i, [0], i)))
        for i in range(5)
    ]
    shapes = found_by(command, "--input F", *files)["shapes"]
    assert mac(np.array(list(shapes.values())), rig.SHAPES).min() > 0.999


def test_a_table_of_points_names_hits_and_sensors_and_turns_their_signs(command, tmp_path):
    """The hammer hits downwards, and the second sensor hangs under the beam."""
    values = -H[:, [0, 3]] * np.array([1, -1])[:, None]
    files = [
        rig.write_table(tmp_path / f"{name}.csv", values[..., i]) for i, name in enumerate("edcba")
    ]
    table = "point,x,direction,file,channel\n1,0.1,z,,a1\n4,0.4,-z,,a2\n"
    table += "".join(f"{i + 1},0.{i + 1},-z,{file.name},\n" for i, file in enumerate(files))
    points = write(tmp_path, "points.csv", table)
    found = sid.read_frequency_response(files, points=points)
    assert (found.outputs, found.inputs) == (("1.z", "4.z"), tuple(rig.NAMES))
    np.testing.assert_allclose(found.values, H[:, [0, 3]])
    masses = found_by(command, f"--points {points}", *files)["modal_mass"]
    assert masses == pytest.approx(rig.MODAL_MASS / np.sum(rig.SHAPES**2, 0), rel=0.01)
    with pytest.raises(sid.InputError, match=r"does not name the file other\.csv"):
        sid.read_frequency_response(
            [*files, rig.write_table(tmp_path / "other.csv", values[..., 0])], points=points
        )


def test_a_table_of_points_follows_roving_sensors(tmp_path):
    files = [
        rig.write_table(tmp_path / f"setup{i}.csv", H[:, at, 1])
        for i, at in ((1, [0, 1]), (2, [2, 3]))
    ]
    table = "point,direction,file,channel\n2,z,,f\n"
    table += "1,z,setup1,a1\n2,z,setup1,a2\n3,z,setup2,a1\n4,z,setup2,a2\n"
    found = sid.read_frequency_response(files, points=write(tmp_path, "points.csv", table))
    assert (found.outputs, found.inputs) == (tuple(rig.NAMES[:4]), ("2.z",))
    np.testing.assert_allclose(found.values[..., 0], H[:, :4, 1])


def test_the_command_joins_responses_with_a_plus(command, tmp_path):
    for i in (1, 2):
        rig.write_table(tmp_path / f"{i}.csv", H[:, i - 1 : i, 0])
    assert len(found_by(command, "1.csv+2.csv")["shapes"]) == 2


def test_the_command_takes_no_counter_for_a_sensor(command, tmp_path):
    t, decays = np.arange(1000) / rig.RATE, rig.hit(0, [0, 1, 4])[1:, 30:1030]
    write(tmp_path, "a.csv", "Sample,Time (s),a1,a2,a3\n" + rows(range(1000), t, *decays))
    code, out, _ = command("modes a.csv")
    assert code == 0
    assert out.startswith("3 modes") and "in ring-downs" in out
    assert "Sample" not in out


def test_the_command_gives_the_cause_for_a_faulty_table_of_responses(command, tmp_path):
    write(tmp_path, "a.csv", "Frequency (Hz),a magnitude\n" + rows(rig.F, np.abs(H[:, 0, 0])))
    code, _, error = command("modes a.csv")
    assert code != 0
    assert "only its 'magnitude' part" in " ".join(error.split())


def test_inspect_knows_a_table_of_responses(command, tmp_path):
    rig.write_table(tmp_path / "a.csv", H[:, :2, 0])
    code, out, _ = command("inspect a.csv --plot a.png")
    assert code == 0
    assert "frequency responses on 720 lines from 0.25 to 180 Hz" in out
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    first, _ = json.loads(command("inspect a.csv --json")[1])["responses"]
    assert first["peaks"] == pytest.approx(rig.FREQUENCIES, abs=0.5)


@pytest.mark.parametrize("seed", range(5))
def test_a_sound_test_passes_the_checks_despite_noise_gains_and_lags(seed):
    rng = np.random.default_rng(seed)
    gains = 1 + 0.03 * rng.standard_normal((5, 1))
    lags = np.exp(-2j * np.pi * rig.F[:, None, None] * 5e-5 * rng.random((5, 1)))
    values = rig.with_noise(gains * lags * rig.accelerance(), seed, 0.05)
    assert not rig.responses(values, kind="accelerance").diagnostics


def test_a_turned_sensor_fails_both_checks():
    driving, reciprocal = rig.responses(
        H * np.array([1, -1, 1, 1, 1])[:, None], kind="accelerance"
    ).diagnostics
    assert driving.code == "driving_point"
    assert "'2.z'" in driving.message and "points the other way" in driving.message
    assert reciprocal.code == "not_reciprocal"
    assert reciprocal.message.startswith("4 of 10 pairs") and "is -1" in reciprocal.message.replace(
        "-0.99", "-1"
    )


def test_a_misnamed_driving_point_is_reported_by_find_modes_too():
    data = sid.FrequencyResponse(
        rig.F, H[:, 3, 0], outputs=["1.z"], inputs=["1.z"], kind="accelerance"
    )
    assert "not at one point" in data.diagnostics[0].message
    assert "driving_point" in codes(sid.find_modes(data))


def test_the_measured_beams_sensor_is_seen_to_point_against_the_hammer(data):
    with np.load(data / "modal_tests" / "beam.npz") as file:
        f, values = file["f"], file["H"][:, 0, 3]

    def checked(sign):
        whole = sid.FrequencyResponse(
            f, sign * values, outputs=["4"], inputs=["4"], kind="accelerance"
        )
        return whole.select(band=(65, 1000)).diagnostics

    assert "points the other way" in checked(1)[0].message
    assert not checked(-1)


def test_the_plot_of_responses_shows_their_values_and_the_checks():
    data = rig.responses(coherence=np.linspace(0, 1, len(rig.F)), units="g/N")
    data = data.select(outputs=rig.NAMES[:2], inputs=rig.NAMES[:2])
    indicator, magnitude, phase, coherence, *checks = data.plot().axes
    singular = np.linalg.svd(H[:, :2, :2], compute_uv=False)
    np.testing.assert_allclose([line.get_ydata() for line in indicator.lines], singular.T)
    np.testing.assert_allclose(magnitude.lines[1].get_ydata(), np.abs(H[:, 0, 1]))
    assert magnitude.get_ylabel() == "magnitude [g/N]"
    assert phase.lines[0].get_ydata()[rig.F == 21] == pytest.approx(90, abs=2)
    np.testing.assert_allclose(coherence.lines[0].get_ydata(), data.coherence[:, 0, 0])
    titles = sorted(axes.get_title("left") for axes in checks)
    assert titles[:2] == ["driving point 1.z: passes", "driving point 2.z: passes"]
    assert titles[2].startswith("reciprocity: they differ by")


def test_the_plot_of_a_hit_shows_units_and_its_spectrum():
    force, a = rig.hit(0, [0])
    record = sid.Record(
        fs=rig.RATE, inputs={"F": force}, outputs={"a": a}, units={"F": "N", "a": "g"}
    )
    history, _, _, spectrum = record.plot().axes
    assert history.get_ylabel() == "F [N]"
    np.testing.assert_array_equal(history.lines[0].get_ydata(), force)
    f, density = spectrum.lines[0].get_data()
    assert spectrum.get_ylabel() == "density [g\u00b2/Hz]"
    assert np.trapezoid(density, f) == pytest.approx(a.var(), rel=0.02)


def test_a_ring_down_that_was_fitted_in_a_band_is_seen_to_decay():
    a = rig.hit(2, [2])[1, 30:1054]
    parts = [el.Mass("q", 1.0), el.Spring("q", None, "k"), el.Damper("q", None, "c")]
    model = sid.Structure(parts, sensors={"a": el.Acceleration("q")})
    record = sid.Record(fs=rig.RATE, outputs={"a": a})
    fit = sid.fit(model, record, {"k": 17300.0, "c": 3.0}, method=sid.OutputError(band=(14, 30)))
    history = fit.plot().axes[0]
    assert history.get_xlabel() == "time [s]"
    for line in history.lines:  # of the data and of the model
        early, late = (np.abs(line.get_ydata()[at : at + 50]).max() for at in (100, 356))
        assert late / early == pytest.approx(np.exp(-rig.DAMPING * 2 * np.pi * 21 / 2), rel=0.1)


@pytest.fixture
def hammer_records(tmp_path):
    """Two hits at each of three points of one mode, with a sensor in g at the second."""
    from scipy.signal import lsim

    t, shape, files = np.arange(2000) / 500, [0.3, 1.0, -0.7], []
    for point, hit in np.ndindex(3, 2):
        force = (50 + 10 * hit) * np.exp(-(((t - 0.05) / 0.004) ** 2))
        a = lsim(([shape[point] / 9.80665, 0, 0], [1, 6.0, 100.0**2]), force, t)[1]
        a += 1e-3 * np.random.default_rng([point, hit]).standard_normal(len(t))
        files.append(tmp_path / f"p{point + 1}_hit{hit + 1}.csv")
        header = "Time (s),Force (N),Acc (g)"
        np.savetxt(files[-1], np.c_[t, force, a], delimiter=",", header=header, comments="")
    rows = ["point,x,direction,channel", "1,0,z,", "2,1,z,", "3,2,z,", "2,1,z,Acc"]
    (tmp_path / "points.csv").write_text("\n".join(rows))
    return files, tmp_path / "points.csv"


@pytest.mark.parametrize("force", [None, "Force"])
def test_hammer_records_are_averaged_at_the_points_that_their_names_give(hammer_records, force):
    files, points = hammer_records
    found = sid.read_frequency_response(files, points=points, inputs=force)
    assert (found.outputs, found.inputs) == (("2.z",), ("1.z", "2.z", "3.z"))
    assert [one.unit for one in found.each()] == ["g/N"] * 3
    at_peak = found.values[np.abs(found.values[:200, 0, 1]).argmax(), 0]
    assert (at_peak / at_peak[1]).real == pytest.approx([0.3, 1.0, -0.7], abs=0.01)


def test_hammer_records_without_points_are_sent_on(hammer_records):
    with pytest.raises(sid.InputError, match="For time records, give a table of `points`"):
        sid.read_frequency_response(hammer_records[0])


def test_the_command_knows_a_hammer_by_its_unit(hammer_records, command):
    files, points = hammer_records
    code, printed, _ = command("modes --band 5:40 --geometry", points, *files)
    assert code == 0
    assert "modal mass [N/g]" in printed
