"""Text as people save it must give the clean file's numbers, or say why not."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsid as sid

T = np.arange(40) / 100
F, Q = np.round(np.random.default_rng(0).standard_normal((2, 40)), 4)
ROWS = [f"{t:.2f},{f:.4f},{q:.4f}" for t, f, q in zip(T, F, Q, strict=True)]
BODY = "\n".join(ROWS) + "\n"
CLEAN = "time,Force,Disp\n" + BODY
NAMES = {"inputs": {"f": "Force"}, "outputs": {"q": "Disp"}}
BY_POSITION = {"inputs": {"f": 1}, "outputs": {"q": 2}}


def timed(header, stamp):
    return (
        header
        + ",Force,Disp\n"
        + "".join(f"{stamp(i)},{row.split(',', 1)[1]}\n" for i, row in enumerate(ROWS))
    )


def european(text, delimiter=";"):
    return text.replace(",", delimiter).replace(".", ",")


def scope():
    notes = ["Record Length,40,Points", "Sample Interval,1e-2,s", "Source,CH1,", "Probe Atten,10,"]
    return "".join(f"{notes[i] if i < 4 else ',,'},{row},\n" for i, row in enumerate(ROWS))


FORMS = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Prüfstand 3, 20 °C\n" + CLEAN).encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last line break": CLEAN.rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "comma and space": CLEAN.replace(",", ", "),
    "spaces": "  " + CLEAN.replace(",", "   ").replace("\n", "\n  "),
    "spaces and units": "Time (s) Force (N) Disp (mm)\n" + BODY.replace(",", " "),
    "decimal commas": european(CLEAN),
    "decimal commas and spaces": european(CLEAN, " "),
    "quoted decimal commas": "".join('"' + european(row, '","') + '"\n' for row in CLEAN.split()),
    "sep line": "sep=;\n" + european(CLEAN),
    "titles": "Run 7 on rig 2\nGain,10\n2026-12-18\n\n" + CLEAN,
    "padded titles": "Run 7,,\nGain,10,\n,,\n" + CLEAN,
    "comments": "# rig 2\n% more\n" + CLEAN.replace(ROWS[9], "# paused, 3 s\n" + ROWS[9]),
    "names in a comment": "# time Force Disp\n" + BODY.replace(",", " "),
    "footer": CLEAN + "\nMean,0.1,0.2\nEnd of data\n",
    "units": "time,Force,Disp\ns,N,µm\n" + BODY,
    "empty rows": CLEAN.replace(ROWS[5], ",,\n\n" + ROWS[5]) + ",,\n\n",
    "trailing columns": CLEAN.replace("\n", ",,\n"),
    "a column of notes": "time,Force,Disp,Note\n" + BODY.replace("\n", ",ok\n"),
    "fortran": "time Force Disp\n"
    + "".join(
        " ".join(f"{x:.4E}".replace("E", "D") for x in row) + "\n"
        for row in zip(T, F, Q, strict=True)
    ),
    "case and spaces": " TIME , force ,DISP [m] \n" + BODY,
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "ms in the name": timed("Time (ms)", lambda i: 10 * i),
    "ms as a suffix": timed("time_ms", lambda i: 10 * i),
    "ms in the units": timed("t", lambda i: 10 * i).replace("Disp\n", "Disp\n[ms],[N],[m]\n"),
    "clock": timed("Clock", lambda i: f"10:15:07.{i:02d}0"),
    "midnight": timed(
        "Time", lambda i: f"23:59:59.{80 + i}" if i < 20 else f"00:00:00.{i - 20:02d}"
    ),
    "dates": timed("Stamp", lambda i: f"2026-12-18T10:15:07.{i:02d}Z"),
    "day first": timed(
        "Stamp",
        lambda i: (
            f"01.02.2026 23:59:59.{80 + i}" if i < 20 else f"02.02.2026 00:00:00.{i - 20:02d}"
        ),
    ),
    "rate in a note": "Sample rate (kHz): 0.1\n" + timed("n", str),
    "increment in the header": "X,Force,Disp,Start,Increment,\nSequence,Volt,Volt,0,1e-2\n"
    + timed("", str).split("\n", 1)[1],
    "no header": BODY,
    "oscilloscope": scope(),
}


def read(tmp_path, content, **options):
    path = tmp_path / "run.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return sid.read(path, **options)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_numbers(tmp_path, form):
    record = read(
        tmp_path, FORMS[form], **(BY_POSITION if form in ("no header", "oscilloscope") else NAMES)
    )
    np.testing.assert_allclose(record.t, T, atol=1e-9)
    assert record.inputs["f"].tolist() == F.tolist() and record.outputs["q"].tolist() == Q.tolist()
    assert len(read(tmp_path, FORMS[form]).outputs) == 2


def test_names_units_and_empty_cells(tmp_path):
    record = read(
        tmp_path,
        FORMS["units"].replace(f",{Q[3]:.4f}", ",").replace(f",{Q[8]:.4f}", ",#N/A"),
        **NAMES,
    )
    assert record.units == {"f": "N", "q": "µm"} and record.labels == {"f": "Force", "q": "Disp"}
    assert np.flatnonzero(np.isnan(record.outputs["q"])).tolist() == [3, 8]
    cyrillic = CLEAN.replace("Force", "Сила").encode("cp1251")
    assert list(read(tmp_path, cyrillic, encoding="cp1251").outputs) == ["Сила", "Disp"]


REFUSED = {
    "It is empty": "",
    "no lines of data": "\n \n",
    "no rows of numbers": "time,Force,Disp\n",
    "neither text nor": b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR\x01\x02",
    "Line 41 has 2 cells.*cut short": CLEAN[: CLEAN.rindex(",")],
    "ends with.*cut short": CLEAN[:-3],
    "Line 7 has 'oops' in column 'Disp'": CLEAN.replace(f",{Q[5]:.4f}", ",oops"),
    "Line 2 has 'oops'": CLEAN.replace(f",{Q[0]:.4f}", ",oops"),
    "Line 7 has 5 cells": CLEAN.replace(ROWS[5] + "\n" + ROWS[6], ROWS[5] + "," + ROWS[6][5:]),
    "Time must increase": CLEAN.replace("0.20,", "0.17,"),
    "3 names but 6 numbers": CLEAN.replace(".", ","),
    "mixes decimal points and commas": european(CLEAN).replace("0,05;", "0.05;"),
    'decimal=","': "time [s];Disp\n1;1,234\n2;2,345\n3;1,500\n",
    'delimiter=","': "1,5\n2,5\n3,25\n",
    "no time or sampling rate.*`fs`": CLEAN.replace("time", "angle"),
    "not a known unit of time": CLEAN.replace("time", "time [ticks]"),
    "several times.*`time`": timed("time a,time b", lambda i: f"{i},{2 * i}"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_damage_and_doubt_are_explained(tmp_path, message):
    with pytest.raises(sid.InputError, match=message):
        read(tmp_path, REFUSED[message])


def test_options_settle_doubt(tmp_path):
    doubtful = REFUSED['decimal=","']
    assert read(tmp_path, doubtful, decimal=",").outputs["Disp"][0] == 1.234
    assert read(tmp_path, doubtful, decimal=".").outputs["Disp"][0] == 1234
    assert read(tmp_path, "Disp\n1,5\n2,5\n", fs=2).outputs["Disp"].tolist() == [1.5, 2.5]
    assert read(tmp_path, CLEAN, time_unit="ms").fs == pytest.approx(1e5)
    with pytest.warns(UserWarning, match="own times"):
        assert read(tmp_path, CLEAN, fs=50).fs == 50
    with pytest.raises(sid.InputError, match=r"no channel 'Forse'.*Did you mean 'Force'"):
        read(tmp_path, CLEAN, inputs={"f": "Forse"})


@pytest.mark.parametrize(
    "form", ["plain", "missing cells", "late comment", "european", "short line"]
)
def test_long_files_take_the_same_rules(tmp_path, form):
    table = np.column_stack(
        [np.arange(60000) / 1000, np.random.default_rng(0).standard_normal((60000, 2))]
    ).round(6)
    table[50000, 2] = np.nan if form == "missing cells" else 1
    lines = [
        "title\n",
        "time,Force,Disp\n",
        *(",".join(map(str, row)).replace("nan", "") + "\n" for row in table.tolist()),
    ]
    lines[55000] = {"late comment": "# pause\n" + lines[55000], "short line": "54.998,1\n"}.get(
        form, lines[55000]
    )
    text = european("".join(lines)) if form == "european" else "".join(lines)
    if form == "short line":
        with pytest.raises(sid.InputError, match="Line 55001 has 2 cells"):
            read(tmp_path, text)
    else:
        record = read(tmp_path, text)
        np.testing.assert_allclose(
            np.column_stack([record.t, *record.outputs.values()]), table, rtol=1e-15
        )


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    delimiter=st.sampled_from([",", ";", "\t", " ", "   ", "|"]),
    comma=st.booleans(),
    style=st.sampled_from(["{:.6f}", "{:.8e}", "{:+.5E}", "{!r}"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.lists(
        st.sampled_from(["Rig 2", "# gain 10", "", "Température: 20.5", "% a, b; c"]), max_size=3
    ),
    units=st.booleans(),
    trailing=st.booleans(),
    shape=st.tuples(st.integers(2, 30), st.integers(1, 5)),
    seed=st.integers(0, 1000),
)
def test_random_dialects(
    tmp_path_factory, delimiter, comma, style, encoding, ending, title, units, trailing, shape, seed
):
    draw = np.random.default_rng(seed)
    table = np.column_stack(
        [
            np.arange(shape[0]) / 16,
            draw.standard_normal(shape) * 10.0 ** draw.integers(-2, 4, shape[1]),
        ]
    )
    cells = [[style.format(value) for value in row] for row in table.tolist()]
    mark = "," if comma and delimiter != "," else "."
    rows = [["Time", *(f"ch{i}" for i in range(shape[1]))], *[["s", *["µm"] * shape[1]]] * units]
    rows += [[cell.replace(".", mark) for cell in row] for row in cells]
    text = ending.join([*title, *(delimiter.join(row) + delimiter * trailing for row in rows), ""])
    record = read(tmp_path_factory.getbasetemp(), text.encode(encoding))
    assert list(record.outputs) == rows[0][1:] and len(record.units) == shape[1] * units
    np.testing.assert_array_equal(
        np.column_stack([record.t, *record.outputs.values()]), np.array(cells, float)
    )


@pytest.mark.parametrize(
    "stamps",
    [lambda t: np.round(t, 4), lambda t: t + 1.7e9, lambda t: np.round(t + 1.7e9, 4), np.float32],
)
def test_rounded_and_offset_stamps_and_a_dropped_block(stamps):
    t = np.arange(6000) / 2048
    y = np.exp(-0.5 * t) * np.cos(60 * t)
    kept = (t < 1) | (t > 1.2)
    assert sid.Record(t=stamps(t), outputs={"q": y}).fs == pytest.approx(2048, rel=1e-6)
    record = sid.Record(t=stamps(t[kept]), outputs={"q": y[kept]}, inputs={"f": 0 * t[kept]})
    fit = sid.fit(sid.elements.oscillator(), record, {"m": sid.Fixed(1), "c": 1.2, "k": 3610})
    assert record.fs == pytest.approx(2048, rel=1e-6) and fit.params["k"] == pytest.approx(
        3600.25, rel=2e-6
    )
    assert [note.code for note in fit.diagnostics] == ["gap"]


def test_pandas_both_ways():
    record = sid.Record(
        t=T,
        inputs={"f": F},
        outputs={"q": Q},
        x0="rest",
        hold="zoh",
        sigma={"q": 0.1},
        units={"q": "m"},
    )
    back = sid.Record.from_pandas(record.to_pandas())
    for name in ("t", "inputs", "outputs", "x0", "hold", "sigma", "units"):
        np.testing.assert_equal(getattr(back, name), getattr(record, name))
    assert sid.Record.from_pandas(record.to_pandas().iloc[5:]).x0 == {}
    frame = pd.DataFrame(
        {"Force": F, "Disp": Q}, index=pd.date_range("2026-12-18", periods=40, freq="10ms")
    )
    np.testing.assert_allclose(sid.Record.from_pandas(frame, **NAMES).t, T)


def test_a_spreadsheets_dates_are_not_taken_for_seconds(tmp_path):
    text = "Time,q\n" + "".join(f"{45365.5 + i / 86400:.10f},{i % 3}\n" for i in range(30))
    with pytest.raises(sid.InputError, match="time_unit` as 's' or 'day'"):
        read(tmp_path, text.encode())
    assert read(tmp_path, text.encode(), time_unit="day").fs == pytest.approx(1, rel=1e-4)


def test_spaces_between_numbers_with_decimal_commas(tmp_path):
    record = read(tmp_path, b"Time q\n0,000 920,04\n0,125 200,24\n")
    assert record.fs == 8 and record.outputs["q"].tolist() == [920.04, 200.24]


@pytest.mark.parametrize("counter", ["Sample", "No.", "#", "Messwert"])
def test_a_counter_is_no_sensor_unless_it_is_asked_for(counter, tmp_path):
    lines = (f"{t},{i + 1},{q}\n" for i, (t, q) in enumerate(zip(T, Q, strict=True)))
    text = f"time,{counter},Disp\n" + "".join(lines)
    assert list(read(tmp_path, text).outputs) == ["Disp"]
    assert read(tmp_path, text, outputs=[counter]).outputs[counter][-1] == len(T)


def test_rows_that_start_with_their_labels_give_names_and_units(tmp_path):
    above = '"CH No.","CH1","CH4"\n"Range",2000,5\n"Offset",-9.5,13.1\n"Unit","cm/s2","V"\n'
    record = read(tmp_path, above + BODY)
    assert record.units == {"CH1": "cm/s2", "CH4": "V"}
    assert record.outputs["CH4"].tolist() == Q.tolist()
