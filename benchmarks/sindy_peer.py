"""`discover` beside PySINDy's weak form, on the chains of rigs/hidden_links.py.

Both get every mass's displacement. PySINDy also gets what `discover` must find out: that links join
only neighbours or the ground, the six kinds, and the true links' gaps, limits and sides. For each
rig it counts as right if any of its thresholds, windows and smoothings is.
"""

import itertools
import sys
import warnings

import numpy as np
from error_studies import in_parallel
from rigs import hidden_links
from rigs.hidden_links import KINDS, RATE, Link
from scipy.signal import resample

import jaxsid as sid
from jaxsid import elements as el

RIGS, NOISES = 30, (0.01, 0.05, 0.2)
THRESHOLDS = np.geomspace(1e-3, 1, 25)  # of a term's share in its equation
HALF_WINDOWS = (0.2, 0.5)  # s
CUTS = (5.0, 10.0)  # Hz, above which the displacements are taken for noise
FINER = 4  # its integrals take the signals as straight between samples, so it gets more of those


def _smoothed(x, cut):
    """And its rate, both at the finer samples. A mirror image keeps the ends from ringing."""
    both = np.concatenate([x, x[::-1]])
    f = np.fft.rfftfreq(len(both), 1 / RATE)[:, None]
    spectrum = np.fft.rfft(both, axis=0) * (f < cut)
    signals = (np.fft.irfft(spectrum * factor, axis=0) for factor in (1, 2j * np.pi * f))
    return [resample(signal, FINER * len(both))[: FINER * len(x)] for signal in signals]


def _elastic(d, limit):
    z = np.zeros(len(d))
    for i, step in enumerate(np.diff(d), 1):
        z[i] = min(max(z[i - 1] + step, -limit), limit)
    return z


def _library(rig, q, v):
    """Each kind at each place, as a link and its force."""
    count, true = q.shape[1], {(link.kind, link.ends): link for link in rig.links}
    places = [(i, None) for i in range(count)] + [(i, i - 1) for i in range(1, count)]
    for kind, place in itertools.product(KINDS, places):
        link = Link(kind, *place)
        d, w = (x @ link.row(count) for x in (q, v))
        usual = link._replace(shape=0.1 * w.std() if kind == "Friction" else d.std())
        link = true.get((kind, link.ends), usual)
        z = _elastic(link.side * d, link.shape) if kind == "Elastoplastic" else d
        yield link, link.force(link.side * d, link.side * w, z)


def sindy_is_right(rig, record):
    import pysindy

    measured = np.column_stack([record.outputs[f"y{i + 1}"] for i in range(len(rig.chain.masses))])
    force = rig.chain.force[:: hidden_links.FINE // FINER, None]
    t = np.arange(len(force)) / (FINER * RATE)
    for cut, half_window in itertools.product(CUTS, HALF_WINDOWS):
        q, v = _smoothed(measured, cut)
        links, forces = zip(*_library(rig, q, v), strict=True)
        np.random.seed(0)  # PySINDy draws its windows from this
        weak = pysindy.WeakPDELibrary(
            pysindy.IdentityLibrary(), spatiotemporal_grid=t, K=1000, H_xt=half_window
        )
        features = np.asarray(weak.fit_transform([np.column_stack([q, v, force, *forces])])[0])
        rates = weak.convert_u_dot_integral(v)
        if any(_terms(features, rates, links, x) == rig.truth for x in THRESHOLDS):
            return True
    return False


def _terms(features, rates, links, threshold):
    """Those that any mass's equation keeps. The linear terms are never dropped."""
    import pysindy

    count, found = rates.shape[1], set()
    linear, nonlinear = np.split(features, [2 * count + 1], axis=1)
    basis = np.linalg.qr(linear)[0]
    for mass, rate in enumerate(rates.T):
        touching = [i for i, link in enumerate(links) if mass in (link.a, link.b)]
        columns, left = (x - basis @ (basis.T @ x) for x in (nonlinear[:, touching], rate))
        columns = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
        with warnings.catch_warnings(action="ignore"):  # that every term was dropped
            solver = pysindy.STLSQ(threshold, alpha=1e-6).fit(columns, left / np.linalg.norm(rate))
        kept = (links[touching[i]] for i in np.flatnonzero(solver.coef_[0]))
        found |= {(link.kind, link.ends) for link in kept}
    return found


def _both(seed, noise):
    warnings.filterwarnings("ignore", module="pysindy")  # of its own arrays' axes
    rig = hidden_links.rig(seed, hidden=1 + seed % 2)
    model, record, params = hidden_links.problem(rig, seed, noise=noise, sensor=el.Displacement)
    terms = [
        (term.kind, frozenset(term.link)) for term in sid.discover(model, record, params).terms
    ]
    found = len(terms) == len(rig.truth) and set(terms) == rig.truth, sindy_is_right(rig, record)
    print(seed, noise, found, [link.kind for link in rig.links], file=sys.stderr, flush=True)
    return found


def beside_sindy(first=2000):
    """Chains with one or two links whose places and kinds are all found, of 30 at each noise"""
    rows = [["noise", "`discover`", "PySINDy", "only PySINDy"]]
    for noise in NOISES:
        jobs = [(seed, noise) for seed in range(first, first + RIGS)]
        ours, theirs = np.transpose(in_parallel(_both, jobs))
        rows.append([f"{noise:.0%}", *(int(x.sum()) for x in (ours, theirs, theirs & ~ours))])
    return rows
