"""Frequency responses from files."""

import json

import numpy as np
import pytest
import pyuff
import scipy.io
from instrument_files import rows, write

import jaxsid as sid
from jaxsid._cli.main import main

F = np.linspace(0.1, 3, 60)
H = 1 / (120 + 0.5j * 2 * np.pi * F - 2 * (2 * np.pi * F) ** 2)
DEGREES, DECIBELS = np.angle(H, deg=True), 20 * np.log10(np.abs(H))
TABLES = {
    "Frequency (Hz),Real,Imag": (F, H.real, H.imag),
    "f,a1_re,a1_im": (F, H.real, H.imag),
    "freq [kHz],Re(H1),Im(H1)": (F / 1000, H.real, H.imag),
    "Frequency (rad/s),tip (real),tip (imag)": (2 * np.pi * F, H.real, H.imag),
    "Frequency,Magnitude (m/N),Phase (deg)": (F, np.abs(H), DEGREES),
    "Frequency,Magnitude(dB),Phase(\u00b0)": (F, DECIBELS, DEGREES),
    "Frequency,a mag,a phase": (F, np.abs(H), np.angle(H)),
    "Frequency,b mag,b phase": (F, np.abs(H), DEGREES),
}


@pytest.mark.parametrize("heading", TABLES)
def test_tables_in_each_form(heading, tmp_path):
    path = write(tmp_path, "h.csv", f"{heading}\n{rows(*TABLES[heading])}")
    found = sid.read_frequency_response(path)
    np.testing.assert_allclose(found.frequencies, F)
    np.testing.assert_allclose(found.values, H[:, None, None])


@pytest.mark.parametrize(
    "heading, columns, message",
    [
        ("Frequency,Magnitude,Phase", (F, DECIBELS, DEGREES), "dB"),
        ("Frequency,Magnitude", (F, np.abs(H)), "only its 'magnitude'"),
        ("time,x", (F, H.real), "no frequency response"),
        ("n,Real,Imag", (F, H.real, H.imag), "frequencies"),
    ],
)
def test_tables_that_leave_something_open(heading, columns, message, tmp_path):
    with pytest.raises(sid.InputError, match=message):
        sid.read_frequency_response(write(tmp_path, "h.csv", f"{heading}\n{rows(*columns)}"))


def test_complex_arrays(tmp_path):
    scipy.io.savemat(tmp_path / "h.mat", {"freq": F, "H": np.array([H, 2 * H]), "t": np.arange(9)})
    found = sid.read_frequency_response(tmp_path / "h.mat", outputs={"q": "H[1]"}, inputs="push")
    assert (found.outputs, found.inputs) == (("q",), ("push",))
    np.testing.assert_allclose(found.values[:, 0, 0], 2 * H)


def test_a_universal_file_with_roving_points_and_a_turned_sensor(tmp_path):
    def function(node, direction, reference):
        return pyuff.prepare_58(
            binary=0, func_type=4, rsp_node=node, rsp_dir=direction, ref_node=reference, ref_dir=3,
            data=node * H, x=F, abscissa_spacing=1, abscissa_spec_data_type=18,
            ordinate_spec_data_type=8, orddenom_spec_data_type=13,
        )  # fmt: skip

    sets = [function(1, 3, 1), function(2, -3, 1), function(2, 3, 2)]
    pyuff.UFF(str(tmp_path / "h.uff")).write_sets(sets, "overwrite")
    found = sid.read_frequency_response(tmp_path / "h.uff")
    assert found.outputs == found.inputs == ("1.z", "2.z")
    assert set(found.kind.values()) == {"receptance"}
    np.testing.assert_allclose(found.frequencies, F, rtol=1e-5)
    np.testing.assert_allclose(found.values, H[:, None, None] * [[1, np.nan], [-2, 2]], rtol=1e-5)
    with pytest.raises(sid.InputError, match="read_frequency_response"):
        sid.read(tmp_path / "h.uff")


@pytest.mark.long
def test_a_measured_hammer_test_gives_its_first_mode(data):
    measured = sid.read_frequency_response(
        data / "formats" / "case1.mat", outputs={"a": "Hf_chan_2"}
    )

    def mode(t, x, u, p):
        w = 2 * np.pi * p["hz"]
        return x[1], u[0] - 2 * p["zeta"] * w * x[1] - w**2 * x[0]

    def sensed(t, x, u, p):
        return p["q"] * x[0] + p["v"] * x[1] + p["f"] * u[0]

    model = sid.Model(mode, states=["q", "v"], inputs=["f"], outputs=["a"], observe=sensed)
    start = {"hz": 33.0, "zeta": 0.01, "q": 1.0, "v": 0.0, "f": 0.0}
    fit = sid.fit(model, measured, start, method=sid.ResponseError(band=(25, 45)))
    assert fit.params["hz"] == pytest.approx(34.054, rel=5e-4)


def test_the_command_fits_a_table(tmp_path, capsys, monkeypatch):
    path = write(tmp_path, "h.csv", "f,tip real,tip imag\n" + rows(F, H.real, H.imag))
    rig = "import jaxsid as sid\nmodel = sid.elements.oscillator('linear')\n"
    rig = write(tmp_path, "rig.py", rig + "params = {'m': 1.0, 'c': 1.0, 'k': 100.0}")
    flags = "--method response-error -o q=tip --band 0.5: --json".split()
    monkeypatch.setattr("sys.argv", ["jaxsid", "fit", f"{rig}:model", str(path), *flags])
    with pytest.raises(SystemExit) as ended:
        main()
    assert not ended.value.code
    assert json.loads(capsys.readouterr().out)["params"]["k"] == pytest.approx(120, rel=1e-5)


@pytest.mark.parametrize(
    "heading, kind",
    [
        ("f,Magnitude (m/N),Phase (deg)", "receptance"),
        ("f,a real [(m/s^2)/N],a imag [(m/s^2)/N]", "accelerance"),
        ("f,Mobility real,Mobility imag", "mobility"),
        ("f,a real [g/lbf],a imag [g/lbf]", "accelerance"),
        ("f,a real [V/V],a imag [V/V]", None),
    ],
)
def test_a_stated_kind_is_kept(heading, kind, tmp_path):
    parts = (np.abs(H), DEGREES) if "Phase" in heading else (H.real, H.imag)
    found = sid.read_frequency_response(write(tmp_path, "h.csv", f"{heading}\n{rows(F, *parts)}"))
    assert found.kind.get(found.outputs[0]) == kind


def test_a_sensor_of_another_kind_than_the_response_is_named():
    measured = sid.FrequencyResponse(F, H, outputs="a", inputs="f", kind="receptance")
    fit = sid.fit(sid.elements.oscillator(), measured, {"m": 2.0, "c": 0.5, "k": 120.0})
    assert any(one.code == "units" and "displacement" in one.message for one in fit.diagnostics)
