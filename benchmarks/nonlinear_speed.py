"""A forced response curve beside SciPy's sweep."""

import numpy as np
from measure import compared, timed
from rigs import nonlinear as rigs

import jaxsid as sid


def response_curve():
    """A Duffing oscillator's response at 200 points"""
    model, f = sid.elements.oscillator("duffing"), np.linspace(*rigs.BAND, 100)
    _, *ours = timed(lambda: sid.forced_response(model, rigs.TRUTH, rigs.BAND, {"f": rigs.FORCE}))
    f = np.append(f, f[::-1])
    settled, *long = timed(lambda: rigs.sweep(f, cycles=120, rtol=1e-9), 1)
    swept, *short = timed(lambda: rigs.sweep(f, cycles=60, rtol=1e-7), 1)
    within = np.mean(np.abs(swept / settled - 1) < 1e-4)
    return compared(
        "accuracy",
        ("jaxsid", *ours, "within 1e-4 of the long sweep, away from the folds"),
        ("SciPy, 120 cycles, tolerance 1e-9", *long, ""),
        ("SciPy, 60 cycles, tolerance 1e-7", *short, f"{within:.0%} of points within 1e-4"),
    )
