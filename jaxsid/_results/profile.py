"""How the loss rises away from an estimate, beside what the Gaussian approximation says."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxsid._core.algebra import invert
from jaxsid._core.errors import InputError, positive_number, unknown_name, whole_number
from jaxsid._core.types import FilePath, Matrix
from jaxsid._core.views import Line, Panel
from jaxsid._inference.uncertainty import profile as losses
from jaxsid._inference.uncertainty.density import Optimum
from jaxsid._likelihood.problem import require_likelihood
from jaxsid._report.summary import require_level

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """The result of `Fit.profile`.

    Attributes:
        name: The parameter.
        values: Its values, in rising order.
        loss: The rise of the loss at each, with the fit's corrections for its noise.
        gaussian: The rise that the Gaussian approximation predicts.
    """

    name: str
    values: Float[np.ndarray, " value"]
    loss: Float[np.ndarray, " value"]
    gaussian: Float[np.ndarray, " value"]
    _bounds: tuple[float, float]
    _dof: float

    @property
    def mismatch(self) -> float:
        """The largest gap between the two densities, each with a peak of 1. Below 0.1 is good."""
        return float(np.abs(np.exp(-self.loss.clip(-50)) - np.exp(-self.gaussian)).max())

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The likelihood-ratio interval. An end that the profile does not reach is the bound."""
        from scipy.special import stdtrit

        limit = stdtrit(min(self._dof, 1e12), (1 + require_level(level)) / 2)
        best = int(np.argmin(self.loss))
        distances, ends = np.sqrt(2 * np.minimum(self.loss - self.loss[best], 1e6)), []
        for side, bound in zip(
            (slice(best, None, -1), slice(best, None)), self._bounds, strict=True
        ):
            rising = np.maximum.accumulate(distances[side])
            ends.append(float(np.interp(limit, rising, self.values[side], right=bound)))
        return ends[0], ends[1]

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Plot both densities, and save the figure to `path` if one is given."""
        from jaxsid._report.plots import draw

        lines = (
            Line("true", self.values, np.exp(-self.loss.clip(-50)), "data"),
            Line("Gaussian", self.values, np.exp(-self.gaussian), "model"),
        )
        return draw([Panel(f"profile of {self.name}", self.name, "relative density", lines)], path)

    def __repr__(self) -> str:
        low, high = self.interval()
        verdict = (
            "holds" if self.mismatch < 0.1 else "does not hold, so trust this interval or `sample`"
        )
        return (
            f"Profile of {self.name}: 95% interval {low:.6g} to {high:.6g}. The Gaussian "
            f"approximation {verdict} (mismatch {self.mismatch:.2g})."
        )


def _locate(optimum: Optimum, name: str) -> int:
    require_likelihood(optimum.problem)
    names = optimum.problem.parameters.names
    if name not in names:
        raise unknown_name(name, names, "free parameter", "The fit")
    return names.index(name)


def _spread(optimum: Optimum, index: list[int], conditional: bool) -> tuple[Matrix, float]:
    """The covariance of some unknowns, and its ratio to what the loss's curvature implies.

    That is over 1 where the likeliest noise levels, which the loss has, are smaller than the
    unbiased ones.
    """
    block, problem = np.ix_(index, index), optimum.problem
    curvature, ratio = problem.evaluate(optimum.z).at.curvature, 1.0
    if problem.correction is None:
        with np.errstate(all="ignore"):
            ratios = np.diag(optimum.covariance[block]) / np.diag(invert(curvature).matrix[block])
        ratio = float(np.where(np.isfinite(ratios), ratios, 1).mean())
    if not conditional:
        return optimum.covariance[block], ratio
    inverse = invert(curvature[block])
    return np.where(inverse.undetermined, np.inf, ratio * inverse.matrix), ratio


def _as_gaussian(optimum: Optimum, rise: np.ndarray, ratio: float, dof: float) -> np.ndarray:
    """A rise of the loss as half a squared Student's t.

    With the noise level refitted, even a linear model's loss rises only as a logarithm.
    """
    if optimum.problem.correction is not None or dof > 1e8:
        return rise / ratio
    return dof / 2 * np.expm1(np.minimum(2 * rise / (dof * ratio), 200))


def _reach(centre: float, variance: float, width: float) -> float:
    return width * math.sqrt(variance) if np.isfinite(variance) else abs(centre) / 2 or 1.0


def _axis(optimum: Optimum, i: int, variance: float, width: float, points: int) -> np.ndarray:
    centre, reach = optimum.z[i], _reach(optimum.z[i], variance, width)
    return np.unique(
        np.clip(
            centre + reach * np.linspace(-1, 1, points | 1),
            optimum.problem.lower[i],
            optimum.problem.upper[i],
        )
    )


def profile(optimum: Optimum, name: str, conditional: bool, width: float, points: int) -> Profile:
    problem, z, i = optimum.problem, optimum.z, _locate(optimum, name)
    covariance, ratio = _spread(optimum, [i], conditional)
    variance = covariance[0, 0]
    values = _axis(
        optimum, i, variance, positive_number(width, "width"), whole_number(points, "points", 3)
    )
    if conditional:
        found = losses.conditional(problem, z, [i], values[:, None])
    else:
        found = losses.profile(problem, z, optimum.covariance, i, values)
    rise = _as_gaussian(
        optimum, found - found[np.argmin(np.abs(values - z[i]))], ratio, optimum.dof[i]
    )
    return Profile(
        name,
        values,
        rise,
        (values - z[i]) ** 2 / variance / 2,
        (problem.lower[i], problem.upper[i]),
        optimum.dof[i],
    )


def plot_contours(
    optimum: Optimum, names: tuple[str, str], path: FilePath | None, points: int
) -> "Figure":
    from jaxsid._report.densities import contours

    index = [_locate(optimum, name) for name in names]
    if index[0] == index[1]:
        raise InputError("Contours need two different parameters.")
    (covariance, ratio), centre = _spread(optimum, index, conditional=True), optimum.z[index]
    points, finite = whole_number(points, "points", 5), np.isfinite(covariance).all()
    # The mesh leans with the ridge, which may be far thinner than a square mesh's cells.
    lean = covariance[0, 1] / covariance[0, 0] if finite else 0.0
    across = covariance[1, 1] - lean * covariance[0, 1] if finite else covariance[1, 1]
    first = _axis(optimum, index[0], covariance[0, 0], 3.5, points)
    offsets = np.linspace(-1, 1, 2 * points + 1) * _reach(centre[1], across, 7 if finite else 3.5)
    second = centre[1] + offsets[:, None] + lean * (first - centre[0])
    second = second.clip(optimum.problem.lower[index[1]], optimum.problem.upper[index[1]])
    axes = list(np.broadcast_arrays(first, second))
    mesh = np.stack(axes, axis=-1)
    found = losses.conditional(optimum.problem, optimum.z, index, mesh.reshape(-1, 2)).reshape(
        mesh.shape[:2]
    )
    gaussian = None
    if finite:
        gaussian = (
            np.einsum("...i,ij,...j", mesh - centre, np.linalg.inv(covariance), mesh - centre) / 2
        )
    rise = _as_gaussian(optimum, found - found.min(), ratio, optimum.dof[index].min())
    return contours(names, axes, rise, gaussian, path)
