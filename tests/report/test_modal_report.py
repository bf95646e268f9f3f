"""From an analyser's files to a report, which is opened in a browser."""

import os
import re
import shutil

import hammer_files as rig
import modal_tests
import numpy as np
import pytest
import scipy.io
from instrument_files import rows, write
from playwright.sync_api import sync_playwright

import jaxsid as sid

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]


@pytest.fixture
def browser():
    if (program := shutil.which("chromium") or shutil.which("google-chrome")) is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


def check_in_browser(browser, path):
    """It is small, fetches nothing and logs nothing. Its shapes move, stop, turn and change."""
    assert path.stat().st_size < 10e6
    page, logged, fetched = browser.new_context(offline=True).new_page(), [], []
    page.on("console", lambda message: logged.append(message.text))
    page.on("pageerror", lambda error: logged.append(error))
    page.on("request", lambda request: fetched.append(request.url))
    page.goto(path.as_uri())
    canvas = page.locator("#shapes")

    def picture():
        """After two more frames."""
        page.evaluate("new Promise(r => requestAnimationFrame(() => requestAnimationFrame(r)))")
        return canvas.evaluate("canvas => canvas.toDataURL()")

    assert len({picture() for _ in range(5)}) > 2
    page.get_by_role("button", name="Pause").click()
    still = picture()
    assert picture() == still
    canvas.drag_to(
        canvas, source_position={"x": 300, "y": 200}, target_position={"x": 420, "y": 250}
    )
    assert picture() != still
    page.get_by_role("button", name="Reset the view").click()
    assert picture() == still
    page.locator("#shapes-modes button").nth(1).click()
    assert picture() != still
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert not logged
    assert [url for url in fetched if not url.startswith("data:")] == [path.as_uri()]


def table_after(heading, page):
    """The rows of the first table after these words."""
    table = page.partition(heading)[2].partition("</table>")[0]
    return [re.findall("<t[dh]>(.*?)</t[dh]>", row) for row in table.split("<tr>")[1:]]


def test_a_report_stands_alone(tmp_path):
    data = rig.responses(units="(m/s^2)/N", source="beam.uff").select(outputs=["1.z", "4.z"])
    sid.find_modes(data, band=(10, 170)).report(
        tmp_path / "a.html", sid.Geometry({i: i for i in range(1, 6)})
    )
    page = (tmp_path / "a.html").read_text("utf-8")
    header, *modes = table_after("<h1>", page)
    masses = [float(row[header.index("modal mass [kg]")]) for row in modes]
    assert masses == pytest.approx(rig.MODAL_MASS / np.sum(rig.SHAPES**2, 0), rel=0.01)
    assert ["band", "10 to 170 Hz"] in table_after("<h2>Settings", page)
    assert ["driving point 4.z", "passes"] in table_after("<h2>Checks", page)
    assert table_after("<h2>Files", page)[1][0] == "beam.uff"
    misfits = re.findall(r"<b>[14]\.z / \d\.z</b> \[\(m/s\^2\)/N\], misfit (\d+)%", page)
    assert len(misfits) == 10
    assert max(map(int, misfits)) <= 4


@pytest.mark.long
def test_names_cannot_put_anything_into_the_page(browser, tmp_path):
    names = ["</script><script>console.error(1)</script>", "<img src=x>", "$a_$"]
    geometry = sid.Geometry(
        dict(zip(names, range(3), strict=True)), channels={n: (n, "z") for n in names}
    )
    modes = sid.Modes([3, 9], dict(zip(names, rig.SHAPES[:3, :2], strict=True)))
    modes.report(tmp_path / "a.html", geometry)
    check_in_browser(browser, tmp_path / "a.html")


@pytest.mark.parametrize("hit", [1, 2])
def test_the_aeroplanes_own_files_agree_with_its_responses(data, hit):
    path, repacked = data / "aeroplane" / f"DPsv0000{hit}.mat", modal_tests.aeroplane(data)
    found = sid.read_frequency_response(path)
    np.testing.assert_array_equal(found.frequencies, repacked.frequencies)
    np.testing.assert_allclose(found.values[..., 0], repacked.values[..., hit - 1], rtol=1e-6)
    assert set(found.units.values()) == {"g/N"}

    record = sid.read(path, inputs=["X1"], outputs=["X2", "X3", "X4"])
    assert (len(record), record.fs) == (4096, 512)
    window = ("exponential", 0, found.exponential_window * record.fs)
    own = sid.FrequencyResponse.from_records(record, window=window).select(band=(13, 180))

    def gaps(expected):
        return np.linalg.norm(own.values[..., 0] - expected, axis=0) / np.linalg.norm(
            expected, axis=0
        )

    # The record is only the last blow, whose spectra the file has too. The responses are means.
    spectra = np.column_stack([scipy.io.loadmat(path)[f"S{i}"][:, 1] for i in (1, 2, 3, 4)])
    spectra = spectra[(found.frequencies >= 13) & (found.frequencies <= 180)]
    assert gaps(spectra[:, 1:] / spectra[:, :1]).max() < 0.06
    assert gaps(repacked.select(band=(13, 180)).values[..., hit - 1]).max() < (0.4, 0.13)[hit - 1]


@pytest.mark.long
def test_one_command_goes_from_the_aeroplanes_74_files_to_its_report(
    data, command, browser, tmp_path
):
    with np.load(data / "aeroplane" / "responses.npz") as file:
        f, values, places, directions = (file[k] for k in ("f", "H", "points", "directions"))
    files = [
        rig.write_analyser(tmp_path / f"DPsv{i + 1:05}.mat", f, values[..., i]) for i in range(74)
    ]
    table = rows([file.name for file in files], *places.T, *directions.T)
    write(tmp_path, "points.csv", "file,x,y,z,nx,ny,nz\n" + table)
    line = "modes --band 13:180 --geometry points.csv --report a.html --export a.uff"
    code, _, error = command(line, *files)
    assert code == 0, error
    modes = sid.read_modes(tmp_path / "a.uff")
    assert modes.frequencies == pytest.approx(modal_tests.TESTS["aeroplane"].frequencies, rel=2e-3)
    model = modal_tests.aeroplane_model_shapes(data)
    assert np.diag(modes.compare(model).mac)[:6].min() > 0.95
    page = (tmp_path / "a.html").read_text("utf-8")
    assert len(table_after("<h2>Files", page)) == 1 + 74
    assert page.count("<figure>") == 3 + 3 * 74
    check_in_browser(browser, tmp_path / "a.html")


@pytest.mark.long
def test_the_blades_report(data, browser, tmp_path):
    modes = sid.find_modes(modal_tests.blade(data), band=modal_tests.TESTS["blade"].band)
    modes.report(tmp_path / "a.html", modal_tests.blade_geometry(data))
    check_in_browser(browser, tmp_path / "a.html")
