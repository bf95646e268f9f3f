"""Files that are easy to misread: each is read right, or refused with an option that works."""

import json
import re
import sys
import warnings
import zipfile
from pathlib import Path

import instrument_files as files
import numpy as np
import pytest
from instrument_files import MS, PLAIN, F, T, X, lvm, rows, uff, with_cell, wrapped, write

import jaxsid as sid
from jaxsid._cli.main import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_is_x(record, name="x", first=0):
    assert record.fs == pytest.approx(100, rel=1e-6) and record.clock.even
    np.testing.assert_allclose(record.outputs[name], X[first:], atol=1e-9)


@pytest.mark.parametrize("file", files.READABLE)
def test_sound_files_are_read_without_an_option_or_a_word(file, tmp_path, capsys):
    content, name, unit = (*files.READABLE[file], *("x", None)[len(files.READABLE[file]) - 1 :])
    record = sid.read(write(tmp_path, file, content), outputs={"x": name})
    assert_is_x(record)
    assert unit in (None, record.units.get("x")) and not capsys.readouterr().out
    assert len(sid.read(tmp_path / file)) == 200 and record.source.endswith(file)


HOST = [f"14:02:{10 + i // 4 * 0.04:06.3f} -> " for i in range(200)]
SLOW = [value if i % 5 == 0 else "" for i, value in enumerate(F)]
# The file, its message, the options that this names, and then the channel.
NEED_AN_OPTION = {
    "a counter": (
        "n,SampleTimeFine,x\n" + rows(range(200), 3 * 10**9 + 1000 * MS, X),
        "states no unit",
        {"time_unit": "us"},
    ),
    "milliseconds": ("time,x\n" + rows(1214 + MS, X), "steps of 10", {"time_unit": "ms"}),
    "labels": (
        "".join(f"t:{t},x:{x}\n" for t, x in zip(MS, X, strict=True)),
        "no unit",
        {"time_unit": "ms"},
    ),
    "a host's stamps": (
        rows(HOST, rows(MS, X).splitlines(True), delimiter="").replace("\n\n", "\n"),
        "coarser",
        {"time": 1, "time_unit": "ms"},
    ),
    "a repeated stamp": ("time,x\n" + rows([0.0, *T[:-1]], X), "from 0 to 0", {"fs": 100}),
    "an error for a time": (
        "time,x\n" + rows(with_cell(T, 0, "#DIV/0!"), X),
        "holds an error",
        {"fs": 100},
    ),
    "a trimmed file": (
        lvm(("10:00:00", "0.01", 1000, X), times=True),
        "200 of its 1000",
        {"mend": True},
    ),
    "five to a line": (wrapped(X, 5, "{:15.7E}"), "run on", {"wrapped": True, "fs": 100}),
    "a short last line": (
        "Rate: 100 Hz\n" + wrapped(X, 7, "{:7.4f}"),
        "continue|run on",
        {"wrapped": True},
    ),
}


@pytest.mark.parametrize("case", NEED_AN_OPTION)
def test_a_message_names_the_cause_and_an_option_that_reads_the_file(case, tmp_path):
    content, cause, options = NEED_AN_OPTION[case]
    path = write(tmp_path, "run.txt", content)
    with pytest.raises(sid.InputError, match=cause.replace("run on", "ran on")) as refusal:
        sid.read(path)
    named = set(re.findall(r"`(\w+)`|(\w+)=", str(refusal.value).replace(str(path), "")))
    named = {a or b for a, b in named}
    assert next(iter(options)) in named <= set(sid.read.__kwdefaults__)
    assert "damaged" not in str(refusal.value)
    assert_is_x(sid.read(path, outputs={"x": -1}, **options))


def test_mending_drops_a_repeated_stamp_and_spreads_coarse_ones(tmp_path):
    repeated = write(tmp_path, "a.csv", "time,x\n" + rows([0.0, *T], [X[0], *X]))
    with pytest.warns(UserWarning, match="1 sample"):
        assert_is_x(sid.read(repeated, mend=True))
    coarse = write(tmp_path, "b.csv", "time,x\n" + rows(np.floor(MS / 50) / 20, X))
    with pytest.warns(UserWarning, match="coarser"):
        assert sid.read(coarse, mend=True).fs == pytest.approx(100, rel=1e-3)


def test_a_step_of_one_is_read_as_seconds_but_not_in_silence(tmp_path):
    path = write(tmp_path, "run.csv", "time,x\n" + rows(range(200), X))
    with pytest.warns(UserWarning, match="time_unit"):
        assert sid.read(path).fs == 1
    assert sid.read(path, time_unit="s").fs == 1
    slow = sid.Record(dt=60.0, outputs={"x": X})
    assert sid.Record.from_pandas(slow.to_pandas()).dt == 60


@pytest.mark.parametrize("marker", ["9.9e37", "-9.91E+37", "\u221e", "-\u221e", "OVER", "#NUM!"])
def test_an_overload_is_a_missing_value(marker, tmp_path):
    path = write(tmp_path, "run.csv", "Time,x\n(ms),(V)\n\n" + rows(MS, with_cell(X, 50, marker)))
    with pytest.warns(UserWarning, match="1 marker.*sample 50"):
        x = sid.read(path).outputs["x"]
    np.testing.assert_array_equal(x, with_cell(X, 50, np.nan))


def test_stated_starts_are_kept(tmp_path):
    text = "X,x,Start,Increment,\nSequence,Volt,-5.0e-01,1.0e-02\n" + rows(
        range(200), X, [""] * 200
    )
    assert sid.read(write(tmp_path, "scope.csv", text)).t[0] == -0.5
    assert sid.read(write(tmp_path, "a.mat", files.READABLE["scope.mat"][0])).t[0] == -0.1
    assert (
        sid.read(write(tmp_path, "a.uff", uff(files.function(X, start=2.0, unit="ms")))).t[0]
        == 2e-3
    )


def test_runs_side_by_side_keep_their_own_clocks(tmp_path):
    first = ([*values[:150], *[""] * 50] for values in (T, X))
    names = "Time (s) Run #1,Angle (rad) Run #1,Time (s) Run #2,Angle (rad) Run #2\n"
    path = write(tmp_path, "two.csv", names + rows(*first, 2 * T, F))
    one, two = sid.read(path, outputs={"q": "Angle"}, run="all")
    assert (len(one), len(two), one.fs, two.fs) == pytest.approx((150, 200, 100, 50))
    assert sid.read(path, outputs={"q": "Angle"}, run=2).outputs["q"].tolist() == F.tolist()
    assert sid.read(path, outputs={"q": "Angle (rad) Run #1"}).fs == pytest.approx(100)
    with pytest.warns(UserWarning, match="2 runs, and only the first"):
        assert len(sid.read(path)) == 150
    for wrong in (0, 3, "first", True):
        with pytest.raises(sid.InputError, match=r"has 2 runs\. Give a number from 1"):
            sid.read(path, run=wrong)


def test_each_segment_of_an_lvm_file_has_its_own_start_and_rate(tmp_path):
    hits = lvm(("09:51:40.0", "0.001000", 100, X[:100]), ("09:51:50.0", "0.001000", 100, X[100:]))
    rates = lvm(("09:51:40.0", "0.001000", 100, X[:100]), ("09:51:40.1", "0.010000", 100, X[100:]))
    assert [run.t[0] for run in sid.read(write(tmp_path, "a.lvm", hits), run="all")] == [0, 10]
    assert [run.fs for run in sid.read(write(tmp_path, "b.lvm", rates), run="all")] == [1000, 100]


def test_a_rounded_step_is_said_to_be_so(tmp_path):
    path = write(tmp_path, "run.lvm", lvm(("09:51:40.0", "0.000195", 200, X)))
    with pytest.warns(UserWarning, match=r"0\.3% only; it may be 5120 Hz"):
        sid.read(path)
    assert sid.read(path, fs=5120).fs == 5120


def test_a_late_channel_is_not_taken_to_start_with_the_others(tmp_path):
    start = np.datetime64("2026-03-04T10:00:00", "us")
    notes = [{"wf_increment": 0.01, "wf_start_time": start + lag} for lag in (0, 250_000)]
    path = write(tmp_path, "run.tdms", files.tdms(F=(F, notes[0]), A=(X, notes[1])))
    with pytest.raises(sid.InputError, match=r"from 0\.25 s.*join=True"):
        sid.read(path, inputs=["F"], outputs=["A"])
    record = sid.read(path, inputs=["F"], outputs=["A"], join=True)
    np.testing.assert_allclose([record.t, record.inputs["F"]], [T, F], atol=1e-12)
    np.testing.assert_array_equal(record.outputs["A"], [*[np.nan] * 25, *X[:175]])


def test_a_slow_input_is_interpolated_on_request(tmp_path):
    path = write(tmp_path, "run.csv", "time,f,x\n" + rows(T, SLOW, X))
    with pytest.raises(sid.InputError, match="join=True"):
        sid.read(path, inputs=["f"], outputs=["x"])
    record = sid.read(path, inputs=["f"], outputs=["x"], join=True)
    assert_is_x(record)
    np.testing.assert_allclose(record.inputs["f"][:196], F[:196], atol=0.01)
    held = sid.read(path, inputs=["f"], outputs=["x"], join=True, hold="zoh").inputs["f"]
    np.testing.assert_array_equal(held, F[::5].repeat(5))


def test_files_at_other_rates_and_starts_are_joined_by_their_dates(tmp_path):
    def stamps(t):
        return [f"2026-03-04 10:00:{second:09.6f}" for second in t]

    late = 0.303 + np.arange(40) / 30
    force = write(tmp_path, "force.csv", "Time,value\n" + rows(stamps(T), F))
    motion = write(tmp_path, "motion.csv", "Time,value\n" + rows(stamps(late), np.sin(5 * late)))
    names = {"inputs": {"f": "force/value"}, "outputs": {"q": "motion/value"}}
    record = sid.read([force, motion], join=True, **names)
    seen = ~np.isnan(record.outputs["q"])
    assert record.fs == pytest.approx(100) and 38 <= seen.sum() <= 40  # none is made up
    np.testing.assert_allclose(record.outputs["q"][seen], np.sin(5 * record.t[seen]), atol=1e-4)
    other = write(tmp_path, "other.csv", "Time,q\n" + rows(stamps(T + 30), X))
    with pytest.raises(sid.InputError, match="do not overlap"):
        sid.read([force, other], inputs=["value"], outputs=["q"], join=True)


def test_modes_with_one_value_a_node_and_complex_ones_with_six(tmp_path):
    scalar = write(tmp_path, "a.uff", uff(files.mode(np.arange(1.0, 8)[:, None], 1)))
    shapes = sid.read_modes(scalar).shapes
    assert {name: row[0] for name, row in shapes.items()} == {str(i): i for i in range(1, 8)}
    shape = np.arange(1, 13).reshape(2, 6) * (1 + 0j)
    found = sid.read_modes(write(tmp_path, "b.uff", uff(files.mode(shape, 6, -3 + 4j))))
    assert found.frequencies[0] == pytest.approx(5 / (2 * np.pi))
    assert [found.shapes[name][0] for name in ("1.x", "1.rz", "2.y")] == pytest.approx([1, 6, 8])


def test_what_is_no_signal_is_called_what_it_is(tmp_path):
    with pytest.raises(sid.InputError, match="'run' is a MATLAB timetable"):
        sid.read(write(tmp_path, "a.mat", files.handle_only))
    with pytest.raises(sid.InputError, match="'note' is a MATLAB string"):
        sid.read(write(tmp_path, "b.mat", files.beside_an_object), outputs=["note"])
    with pytest.raises(sid.InputError, match="'H' is complex"):
        sid.read(write(tmp_path, "c.mat", files.matlab(t=T, x=X, H=1j * X)), outputs=["H"])
    with pytest.raises(sid.InputError, match="`skip_lines`"):
        sid.read(write(tmp_path, "d.csv", "time,x\n" + rows(T, with_cell(X, 9, "x2"))))


@pytest.mark.parametrize("end", ["\r", "\r\r\n"])
def test_a_long_file_with_odd_line_ends_keeps_its_first_row(end, tmp_path):
    t = np.arange(90_000) / 1000
    text = "\ntime,x\n" + rows(t, np.round(np.cos(t), 5))
    record = sid.read(write(tmp_path, "long.csv", text.replace("\n", end)))
    assert len(text) > 1 << 20 and record.t.tolist() == t.tolist()


def test_a_saved_fit_without_a_key_is_explained(tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "saved" / "version_1.jaxsid") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["fit.json"])
    del manifest["estimate"]
    path = write(tmp_path, "a.jaxsid", files.zipped(members | {"fit.json": json.dumps(manifest)}))
    with pytest.raises(sid.InputError, match="lacks 'estimate'"):
        sid.load(path)


@pytest.fixture
def command(monkeypatch, capsys):
    def run(*words):
        monkeypatch.setattr(sys, "argv", ["jaxsid", *map(str, words)])
        monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


def test_inspect_lists_runs_and_clocks_and_only_json_reaches_its_output(command, tmp_path):
    group = write(tmp_path, "a.uff", files.READABLE["with_a_group.uff"][0])
    assert json.loads(command("inspect", group, "--json")[1])["samples"] == 200
    runs = write(tmp_path, "runs.csv", PLAIN + "\ntime,x\n" + rows(2 * T[:50], F[:50]))
    _, shown, _ = command("inspect", runs)
    assert "holds 2 runs" in shown and "Run 2: 50 samples at 50 Hz" in shown
    found = json.loads(command("inspect", runs, "--json", "--run", "2")[1])
    assert (found["runs"], found["run"], found["samples"]) == (2, 2, 50)
    clocks = write(tmp_path, "clocks.csv", "t_f,f,t_x,x\n" + rows(T, F, T / 2, X))
    assert "--join" in command("inspect", clocks)[1]
    code, _, error = command("inspect", write(tmp_path, "w.txt", wrapped(X, 5, "{:9.4f}")))
    assert code == 2 and "--wrapped;" in error and "--no-wrapped" in error


def test_the_command_fits_all_runs_and_joins_files(command, tmp_path):
    noise = 1e-3 * np.random.default_rng(0).standard_normal((2, 200))
    runs = write(tmp_path, "runs.csv", "".join("time,q\n" + rows(T, X + e) for e in noise))
    found = json.loads(command("fit", "linear", runs, "--run", "all", "--json")[1])
    assert len(found["x0"]) == 2 and found["params"]["k"] == pytest.approx(362, rel=1e-3)
    both = f"{write(tmp_path, 'a.csv', PLAIN)}+{write(tmp_path, 'b.csv', PLAIN.replace('x', 'y'))}"
    assert len(json.loads(command("inspect", both, "--json")[1])["channels"]) == 2


@pytest.mark.parametrize(
    "content, cause",
    [
        ("time,x\n" + rows(with_cell(T, 0, "about 0.0"), X), "Line 2 has 'about 0.0'"),
        (
            "time,x\n" + rows(T, [f"{abs(x):.3f}{'-' * (i % 4 > 0)}" for i, x in enumerate(X)]),
            "Line 3",
        ),
    ],
    ids=["the first time", "most of a channel"],
)
def test_a_cell_that_is_no_number_is_named_wherever_it_stands(content, cause, tmp_path):
    with pytest.raises(sid.InputError, match=cause):
        sid.read(write(tmp_path, "a.csv", content))


def test_labview_lines_may_end_with_spaces(tmp_path):
    content = lvm(("10:00:00", "0.01", 200, X), times=True).replace("\n", " \n")
    assert_is_x(sid.read(write(tmp_path, "a.lvm", content)))
