"""What `select_terms` does with a misfit, and with the other parameters of a rejected term."""

import numpy as np
import pytest
from rigs import wrong_forms
from rigs.cases import DUFFING, assert_within, decay_record
from rigs.trials import warnings_of

import jaxsid as sid
from jaxsid import elements as el


@pytest.mark.long
def test_a_rejected_terms_gap_is_held_and_the_answer_has_no_warning():
    links = [el.Spring("x", None, "k"), el.Damper("x", None, "c"), el.Cubic("x", None, "k3")]
    parts = [el.Mass("x", 1.0), *links, el.Clearance("x", None, "stop", "gap")]
    model = sid.Structure(parts, sensors={"q": el.Displacement("x")})
    start = DUFFING | {"stop": 10.0, "gap": 0.5}
    found = sid.select_terms(model, decay_record(samples=1500), start, candidates=["k3", "stop"])
    assert found.chosen == ("k3",)
    assert found.fit.names == tuple(DUFFING) and not warnings_of(found.fit), found.fit
    assert_within(found.fit, DUFFING)


@pytest.mark.long
def test_a_term_that_explains_little_of_a_misfit_is_not_kept():
    draw, friction = np.random.default_rng(0), wrong_forms.TERMS["dry friction"]
    [trial] = wrong_forms.forced_records(draw, friction, np.array([1.0]), noise=0.001)
    duffing = el.oscillator("duffing")
    more = el.PolynomialSpring("q", None, {2: "k2", 5: "k5"})
    model = sid.Structure([*duffing.elements, more], sensors=duffing.sensors)
    start = wrong_forms.TRUTH | {"k2": 0.0, "k5": 0.0}
    found = sid.select_terms(model, trial.data, start, candidates=["k2", "k3", "k5"])
    assert found.chosen == ("k3",)
