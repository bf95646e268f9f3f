"""The bounds and weights of a search, if the structure is made of measured modes."""

import dataclasses
import re

import numpy as np

from jaxsid._data.record import time_records
from jaxsid._inference.discovery.evidence import Misfit
from jaxsid._likelihood.setup import Setup
from jaxsid._models.parameters import Param

# How far a mode's frequency and damping may go, as factors on those that were measured. While the
# model lacks its links, they would otherwise run off to explain what those do.
_RANGES = {re.compile(r"f\d+"): (0.5, 1.5), re.compile(r"zeta\d+"): (0.05, 100.0)}
_MISFIT = 0.1  # of each channel, that the model is taken to leave until that is known


def with_bounded_modes(setup: Setup) -> Setup:
    """Bounds and priors that the user has set stay as they are."""
    params = dict(setup.params)
    for name, value in setup.params.items():
        for pattern, (least, most) in _RANGES.items():
            if pattern.fullmatch(name) and isinstance(value, float) and value > 0:
                params[name] = Param(value, lower=least * value, upper=most * value)
    return dataclasses.replace(setup, params=params)


def weighted_by_size(setup: Setup) -> Setup:
    """With a `sigma` in proportion to each channel's RMS, if there are several records without any.

    What such a model leaves is mostly misfit, which is least in the gentlest record. If each record
    had a noise level of its own, the search would spend its terms on that one.
    """
    records = time_records(setup.data)
    if len(records) < max(len(setup.data), 2) or any(one.sigma for one in records.values()):
        return setup
    sizes = [{name: np.nanstd(y) for name, y in one.outputs.items()} for one in records.values()]
    if not all(size > 0 for of_one in sizes for size in of_one.values()):
        return setup
    data = (
        record.replace(sigma={name: _MISFIT * size for name, size in of_one.items()})
        for record, of_one in zip(records.values(), sizes, strict=True)
    )
    return dataclasses.replace(setup, data=tuple(data))


def with_final_weights(setup: Setup, misfit: Misfit) -> Setup:
    """Those by size at the level of the residual; or none, if that has turned out to be noise."""
    data = []
    for record in time_records(setup.data).values():
        sigma = {name: misfit.level * value for name, value in record.sigma.items()}
        data.append(record.replace(sigma=sigma if misfit.has_pattern else None))
    return dataclasses.replace(setup, data=tuple(data))
