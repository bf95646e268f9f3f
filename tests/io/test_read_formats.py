import sys

import h5py
import nptdms
import numpy as np
import pandas as pd
import pytest
import pyuff
import scipy.io

import jaxsid as sid

T = np.arange(50) / 100
F, Q = np.random.default_rng(0).standard_normal((2, 50))

PUBLIC = [  # file, options, samples, channels, rate
    ("silverbox/SNLS80mV.mat", {"fs": 1e7 / 2**14}, 131072, 2, 1e7 / 2**14),
    ("silverbox/SNLS80mV.csv", {"fs": 1e7 / 2**14}, 131072, 2, 1e7 / 2**14),
    ("bouc_wen/train.h5", {}, 40960, 2, 750),
    ("bouc_wen/uval_multisine.mat", {"fs": 750}, 8192, 1, 750),
    ("bouc_wen/yval_multisine.mat", {"fs": 750}, 8192, 1, 750),
    ("bouc_wen/uval_sinesweep.mat", {"fs": 750}, 153000, 1, 750),
    ("bouc_wen/yval_sinesweep.mat", {"fs": 750}, 153000, 1, 750),
    ("roll_decay/model_test_21337.csv", {}, 9166, 6, 100),
    ("roll_decay/model_test_21338.csv", {}, None, 6, 100),
    ("ambient_frame/measurement_1.npy", {"fs": 256}, 61440, 6, 256),
    ("formats/Sample_UFF58_ascii.uff", {}, 79292, 1, 65536),
    ("formats/Sample_UFF58b_bin.uff", {}, 79292, 1, 65536),
    ("formats/short.lvm", {}, 10, 2, 25600),
    ("formats/long_single_header_multi_ch.lvm", {}, 16384, 3, 1 / 0.000977),
    ("formats/raw1.tdms", {}, 2000, 7, 50000),
    ("formats/RSN175_IMPVALL.H_H-E12140.AT2", {}, 7814, 1, 200),
    ("formats/case1.mat", {}, 4096, 2, 1280),
    ("formats/phyphox_gyroscope.csv", {}, 1170, 4, 100.3),
]


@pytest.mark.parametrize(("name", "options", "samples", "channels", "fs"), PUBLIC)
def test_public_files(data, tmp_path, name, options, samples, channels, fs):
    record = sid.read(data / name, **options)
    assert (len(record), len(record.outputs)) == (samples or len(record), channels)
    assert (
        record.fs == pytest.approx(fs, rel=1e-3 if "phyphox" in name else 1e-5)
        and record._clock.even
    )
    assert np.isfinite(list(record.outputs.values())).all()
    whole, cut = (data / name).read_bytes(), tmp_path / name.split("/")[1]
    for length in (len(whole) // 2 - 3, 40) if not name.endswith(".csv") else ():
        cut.write_bytes(whole[:length])
        with pytest.raises(sid.InputError):
            sid.read(cut, **options)


def test_public_values_units_and_refusals(data):
    text, binary = (
        sid.read(data / "formats" / name)
        for name in ("Sample_UFF58_ascii.uff", "Sample_UFF58b_bin.uff")
    )
    np.testing.assert_allclose(
        *(list(record.outputs.values()) for record in (text, binary)), rtol=1e-5
    )
    assert list(text.units.values()) == ["Pa"]
    short = sid.read(data / "formats" / "short.lvm", outputs={"a": "response"})
    assert short.outputs["a"][0] == 1.204792 and short.units == {"a": "m/s^2"}
    quake = sid.read(data / "formats" / "RSN175_IMPVALL.H_H-E12140.AT2")
    assert quake.outputs["acceleration"][0] == 0.3654112e-3 and quake.units == {"acceleration": "g"}
    with pytest.raises(
        sid.InputError, match="power spectral density of 3201 points, not a time record"
    ):
        sid.read(data / "formats" / "sample_dataset58_psd.uff")
    with pytest.raises(sid.InputError, match=r"not .*time record.*raw1\.HSmooth"):
        sid.read(data / "formats" / "v73_testfile3.mat")


def excel(path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame([["Notes", None], ["Gain", 10]]).to_excel(
            book, sheet_name="About", header=False, index=False
        )
        pd.DataFrame({"Time [ms]": 1000 * T, "f": F, "q [mm]": Q}).to_excel(
            book, sheet_name="Run", index=False, startrow=2, startcol=1
        )


def matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in {"rig/t": T, "rig/channels/f": F, "rig/channels/q": Q}.items():
            file.create_dataset(name, data=values[None]).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("rig/name", data=np.uint16([ord(c) for c in "test"])).attrs[
            "MATLAB_class"
        ] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_group("run").attrs["sample_rate"] = 100
        file["run/f"], file["run/q"] = F, Q


def tdms(path):
    with nptdms.TdmsWriter(path) as writer:
        writer.write_segment(
            [
                nptdms.ChannelObject("g", name, y, {"wf_increment": 0.01})
                for name, y in (("f", F), ("q", Q))
            ]
        )


def uff(path):
    for node, (name, y) in enumerate((("f", F), ("q", Q))):
        places = {"rsp_node": node, "rsp_dir": 1, "ref_node": 0, "ref_dir": 1}
        kinds = {
            "abscissa_spec_data_type": 17,
            "ordinate_spec_data_type": 8,
            "orddenom_spec_data_type": 0,
        }
        item = pyuff.prepare_58(
            binary=0, func_type=1, id1=name, data=y, x=T, abscissa_spacing=1, **places, **kinds
        )
        pyuff.UFF(str(path)).write_sets(item, "add")


def lvm(path):
    head = "Channels,2,\nSamples,25,25,\nX0,0,0,\nDelta_X,0.01,0.01,\n"
    head += "***End_of_Header***,\nX_Value,f,q,Comment\n"
    rows = [f"{t!r},{f!r},{q!r}\n" for t, f, q in np.column_stack([T, F, Q]).tolist()]
    path.write_text(
        "LabVIEW Measurement,\nSeparator,Comma\n***End_of_Header***,\n\n"
        + head
        + "".join(rows[:25])
        + "\n"
        + head
        + "".join(rows[25:])
    )


WRITERS = {
    "run.xlsx": excel,
    "new.mat": matlab_73,
    "nested.mat": lambda path: scipy.io.savemat(
        path, {"rig": {"tout": T, "channels": {"f": F[:, None], "q": Q}}, "gain": 2}
    ),
    "rate.mat": lambda path: scipy.io.savemat(path, {"Fs": 100, "f": F, "q": Q}, format="4"),
    "run.npz": lambda path: np.savez(path, time=T, f=F, q=Q),
    "run.npy": lambda path: np.save(path, np.rec.fromarrays([T, F, Q], names="t,f,q")),
    "run.h5": hdf5,
    "run.tdms": tdms,
    "run.uff": uff,
    "run.lvm": lvm,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_record_or_refuses_damage(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    record = sid.read(path, inputs=["f"], outputs=["q"])
    np.testing.assert_allclose(
        [record.t, record.inputs["f"], record.outputs["q"]], [T, F, Q], rtol=1e-10
    )
    assert len(sid.read(path).outputs) == 2 and [item.name for item in tmp_path.iterdir()] == [name]
    for damaged in (path.read_bytes()[:-30], b"", b"This is not data.\n"):
        path.write_bytes(damaged)
        with pytest.raises(sid.InputError, match=name):
            sid.read(path)


def test_separate_time_vectors_are_kept_apart(tmp_path):
    scipy.io.savemat(
        path := tmp_path / "two.mat", {"slow": {"t": T, "y": Q}, "fast": {"t": T / 2, "y": F}}
    )
    assert sid.read(path, outputs=["fast.y"]).fs == pytest.approx(200)
    with pytest.raises(sid.InputError, match="not sampled at the same times"):
        sid.read(path)
    with pytest.raises(sid.InputError, match="fits several channels"):
        sid.read(path, outputs=["y"])


def test_missing_extras_limits_and_pickles(tmp_path, monkeypatch):
    with h5py.File(path := tmp_path / "huge.h5", "w") as file:
        file.create_dataset("y", (10**11,), float, chunks=(1000,))
    with pytest.raises(sid.InputError, match="limits are"):
        sid.read(path)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(sid.InputError, match=r"pip install h5py"):
        sid.read(path)
    np.save(path := tmp_path / "objects.npy", np.array([{}, []], object))
    with pytest.raises(sid.InputError):
        sid.read(path, fs=1)
    with pytest.raises(sid.InputError, match="no such file"):
        sid.read(tmp_path / "absent.csv")


FREQUENCIES, SHAPES = [1.5, 4.25], np.array([[0.5, 1.0], [0.75, 0.25], [1.0, -1.0]])


def uff_modes(path):
    for i, f in enumerate(FREQUENCIES):
        item = {
            "type": 55,
            "model_type": 1,
            "id1": "mode",
            "analysis_type": 2,
            "data_ch": 2,
            "spec_data_type": 8,
            "data_type": 2,
            "n_data_per_node": 3,
            "load_case": 1,
            "mode_n": i + 1,
        }
        values = {
            "r1": SHAPES[:, i],
            "r2": np.zeros(3),
            "r3": np.zeros(3),
            "node_nums": np.arange(1, 4),
        }
        pyuff.UFF(str(path)).write_sets(
            item | values | {"freq": f, "modal_m": 1, "modal_damp_vis": 0, "modal_damp_his": 0},
            "add",
        )


@pytest.mark.parametrize(
    ("name", "write"),
    [
        (
            "rows.csv",
            lambda path: path.write_text(
                "Mode;Frequency "
                "(Hz);Damping;x1;x2;x3\n1;1,5;0,02;0,5;0,75;1\n2;4,25;0,01;1;0,25;-1\n"
            ),
        ),
        (
            "columns.txt",
            lambda path: path.write_text(
                "dof mode1 mode2\nfreq 1.5 4.25\nx1 0.5 1\nx2 0.75 0.25\nx3 1 -1\n"
            ),
        ),
        (
            "radians.xlsx",
            lambda path: pd.DataFrame(
                {
                    "omega [rad/s]": 2 * np.pi * np.array(FREQUENCIES),
                    **dict(zip("abc", SHAPES, strict=True)),
                }
            ).to_excel(path, index=False),
        ),
        ("modes.mat", lambda path: scipy.io.savemat(path, {"fn": FREQUENCIES, "phi": SHAPES})),
        ("modes.unv", uff_modes),
    ],
)
def test_modal_data(tmp_path, name, write):
    write(tmp_path / name)
    modes = sid.read_modes(tmp_path / name, dofs=["a", "b", "c"])
    np.testing.assert_allclose([modes.frequencies, *modes.shapes.values()], [FREQUENCIES, *SHAPES])


def test_modes_keep_their_own_names_and_leave_out_uncertainties(tmp_path):
    path = tmp_path / "modes.csv"
    path.write_text("Frequency (Hz),Freq std (Hz),C.x,B.x,B.rz\n5,0.1,1,2,3\n20,0.2,4,5,6\n")
    assert list(sid.read_modes(path).shapes) == ["C.x", "B.x", "B.rz"]
    for dofs in (["B.rz", "B.x", "C.x"], ["C.x"]):
        assert sid.read_modes(path, dofs=dofs).shapes["C.x"].tolist() == [1, 4]
    with pytest.raises(sid.InputError, match="Say which is which"):
        sid.read_modes(path, dofs=["B.x", "C.x", "other"])
    with pytest.raises(sid.InputError, match="use `read_modes`"):
        sid.read(path)
    with pytest.raises(sid.InputError, match="the model's name comes first"):
        sid.read(path, outputs={"B.x": "q"}, fs=1)


def test_a_table_of_modes_with_dashes_for_units_remarks_and_a_footer(tmp_path):
    path = tmp_path / "modes.csv"
    path.write_text("Frequency,x1,Remarks\n-,-,-\n5,1,checked\n20,4,\nEnd of table\n")
    modes = sid.read_modes(path)
    assert modes.frequencies.tolist() == [5, 20] and list(modes.shapes) == ["x1"]
