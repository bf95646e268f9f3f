"""Monte Carlo studies of populations, of values that drift, and of smoothing."""

import sys
from collections import Counter

import numpy as np
from error_studies import in_parallel
from rigs import changing, trials

POPULATIONS, RECORDS, FRAMES = 200, 100, 20
SPREADS = (0, 1, 5)  # times one record's error
SPECIMENS = {
    "8 specimens": (8, {}),
    "30 specimens": (30, {}),
    "8, with correlated noise": (8, {"colour": 0.5}),
    "8, from a skewed distribution": (8, {"is_skewed": True}),
}
DRIFT_SETTINGS = {
    "`OutputError`": {},
    "`OutputError`, with correlated noise": {"colour": 0.8},
    "`FilterError`, with an unmeasured force": {"unmeasured": 0.05},
}


def _population_cell(name, spread, first):
    count, options = SPECIMENS[name]
    seeds = range(first, first + POPULATIONS)
    found = [
        changing.population_is_covered(s, count, spread * changing.ERROR, **options) for s in seeds
    ]
    cell = "{:.1f}, {:.1f}".format(*100 * np.mean(found, axis=0))
    print(name, spread, cell, sep=" | ", file=sys.stderr, flush=True)
    return cell


def population_intervals():
    """How often 95% intervals cover a population's mean, and its spread (%); 200 in each cell"""
    jobs = [(name, spread) for name in SPECIMENS for spread in SPREADS]
    cells = iter(in_parallel(_population_cell, [(*job, 1000 * i) for i, job in enumerate(jobs, 1)]))
    header = ["population", *(f"spread of {spread} errors" for spread in SPREADS)]
    return [header, *([name, *(next(cells) for _ in SPREADS)] for name in SPECIMENS)]


def _drift_cell(name, kind, seed):
    found, warned = [], Counter()
    for case in changing.changing(kind, RECORDS, seed, **DRIFT_SETTINGS[name]):
        fit = case.fit()
        curve = fit.curve("k")
        outcomes = {"step": case.has_found_step(curve), "drift": case.covered(curve)}
        found.append(outcomes.get(kind, bool(curve.changes)))
        warned.update(trials.warnings_of(fit))
    print(name, kind, np.mean(found), dict(warned), sep=" | ", file=sys.stderr, flush=True)
    return f"{100 * np.mean(found):.1f}"


def drifts():
    """A stiffness that is fitted as `Drifting` (%); 100 records in each cell"""
    kinds = ("step", "drift", "steady")
    jobs = [(name, kind) for name in DRIFT_SETTINGS for kind in kinds]
    cells = iter(in_parallel(_drift_cell, [(*job, 100 + i) for i, job in enumerate(jobs)]))
    header = ["method", "a step is found within three errors", "a drift's band covers"]
    rows = ([name, *(next(cells) for _ in kinds)] for name in DRIFT_SETTINGS)
    return [[*header, "a steady one gets a step"], *rows]


def smoothed_frames():
    """Unmeasured channels by `smooth(record)`; the mean of 20 records"""
    fit = changing.frame_fit()
    found = [changing.recovery(fit, seed) for seed in range(100, 100 + FRAMES)]
    rows = [["channel", "its 95% band covers [%]", "error, over that with the true spectrum"]]
    names = {"x2": "a floor's displacement", "a2": "its acceleration", "f": "the force"}
    for channel, name in names.items():
        covered, ratio = np.mean([one[channel] for one in found], axis=0)
        rows.append([name, f"{100 * covered:.1f}", f"{ratio:.3f}"])
    return rows
