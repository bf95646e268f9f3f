"""Monte Carlo studies of fits to frequency responses, on the chain in rigs/responses.py."""

import sys

import numpy as np
from error_studies import in_parallel
from rigs import responses as rig

TESTS, LONG_TESTS = 100, 40  # a random force gives five times as many lines
NOISES = {
    "even": "even, 5% of each response's RMS",
    "proportional": "5% of each value",
    "input": "5% on the input, shared by all outputs",
    "hammer": "estimated from three hits",
    "random": "estimated from a random force, with Hann's window",
}
_AT_ONCE = 10


def _trials(noise, first):
    chain = rig.chain()
    return [rig.trial(chain, noise, seed) for seed in range(first, first + _AT_ONCE)]


def _row(noise):
    count = LONG_TESTS if noise == "random" else TESTS
    parts = in_parallel(_trials, [(noise, first) for first in range(0, count, _AT_ONCE)])
    trials = [trial for part in parts for trial in part]
    found, covered, warned = (100 * np.mean(each, axis=0) for each in zip(*trials, strict=True))
    figures = f"{found:.0f}", f"{covered.mean():.1f}", f"{covered.min():.0f}", f"{warned:.0f}"
    print(noise, figures, covered, file=sys.stderr)
    return [NOISES[noise], count, *figures]


def response_fits():
    """Five stiffnesses and six dampers from 0.5 to 2 times the truth; 95% intervals; in per cent"""
    header = ["noise", "tests", "found", "coverage", "of the least covered parameter", "warned"]
    return [header, *map(_row, NOISES)]
