"""Whether independent parts of one data set agree on the unknowns, judged from its Jacobian.

Each part is a Gram matrix of its whitened [Jacobian, residual]. Where they disagree, the scatter
is the sum of the squared moves of the estimates as each part in turn is left out: a jackknife.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact

from jaxsid._core.algebra import column_products, invert
from jaxsid._core.types import Matrix, Vector
from jaxsid._likelihood.residuals.correlation import chi_square_limit

# Three are the fewest that show a bend as well as a trend. With more, each one's move shrinks
# while a bias does not; see the study of wrong forms in docs/validation.md.
PARTS = 3
FALSE_ALARM = 0.003  # the chance that parts which agree are said not to, in one comparison
_LEAST_LEFT = 0.05  # of the information in any direction, that the other parts are taken to hold
_NONE = 1e-6  # a share of the information that is only rounding
_SAMPLED = 4096  # values, which show well enough where the information lies

Columns = Inexact[np.ndarray, "channel value unknown+1"]
Grams = Float[np.ndarray, "part unknown+1 unknown+1"]


class Chance(NamedTuple):
    """The scatter that noise alone gives a part's gradient, over that of unit white noise."""

    variance: float | Float[np.ndarray, " part"] = 1.0
    dof: float = np.inf  # of that variance
    false_alarm: float = FALSE_ALARM


class Disagreement(NamedTuple):
    between: str  # what the parts are, in the plural
    ratio: float  # of their scatter to that by chance
    moves: Float[np.ndarray, "part unknown"]  # of the estimates, as each is left out


def greatest_inflation(information: Matrix, variance: Matrix) -> float:
    """The most by which the noise's colour and unevenness widen a variance, given A and B."""
    if variance is information or not np.isfinite(variance).all():
        return 1.0
    root = invert(information).root
    return float(np.linalg.eigvalsh(root.T @ variance @ root).max(initial=1.0))


def gram(columns: Columns) -> Matrix:
    """Over all channels. A complex value counts as two."""
    rows = columns.reshape(-1, columns.shape[-1])
    parts = (rows.real, rows.imag) if np.iscomplexobj(rows) else (rows,)
    return np.sum([column_products(part, part) for part in parts], axis=0)


def leverages(columns: Columns, root: Matrix) -> Vector:
    """Each value's share in the estimates, over all channels. `root` is of the inverse of A."""
    return (np.abs(columns[..., :-1] @ root) ** 2).sum((0, 2))


def cuts(weights: Vector, parts: int = PARTS) -> list[slice]:
    """Consecutive parts with equal sums of the weights."""
    total = np.cumsum(weights)
    ends = np.searchsorted(total - weights / 2, total[-1] * np.arange(1, parts) / parts)
    return list(map(slice, [0, *ends], [*ends, len(weights)]))


def even_cuts(columns: Columns, root: Matrix) -> list[slice]:
    """Parts between equal lengths and equal information, so that a quiet tail is not one alone."""
    stride = max(columns.shape[1] // _SAMPLED, 1)
    found = cuts(np.sqrt(leverages(columns[:, ::stride], root)))
    return [slice(part.start * stride, part.stop * stride) for part in found]


def grams_of(columns: Columns, parts: Sequence[slice]) -> Grams:
    return np.array([np.sum([gram(one[part]) for one in columns], axis=0) for part in parts])


def disagreement(between: str, grams: Grams, chance: Chance) -> Disagreement | None:
    """None if the parts agree to within chance."""
    from scipy.special import fdtrc

    whole = grams.sum(0)
    information = whole[:-1, :-1]
    if not information.size or not np.isfinite(whole).all():
        return None
    root = invert(information).root
    # Priors or other data sets may hold the estimates away from these data's own optimum.
    to_optimum = np.append(-root @ (root.T @ whole[:-1, -1]), 1)
    # In these directions a part holds `shares` of the information, and the others the rest.
    shares, directions = np.linalg.eigh(root.T @ grams[:, :-1, :-1] @ root)
    gradients = np.einsum("pij,pi->pj", directions, grams[:, :-1] @ to_optimum @ root)
    is_seen = shares > _NONE
    by_part = (gradients**2 / np.where(is_seen, shares, np.inf)).sum(1) / chance.variance
    dof = int(is_seen.sum()) - root.shape[1]
    if dof < 1:
        return None
    ratio = float(by_part.sum() / dof)
    # A smaller excess hardly changes an interval, however many unknowns make it certain.
    if not (ratio > 1.5 and fdtrc(dof, min(chance.dof, 1e6), ratio) < chance.false_alarm):
        return None
    moves = np.einsum("pij,pj->pi", directions, gradients / np.maximum(1 - shares, _LEAST_LEFT))
    return Disagreement(between, ratio**0.5, moves @ root.T)


def may_disagree(
    grams: Float[np.ndarray, "member part unknown+1 unknown+1"],
) -> Bool[np.ndarray, " member"]:
    """For many data sets with white noise, each at its optimum. It errs towards yes."""
    scale = np.sqrt(np.einsum("mpii->mi", grams[..., :-1, :-1]))[:, None] + 1e-300
    scaled = np.nan_to_num(grams[..., :-1, :-1] / scale[..., None] / scale[..., None, :])
    # So little is added that only a direction which a part does not see is changed.
    regular = scaled + _NONE * np.eye(scaled.shape[-1])
    gradients = np.nan_to_num(grams[..., :-1, -1] / scale)[..., None]
    solved = np.linalg.solve(regular, np.concatenate([gradients, scaled], axis=-1))
    squares = (gradients * solved[..., :1]).sum((1, 2, 3))
    dof = np.einsum("mpii->m", solved[..., 1:]) - scaled.shape[-1]
    return (dof > 0.5) & (squares > chi_square_limit(np.maximum(dof, 0.5), 3 * FALSE_ALARM))
