"""Monte Carlo studies of `discover`, and of the bands of learned laws."""

import sys
import time
from typing import NamedTuple

import numpy as np
from error_studies import in_parallel
from rigs import hidden_links, unknown_laws

import jaxsid as sid

RECORDS, CHAINS = 100, 200
SURE = 0.9  # a probability
LAW_SETTINGS = {
    "alone": (True, 0.0),
    "with correlated noise": (True, 0.8),
    "beside a free spring or damper": (False, 0.0),
}


def _percent(outcomes):
    return f"{100 * np.mean(outcomes):.1f}" if len(outcomes) else ""


def _covered(name, is_alone, colour, seed):
    cases = unknown_laws.cases(name, RECORDS, seed, colour=colour)
    share = _percent([case.covered(case.fit(is_alone)) for case in cases])
    print(name, is_alone, colour, share, sep=" | ", file=sys.stderr, flush=True)
    return share


def learned_bands():
    """The share of the visited range that a learned law's 95% band covers (%), over 100 records"""
    jobs = [(name, *setting) for name in unknown_laws.LAWS for setting in LAW_SETTINGS.values()]
    cells = iter(in_parallel(_covered, [(*job, 100 + seed) for seed, job in enumerate(jobs)]))
    rows = [[name, *(next(cells) for _ in LAW_SETTINGS)] for name in unknown_laws.LAWS]
    return [["law", *LAW_SETTINGS], *rows]


class Outcome(NamedTuple):
    hidden: int  # the links that the rig has
    is_exact: bool
    sure: list  # for each term with a high probability, whether it is true
    seconds: float


def search(seed, every):
    rig, began = hidden_links.rig(seed), time.perf_counter()
    found = sid.discover(*hidden_links.problem(rig, seed, every))
    terms = [(term.kind, frozenset(term.link)) for term in found.terms]
    pairs = zip(terms, found.terms, strict=True)
    sure = [key in rig.truth for key, term in pairs if term.probability >= SURE]
    is_exact = len(terms) == len(rig.truth) and set(terms) == rig.truth
    outcome = Outcome(len(rig.links), is_exact, sure, time.perf_counter() - began)
    wrong = "" if is_exact else f"{rig.links} {found.ranking[:4]}"
    print(seed, every, len(rig.chain.masses), outcome, wrong, file=sys.stderr, flush=True)
    return outcome


def hidden_chains(first=1000, count=CHAINS):
    """`discover` on 200 chains of three to six masses, with none, one or two hidden links (%)"""
    header = ["masses measured", "exactly right", "with one link", "with two"]
    rows = [[*header, "linear rigs with a term", "terms of probability 0.9 that are true"]]
    jobs = [(seed, every) for seed in range(first, first + count) for every in (1, 2)]
    outcomes = in_parallel(search, jobs)
    for name, found in (("all", outcomes[::2]), ("half", outcomes[1::2])):
        none, one, two = ([x.is_exact for x in found if x.hidden == n] for n in range(3))
        sure = [is_true for outcome in found for is_true in outcome.sure]
        shares = (none + one + two, one, two, np.logical_not(none), sure)
        rows.append([name, *map(_percent, shares)])
    return rows
