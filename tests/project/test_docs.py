"""The README, the docs and the notebooks run, and say what is so."""

import inspect
import re
import runpy
import shlex
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit

import nbformat
import numpy as np
import pages
import pytest
import reference_pages
from interface import signature
from nbclient import NotebookClient

from jaxsid._cli.main import main

ROOT = Path(__file__).resolve().parents[2]
PAGES = [pages.README, *pages.GUIDE]
FINDINGS = {
    "6_records_to_modes": r"right 1 has 8[45]\.\d%",
    "8_modal_test": r"least MAC of the first six: 0\.9\d",
    "7_f16": r"even levels: (1\d|20)\.\d%",  # rounding steers this search, so it has some room
    "9_a_structure_in_time": r"a step of -(19|20)\.\d N/m at (26\.9|27\.0)\d s",
    "10_a_population": r"at 12 degrees, p = (0\.00|\S+e-)",
}


def named(paths):
    return pytest.mark.parametrize("path", list(paths), ids=lambda path: path.stem)


def estimates(text):
    return np.array(re.findall(r"^(?:c|k|k3) +(\S+) +(\S+)", text, re.M), float)


def words(text):
    """Without the numbers, whose last digits differ between machines."""
    return re.findall(r"[A-Za-z_]{2,}", text)


@pytest.mark.long
@named(filter(pages.blocks, PAGES))
def test_code_runs_and_prints_what_is_shown(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (printed, renewed), shown = pages.run(path), path.read_text("utf-8")
    assert "NOT CONVERGED" not in printed
    assert "poor_fit" not in printed or "poor_fit" in "".join(pages.blocks(path, "text"))
    assert words(renewed) == words(shown), "make docs"
    np.testing.assert_allclose(estimates(renewed), estimates(shown), rtol=0.02)


@pytest.mark.long
def test_the_examples_of_the_reference_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(str(pages.DOCS / "more_examples.py"))["fit"].converged


class Links(HTMLParser):
    """A built page's anchors, links, and the addresses of what it loads."""

    def __init__(self, path):
        super().__init__()
        self.anchors, self.links, self.loaded = {""}, [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        found = dict(attributes)
        self.anchors.add(found.get("id"))
        if address := found.get("href") or found.get("src"):
            (self.links if tag == "a" else self.loaded).append(urlsplit(address))


@pytest.mark.long
def test_the_site_builds_whole_and_needs_no_network(tmp_path):
    subprocess.run([sys.executable, "-m", "sphinx", "-qW", pages.DOCS, tmp_path], check=True)
    built = {path: Links(path) for path in tmp_path.rglob("*.html")}
    assert '<img class="math"' in (tmp_path / "methods.html").read_text("utf-8")
    for path, page in built.items():
        assert not [address for address in page.loaded if address.netloc], path
        for address in (one for one in page.links + page.loaded if not one.scheme):
            target = (path.parent / unquote(address.path)).resolve() if address.path else path
            assert target.exists(), (path, address)
            assert target not in built or address.fragment in built[target].anchors, (path, address)


@pytest.mark.long
def test_commands_run(data, tmp_path, monkeypatch):
    page = ROOT / "docs" / "command-line.md"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxsid._cli.settings.use_compilation_cache", lambda: None)
    monkeypatch.setattr("warnings.formatwarning", None)
    Path("rig.py").write_text(pages.blocks(page)[0])
    for file in [*data.glob("*/*.csv"), *data.glob("*/*.npy"), data / "formats" / "case1.mat"]:
        Path(file.name).symlink_to(file)
    for line in "".join(pages.blocks(page, "console")).splitlines():
        monkeypatch.setattr(sys, "argv", shlex.split(line.removeprefix("$ ")))
        with pytest.raises(SystemExit) as end:
            main()
        assert end.value.code == 0, line
    assert "<td>k3</td><td>3.91" in Path("silverbox.html").read_text()
    assert "<td>0.00038" in Path("roll.html").read_text() and Path("roll.jaxsid").exists()


@pytest.mark.long
@named(sorted((ROOT / "notebooks").glob("*.ipynb")))
def test_notebook_runs_and_plots(path, tmp_path, monkeypatch, request):
    if "JAXSID_DATA" in path.read_text("utf-8"):
        monkeypatch.setenv("JAXSID_DATA", str(request.getfixturevalue("data")))
        monkeypatch.setenv("PYTHONPATH", str(ROOT / "examples"))
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 1
    assert "NOT CONVERGED" not in str(outputs)
    assert re.search(FINDINGS.get(path.stem, ""), str(outputs))


@pytest.mark.long
def test_a_notebook_shows_progress_in_one_line_and_then_clears_it():
    def outputs(last_line):
        code = "import time\nfrom jaxsid._core.progress import Progress\nprogress = Progress()\n"
        code += "for step in 'ab':\n    time.sleep(1.1)\n    progress.show(step)\n"
        notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code + last_line)])
        return [one["data"] for one in NotebookClient(notebook).execute().cells[0].outputs]

    [shown] = outputs("")
    assert shown["text/plain"].startswith("jaxsid: b, 2 s")
    assert outputs("progress.clear()") == [{}]


def test_the_modal_tests_notebook_is_short():
    notebook = nbformat.read(ROOT / "notebooks" / "8_modal_test.ipynb", 4)
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    assert len(code.splitlines()) < 25


def test_the_reference_is_current():
    written = {path.name: path.read_text("utf-8") for path in (pages.DOCS / "reference").iterdir()}
    assert written == reference_pages.reference(), "make docs"


def test_every_public_name_has_one_topic():
    listed = [name for topic in reference_pages.TOPICS for name in reference_pages.names_of(topic)]
    assert sorted(listed) == sorted(reference_pages.public())


def test_all_that_a_user_calls_has_an_example():
    things = reference_pages.public().items()
    called = {name for name, thing in things if inspect.isfunction(thing) or signature(thing)}
    results = {"sid.Backbone", "sid.FoundModes"}  # which users are given, though they can be made
    assert called - set(reference_pages.examples()) == results


def test_every_picture_is_shown():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    pictures = {path.name for path in (pages.DOCS / "pictures").iterdir()}
    assert set(re.findall(r"pictures/([\w-]+\.png)", text)) == pictures


@named(PAGES)
def test_links_lead_somewhere(path):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text("utf-8")):
        target = path.parent / file if file else path
        assert target.exists(), file
        headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else []
        assert not anchor or anchor in [
            re.sub(r"[^\w-]", "", text.lower().replace(" ", "-")) for text in headings
        ]


def test_every_diagnostic_has_a_remedy():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "jaxsid").rglob("*.py"))
    codes = set(re.findall(r'(?:Diagnostic\(|flag(?:ged)?\([^"]*?,|yield)\s*"([a-z_]+)",', source))
    rows = re.findall(r"^\| (`.*?`) \|", (pages.DOCS / "diagnostics.md").read_text("utf-8"), re.M)
    assert codes == set(re.findall(r"\w+", " ".join(rows)))
