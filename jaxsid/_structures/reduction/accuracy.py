"""Results of a large structure at known values, on ever more shapes until they agree."""

import warnings
from collections.abc import Callable, Mapping

import jax
import numpy as np
from jaxtyping import Inexact

from jaxsid._compile.tracing import concretely
from jaxsid._core.errors import InputError
from jaxsid._core.types import Params, Scalar
from jaxsid._models.model import Model
from jaxsid._structures.reduction.basis import Anchor, Reach, build_basis
from jaxsid._structures.reduction.mechanics import motions_of
from jaxsid._structures.structure import Structure, reducible

Values = Inexact[np.ndarray, "row column"]

_TOLERANCE = 1e-4  # of a column's RMS, between one basis and the next
_ALARMING = 1e-3


def on_enough_shapes(
    model: Model,
    p: Params,
    reach: Reach,
    compute: Callable[[Structure], Values],
    x0: Mapping[str, Scalar] | None = None,
) -> Values | None:
    """What `compute` gives for the reduced model. None if the model is to be solved in full."""
    if (structure := reducible(model)) is None:
        return None
    try:
        with concretely():
            return _converged(structure, p, reach, compute, x0)
    except (jax.errors.JAXTypeError, jax.errors.UnexpectedTracerError):
        return None  # a value closes over a traced one


def _converged(
    structure: Structure,
    p: Params,
    reach: Reach,
    compute: Callable[[Structure], Values],
    x0: Mapping[str, Scalar] | None,
) -> Values | None:
    motions = motions_of(structure.mechanics, x0) if x0 and any(x0.values()) else None
    anchor, last, change = Anchor(p, motions=motions), None, np.inf
    for doublings in range(8):
        try:
            basis = build_basis(structure.mechanics, anchor, reach, doublings)
        except InputError:  # it needs too many shapes, or has no modes at rest
            if last is None and not structure.has_choice:
                raise
            break
        if not structure.gains_by(basis.sizes.shapes):
            break
        values = np.asarray(compute(structure.on_basis(basis)))
        if basis.complete or not np.isfinite(values).all():
            return values
        if last is not None:
            sizes = np.linalg.norm(values, axis=0)
            sizes = np.maximum(sizes, 1e-9 * sizes.max() + 1e-300)  # some outputs do not move
            change = (np.linalg.norm(values - last, axis=0) / sizes).max()
        if change <= _TOLERANCE:
            return values
        last = values
    if change > _ALARMING and structure.has_choice:
        return None
    if change > _ALARMING:
        amount = f"up to {change:.1%} of an output's RMS" if change < 1 else "any amount"
        warnings.warn(
            f"The reduced model may be off by {amount}, since more shapes than it can have take "
            "part. Narrow the band of the inputs, or give the high modes more damping.",
            RuntimeWarning,
            stacklevel=5,
        )
    return last
