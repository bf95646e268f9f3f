"""Monte Carlo studies of backbones and stepped sines, on the rigs in rigs/nonlinear.py."""

import sys

import numpy as np
from error_studies import in_parallel
from rigs import nonlinear as rigs

import jaxsid as sid

TESTS, FURTHER_TESTS = 200, 30
NOISES = {
    "even": "even",
    "proportional": "in proportion to each value",
    "no phase": "the same, without phases",
    "force": "even, and 1% on the force",
    "response control": "on the force alone, under response control",
}


def _decays(colour):
    covered = 100 * np.mean([rigs.decay_trial(seed, colour) for seed in range(TESTS)], axis=0)
    cells = [f"{row.mean():.1f} ({row[0]:.0f}, {row[-1]:.0f}, {row.min():.0f})" for row in covered]
    return ["white" if not colour else f"correlated by {colour}", *cells]


def backbone_bands():
    """200 ring-downs; 95% bands; in brackets the lowest, highest and worst amplitude; per cent"""
    header = ["noise", "frequency covered", "damping covered"]
    return [header, *in_parallel(_decays, [(0.0,), (0.9,)])]


def _sines(noise, seeds):
    model = sid.elements.oscillator("duffing")
    return [rigs.sine_trial(model, noise, seed) for seed in seeds]


def _sine_row(noise):
    count = TESTS if noise == "even" else FURTHER_TESTS
    first, second = in_parallel(_sines, [(noise, range(half, count, 2)) for half in range(2)])
    covered, warned = (100 * np.mean(each, axis=0) for each in zip(*first, *second, strict=True))
    row = [NOISES[noise], count, f"{covered.mean():.1f}", f"{covered.min():.0f}", f"{warned:.0f}"]
    print(row, covered, file=sys.stderr, flush=True)
    return row


def stepped_sines():
    """124 points through four jumps, from k3 = 0; 95% intervals of four parameters; per cent"""
    header = ["noise", "tests", "coverage", "of the least covered parameter", "warned"]
    return [header, *map(_sine_row, NOISES)]
