"""Formats that their own libraries write here; limits; and formats that are not read."""

import bz2
import datetime
import gzip
import lzma
import struct
import tracemalloc
import warnings
import wave

import asammdf
import instrument_files as files
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pymseed
import pytest
import scipy.io
import scipy.io.wavfile
from instrument_files import PLAIN, F, T, X, rows, write

import jaxsid as sid
from jaxsid._io.formats import column as limits

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def wav(width, values=(X, F)):
    def save(path):
        counts = np.rint(np.column_stack(values) * 2.0 ** (8 * width - 2)).astype("<i4")
        data = (counts + 128 * (width == 1))[..., None].view(np.uint8)[..., :width]
        with wave.open(str(path), "wb") as file:
            file.setparams((len(values), width, 100, 0, "NONE", ""))
            file.writeframes(data.tobytes())

    return save


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_wav_is_a_share_of_full_scale(width, tmp_path):
    record = sid.read(write(tmp_path, "run.wav", wav(width)))
    assert record.fs == 100
    np.testing.assert_allclose(list(record.outputs.values()), [X / 2, F / 2], atol=256.0**-width)


@pytest.mark.parametrize("library", [gzip, bz2, lzma])
def test_any_file_may_be_compressed(library, tmp_path):
    for content in (
        PLAIN.encode("utf-16"),
        write(tmp_path, "a", files.matlab(t=T, x=X)).read_bytes(),
    ):
        record = sid.read(write(tmp_path, "packed", library.compress(content)))
        assert record.outputs["x"].tolist() == X.tolist()


def test_an_archive_of_several_sensors(tmp_path):
    members = {
        "Accelerometer.csv": PLAIN,
        "../Gyroscope.csv": "time,x\n" + rows(T / 2, F),
        "a.txt": "Hi",
    }
    path = write(tmp_path, "phone.zip", files.zipped(members))
    assert sid.read(path, outputs=["Gyroscope/x"]).fs == pytest.approx(200)
    with pytest.raises(sid.InputError, match="join=True"):
        sid.read(path)
    assert len(sid.read(path, join=True).outputs) == 2 and len(list(tmp_path.iterdir())) == 1


def test_parquet_has_its_index_and_units(tmp_path):
    frame = pd.DataFrame(
        {"x": X, "note": "ok"}, pd.date_range("2026-03-04", periods=200, freq="10ms")
    )
    frame.to_parquet(tmp_path / "a.parquet")
    np.testing.assert_allclose(sid.read(tmp_path / "a.parquet").t, T)
    schema = pa.schema(
        [("time", pa.float64()), pa.field("x", pa.float64(), metadata={"unit": "m"})]
    )
    pyarrow.parquet.write_table(pa.table([T, X], schema=schema), tmp_path / "b.parquet")
    assert sid.read(tmp_path / "b.parquet").units == {"x": "m"}


def mdf(path):
    invalid, start = np.arange(200) == 7, datetime.datetime(2026, 3, 4, tzinfo=datetime.UTC)
    counts, scale = np.int16(np.rint(1e4 * X)), {"a": 1e-4, "b": 2.0}
    with asammdf.MDF(version="4.10") as file:
        file.header.start_time = start
        file.append([asammdf.Signal(counts, T, "mm", "x", scale, invalidation_bits=invalid)])
        file.append([asammdf.Signal(F[:50], 0.5 + 2 * T[:50], "N", "f")])
        file.save(path, overwrite=True)


def test_mdf_has_conversions_invalid_samples_and_a_clock_for_each_group(tmp_path):
    path = write(tmp_path, "run.mf4", mdf)
    x, f = (sid.read(path, outputs=[name]) for name in "xf")
    np.testing.assert_allclose(x.outputs["x"], np.where(np.arange(200) == 7, np.nan, X + 2))
    assert (x.units, f.units, f.t[0], f.fs) == ({"x": "mm"}, {"f": "N"}, 0.5, pytest.approx(50))


def miniseed(version):
    def save(path):
        traces, counts = pymseed.MS3TraceList(), np.int32(np.rint(1e4 * X))
        for channel, second, values in (
            ("Z", 0, counts),
            ("N", 1, counts[:50]),
            ("N", 2, counts[:50]),
        ):
            start = f"2026-03-04T10:00:0{second}Z"
            traces.add_data(f"FDSN:XX_RIG__H_N_{channel}", values, "i", 100.0, starttime_str=start)
        traces.to_file(path, format_version=version, max_record_length=512)

    return save


@pytest.mark.parametrize("version", [2, 3])
def test_miniseed_has_starts_and_gaps(version, tmp_path):
    path = write(tmp_path, "run.mseed", miniseed(version))
    z, n = (sid.read(path, outputs=[name]) for name in ("HNZ", "HNN"))
    np.testing.assert_allclose(z.outputs["HNZ"], 1e4 * X)
    assert z.fs == 100 and n.clock.gaps() == [pytest.approx((0.49, 1))]
    both = sid.read(path, inputs=["HNZ"], outputs=["HNN"], join=True)
    assert np.flatnonzero(~np.isnan(both.outputs["HNN"])).tolist() == list(range(100, 150))


def test_knet_has_its_scale_and_start(tmp_path):
    counts = np.rint(1e4 * X).astype(int)
    north = write(tmp_path, "rig.NS", files.knet(counts))
    east = write(tmp_path, "rig.EW", files.knet(counts, "E-W", "12:00:16"))
    record = sid.read(north, outputs={"a": "acceleration"})
    np.testing.assert_allclose(record.outputs["a"], counts * 3920 / 6182761)
    both = sid.read([north, east], join=True)
    assert record.units == {"a": "gal"} and (both.t[0], len(both)) == (1, 100)


def test_v2_has_touching_fields_three_quantities_and_several_channels(tmp_path):
    record = sid.read(write(tmp_path, "a.v2", files.v2(1000 * X, 900 * F)))
    assert len(record.outputs) == 6 and record.fs == 100
    np.testing.assert_allclose(record.outputs["chan 1/acceleration"], 1000 * X)
    np.testing.assert_allclose(record.outputs["chan 2/displacement"], 9 * F, atol=1e-5)
    assert list(record.units.values())[:3] == ["cm/sec2", "cm/sec", "cm"]


def test_tdms_has_its_scaling_and_its_unit_of_time(tmp_path):
    notes = {"wf_increment": 10.0, "wf_start_offset": 5.0, "wf_xunit_string": "ms"}
    notes |= {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Linear"}
    notes |= {"NI_Scale[0]_Linear_Slope": 2.0, "NI_Scale[0]_Linear_Y_Intercept": 1.0}
    record = sid.read(write(tmp_path, "run.tdms", files.tdms(x=(X, notes))))
    np.testing.assert_allclose([record.t, record.outputs["x"]], [T + 0.005, 2 * X + 1])


def test_hdf5_has_its_fill_value_and_its_unit_of_time(tmp_path):
    x, t = (
        (np.where(T == 0.1, -999, X), {"_FillValue": -999.0}),
        (1e3 * T, {"units": "ms since 2026"}),
    )
    record = sid.read(write(tmp_path, "run.nc", files.hdf5(x=x, time=t)))
    assert record.fs == pytest.approx(100) and np.flatnonzero(np.isnan(record.outputs["x"])) == [10]


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab_tables_and_timetables(version, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import matio

        index = pd.Index(pd.to_timedelta(np.arange(200) * 10, "ms"), name="Time")
        tables = {"a": pd.DataFrame({"t": T, "x": X}), "b": pd.DataFrame({"f": F}, index)}
        matio.save_to_mat(str(tmp_path / "run.mat"), tables, version=version)
    record = sid.read(tmp_path / "run.mat", inputs=["f"], outputs=["x"])
    np.testing.assert_allclose([record.t, record.inputs["f"], record.outputs["x"]], [T, F, X])


def test_cells_of_times_and_signals_are_runs(tmp_path):
    cells = np.empty((2, 2), object)
    cells[0], cells[1] = [T, X], [2 * T[:80], F[:80]]
    one, two = sid.read(
        write(tmp_path, "a.mat", files.matlab(c=cells)), outputs={"q": 1}, run="all"
    )
    assert (one.fs, two.fs) == pytest.approx((100, 50)) and two.outputs["q"].tolist() == [*F[:80]]


CUT = {
    "run.wav": wav(2, [X]),
    "run.csv": "time,x\n" + rows(T, X, form="{:.4f}"),
    "run.uff": files.uff(files.function(X)),
    "run.v2": files.v2(X).partition("   200 points of veloc")[0],
    "run.at2": files.READABLE["marker.at2"][0],
    "run.lvm": files.lvm(("10:00:00", "0.01", 200, X)),
    "run.tdms": files.tdms(x=(X, {"wf_increment": 0.01})),
}


@pytest.mark.parametrize("name", [*CUT, "run.mseed"])
def test_a_file_that_was_cut_is_refused_and_can_be_mended(name, tmp_path):
    path = write(tmp_path, name, CUT.get(name, miniseed(2)))
    options = {"outputs": ["HNN"]} if name == "run.mseed" else {}
    [whole] = sid.read(path, **options).outputs.values()
    path.write_bytes(path.read_bytes()[:-107])
    with pytest.raises(sid.InputError, match=r"cut short.*mend=True"):
        sid.read(path, **options)
    [part] = sid.read(path, mend=True, **options).outputs.values()
    assert len(part) > 0.7 * len(whole) and part.tolist() == whole[: len(part)].tolist()


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.dxd", b"MULTI_STREAM_FILE_VER02105\0\0", "Dewesoft.*Export"),
        ("a.sac", b"\0\0\x80?" * 200, "SAC.*ObsPy"),
        ("a.dat", b"|CF,2,1,1;|CK,1,3,1,1;", "FAMOS"),
        ("a.flac", b"fLaC\0\0", "audio.*WAV"),
        ("a.json", b'[{"t": 0, "x": 1}]', "JSON.*from_pandas"),
    ],
)
def test_a_known_format_that_is_not_read_is_named(name, content, words, tmp_path):
    with pytest.raises(sid.InputError, match=words):
        sid.read(write(tmp_path, name, content))


COUNT = 4_000_000
LARGE = {
    "a.csv": lambda path: path.write_text("time,x\n" + "1,0\n" * COUNT),
    "a.csv.gz": lambda path: path.write_bytes(gzip.compress(b"time,x\n" + b"1,0\n" * COUNT)),
    "a.npy": lambda path: np.save(path, np.zeros(COUNT)),
    "a.npz": lambda path: np.savez_compressed(path, x=np.zeros(COUNT)),
    "a.mat": lambda path: scipy.io.savemat(path, {"x": np.arange(COUNT)}, do_compression=True),
    "a.h5": lambda path: files.hdf5(x=np.zeros(COUNT))(path),
    "a.tdms": lambda path: files.tdms(x=(np.zeros(COUNT), {}))(path),
    "a.wav": lambda path: scipy.io.wavfile.write(path, 100, np.zeros(COUNT)),
    "a.parquet": lambda path: pd.DataFrame({"x": np.zeros(COUNT)}).to_parquet(path),
    "a.lvm": lambda path: path.write_text(files.lvm(("", "1", COUNT, [])) + "\t0\n" * COUNT),
}


@pytest.mark.parametrize("name", LARGE)
def test_each_limit_refuses_before_its_memory_is_taken(name, tmp_path, monkeypatch):
    path = write(tmp_path, name, LARGE[name])
    for limit in ("MOST_SAMPLES", "MOST_VALUES"):
        with monkeypatch.context() as patch:
            patch.setattr(limits, limit, COUNT - 1000)
            tracemalloc.start()
            with pytest.raises(sid.InputError, match=r"at most|limits are"):
                sid.read(path, fs=1)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert peak < 8 * (COUNT - 1000), limit


def test_unpacking_and_records_have_their_limits_too(tmp_path, monkeypatch):
    with pytest.raises(sid.InputError, match="at most 200,000,000"):
        sid.Record(fs=1, outputs={"x": np.broadcast_to(0, 10**12)})
    monkeypatch.setattr(limits, "MOST_BYTES", 100_000)
    with pytest.raises(sid.InputError, match="Unpacked, it is over"):
        sid.read(write(tmp_path, "a.gz", LARGE["a.csv.gz"]))


def test_a_broadcast_wave_file_may_have_the_word_data_in_its_note(tmp_path):
    counts = np.rint(1e4 * X).astype("<i2")
    chunks = {
        b"bext": b"raw data of the tower".ljust(602, b"\0"),
        b"fmt ": struct.pack("<HHIIHH", 1, 1, 500, 1000, 2, 16),
        b"data": counts.tobytes(),
    }
    body = b"WAVE" + b"".join(k + struct.pack("<I", len(v)) + v for k, v in chunks.items())
    record = sid.read(write(tmp_path, "a.wav", b"RIFF" + struct.pack("<I", len(body)) + body))
    assert record.fs == 500
    np.testing.assert_allclose(*record.outputs.values(), counts / 2**15)


def test_miniseed_without_blockette_1000_keeps_its_last_record(tmp_path):
    def record(number, values):
        """SEED's fixed header, and one Steim-1 frame of four one-byte differences."""
        start = struct.pack(">HHBBBBH", 2026, 63, 10, 0, 4 * (number - 1), 0, 0)
        head = (
            b"%06dD RIG    HNZXX" % number
            + start
            + struct.pack(">Hhh4BiHH", 4, 1, 1, *[0] * 5, 64, 0)
        )
        steps = np.diff(values, prepend=values[0] - 3)
        frame = struct.pack(">Iii4b", 1 << 24, values[0], values[-1], *steps)
        return (head.ljust(64, b"\0") + frame).ljust(512, b"\0")

    values = list(range(3, 37, 3))
    content = b"".join(record(i + 1, values[4 * i : 4 * i + 4]) for i in range(3))
    [found] = sid.read(write(tmp_path, "a.mseed", content)).outputs.values()
    assert found.tolist() == values


@pytest.mark.parametrize(
    "first_line, message",
    [
        ("Uncorrected Accelerogram Data       Processed: 03/04/26", "CSMIP V1.*V2"),
        ("Corrected acceleration   (Format v01.20 with  13 text lines)", "COSMOS.*gmprocess"),
    ],
)
def test_other_strong_motion_formats_are_named_with_a_way_on(first_line, message, tmp_path):
    with pytest.raises(sid.InputError, match=message):
        sid.read(write(tmp_path, "a.v1", f"{first_line}\nA station\n{rows(X, F, delimiter=' ')}"))
