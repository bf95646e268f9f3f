"""What scoring a fit on another record costs, and that the saving leaves the score as it is."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from rigs.cases import near, noisy, solve

import jaxsid as sid
from jaxsid._core import progress as _progress
from jaxsid._integrate import run as runs
from jaxsid._methods.output_error import linearizing

T = np.arange(1000) / 100
STIFF = {"m": 1.0, "c": 0.5, "k": 400.0, "friction": 1.5}
SMOOTHING = 1e-3


def stiff_friction(seed):
    def force(t):
        return 4 * np.sin((15 + seed) * t) + 3 * np.sin(23 * t + seed)

    def rhs(t, x):
        return x[1], force(t) - 0.5 * x[1] - 400 * x[0] - 1.5 * np.tanh(x[1] / SMOOTHING)

    q = solve(rhs, T, [0.01, 0.0], method="LSODA", rtol=1e-9)[0]
    return sid.Record(t=T, inputs={"f": force(T)}, outputs={"q": noisy(q, 0.02, seed)}), q


def fit_to(record):
    start = near(STIFF, 1.05) | {"smoothing": sid.Fixed(SMOOTHING)}
    return sid.fit(sid.elements.oscillator("friction"), record, start)


@pytest.mark.parametrize("skip", [0, 100])
def test_validating_a_stiff_model_takes_fewer_substeps_than_its_fit(skip, monkeypatch):
    (record, _), (other, exact), substeps = stiff_friction(0), stiff_friction(1), []
    for module, name in ((runs, "_outputs"), (linearizing, "linearize_block")):

        def spy(launch, unknowns, carry, block, *rest, function=getattr(module, name)):  # noqa: B008
            substeps.append(int(launch.stepper.substeps) * int(block.length))
            return function(launch, unknowns, carry, block, *rest)

        monkeypatch.setattr(module, name, spy)
    fit = fit_to(record)
    fitting = sum(substeps)
    check = fit.validate(other, skip=skip)
    assert sum(substeps) - fitting < fitting
    noise = np.sqrt(np.mean((other.outputs["q"] - exact)[skip:] ** 2))
    assert check.rmse["q"] == pytest.approx(noise, rel=0.02)


def test_a_long_simulation_shows_progress(monkeypatch, capsys):
    record, _ = stiff_friction(0)
    monkeypatch.setattr(_progress, "_QUIET", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(_progress, "time", SimpleNamespace(monotonic=iter(range(99)).__next__))
    sid.simulate(sid.elements.oscillator("friction"), record, STIFF | {"smoothing": SMOOTHING})
    monkeypatch.undo()
    shown = capsys.readouterr().err
    assert "simulating with" in shown and "Ctrl-C" not in shown and shown.endswith("\033[K")
