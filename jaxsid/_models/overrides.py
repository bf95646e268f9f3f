"""Other starts, fixed values and priors for a fit's parameters. They may be traced."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxsid._compile.tracing import numpy_for
from jaxsid._core.errors import InputError, unknown_name
from jaxsid._core.types import Array, ParamDict, Params, ParamValue, Unknowns, Vector
from jaxsid._models.parameters import Entry, Fixed, Param, Parameters, bounds_of
from jaxsid._models.priors import PurePriors


class Overrides(NamedTuple):
    start: Unknowns  # of the free entries
    fixed: dict[str, Array]  # by name, flat
    priors: PurePriors


def overridden(parameters: Parameters, start: Vector, given: Params | None) -> Overrides:
    """What is not `given` stays as in `parameters`, or for a free value as in `start`."""
    if not isinstance(given, Mapping | None):
        raise InputError("`params` must map names to values, as in {'k': 900.0}.")
    entries = {entry.name: entry for entry in parameters.entries}
    values = {name: start[e.index] if e.free else e.value for name, e in entries.items()}
    priors = {name: e.prior for name, e in entries.items() if e.prior is not None}
    for name, spec in (given or {}).items():
        if name not in entries:
            raise unknown_name(name, entries, "parameter", "The estimator")
        values[name] = _flat(entries[name], spec)
        if isinstance(spec, Param):
            _require_same_bounds(entries[name], spec)
            if spec.prior is not None:
                priors[name] = spec.prior
    free = [values[entry.name].ravel() for entry in parameters.free]
    return Overrides(
        numpy_for(free).concatenate([np.zeros(0), *free]),
        {name: value for name, value in values.items() if not entries[name].free},
        PurePriors.of([(entry, priors[name]) for name, entry in entries.items() if name in priors]),
    )


def _flat(entry: Entry, spec: ParamValue) -> Array:
    """A parameter's new value, flattened as its `entry` holds it."""
    if isinstance(spec, Fixed if entry.free else Param):
        raise InputError(
            f"{entry.name!r} was {'free' if entry.free else 'fixed'} when the estimator was built, "
            "and must stay so. Give a plain value, or build another estimator."
        )
    value = spec.value if isinstance(spec, Param | Fixed) else spec
    records = len(entry.value) if entry.stacked else None
    # `Parameters` has the checks and the flattening.
    new = Param(value, per_record=entry.stacked)
    [found] = Parameters({entry.name: new}, records, fix=True).entries
    if found.shape.shapes != entry.shape.shapes:
        raise InputError(f"{entry.name!r} must keep the shape that the estimator was built with.")
    if found.function and entry.function and found.function.knots != entry.function.knots:
        raise InputError(
            f"{entry.name!r} is a function with other knots than the estimator's. Leave it out, or "
            "build the estimator from this one."
        )
    return found.value


def _require_same_bounds(entry: Entry, spec: Param) -> None:
    """Bounds are compiled into an estimator, so a call can only repeat them, or leave them out."""
    try:
        bounds = bounds_of(entry.name, spec, entry.shape, np.asarray(entry.value))
        ours = (entry.lower, entry.upper)
        same = all(((a == b) | np.isinf(a)).all() for a, b in zip(bounds, ours, strict=True))
    except (jax.errors.JAXTypeError, InputError):
        same = False
    if not same:
        raise InputError(
            f"The bounds of {entry.name!r}, or its prior's support, are traced or differ from "
            "those that the estimator was built with. Keep them, or build another estimator."
        )


def by_name(
    parameters: Parameters, z: Unknowns, fixed: Mapping[str, Array], errors: bool = False
) -> ParamDict:
    """As `Parameters.results`, for traced values."""
    found = {}
    for entry in parameters.entries:
        flat = z[entry.index] if entry.free else fixed[entry.name]
        found[entry.name] = flat if entry.function and errors else entry.shape.build(flat)
    return found
