"""Monte Carlo studies of slightly wrong models, and of the verdict on a residual."""

import sys
from collections import Counter

import numpy as np
from error_studies import in_parallel
from rigs import causes, trials, wrong_forms

RECORDS, PER_CAUSE = 200, 50


def _percent(outcomes):
    return f"{100 * np.mean(outcomes):.1f}"


def _outcomes(kind, term, seed):
    """For each fit: within three errors, within three of noise alone, warned of, and widened."""
    if term is None:
        cases = wrong_forms.with_right_model(kind, RECORDS, seed)
    else:
        cases = wrong_forms.with_missing_term(kind, term, RECORDS // len(wrong_forms.TERMS), seed)
    found = []
    for trial in cases:
        fit = trial.fit()
        by_noise = (
            abs(fit.params[name] - value) <= 3 * fit.noise_stderr[name]
            for name, value in trial.truth.items()
        )
        found.append(
            (
                wrong_forms.is_within_three_errors(trial, fit),
                all(by_noise),
                "model_error" in trials.warnings_of(fit),
                fit.stderr != fit.noise_stderr,
            )
        )
    print(kind, term, np.mean(found, axis=0), sep=" | ", file=sys.stderr, flush=True)
    return np.array(found)


def missing_terms():
    """Fits to 200 records of each kind with a small term left out, and to 200 with none (%)"""
    jobs = [(kind, term) for kind in wrong_forms.KINDS for term in [*wrong_forms.TERMS, None]]
    found = in_parallel(_outcomes, [(*job, 100 + seed) for seed, job in enumerate(jobs)])
    by_job = dict(zip(jobs, found, strict=True))
    rows = [
        [
            "data",
            "within three errors",
            "the same, for the worst term",
            "within three errors, or `model_error`",
            "within three errors of noise alone",
            "right model: within three errors",
            "right model: widened",
        ]
    ]
    for kind in wrong_forms.KINDS:
        by_term = {term: by_job[kind, term] for term in wrong_forms.TERMS}
        within, by_noise, warned, _ = np.concatenate(list(by_term.values())).T
        worst = min(by_term, key=lambda term: by_term[term][:, 0].mean())
        right = by_job[kind, None]
        rows.append(
            [
                kind,
                _percent(within),
                f"{_percent(by_term[worst][:, 0])}, {worst}",
                _percent(within | warned),
                _percent(by_noise),
                _percent(right[:, 0]),
                _percent(right[:, 3]),
            ]
        )
    return rows


def _verdicts(cause, seed):
    found = [causes.judge(cause, trial) for trial in causes.with_cause(cause, PER_CAUSE, seed)]
    verdicts = Counter(" and ".join(f"`{code}`" for code in one.codes) or "none" for one in found)
    is_clean = cause == "none"
    row = [
        cause,
        "" if is_clean else sum(one.is_named for one in found),
        sum(bool(one.codes) and not one.is_named for one in found),
        "" if is_clean else sum(one.is_mended for one in found),
        "; ".join(f"{verdict} {count}" for verdict, count in verdicts.most_common()),
    ]
    print(*row, sep=" | ", file=sys.stderr, flush=True)
    return row


def verdicts():
    """Causes and their verdicts, in 50 records of each"""
    header = ["cause", "named", "only another named", "no warning after the advice", "warnings"]
    jobs = [(cause, 100 + seed) for seed, cause in enumerate(causes.CAUSES)]
    return [header, *in_parallel(_verdicts, jobs)]
