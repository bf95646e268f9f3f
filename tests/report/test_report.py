"""A report stands alone, and can be read however long the record is or however many there are."""

import dataclasses
import html
import warnings

import numpy as np
import pytest
from matplotlib import font_manager
from rigs import cases

import jaxsid as sid
from jaxsid._core.views import Line, Panel
from jaxsid._report import fonts, plots

T = np.arange(12_500) / 250
TRUTH = cases.LINEAR | {"c": 0.12}
NAME = "Tip displacement of the long beam at its free end (mm)"


@pytest.fixture(scope="module")
def ring_down(tmp_path_factory):
    """500 cycles."""
    q = cases.noisy(np.exp(-0.06 * T) * np.cos(cases.W * T), 0.02, 0)
    path = tmp_path_factory.mktemp("rig") / "ring-down.csv"
    np.savetxt(path, np.c_[T, 0 * T, q], delimiter=",", header=f"time,Force [N],{NAME}")
    record = sid.read(path, inputs={"f": "Force"}, outputs={"q": 2})
    return sid.fit(cases.FORCED, record, TRUTH | {"c": sid.Param(0.1, lower=0.0123)})


def page(fit, path):
    fit.report(path / "page.html")
    return html.unescape((path / "page.html").read_text())


def titles(figure):
    return [axes.get_title("left") for axes in figure.axes]


def test_it_names_the_file_the_equations_and_the_settings_also_once_loaded(ring_down, tmp_path):
    text = page(ring_down, tmp_path)
    for words in ("ring-down.csv", 'p["k3"] * q**3', "OutputError(robust=False)", "0.0123"):
        assert words in text
    assert "f: Force [N]" in text and "[N] [N]" not in text and "(mm) [mm]" not in text
    ring_down.save(tmp_path / "fit.jaxsid")
    assert page(sid.load(tmp_path / "fit.jaxsid"), tmp_path) == text


def test_a_long_record_gets_an_envelope_a_close_up_and_its_input(ring_down, tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(plots, "finish", lambda figure, _: figures.append(figure) or figure)
    page(ring_down, tmp_path)
    [figure] = figures
    assert titles(figure)[:2] == ["q (envelope)", "q: close-up"] and "f: input" in titles(figure)
    x, upper = figure.axes[0].lines[1].get_data()
    np.testing.assert_allclose(upper, np.exp(-0.06 * x), rtol=0.03)
    assert 0.5 < np.ptp(figure.axes[1].get_xlim()) < 2
    figure.draw_without_rendering()
    for axes in figure.axes:
        assert axes.yaxis.label.get_window_extent().height < 1.15 * axes.bbox.height


@pytest.mark.long
def test_many_records_give_one_summary_and_a_small_plot(tmp_path):
    shares = [0.02 + 0.04 * (seed == 7) for seed in range(26)]
    records = [cases.decay_record(i, share=share, samples=200) for i, share in enumerate(shares)]
    structure = sid.elements.oscillator("duffing", drive=None)
    fit = sid.fit(structure, records, cases.near(cases.DUFFING) | {"m": sid.Fixed(1.0)})
    assert "26 records" in str(fit) and len(str(fit).splitlines()) < 20
    figure = fit.plot(tmp_path / "plot.png")
    assert figure.get_figheight() < 10 and "the worst, [7]" in figure.get_suptitle()
    np.testing.assert_allclose(
        figure.axes[0].lines[0].get_ydata(), 100 * np.array(shares), rtol=0.2
    )
    text = page(fit, tmp_path)
    assert "[25] q" in text and "Cubic(" in text


def test_a_name_in_another_script_takes_a_font_that_has_it(monkeypatch, tmp_path):
    """Matplotlib's own STIX font has a letter that its usual one lacks."""
    letter = "\U0001d400"
    monkeypatch.setattr(
        font_manager, "findSystemFonts", lambda: [font_manager.findfont("STIXGeneral")]
    )
    fonts._family_with.cache_clear()
    panel = Panel("", "x", "y", (Line("", T[:9], T[:9], "data"),))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        figure = plots.draw([dataclasses.replace(panel, ylabel=letter)], tmp_path / "plot.png")
    fonts._family_with.cache_clear()
    assert "STIXGeneral" in figure.axes[0].yaxis.label.get_fontfamily()
