"""Quick versions of the studies in benchmarks/rig_studies.py."""

from functools import partial

import numpy as np
import pytest
from rigs import disturbed, trials
from rigs.cases import FORCED, codes, note

import jaxsid as sid

CASES = {
    "a noisy force": partial(disturbed.forced, noise=0.05),
    "an unmeasured force": partial(disturbed.forced, unmeasured=0.1),
    "a ring-down": disturbed.ring_down,
    "feedback": disturbed.feedback,
}


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_filter_errors_intervals_cover(name):
    found = [(trial, disturbed.filtered(trial).fit()) for trial in CASES[name](25, 0)]
    assert np.mean([trials.covered(*pair) for pair in found]) >= 0.85
    assert sum(bool(trials.warnings_of(fit)) for _, fit in found) <= 1


@pytest.mark.parametrize("name", CASES)
def test_the_default_fit_warns_and_names_the_remedy(name):
    [trial] = CASES[name](1, 0)
    warning = note(trial._replace(options={"rescue": False}).fit(), "disturbance")
    assert warning.level == "warning" and "FilterError" in warning.message
    assert ("feedback" in warning.message) == (name == "feedback")


def test_noise_on_a_sensor_is_no_disturbance():
    clean = [*disturbed.forced(5, 0), *trials.in_time(None, "correlated", False, False, 20, 0)]
    assert not any("disturbance" in codes(trial.fit()) for trial in clean)


@pytest.mark.long
def test_a_batch_warns_too():
    records = [trial.data for trial in disturbed.ring_down(3, 0)]
    fits = sid.fit_many(trials.FREE, records, {"c": 0.3, "k": 89.0, "k3": sid.Fixed(0.0)})
    assert all("disturbance" in codes(fit) for fit in fits)


@pytest.mark.long
def test_an_input_that_explains_nothing_is_named():
    first, second = disturbed.ring_down(2, 0)
    unrelated = 0.01 * np.random.default_rng(0).standard_normal(1000)
    params = second.params | {"m": sid.Fixed(1.0)}
    record = first.data.replace(inputs={"f": unrelated})
    assert (
        "outweighs"
        in note(sid.fit(FORCED, record, params, method=sid.FilterError()), "poor_fit").message
    )
