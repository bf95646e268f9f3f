"""Monte Carlo studies of the error bars and of the warnings, on the trials in rigs/trials.py."""

import itertools
import multiprocessing
import sys
from collections import Counter
from functools import partial

import numpy as np
from rigs import disturbed, trials, wrong_forms

import jaxsid as sid

NOISES = ("white", "correlated", "uneven")
GIVEN = {
    "plain": (False, False),
    "sigma": (True, False),
    "priors": (False, True),
    "both": (True, True),
}
# Each is a function of trials, and the number of records in a cell.
METHODS = {
    "`OutputError`": (partial(trials.in_time, None), 400),
    "with `robust`": (partial(trials.in_time, sid.OutputError(robust=True)), 400),
    "with `covariance`": (partial(trials.in_time, "covariance"), 400),
    "`MultipleShooting`": (partial(trials.in_time, sid.MultipleShooting(4)), 400),
    "`Quasilinearization`": (partial(trials.in_time, sid.Quasilinearization()), 400),
    "`Modal`": (trials.modal, 400),
    "`Spectral`, exact": (partial(trials.spectral, "exact"), 400),
    "simulated": (partial(trials.spectral, "simulate"), 100),
    "linearised": (partial(trials.spectral, "linearize"), 400),
    "`FilterError`": (disturbed.in_time, 400),
}
LOWEST, HIGHEST = 90, 98  # per cent; a cell outside is run again
MORE = 3  # times as many records, in that second run


def in_parallel(function, jobs):
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        return pool.starmap(function, jobs, chunksize=1)


def _run(method, noise, given, count, seed):
    """The coverage of each parameter in per cent, and the share of the fits with each warning."""
    covered, warned = [], Counter()
    for trial in METHODS[method][0](noise, *GIVEN[given], count, seed):
        fit = trial.fit()
        covered.append(trials.covered(trial, fit))
        warned.update(trials.warnings_of(fit))
    return 100 * np.mean(covered, axis=0), {code: n / count for code, n in warned.items()}


def _applies(method, noise, given):
    if method == "linearised":  # it is slow, and shares its errors' code with the other spectra
        return given in ("plain", "both")
    needs_sigma = method == "with `covariance`" or (method, noise) == ("`Modal`", "correlated")
    return GIVEN[given][0] or not needs_sigma


def _cell(method, noise, given, seed):
    """Its text, and the share of its fits with each warning."""
    if not _applies(method, noise, given):
        return "", {}
    count = METHODS[method][1]
    shares, warned = _run(method, noise, given, count, seed)
    text = f"{shares.min():.1f} to {shares.max():.1f}"
    if shares.min() < LOWEST or shares.max() > HIGHEST:
        shares, warned = _run(method, noise, given, MORE * count, seed + 1000)
        text = f"{shares.min():.1f} to {shares.max():.1f} (first {text})"
    print(method, noise, given, text, warned, sep=" | ", file=sys.stderr, flush=True)
    return text, warned


def coverage():
    """Coverage of 95% intervals (%): the lowest and highest of three parameters"""
    cases = list(itertools.product(METHODS, NOISES))
    jobs = [(*case, given) for case in cases for given in GIVEN]
    cells = iter(in_parallel(_cell, [(*job, seed) for seed, job in enumerate(jobs)]))
    rows = [["method", "noise", *GIVEN, "commonest warning"]]
    for method, noise in cases:
        texts, warnings = zip(*itertools.islice(cells, len(GIVEN)), strict=True)
        total = sum(map(Counter, warnings), Counter())
        filled = sum(map(bool, texts))
        commonest = [f"`{code}` {share / filled:.1%}" for code, share in total.most_common(1)]
        rows.append([method * (noise == NOISES[0]), noise, *texts, "".join(commonest)])
    return rows


def _posterior_row(name, count, seed):
    """A name is that of a kind of noise, or of a term that the model lacks."""
    if name in NOISES:
        drawn = trials.in_time(None, name, False, False, count, seed)
    else:
        drawn = wrong_forms.with_missing_term("forced records", name, count, seed)
    covered = []
    for trial in drawn:
        fit = trial.fit()
        posteriors = fit.sample(draws=500), fit.laplace(draws=2000)
        ends = [[one.interval(key) for key in trial.truth] for one in posteriors]
        ends.append([fit.interval(key) for key in trial.truth])
        low, high = np.moveaxis(ends, -1, 0)
        truth = np.array(list(trial.truth.values()))
        covered.append((low <= truth) & (truth <= high))
    return [f"{x.min():.1f} to {x.max():.1f}" for x in 100 * np.mean(covered, axis=0)]


def posterior_coverage():
    """Coverage of a posterior's 95% intervals (%): the lowest and highest of the parameters"""
    rows = {"the model lacks drag": ("drag", 60)} | {f"{x} noise": (x, 200) for x in NOISES}
    cells = in_parallel(_posterior_row, [(*job, seed) for seed, job in enumerate(rows.values())])
    body = [[title, rows[title][1], *row] for title, row in zip(rows, cells, strict=True)]
    return [["case", "records", "`sample`", "`laplace`", "`fit.interval`"], *body]


def _warned(fault, clean, count):
    """The warnings of each fit."""
    make = trials.FAULTS[fault][1]
    seeds = ([4, clean, i] for i in range(count))
    return [trials.warnings_of(make(np.random.default_rng(seed), clean).fit()) for seed in seeds]


def warning_rates(faulty=50, clean=200):
    """Fits with a warning, of 50 with each fault and of 200 without it (%)"""
    jobs = [(fault, *job) for fault in trials.FAULTS for job in ((False, faulty), (True, clean))]
    found = iter(in_parallel(_warned, jobs))
    rows = [["fault", "warning", "on the fault", "on clean data", "any warning on clean data"]]
    for fault, (code, _) in trials.FAULTS.items():
        with_it, without = next(found), next(found)
        shares = (
            np.mean([code in codes for codes in with_it]),
            np.mean([code in codes for codes in without]),
            np.mean([bool(codes) for codes in without]),
        )
        rows.append([fault, f"`{code}`", *(f"{100 * share:.1f}" for share in shares)])
    return rows


def _sticking(friction, starts, draws):
    reached, silent = 0, 0
    for seed in range(draws):
        best = trials.sticking(friction, {"k": 36.0, "friction": friction}, seed).fit()
        for k, share in starts:
            fit = trials.sticking(friction, {"k": k, "friction": share * friction}, seed).fit()
            found = fit.loss < best.loss + 0.5
            reached += found
            silent += not found and not trials.warnings_of(fit)
    return [friction, f"{reached} of {draws * len(starts)}", silent]


def sticking(draws=8):
    """A ring-down under dry friction that sticks: four starts on each of eight records"""
    starts = [(30.0, 0.6), (40.0, 1.25), (33.0, 1.5), (45.0, 0.8)]
    jobs = [(friction, starts, draws) for friction in (0.8, 1.2, 1.62, 2.2, 3.0)]
    header = ["friction", "reach the optimum", "misses without a warning"]
    return [header, *in_parallel(_sticking, jobs)]
