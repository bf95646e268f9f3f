"""The covariance of the estimates, from what the data sets and the priors contribute.

A fit calls it with NumPy's arrays, and an estimator with traced ones. A is Fisher's information,
and B the covariance of the gradient, which is A if the noise is as the likelihood assumes.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, PyTree
from numpy.typing import ArrayLike

from jaxsid._compile.tracing import is_traced, numpy_for
from jaxsid._core.algebra import pure_inverse
from jaxsid._core.types import Array, Scalar, Unknowns
from jaxsid._inference.uncertainty.bounds import faint_precision, within_bounds
from jaxsid._likelihood.joint import JointLikelihood, quadratic_once
from jaxsid._likelihood.likelihood import Square
from jaxsid._likelihood.quadratic import AMPLE_DOF, Scatter

Inverter = Callable[[PyTree], tuple[PyTree, PyTree]]  # also tells which unknowns are undetermined


class Sources(NamedTuple):
    """What goes into a covariance, summed over the data sets."""

    information: Square  # A
    prior: Square  # the priors' curvature
    indices: Sequence[ArrayLike]  # of each data set's unknowns
    estimated: Sequence[Sequence[Scatter]]  # by data set, the parts of B from estimated noise
    variance: Square | None = None  # B, where that is not A
    corrected: Square | None = None  # A B^-1 A, if that is what the priors have met


class Covariances(NamedTuple):
    """They hold on the directions that are determined, and are not yet `within_bounds`."""

    covariance: PyTree
    plain: PyTree  # as if B were A
    prior: PyTree  # the priors' curvature, and that by which bounds settle a flat direction
    flat: PyTree  # by unknown, whether the data and the priors leave it open
    undetermined: PyTree  # and whether its bounds do too


def covariance_from(sources: Sources, greatest: Unknowns | None, inverse: Inverter) -> Covariances:
    """`greatest` holds the variances that bounds allow, if there are any."""
    plain, flat = inverse(sources.prior + sources.information)
    undetermined = flat
    faint: Scalar = 0.0
    if greatest is not None and (is_traced(flat) or flat.any()):
        faint = faint_precision(flat, greatest)
        plain, undetermined = inverse(sources.prior + faint + sources.information)
    if sources.variance is None:
        covariance = plain + _for_estimated_weights(sources.indices, sources.estimated, plain)
    elif sources.corrected is None:
        covariance = plain @ (sources.variance + sources.prior + faint) @ plain
    else:
        covariance, _ = inverse(sources.prior + faint + sources.corrected)
    symmetric = (covariance + covariance.T) / 2
    return Covariances(symmetric, plain, sources.prior + faint, flat, undetermined)


def _for_estimated_weights(
    indices: Sequence[ArrayLike], estimated: Sequence[Sequence[Scatter]], plain: PyTree
) -> PyTree:
    """Rough noise levels misweigh data against other data or priors (Kenward and Roger, 1997)."""
    added = 0 * plain
    for scatters, index in zip(estimated, map(np.asarray, indices), strict=True):
        for information, dof in scatters:
            rivalled = information - information @ plain[np.ix_(index, index)] @ information
            roughness = 1 / numpy_for(dof).clip(dof, 2, AMPLE_DOF) - 1 / AMPLE_DOF
            added = added + 4 * roughness * plain[:, index] @ rivalled @ plain[index]
    return added


def marking(covariance: PyTree, undetermined: Bool[Array, " unknown"]) -> PyTree:
    """With infinite variances for the `undetermined` unknowns, and NaN beside those."""
    marks = np.where(np.eye(len(undetermined), dtype=bool), np.inf, np.nan)
    involved = undetermined | undetermined[:, None]
    return numpy_for(covariance, undetermined).where(involved, marks, covariance)


def with_undetermined(
    covariance: Square, undetermined: Bool[Array, " unknown"]
) -> tuple[Square, Unknowns]:
    """The marked covariance and the standard errors, with finite derivatives for the rest."""
    variances = jnp.where(undetermined, 1, jnp.diag(covariance))
    stderr = jnp.where(undetermined, jnp.inf, jnp.sqrt(variances))
    return jnp.asarray(marking((covariance + covariance.T) / 2, undetermined)), stderr


class PureErrors(NamedTuple):
    covariance: Square
    stderr: Unknowns
    cost: Scalar
    doubtful: Bool[Array, ""]


def pure_errors(joint: JointLikelihood, z: Unknowns, greatest: Unknowns | None) -> PureErrors:
    """Of an estimator, at its optimum `z`."""
    quadratics = joint.each(quadratic_once, z)
    at = joint.total(z, quadratics)
    inverse, _ = pure_inverse(at.curvature)
    blocks = [inverse[np.ix_(index, index)] for index in joint.indices]
    parts = joint.each(lambda term, *more: term.information(*more), z, quadratics, blocks)
    information = joint.gather([part.matrix for part in parts])
    estimated = [part.estimated for part in parts]
    sources = Sources(information, joint.priors.curvature(z), joint.indices, estimated)
    if any(part.variance is not None for part in parts):
        variance = joint.gather([p.matrix if p.variance is None else p.variance for p in parts])
        sources = sources._replace(variance=variance)
        if joint.priors.distributions:
            corrected = information @ pure_inverse(variance)[0] @ information
            sources = sources._replace(corrected=corrected)
    found = covariance_from(sources, greatest, pure_inverse)
    covariance = found.covariance if greatest is None else within_bounds(found.covariance, greatest)
    doubtful = jnp.array([part.doubtful for part in parts]).any() | found.flat.any()
    return PureErrors(*with_undetermined(covariance, found.undetermined), at.cost, doubtful)
