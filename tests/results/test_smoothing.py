"""`Fit.smooth` on records that the fit has not seen."""

import numpy as np
import pytest
from rigs import changing

import jaxsid as sid

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def fit():
    return changing.frame_fit()


def test_unmeasured_responses_and_a_coloured_force_are_recovered(fit):
    for covered, error_over_best in changing.recovery(fit, 0).values():
        assert 0.92 < covered < 0.98
        assert error_over_best < 1.05


def test_a_record_of_another_structure_warns(fit):
    record = changing.as_measured(changing.shaken_frame(0), 0)
    swapped = record.replace(outputs=record.outputs | {"x1": -record.outputs["x1"]})
    with pytest.warns(UserWarning, match="does not suit this record"):
        fit.smooth(swapped)


def test_a_number_in_the_first_place_is_the_level():
    record = changing.as_measured(changing.shaken_frame(0), 0)[:300]
    fit = sid.fit(
        changing.FRAME, record, {"k": sid.Fixed(changing.STOREYS)}, method=sid.FilterError()
    )
    first, named = fit.smooth(0.5), fit.smooth(level=0.5)
    assert first.level == 0.5
    np.testing.assert_array_equal(first.upper.outputs["x2"], named.upper.outputs["x2"])
