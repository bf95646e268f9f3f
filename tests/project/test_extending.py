"""The contracts are enough to add to jaxsid, and the code has the shape that the docs give."""

import ast
import graphlib
import re
from pathlib import Path

import numpy as np
import pytest
from rigs.cases import DUFFING, FREE, decay_record, near
from toy_data import StaticTest
from toy_method import Thinned

import jaxsid as sid
from jaxsid._core import exports as _exports
from jaxsid._core.internal import internal_names
from jaxsid._data.dataset import DataSet

ROOT = Path(__file__).parents[2]
SUPPORT, PACKAGE = ROOT / "tests" / "support", ROOT / "jaxsid"
SOURCES = {path.relative_to(PACKAGE): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
SOLVER = sid.Solver(substeps=2)
RECORD = decay_record(samples=120, x0={"q": 1.0, "v": 0.0}, sigma={"q": 0.013})
DEFLECTIONS = np.linspace(-1, 1, 21)
POWERS = np.column_stack([DEFLECTIONS, DEFLECTIONS**3])
FORCES = POWERS @ [DUFFING["k"], DUFFING["k3"]] + 5 * np.random.default_rng(0).standard_normal(21)


def toy_method():
    """The fit, and the estimates and covariance that it should have."""
    fit = sid.fit(FREE, RECORD, near(DUFFING), method=Thinned(3), solver=SOLVER)
    thinned = np.where(np.arange(len(RECORD)) % 3, np.nan, RECORD.outputs["q"])
    same = sid.fit(FREE, RECORD.replace(outputs={"q": thinned}), near(DUFFING), solver=SOLVER)
    return fit, list(same.params.values()), same.covariance


def toy_data():
    params = {"k": 3000.0, "k3": 0.0, "c": sid.Fixed(0.0)}
    fit = sid.fit(FREE, StaticTest(DEFLECTIONS, FORCES, 5.0), params)
    return fit, np.linalg.lstsq(POWERS, FORCES)[0], 25 * np.linalg.inv(POWERS.T @ POWERS)


@pytest.mark.long
@pytest.mark.parametrize(("toy", "method"), [(toy_method, "Thinned"), (toy_data, "Equilibrium")])
def test_a_toy_from_outside_fits_prints_plots_saves_and_samples(toy, method, tmp_path):
    assert len((SUPPORT / f"{toy.__name__}.py").read_text().splitlines()) <= 50
    fit, values, covariance = toy()
    np.testing.assert_allclose([fit.params[name] for name in fit.names], values, rtol=1e-5)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3)
    assert str(fit).startswith(f"{method} fit to") and fit.converged
    assert len(fit.plot(tmp_path / "toy.png").axes[0].lines) == 2
    fit.save(tmp_path / "toy.jaxsid")
    loaded = sid.load(tmp_path / "toy.jaxsid", FREE)
    assert str(loaded) == str(fit)
    draws = loaded.sample(chains=2).samples["k"]
    assert draws.mean() == pytest.approx(fit.params["k"], abs=0.15 * fit.stderr["k"])
    assert draws.std() == pytest.approx(fit.stderr["k"], rel=0.1)


def test_the_architecture_page_names_files_that_exist():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    for path in re.findall(r"`(_\w+/[\w/]+\.py)`", page):
        assert (PACKAGE / path).exists(), path


def test_only_methods_and_data_ask_which_method_or_data_they_have():
    classes = {name: getattr(sid, name) for name in sid.__all__}
    kinds = {n for n, c in classes.items() if isinstance(c, type) and issubclass(c, DataSet)}
    kinds |= set(_exports.method_names())
    assert {"Record", "Modes", "OutputError", "Spectral"} <= kinds
    for path, source in SOURCES.items():
        for node in (
            ast.walk(ast.parse(source))
            if path.parts[0] not in ("_methods", "_analysis", "_io", "_data")
            else ()
        ):
            asks = isinstance(node, ast.Compare) or (
                isinstance(node, ast.Call)
                and ast.unparse(node.func) in ("isinstance", "issubclass")
            )
            words = set(re.findall(r"\w+", ast.unparse(node))) if asks else set()
            assert not words & {*kinds, "modal", "spectral"}, f"{path}:{node.lineno}"


def test_no_module_imports_itself_in_a_circle():
    imports = {}
    for path, source in SOURCES.items():
        lines = [n for n in ast.walk(ast.parse(source)) if isinstance(n, ast.ImportFrom)]
        names = {f"{line.module}.{alias.name}" for line in lines for alias in line.names}
        imports[".".join(["jaxsid", *path.with_suffix("").parts])] = names | {
            line.module for line in lines
        }
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > len(SOURCES)


def test_any_is_rare():
    assert sum(len(re.findall(r"\bAny\b", source)) for source in SOURCES.values()) < 200


def test_what_the_contracts_add_stays_out_of_tab_completion():
    structure = sid.elements.oscillator("bouc-wen")
    for thing in (RECORD, structure, sid.OutputError(), sid.Newton(), *structure.elements):
        hidden = internal_names(type(thing))
        assert hidden and all(hasattr(thing, name) for name in hidden)
        assert not hidden & set(dir(thing))
    assert {"states", "dofs", "sensors"} <= set(dir(structure))
