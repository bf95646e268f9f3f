"""Monte Carlo studies of disturbed rigs and of repeats, on the trials in rigs/disturbed.py."""

import sys
from functools import partial

import numpy as np
from error_studies import in_parallel
from filter_peers import plain_filter_fit
from rigs import disturbed, trials

RECORDS = 400
FORCED = {
    "exact force": {},
    "5% noise on the force": {"noise": 0.05},
    "15% noise, given as `sigma`": {"noise": 0.15, "given": True},
    "15% noise, estimated": {"noise": 0.15},
    "an unmeasured force of 10%": {"unmeasured": 0.1},
    "an unmeasured force of 30%": {"unmeasured": 0.3},
}
OTHERS = {
    "a ring-down under a random force": disturbed.ring_down,
    "the same, with a tenth of that force": partial(disturbed.ring_down, force=0.1),
    "feedback from the logged sensor": disturbed.feedback,
    "feedback from another sensor": partial(disturbed.feedback, logged=False),
    "an accelerometer; 5% noise on the force": partial(disturbed.forced, noise=0.05, sensor="a"),
    "an accelerometer; an unmeasured force of 30%": partial(
        disturbed.forced, unmeasured=0.3, sensor="a"
    ),
}
CASES = {name: partial(disturbed.forced, **options) for name, options in FORCED.items()} | OTHERS


def _span(shares):
    return f"{100 * shares.min():.1f} to {100 * shares.max():.1f}"


def _rms(errors):
    return np.sqrt(np.mean(np.square(errors), axis=0))


def _judge(trial, fit):
    """Whether each interval covers, each relative error, and the warnings."""
    errors = [fit.params[name] / value - 1 for name, value in trial.truth.items()]
    return trials.covered(trial, fit), errors, trials.warnings_of(fit)


def _case(name, seed):
    # No search makes a disturbed record's residual small, so there a rescue would only take time.
    options = {"rescue": name == "exact force"}
    cases = [trial._replace(options=options) for trial in CASES[name](RECORDS, seed)]
    plain = list(zip(*(_judge(trial, trial.fit()) for trial in cases), strict=True))
    ours = list(
        zip(*(_judge(trial, disturbed.filtered(trial).fit()) for trial in cases), strict=True)
    )
    errors, reference = _rms(ours[1]), None
    if name in FORCED:
        reference = _rms([plain_filter_fit(trial) for trial in cases] if FORCED[name] else plain[1])
    row = [
        name,
        _span(np.mean(plain[0], axis=0)),
        f"{100 * np.mean(['disturbance' in codes for codes in plain[2]]):.1f}",
        _span(np.mean(ours[0], axis=0)),
        f"{100 * np.mean([bool(codes) for codes in ours[2]]):.1f}",
        ", ".join(f"{100 * error:.2g}" for error in errors),
        "" if reference is None else ", ".join(f"{ratio:.2f}" for ratio in errors / reference),
    ]
    print(*row, sep=" | ", file=sys.stderr, flush=True)
    return row


def disturbed_rigs():
    """400 records a row; all but the last column are in %"""
    header = ["case", "default covers", "and warns", "`FilterError` covers", "and warns"]
    header += ["its RMS errors", "over the reference's"]
    return [header, *in_parallel(_case, [(name, 100 + i) for i, name in enumerate(CASES)])]


def _repeats(drift, noise, count):
    found = []
    for trial in disturbed.repeats(count, 100, drift=drift, noise=noise):
        fit = trial._replace(options={"rescue": False}).fit()
        again, miss = fit.repeatability(), abs(fit.params["k"] - trial.truth["k"])
        warned = ["not_repeatable" in trials.warnings_of(result) for result in (fit, again)]
        found.append([*warned, miss < 1.96 * fit.stderr["k"], miss < 1.96 * again.stderr["k"]])
    return [drift, noise, *(f"{100 * share:.1f}" for share in np.mean(found, axis=0))]


def repeats(count=200):
    """200 fits of five ring-downs, whose stiffness of 90 drifts between them (%)"""
    jobs = [(drift, noise, count) for drift in (0.0, 0.5) for noise in ("white", "correlated")]
    header = ["drift", "noise", "the fit warns", "`repeatability` warns"]
    header += ["1.96 errors cover the mean", "with the scatter"]
    return [header, *in_parallel(_repeats, jobs)]
