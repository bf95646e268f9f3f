"""The scale of a joint prior, from the marginal likelihood.

The joint optimum of values and scale would shrink both to nothing. So the values are integrated
out, with the loss taken as quadratic about the present point (Laplace's approximation).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxsid._core.algebra import flatness, invert
from jaxsid._core.types import Matrix, Vector
from jaxsid._likelihood.problem import Evaluation, Problem

_SCALES = np.logspace(-2, 8, 401)  # that are tried, over the error of the best-known contrast


class Scale(NamedTuple):
    shape: int  # the position of the likeliest among those offered
    scale: float  # the standard deviation of its contrasts
    log_evidence: float  # over that of contrasts that are all zero


def likeliest_scale(
    gradient: Vector, curvature: Matrix, values: Vector, shapes: Sequence[Matrix]
) -> Scale | None:
    """For `values` whose loss has this gradient and curvature, with all other unknowns refitted.

    Each of the `shapes` is a square matrix of contrasts. The scale has a flat prior, and is taken
    at the mode of its logarithm, which is never zero (Chung and co-authors, 2013). So errors do not
    vanish where the data show nothing. If they say nothing about any contrast, there is no scale.
    """
    found = []
    for position, contrasts in enumerate(shapes):
        root = np.linalg.inv(contrasts)
        precisions, turn = np.linalg.eigh(root.T @ curvature @ root)
        is_seen = precisions > flatness() * max(precisions[-1], 0)
        if not is_seen.any():
            return None
        precisions, turn = precisions[is_seen], turn[:, is_seen]
        # Each independent contrast as the data alone would give it, in its own errors.
        estimates = turn.T @ contrasts @ values - turn.T @ root.T @ gradient / precisions
        scores = estimates * np.sqrt(precisions)
        scales = _SCALES / np.sqrt(precisions[-1])
        ratios = np.outer(scales**2, precisions)  # of the prior's variance to the data's
        misfits = (scores**2 / (1 + ratios) + np.log1p(ratios)).sum(1) / 2
        best = int(np.argmin(misfits - np.log(scales)))
        found.append(Scale(position, float(scales[best]), scores @ scores / 2 - misfits[best]))
    return max(found, key=lambda one: one.log_evidence)


def marginal(
    gradient: Vector, curvature: Matrix, kept: Int[np.ndarray, " entry"]
) -> tuple[Vector, Matrix]:
    """The gradient and curvature over the `kept` unknowns, when the others follow them."""
    others = np.setdiff1d(np.arange(len(gradient)), kept)
    root = invert(curvature[np.ix_(others, others)]).root
    shared = curvature[np.ix_(kept, others)] @ root
    own = curvature[np.ix_(kept, kept)] - shared @ shared.T
    return gradient[kept] - shared @ (root.T @ gradient[others]), own


def unknowns_spared(problem: Problem, point: Evaluation) -> float:
    """How many fewer unknowns there are in effect, since joint priors tie them together.

    Each prior's scale counts as one unknown.
    """
    joint = np.flatnonzero(problem.is_joint)
    if not len(joint) or not np.isfinite(point.at.cost):
        return 0.0
    root = invert(point.at.curvature, point.constraint_jacobian).root[joint]
    prior = problem.priors.quadratic(point.z)[2][np.ix_(joint, joint)]
    shares = np.linalg.eigvalsh(root.T @ prior @ root).clip(0, 1)  # of the prior, by direction
    return float(shares.sum()) - len({problem.parameters.owners[i] for i in joint})
