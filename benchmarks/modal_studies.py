"""Monte Carlo studies of `find_modes`, on the chains in rigs/responses.py and roving_rig.py."""

import sys

import modal_peers as peers
import numpy as np
from error_studies import in_parallel
from rigs import responses as rig
from rigs import roving as roving_rig
from threadpoolctl import threadpool_limits

import jaxsid as sid

TESTS, ROUGH_TESTS = 200, 50
_AT_ONCE = 10
_SUBSPACES = {
    "ring-downs": [("cov", 20), ("cov", 60), ("dat", 20), ("dat", 60)],
    "ambient records": [("cov", 10), ("cov", 20), ("dat", 10), ("dat", 20)],
}
TRUTH = np.array(rig.true_modes()[:2])
ROUGH = {
    "responses with 5% noise on each value": lambda rng: rig.measured("proportional", rng),
    "responses with 5% noise on the input": lambda rng: rig.measured("input", rng),
    "forced records with noise that is strongly coloured": rig.coloured,
    "ambient records of 200 cycles": lambda rng: rig.ambient(rng, cycles=200),
    "ambient records whose level varies fivefold": lambda rng: rig.ambient(rng, gusts=True),
}


def _by_peers(kind, test):
    if kind == "frequency responses":
        found = peers.by_ema(test.frequencies, test.values[..., 0], rig.BAND)
    else:
        found = peers.by_ema(*peers.spectrum(test), rig.BAND) if kind == "ring-downs" else {}
        for method, rows in _SUBSPACES[kind]:
            found |= peers.by_oma(test, 10, method, rows)
    return {name: peers.nearest(poles, TRUTH[0]) / TRUTH - 1 for name, poles in found.items()}


def _trial(kind, seed):
    """Whether the count is right; relative errors and scores; any warning; the peers' errors."""
    test = (rig.TESTS | ROUGH)[kind](np.random.default_rng(seed))
    modes = sid.find_modes(test, band=rig.BAND)
    found = peers.nearest((modes.frequencies, modes.damping), TRUTH[0])
    stated = peers.nearest((modes.frequencies, modes.damping_sigma), TRUTH[0])
    stated[0] = peers.nearest((modes.frequencies, modes.frequency_sigma), TRUTH[0])[1]
    warned = any(one.level == "warning" for one in modes.diagnostics)
    theirs = _by_peers(kind, test) if kind in rig.TESTS else {}
    return len(modes) == 5, found / TRUTH - 1, (found - TRUTH) / stated, warned, theirs


def _trials(kind, first):
    with threadpool_limits(1):
        return [_trial(kind, seed) for seed in range(first, first + _AT_ONCE)]


def _rms(errors):
    """Of frequency and of damping, over all tests and modes."""
    return np.sqrt(np.mean(np.square(errors), axis=(0, 2)))


def _row(kind, count):
    parts = in_parallel(_trials, [(kind, first) for first in range(0, count, _AT_ONCE)])
    right, errors, scores, warned, theirs = zip(*(t for part in parts for t in part), strict=True)
    covered = 100 * np.mean(np.abs(scores) < 1.96, axis=0)
    cells = [f"{row.mean():.1f} ({row.min():.0f})" for row in covered]
    row = [kind, f"{100 * np.mean(right):.1f}", *cells, f"{100 * np.mean(warned):.0f}"]
    by_setting = {name: _rms([each[name] for each in theirs]) for name in theirs[0]}
    for i, ours in enumerate(_rms(errors)) if by_setting else ():
        best = min(by_setting, key=lambda name: np.nan_to_num(by_setting[name][i], nan=np.inf))
        row.append(f"{ours / by_setting[best][i]:.2f} ({best})")
    print(row, covered, np.mean(scores, axis=0), file=sys.stderr, flush=True)
    return row


_HEADER = ["test", "count right", "frequency covered", "damping covered", "warned"]


def found_modes():
    """200 tests each; 95% intervals, with the least covered mode in brackets; in per cent"""
    ratios = [f"RMS error of {name}, times the best peer's" for name in ("frequency", "damping")]
    return [_HEADER + ratios, *(_row(kind, TESTS) for kind in rig.TESTS)]


def rough_tests():
    """50 tests each, with noise or forces that are not as the fit first assumes"""
    return [_HEADER, *(_row(kind, ROUGH_TESTS) for kind in ROUGH)]


def _roving_trial(kind, seed):
    """Whether the count is right; each true mode's error over the stated one; any warning."""
    responses, means = roving_rig.TESTS[kind](np.random.default_rng(seed))
    modes = sid.find_modes(responses, band=roving_rig.BAND)
    found, stated = peers.nearest((modes.frequencies, modes.frequency_sigma), means)
    warned = any(one.level == "warning" for one in modes.diagnostics)
    return len(modes) == len(means), (found - means) / stated, warned


def _roving_trials(kind, first):
    return [_roving_trial(kind, seed) for seed in range(first, first + _AT_ONCE)]


def roving_tests():
    """200 tests each; 95% intervals, with the least covered mode in brackets; in per cent"""
    rows = [["test", "count right", "mean frequency covered", "warned"]]
    for kind in roving_rig.TESTS:
        parts = in_parallel(_roving_trials, [(kind, first) for first in range(0, TESTS, _AT_ONCE)])
        right, scores, warned = zip(*(trial for part in parts for trial in part), strict=True)
        covered = 100 * np.mean(np.abs(scores) < 1.96, axis=0)
        cells = f"{100 * np.mean(right):.1f}", f"{covered.mean():.1f} ({covered.min():.0f})"
        rows.append([kind, *cells, f"{100 * np.mean(warned):.0f}"])
    return rows


def _hit_trial(kind, seed):
    options = roving_rig.REPEATED_HITS[kind]
    responses, *truth = roving_rig.repeated_hits(np.random.default_rng(seed), **options)
    with threadpool_limits(1):
        modes = sid.find_modes(responses, band=roving_rig.BAND)
    warned = any(one.level == "warning" for one in modes.diagnostics)
    return len(modes) == roving_rig.MASSES, *roving_rig.scores(modes, *truth), warned


def repeated_hits(count=ROUGH_TESTS):
    """50 tests each; 95% intervals; in per cent"""
    rows = [["test", "count right", "frequency covered", "shape covered", "warned"]]
    jobs = [(kind, seed) for kind in roving_rig.REPEATED_HITS for seed in range(count)]
    trials = in_parallel(_hit_trial, jobs)
    for i, kind in enumerate(roving_rig.REPEATED_HITS):
        right, of_frequencies, of_shapes, warned = zip(
            *trials[i * count : (i + 1) * count], strict=True
        )
        shares = right, np.abs(of_frequencies) < 1.96, np.abs(of_shapes) < 1.96, warned
        rows.append([kind, *(f"{100 * np.mean(share):.1f}" for share in shares)])
    return rows
