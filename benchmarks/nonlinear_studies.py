"""Monte Carlo studies of backbones and stepped sines, on the rigs in tests/nonlinear_rigs.py."""

import sys

import nonlinear_rigs as rigs
import numpy as np
from error_studies import in_parallel

import jaxsid as sid

TESTS, FURTHER_TESTS = 200, 50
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


def _count(noise):
    return TESTS if noise == "even" else FURTHER_TESTS


def _sines(half):
    model = sid.elements.oscillator("duffing")
    return {
        noise: [rigs.sine_trial(model, noise, seed) for seed in range(half, _count(noise), 2)]
        for noise in NOISES
    }


def stepped_sines():
    """124 points through four jumps, from k3 = 0; 95% intervals of four parameters; per cent"""
    halves, rows = in_parallel(_sines, [(0,), (1,)]), []
    for noise, words in NOISES.items():
        trials = halves[0][noise] + halves[1][noise]
        covered, warned = (100 * np.mean(each, axis=0) for each in zip(*trials, strict=True))
        print(noise, covered, file=sys.stderr)
        figures = f"{covered.mean():.1f}", f"{covered.min():.0f}", f"{warned:.0f}"
        rows.append([words, _count(noise), *figures])
    return [["noise", "tests", "coverage", "of the least covered parameter", "warned"], *rows]
