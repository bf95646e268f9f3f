"""A Monte Carlo study of `find_modes` on the faulty ambient records of rigs/ambient.py."""

import sys
from functools import partial

import numpy as np
from error_studies import in_parallel
from rigs import ambient as rig
from threadpoolctl import threadpool_limits

import jaxsid as sid

TESTS = 50
_AT_ONCE = 10
RECORDS = {
    "clean, 10 minutes": rig.clean,
    "clean, 1 minute": partial(rig.clean, samples=3000),
    "clean, one sensor": partial(rig.clean, channels=1),
    "gusts": rig.gusty,
    "gusts, 2 minutes": partial(rig.gusty, samples=6000),
    "one clock 30 ppm fast": rig.drifting_clocks,
    "four clocks up to 100 ppm apart": partial(rig.drifting_clocks, ppm=(40, 0, -60, 15)),
    "a machine whose speed wanders by 0.1%": partial(rig.machine, wander=0.001),
    "the same by 0.3%": partial(rig.machine, wander=0.003),
    "the same by 1%": partial(rig.machine, wander=0.01),
    "after `decimate`": rig.decimated,
    **{f"a filter: {kind}": partial(rig.filtered, kind=kind) for kind in rig.FILTERS},
    "frequencies that fall by 1%": partial(rig.warming, fall=0.01),
    "the same by 3%": rig.warming,
    "the same by 8%": partial(rig.warming, fall=0.08),
}


def _trial(kind, seed):
    """Whether the count is right; the nearest modes' errors over the stated ones; any warning."""
    modes = sid.find_modes(RECORDS[kind](np.random.default_rng(seed)))
    nearest = np.abs(modes.frequencies[:, None] - rig.FREQUENCIES).argmin(0)
    scores = [
        (modes.frequencies[nearest] - rig.FREQUENCIES) / modes.frequency_sigma[nearest],
        (modes.damping[nearest] - rig.DAMPING) / modes.damping_sigma[nearest],
    ]
    warned = any(one.level == "warning" for one in modes.diagnostics)
    return len(modes) == len(rig.FREQUENCIES), scores, warned


def _trials(kind, first):
    with threadpool_limits(1):
        return [_trial(kind, seed) for seed in range(first, first + _AT_ONCE)]


def _row(kind, count):
    parts = in_parallel(_trials, [(kind, first) for first in range(0, count, _AT_ONCE)])
    right, scores, warned = map(np.array, zip(*(t for part in parts for t in part), strict=True))
    covered = 100 * np.mean(np.abs(scores) < 1.96, axis=0)
    cells = [f"{row.mean():.1f} ({row.min():.0f})" for row in covered]
    shares = [f"{100 * np.mean(each):.0f}" for each in (warned, ~right & ~warned)]
    row = [kind, f"{100 * np.mean(right):.0f}", *cells, *shares]
    print(row, np.mean(scores, axis=0).round(1).tolist(), file=sys.stderr, flush=True)
    return row


def ambient_faults():
    """50 records each; 95% intervals, with the least covered mode in brackets; in per cent"""
    header = ["record", "count right", "frequency covered", "damping covered", "warned"]
    return [[*header, "count wrong in silence"], *(_row(kind, TESTS) for kind in RECORDS)]
