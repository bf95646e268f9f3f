"""What `select_terms` does with the other parameters of a term that it rejects."""

import pytest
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
