"""The covariance of a population, from the restricted likelihood of a linear mixed model.

Each data set's loss is taken as quadratic about the present point, so that its own values can be
integrated out (Lindstrom and Bates, 1990). As for any joint prior, the scale that weighs the data
is the mode of its logarithm, which is never zero (Chung and co-authors, 2013 and 2015).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsid._core.algebra import invert
from jaxsid._core.types import Matrix, Vector
from jaxsid._inference.populations.layout import Layout
from jaxsid._inference.uncertainty.scales import marginal
from jaxsid._likelihood.quadratic import Quadratic

_RISE = 3.841 / 2  # of the cost, at the ends of a 95% interval
_WIDEST = 1e4  # units, beyond which a spread counts as having no limit
_NARROWEST = 1e-4  # likewise, below which it counts as zero


class MixedModel(NamedTuple):
    """For each data set, `y = fixed @ coefficients + random @ deviations + standard noise`.

    The last one stands for any priors on the shared parameters. Deviations are in `units`.
    """

    y: Float[np.ndarray, "record row"]
    fixed: Float[np.ndarray, "record row coefficient"]
    random: Float[np.ndarray, "record row drawn"]
    units: Float[np.ndarray, " drawn"]
    is_correlated: bool  # whether there are enough data sets to find how the entries go together

    @staticmethod
    def of(
        layout: Layout,
        parts: Sequence[Quadratic],
        of_priors: Quadratic,
        values: Float[np.ndarray, "record drawn"],
    ) -> "MixedModel":
        """`parts` are about the present `values`; `of_priors` is over the shared entries."""
        kept, shared = np.append(layout.shared, layout.drawn), len(layout.shared)
        reduced = [marginal(part.gradient, part.curvature, kept) for part in parts]
        drawn = len(layout.drawn)
        reduced.append(
            (np.pad(of_priors.gradient, (0, drawn)), np.pad(of_priors.curvature, (0, drawn)))
        )
        y, rows = (
            np.zeros((len(reduced), len(kept))),
            np.zeros((len(reduced), len(kept), len(kept))),
        )
        for i, (gradient, curvature) in enumerate(reduced):
            root = invert(curvature).root
            y[i, : root.shape[1]], rows[i, : root.shape[1]] = -gradient @ root, root.T @ curvature
        random = rows[..., shared:]
        y[:-1] += np.einsum("nrd,nd->nr", random[:-1], values - values.mean(0))
        designs = np.pad(layout.designs, ((0, 1), (0, 0), (0, 0)))
        information = (random**2).sum(1).mean(0)
        units = np.sqrt(values.var(0) + 1 / np.where(information > 0, information, 1.0))
        fixed = np.concatenate([rows[..., :shared], random @ designs], axis=2)
        return MixedModel(y, fixed, random * units, units, layout.spare > 2 * drawn)

    def cost(self, root: Matrix) -> tuple[float, Matrix]:
        """The negative log likelihood of the covariance `root @ root.T`, and its gradient."""
        turn, sizes, _ = np.linalg.svd(self.random @ root)
        sizes = np.pad(sizes, ((0, 0), (0, turn.shape[1] - sizes.shape[1])))
        whiten = (turn / np.sqrt(1 + sizes**2)[:, None]).swapaxes(1, 2)
        y, fixed, random = (whiten @ x for x in (self.y[..., None], self.fixed, self.random))
        stacked = fixed.reshape(-1, fixed.shape[-1])
        inverse_root = invert(stacked.T @ stacked).root
        basis = fixed @ inverse_root  # orthonormal
        residuals = y - basis @ (basis * y).sum((0, 1))[:, None]
        log_volume = np.linalg.slogdet(inverse_root.T @ inverse_root)[1]
        cost = ((residuals**2).sum() + np.log1p(sizes**2).sum() - log_volume) / 2
        pulls = random.swapaxes(1, 2) @ np.concatenate([residuals, basis], axis=2)
        by_covariance = np.einsum("nra,nrb->ab", random, random)
        by_covariance -= np.einsum("nak,nbk->ab", pulls, pulls)
        return float(cost), by_covariance @ root

    def least(
        self, start: Matrix, is_free: np.ndarray, avoids_zero: bool = False
    ) -> tuple[float, Matrix]:
        """The least cost over these entries of the root, and where."""
        from scipy.optimize import minimize

        def filled(entries: Vector) -> Matrix:
            root = start.copy()
            root[is_free] = entries
            return root

        def objective(entries: Vector) -> tuple[float, Vector]:
            cost, gradient = self.cost(root := filled(entries))
            if avoids_zero:
                diagonal = np.diag(root) + 1e-300
                cost, gradient = (
                    cost - np.log(abs(diagonal)).sum(),
                    gradient - np.diag(1 / diagonal),
                )
            return cost, gradient[is_free]

        if not is_free.any():
            return self.cost(start)[0], start
        least = np.where(np.eye(len(start)) * avoids_zero, _NARROWEST, -_WIDEST)[is_free]
        bounds = [(lower, _WIDEST) for lower in least]
        found = minimize(objective, start[is_free], jac=True, method="L-BFGS-B", bounds=bounds)
        return float(found.fun), filled(found.x)

    @property
    def _entries(self) -> np.ndarray:
        """Those of a root that are not zero."""
        size = len(self.units)
        return np.tri(size, dtype=bool) if self.is_correlated else np.eye(size, dtype=bool)

    def covariance(self) -> Matrix:
        """That with which to weigh the data sets."""
        _, root = self.least(np.eye(len(self.units)), self._entries, avoids_zero=True)
        return root @ root.T * np.outer(self.units, self.units)

    def spread(self, entry: int, covariance: Matrix) -> tuple[float, float, float]:
        """The likeliest standard deviation of one entry, and its 95% interval by the profile."""
        from scipy.optimize import brentq

        order = np.roll(np.arange(len(self.units)), -entry)  # so that the root begins with it
        model, units = self._replace(random=self.random[..., order]), self.units[order]
        start = np.linalg.cholesky(covariance[np.ix_(order, order)] / np.outer(units, units))
        least, root = model.least(start, self._entries)
        best, others = abs(root[0, 0]), self._entries.copy()
        others[0, 0] = False

        def excess(spread: float) -> float:
            held = start.copy()
            held[0, 0] = spread
            return model.least(held, others)[0] - least - _RISE

        def end(limit: float, beyond: float) -> float:
            if excess(limit) <= 0:
                return beyond
            logs = np.log([limit, max(best, _NARROWEST)])
            return float(np.exp(brentq(lambda x: excess(np.exp(x)), *logs, xtol=1e-3)))

        low = end(_NARROWEST, 0.0) if best > _NARROWEST else 0.0
        shown = best if best > 10 * _NARROWEST else 0.0
        return shown * units[0], min(low, shown) * units[0], end(_WIDEST, np.inf) * units[0]
