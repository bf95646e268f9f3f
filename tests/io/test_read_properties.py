"""Random files, below and above the size from which pandas reads them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from instrument_files import rows, wrapped

import jaxsid as sid
from jaxsid._io.formats import body, text
from jaxsid._io.formats.lines import HEAD

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SIZES = pytest.mark.parametrize("large", [False, True])
ENDS = st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"])
SEEDS = st.integers(0, 1000)


def for_random(large, **strategies):
    """Runs the function that it decorates."""
    chosen = settings(
        max_examples=10 if large else 100, derandomize=True, deadline=None, database=None
    )
    return lambda check: chosen(given(**strategies)(check))()


@pytest.fixture
def read(tmp_path, monkeypatch, large):
    """Large files come in several pieces, as much larger ones would."""
    monkeypatch.setattr(text, "_PIECE", 1 << 18)
    quickly, calls = body.Body._read_quickly, []
    monkeypatch.setattr(body.Body, "_read_quickly", lambda *a: calls.append(1) or quickly(*a))

    def read(content, end, **options):
        calls.clear()
        (path := tmp_path / "run.txt").write_bytes(content.replace("\n", end).encode())
        found = sid.read(path, **options)
        assert (path.stat().st_size > HEAD) == large and (
            bool(calls) == large or "wrapped" in options
        )
        return found

    return read


def signal(draw, count):
    return np.round(draw.standard_normal(count), 8)


@SIZES
def test_several_runs(read, large):
    @for_random(
        large,
        count=st.integers(2, 4),
        form=st.sampled_from(["beside", "headed", "bare", "titled"]),
        delimiter=st.sampled_from(",;\t"),
        end=ENDS,
        seed=SEEDS,
    )
    def check(count, form, delimiter, end, seed):
        draw = np.random.default_rng(seed)
        lengths = (
            draw.integers(10, 60, count) + large * draw.integers(70_000, 75_000, count) // count
        )
        times = [np.arange(n) / draw.choice([50, 100, 1000]) for n in lengths]
        values, names = [signal(draw, n) for n in lengths], f"Time (s){delimiter}x (m)\n"
        if form == "beside":
            columns = [c for pair in zip(times, values, strict=True) for c in pair]
            padded = ([*c, *[""] * (max(lengths) - len(c))] for c in columns)
            heads = (f"Run {i}: {name}" for i in range(count) for name in ("Time (s)", "x (m)"))
            content = delimiter.join(heads) + "\n" + rows(*padded, delimiter=delimiter)
        else:
            between = {"headed": "\n" + names, "bare": "", "titled": "Next trial\n"}[form]
            blocks = (rows(*run, delimiter=delimiter) for run in zip(times, values, strict=True))
            content = names + between.join(blocks)
        runs = read(content, end, outputs=["x"], run="all")
        for run, t, x in zip(runs, times, values, strict=True):
            np.testing.assert_allclose([run.t, run.outputs["x"]], [t, x], rtol=1e-14)


@pytest.mark.long
@SIZES
def test_wrapped_values(read, large):
    @for_random(
        large,
        per_line=st.integers(3, 10),
        form=st.sampled_from(["{:15.7E}", "{:14.7E}", "{:12.8f}", "{:.8f}, "]),
        end=ENDS,
        seed=SEEDS,
    )
    def check(per_line, form, end, seed):
        draw = np.random.default_rng(seed)
        phase = np.arange(draw.integers(100, 300) + 100_000 * large) * draw.uniform(0.02, 0.2)
        x = np.array([float(form.format(v).strip(", ")) for v in np.sin(phase + 1)])
        content = "An invented record\nSample rate: 200 Hz\n" + wrapped(x, per_line, form)
        with pytest.raises(sid.InputError, match="wrapped=True"):
            read(content, end)
        record = read(content, end, wrapped=True)
        assert record.fs == 200 and record.outputs["0"].tolist() == x.tolist()


UNITS = {"s": 1, "sec": 1, "ms": 1e3, "msecs": 1e3, "us": 1e6, "\u00b5s": 1e6, "ns": 1e9}


@SIZES
def test_time_units_stamps_and_footers(read, large):
    @for_random(
        large,
        unit=st.sampled_from([*UNITS, "stamps", "ragged stamps"]),
        place=st.sampled_from(["Time ({}),x", "Time[{}],x", "time_{},x", "time,x\n{},V"]),
        top=st.sampled_from(["", "\n", "Rig 2\n\n"]),
        footer=st.sampled_from(["", "End of data\n", "\nMean,0.1\n"]),
        end=ENDS,
        seed=SEEDS,
    )
    def check(unit, place, top, footer, end, seed):
        draw = np.random.default_rng(seed)
        ticks = 4 * np.arange(draw.integers(20, 200) + 80_000 * large)
        x, stamps = signal(draw, len(ticks)), np.round(ticks * UNITS.get(unit, 1) / 1000, 3)
        if unit not in UNITS:  # they pass midnight at the end of a month
            dates = np.datetime64("2026-02-28T23:59:59.950") + ticks.astype("m8[ms]")
            stamps = [s[:21] + s[21:].rstrip("0" * ("ragged" in unit)) for s in dates.astype(str)]
        names = place.format(unit) if unit in UNITS else "Stamp,x"
        record = read(f"{top}{names}\n{rows(stamps, x)}{footer}", end)
        np.testing.assert_allclose([record.t, record.outputs["x"]], [ticks / 1000, x], rtol=1e-12)
