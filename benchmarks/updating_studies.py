"""Coverage where bounds limit the errors, and on a reduced model."""

import numpy as np
from rigs.bounded import covered
from rigs.large_frames import Grid

import jaxsid as sid

_TESTS = 200


def _frame_covered(bounds, correlated):
    """If `correlated`, the frequencies share half of their error's variance, unknown to the fit."""
    grid, draw, hits = Grid(6, 2, 4, 6), np.random.default_rng(0), []
    model = sid.Structure(grid.as_matrices())
    sensors = [f"{grid.corner(0, j)}.x" for j in range(1, 7)]
    start = {"e": sid.Param(np.ones(6), lower=1 - bounds, upper=1 + bounds)}
    for _ in range(_TESTS):
        truth = 1 + min(bounds, 0.2) * draw.uniform(-1, 1, 6)
        modes = grid.measured_modes(truth, 4, sensors, draw, share=0.005, shape_sigma=0.02)
        if correlated:
            exact = grid.modes(truth, 4)[0]
            noise = (modes.frequencies - exact + 0.005 * exact * draw.normal()) / np.sqrt(2)
            modes = sid.Modes(
                exact + noise, modes.shapes, frequency_sigma=0.005 * exact, shape_sigma=0.02
            )
        low, high = sid.fit(model, modes, start).interval("e")
        hits.append((low <= truth) & (truth <= high))
    return np.mean(hits, axis=0)


def bounded_errors():
    """How often 95% intervals cover stiffness factors that lie anywhere in range; 200 tests each"""
    cases = {
        "three storeys; two ranges are narrower than the data's errors": lambda: covered(_TESTS),
        "a reduced frame of 324 degrees of freedom, wide bounds": lambda: _frame_covered(
            0.7, False
        ),
        "the same within 5%": lambda: _frame_covered(0.05, False),
        "the same, and the frequencies share an error": lambda: _frame_covered(0.05, True),
    }
    found = {name: case() for name, case in cases.items()}
    rows = [[name, f"{shares.mean():.1%}", f"{shares.min():.1%}"] for name, shares in found.items()]
    return [["case", "covered", "the least covered factor"], *rows]
